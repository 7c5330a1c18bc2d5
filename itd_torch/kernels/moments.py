"""Gauss points on pieces of surface, and the sums of powers over them for each cell.

These sums are the moments from which a cut cell's quadrature weights are fitted. The pieces are
simplices: triangles in 3D and segments in 2D. The owner of a simplex or a point is the number of
the cell that it is summed for. Places are coordinates within a cell of size 1, and powers are the
products of (2 x - 1)^k along the axes.

Letters: N simplices, P points; n cells with Q Gauss points each.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import roots_jacobi
from torch import Tensor

from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import at_once

from .polynomials import along_axes, jets_at, outer, powers
from .twins import with_twin

#: Points of one cell are summed in packs, each by a matrix product.
_PACK = 32
#: The most numbers in the largest array of one chunk, on a CPU.
_ENTRIES = 1 << 19
#: A rule with n points a side errs by about FIRST_ERROR * size * reach^n / n!^ERROR_DECAY, where
#: reach = (degree * the simplex's extent / 2)^2. Both were fitted to errors on random triangles.
FIRST_ERROR, ERROR_DECAY = 8.0, 1.4
#: The factor by which the stiffness of a void grows until its cell is definite.
VOID_GROWTH = 6.0


class Points(NamedTuple):
    """Quadrature points on simplices."""

    places: Tensor  # [axis, P], within the cell
    simplices: Tensor  # [P], the simplex that each lies on
    shares: Tensor  # [P], the weights, which add up to 1 on each simplex


@cache
def simplex_rule(corners: int, count: int) -> tuple[list[list[float]], list[float]]:
    """Barycentric coordinates and weights of the collapsed Gauss rule, `count` points a side."""
    places, weights = np.ones((1, 1)), np.ones(1)
    for power in range(corners - 1):
        nodes, shares = roots_jacobi(count, power, 0)
        apex = np.repeat((nodes + 1) / 2, len(places))[:, None]
        places = np.c_[np.tile(places, (count, 1)) * (1 - apex), apex]
        weights = np.outer(shares / shares.sum(), weights).ravel()
    return places.tolist(), weights.tolist()


@with_twin
def points_along(corners: Tensor, sizes: Tensor, degree: int, error: float) -> Tensor:
    """[N]: the Gauss points a side for simplices [axis, corner, N] of these `sizes`, so that each
    adds about this `error` to a product of two polynomials of unit norm."""
    low, high = corners.detach().aminmax(dim=1)
    spans = high - low
    reach, left = (spans.amax(0) * degree / 2).square(), FIRST_ERROR * sizes.detach().abs()
    counts = torch.ones_like(reach, dtype=torch.int8)
    for count in range(1, len(corners) * degree + 1):
        left = left * reach / count**ERROR_DECAY
        counts += left > error
    # The rule is exact with fewer points where a coordinate does not vary.
    return counts.long().minimum((spans > 1e-6).sum(0) * degree + 1)


@with_twin
def points_on(corners: Tensor, owners: Tensor, counts: Tensor) -> Points:
    """The Gauss points on simplices [axis, corner, N], with `counts` [N] points a side. They are
    sorted by that count, and then by `owners` [N]."""
    # One key sorts by the count, in its upper 32 bits, and then by the owner.
    keys, ranked = (counts << 32 | owners).sort(stable=True)
    kinds, sizes = (keys >> 32).unique_consecutive(return_counts=True)
    parts = [Points(corners[:, 0, :0], owners[:0], corners[0, 0, :0])]
    for count, chosen in zip(kinds.tolist(), ranked.split(sizes.tolist()), strict=True):
        places, weights = map(corners.new_tensor, simplex_rule(corners.shape[1], count))
        chosen_corners = torch.stack([take(row, chosen) for row in corners.flatten(0, 1)])
        points = chosen_corners.unflatten(0, corners.shape[:2]).mT @ places.T
        parts.append(
            Points(
                points.flatten(1),
                chosen.repeat_interleave(len(weights)),
                weights.repeat(len(chosen)),
            )
        )
    return Points(*(torch.cat(column, -1) for column in zip(*parts, strict=True)))


def _pack_sums(places: Tensor, weights: Tensor, sizes: Sequence[int]) -> Tensor:
    """[G, channels * powers]: the sums of weights [channels, G, pack] times the powers of places
    [axis, G, pack], over each of G packs. `sizes` are the numbers of powers along the axes."""
    first, *rest = (powers(row, size) for row, size in zip(places, sizes, strict=True))
    left = outer([weights, first]).transpose(0, 1)
    return left.sum(2) if not rest else (left @ outer(rest).permute(1, 2, 0)).flatten(1)


class _PowerSums(torch.autograd.Function):
    """The gradient of an owner's sums is a polynomial. Its value at a point is the derivative by
    that point's weight, and its slope times the weight is that by the point's place."""

    @staticmethod
    def forward(
        ctx: Any, places: Tensor, weights: Tensor, owners: Tensor, count: int, sizes: Sequence[int]
    ) -> Tensor:
        ctx.save_for_backward(places, weights, owners)
        ctx.size = sizes[0]
        return plain_power_sums(places, weights, owners, count, sizes)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (places, weights, owners), has_slopes = ctx.saved_tensors, ctx.needs_input_grad[0]
        by_places, by_weights = torch.zeros_like(places), torch.empty_like(weights)
        gradient, line = gradient.contiguous(), places.new_ones(ctx.size).diag()
        step = max(1, at_once(_ENTRIES, places) // (len(weights) * (1 + len(places))))
        for part in (slice(start, start + step) for start in range(0, len(owners), step)):
            jets = jets_at(gradient, owners[part], places[:, part].T, line, has_slopes)
            by_weights[:, part] = jets[..., 0].T
            if has_slopes:
                by_places[:, part] = (weights[:, part].T[:, None] @ jets[..., 1:])[:, 0].T
        return by_places, by_weights, None, None, None


def power_sums(
    places: Tensor, weights: Tensor, owners: Tensor, count: int, sizes: Sequence[int]
) -> Tensor:
    """`plain_power_sums` with a quick derivative, for equal `sizes` along two or three axes."""
    return _PowerSums.apply(places, weights, owners, count, sizes)


@with_twin
def plain_power_sums(
    places: Tensor, weights: Tensor, owners: Tensor, count: int, sizes: Sequence[int]
) -> Tensor:
    """[count, channels, powers]: per owner, the sums of weights [channels, P] times powers."""
    runs, lengths = owners.unique_consecutive(return_counts=True)
    packs = (lengths + _PACK - 1) // _PACK
    shifts = _PACK * (packs.cumsum(0) - packs) - (lengths.cumsum(0) - lengths)
    slots = numbers(len(owners), owners) + shifts.repeat_interleave(
        lengths, output_size=len(owners)
    )
    runs = runs.repeat_interleave(packs)

    def packed(rows: Tensor) -> Tensor:
        room = rows.new_zeros(len(rows), _PACK * len(runs))
        return room.scatter_(1, slots.expand_as(rows), rows).unflatten(1, (len(runs), _PACK))

    places, weights = packed(places), packed(weights)
    step = max(1, at_once(_ENTRIES, places) // (_PACK * int(np.prod(sizes[1:]))))
    sums = weights.new_zeros(count, len(weights) * int(np.prod(sizes)))
    for part in (slice(start, start + step) for start in range(0, len(runs), step)):
        sums.index_add_(0, runs[part], _pack_sums(places[:, part], weights[:, part], sizes))
    return sums.unflatten(1, (len(weights), -1))


@with_twin
def shadow_sums(
    corners: Tensor, normals: Tensor, owners: Tensor, count: int, degree: int, error: float
) -> Tensor:
    """[count, powers]: per owner, the integrals of powers over the shadows that simplices cast
    along their last axis. That axis has one more power than a product of two polynomials needs."""
    # Shadows far below the allowed error are left out.
    kept = where(normals[-1].abs() > 1e-4 * error)
    owners, shadows = take(owners, kept), take(normals[-1], kept)
    corners = torch.stack([take(x, kept) for x in corners.flatten(0, 1)]).unflatten(
        0, corners.shape[:2]
    )
    # A facet that faces along the axis is cheap to get exact, so its size is inflated by 1e6.
    is_level = take(normals[:-1].abs().sum(0), kept) < 1e-6 * shadows.abs()
    at = points_on(
        corners, owners, points_along(corners, shadows * (1 + 1e6 * is_level), degree, error)
    )
    amounts = take(shadows, at.simplices) * at.shares
    sizes = [*[2 * degree + 1] * (len(corners) - 1), 2 * degree + 2]
    owners = take(owners, at.simplices)
    return plain_power_sums(at.places, amounts[None], owners, count, sizes)[:, 0]


@with_twin
def void_shares(
    weights: Tensor, whole: Tensor, least: Tensor, legendre: Tensor, dim: int
) -> Tensor:
    """[n]: how much of `whole` [n, Q] to add to `weights`, for a definite mass matrix.

    `weights` are those of the solid in a cut cell, and `whole` those of the uncut cell. Rounding
    and the error of the quadrature would otherwise make a sliver's energy indefinite. The share
    starts at `least` [n], and `legendre` [points, P] are orthonormal polynomials along an axis.
    """
    size = legendre.shape[1]
    products = outer([legendre.T, legendre.T])
    order = [0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)]
    shares = least.clone()
    for rows in numbers(len(weights), weights).split(max(1, _ENTRIES // size ** (2 * dim))):
        while len(rows):
            # The test is made with half the share, which leaves a margin.
            trial = take(weights, rows) + 0.5 * take(shares, rows)[:, None] * take(whole, rows)
            mass = along_axes(trial, [products] * dim).view(-1, *[size] * 2 * dim).permute(order)
            failed = torch.linalg.cholesky_ex(mass.reshape(len(rows), size**dim, -1))[1] > 0
            rows = rows[failed & (take(shares, rows) < 1)]
            shares[rows] *= VOID_GROWTH
    return shares
