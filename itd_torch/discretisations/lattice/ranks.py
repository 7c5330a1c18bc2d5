"""The segments of each axis and their ranks: the first choice, and how it is enriched.

This is hp-adaptivity in the cell's index. A segment's tail is the share of the field that lies in
its two highest degrees. While the tail counts, the rank rises by two. A long segment that has
reached the highest rank is split instead, with a short segment for the boundary layer at each end.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from .space.axes import Axis, Segment, along_indices

#: The segments along each axis.
Segments = list[list[Segment]]
#: The rank that a segment starts with.
FIRST_RANK = 4
#: From this rank on, a long segment is split rather than raised.
_MOST_RANK = 10
#: A boundary layer is taken to be this many decay lengths deep.
_LAYER = 6
#: When a segment is split, each end gets this share of its length.
_END = 0.12


def _segment(start: int, length: int, rank: int) -> Segment:
    """A segment that is within one of full rank gets full rank, which is exact."""
    return Segment(start, length, length if length <= rank + 1 else rank)


def _in_three(start: int, length: int, depth: int, end_rank: int, rank: int) -> list[Segment]:
    """A segment of `depth` at each end of a run, and one of `rank` between them."""
    return [
        _segment(start, depth, end_rank),
        _segment(start + depth, length - 2 * depth, rank),
        _segment(start + length - depth, depth, end_rank),
    ]


def first_segments(starts: Sequence[Sequence[int]], rank: int, decay: float = math.inf) -> Segments:
    """A segment for each run of `Layout.starts`, and one for the owner beyond the last cell.

    `decay` is the number of cells within which conditions on the lattice's inner surface damp the
    field by e. Runs that are much longer get boundary layers.
    """

    def of_run(start: int, stop: int) -> list[Segment]:
        # A run of up to five times the depth of a boundary layer stays one segment.
        if stop - start <= 5 * max(_LAYER * decay, 2):
            return [_segment(start, stop - start, rank)]
        depth = max(2, math.ceil(_LAYER * decay))
        return _in_three(start, stop - start, depth, rank - 1, max(rank - 2, 2))

    runs = (itertools.pairwise([*along, along[-1] + 1]) for along in starts)
    return [[segment for run in along for segment in of_run(*run)] for along in runs]


def tails(axes: Sequence[Axis], means: Tensor, volumes: Tensor) -> list[list[float]]:
    """The tail of each segment along each axis. It is zero at full rank.

    means: [Q, Q, Q, m], of u in the sample cells. volumes: [Q, Q, Q], those that they stand for.
    """
    scaled = means * volumes.sqrt()[..., None]

    def tail(axis: int, start: int, length: int, rank: int) -> float:
        if rank == length:
            return 0.0
        cells = axes[axis].cells
        # The segment's last cell is sampled on its own, and is left out.
        rows = where((cells.places > start - 0.5) & (cells.places < start + length - 1.99))
        places = 2 * (take(cells.places, rows) - start) / length - 1
        powers = places[:, None] ** places.new_tensor(range(len(rows)))
        basis = torch.linalg.qr(take(cells.weights, rows).sqrt()[:, None] * powers)[0]
        highest = basis[:, max(1, len(rows) - 2) :].T
        norm = along_indices(scaled.index_select(axis, rows), [highest], axis).norm()
        return float(norm / (scaled.norm() + 1e-300))

    return [[tail(a, *segment) for segment in x.owners.segments] for a, x in enumerate(axes)]


def enriched(segments: Segments, tails: Sequence[Sequence[float]], least: float) -> Segments:
    """The next segments: those whose tail is at least `least` are raised or split."""

    def successors(segment: Segment, tail: float) -> list[Segment]:
        start, length, rank = segment
        if tail < least or rank == length:
            return [segment]
        if rank < _MOST_RANK or length < 4 * rank:
            return [_segment(start, length, rank + 2)]
        return _in_three(start, length, int(_END * length), FIRST_RANK + 1, rank - 2)

    return [
        [*itertools.chain(*map(successors, *along))] for along in zip(segments, tails, strict=True)
    ]
