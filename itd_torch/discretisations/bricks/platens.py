"""A compression test on a scan's own voxels, between two bonded platens.

All components are prescribed on the two ends of the scan: zero, but for the upper end's travel
along the axis. The solution is those Dirichlet values plus a field that vanishes there. Its
stresses are those of the bricks, and the platens' forces are the reactions at their nodes.
"""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from geometry_models.support.indexing import any_of, take, totals, where

from ...fields.marks import outlined
from ...fields.record import Record
from ...fields.sums import FacetOutflow, Sums, Totals
from ...forms.quantities import raw_values
from ...forms.weak_form import Stress
from ...kernels.polynomials import along_axes
from ...linalg.krylov import energy_from
from ...progress import Progress
from ...report import PeakStress
from ..cut.results.field import PiecewiseField
from .operator import BrickOperator
from .sample import VoxelSample
from .space import Bricks, corners, neighbours

#: On the multigrid's coarser levels a platen is springs, this many times as stiff as the largest
#: diagonal entry of the brick that they hold.
_SPRING = 4
#: The number of bricks whose stresses are computed at once.
_CHUNK = 8192


def between_platens(
    sample: VoxelSample, axis: int, travel: float, progress: Progress
) -> Record | None:
    """The solution once the upper platen has moved down along `axis` by the length `travel`.

    Bodies that do not reach both platens are left out. If none does, the result is None.
    """
    ends = 0, sample.counts[axis] - 1
    lower, upper = (
        totals((sample.cells[:, axis] == k).long(), sample.bodies, sample.count) > 0 for k in ends
    )
    if not (is_kept := lower & upper).any():
        return None
    sample.keep(is_kept, int((~is_kept).sum()), "do not reach both platens")
    with progress.timing("assembly"):
        operator, count = sample.operator(is_periodic=False, loads=1), sample.form.components
        assert operator.weights is not None
        sides = corners(count, sample.cells)[:, axis].repeat_interleave(count)
        # For each platen: which bricks [n] touch it, and which of a brick's unknowns [k] lie on it.
        touching = [(sample.cells[:, axis] == k, sides == side) for side, k in enumerate(ends)]
        held = [operator.places[is_held][:, is_at].flatten() for is_at, is_held in touching]
        start = sample.box.new_zeros(operator.size, 1)
        start[held[1][held[1] % count == axis]] = -travel
        is_free = torch.ones_like(start, dtype=torch.bool).index_fill_(0, torch.cat(held), False)
        springs = _SPRING * operator.weights @ operator.matrices.diagonal(dim1=1, dim2=2).amax(1)
        supported = replace(
            operator,
            matrices=torch.cat(
                [operator.matrices, *(is_held.to(start).diag()[None] for _, is_held in touching)]
            ),
            weights=torch.cat(
                [operator.weights, *((springs * is_at)[:, None] for is_at, _ in touching)], 1
            ),
        )
        image = operator(start)
    loads = -image * is_free
    x = start + sample.solved(
        operator, supported, is_free, loads, energy_from((start * image).sum(), loads), progress
    )
    return _record(sample, operator, x, axis, touching)


def _faces(nodes: Tensor, dim: int, axis: int, side: int) -> Tensor:
    """[n (d - 1), d]: the nodes of the facets, facing out, on the lower (0) or upper (1) `side` of
    the bricks with these `nodes` [n, 2^d]. A side is one segment, or two triangles."""
    # What a step along `axis`, and along each of the axes after it, adds to a corner's number.
    bits = [1 << dim - 1 - a for a in (axis, (axis + 1) % dim, (axis + 2) % dim)]
    triangles = [[0, bits[1], bits[1] + bits[2]], [0, bits[1] + bits[2], bits[2]]]
    facets = [[0, bits[1]]] if dim == 2 else triangles
    is_turned = side == axis if dim == 2 else side == 0
    facet_corners = nodes.new_tensor(facets) + side * bits[0]
    return nodes[:, facet_corners.flip(1) if is_turned else facet_corners].flatten(0, 1)


def _stress_powers(
    sample: VoxelSample, law: Stress, moduli: Tensor, coefficients: Tensor
) -> Tensor:
    """[n, S, 2^d]: each brick's stress as a polynomial, from its `moduli` [n, J] and its nodal
    displacements [n, d, 2^d]. The data of the stress law are taken at the voxels' centres."""
    dim, centres = len(sample.counts), sample.centres
    places, to_powers = sample.element.collocation
    slopes = sample.element.derivative_matrices(sample.steps, places)[0].unflatten(1, (dim, -1))
    tensors = torch.stack([modulus.tensor.to(moduli) for modulus in sample.form.moduli])
    # The first column, which is dropped again, gives a law without data something to stack.
    columns = [centres[:, 0], *(raw_values(quantity, centres, name) for quantity, name in law.data)]
    chunks = (x.split(_CHUNK) for x in (coefficients, moduli, torch.stack(columns, 1)[:, None, 1:]))
    powers = []
    for nodal, weights, data in zip(*chunks, strict=True):
        gradients = torch.einsum("nei,ibg->ngeb", nodal, slopes).flatten(2)
        flux = gradients @ torch.tensordot(weights, tensors, 1).view(len(nodal), dim * dim, -1)
        powers.append(along_axes(law.components(flux, data).mT.contiguous(), [to_powers] * dim))
    return torch.cat(powers)


def _field(
    sample: VoxelSample, bricks: Bricks, coefficients: Tensor, stresses: Tensor
) -> PiecewiseField:
    """The field of these polynomials on the bricks, with their exposed faces as its surface."""
    cells, nodes, dim = sample.cells, bricks.nodes, len(sample.counts)
    # For each node, one brick and corner at which it lies.
    first = any_of(nodes.flatten(), bricks.size)
    indices = take(cells, first >> dim) + take(corners(dim, cells), first % 2**dim)
    faces = [
        _faces(nodes[~neighbours(cells, sample.counts, axis, 2 * side - 1)[1]], dim, axis, side)
        for axis in range(dim)
        for side in (0, 1)
    ]
    return PiecewiseField(
        sample.element.basis,
        counts=sample.counts,
        resolution=sample.counts,
        box=sample.box,
        grid_box=sample.box,
        depths=torch.zeros_like(cells[:, 0]),
        cells=cells,
        coefficients=coefficients,
        vertices=sample.box[0] + indices * sample.steps,
        faces=torch.cat(faces),
        walls=stresses.new_zeros(0, dim, dim).float(),
        wall_leaves=first[:0],
        stress_powers=stresses,
    )


def _record(
    sample: VoxelSample,
    operator: BrickOperator,
    x: Tensor,
    axis: int,
    touching: list[tuple[Tensor, Tensor]],
) -> Record:
    """All that is kept of the solution `x` [N, 1]: its field, reactions, totals and report."""
    law, dim, report = sample.form.stress, len(sample.counts), sample.report
    assert law is not None
    assert operator.weights is not None
    coefficients = take(x.view(-1, dim), operator.bricks.nodes).mT
    stresses = _stress_powers(sample, law, operator.weights, coefficients)
    field = _field(sample, operator.bricks, coefficients, stresses)
    facets, amounts = [], []
    for side, (is_at, is_held) in enumerate(touching):
        rows = where(is_at)
        nodal_forces = operator.images(rows, take(x, operator.places[:, rows]))[is_held]
        forces = nodal_forces.view(-1, dim, len(rows)).sum(0).T
        faces = _faces(take(operator.bricks.nodes, rows), dim, axis, side)
        facets.append(take(field.vertices, faces))
        amounts.append(-forces.repeat_interleave(dim - 1, 0) / (dim - 1))
    work = (x * operator(x)).sum()
    integral = coefficients.mean(2).sum(0) * sample.steps.prod()
    sums = Sums.known(
        Totals(integral, 0 * integral, x.view(-1, dim).norm(dim=1).max(), work, work),
        FacetOutflow(torch.cat(facets), sample.box, x.new_zeros(()), torch.cat(amounts)),
    )
    intensities = law.intensity(stresses[..., 0])
    peak = PeakStress(
        "unsettled",
        sample.centres[intensities.argmax()].tolist(),
        cause="the cells are the voxels",
        history=[[float(sample.steps.max()), float(intensities.max())]],
    )
    report.balance, report.peak_stress = sums.balance(), asdict(peak)
    return Record(
        field,
        sums,
        report,
        sample.options.dtype or torch.float64,
        sample.solid.scan_frame,
        kind=sample.form.result._kind,
        marks=outlined(sample.form.conditions, field.box),
    )
