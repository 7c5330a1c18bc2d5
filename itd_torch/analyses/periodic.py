"""The effective tensor of one period, on cut cells or on a scan's own voxels."""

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
    """An oblique scan in its own axes."""
    return Labels(geometry).upright() if isinstance(geometry, Voxels) else geometry


def homogenised(form: WeakForm, geometry: Geometry, options: Options, is_shown: bool) -> Effective:
    """Under the `unit_gradients`."""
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
            found = _on_voxels(VoxelSample(form, geometry, options), tracks_gradients, progress)
        else:
            (found,) = converge(
                [_on_cut_cells(form, Solid(geometry), options, tracks_gradients)], progress
            )
    if isinstance(found, Exception):
        raise found
    tensor = with_precise_backward(found.tensor + found.tensor.T) / 2
    return found._replace(tensor=tensor.to(options.dtype or torch.float64))


def _on_voxels(sample: VoxelSample, tracks_gradients: bool, progress: Progress) -> Effective:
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
        arms = corners(len(counts), sides) * sample.steps
        given = torch.einsum("ia,sca,sr->icr", arms, gradients, projector).flatten(0, 1)[:, None]
        zeros = sides.new_zeros(1, len(gradients)).expand(operator.size, -1)
        loads, rest = -operator(zeros, given), operator.energies(zeros, given).diagonal()
    exact, is_free = energy_from(rest, loads), torch.ones_like(loads[:, :1], dtype=torch.bool)
    x = sample.solved(
        operator, operator, is_free, loads, lambda *x: exact(*x) + 1e-5 * rest.max(), progress
    )
    with torch.set_grad_enabled(tracks_gradients):
        tracked = replace(operator, matrices=sample.matrices(), weights=sample.moduli())
        return Effective(tracked.energies(x, given) / sides.prod(), fraction, sample.report)


def _on_cut_cells(
    form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool
) -> Homogenisation:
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
        form, FacettedCell(Solid(cell), element, options, False), element, options, tracks_gradients
    )
