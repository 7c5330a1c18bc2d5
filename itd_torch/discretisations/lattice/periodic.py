"""The effective tensor of one period on ever finer grids, and the limit of those.

With the cell's responses u_r to the R unit gradients (see `period`), its stiffness matrix K and the
period's volume V, the tensor is C[r, s] = u_r . K u_s / V. Islands are left out, and the gradients
are projected onto what the rest can carry, so that all else is exactly zero.

At sharp inner edges C converges at little more than first order. What the edges give way adds up
like springs in series, so Richardson's extrapolation is applied to the inverse of C.

A fragment is a connected part of the solid within one cell of the fine grid on a period.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from geometry_models.support.indexing import take

from ...adaptivity.extrapolation import grid_error, richardson
from ...adaptivity.heap import trim_heap
from ...adaptivity.method import Approximation, DataLimitError, Estimate, Method, NotReachedError
from ...adaptivity.options import Options
from ...errors import IndefiniteError
from ...fields.grid import Grid
from ...forms.voigt import voigt_basis
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import FullOrder
from ..cut.integration.records import Pattern
from ..cut.islands import island_warnings
from ..percolation import carried, endless
from .operator import CellTerm, cell_matrices
from .period import FacettedCell, Period, grid_at, step_of

#: Ends the warning "Left out floating islands, which ...".
LEAD_NOWHERE = "lead nowhere from period to period"
#: CG aims at this share of the root of `tol`, since the tensor's error is the square of its own.
_RESIDUAL_SHARE = 0.05
#: The error of an extrapolated tensor is at least this share of the correction.
_LEAST_DOUBT = 0.1
#: The order of convergence at sharp inner edges, for one component (heat) and for several.
_EDGE_ORDERS = 1.25, 1.05
#: The derivatives of the energy are taken over this many fragments at a time.
_FRAGMENTS = 512


class Effective(NamedTuple):
    """The result of homogenisation."""

    tensor: Tensor  # [R, R], in the terms of `unit_gradients`
    volume_fraction: float
    report: Report


def unit_gradients(components: int, like: Tensor) -> Tensor:
    """[R, m, d]: a unit gradient along each axis, or the unit strains in Voigt's order.

    `like` is a box [2, d]. Shear strains are engineering ones.
    """
    dim = like.shape[1]
    if components == 1:
        return like.new_ones(dim).diag()[:, None]
    strains = voigt_basis(dim, like.device).to(like)
    return strains / strains.sum((1, 2), keepdim=True)


@dataclass
class OnPeriod(Approximation):
    """The responses on one grid, whose n fragments have W splines each."""

    grid: Grid
    volumes: Tensor  # [n], as shares of a box of the grid
    is_kept: Tensor  # [n], False on islands
    fields: Tensor  # [n, R, m, W]
    tensor: Tensor  # [R, R]


class Homogenisation(Method):
    """Finds the effective tensor of a cell under a form's moduli. Its outcome is an `Effective`."""

    def __init__(
        self, form: WeakForm, cell: FacettedCell, options: Options, tracks_gradients: bool
    ) -> None:
        super().__init__(replace(form, conditions=[]), cell.solid, options, tracks_gradients)
        self.cell, self.box = cell, cell.solid.bounds.to(options.device)
        self.gradients = unit_gradients(form.components, self.box)
        self._grid_number = cell.first_grid(self.box, options.tol)
        cells = options.fixed_cells(self.box.diff(dim=0)[0].tolist())
        #: The grid that is solved next.
        self.grid = (
            grid_at(self._grid_number, self.box, cell.element.degree)
            if cells is None
            else Grid(self.box, cells)
        )
        if (need := cell.bytes_on(self.grid, form.components, 1)) > options.memory:
            raise options.too_large(self.grid.cells, need)
        self._cache: dict[tuple[int, ...], OnPeriod] = {}
        #: The solutions of the adaptive loop, the coarsest first.
        self._series: list[OnPeriod] = []

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnPeriod]:
        (method,) = batch
        progress.begin("periodic cell")
        method._series.append(method.on(method.grid, progress))
        return method._series[-1:]

    def on(self, grid: Grid, progress: Progress, others: Sequence[FacettedCell] = ()) -> OnPeriod:
        """The solution on any grid, which is kept for later calls.

        The cell shares its unknowns with the `others`, as it does in a block. That stiffens it.
        """
        if (key := (*grid.cells, len(others))) not in self._cache:
            trim_heap()
            cells = [self.cell, *others]
            period = Period(
                cells, grid, [[self.form]] * len(cells), self.options.tol, 1.0, progress
            )
            self._cache[key] = self._solved(period, progress)
        return self._cache[key]

    def _solved(self, period: Period, progress: Progress) -> OnPeriod:
        options, grid, cell = self.options, period.grid, period.forms[0]
        bodies, count = cell.bodies
        contacts = [cell.contacts.meeting(cell.contacts, axis) for axis in range(grid.dim)]
        is_kept, islands, spans = endless(
            count, [(take(bodies, a), take(bodies, b)) for a, b in contacts]
        )
        # If nothing is carried, this projector is zero, and is the tensor as well.
        is_kept, tensor = take(is_kept, bodies), carried(spans, grid.sides, self.gradients)
        report = Report(
            "FullOrder",
            "one period on cut cells",
            grid.cells,
            options.tol,
            islands=islands,
            unknowns=period.slots.count * period.components,
        )
        fields = period.strained(torch.tensordot(tensor, self.gradients, 1))
        target, error = _RESIDUAL_SHARE * options.tol**0.5, 0.0
        if spans:
            with progress.timing("assembly"):
                matrices = cell_matrices(
                    cell.inside.terms_on(is_kept), period.splines[0], period.levels, 0
                )
            solver = options.solver if isinstance(options.solver, FullOrder) else FullOrder()
            terms = [CellTerm(matrices, fields.new_ones([1] * grid.dim))]
            with progress.timing("solver"):
                fields, solved = period.relaxed(
                    terms, fields, target, solver.max_iterations, progress
                )
            report.iterations, error = solved.iterations, float(solved.errors.max())
            tensor = matrices[-1](fields) @ fields.T / grid.sides.prod()
        on_fragments = take(fields.T, period.places(0, cell.inside.fragments)).mT
        return OnPeriod(
            report,
            error**2,
            error <= target,
            grid,
            cell.layer.fragments.volumes,
            is_kept,
            on_fragments.unflatten(2, (period.components, -1)),
            tensor,
        )

    def _inverse_limits(self, tensors: list[Tensor]) -> list[Tensor]:
        """The extrapolated inverses, each from two grids of which one is twice as fine."""
        inverses, order = list(map(inverse, tensors)), _EDGE_ORDERS[self.form.components > 1]
        return [richardson(a, b, 2, order) for a, b in zip(inverses, inverses[2:], strict=False)]

    def estimate(self, now: OnPeriod, before: OnPeriod | None) -> Estimate:
        if not now.is_kept.any():
            return Estimate(0.0)
        tensors = [x.tensor for x in self._series]
        changes = [_relative(a - b, tensors[-1]) for a, b in itertools.pairwise(tensors)]
        error = grid_error([step_of(x.grid) for x in self._series], changes)
        if self.cell.has_edges and len(tensors) > 2:
            *earlier, limit = map(inverse, self._inverse_limits(tensors[-4:]))
            error = _relative(now.tensor - limit, limit)
            if earlier:
                error = max(_relative(earlier[0] - limit, limit) / 2, _LEAST_DOUBT * error)
        elif self.cell.has_edges:
            error = min(1.0, 2 * error)
        return Estimate(math.hypot(error, self.cell.surface.error))

    def refine(self, now: OnPeriod, estimate: Estimate) -> Method:
        finer = grid_at(self._grid_number + 1, self.box, self.cell.element.degree)
        voxel = self.solid.voxel
        is_resolved = (
            voxel is not None and len(self._series) > 1 and self.grid.unit <= min(voxel) / 2
        )
        if is_resolved or estimate.u < self.cell.surface.uncertainty:
            raise DataLimitError
        if self.cell.bytes_on(finer, self.form.components, 1) > self.options.memory:
            cause = f"A finer grid does not fit in {self.options.memory_gb:g} GB."
            raise (
                DataLimitError(cause)
                if voxel
                else NotReachedError(f"{cause} Raise tol or memory_gb.")
            )
        self._grid_number, self.grid = self._grid_number + 1, finer
        return self

    def recover(self, error: Exception) -> Method:
        if isinstance(error, IndefiniteError):
            raise NotReachedError(
                "The operator is not positive definite. Try another tol, or other cells."
            )
        raise error

    def warnings(self, best: OnPeriod) -> list[str]:
        share = float(best.volumes[~best.is_kept].sum() / best.volumes.sum())
        return island_warnings(best.report.islands, share, LEAD_NOWHERE)

    def tensor_of(self, solution: OnPeriod) -> Tensor:
        """One grid's tensor, with its derivatives if they are wanted.

        It is stationary in the fields, so those are the derivatives of the energy at fixed fields.
        """
        if not (
            torch.is_grad_enabled()
            and solution.is_kept.any()
            and self.needs_gradient(self.cell.surface.vertices[:2])
        ):
            return solution.tensor
        with torch.no_grad():
            tree = self.cell.tree(solution.grid)
        cell = self.cell.integrated([self.form], tree, self.options.tol)
        parts = [
            checkpoint(
                _energies,
                pattern,
                chunk.values * self.cell.element.whole if pattern.is_whole else chunk.values,
                take(solution.fields, chunk.fragments),
                partial(self.cell.element.table, steps=cell.layer.steps),
                use_reentrant=False,
            )
            for pattern, weights in cell.inside.terms_on(solution.is_kept).items()
            for chunk in weights.chunks(_FRAGMENTS)
        ]
        energies = torch.stack(parts).sum(0) / solution.grid.sides.prod()
        return solution.tensor + (energies - energies.detach())

    def limit(self) -> Tensor:
        """The best tensor [R, R]: the last grid's, or at sharp inner edges the extrapolated one."""
        if not self.cell.has_edges or len(self._series) < 3 or not self._series[-1].is_kept.any():
            return self.tensor_of(self._series[-1])
        limits = self._inverse_limits([self.tensor_of(x) for x in self._series[-4:]])
        # How the edges lie on a grid scatters the limits, which their mean evens out.
        return inverse(torch.stack(limits).mean(0))

    def outcome(self, best: OnPeriod) -> Effective:
        with torch.set_grad_enabled(self.tracks_gradients):
            return Effective(
                self.limit(), float(best.volumes.sum()) / best.grid.count(), best.report
            )


def inverse(tensor: Tensor) -> Tensor:
    """The inverse of an effective tensor [R, R] among the fluxes that it carries."""
    # A direction with under a millionth of the largest eigenvalue carries nothing.
    return torch.linalg.pinv(tensor, rtol=1e-6, hermitian=True)


def _relative(change: Tensor, tensor: Tensor) -> float:
    """The largest relative `change` of the energy, under any gradient that has some in `tensor`."""
    values, vectors = torch.linalg.eigh(tensor)
    scaled = vectors * values.clamp_min(1e-4 * float(values[-1]) + 1e-300).rsqrt()
    return float(torch.linalg.eigvalsh(scaled.T @ change @ scaled).abs().max())


def _energies(
    pattern: Pattern, weights: Tensor, fields: Tensor, table: Callable[[int | None], Tensor]
) -> Tensor:
    """[R, R]: the pattern's terms between fields [n, R, m, W], with weights [n, Q].

    `table` gives the splines' derivatives along an axis at the Gauss points, as [Q, W].
    """
    values = {
        x: (fields[:, :, x.component].transpose(0, 1) @ table(x.axis).T).flatten(1)
        for x in dict.fromkeys(x for term in pattern.terms for x in term[:2])
    }
    parts = [
        factor * (values[test] * weights.flatten()) @ values[trial].T
        for test, trial, factor in pattern.terms
    ]
    return torch.stack(parts).sum(0)
