"""The data on leaves where they are made of a `Field`. Every voxel counts with its true share.

- A full cell gets the data's L2 projection on the polynomials of its Gauss points. That is one
  product with a table, and integrates the data times any two splines exactly.
- A leaf with void gets the least-squares linear fit over its solid, so void voxels do not count.
- A modulus that neither describes gets its mean, and its samples go on to `laminates`. The layers'
  normal is the main direction of the differences between neighbouring voxels.

All of that is linear or rational in the voxels' values, and gradients are autograd through it.

A leaf that averages unlike voxels may have the wrong modulus. Along an axis, the true one is at
least the mean of the harmonic means of its columns, and at most the harmonic mean of the means of
its slices. The leaf's spread is how far those bounds and the modulus that it was given lie apart.
It is zero for flat layers along the axes. The error estimate counts it.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: n leaves with Q Gauss points, or r of them with S samples each; J data; d dimensions.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import CHUNK, at_once

from ....forms.voxel_data import fields_in
from ....forms.weak_form import Datum
from .cells import Cells
from .samples import Samples
from .voxel_samples import Boxes, Division

#: A leaf is a laminate if its mean modulus exceeds the harmonic mean by this share, beyond what its
#: linear trend accounts for.
_ROUGH = 2e-3
#: It is one as well if its polynomial falls below this share of the mean.
_LEAST_VALUE = 0.1
#: The components of a normal are whole multiples of the largest over this. So a small change of the
#: voxels leaves it as it is, and it needs no derivative.
_NORMAL_STEPS = 6
#: The largest spread. At a high contrast the bounds lie much further apart than any error does.
_MOST_SPREAD = 4
#: Safety factor on what the Gauss points of a box miss of its harmonic mean.
_WITHIN_SAFETY = 5
#: This is added to the second moments of a leaf's solid, so that a sliver's fit is flat across it.
_RIDGE = 1e-5


def are_on_voxels(data: Sequence[Datum], cells: Cells) -> bool:
    """Whether the data hold a field whose voxels have to be counted. A cell that is one voxel of a
    scan just takes the value at its centre, unless the field is finer."""
    fields = fields_in(datum.quantity for datum in data)
    if not (fields and cells.are_voxels):
        return bool(fields)
    sides = cells.steps.cpu()
    return any(((x.direction * x.spacing).norm(dim=1) < 0.9 * sides).any() for x in fields)


def voxel_values(
    data: Sequence[Datum], cells: Cells, read: Callable[[Tensor], Tensor], are_positive: bool
) -> tuple[Tensor, list[Samples], Tensor]:
    """The data's values [n, J, Q]. If they `are_positive`, also the samples of the laminates, in
    chunks, and the leaves' spreads [n].

    read: gives the data [N, J] at points [N, d] of the solid.
    """
    rows, parts, samples = [], [], []
    spreads = torch.zeros_like(cells.lower[:, 0])
    for boxes in _chunks(Division([datum.quantity for datum in data], cells)):
        shares, is_used = boxes.shares, boxes.shares > 0
        values = shares.new_ones(*shares.shape, len(data))
        values = values.masked_scatter(is_used[..., None], read(boxes.points[is_used])).mT
        means, slopes = _linear_fit(values, boxes)
        if boxes.has_void:
            at_gauss = means + slopes @ (cells.element.places - boxes.offsets[0]).mT
        else:
            at_gauss = boxes.projected(values)
        if are_positive:
            excess = _excess(values.detach(), means.detach(), slopes.detach(), boxes)
            is_rough = (excess > _ROUGH) | (at_gauss < _LEAST_VALUE * means).flatten(1).any(1)
            at_gauss, rough = means.where(is_rough[:, None, None], at_gauss), where(is_rough)
            if len(rough):
                moduli, weights = (take(x, rough) for x in (values, shares))
                grids = moduli.detach().unflatten(2, boxes.shape), weights.unflatten(1, boxes.shape)
                normals, excess[rough] = _layers(*grids, cells.steps)
                if not boxes.is_stepwise:
                    excess[rough] += _missed_within(*grids)
                leaves, points = take(boxes.rows, rough), take(boxes.points, rough)
                samples.append(Samples(leaves, points, moduli, weights, normals))
            # Smaller spreads are rounding.
            spreads[boxes.rows] = excess.clamp_max(_MOST_SPREAD).where(excess > 1e-9, 0)
        rows.append(boxes.rows)
        parts.append(at_gauss)
    return take(torch.cat(parts), torch.cat(rows).argsort()), samples, spreads


def _chunks(division: Division) -> Iterator[Boxes]:
    """All leaves, with about `CHUNK` samples at a time."""
    fragments = division.cells.fragments
    has_void = fragments.is_cut & ((fragments.volumes - 1).abs() > 1e-6)
    size = max(1, at_once(CHUNK, has_void) // division.most_samples)
    for kind in (False, True):
        for rows in where(has_void == kind).split(size):
            if len(rows):
                yield Boxes(division, rows, kind)


def _linear_fit(values: Tensor, boxes: Boxes) -> tuple[Tensor, Tensor]:
    """The means [r, J, 1] of the values [r, J, S] over the solid, and their slopes [r, J, d] by
    the places."""
    means, covariances = values @ boxes.shares[..., None], boxes.covariances
    moments = (values - means) @ (boxes.shares[..., None] * boxes.offsets[1])
    ridge = _RIDGE * torch.ones_like(covariances[0, 0]).diag()
    return means, moments @ torch.linalg.inv_ex(covariances + ridge)[0]


def _excess(values: Tensor, means: Tensor, slopes: Tensor, boxes: Boxes) -> Tensor:
    """[r]: by what share the mean exceeds the harmonic mean, less the linear trend's part in that.
    To second order, it is the relative variance about the trend."""
    ratios = (means * (1 / values @ boxes.shares[..., None]))[..., 0]
    trends = (slopes @ boxes.covariances * slopes).sum(2) / means[..., 0].square()
    return (ratios - 1 - trends).amax(1)


def _layers(values: Tensor, shares: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The normals [r, d] and the spreads [r] of laminates, from moduli [r, J, ...] and shares
    [r, ...] that have an axis for each of the cell's."""
    shares, axes = shares[:, None], tuple(range(2, values.ndim))
    normals = _normals(values.log(), shares > 0, steps)
    amounts, resistances = shares * values, shares / values
    means, harmonic = amounts.sum(axes), 1 / resistances.sum(axes)
    ratios = []
    for axis, component in zip(axes, normals.T, strict=True):
        across = [a for a in axes if a != axis]
        slices, columns = shares.sum(across), shares.sum(axis)
        upper = 1 / (slices.square() / amounts.sum(across).clamp_min(1e-300)).sum(2)
        lower = (columns.square() / resistances.sum(axis).clamp_min(1e-300)).flatten(2).sum(2)
        given = means.lerp(harmonic, component[:, None].square())
        ratios.append(upper.maximum(given) / lower.minimum(given))
    return normals, torch.stack(ratios).amax((0, 2)) - 1


def _missed_within(values: Tensor, shares: Tensor) -> Tensor:
    """[r]: the share of the leaves' resistance that two Gauss points along each axis of a box may
    miss. It is about the square of what one point would miss. Arguments are those of `_layers`."""
    pool = functional.avg_pool2d if values.ndim == 4 else functional.avg_pool3d
    shares = shares[:, None]
    amounts, resistances, sizes = (pool(x, 2) for x in (shares * values, shares / values, shares))
    by_one = (amounts * resistances / sizes.square().clamp_min(1e-300) - 1).flatten(2)
    weights = functional.normalize(resistances.flatten(2), p=1, dim=2, eps=1e-300)
    return _WITHIN_SAFETY * (weights * by_one.square()).sum(2).amax(1)


def _normals(logs: Tensor, is_solid: Tensor, steps: Tensor) -> Tensor:
    """[r, d]: the main eigenvector of the structure tensor, the sum of the outer products of the
    gradients of `logs` [r, J, ...]. Unlike their mean, it shows a layer with two sides too."""

    def neighbours(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        count = max(1, x.shape[axis] - 1)
        return x.narrow(axis, 0, count), x.narrow(axis, x.shape[axis] - count, count)

    axes, slopes = range(2, logs.ndim), []
    for axis, step in zip(axes, steps, strict=True):
        (low, high), is_pair = neighbours(logs, axis), torch.mul(*neighbours(is_solid, axis))
        slope = (high - low) * is_pair * (logs.shape[axis] / step)
        for other in (a for a in axes if a != axis):
            slope = torch.add(*neighbours(slope, other))
        slopes.append(slope.flatten(1))
    gradients = torch.stack(slopes, 1)
    main = torch.linalg.eigh(gradients @ gradients.mT)[1][..., -1]
    return functional.normalize((_NORMAL_STEPS * main / main.abs().amax(1, True)).round(), dim=1)
