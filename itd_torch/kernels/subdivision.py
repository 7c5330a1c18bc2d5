"""The multigrid's transfers between the splines of one level and those of the next finer one.

A coarse spline is exactly a sum of fine ones, which gives the prolongation. The restriction is its
transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from geometry_models.support.indexing import take

from .sparse import csr, multiply, transposed
from .twins import with_twin

Transfer = Callable[[Tensor], Tensor]


class Subdivision(NamedTuple):
    """Each of N fine splines takes its coefficient from the W splines of one coarse cell."""

    splines: Tensor  # [n, W], on each coarse cell
    coarse_count: int  # the number of coarse splines
    cells: Tensor  # [N], the coarse cell of each fine spline
    #: [N]: the row of `shares` that each fine spline has.
    kinds: Tensor
    shares: Tensor  # [kinds, W], the factors on the coarse coefficients

    def matrix(self) -> Tensor:
        """The prolongation as a sparse matrix [N, coarse_count]."""
        return csr(take(self.splines, self.cells), take(self.shares, self.kinds), self.coarse_count)


@with_twin
def transfers(subdivision: Subdivision) -> tuple[Transfer, Transfer]:
    """The prolongation and the restriction of vectors [splines, k]."""
    up = subdivision.matrix()
    down = transposed(up)
    return (lambda coarse: multiply(up, coarse)), (lambda fine: multiply(down, fine))
