"""The factors of a Tucker field along one axis of a lattice: polynomials in the cell's index.

They are Lagrange polynomials on segments, at the Gauss points of the sum over the segment. So a
few cells, at indices that are no whole numbers, stand exactly for all of them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import take

from ...cut.space.element import outer


class Segment(NamedTuple):
    start: int
    length: int
    rank: int

    @property
    def is_full(self) -> bool:
        return self.rank == self.length


def _gauss(segment: Segment, like: Tensor) -> tuple[Tensor, Tensor]:
    """By Golub and Welsch's method, from the recurrence of the discrete Chebyshev polynomials."""
    start, length, rank = segment
    k = like.new_tensor(range(1, rank))
    band = (k**2 * (length**2 - k**2) / (16 * k**2 - 4)).sqrt().diag(-1)
    places, vectors = torch.linalg.eigh(band)
    places = places + start + (length - 1) / 2
    return places.round() if segment.is_full else places, length * vectors[0].square()


class Nodes:
    def __init__(self, segments: Sequence[Segment], like: Tensor) -> None:
        self.segments = list(segments)
        self.places, self.weights = map(
            torch.cat, zip(*(_gauss(x, like) for x in segments), strict=True)
        )
        self._starts = like.new_tensor([x.start for x in segments])
        self.owners = self.segment_of(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def segment_of(self, index: Tensor) -> Tensor:
        return (torch.searchsorted(self._starts, index + 1e-6) - 1).clamp_min(0)

    def at(self, index: Tensor, segment: int | None = None) -> Tensor:
        """[N, R]: each polynomial at these indices; or those of one `segment`, beyond it too."""
        index, rows = index.to(self.places).unique(return_inverse=True)
        gaps = self.places[:, None] - self.places
        is_other = (self.owners[:, None] == self.owners) & (gaps != 0)
        factors = ((index[:, None, None] - self.places) / gaps).where(is_other, 1)
        own = self.segment_of(index)[:, None] if segment is None else segment
        return take(factors.prod(2) * (own == self.owners), rows)


class Axis:
    """A cell owns the splines that end in it, and shares those of the next. `segments` divide the
    owners, which are one more than the cells. Without any, the field is periodic."""

    def __init__(self, segments: Sequence[Segment], like: Tensor) -> None:
        spans = []
        for start, length, rank in segments[:-1]:
            if length > 1:
                spans.append(Segment(start, length - 1, min(rank, length - 1)))
            spans.append(Segment(start + length - 1, 1, 1))
        one = [Segment(0, 1, 1)]
        self.owners, self.cells = Nodes(segments or one, like), Nodes(spans or one, like)
        #: [2, Q, R]: the factors of each cell's own splines, and of the next cell's.
        self.shifts = torch.stack([self.owners.at(self.cells.places + k) for k in (0, 1)])
        #: [R, R]: a factor one cell further on, and its difference to that. They are projected,
        #: for a polynomial of high degree is wild just beyond its segment.
        own, next_ = self.shifts
        self.following = (own.T * self.cells.weights) @ next_ / self.owners.weights[:, None]
        self.following[-1, -1] = 1
        self.difference = self.following - self.owners.at(self.owners.places)
        self.difference[-1] = self.difference[max(-2, -len(self.owners))]

    @cached_property
    def smooth(self) -> Tensor:
        """[R, S]: factors in which single owners go on with the long segment beside them."""
        nodes = self.owners
        found = torch.ones_like(nodes.places).diag()
        is_own = torch.ones_like(nodes.places, dtype=torch.bool)
        for position, (start, length, rank) in enumerate(nodes.segments):
            if length > max(rank**2, 4):
                gaps = (nodes.places - nodes.places.clamp(start, start + length - 1)).abs()
                is_tied = (gaps > 0) & (gaps < 2.5) & (nodes.weights == 1) & is_own
                found[is_tied] = nodes.at(nodes.places[is_tied], position)
                is_own &= ~is_tied
        return found[:, is_own]


def along_indices(values: Tensor, matrices: Sequence[Tensor], first: int = 0) -> Tensor:
    """Apply a matrix [new, old] along each of the axes from `first` on."""
    for axis, matrix in enumerate(matrices, first):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        flat = values.reshape(before.numel(), matrix.shape[1], after.numel())
        values = matrix.expand(len(flat), -1, -1).bmm(flat).view(*before, len(matrix), *after)
    return values


def factors_at(rows: Sequence[Tensor]) -> Tensor:
    """[N, R R R], from each axis's [N, R]."""
    return outer([x.T for x in rows]).T
