"""A signed distance from the roots of a level set, for level sets that are far from being one.

A network's output may change its slope threefold at the boundary, and be flat a little way off.
Interpolating its samples then misplaces the boundary, and puts kinks into Phi, so the error of u
falls only at first order. Here the samples give just their signs. On each edge between two signs
the root is found on the true function, and every node gets its distance from the nearest root.

That has some noise, which would cost accuracy and Tucker rank. So it is blurred, and then corrected
until its cubic interpolant vanishes at the roots.

A member is one solid of a batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.levels import Level, Levels
from geometry_models.support.indexing import numbers, take, totals, where
from geometry_models.support.tensors import along, at_once

from ...fields.grid import sample_rows

#: The most evaluations of the level set for one root.
_ROOT_STEPS = 6
#: A root is found once it moves by less than this share of its edge.
_ROOT_TOLERANCE = 0.02
#: The share of an edge over which the level's slope at a root is measured.
_SLOPE_STEP = 2e-3
#: Stands for the length to a root where a line has none, in steps of the grid.
_FAR = 1e6
#: The nearest root lies to one side of the boundary's nearest point. This is the mean square of
#: that offset, in steps of the grid, and the most that it takes from a squared distance.
_SIDEWAYS, _MOST_SIDEWAYS = 0.1, 0.3
#: For each correction at the roots, whether it is blurred. Those that are move the boundary as a
#: whole, and the others fit its details.
_CORRECTIONS = True, True, False, False
#: A node keeps its sign and this share of its distance, so that blurring loses no thin feature.
_LEAST_SHARE = 0.3
#: The nodes that are transformed at once. Much larger arrays cost more in page faults than in work.
_SLAB = 1 << 21


class Roots(NamedTuple):
    """The N points at which the boundaries of a stack cross the edges of a uniform grid."""

    #: [N, 1 + d]: the member, and the numbers of the edge's lower node.
    nodes: Tensor
    #: [N]: the axis along which the edge runs.
    axes: Tensor
    #: [N]: how far along its edge each lies, from 0 to 1.
    shares: Tensor


def _edges(roots: Roots, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """For each root, its edge's lower node [N, d] and the vector to the upper one, in the world."""
    starts = torch.stack([take(x, i) for x, i in zip(axes, roots.nodes.T[1:], strict=True)], 1)
    return starts, take(torch.stack([x[1] - x[0] for x in axes]).diag(), roots.axes)


def find_roots(levels: Levels, values: Tensor, axes: Sequence[Tensor]) -> Roots:
    """The roots between samples [B, n0, n1, ...] of `levels`, by the Anderson-Bjorck method."""
    inside, dim = values < 0, len(axes)
    is_crossed = inside.new_zeros(*inside.shape, dim)
    for axis, count in enumerate(values.shape[1:]):
        is_crossed[..., axis].narrow(1 + axis, 0, count - 1).copy_(inside.diff(dim=1 + axis))
    found = is_crossed.nonzero()
    roots = Roots(found[:, :-1], found[:, -1], values.new_empty(len(found)))
    starts, edges = _edges(roots, axes)
    strides = values.numel() // found.new_tensor(values.shape).cumprod(0)
    lower = (roots.nodes * strides).sum(1)
    # The root lies between the newest point b and the point a, where the level is fb and fa.
    fa, fb = values.take(lower), values.take(lower + take(strides[1:], roots.axes))
    a, b, rows = torch.zeros_like(fa), torch.ones_like(fa), numbers(len(fa), fa)
    roots.shares.copy_(guess := fa / (fa - fb))
    for _ in range(_ROOT_STEPS):
        points = take(starts, rows) + guess[:, None] * take(edges, rows)
        level = levels(points, take(roots.nodes[:, 0], rows))
        is_same = (level < 0) == (fb < 0)
        # An end that stays is given less weight, or the steps would creep up from one side.
        weight = 1 - level / fb
        fa = torch.where(is_same, fa * weight.where(weight > 0.1, 0.5), fb)
        a, b, fb = a.where(is_same, b), guess, level
        guess = (b + (a - b) * (fb / (fb - fa)).nan_to_num(0)).clamp(0, 1)
        roots.shares[rows] = guess
        if not len(moving := where((guess - b).abs() > _ROOT_TOLERANCE)):
            break
        rows, a, b, fa, fb, guess = (take(x, moving) for x in (rows, a, b, fa, fb, guess))
    return roots


def tracked_roots(levels: Levels, roots: Roots, axes: Sequence[Tensor], tracked: Level) -> Roots:
    """The same roots, as functions of whatever the levels and the axes depend on.

    By the implicit function theorem, a root moves by -d(level) / slope along its edge. `tracked`
    gives the `levels` under autograd, at a point [N, d] for each root.
    """
    starts, edges = _edges(roots, axes)
    # The slope may jump at the boundary. So it is taken just beside it, and facing away from it.
    points = starts + (roots.shares[:, None] + _SLOPE_STEP / 2) * edges
    with torch.no_grad():
        both = torch.cat([points + _SLOPE_STEP * edges, points - _SLOPE_STEP * edges])
        beside = levels(both, roots.nodes[:, 0].repeat(2)).view(2, -1)
    level = tracked(points)
    with torch.no_grad():
        ahead, behind = (beside - level) / _SLOPE_STEP
        slopes = torch.where(ahead * level > 0, ahead, -behind)
        gains = (-1 / slopes).nan_to_num(0, 0, 0)
    return roots._replace(shares=roots.shares + (level - level.detach()) * gains)


def distances(roots: Roots, inside: Tensor, steps: Sequence[float], reach: float) -> Tensor:
    """[B, n0, n1, ...]: the signed distances of the nodes, up to `reach`.

    inside: [B, n0, n1, ...], the nodes in the solid. steps: the spacing along each axis.
    """
    sizes = _unsigned(roots, inside, steps, reach)
    signs = 1 - 2 * inside.to(sizes)
    return signs * (signs * _fitted(_blurred(signs * sizes), roots)).maximum(_LEAST_SHARE * sizes)


def _unsigned(roots: Roots, inside: Tensor, steps: Sequence[float], reach: float) -> Tensor:
    """[B, n0, n1, ...] in float32: the distance from the boundary, by a separable transform."""
    count, parts = inside.shape[1], []
    # No root further away than this many nodes has any effect.
    margin = int(reach / steps[0]) + 2
    size = max(4 * margin, at_once(_SLAB, inside) // inside[:, 0].numel())
    for start in range(0, count, size):
        low, high = max(0, start - margin), min(count, start + size + margin)
        index = roots.nodes[:, 1]
        own = where((index >= low) & (index + (roots.axes == 0) < high))
        members, index, *rest = take(roots.nodes, own).T
        shape = len(steps), len(inside), high - low, *inside.shape[2:]
        shares = roots.shares.new_full(shape, torch.nan, dtype=torch.float32)
        places = take(roots.axes, own), members, index - low, *rest
        shares = shares.index_put_(places, take(roots.shares, own).float())
        parts.append(_transformed(shares, steps, reach)[:, start - low : start - low + size])
    return torch.cat(parts, 1) if parts[1:] else parts[0]


def _transformed(shares: Tensor, steps: Sequence[float], reach: float) -> Tensor:
    """`_unsigned` on one slab, from the `shares` [d, B, n0, n1, ...] that `_lengths` takes."""
    lines = [
        (h * _lengths(x, 1 + a)).square()
        for a, (x, h) in enumerate(zip(shares, steps, strict=True))
    ]
    nearest = lines[0]
    for axis, squares in enumerate(lines[1:], 1):
        for other in range(axis):
            squares = _spread(squares, 1 + other, steps[other], reach)
        nearest = _spread(nearest, 1 + axis, steps[axis], reach).minimum(squares)
    sideways = (_MOST_SIDEWAYS * nearest).clamp_max(_SIDEWAYS * max(steps) ** 2)
    return (nearest - sideways).clamp_max(reach**2).sqrt()


def _lengths(shares: Tensor, axis: int) -> Tensor:
    """The number of steps from each node to the nearest root on its line along an axis.

    `shares` has the place of the root on the edge above each node, and NaN where there is none.
    """
    nodes = along(numbers(shares.shape[axis], shares).to(shares), axis, shares.ndim)
    places = nodes + shares
    below = places.nan_to_num(-_FAR).roll(1, axis).cummax(axis).values
    above = places.nan_to_num(_FAR).flip(axis).cummin(axis).values.flip(axis)
    return (nodes - below).minimum(above - nodes).clamp_min(1e-4)


def _spread(squares: Tensor, axis: int, step: float, reach: float) -> Tensor:
    """One pass of a separable distance transform: the least of the squared distances of the nodes
    along an axis, each plus the square of its offset."""
    count, best = squares.shape[axis], squares
    width = min(int(reach / step), count - 1)
    padding = [0, 0] * (squares.ndim - 1 - axis) + [width, width]
    padded = functional.pad(squares, padding, value=4 * reach**2)
    for shift in range(1, width + 1):
        pair = padded.narrow(axis, width - shift, count).minimum(
            padded.narrow(axis, width + shift, count)
        )
        best = best.minimum(pair + (shift * step) ** 2)
    return best


def _blurred(values: Tensor) -> Tensor:
    """A stack averaged along each axis with the weights 1/4, 1/2, 1/4. The ends are kept."""
    values = values.clone()
    for axis in range(1, values.ndim):
        slopes = values.diff(dim=axis)
        count = slopes.shape[axis] - 1
        inner = values.narrow(axis, 1, count)
        inner.add_(slopes.narrow(axis, 1, count), alpha=0.25)
        inner.sub_(slopes.narrow(axis, 0, count), alpha=0.25)
    return values


def _fitted(values: Tensor, roots: Roots) -> Tensor:
    """Correct a stack so that it vanishes at the roots: each node loses the mean of what is left at
    the roots around it."""
    counts = roots.axes.new_tensor(values.shape)
    strides = values.numel() // counts.cumprod(0)
    stride, count = take(strides[1:], roots.axes), take(counts[1:], roots.axes)
    lower = (roots.nodes * strides).sum(1)
    index = roots.nodes.gather(1, 1 + roots.axes[:, None])[:, 0]
    # A root is interpolated from four nodes on its line, which begin `back` nodes before its edge.
    back = index - (index - 1).clamp_min(0).minimum(count - 4)
    stencils = lower[:, None] + (numbers(4, lower) - back[:, None]) * stride[:, None]
    cubic = sample_rows((back + roots.shares + 0.5) / 4, 4).weights.float()
    ends = torch.cat([lower, lower + stride])
    linear = torch.stack([1 - roots.shares, roots.shares]).float()

    def at_ends(amounts: Tensor) -> Tensor:
        return totals(amounts.flatten(), ends, values.numel()).view(values.shape)

    # The small terms make a correction fade where there are few roots.
    density = at_ends(linear)
    weights = {True: 1 / (_blurred(density) + 0.01), False: 1 / (density + 0.1)}
    for is_blurred in _CORRECTIONS:
        excess = at_ends(linear * (take(values.flatten(), stencils) * cubic).sum(1))
        excess = _blurred(excess) if is_blurred else excess
        values = values.addcmul(excess, weights[is_blurred], value=-1)
    return values
