"""One solve for whole ranges of parameters, by a reduced basis.

With s[i] the share of its range that parameter i has reached, the operator is

    K(s) = K[0] + sum over i of s[i] (K[i] - K[0]),

where K[0] has all parameters at their low ends and K[i] has only parameter i at its high end. The
load is a like sum. These "corners" of the ranges are ordinary static problems.

1. All corners are solved on one tree of cut cells, which is refined until each meets `tol`.
2. Their solutions are the first modes. The greedy method adds more: among random values of the
   parameters, it takes the one with the largest residual, and adds that one's correction.
3. The result is checked at two fresh values, against forms that are integrated for just those.

The user gets the modes and the projected K[i], so any value costs one small dense solve.
Letters: N unknowns, K modes, I operators K[i], L loads, and S sampled values.

The offsets are constants, one for each load and component, that are subtracted from u before it is
solved for.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.tensors import uniform

from ..adaptivity.method import Approximation, Estimate, Method
from ..adaptivity.options import Options
from ..adaptivity.peaks import least_settled
from ..discretisations.cut import (
    CutCells,
    GridSequence,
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
from ..fields.record import Record
from ..forms.dependence import Sweep
from ..forms.weak_form import WeakForm
from ..linalg.subspace import Subspace
from ..progress import Progress
from ..settings import PGD, FullOrder
from ..solutions.parametric import ParametricSolution
from .corrections import relative_size
from .sensitivities import sensitivities
from .static import Static

#: A correction below this share of `tol` counts as small.
_SMALL_CORRECTION = 0.03
#: The greedy method ends after this many small corrections in a row.
_SMALL_IN_A_ROW = 2
#: The number of random values among which the largest residual is sought.
_SAMPLES = 512
#: The relative tolerance of the solve for a correction. It need only point the right way.
_CORRECTION_TOL = 0.4


@dataclass
class AtCorners(Approximation):
    """The solutions at all corners on one grid, in the order of `Parametric.corners`."""

    corners: list[OnTree]


class Parametric(Method):
    """Refines one tree for all corners of the ranges, and then builds a `ReducedBasis` on it."""

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool, jumps: bool
    ) -> None:
        """jumps: True if a coefficient of the flux is discontinuous."""
        super().__init__(form, solid, options, tracks_gradients)
        self.sweep = Sweep(form)
        with torch.set_grad_enabled(tracks_gradients):
            #: A row for each operator, with a column for each load.
            self.forms = self.sweep.corner_forms()
        self._static = Static(replace(options, solver=_iterative_solver(options)))
        self._static.extrapolates = False
        self._static.copies = len(self.forms) + 1
        arguments = solid, self._static.options, False, jumps, self._static
        #: The problem of each form, row after row.
        self.corners = [CutCells(x, *arguments) for row in self.forms for x in row]
        for k, corner in enumerate(self.corners):
            corner.member = k % len(self.forms[0])
        #: One for each operator. The first owns the tree, and the others share it.
        self._sequences: list[GridSequence] = []
        #: The last solve of each operator.
        self._steps: list[Step] = []
        self._estimates: list[Estimate] = []
        self._basis: ReducedBasis | None = None

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[AtCorners]:
        progress.begin("ranges, cut cells")
        return [method._solve(progress) for method in batch]

    def _solve(self, progress: Progress) -> AtCorners:
        self._steps, self._basis = [], None
        for corner in self.corners:
            corner.release()
        if not self._sequences:
            element, options = self.corners[0].element, self._static.options
            system = System(self.forms[0], self.solid, element, options, progress)
            self._sequences = [GridSequence(system, self._static)]
        first = self._sequences[0].advance(progress)
        if not first.system.sharers:  # The tree is new.
            with progress.timing("assembly"):
                systems = map(first.system.sharing, self.forms[1:])
                self._sequences[1:] = [GridSequence(x, self._static) for x in systems]
        self._steps = [first, *(sequence.advance(progress) for sequence in self._sequences[1:])]
        loads = len(self.forms[0])
        solved = [
            corner.approximation(self._sequences[k // loads], self._steps[k // loads])
            for k, corner in enumerate(self.corners)
        ]
        reason = "modes in space times functions of the parameters"
        return AtCorners(
            replace(solved[0].report, solver="PGD", reason=reason),
            max(x.error for x in solved),
            all(x.converged for x in solved),
            solved,
        )

    def estimate(self, now: AtCorners, before: AtCorners | None) -> Estimate:
        pairs = zip(self.corners, now.corners, strict=True)
        self._estimates = each = [corner.estimate(solved, None) for corner, solved in pairs]
        fluxes = [max(column) for column in zip(*(x.fluxes for x in each), strict=True)]
        worst = Estimate(max(x.u for x in each), fluxes, any(x.goes_on for x in each))
        if worst.worst <= self.options.tol and not worst.goes_on:
            worst.u = (worst.u**2 + self._reduced().fresh_error ** 2) ** 0.5
        return worst

    def refine(self, now: AtCorners, estimate: Estimate) -> Method:
        unfinished = [
            (corner, solved, error)
            for corner, solved, error in zip(
                self.corners, now.corners, self._estimates, strict=True
            )
            if error.worst > self.options.tol or error.goes_on
        ]
        if not unfinished:
            # Only the fresh values miss `tol`: where materials meet within a cell, the operator is
            # not quite linear in their moduli. Finer cells mend that.
            merged = worst_of([x.assessment for x in now.corners if x.assessment])
            self.corners[0].reopen()
            unfinished = [(self.corners[0], replace(now.corners[0], assessment=merged), estimate)]
        CutCells.prepare(unfinished)
        for corner, solved, error in unfinished:
            corner.refine(solved, error)
        return self

    def still_has(self, best: AtCorners) -> bool:
        return bool(self._steps)

    def warnings(self, best: AtCorners) -> list[str]:
        return self.corners[len(self.forms[0]) - 1].warnings(best.corners[0])

    def _reduced(self) -> "ReducedBasis":
        """The basis on the last grid. It is built when first asked for."""
        self._basis = self._basis or ReducedBasis(self.sweep, self._steps, self.options)
        return self._basis

    def outcome(self, best: AtCorners) -> ParametricSolution:
        basis, report = self._reduced(), best.report
        pairs = list(zip(self.corners, best.corners, strict=True))
        # What is said of the stress must hold at all corners. Otherwise one record will do.
        records = [
            x.record(solved.report) for x, solved in pairs[: None if self.form.stress else 1]
        ]
        if self.form.stress:
            report.peak_stress = least_settled(x.report.peak_stress for x in records)
            if self.options.cells is None:
                report.stress_estimate = max(x.report.stress_estimate or 0.0 for x in records)
        is_tracked = self.needs_gradient(self._steps[0].system.probes, self.forms[0])
        with torch.set_grad_enabled(is_tracked):
            separated = basis.separated(replace(records[0], report=report))
        report.modes = basis.space.modes.shape[1]
        report.fresh_error = basis.fresh_error
        report.error_estimate = max(report.error_estimate, basis.fresh_error)
        return ParametricSolution(separated)


class ReducedBasis:
    """Modes that span the solutions over the ranges, on one grid."""

    def __init__(self, sweep: Sweep, steps: list[Step], options: Options) -> None:
        """`steps` are the solves with each operator of `sweep.corner_forms`."""
        self.sweep, self.steps, self.options = sweep, steps, options
        #: The problems of the I operators that every other is a sum of.
        self.problems = [step.problem for step in steps[: 1 + len(sweep.in_operator)]]
        self.loads = torch.stack([x.loads for x in self.problems])  # [I, N, L]
        self.space = self._greedy()
        #: The larger relative error at the two fresh values.
        self.fresh_error = self._error_at_fresh_values()

    def _ranges(self, matrices: Tensor, loads: Tensor) -> Ranges:
        """The reduced system, from its matrices [I, K, K] and loads [I, K, L] at the corners."""
        return Ranges(
            [x.name for x in self.sweep.parameters],
            matrices.new_tensor([[x.low, x.high] for x in self.sweep.parameters]),
            matrices.new_tensor(self.sweep.in_operator).long(),
            matrices.new_tensor(self.sweep.in_loads).long(),
            _differences(matrices),
            _differences(_differences(loads), 2),
        )

    def _correction(
        self, shares: Tensor, residuals: Tensor, x: Tensor, offsets: Tensor
    ) -> tuple[Tensor, float]:
        """The correction to fields x [N, R] with these residuals, and its relative size.

        shares: [I], of the operator. offsets: [R, m], the constants that were subtracted from x.
        """
        first, others = self.problems[0], shares[1:].tolist()
        operator = weighted_sum([x.operator for x in self.problems], [1 - sum(others), *others])
        settings = _iterative_solver(self.options), _CORRECTION_TOL, first.progress
        change = by_multigrid(operator, residuals, None, torch.zeros_like(x[0]), *settings).x
        return change, relative_size(first, change, x + change, offsets)

    def _greedy(self) -> Subspace:
        """The corners' solutions, and then the corrections at the worst of the sampled values."""
        operators = [x.operator for x in self.problems]
        offsets, solver = self.problems[0].form.offsets, self.options.solver
        diagonals = torch.stack([x.diagonal() for x in operators])  # [I, N, 1]
        traces = diagonals.sum((1, 2))
        solutions = torch.cat([step.answer.solved.x for step in self.steps], 1)
        space = Subspace.of(operators, (1 / traces).tolist(), solutions)
        # The samples reach past the ranges and are clamped, so that some lie on their ends.
        draws = uniform(_SAMPLES, len(self.sweep.parameters), seed=15, like=solutions)
        samples = self.sweep.values(1.2 * draws - 0.1)
        # Residuals are measured with the inverse of a mean diagonal, as a cheap energy norm.
        scale = (diagonals / traces[:, None, None]).sum(0).abs().clamp_min(1e-300).rsqrt()
        scale = scale * operators[0].is_used
        is_tried, small = torch.zeros_like(samples[:, 0], dtype=torch.bool), 0
        most = (solver if isinstance(solver, PGD) else PGD()).max_modes
        while small < _SMALL_IN_A_ROW and space.modes.shape[1] < most and len(operators) > 1:
            ranges = self._ranges(space.matrices, space.modes.T @ self.loads)
            shares = ranges.shares(samples)[0]  # [S, I]
            unknowns = ranges.unknowns(shares)  # [S, K, L]
            unknowns[..., 1:] += unknowns[..., :1]  # from the loads' differences to the loads
            # Each residual is `vectors` [N, I (K + L)] times its `weights` [S, I (K + L), L], so
            # its norm follows from one small Gram matrix.
            vectors = _differences(torch.cat([-space.images, self.loads], 2))
            vectors = vectors.transpose(0, 1).flatten(1)
            identity = torch.ones_like(offsets[:, 0]).diag().expand(len(shares), -1, -1)
            weights = shares[..., None, None] * torch.cat([unknowns, identity], 1)[:, None]
            weights = weights.flatten(1, 2)
            squares = (((vectors * scale).T @ (vectors * scale)) @ weights * weights).sum(1)
            sizes = (shares @ _differences(traces))[:, None] ** 2 * unknowns.square().sum(1)
            worst = (squares / sizes.clamp_min(1e-300)).amax(1).masked_fill(is_tried, -1).argmax()
            is_tried[worst] = True
            change, error = self._correction(
                shares[worst], vectors @ weights[worst], space.modes @ unknowns[worst], offsets
            )
            small = small + 1 if error <= _SMALL_CORRECTION * self.options.tol else 0
            space = space.extended(change)
        return space

    def _error_at_fresh_values(self) -> float:
        """The forms are integrated anew, so this also sees where K(s) is not quite linear."""
        modes, errors = self.space.modes, []
        splines, corner = self.problems[0].splines, self.problems[0].form
        ranges = self._ranges(self.space.matrices, modes.T @ self.loads)
        # Two points well within the ranges, on either side of their middle.
        places = uniform(len(ranges.names), seed=16, like=modes) * 0.3 + 0.35
        places[::2] -= 0.15
        for values in self.sweep.values(torch.stack([places, 1 - places])):
            operator_shares, load_shares = ranges.shares(values[None])
            offsets = load_shares @ _differences(corner.offsets)
            weak_form = self.sweep.form_at(values.tolist(), values.tolist())
            form = corner.reintegrated([weak_form], offsets, corner.penalty_scale)
            x = modes @ ranges.weights(values[None])[:, : modes.shape[1]].T
            residuals = splines.tested(form.residuals(splines.on_fragments(x)))
            errors.append(self._correction(operator_shares[0], residuals, x, offsets)[1])
        return max(errors)

    def separated(self, sample: Record) -> Separated:
        """The modes and the reduced system, as a solution keeps them. `sample` is any one solution.

        If autograd is on, the modes that span the derivatives are added to the basis first.
        """
        splines, is_tracked = self.problems[0].splines, torch.is_grad_enabled()
        forms = [x.system.tracked() if is_tracked else x.form for x in self.problems]
        for step, form in zip(self.steps, forms if is_tracked else [], strict=False):
            for load in sensitivities(form.residuals(step.answer.solution.coefficients)):
                with torch.no_grad():
                    self.space = self.space.extended(step.answer.solved.again(splines.tested(load)))
        modes, matrices = splines.on_fragments(self.space.modes), self.space.matrices
        if is_tracked:
            matrices = torch.stack([projected(form, modes) for form in forms])
        ranges = self._ranges(matrices, torch.stack([products(modes, x.loads()) for x in forms]))
        table = Tabulation(self.steps[0].answer.solution)
        loads = _differences(self.loads.new_ones(self.loads.shape[2]).diag())
        spatial = table.modes([table.members(form, modes, loads) for form in forms])
        return Separated(sample, spatial, table.spots, ranges)


def _iterative_solver(options: Options) -> FullOrder:
    """The settings of CG. A `PGD` among the options only limits the number of modes."""
    return options.solver if isinstance(options.solver, FullOrder) else FullOrder()


def _differences(values: Tensor, axis: int = 0) -> Tensor:
    """The first entry along an axis, and then each other one less the first."""
    first, rest = values.split([1, values.shape[axis] - 1], axis)
    return torch.cat([first, rest - first], axis)
