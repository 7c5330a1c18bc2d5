"""The segments of each axis and their ranks: the first, and richer ones."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import grid_points, uniform

from .integration.data import CellData
from .space.axes import Axis, Segment, along_indices, factors_at

Segments = list[list[Segment]]
FIRST_RANK, _MOST_RANK = 4, 10
#: A layer at the end of a run is this many times as deep as the field takes to fall by e.
_LAYER = 6
#: Or this share of a run that is split.
_END = 0.12
_PROBES = 4096


def _segment(start: int, length: int, rank: int) -> Segment:
    """One that lacks a single rank gets it, and is exact."""
    return Segment(start, length, length if length <= rank + 1 else rank)


def _in_three(start: int, length: int, depth: int, end: int, middle: int) -> Iterator[Segment]:
    yield _segment(start, depth, end)
    yield _segment(start + depth, length - 2 * depth, middle)
    yield _segment(start + length - depth, depth, end)


def first_segments(starts: Sequence[Sequence[int]], rank: int, decay: float = math.inf) -> Segments:
    """`decay` is the number of cells within which walls all through the lattice damp the field."""
    found: Segments = []
    for own in starts:
        found.append([])
        for start, stop in itertools.pairwise([*own, own[-1] + 1]):
            if stop - start > 5 * max(_LAYER * decay, 2):
                found[-1] += _in_three(
                    start,
                    stop - start,
                    max(2, math.ceil(_LAYER * decay)),
                    rank - 1,
                    max(rank - 2, 2),
                )
            else:
                found[-1].append(_segment(start, stop - start, rank))
    return found


def tails(axes: Sequence[Axis], means: Tensor, volumes: Tensor) -> list[list[float]]:
    """The share of the cells' means [Q, Q, Q, m] in each segment's two highest degrees."""
    scaled, found = means * volumes.sqrt()[..., None], list[list[float]]()
    size = float(scaled.norm()) + 1e-300
    for a, axis in enumerate(axes):
        found.append([])
        for start, length, rank in axis.owners.segments:
            rows = where(
                (axis.cells.places > start - 0.5) & (axis.cells.places < start + length - 1.99)
            )
            if rank == length:
                found[-1].append(0.0)
                continue
            places = 2 * (take(axis.cells.places, rows) - start) / length - 1
            powers = places[:, None] ** places.new_tensor(range(len(rows)))
            basis = torch.linalg.qr(take(axis.cells.weights, rows).sqrt()[:, None] * powers)[0]
            highest = basis[:, max(1, len(rows) - 2) :].T
            found[-1].append(
                float(along_indices(scaled.index_select(a, rows), [highest], a).norm()) / size
            )
    return found


def enriched(segments: Segments, shares: Sequence[Sequence[float]], least: float) -> Segments:
    found: Segments = []
    for own, row in zip(segments, shares, strict=True):
        found.append([])
        for (start, length, rank), share in zip(own, row, strict=True):
            if share < least or rank == length:
                found[-1].append(Segment(start, length, rank))
            elif rank < _MOST_RANK or length < 4 * rank:
                found[-1].append(_segment(start, length, rank + 2))
            else:
                found[-1] += _in_three(start, length, int(_END * length), FIRST_RANK + 1, rank - 2)
    return found


def data_misfit(axes: Sequence[Axis], data: CellData) -> float:
    """The largest relative error of a function of points, or of the thickness, in the cells between
    those that stand for all."""
    layout, functions = data.layout, data.functions
    if layout.block.grading is not None:
        functions.append(lambda places: layout.ratio ** layout.rungs_at(places))
    places = uniform(_PROBES, 3, seed=15, like=layout.like) * layout.like.new_tensor(
        layout.block.counts
    )
    cells, found = places.floor(), [0.0]
    shares = factors_at([axis.cells.at(x) for axis, x in zip(axes, cells.T, strict=True)])
    for function in functions:
        known, exact = (
            function(x + 0.5) for x in (grid_points([x.cells.places for x in axes]), cells)
        )
        found.append(float((shares @ known - exact).norm() / exact.norm().clamp_min(1e-300)))
    return max(found)
