"""The effective tensor of one period: the energies of uniform gradients, once the field has relaxed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.analytic.blocks import Placed
from geometry_models.solid import Labels, Solid

from ...errors import IndefiniteError
from ...operators.two_scale import CellMatrix, CellTerm, cell_matrices
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import PGD, BSpline, FullOrder
from ...solvers.krylov import energy_from
from ...space.bricks import corners, neighbours
from ...space.cut.element import element_of
from ...space.cut.indexing import take, where
from ...space.grid import Grid
from ...space.lattice.paths import carried, endless
from ...terms.cut.records import Pattern, Weights
from ...terms.lattice.cell import CellForm, block_matrices
from ..choice import has_jumping_moduli
from ..cut.islands import left_out
from ..fitted.extent import Extent
from ..lattice.period import FacettedCell, Period, bytes_of, first_rung, grid_at, grid_error
from ..loop import converge
from ..method import Approximation, DataLimitError, Estimate, Method, NotReachedError
from ..options import Options
from .voxels import VoxelSample, wants_bricks

_LACK = "lead nowhere from period to period"
#: Of the root of `tol`, for the residual: the energy's error is its square.
_RESIDUAL_SHARE = 0.05


class Effective(NamedTuple):
    tensor: Tensor  # [R, R]
    volume_fraction: float
    report: Report


def one_period(geometry: Geometry) -> Geometry:
    """An oblique scan in its own axes."""
    return Labels(geometry).upright() if isinstance(geometry, Voxels) else geometry


def homogenised(form: WeakForm, geometry: Geometry, gradients: Tensor, options: Options, is_shown: bool) -> Effective:
    """For the mean gradients [R, m, d]."""
    if isinstance(options.solver, PGD) or options.fluxes or options.box is not None or options.bff or options.quadrature:
        raise ValueError("A periodic sample takes neither PGD, fluxes, box, bff nor quadrature; leave them out.")
    if not isinstance(options.basis, BSpline | None):
        raise ValueError("A periodic sample needs basis=BSpline(...).")
    form, tracks, progress = replace(form, walls=[]), torch.is_grad_enabled(), Progress(is_shown)
    gradients = gradients.to(options.device, torch.float64)
    try:
        with torch.no_grad():
            if isinstance(geometry, Voxels) and wants_bricks(geometry, options):
                found = _on_voxels(VoxelSample(form, geometry, options), gradients, tracks, progress)
            else:
                (found,) = converge([Homogenisation(form, Solid(geometry), options, tracks, gradients)], progress)
    finally:
        progress.close()
    if isinstance(found, Exception):
        raise found
    tensor = (found.tensor + found.tensor.T) / 2
    return found._replace(tensor=tensor.to(options.dtype or torch.float64))


def _on_voxels(sample: VoxelSample, gradients: Tensor, tracks: bool, progress: Progress) -> Effective:
    cells, counts, contacts = sample.cells, sample.counts, []
    for axis, count in enumerate(counts):
        others, is_there = neighbours(cells, counts, axis, 1 - count)
        contacts.append((sample.bodies[is_there], take(sample.bodies, others[is_there])))
    is_kept, islands, spans = endless(sample.count, contacts)
    sides, fraction = sample.box.diff(dim=0)[0], len(cells) / Grid(sample.box, counts).count()
    sample.keep(is_kept, islands, _LACK)
    projector = carried(spans, sides, gradients)
    if not spans:
        return Effective(projector, fraction, replace(sample.report, converged=True, error_estimate=0.0))
    progress.begin("voxels")
    with progress.timing("assembly"):
        operator = sample.operator(is_periodic=True, loads=len(gradients))
        arms = corners(len(counts), sides) * sample.steps
        given = torch.einsum("ia,sca,sr->icr", arms, gradients, projector).flatten(0, 1)[:, None]
        zeros = sides.new_zeros(1, len(gradients)).expand(operator.size, -1)
        loads, rest = -operator(zeros, given), operator.energies(zeros, given).diagonal()
    exact, is_free = energy_from(rest, loads), torch.ones_like(loads[:, :1], dtype=torch.bool)
    x = sample.solved(operator, operator, is_free, loads, lambda *x: exact(*x) + 1e-5 * rest.max(), progress)
    with torch.set_grad_enabled(tracks):
        tracked = replace(operator, matrices=sample.matrices(), weights=sample.moduli())
        return Effective(tracked.energies(x, given) / sides.prod(), fraction, sample.report)


@dataclass
class OnPeriod(Approximation):
    period: Period
    is_kept: Tensor  # of the fragments
    matrix: CellMatrix | None
    fields: Tensor  # [R, L m]
    tensor: Tensor


class Homogenisation(Method):
    """On cut cells, which are refined all alike."""

    def __init__(self, form: WeakForm, solid: Solid, options: Options, tracks: bool, gradients: Tensor) -> None:
        jumps = has_jumping_moduli(form, lambda: Extent(solid, options))
        box, geometry, block = solid.domain.detach(), solid.geometry, solid.block()
        is_uniform = not any(callable(modulus.datum.quantity) for modulus in form.moduli)
        if block is not None and block.is_plain and is_uniform:
            box, geometry = block.cell_box, block.cell(None)
        super().__init__(form, Solid(Placed(geometry, box)), options, tracks)
        basis = options.basis or BSpline(1 if jumps or solid.is_rough else 2)
        self.element, self.gradients = element_of(basis, solid.dim, options.device), gradients
        self.box = box.to(options.device)
        self.cell = FacettedCell(self.solid, self.element, options, keeps_stress=False)
        self._rung = first_rung(self.cell, self.box, options.tol)
        cells = options.fixed_cells(self.box.diff(dim=0)[0].tolist())
        self.grid = grid_at(self._rung, self.box, self.element.degree) if cells is None else Grid(self.box, cells)
        if (need := self._need(self.grid)) > options.memory:
            raise options.too_large(self.grid.cells, need)
        self._steps: list[float] = []
        self._changes: list[float] = []

    def _need(self, grid: Grid) -> float:
        return bytes_of(self.cell, grid, self.element, self.form.components, 1)

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        return ([member] for member in members)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnPeriod]:
        progress.begin("periodic cell")
        return [batch[0]._solved(progress)]

    def _solved(self, progress: Progress) -> OnPeriod:
        options, grid = self.options, self.grid
        period = Period([self.cell], grid, [self.form], self.element, options.tol, 1.0, progress)
        (cell,), (bodies, count) = period.forms, period.forms[0].bodies
        contacts = [cell.contacts.meeting(cell.contacts, axis) for axis in range(grid.dim)]
        is_kept, islands, spans = endless(count, [(take(bodies, a), take(bodies, b)) for a, b in contacts])
        is_kept, projector = take(is_kept, bodies), carried(spans, grid.sides, self.gradients)
        report = Report("FullOrder", "one period on cut cells", grid.cells, options.tol, islands=islands)
        report.unknowns = period.slots.count * period.components
        fields = torch.einsum("sr,sca,a,acl->rl", projector, self.gradients, grid.sides, period.linear_fields()[1:])
        if not spans:
            return OnPeriod(report, 0.0, True, period, is_kept, None, fields, projector)
        with progress.timing("assembly"):
            matrices = cell_matrices(_terms(cell, is_kept), period.splines[0], period.levels, 0)
        solver = options.solver if isinstance(options.solver, FullOrder) else FullOrder()
        target, terms = _RESIDUAL_SHARE * options.tol**0.5, [CellTerm(matrices, fields.new_ones([1] * grid.dim))]
        with progress.timing("solver"):
            fields, found = period.relaxed(terms, fields, target, solver.max_iterations, progress)
        report.iterations, error = found.iterations, float(found.errors.max())
        tensor = matrices[-1](fields) @ fields.T / grid.sides.prod()
        return OnPeriod(report, error**2, error <= target, period, is_kept, matrices[-1], fields, tensor)

    def estimate(self, now: OnPeriod, before: OnPeriod | None) -> Estimate:
        if now.matrix is None:
            return Estimate(0.0)
        self._steps.append(self.grid.unit)
        if before is not None:
            sizes = now.tensor.diagonal().clamp_min(1e-4 * now.tensor.max()).sqrt()
            self._changes.append(float(((now.tensor - before.tensor) / sizes.outer(sizes)).abs().max()))
        return Estimate(float(torch.hypot(*self.box.new_tensor([grid_error(self._steps, self._changes), self.cell.surface.error]))))

    def refine(self, now: OnPeriod, estimate: Estimate) -> Method:
        finer, voxel = grid_at(self._rung + 1, self.box, self.element.degree), self.solid.voxel
        is_resolved = voxel is not None and len(self._steps) > 1 and self.grid.unit <= min(voxel) / 2
        if is_resolved or estimate.u < self.cell.surface.uncertainty:
            raise DataLimitError
        if self._need(finer) > self.options.memory:
            cause = f"A finer grid does not fit in {self.options.memory_gb:g} GB."
            raise DataLimitError(cause) if voxel else NotReachedError(f"{cause} Raise tol or memory_gb.")
        self._rung, self.grid = self._rung + 1, finer
        return self

    def recover(self, error: Exception) -> Method:
        if isinstance(error, IndefiniteError):
            raise NotReachedError("The operator is not positive definite. Try another tol, or other cells.")
        raise error

    def warnings(self, best: OnPeriod) -> list[str]:
        volumes = best.period.forms[0].layer.fragments.volumes
        return left_out(best.report.islands, float(volumes[~best.is_kept].sum() / volumes.sum()), _LACK)

    def outcome(self, best: OnPeriod) -> Effective:
        period, tensor, grid = best.period, best.tensor, best.period.grid
        if best.matrix is not None and self.needs_gradient(self.cell.surface.vertices[:2]):
            # The energies are stationary in the fields, which may so be held as they are.
            with torch.enable_grad():
                (cell,) = period.integrated(is_tracked=True)
                terms = list(_terms(cell, best.is_kept).items())
                fragments, blocks = block_matrices(terms, self.element, cell.layer.steps, period.components)
                tracked = CellMatrix(best.matrix.sparse, (blocks, period.places(0, fragments)))
                tensor = tracked(best.fields) @ best.fields.T / grid.sides.prod()
        return Effective(tensor, float(period.forms[0].layer.fragments.volumes.sum()) / grid.count(), best.report)


def _terms(cell: CellForm, is_kept: Tensor) -> dict[Pattern, Weights]:
    kept = {key: weights.on(is_kept) for key, weights in cell.inside.terms.items()}
    return {key: weights for key, weights in kept.items() if len(weights.fragments)}
