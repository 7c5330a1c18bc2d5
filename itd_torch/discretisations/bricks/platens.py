"""A scan's own voxels between two bonded platens."""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from geometry_models.support.indexing import any_of, take, totals, where

from ...fields.marks import outlined
from ...fields.record import Record
from ...fields.sums import FacetOutflow, Sums, Totals
from ...forms.quantities import raw_values
from ...kernels.polynomials import along_axes
from ...linalg.krylov import energy_from
from ...progress import Progress
from ...report import PeakStress
from ..cut.results.field import PiecewiseField
from .operator import BrickOperator
from .sample import VoxelSample
from .space import corners, neighbours

#: The springs that stand for a platen on the coarser levels, over a brick's own diagonal.
_SPRING = 4


def between_platens(
    sample: VoxelSample, axis: int, travel: float, progress: Progress
) -> Record | None:
    """The upper platen moves down by `travel`. It is None if no piece reaches both."""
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
        #: Per platen, the bricks at it and those of their unknowns that are.
        touching = [(sample.cells[:, axis] == k, sides == side) for side, k in enumerate(ends)]
        held = [operator.places[own][:, is_at].flatten() for is_at, own in touching]
        start = sample.box.new_zeros(operator.size, 1)
        start[held[1][held[1] % count == axis]] = -travel
        is_free = torch.ones_like(start, dtype=torch.bool).index_fill_(0, torch.cat(held), False)
        largest = _SPRING * operator.weights @ operator.matrices.diagonal(dim1=1, dim2=2).amax(1)
        supported = replace(
            operator,
            matrices=torch.cat(
                [operator.matrices, *(own.to(start).diag()[None] for _, own in touching)]
            ),
            weights=torch.cat(
                [operator.weights, *((largest * is_at)[:, None] for is_at, _ in touching)], 1
            ),
        )
        image = operator(start)
    loads = -image * is_free
    x = start + sample.solved(
        operator, supported, is_free, loads, energy_from((start * image).sum(), loads), progress
    )
    return _record(sample, operator, x, axis, touching)


def _faces(sample: VoxelSample, nodes: Tensor, axis: int, side: int) -> Tensor:
    """[n, k, d]: the facets, facing out, on one side of the bricks with these nodes."""
    dim = len(sample.counts)
    bits = [1 << dim - 1 - a for a in (axis, (axis + 1) % dim, (axis + 2) % dim)]
    if dim == 2:
        facets, is_turned = [[0, bits[1]]], side == axis
    else:
        facets, is_turned = (
            [[0, bits[1], bits[1] + bits[2]], [0, bits[1] + bits[2], bits[2]]],
            not side,
        )
    own = nodes.new_tensor(facets) + side * bits[0]
    return nodes[:, own.flip(1) if is_turned else own]


def _record(
    sample: VoxelSample,
    operator: BrickOperator,
    x: Tensor,
    axis: int,
    touching: list[tuple[Tensor, Tensor]],
) -> Record:
    (cells, nodes), dim, law = (
        (sample.cells, operator.bricks.nodes),
        len(sample.counts),
        sample.form.stress,
    )
    assert law is not None
    assert operator.weights is not None
    first = any_of(nodes.flatten(), operator.bricks.size)
    vertices = (
        sample.box[0]
        + (take(cells, first >> dim) + take(corners(dim, cells), first % 2**dim)) * sample.steps
    )
    faces = [
        _faces(
            sample, nodes[~neighbours(cells, sample.counts, a, 2 * side - 1)[1]], a, side
        ).flatten(0, 1)
        for a in range(dim)
        for side in (0, 1)
    ]
    coefficients, (places, to_powers) = take(x.view(-1, dim), nodes).mT, sample.element.collocation
    slopes, tensors = (
        sample.slopes(places),
        torch.stack([m.tensor.to(x) for m in sample.form.moduli]),
    )
    powers = []
    centres = sample.centres
    across = torch.stack(
        [centres[:, 0], *(raw_values(q, centres, name) for q, name in law.data)], 1
    )[:, None, 1:]
    for own, moduli, data in zip(
        coefficients.split(8192), operator.weights.split(8192), across.split(8192), strict=True
    ):
        gradients = torch.einsum("nei,bgi->ngeb", own, slopes).flatten(2)
        flux = gradients @ torch.tensordot(moduli, tensors, 1).view(len(own), dim * dim, -1)
        powers.append(along_axes(law.components(flux, data).mT.contiguous(), [to_powers] * dim))
    grid, stresses = (sample.counts, sample.counts, sample.box, sample.box), torch.cat(powers)
    surface, no_walls = (vertices, torch.cat(faces)), (x.new_zeros(0, dim, dim).float(), first[:0])
    field = PiecewiseField(
        sample.element.basis,
        *grid,
        torch.zeros_like(cells[:, 0]),
        cells,
        coefficients,
        *surface,
        *no_walls,
        stresses,
    )
    facets, amounts = [], []
    for side, (is_at, own) in enumerate(touching):
        rows = where(is_at)
        forces = (
            operator.images(rows, take(x, operator.places[:, rows]))[own]
            .view(-1, dim, len(rows))
            .sum(0)
            .T
        )
        facets.append(take(vertices, _faces(sample, take(nodes, rows), axis, side).flatten(0, 1)))
        amounts.append(-forces.repeat_interleave(dim - 1, 0) / (dim - 1))
    work = (x * operator(x)).sum()
    integral = coefficients.mean(2).sum(0) * sample.steps.prod()
    totals_ = Totals(integral, 0 * integral, x.view(-1, dim).norm(dim=1).max(), work, work)
    outflow = FacetOutflow(torch.cat(facets), sample.box, x.new_zeros(()), torch.cat(amounts))
    sums, report, sizes = (
        Sums(lambda: totals_, lambda: outflow),
        sample.report,
        law.intensity(stresses[..., 0]),
    )
    sums.settle()
    history = [[float(sample.steps.max()), float(sizes.max())]]
    peak = PeakStress(
        "unsettled",
        centres[sizes.argmax()].tolist(),
        cause="the cells are the voxels",
        history=history,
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
