"""The method for ranges of parameters.

The operator is linear in each parameter, and so is a sum of those at a few corners of the ranges.
One tree is refined until it suits all corners. Modes are then added where the residual is largest.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.tensors import uniform

from ..adaptivity.method import Approximation, Estimate, Method
from ..adaptivity.options import Options
from ..discretisations.cut import (
    CutCells,
    CutForm,
    DiscreteProblem,
    GridSequence,
    HierarchicalOperator,
    OnTree,
    Separated,
    Step,
    System,
    Tabulation,
    by_multigrid,
    products,
    projected,
    weighted_sum,
    worst_of,
)
from ..fields.ranges import Ranges
from ..forms.dependence import Sweep
from ..forms.weak_form import WeakForm
from ..linalg.subspace import Subspace
from ..progress import Progress
from ..settings import PGD, FullOrder
from ..solutions.parametric import ParametricSolution
from .sensitivities import sensitivities
from .static import Static

#: Modes are added until so many in a row change u by less than this share of `tol`.
_IN_A_ROW, _SETTLED = 2, 0.03
_TRAINING = 512
#: The tolerance of a solve for what the modes lack.
_ROUGHLY = 0.4


class _AtCorner(Static):
    """One operator, with a load for each corner of the loads' ranges."""

    extrapolates = False


@dataclass
class AtCorners(Approximation):
    corners: list[OnTree]


class Parametric(Method):
    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool, jumps: bool
    ) -> None:
        super().__init__(form, solid, options, tracks_gradients)
        self.sweep, settings = Sweep(form), options.solver
        self.most = (settings if isinstance(settings, PGD) else PGD()).max_modes
        self.iterating = settings if isinstance(settings, FullOrder) else FullOrder()
        with torch.set_grad_enabled(tracks_gradients):
            self.forms = self.sweep.corner_forms()
        own = replace(options, solver=self.iterating)
        self._analysis = _AtCorner(own)
        self._analysis.copies = len(self.forms) + 1
        given = solid, own, False, jumps, self._analysis
        self.corners = [[CutCells(x, *given) for x in row] for row in self.forms]
        for row in self.corners:
            for member, corner in enumerate(row):
                corner.member = member
        #: One for each operator. The first owns the tree, and the others share it.
        self._sequences: list[GridSequence] = []
        self._estimates: list[Estimate] = []
        self._space: Subspace | None = None
        self._progress, self._fresh = Progress(False), 0.0

    @property
    def _each(self) -> list[CutCells]:
        return [corner for row in self.corners for corner in row]

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[AtCorners]:
        progress.begin("ranges, cut cells")
        return [method._solve(progress) for method in batch]

    def _solve(self, progress: Progress) -> AtCorners:
        first, self._space, self._progress = self.corners[0][0], None, progress
        for corner in self._each:
            corner.release()
        if not self._sequences:
            system = System(self.forms[0], self.solid, first.element, first.options, progress)
            self._sequences = [GridSequence(system, self._analysis)]
        leader, found = self._sequences[0], []
        steps = [leader.advance(progress)]
        if not leader.system.sharers:
            with progress.timing("assembly"):
                sharers = map(leader.system.sharing, self.forms[1:])
                self._sequences[1:] = [GridSequence(x, self._analysis) for x in sharers]
        steps += [sequence.advance(progress) for sequence in self._sequences[1:]]
        for row, sequence, step in zip(self.corners, self._sequences, steps, strict=True):
            found += [corner.approximation(sequence, step) for corner in row]
        report = replace(
            found[0].report, solver="PGD", reason="modes in space times functions of the parameters"
        )
        return AtCorners(
            report, max(x.error for x in found), all(x.converged for x in found), found
        )

    def estimate(self, now: AtCorners, before: AtCorners | None) -> Estimate:
        self._estimates = [
            x.estimate(own, None) for x, own in zip(self._each, now.corners, strict=True)
        ]
        fluxes = [max(column) for column in zip(*(x.fluxes for x in self._estimates), strict=True)]
        found = Estimate(
            max(x.u for x in self._estimates), fluxes, any(x.goes_on for x in self._estimates)
        )
        if found.worst <= self.options.tol and not found.goes_on:
            self._reduce()
            found.u = (found.u**2 + self._fresh**2) ** 0.5
        return found

    def refine(self, now: AtCorners, estimate: Estimate) -> Method:
        tol = self.options.tol
        wanting = [
            (corner, own, error)
            for corner, own, error in zip(self._each, now.corners, self._estimates, strict=True)
            if error.worst > tol or error.goes_on
        ]
        if not wanting:  # where materials meet within a cell, the operator is not quite linear
            first, merged = (
                self.corners[0][0],
                worst_of([x.assessment for x in now.corners if x.assessment]),
            )
            first.reopen()
            wanting = [(first, replace(now.corners[0], assessment=merged), estimate)]
        CutCells.prepare(wanting)
        for corner, own, error in wanting:
            corner.refine(own, error)
        return self

    def warnings(self, best: AtCorners) -> list[str]:
        return self.corners[0][-1].warnings(best.corners[0])

    @property
    def _anchors(self) -> list[DiscreteProblem]:
        """The corners whose operators every other is a sum of."""
        return [row[0].step.problem for row in self.corners[: 1 + len(self.sweep.in_operator)]]

    def _ranges(self, matrices: Tensor, loads: Tensor) -> Ranges:
        """From those at the corners."""
        sweep, like = self.sweep, matrices
        ends = like.new_tensor([[x.low, x.high] for x in sweep.parameters])
        in_operator, in_loads = (
            like.new_tensor(x).long() for x in (sweep.in_operator, sweep.in_loads)
        )
        return Ranges(
            [x.name for x in sweep.parameters],
            ends,
            in_operator,
            in_loads,
            _changes(matrices),
            _changes(_changes(loads), 2),
        )

    def _operator(self, shares: Tensor) -> HierarchicalOperator:
        others = shares[1:].tolist()
        return weighted_sum([x.operator for x in self._anchors], [1 - sum(others), *others])

    def _lacking(
        self, shares: Tensor, residuals: Tensor, x: Tensor, offsets: Tensor
    ) -> tuple[Tensor, float]:
        """What fields with these residuals lack, and the largest share of them that it is."""
        leader = self._anchors[0]
        splines, zero = leader.operator.splines, torch.zeros_like(x[0])
        change = by_multigrid(
            self._operator(shares), residuals, None, zero, self.iterating, _ROUGHLY, self._progress
        ).x
        level = splines.constant() * offsets.T.repeat(len(x) // offsets.shape[1], 1)
        fields = splines.on_fragments(torch.cat([change, x + change, x + change + level], 1))
        error, rise, whole = leader.form.squares(fields).sqrt().view(3, -1)
        return change, float((error / (rise.minimum(whole) + 1e-9 * whole + 1e-300)).max())

    def _reduce(self) -> None:
        if self._space is not None:
            return
        leader, anchors = self._anchors[0], self._anchors
        offsets = leader.form.offsets
        loads = torch.stack([x.loads for x in anchors])
        diagonals = torch.stack([x.operator.diagonal() for x in anchors])
        factors = (1 / diagonals.sum((1, 2))).tolist()
        known = torch.cat([row[0].step.answer.solved.x for row in self.corners], 1)
        space = Subspace.of([x.operator for x in anchors], factors, known)
        samples = self.sweep.values(
            uniform(_TRAINING, len(self.sweep.parameters), seed=15, like=known) * 1.2 - 0.1
        )
        scale = (
            (diagonals / diagonals.sum((1, 2), keepdim=True)).sum(0).abs().clamp_min(1e-300).rsqrt()
        )
        scale, settled = scale * leader.operator.is_used, 0
        is_tried = torch.zeros_like(samples[:, 0], dtype=torch.bool)
        while settled < _IN_A_ROW and space.modes.shape[1] < self.most and len(anchors) > 1:
            ranges = self._ranges(space.matrices, space.modes.T @ loads)
            shares = ranges.shares(samples)[0]
            # A residual is a sum of the images and the loads, so its norm is one of small vectors.
            parts = _changes(torch.cat([-space.images, loads], 2)).transpose(0, 1).flatten(1)
            unknowns = ranges.unknowns(shares)
            unknowns[..., 1:] += unknowns[..., :1]
            own = torch.cat(
                [unknowns, torch.ones_like(offsets[:, 0]).diag().expand(len(shares), -1, -1)], 1
            )
            mixes = (shares[..., None, None] * own[:, None]).flatten(1, 2)
            squares = (((parts * scale).T @ (parts * scale)) @ mixes * mixes).sum(1)
            sizes = (shares @ _changes(diagonals.sum((1, 2))))[
                :, None
            ] ** 2 * unknowns.square().sum(1)
            worst = (squares / sizes.clamp_min(1e-300)).amax(1).masked_fill(is_tried, -1).argmax()
            is_tried[worst] = True
            change, error = self._lacking(
                shares[worst], parts @ mixes[worst], space.modes @ unknowns[worst], offsets
            )
            settled = settled + 1 if error <= _SETTLED * self.options.tol else 0
            space = space.extended(change)
        self._space = space
        self._fresh = self._checked(self._ranges(space.matrices, space.modes.T @ loads))

    def _checked(self, ranges: Ranges) -> float:
        """The largest error at fresh values, against forms that are integrated for just those."""
        assert self._space is not None
        leader, errors = self._anchors[0], []
        splines, count = leader.operator.splines, self._space.modes.shape[1]
        places = uniform(len(ranges.names), seed=16, like=ranges.ends) * 0.3 + 0.35
        places[::2] -= 0.15
        for values in self.sweep.values(torch.stack([places, 1 - places])):
            shares, loads = ranges.shares(values[None])
            offsets, given = loads @ _changes(leader.form.offsets), values.tolist()
            form = leader.form.anew(
                [self.sweep.form_at(given, given)], offsets, leader.form.penalty_scale
            )
            x = self._space.modes @ ranges.weights(values[None])[:, :count].T
            residuals = splines.tested(form.residuals(splines.on_fragments(x)))
            errors.append(self._lacking(shares[0], residuals, x, offsets)[1])
        return max(errors)

    def outcome(self, best: AtCorners) -> ParametricSolution:
        self._reduce()
        assert self._space is not None
        leader, anchors, report, space = self._anchors[0], self._anchors, best.report, self._space
        splines, points = leader.operator.splines, leader.system.probes
        samples = [self.corners[0][0].record(best.corners[0].report)]
        if self.form.stress:
            samples += [
                x.record(own.report)
                for x, own in zip(self._each[1:], best.corners[1:], strict=True)
            ]
            report.peak_stress = max(
                filter(None, (x.report.peak_stress for x in samples)), key=_doubt
            )
            if self.options.cells is None:
                report.stress_estimate = max(x.report.stress_estimate or 0.0 for x in samples)
        forms = [x.form for x in anchors]
        with torch.set_grad_enabled(self.needs_gradient(points, self.forms[0])):
            if torch.is_grad_enabled():
                forms = [x.system.tracked() for x in anchors]
                space = _with_derivatives(space, [row[0].step for row in self.corners], forms)
            modes, matrices = splines.on_fragments(space.modes), space.matrices
            if torch.is_grad_enabled():
                matrices = torch.stack([projected(form, modes) for form in forms])
            ranges = self._ranges(
                matrices, torch.stack([products(modes, x.loads()) for x in forms])
            )
            table, loads = (
                Tabulation(self.corners[0][0].step.answer.solution),
                _changes(points.new_ones(len(self.forms[0])).diag()),
            )
            spatial = table.modes([table.members(form, modes, loads) for form in forms])
        report.modes, report.fresh_error = space.modes.shape[1], self._fresh
        report.error_estimate = max(report.error_estimate, self._fresh)
        sample = replace(samples[0], report=report)
        return ParametricSolution(Separated(sample, spatial, table.spots, ranges))


def _changes(values: Tensor, axis: int = 0) -> Tensor:
    """The first along an axis, and what each other differs from it by."""
    first, rest = values.split([1, values.shape[axis] - 1], axis)
    return torch.cat([first, rest - first], axis)


def _with_derivatives(space: Subspace, steps: list[Step], forms: list[CutForm]) -> Subspace:
    for step, form in zip(steps, forms, strict=False):
        solved, solution = step.answer[:2]
        for change in sensitivities(form.residuals(solution.coefficients)):
            with torch.no_grad():
                space = space.extended(solved.again(step.problem.splines.tested(change)))
    return space


def _doubt(peak: dict[str, Any]) -> tuple[int, float]:
    return ["settled", "unsettled", "singular"].index(peak["status"]), peak["error"] or 0
