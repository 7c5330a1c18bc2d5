"""Samples a function of points on a lattice, and finds its jumps and its narrow peaks.

The lattice is sheared a little, so that no two of its N points are alike along any axis. So it hits
a layer of the volume fraction f about f N times, whether that is along the axes or not, and it hits
any blob that is a little wider than its spacing.

Where the third difference along a row of the lattice is as large as the first, the function is not
smooth on that scale. Such segments are bisected, which tells jumps from steep slopes. If there are
any, or if the function seems constant, a finer lattice is tried as well.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, where

from ..quantities import raw_values
from ..weak_form import Datum
from .segments import Segments

#: By dimension, the number of points of the first lattice and of the finer one.
_POINTS = {2: (128**2, 512**2), 3: (44**3, 100**3)}
#: A change by more than this share of the value is a jump, if bisection does not shrink it.
LEAST_JUMP = 0.1
#: Changes below this share of the function's largest value are not looked into.
_NEGLIGIBLE = 1e-4
#: A smooth peak is narrow if a third difference exceeds this share of the function's range.
_NARROW = 0.5
#: A function that is not smooth on more than this share of all segments, as noise or a lookup in
#: voxels is not, has nothing that other samples could miss.
_WIDESPREAD = 0.25
#: The most segments that are bisected.
_MOST_SEGMENTS = 4096
#: The halvings that tell a jump from a slope, and the further ones that locate it.
_BISECTIONS = 7, 19


class Scan(NamedTuple):
    """What a lattice shows of a function that is not smooth."""

    #: The lattice's points [N, d] and the values [N] there, which may be NaN.
    points: Tensor
    values: Tensor
    #: The longest distance between neighbours in a row.
    spacing: float
    #: Very short segments across some of the jumps.
    jumps: Segments
    #: [K, d]: some points on the flanks of narrow peaks, or of steep steps.
    flanks: Tensor

    @property
    def places(self) -> Tensor:
        """[k, d]: the points on the jumps and the flanks."""
        return torch.cat([self.jumps.middles, self.flanks])


def finite_values(datum: Datum, points: Tensor) -> Tensor:
    """[N, 1]: the values at points [N, d], with zero where they are not finite."""
    return raw_values(datum.quantity, points, datum.name).nan_to_num(0, 0, 0)[:, None]


def lattice(bounds: Tensor, total: int) -> Tensor:
    """[n1, ..., nd, d]: about `total` points within the `bounds` [2, d]."""
    sides = bounds.diff(dim=0)[0].tolist()
    dim, counts = len(sides), [1] * len(sides)
    order = sorted(range(dim), key=sides.__getitem__)
    for k, axis in enumerate(order):
        spacing = (math.prod(sides[a] for a in order[k:]) * math.prod(counts) / total) ** (
            1 / (dim - k)
        )
        # A third difference takes four points.
        counts[axis] = max(4, round(sides[axis] / spacing))
    points = bounds[0] + bounds.diff(dim=0)[0] / (2 * math.prod(counts))
    for axis, count in enumerate(counts):
        # A point's indices, read from the axis `a` on, are the digits of its coordinate `a`.
        step = [
            sides[a] / math.prod(counts[(a + k) % dim] for k in range((axis - a) % dim + 1))
            for a in range(dim)
        ]
        points = points[..., None, :] + numbers(count, bounds)[:, None] * bounds.new_tensor(step)
    return points


def _is_smooth(values: Tensor) -> bool:
    """A quick test that spares most functions the search: no third difference is large beside the
    values there. Every blob is crossed by a row along the last axis. Only a wide face can run
    beside those rows, and a few of the others show it."""
    for axis in reversed(range(values.ndim)):
        rows = values.movedim(axis, -1)
        rows = rows if axis == values.ndim - 1 else rows[(slice(None, None, 7),) * (rows.ndim - 1)]
        first = rows.diff()
        third, sizes = first.diff(n=2).abs_(), rows[..., 1:-2].abs().mul_(0.4 * LEAST_JUMP)
        # Where a smooth function passes zero, its first difference is still far larger.
        if (third > sizes.maximum(first[..., 1:-1].abs_().mul_(0.3))).any():
            return False
    return True


def _uneven(values: Tensor, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The segments of a lattice on which the `values` are not smooth: the flat numbers of their
    two ends, and the size of the third difference there, which is above `least`."""
    found = []
    for axis, stride in enumerate(values.stride()):
        first = values.diff(dim=axis)
        third = first.diff(n=2, dim=axis).abs_()
        # The first and the last segment of a row go by their neighbours' third difference.
        inner = (numbers(first.shape[axis], first) - 1).clamp(0, third.shape[axis] - 1)
        third = third.index_select(axis, inner)
        places = (third > first.abs_().mul_(0.9).clamp_min_(least)).nonzero()
        near = (places * places.new_tensor(values.stride())).sum(1)
        found.append((near, near + stride, third[places.unbind(1)]))
    none = numbers(0, values)
    near, far, sizes = map(torch.cat, zip((none, none, none.to(values)), *found, strict=True))
    return near, far, sizes


def _scanned(datum: Datum, bounds: Tensor, total: int) -> tuple[Scan | None, bool]:
    """The scan on one lattice, if it finds anything; and whether the function is constant there."""
    grid = lattice(bounds, total)
    points = grid.flatten(0, -2)
    values = raw_values(datum.quantity, points, datum.name).contiguous()
    low, high = values.aminmax()
    if not (high - low).isfinite():
        values = values.nan_to_num(torch.nan, torch.nan, torch.nan)
        low, high = values.nan_to_num(0).aminmax()
    if low == high:
        return None, True
    if _is_smooth(values.view(grid.shape[:-1])):
        return None, False
    largest = high.maximum(-low)
    near, far, thirds = _uneven(values.view(grid.shape[:-1]), _NEGLIGIBLE * largest)
    at_near, at_far = take(values, near), take(values, far)
    changes, sizes = (at_far - at_near).abs(), at_near.abs().maximum(at_far.abs())
    is_narrow = (thirds > _NARROW * (high - low)) & (changes > thirds / 8)
    is_large = (changes > 0.5 * LEAST_JUMP * sizes) & (changes > _NEGLIGIBLE * largest)
    rows = where(is_large & (thirds > 0.5 * LEAST_JUMP * sizes))
    if not len(rows) or len(rows) > _WIDESPREAD * points.numel():
        return None, False
    if len(rows) > _MOST_SEGMENTS:
        # An irrational stride cannot fall in with the lattice's rows.
        shares = (numbers(_MOST_SEGMENTS, rows).to(values) * 0.6180339887).frac()
        rows = take(rows, (shares * len(rows)).long())
    function = partial(finite_values, datum)
    near, far = take(points, take(near, rows)), take(points, take(far, rows))
    wide = Segments(near, far, take(at_near, rows)[:, None], take(at_far, rows)[:, None])
    short = wide.bisected(function, _BISECTIONS[0])
    is_jump = is_a_jump(short) & (short.changes > 0.3 * wide.changes)
    flanks = short.middles[take(is_narrow, rows) & ~is_jump]
    if not (is_jump.any() or len(flanks)):
        return None, False
    jumps = short.select(where(is_jump)).bisected(function, _BISECTIONS[1])
    is_sharp = is_a_jump(jumps)
    spacing = float((bounds.diff(dim=0)[0] / bounds.new_tensor(grid.shape[:-1])).max())
    flanks = torch.cat([flanks, jumps.middles[~is_sharp]])
    return Scan(points, values, spacing, jumps.select(where(is_sharp)), flanks), False


def is_a_jump(segments: Segments) -> Tensor:
    """[N]: whether the values at the two ends differ by more than `LEAST_JUMP`."""
    sizes = segments.at_near.abs().maximum(segments.at_far.abs()).amax(1)
    return segments.changes > LEAST_JUMP * sizes


@torch.no_grad()
def scan(datum: Datum, bounds: Tensor, matters: Callable[[Scan], bool]) -> Scan | None:
    """The jumps and narrow peaks of a function within the `bounds` [2, d]; None if it has none.
    Those that the first lattice finds lead to the second only if that scan `matters`."""
    coarse, fine = _POINTS[bounds.shape[1]]
    first, is_constant = _scanned(datum, bounds, coarse)
    if not (matters(first) if first else is_constant):
        return first
    return _scanned(datum, bounds, fine)[0] or first
