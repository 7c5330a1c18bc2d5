"""Periodic homogenisation: the effective tensor of a sample that is taken as one period.

For each unit gradient or strain G_r, the field is u_r = G_r x + w_r, with the periodic w_r that
leaves the least energy. With the form's moduli A and the period's volume V, the tensor is

    C[r, s] = 1 / V * integral over the solid of grad(u_r) : A : grad(u_s).

The sample is solved on cut cells, or with one linear element for each of a scan's voxels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.analytic.blocks import Placed
from geometry_models.scans.occupancy import Occupancy
from geometry_models.solid import Solid
from geometry_models.support.precision import with_precise_backward

from ..adaptivity.loop import converge, solving
from ..adaptivity.method import Approximation, Estimate, Method
from ..adaptivity.options import Options
from ..discretisations.cut import (
    Responses,
    VoxelPeriod,
    element_of,
    island_warnings,
    period_bytes,
    voxel_cells,
)
from ..discretisations.extent import Extent, Survey
from ..discretisations.lattice import (
    LEAD_NOWHERE,
    Effective,
    FacettedCell,
    Homogenisation,
    unit_gradients,
)
from ..discretisations.percolation import carried
from ..forms.jumps.search import Search
from ..forms.parts import as_function
from ..forms.voxel_data import with_fields_checked
from ..forms.weak_form import Problem, WeakForm
from ..progress import Progress
from ..report import Report
from ..settings import PGD, BSpline, FullOrder
from .choice import has_jumping_moduli

#: The target of CG on voxels as a share of `tol`. It can be large, since no other error is counted.
_RESIDUAL_SHARE = 0.4


def homogenised(
    problems: Sequence[Problem | Exception], options: Options, is_shown: bool
) -> list[Effective | Exception]:
    """For each problem, the effective tensor [R, R] of its moduli under the R `unit_gradients`; or
    the exception that it has failed with. `is_shown` says whether to show the progress."""
    if (
        isinstance(options.solver, PGD)
        or options.fluxes
        or options.box is not None
        or options.bff
        or options.quadrature
    ):
        raise ValueError(
            "A periodic sample takes neither PGD, fluxes, box, bff nor quadrature; leave them out."
        )
    if not isinstance(options.basis, BSpline | None):
        raise ValueError("A periodic sample needs basis=BSpline(...).")
    tracks_gradients = torch.is_grad_enabled()

    def solved(problem: Problem, progress: Progress) -> Effective | Exception:
        try:
            with torch.set_grad_enabled(tracks_gradients):
                form, solid = problem._weak_form(), Solid(problem.geometry)
            given = with_fields_checked(form, solid), solid, options, tracks_gradients
            scan = voxel_cells(solid, options) if options.cells is None else None
            method = _on_cut_cells(*given) if scan is None else _OnVoxels(*given, scan)
        except Exception as error:  # One bad member must not cost the others.
            return error
        return converge([method], progress)[0]

    # A period shares no work with another, so only one is in memory at a time.
    with solving(is_shown) as progress:
        outcomes = [x if isinstance(x, Exception) else solved(x, progress) for x in problems]
    return [x if isinstance(x, Exception) else _symmetric(x, options) for x in outcomes]


def _symmetric(effective: Effective, options: Options) -> Effective:
    tensor = with_precise_backward(effective.tensor + effective.tensor.T) / 2
    return effective._replace(tensor=tensor.to(options.dtype or torch.float64))


@dataclass
class _Solved(Approximation):
    period: VoxelPeriod
    #: [R, R]: the projector onto the mean fluxes that the solid can carry.
    projector: Tensor
    #: None if it can carry none.
    responses: Responses | None


class _OnVoxels(Method):
    """Homogenises a scan on its own voxels. They are fixed cells, so one solve is all."""

    is_fixed = True

    def __init__(
        self,
        form: WeakForm,
        solid: Solid,
        options: Options,
        tracks_gradients: bool,
        scan: Occupancy,
    ) -> None:
        super().__init__(replace(form, conditions=[]), solid, options, tracks_gradients)
        self.scan, self.gradients = scan, unit_gradients(form.components, scan.box)
        need = period_bytes(scan, form.components, len(self.gradients))
        if need > options.memory:
            raise ValueError(
                f"{scan.count:,} voxels need about {need / 1e9:.3g} GB, and the limit is "
                f"{options.memory_gb:g} GB. Crop the scan, or raise memory_gb."
            )

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[_Solved]:
        progress.begin("voxels")
        return [method._solved(progress) for method in batch]

    def _solved(self, progress: Progress) -> _Solved:
        options = self.options
        with progress.timing("geometry"):
            period = VoxelPeriod(self.form, self.solid, self.scan)
        counts = tuple((period.sides / self.scan.steps).round().long().tolist())
        reason = "one linear element for each voxel"
        report = Report("FullOrder", reason, counts, options.tol, islands=period.islands)
        projector = carried(period.spans, period.sides, self.gradients)
        if not period.spans:
            return _Solved(report, 0.0, True, period, projector, None)
        solver = options.solver if isinstance(options.solver, FullOrder) else FullOrder()
        limits = _RESIDUAL_SHARE * options.tol, solver.max_iterations
        found = period.responses(torch.tensordot(projector, self.gradients, 1), *limits, progress)
        report.reason += f", preconditioned by {'FFT' if period.uses_fourier else 'multigrid'}"
        report.unknowns, report.iterations = period.splines.unknowns[0], found.iterations
        return _Solved(report, found.error, found.error <= limits[0], period, projector, found)

    def estimate(self, now: Any, before: Any) -> Estimate:
        return Estimate(0.0)

    def refine(self, now: Any, estimate: Estimate) -> Method:
        return self

    def warnings(self, best: _Solved) -> list[str]:
        share = 1 - len(best.period.voxels) / self.scan.count
        return island_warnings(best.report.islands, share, LEAD_NOWHERE)

    def outcome(self, best: _Solved) -> Effective:
        period, responses = best.period, best.responses
        fraction = self.scan.count / math.prod(best.report.cells)
        if responses is None:
            return Effective(best.projector, fraction, best.report)
        with torch.set_grad_enabled(self.tracks_gradients):
            if self.needs_gradient(self.scan.box):
                responses = period.tracked(responses)
            return Effective(responses.energies / period.sides.prod(), fraction, best.report)


def _on_cut_cells(
    form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool
) -> Homogenisation:
    """The method for the adaptive loop. Of a uniform lattice it solves a single cell."""
    # A period is not divided into pieces, so its regions are searched like any function's jumps.
    form = form.mapped(as_function, lambda load: load)
    form = Search(options.tol, options.device, tracks_gradients)(form, solid, may_divide=False)
    jumps = has_jumping_moduli(form, lambda: Extent(Survey([solid], options)))
    cell, block = Placed(solid.geometry, solid.domain.detach()), solid.block()
    if (
        block is not None
        and block.is_plain
        and not any(callable(x.datum.quantity) for x in form.moduli)
    ):
        cell = block.cell(None)
    basis = options.basis or BSpline(1 if jumps or solid.is_rough else 2)
    element = element_of(basis, solid.dim, options.device)
    return Homogenisation(
        form,
        FacettedCell(Solid(cell), element, options, keeps_stress=False),
        options,
        tracks_gradients,
    )
