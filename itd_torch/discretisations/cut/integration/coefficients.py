"""A user's functions of points, as values at the Gauss points of leaves.

Many of those lie outside the solid, where a function may be anything. Where a polynomial fits
it, it is its own continuation. Elsewhere only samples within the solid count.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import CHUNK, clamped

from ....forms.quantities import constants, raw_values, refuse
from ....forms.weak_form import Datum
from ....kernels.polynomials import outer
from .cells import Cells

#: Misfits of the polynomial, relative to a leaf's largest value: a poor fit, and a jump.
_ROUGH, _JUMP = 0.02, 0.2
_SAMPLES_ALONG = {2: 6, 3: 4}


class Samples(NamedTuple):
    """Of J data, in the r leaves where no polynomial fits them. The last of S is the anchor."""

    rows: Tensor  # [r]
    points: Tensor  # [r, S, d]
    values: Tensor  # [r, J, S]
    shares: Tensor  # [r, S], zero outside the solid


@cache
def _stratified(dim: int) -> list[list[float]]:
    """One point in each small cube, and no two alike along any axis, which places a flat jump."""
    size = _SAMPLES_ALONG[dim]
    cubes = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64, device="cpu")] * dim)
    digits = [cubes, *((cubes.roll(k, 1) + k * cubes) % size for k in range(1, dim))]
    places = sum(digit / size ** (k + 1) for k, digit in enumerate(digits)) + 0.5 / size**dim
    return torch.as_tensor(places, device="cpu").tolist()


def coefficients(
    data: Sequence[Datum], cells: Cells, are_positive: bool = False
) -> tuple[Tensor, list[Samples]]:
    """[n, J, Q], or [n, J, 1] for numbers; and the samples, in parts."""
    if not any(callable(datum.quantity) for datum in data):
        values = constants([datum.quantity for datum in data], cells.lower)
        return values.expand(cells.count, -1)[..., None].contiguous(), []
    chunks = numbers(cells.count, cells.index).split(CHUNK // len(cells.element.places) // 2)
    parts = [_sampled(data, cells, rows, are_positive) for rows in chunks]
    found = torch.cat([values for values, _ in parts])
    # A sliver in which no sample was defined.
    return found.where(found.isfinite(), found.nanmean((0, 2), True)), [x for _, x in parts]


def by_member(data: Sequence[Sequence[Datum]], cells: Cells) -> Tensor:
    """[n, R, k, Q or 1]: each member's k data."""
    every = [datum for member in data for datum in member]
    # Each function is fitted on its own.
    parts = [[x] for x in every] if any(callable(x.quantity) for x in every) else [every]
    joined = torch.cat(torch.broadcast_tensors(*(coefficients(x, cells)[0] for x in parts)), 1)
    return joined.unflatten(1, (len(data), len(data[0])))


def _asked(datum: Datum, points: Tensor, is_positive: bool) -> tuple[Tensor, Tensor]:
    """The values at [N, d], and whether each can be used."""
    found = raw_values(datum.quantity, points, datum.name)
    is_valid = found.isfinite() & (found > 0) if is_positive else found.isfinite()
    if found.requires_grad and not is_valid.all():
        # A NaN would spoil the gradients of the function's own parameters.
        kept = where(is_valid)
        again = raw_values(datum.quantity, take(points, kept), datum.name)
        found = found.detach().index_copy(0, kept, again)
    return found, is_valid


def _sampled(
    data: Sequence[Datum], cells: Cells, rows: Tensor, are_positive: bool
) -> tuple[Tensor, Samples]:
    element, lower = cells.element, take(cells.lower, rows)
    spots, count = lower.new_tensor(_stratified(cells.dim)), len(element.places)
    points = lower[:, None] + torch.cat([element.places, spots]) * cells.steps
    points = torch.cat([points, take(cells.anchors, rows)[:, None]], 1)
    asked = clamped(points, *cells.bounds).flatten(0, 1)
    found, is_valid = (
        torch.stack([x.view(points.shape[:2]) for x in column], 1)
        for column in zip(*(_asked(datum, asked, are_positive) for datum in data), strict=True)
    )
    clean, is_valid = found.where(is_valid, 0), is_valid.all(1)
    values, samples = clean[..., :count], clean[..., count:]
    fitted = values.detach() @ outer([element.interpolants(row) for row in spots.T])
    # Signed data are the entries of one tensor, of which some may be nothing but noise.
    sizes = clean.abs().amax(2 if are_positive else (1, 2), keepdim=True)[..., 0]
    misfit = (fitted - samples[..., :-1]).abs().amax(2) / sizes.clamp_min(1e-300)
    misfit = misfit.detach().amax(1).where(is_valid[:, :-1].all(1), 1)
    is_cut = take(cells.fragments.is_cut, rows)
    rough = where(misfit > torch.where(is_cut | are_positive, _ROUGH, _JUMP))

    places, is_cut = take(points, rough), take(is_cut, rough)
    is_inside = torch.ones_like(places[..., 0], dtype=torch.bool)
    is_inside[is_cut, :count] = False
    with torch.no_grad():
        solids = take(cells.by_solid.solids, take(rows, rough))[is_cut]
        level = cells.family.levels.of(solids)(places[is_cut, count:].flatten(0, 1))
    is_inside[is_cut, count:] = level.view(-1, len(spots) + 1) < 0
    for (_, name), own in zip(data, take(found, rough).unbind(1), strict=True):
        cause = f"{name} is NaN or infinite"
        refuse(is_inside & ~own.isfinite(), places, cause, "it must be finite there")
        if are_positive:
            cause = f"{name} is not positive"
            refuse(is_inside & (own <= 0), places, cause, "it must be so in all of the solid")
    shares = is_inside[:, count:].to(found)
    shares[:, -1] = 1e-6 * take(is_valid[:, -1], rough)
    is_known = shares.any(1)
    shares, own = functional.normalize(shares, p=1, dim=1), take(samples, rough)
    means = own @ shares[..., None]
    filled = means.where(is_known[:, None, None], torch.nan).expand(-1, -1, count)
    if not are_positive:
        gauss = take(values, rough)
        filled = filled.where(is_cut[:, None, None], gauss + means - gauss @ element.whole[:, None])
    taken = take(rows, rough), places[:, count:], own, shares
    return values.index_copy(0, rough, filled), Samples(*(x[is_known] for x in taken))
