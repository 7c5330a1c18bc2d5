"""A user's function of points, as values at the Gauss points of leaves.

Many of those lie outside the solid, where the function may be anything. Where a polynomial fits
it, it is its own continuation. Elsewhere only samples within the solid count.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.tensors import CHUNK, call_on_points

from ...problem.quantities import refuse
from ...problem.weak_form import Datum
from ...space.cut.element import outer
from ...space.cut.indexing import numbers, take, where
from .cells import Cells

#: Misfits of the polynomial, relative to a leaf's largest value: a poor fit, and a jump.
_ROUGH, _JUMP = 0.02, 0.2
_SAMPLES_ALONG = {2: 6, 3: 4}
#: A smaller component of an interface's normal is the noise of the samples.
_OBLIQUE = 0.05


class Coefficient(NamedTuple):
    values: Tensor  # [n, Q], or [n, 1] for a number
    #: The leaves that hold layers; their normals [r, d]; the harmonic mean over the plain one [r].
    layered: Tensor
    normals: Tensor
    softening: Tensor
    #: [r]: how far u lies from a straight line across those layers, relative to its rise there.
    kinks: Tensor


def _unlayered(values: Tensor, cells: Cells) -> Coefficient:
    return Coefficient(
        values, cells.index[:0], cells.lower[:0], cells.lower[:0, 0], cells.lower[:0, 0]
    )


@cache
def _stratified(dim: int) -> list[list[float]]:
    """One point in each small cube, and no two alike along any axis, which places a flat jump."""
    size = _SAMPLES_ALONG[dim]
    cubes = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64, device="cpu")] * dim)
    digits = [cubes, *((cubes.roll(k, 1) + k * cubes) % size for k in range(1, dim))]
    places = sum(digit / size ** (k + 1) for k, digit in enumerate(digits)) + 0.5 / size**dim
    return torch.as_tensor(places, device="cpu").tolist()


def coefficient(datum: Datum, cells: Cells, is_modulus: bool) -> Coefficient:
    if isinstance(datum.quantity, Tensor):
        values = datum.quantity.to(cells.lower).reshape(1, 1).expand(cells.count, 1)
        return _unlayered(values, cells)
    chunks = numbers(cells.count, cells.index).split(CHUNK // len(cells.element.places) // 2)
    parts = [_sampled(datum, cells, rows, is_modulus) for rows in chunks]
    found = Coefficient(*map(torch.cat, zip(*parts, strict=True)))
    # A sliver in which no sample was defined.
    return found._replace(
        values=found.values.where(found.values.isfinite(), found.values.nanmean())
    )


def _sampled(datum: Datum, cells: Cells, rows: Tensor, is_modulus: bool) -> Coefficient:
    assert callable(datum.quantity)
    element, lower = cells.element, take(cells.lower, rows)
    spots, count = lower.new_tensor(_stratified(cells.dim)), len(element.places)
    points = lower[:, None] + torch.cat([element.places, spots]) * cells.steps
    points = torch.cat([points, take(cells.anchors, rows)[:, None]], 1)
    bounds = cells.solid.bounds.detach().to(points)
    asked = points.clamp(*bounds).flatten(0, 1)
    found = call_on_points(datum.quantity, asked, datum.name).view(points.shape[:2])
    is_valid = found.isfinite() & (found > 0) if is_modulus else found.isfinite()
    if found.requires_grad and not is_valid.all():
        # A NaN would spoil the gradients of the function's own parameters.
        kept = where(is_valid.flatten())
        again = call_on_points(datum.quantity, take(asked, kept), datum.name)
        found = found.detach().flatten().index_copy(0, kept, again).view_as(found)
    clean = found.where(is_valid, 0)
    values, samples = clean[:, :count], clean[:, count:]
    fitted = values.detach() @ outer([element.interpolants(row) for row in spots.T])
    misfit = (fitted - samples[:, :-1]).abs().amax(1) / clean.abs().amax(1).clamp_min(1e-300)
    misfit = misfit.detach().where(is_valid[:, :-1].all(1), 1)
    is_cut = take(cells.fragments.is_cut, rows)
    rough = where(misfit > torch.where(is_cut | is_modulus, _ROUGH, _JUMP))

    places, is_cut = take(points, rough), take(is_cut, rough)
    is_inside = torch.ones_like(places[..., 0], dtype=torch.bool)
    is_inside[is_cut, :count] = False
    with torch.no_grad():
        level = cells.solid.level(places[is_cut, count:].flatten(0, 1))
    is_inside[is_cut, count:] = level.view(-1, len(spots) + 1) < 0
    own = take(found, rough)
    cause = f"{datum.name} is NaN or infinite"
    refuse(is_inside & ~own.isfinite(), places, cause, "it must be finite there")
    if is_modulus:
        cause = f"{datum.name} is not positive"
        refuse(is_inside & (own <= 0), places, cause, "it must be so in all of the solid")
    shares = is_inside[:, count:].to(own)
    shares[:, -1] = 1e-6 * take(is_valid[:, -1], rough)
    is_known = shares.any(1)
    shares, own = functional.normalize(shares, p=1, dim=1), take(samples, rough)
    means = (shares * own).sum(1, keepdim=True)
    filled = means.where(is_known[:, None], torch.nan).expand(-1, count)
    if not is_modulus:
        gauss = take(values, rough)
        filled = filled.where(is_cut[:, None], gauss + means - gauss @ element.whole[:, None])
        return _unlayered(values.index_copy(0, rough, filled), cells)

    own = own.where(shares > 0, 1)
    softening = 1 / (means[:, 0] * (shares / own).sum(1)).where(is_known, 1)
    layered = where(softening < 1 - 1e-4)
    logs, shares = take(own.detach().log(), layered), take(shares, layered)
    normals = _normals(datum, cells, take(places[:, count:], layered), logs, shares)
    order = (normals @ spots.T).argsort(1)
    shares, resistances = shares[:, :-1].gather(1, order), (-logs[:, :-1]).exp().gather(1, order)
    bends = (functional.normalize(shares * resistances, p=1, dim=1, eps=1e-300) - shares).cumsum(1)
    kinks = (shares * bends.square()).sum(1).sqrt()
    found_rows = take(take(rows, rough), layered), normals, take(softening, layered), kinks
    return Coefficient(values.index_copy(0, rough, filled), *found_rows)


@torch.no_grad()
def _normals(datum: Datum, cells: Cells, points: Tensor, logs: Tensor, shares: Tensor) -> Tensor:
    """[r, d], from a ball of samples about the jump. A leaf's own may hold just a corner of it, and
    at a high contrast a slanted normal opens a short circuit."""
    assert callable(datum.quantity)
    if not len(points):
        return points[:, 0]
    mean = (shares * logs).sum(1, keepdim=True)
    rarity = functional.normalize(shares * (logs - mean).square(), p=1, dim=1, eps=1e-300)
    ball = torch.cartesian_prod(*[points.new_tensor(range(-5, 6, 2)) / 6] * cells.dim)
    ball = ball[ball.norm(dim=1) < 1]
    asked = (rarity[:, None] @ points + ball * cells.steps.min()).clamp(
        *cells.solid.bounds.detach().to(ball)
    )
    found = (
        call_on_points(datum.quantity, asked.flatten(0, 1), datum.name).view(asked.shape[:2]).log()
    )
    low, high = logs.where(shares > 0, mean).aminmax(dim=1, keepdim=True)
    found = found.where(found.isfinite(), (low + high) / 2).clamp(low, high)
    normals = functional.normalize((found - mean) @ ball, dim=1, eps=1e-9)
    return functional.normalize(normals * (normals.abs() > _OBLIQUE), dim=1)
