"""Evaluates a user's functions of points at the Gauss points of leaves.

Many Gauss points of a cut cell lie outside the solid, where a function may be anything, even NaN.
So each function is also sampled at other points of the cell, and compared there with the polynomial
through its values at the Gauss points.

- Where the polynomial fits, the function is smooth across the whole cell, and its values are used.
- Elsewhere the leaf is rough, and gets the mean of the samples that lie within the solid. In an
  uncut leaf, data of any sign keep their values instead, shifted to have that mean.

Where a cell is one voxel, the data are constant in it, with their values at its centre.

The samples of rough leaves are handed on, for `laminates` to find the layers of a jump.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: n leaves with Q Gauss points, J data, and R load cases.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import CHUNK, clamped

from ....forms.quantities import raise_at_first, raw_values, stacked_numbers, values_at
from ....forms.weak_form import Datum
from ....kernels.polynomials import outer
from .cells import Cells

#: A leaf is rough if the polynomial misses a sample by more than this share of the largest value.
_ROUGH = 0.02
#: The same for data of any sign in an uncut leaf, which only a jump makes rough.
_JUMP = 0.2
#: By dimension, the number of samples along each axis of a cell.
_SAMPLES_ALONG = {2: 6, 3: 4}


class Samples(NamedTuple):
    """S samples of J data in each of r rough leaves. The last is at the leaf's `Cells.anchors`."""

    #: [r]: the numbers of those leaves.
    rows: Tensor
    points: Tensor  # [r, S, d]
    values: Tensor  # [r, J, S]
    #: [r, S]: the share of the leaf's solid that each sample stands for, zero outside it.
    shares: Tensor


@cache
def _stratified(dim: int) -> list[list[float]]:
    """The places of the samples: one in each small cube of the cell, and no two alike along any
    axis. So they locate a jump that is normal to an axis finely."""
    size = _SAMPLES_ALONG[dim]
    cubes = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64, device="cpu")] * dim)
    digits = [cubes, *((cubes.roll(k, 1) + k * cubes) % size for k in range(1, dim))]
    places = sum(digit / size ** (k + 1) for k, digit in enumerate(digits)) + 0.5 / size**dim
    return torch.as_tensor(places, device="cpu").tolist()


def coefficients(
    data: Sequence[Datum], cells: Cells, are_positive: bool = False
) -> tuple[Tensor, list[Samples]]:
    """The data's values [n, J, Q], or [n, J, 1] if all are numbers or the cells are voxels; and
    the samples of the rough leaves, in chunks.
    Raises if a datum is not finite within the solid, or not positive there
    though `are_positive`."""
    if not any(callable(datum.quantity) for datum in data):
        values = stacked_numbers([datum.quantity for datum in data], cells.lower)
        return values.expand(cells.count, -1)[..., None], []
    if cells.are_voxels:
        return at_points(data, cells.lower + cells.steps / 2, are_positive)[..., None], []
    chunks = numbers(cells.count, cells.index).split(CHUNK // len(cells.element.places) // 2)
    parts = [_sampled(data, cells, rows, are_positive) for rows in chunks]
    joined = torch.cat([values for values, _ in parts])
    # A sliver in which no sample was defined gets the mean of the other leaves.
    return joined.where(joined.isfinite(), joined.nanmean((0, 2), True)), [x for _, x in parts]


def at_points(data: Sequence[Datum], points: Tensor, are_positive: bool) -> Tensor:
    """[N, J]: the data at points [N, d] of the solid, checked as `coefficients` checks them."""
    columns = []
    for quantity, name in data:
        columns.append(torch.cat([values_at(quantity, x, name) for x in points.split(CHUNK)]))
        if are_positive:
            cause, remedy = f"{name} is not positive", "it must be so in all of the solid"
            raise_at_first(columns[-1] <= 0, points, cause, remedy)
    return torch.stack(columns, 1)


def by_member(data: Sequence[Sequence[Datum]], cells: Cells) -> Tensor:
    """[n, R, k, Q or 1]: the values of k data for each load case."""
    flat_data = [datum for member in data for datum in member]
    # Each function is fitted on its own.
    parts = (
        [[x] for x in flat_data] if any(callable(x.quantity) for x in flat_data) else [flat_data]
    )
    joined = torch.cat(torch.broadcast_tensors(*(coefficients(x, cells)[0] for x in parts)), 1)
    return joined.unflatten(1, (len(data), len(data[0])))


def _values_and_validity(datum: Datum, points: Tensor, is_positive: bool) -> tuple[Tensor, Tensor]:
    """The datum's values [N] at points [N, d], and whether each is finite, and positive if it has
    to be."""
    values = raw_values(datum.quantity, points, datum.name)
    is_valid = values.isfinite() & (values > 0) if is_positive else values.isfinite()
    if values.requires_grad and not is_valid.all():
        # A NaN would spoil the gradients of the function's own parameters.
        kept = where(is_valid)
        valid_values = raw_values(datum.quantity, take(points, kept), datum.name)
        values = values.detach().index_copy(0, kept, valid_values)
    return values, is_valid


def _sampled(
    data: Sequence[Datum], cells: Cells, rows: Tensor, are_positive: bool
) -> tuple[Tensor, Samples]:
    """`coefficients` on the leaves `rows`. A leaf without a valid sample gets NaN."""
    element, lower = cells.element, take(cells.lower, rows)
    sample_places, gauss_count = lower.new_tensor(_stratified(cells.dim)), len(element.places)
    # The points of each leaf are its Gauss points, then its samples, then its anchor.
    points = lower[:, None] + torch.cat([element.places, sample_places]) * cells.steps
    points = torch.cat([points, take(cells.anchors, rows)[:, None]], 1)
    in_bounds = clamped(points, *cells.bounds).flatten(0, 1)
    raw, is_valid = (
        torch.stack([x.view(points.shape[:2]) for x in column], 1)
        for column in zip(
            *(_values_and_validity(datum, in_bounds, are_positive) for datum in data), strict=True
        )
    )
    clean, is_valid = raw.where(is_valid, 0), is_valid.all(1)
    values, samples = clean[..., :gauss_count], clean[..., gauss_count:]
    fitted = values.detach() @ outer([element.interpolants(row) for row in sample_places.T])
    # Signed data are the entries of one tensor, of which some may be nothing but noise.
    sizes = clean.abs().amax(2 if are_positive else (1, 2), keepdim=True)[..., 0]
    misfit = (fitted - samples[..., :-1]).abs().amax(2) / sizes.clamp_min(1e-300)
    misfit = misfit.detach().amax(1).where(is_valid[:, :-1].all(1), 1)
    is_cut = take(cells.fragments.is_cut, rows)
    rough = where(misfit > torch.where(is_cut | are_positive, _ROUGH, _JUMP))

    rough_points, is_cut = take(points, rough), take(is_cut, rough)
    is_inside = torch.ones_like(rough_points[..., 0], dtype=torch.bool)
    is_inside[is_cut, :gauss_count] = False
    with torch.no_grad():
        solids = take(cells.by_solid.solids, take(rows, rough))[is_cut]
        level = cells.family.levels.of(solids)(rough_points[is_cut, gauss_count:].flatten(0, 1))
    is_inside[is_cut, gauss_count:] = level.view(-1, len(sample_places) + 1) < 0
    for (_, name), column in zip(data, take(raw, rough).unbind(1), strict=True):
        cause = f"{name} is NaN or infinite"
        raise_at_first(
            is_inside & ~column.isfinite(), rough_points, cause, "it must be finite there"
        )
        if are_positive:
            cause, remedy = f"{name} is not positive", "it must be so in all of the solid"
            raise_at_first(is_inside & (column <= 0), rough_points, cause, remedy)
    shares = is_inside[:, gauss_count:].to(raw)
    # The anchor counts only where no other sample is in the solid.
    shares[:, -1] = 1e-6 * take(is_valid[:, -1], rough)
    is_known = shares.any(1)
    shares, rough_samples = functional.normalize(shares, p=1, dim=1), take(samples, rough)
    means = rough_samples @ shares[..., None]
    filled = means.where(is_known[:, None, None], torch.nan).expand(-1, -1, gauss_count)
    if not are_positive:
        gauss = take(values, rough)
        filled = filled.where(is_cut[:, None, None], gauss + means - gauss @ element.whole[:, None])
    columns = take(rows, rough), rough_points[:, gauss_count:], rough_samples, shares
    return values.index_copy(0, rough, filled), Samples(*(x[is_known] for x in columns))
