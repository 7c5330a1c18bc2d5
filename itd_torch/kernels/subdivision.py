"""From the splines of one level to those of the next finer one, and back by the transpose."""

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
    coarse_count: int  # of splines
    cells: Tensor  # [N]
    #: [N]: the row of `shares` that each fine spline has.
    kinds: Tensor
    shares: Tensor  # [kinds, W]

    def matrix(self) -> Tensor:
        """Sparse, [N, coarse_count]."""
        return csr(take(self.splines, self.cells), take(self.shares, self.kinds), self.coarse_count)


@with_twin
def transfers(subdivision: Subdivision) -> tuple[Transfer, Transfer]:
    """The prolongation and the restriction of vectors [splines, k]."""
    up = subdivision.matrix()
    down = transposed(up)
    return (lambda coarse: multiply(up, coarse)), (lambda fine: multiply(down, fine))
