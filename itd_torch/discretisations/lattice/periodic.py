"""The effective tensor of one period on ever finer grids, and the limit of those."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from geometry_models.support.indexing import take

from ...adaptivity.heap import trim_heap
from ...adaptivity.method import Approximation, DataLimitError, Estimate, Method, NotReachedError
from ...adaptivity.options import Options
from ...errors import IndefiniteError
from ...fields.grid import Grid
from ...forms.voigt import VOIGT
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import FullOrder
from ..cut.integration.records import Pattern, Weights
from ..cut.islands import left_out
from ..cut.space.element import Element
from ..percolation import carried, endless
from .integration.cell import CellForm
from .operator import CellTerm, cell_matrices
from .period import FacettedCell, Period, bytes_of, first_rung, grid_at, grid_error, step_of

LEAD_NOWHERE = "lead nowhere from period to period"
#: Of the root of `tol`, for the residual: the energy's error is its square.
_RESIDUAL_SHARE = 0.05
#: An extrapolation is never trusted to better than this share of its step.
_LEAST_DOUBT = 0.1
#: The order of convergence at sharp inner edges, in heat and in elasticity.
_EDGE_ORDERS = 1.25, 1.05
_FRAGMENTS = 512


class Effective(NamedTuple):
    tensor: Tensor  # [R, R]
    volume_fraction: float
    report: Report


def unit_gradients(components: int, like: Tensor) -> Tensor:
    """[R, m, d], for a box `like`: along each axis, or the unit strains in Voigt's order."""
    dim = like.shape[1]
    if components == 1:
        return like.new_ones(dim).diag()[:, None]
    strains = torch.nn.functional.one_hot(like.new_tensor(VOIGT[dim]).long()).movedim(2, 0).to(like)
    return strains / strains.sum((1, 2), keepdim=True)


@dataclass
class OnPeriod(Approximation):
    grid: Grid
    #: Of the fragments: their volumes, whether each is on no island, and the fields [n, R, m, W].
    volumes: Tensor
    is_kept: Tensor
    fields: Tensor
    tensor: Tensor


class Homogenisation(Method):
    """At a sharp inner edge the tensor converges at first order only, so it is extrapolated."""

    def __init__(
        self,
        form: WeakForm,
        cell: FacettedCell,
        element: Element,
        options: Options,
        tracks_gradients: bool,
    ) -> None:
        super().__init__(replace(form, conditions=[]), cell.solid, options, tracks_gradients)
        self.cell, self.element, self.box = cell, element, cell.solid.bounds.to(options.device)
        self.gradients = unit_gradients(form.components, self.box)
        self._rung = first_rung(cell, self.box, options.tol)
        cells = options.fixed_cells(self.box.diff(dim=0)[0].tolist())
        self.grid = (
            grid_at(self._rung, self.box, element.degree)
            if cells is None
            else Grid(self.box, cells)
        )
        if (need := self._need(self.grid)) > options.memory:
            raise options.too_large(self.grid.cells, need)
        self._found: dict[tuple[int, ...], OnPeriod] = {}
        self._series: list[OnPeriod] = []

    def _need(self, grid: Grid) -> float:
        return bytes_of(self.cell, grid, self.element, self.form.components, 1)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnPeriod]:
        (method,) = batch
        progress.begin("periodic cell")
        method._series.append(method.on(method.grid, progress))
        return method._series[-1:]

    def on(self, grid: Grid, progress: Progress, others: Sequence[FacettedCell] = ()) -> OnPeriod:
        """Cells of `others` shapes would share its unknowns, which stiffens it."""
        if (key := (*grid.cells, len(others))) not in self._found:
            trim_heap()
            cells = [self.cell, *others]
            given = [[self.form]] * len(cells), self.element, self.options.tol, 1.0, progress
            self._found[key] = self._solved(Period(cells, grid, *given), progress)
        return self._found[key]

    def _solved(self, period: Period, progress: Progress) -> OnPeriod:
        options, grid, cell = self.options, period.grid, period.forms[0]
        bodies, count = cell.bodies
        contacts = [cell.contacts.meeting(cell.contacts, axis) for axis in range(grid.dim)]
        is_kept, islands, spans = endless(
            count, [(take(bodies, a), take(bodies, b)) for a, b in contacts]
        )
        is_kept, tensor = take(is_kept, bodies), carried(spans, grid.sides, self.gradients)
        report = Report(
            "FullOrder", "one period on cut cells", grid.cells, options.tol, islands=islands
        )
        report.unknowns = period.slots.count * period.components
        fields = period.strained(torch.tensordot(tensor, self.gradients, 1))
        target, error = _RESIDUAL_SHARE * options.tol**0.5, 0.0
        if spans:
            with progress.timing("assembly"):
                matrices = cell_matrices(_terms(cell, is_kept), period.splines[0], period.levels, 0)
            solver = options.solver if isinstance(options.solver, FullOrder) else FullOrder()
            terms = [CellTerm(matrices, fields.new_ones([1] * grid.dim))]
            with progress.timing("solver"):
                fields, found = period.relaxed(
                    terms, fields, target, solver.max_iterations, progress
                )
            report.iterations, error = found.iterations, float(found.errors.max())
            tensor = matrices[-1](fields) @ fields.T / grid.sides.prod()
        own = take(fields.T, period.places(0, cell.inside.fragments)).mT.unflatten(
            2, (period.components, -1)
        )
        return OnPeriod(
            report,
            error**2,
            error <= target,
            grid,
            cell.layer.fragments.volumes,
            is_kept,
            own,
            tensor,
        )

    def _limits(self, tensors: list[Tensor]) -> list[Tensor]:
        """Inverses, each from two grids of which one is twice as fine. What the edges give way adds
        up like springs in series."""
        inverses, order = list(map(inverse, tensors)), _EDGE_ORDERS[self.form.components > 1]
        return [b + (b - a) / (2**order - 1) for a, b in zip(inverses, inverses[2:], strict=False)]

    def estimate(self, now: OnPeriod, before: OnPeriod | None) -> Estimate:
        if not now.is_kept.any():
            return Estimate(0.0)
        steps, changes = [step_of(x.grid) for x in self._series], _changes(self._series)
        error = grid_error(steps, changes)
        if self.cell.has_edges and len(steps) > 2:
            limits = [inverse(x) for x in self._limits([x.tensor for x in self._series[-4:]])]
            step = _distance(now.tensor, limits[-1])
            error = step if len(limits) == 1 else max(_distance(*limits) / 2, _LEAST_DOUBT * step)
        elif self.cell.has_edges:
            error = min(1.0, 2 * error)
        return Estimate(math.hypot(error, self.cell.surface.error))

    def refine(self, now: OnPeriod, estimate: Estimate) -> Method:
        finer, voxel = grid_at(self._rung + 1, self.box, self.element.degree), self.solid.voxel
        is_resolved = (
            voxel is not None and len(self._series) > 1 and self.grid.unit <= min(voxel) / 2
        )
        if is_resolved or estimate.u < self.cell.surface.uncertainty:
            raise DataLimitError
        if self._need(finer) > self.options.memory:
            cause = f"A finer grid does not fit in {self.options.memory_gb:g} GB."
            raise (
                DataLimitError(cause)
                if voxel
                else NotReachedError(f"{cause} Raise tol or memory_gb.")
            )
        self._rung, self.grid = self._rung + 1, finer
        return self

    def recover(self, error: Exception) -> Method:
        if isinstance(error, IndefiniteError):
            raise NotReachedError(
                "The operator is not positive definite. Try another tol, or other cells."
            )
        raise error

    def warnings(self, best: OnPeriod) -> list[str]:
        return left_out(
            best.report.islands,
            float(best.volumes[~best.is_kept].sum() / best.volumes.sum()),
            LEAD_NOWHERE,
        )

    def tensor_of(self, found: OnPeriod) -> Tensor:
        """With its derivatives, under autograd. It is stationary in the fields."""
        surface, grid = self.cell.surface, found.grid
        if not (
            torch.is_grad_enabled()
            and found.is_kept.any()
            and self.needs_gradient(surface.vertices[:2])
        ):
            return found.tensor
        with torch.no_grad():
            tree = self.cell.tree(grid)
        cell = CellForm(
            [self.form], self.solid, tree, self.element, self.options.tol, 1.0, self.cell.motion()
        )
        parts = [
            checkpoint(
                _energies,
                pattern,
                values * self.element.whole if pattern.is_whole else values,
                take(found.fields, rows),
                self.element,
                cell.layer.steps,
                use_reentrant=False,
            )
            for pattern, weights in _terms(cell, found.is_kept).items()
            for rows, values in zip(
                weights.fragments.split(_FRAGMENTS), weights.values.split(_FRAGMENTS), strict=True
            )
        ]
        energies = torch.stack(parts).sum(0) / grid.sides.prod()
        return found.tensor + (energies - energies.detach())

    def limit(self) -> Tensor:
        if not self.cell.has_edges or len(self._series) < 3 or not self._series[-1].is_kept.any():
            return self.tensor_of(self._series[-1])
        # How the edges lie on a grid scatters the limits, which their mean evens out.
        return inverse(
            torch.stack(self._limits(list(map(self.tensor_of, self._series[-4:])))).mean(0)
        )

    def outcome(self, best: OnPeriod) -> Effective:
        with torch.set_grad_enabled(self.tracks_gradients):
            return Effective(
                self.limit(), float(best.volumes.sum()) / best.grid.count(), best.report
            )


def inverse(tensor: Tensor) -> Tensor:
    """Among the fluxes that it carries."""
    return torch.linalg.pinv(tensor, rtol=1e-6, hermitian=True)


def _distance(before: Tensor, now: Tensor) -> float:
    """The largest relative change of the energy under any gradient that has some."""
    values, vectors = torch.linalg.eigh(now)
    scaled = vectors * values.clamp_min(1e-4 * float(values[-1]) + 1e-300).rsqrt()
    return float(torch.linalg.eigvalsh(scaled.T @ (now - before) @ scaled).abs().max())


def _changes(series: list[OnPeriod]) -> list[float]:
    """All relative to the last tensor."""
    last = series[-1].tensor
    return [_distance(last + a.tensor - b.tensor, last) for a, b in itertools.pairwise(series)]


def _terms(cell: CellForm, is_kept: Tensor) -> dict[Pattern, Weights]:
    kept = {key: weights.on(is_kept) for key, weights in cell.inside.terms.items()}
    return {key: weights for key, weights in kept.items() if len(weights.fragments)}


def _energies(
    pattern: Pattern, weights: Tensor, fields: Tensor, element: Element, steps: Tensor
) -> Tensor:
    """[R, R], of fields [n, R, m, W]."""
    own = partial(_at_nodes, fields.transpose(0, 1), element, steps)
    values = {x: own(*x) for x in dict.fromkeys(x for term in pattern.terms for x in term[:2])}
    parts = [
        factor * (values[test] * weights.flatten()) @ values[trial].T
        for test, trial, factor in pattern.terms
    ]
    return torch.stack(parts).sum(0)


def _at_nodes(
    fields: Tensor, element: Element, steps: Tensor, component: int, axis: int | None
) -> Tensor:
    return (fields[:, :, component] @ element.table(axis, steps).T).flatten(1)
