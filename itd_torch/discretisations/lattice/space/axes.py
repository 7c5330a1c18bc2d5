"""The factors of a Tucker field along one axis of a lattice: polynomials in the cell's index.

The axis is divided into segments. On one of rank r, the factors are the Lagrange polynomials of the
r Gauss nodes of the sum over its indices. That rule is exact up to the degree 2 r - 1, and so for
any product of two factors. Hence a few sample cells, at indices that need not be whole numbers,
stand exactly for all the cells.

Letters: R factors and Q sample cells along the axis.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import take

from ....kernels.polynomials import outer


class Segment(NamedTuple):
    """`length` indices from `start` on, with `rank` factors. At full rank nothing is lost."""

    start: int
    length: int
    rank: int


def _gauss_rule(segment: Segment, like: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes and weights [rank] for a sum over the segment's indices.

    They come by Golub and Welsch's method from the discrete Chebyshev polynomials' recurrence.
    """
    start, length, rank = segment
    k = like.new_tensor(range(1, rank))
    band = (k**2 * (length**2 - k**2) / (16 * k**2 - 4)).sqrt().diag(-1)
    places, vectors = torch.linalg.eigh(band)
    places = places + start + (length - 1) / 2
    return places.round() if rank == length else places, length * vectors[0].square()


class Nodes:
    """The Gauss nodes of consecutive segments, and their Lagrange polynomials."""

    def __init__(self, segments: Sequence[Segment], like: Tensor) -> None:
        self.segments = list(segments)
        #: The index at which each node lies, and how many indices it stands for.
        self.places, self.weights = map(
            torch.cat, zip(*(_gauss_rule(x, like) for x in segments), strict=True)
        )
        self._starts = like.new_tensor([x.start for x in segments])
        #: The segment of each node.
        self.owners = self.segment_of(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def segment_of(self, index: Tensor) -> Tensor:
        """The segment that each index lies in, with some slack for rounding."""
        return (torch.searchsorted(self._starts, index + 1e-6) - 1).clamp_min(0)

    def at(self, index: Tensor, segment: int | None = None) -> Tensor:
        """[N, nodes]: each polynomial at the indices [N]. It is zero outside its own segment.

        With `segment`, that one's polynomials are continued to all the indices instead.
        """
        index, rows = index.to(self.places).unique(return_inverse=True)
        gaps = self.places[:, None] - self.places
        is_other = (self.owners[:, None] == self.owners) & (gaps != 0)
        factors = ((index[:, None, None] - self.places) / gaps).where(is_other, 1)
        segments = self.segment_of(index)[:, None] if segment is None else segment
        return take(factors.prod(2) * (segments == self.owners), rows)


class Axis:
    """The factors and the sample cells along one axis.

    A cell owns the splines that end in it, and also uses some that the next cell owns. So there is
    one more owner than there are cells. `segments` divide the owners; with none, the field is
    periodic.
    """

    def __init__(self, segments: Sequence[Segment], like: Tensor) -> None:
        # The last cell of a segment reaches into the next segment, so it is sampled on its own.
        spans = []
        for start, length, rank in segments[:-1]:
            if length > 1:
                spans.append(Segment(start, length - 1, min(rank, length - 1)))
            spans.append(Segment(start + length - 1, 1, 1))
        one = [Segment(0, 1, 1)]
        #: The R nodes at which the core holds the field, and the Q sample cells.
        self.owners, self.cells = Nodes(segments or one, like), Nodes(spans or one, like)
        #: [2, Q, R]: the factors of each cell's own splines, and of the next cell's.
        self.shifts = torch.stack([self.owners.at(self.cells.places + k) for k in (0, 1)])
        own, next_ = self.shifts
        #: [R, R]: from a field's nodal values to those of the field one cell further on. It is a
        #: projection, since a polynomial of high degree is wild just beyond its segment.
        self.following = (own.T * self.cells.weights) @ next_ / self.owners.weights[:, None]
        self.following[-1, -1] = 1
        #: [R, R]: likewise to its forward difference. The last owner repeats the one before.
        self.difference = self.following - self.owners.at(self.owners.places)
        self.difference[-1] = self.difference[max(-2, -len(self.owners))]

    @cached_property
    def smooth(self) -> Tensor:
        """[R, S]: the nodal values of a smaller basis, for fields that are smooth across cells.

        In it, single owners beside a long segment continue that segment's polynomials.
        """
        nodes = self.owners
        basis = torch.ones_like(nodes.places).diag()
        is_free = torch.ones_like(nodes.places, dtype=torch.bool)
        for position, (start, length, rank) in enumerate(nodes.segments):
            if length > max(rank**2, 4):
                gaps = (nodes.places - nodes.places.clamp(start, start + length - 1)).abs()
                # Single cells within two cells of a long segment follow its polynomials.
                is_tied = (gaps > 0) & (gaps < 2.5) & (nodes.weights == 1) & is_free
                basis[is_tied] = nodes.at(nodes.places[is_tied], position)
                is_free &= ~is_tied
        return basis[:, is_free]


def along_indices(values: Tensor, matrices: Sequence[Tensor], first: int = 0) -> Tensor:
    """Apply a matrix [new, old] along each of the axes from `first` on."""
    for axis, matrix in enumerate(matrices, first):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        flat = values.reshape(before.numel(), matrix.shape[1], after.numel())
        values = matrix.expand(len(flat), -1, -1).bmm(flat).view(*before, len(matrix), *after)
    return values


def factors_at(nodes: Sequence[Nodes], indices: Tensor) -> Tensor:
    """[N, nodes^3]: the products of each axis's polynomials, at indices [N, 3]."""
    return outer([x.at(index).T for x, index in zip(nodes, indices.T, strict=True)]).T


def resampled(values: Tensor, nodes: Sequence[Nodes], indices: Sequence[Tensor]) -> Tensor:
    """Interpolate `values` [nodes, nodes, nodes, ...] to the grid of these indices per axis."""
    return along_indices(values, [x.at(index) for x, index in zip(nodes, indices, strict=True)])
