"""Evaluates a user's functions of points at the Gauss points of leaves.

Many Gauss points of a cut cell lie outside the solid, where a function may be anything, even NaN.
So each function is also sampled at other points of the cell, and compared there with the polynomial
through its values at the Gauss points.

- Where the polynomial fits, the function is smooth across the whole cell, and its values are used.
- Elsewhere the leaf is rough, and gets the mean of the samples that lie within the solid. In an
  uncut leaf, data of any sign keep their values instead, shifted to have that mean. In a cut leaf
  of an assembly they get the plane that fits the samples best, since a temperature kinks at each
  joint. Further samples just behind the facets give a thin piece enough.

Those few samples would miss a thin layer or a small spot. So a function that the search has found
`Rough` is also integrated along lines (see `lines`), whose means replace theirs.

Data that are made of a `Field` are not sampled: `voxel_values` counts each of their voxels. Where a
cell is one voxel, the data are constant in it, with their values at its centre.

The samples of rough leaves are handed on, for `laminates` to find the layers of a jump.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: n leaves with Q Gauss points, J data, and R load cases.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import CHUNK, clamped

from ....forms.jumps.rough import features_of
from ....forms.quantities import raise_at_first, raw_values, stacked_numbers, values_at
from ....forms.weak_form import Datum
from ....kernels.polynomials import kronecker, outer
from .cells import Cells
from .lines import Traced, traced
from .samples import Samples, behind_facets
from .voxel_values import are_on_voxels, voxel_values

#: A leaf is rough if the polynomial misses a sample by more than this share of the largest value.
_ROUGH = 0.02
#: The same in a cut leaf of an assembly, as a share of the range of the values there. Data such as
#: a temperature have a kink at the joint, which is slight beside their size.
_KINKED = 0.005
#: A sample behind a facet weighs this much in the fit of a plane, where the others weigh 1.
_BEHIND_FACET = 0.1
#: A plane gets no slope along a direction in which the samples spread less than this, in cells.
_LEAST_SPREAD = 1e-3
#: `_ROUGH` for data of any sign in an uncut leaf, which only a jump makes rough.
_JUMP = 0.2
#: The void's weight in the fit of a source, relative to the leaf's solid.
_VOID = 1e-3
#: By dimension, the number of samples along each axis of a cell.
_SAMPLES_ALONG = {2: 6, 3: 4}


class Coefficients(NamedTuple):
    """J data on n leaves."""

    #: [n, J, Q]; or [n, J, 1] if all are numbers, or the cells are voxels.
    values: Tensor
    #: The samples of the rough leaves, in chunks.
    samples: Sequence[Samples] = ()
    #: The leaves that were integrated along lines, if any were.
    traced: Traced | None = None
    #: [n]: the spreads of `voxel_values`, if the data are made of a `Field`.
    spreads: Tensor | None = None


@cache
def _stratified(dim: int) -> list[list[float]]:
    """The places of the samples: one in each small cube of the cell, and no two alike along any
    axis. So they locate a jump that is normal to an axis finely."""
    size = _SAMPLES_ALONG[dim]
    cubes = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64, device="cpu")] * dim)
    digits = [cubes, *((cubes.roll(k, 1) + k * cubes) % size for k in range(1, dim))]
    places = sum(digit / size ** (k + 1) for k, digit in enumerate(digits)) + 0.5 / size**dim
    return torch.as_tensor(places, device="cpu").tolist()


def coefficients(data: Sequence[Datum], cells: Cells, are_positive: bool = False) -> Coefficients:
    """Raises if a datum is not finite within the solid, or not positive there though
    `are_positive`."""
    if not any(callable(datum.quantity) for datum in data):
        values = stacked_numbers([datum.quantity for datum in data], cells.lower)
        return Coefficients(values.expand(cells.count, -1)[..., None])
    if are_on_voxels(data, cells):
        read = partial(at_points, data, are_positive=are_positive)
        values, samples, spreads = voxel_values(data, cells, read, are_positive)
        return Coefficients(values, samples, None, spreads)
    if cells.are_voxels:
        return Coefficients(at_points(data, cells.lower + cells.steps / 2, are_positive)[..., None])
    chunks = numbers(cells.count, cells.index).split(CHUNK // len(cells.element.places) // 2)
    inner = cells.anchors[:, None]
    if cells.tree.surface.assembly is not None and not are_positive:
        inner = torch.cat([behind_facets(cells), inner], 1)
    parts = [_sampled(data, cells, rows, take(inner, rows), are_positive) for rows in chunks]
    values, samples = torch.cat([x for x, _ in parts]), [x for _, x in parts]
    features = features_of([datum.quantity for datum in data])
    found = features and traced(data, cells, features, are_positive)
    if found:
        values = values.index_copy(0, found.rows, found.means.expand(-1, -1, values.shape[2]))
        samples = [x.select(where(~torch.isin(x.rows, found.rows))) for x in samples]
        samples.append(found.samples)
    # A sliver in which no sample was defined gets the mean of the other leaves.
    return Coefficients(
        values.where(values.isfinite(), values.nanmean((0, 2), True)), samples, found
    )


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
    return _joined([x.values for x in _each(data, cells)], data)


def sources_of(
    data: Sequence[Sequence[Datum]], cells: Cells, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The values [n, R, m, Q or 1] of each load case's source, for the quadrature `weights` [n, Q];
    and the likely relative error [n] of any source's integral over each leaf."""
    columns, errors = [], weights.new_zeros(1).expand(cells.count)
    for values, _, found, _ in _each(data, cells):
        if found:
            own, sizes = take(weights, found.rows), found.means.detach().abs().flatten()
            values = values.index_add(0, found.rows, _projected(found.shifts(own), own, cells))
            relative = found.errors / sizes.maximum(found.errors).clamp_min(1e-300)
            errors = errors.scatter_reduce(0, found.rows, relative, "amax")
        columns.append(values)
    return _joined(columns, data), errors


def _projected(shifts: Tensor, weights: Tensor, cells: Cells) -> Tensor:
    """[r, J, Q]: polynomials of the splines' degree with the mean zero, which give each spline the
    same load as the `shifts` [r, J, Q] do, in leaves with these `weights` [r, Q]. So a source that
    is much smaller than its leaf still acts at the right place."""
    element, volumes = cells.element, weights.sum(1, keepdim=True)
    table = kronecker([element.legendre.at_points] * cells.dim)
    # On a sliver, the solid alone does not fix a polynomial.
    void = element.whole * (_VOID * volumes + cells.accuracy.rule * cells.steps.prod())
    masses = table.T @ ((weights + void)[..., None] * table)
    values = torch.linalg.solve(masses, (shifts @ table).mT).mT @ table.T
    return values - values @ (weights / volumes.where(volumes != 0, 1))[..., None]


def _each(data: Sequence[Sequence[Datum]], cells: Cells) -> list[Coefficients]:
    """The data of all load cases. Each function is fitted on its own."""
    flat = [datum for member in data for datum in member]
    parts = [[x] for x in flat] if any(callable(x.quantity) for x in flat) else [flat]
    return [coefficients(x, cells) for x in parts]


def _joined(columns: list[Tensor], data: Sequence[Sequence[Datum]]) -> Tensor:
    return torch.cat(torch.broadcast_tensors(*columns), 1).unflatten(1, (len(data), len(data[0])))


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
    data: Sequence[Datum], cells: Cells, rows: Tensor, inner: Tensor, are_positive: bool
) -> tuple[Tensor, Samples]:
    """`coefficients` on the leaves `rows`, which have the points `inner` [r, k, d] in their solid.
    A leaf without a valid sample gets NaN."""
    element, lower = cells.element, take(cells.lower, rows)
    sample_places, gauss_count = lower.new_tensor(_stratified(cells.dim)), len(element.places)
    # The points of each leaf are its Gauss points, then its samples, then the inner ones.
    points = lower[:, None] + torch.cat([element.places, sample_places]) * cells.steps
    points, count = torch.cat([points, inner], 1), len(sample_places)
    in_bounds = clamped(points, *cells.bounds).flatten(0, 1)
    raw, is_valid = (
        torch.stack([x.view(points.shape[:2]) for x in column], 1)
        for column in zip(
            *(_values_and_validity(datum, in_bounds, are_positive) for datum in data), strict=True
        )
    )
    clean, is_valid = raw.where(is_valid, 0), is_valid.all(1)
    values, samples = clean[..., :gauss_count], clean[..., gauss_count:]
    is_cut, places = take(cells.fragments.is_cut, rows), (inner - lower[:, None]) / cells.steps
    with torch.no_grad():
        fitted = values @ outer([element.interpolants(row) for row in sample_places.T])
        misses = (fitted - samples[..., :count]).abs().amax(2)
        # Signed data are the entries of one tensor, of which some may be nothing but noise.
        sizes = clean.abs().amax(2 if are_positive else (1, 2), keepdim=True)[..., 0]
        allowed = sizes * torch.where(is_cut | are_positive, _ROUGH, _JUMP)[:, None]
        if cells.tree.surface.assembly is not None:
            # A thin piece may lie between all of the samples.
            tables = outer([element.interpolants(x) for x in places.movedim(2, 0)]).movedim(1, 0)
            misses = misses.maximum((values @ tables - samples[..., count:]).abs().amax(2))
            ranges = clean.amax(2) - clean.amin(2)
            allowed = allowed.where(
                ~is_cut[:, None], allowed.minimum(_KINKED * ranges + 1e-9 * sizes)
            )
        rough = where((misses > allowed).any(1) | ~is_valid[:, : gauss_count + count].all(1))

    rough_points, is_cut = take(points, rough), take(is_cut, rough)
    is_inside = torch.ones_like(rough_points[..., 0], dtype=torch.bool)
    is_inside[is_cut] = False
    tested = slice(gauss_count, gauss_count + count)
    with torch.no_grad():
        solids = take(cells.by_solid.solids, take(rows, rough))[is_cut]
        asked = torch.cat([rough_points[is_cut, tested], rough_points[is_cut, -1:]], 1)
        level = cells.levels.of(solids)(asked.flatten(0, 1)).view(-1, count + 1)
    is_inside[is_cut, tested], is_inside[is_cut, -1] = level[:, :-1] < 0, level[:, -1] < 0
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
    shares[:, count:] = take(is_valid[:, gauss_count + count :], rough)
    shares[:, count:-1] *= _BEHIND_FACET * is_cut[:, None]
    shares[:, -1] *= 1e-6
    is_known, points = shares.any(1), rough_points[:, gauss_count:]
    shares, rough_samples = functional.normalize(shares, p=1, dim=1), take(samples, rough)
    means = rough_samples @ shares[..., None]
    filled = means.where(is_known[:, None, None], torch.nan).expand(-1, -1, gauss_count)
    if not are_positive:
        gauss, places = take(values, rough), (points - take(lower, rough)[:, None]) / cells.steps
        if inner.shape[1] > 1:
            filled = filled + _slopes(rough_samples - means, places, shares, element.places)
        filled = filled.where(is_cut[:, None, None], gauss + means - gauss @ element.whole[:, None])
    found = Samples(take(rows, rough), points, rough_samples, shares, 0 * points[:, 0])
    return values.index_copy(0, rough, filled), found.select(where(is_known))


def _slopes(values: Tensor, places: Tensor, shares: Tensor, wanted: Tensor) -> Tensor:
    """[r, J, Q]: at the places `wanted` [Q, d], the least-squares planes through `values` [r, J, S]
    with the mean zero, at `places` [r, S, d] with `shares` [r, S]."""
    centroids = shares[:, None] @ places
    arms = places - centroids
    weighted = arms * shares[..., None]
    spreads = arms.mT @ weighted + _LEAST_SPREAD**2 * torch.ones_like(wanted[0]).diag()
    return torch.linalg.solve(spreads, (values @ weighted).mT).mT @ (wanted - centroids).mT
