"""Periodic homogenisation: the effective tensor of a sample that is taken as one period.

For each unit gradient or strain G_r, the field is u_r = G_r x + w_r, with the periodic w_r that
leaves the least energy. With the form's moduli A and the period's volume V, the tensor is

    C[r, s] = 1 / V * integral over the solid of grad(u_r) : A : grad(u_s).

The sample is solved on cut cells, or with one trilinear brick for each of a scan's voxels.
"""

from dataclasses import replace

import torch

from geometry_models import Geometry, Voxels
from geometry_models.analytic.blocks import Placed
from geometry_models.solid import Labels, Solid
from geometry_models.support.indexing import take
from geometry_models.support.precision import with_precise_backward

from ..adaptivity.loop import converge, solving
from ..adaptivity.options import Options
from ..discretisations.bricks import VoxelSample, corners, neighbours, wants_bricks
from ..discretisations.cut import element_of
from ..discretisations.extent import Extent, Survey
from ..discretisations.lattice import (
    LEAD_NOWHERE,
    Effective,
    FacettedCell,
    Homogenisation,
    unit_gradients,
)
from ..discretisations.percolation import carried, endless
from ..fields.grid import Grid
from ..forms.weak_form import WeakForm
from ..linalg.krylov import energy_from
from ..progress import Progress
from ..settings import PGD, BSpline
from .choice import has_jumping_moduli


def one_period(geometry: Geometry) -> Geometry:
    """The geometry as a period along the axes: an oblique scan is turned upright."""
    return Labels(geometry).upright() if isinstance(geometry, Voxels) else geometry


def homogenised(form: WeakForm, geometry: Geometry, options: Options, is_shown: bool) -> Effective:
    """The effective tensor [R, R] of the form's moduli, under the R `unit_gradients`.

    `is_shown` says whether to show the progress.
    """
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
    with solving(is_shown) as progress:
        if isinstance(geometry, Voxels) and wants_bricks(geometry, options):
            effective = _on_voxels(VoxelSample(form, geometry, options), tracks_gradients, progress)
        else:
            (effective,) = converge(
                [_on_cut_cells(form, Solid(geometry), options, tracks_gradients)], progress
            )
    if isinstance(effective, Exception):
        raise effective
    tensor = with_precise_backward(effective.tensor + effective.tensor.T) / 2
    return effective._replace(tensor=tensor.to(options.dtype or torch.float64))


def _on_voxels(sample: VoxelSample, tracks_gradients: bool, progress: Progress) -> Effective:
    """Solve on the scan's own voxels, so that there is no grid to refine."""
    cells, counts, contacts = sample.cells, sample.counts, []
    for axis, count in enumerate(counts):
        others, is_there = neighbours(cells, counts, axis, 1 - count)
        contacts.append((sample.bodies[is_there], take(sample.bodies, others[is_there])))
    is_kept, islands, spans = endless(sample.count, contacts)
    sides, fraction = sample.box.diff(dim=0)[0], len(cells) / Grid(sample.box, counts).count()
    sample.keep(is_kept, islands, LEAD_NOWHERE)
    gradients = unit_gradients(sample.form.components, sample.box)
    projector = carried(spans, sides, gradients)
    if not spans:
        return Effective(
            projector, fraction, replace(sample.report, converged=True, error_estimate=0.0)
        )
    progress.begin("voxels")
    with progress.timing("assembly"):
        operator = sample.operator(is_periodic=True, loads=len(gradients))
        # G x at the corners of a brick. It is the same in all, but for a constant.
        arms = corners(len(counts), sides) * sample.steps
        linear = torch.einsum("ia,sca,sr->icr", arms, gradients, projector).flatten(0, 1)[:, None]
        zeros = sides.new_zeros(1, len(gradients)).expand(operator.size, -1)
        loads, unrelaxed = -operator(zeros, linear), operator.energies(zeros, linear).diagonal()
    energy = energy_from(unrelaxed, loads)
    is_free = torch.ones_like(loads[:, :1], dtype=torch.bool)
    # A mechanism has no energy to measure the residual against, so that gets a floor.
    periodic = sample.solved(
        operator, operator, is_free, loads, lambda *x: energy(*x) + 1e-5 * unrelaxed.max(), progress
    )
    # The energy is stationary in the fields, so its derivatives need no adjoint solve.
    with torch.set_grad_enabled(tracks_gradients):
        tracked = replace(operator, matrices=sample.matrices(), weights=sample.moduli())
        return Effective(tracked.energies(periodic, linear) / sides.prod(), fraction, sample.report)


def _on_cut_cells(
    form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool
) -> Homogenisation:
    """The method for the adaptive loop. Of a uniform lattice it solves a single cell."""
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
