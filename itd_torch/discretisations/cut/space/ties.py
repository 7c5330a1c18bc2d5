"""Pairs of fragments that share their splines, though no open face joins them.

Two things tie fragments. The opposite sides of a periodic sample are one and the same. And voxels
that meet only at an edge or a corner share their nodes there, as in micro-FE programs.

A tie holds on the multigrid's coarser levels too, between the fragments' parents, so that a coarse
function is one of the fine ones. In a period of an odd number of cells, the last coarse cell is
half empty, and the next period begins in its middle. It is then tied to itself as well, which makes
the coarse functions constant across it.

A fragment is a connected part of the solid within one cell.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import any_of, cell_keys, numbers, take, where

from ....kernels.graphs import components
from .tables import Table


@dataclass
class Ties(Table):
    """k pairs of fragments of one level."""

    first: Tensor  # [k]
    second: Tensor  # [k]
    #: [k, d]: the step from the first's cell to the second's, each entry -1, 0 or 1. Across the
    #: end of a period it is not the difference of their cells.
    steps: Tensor

    def joined(self, functions: Tensor, count: int, width: int) -> tuple[Tensor, int]:
        """Number `count` splines anew, so that tied fragments share those that reach both cells.

        `functions` [n, width^d] are the splines on each fragment, before and as returned.
        """
        dim = self.steps.shape[1]
        in_first = torch.cartesian_prod(*[numbers(width, functions)] * dim) + self.steps[:, None]
        tie, of_second = ((in_first >= 0) & (in_first < width)).all(2).nonzero().T
        of_first = cell_keys(in_first[tie, of_second], [width] * dim)
        labels, count = components(
            functions[take(self.first, tie), of_first],
            functions[take(self.second, tie), of_second],
            count,
        )
        return take(labels, functions), count

    def coarsened(self, cells: Tensor, parents: Tensor) -> "Ties":
        """The distinct ties between the `parents` [n] of fragments that lie in `cells` [n, d]."""
        every = self + self._across_odd_ends(cells)
        one, other = take(cells, every.first), take(cells, every.second)
        steps = (other // 2 - one // 2).where(other - one == every.steps, every.steps)
        ties = Ties(take(parents, every.first), take(parents, every.second), steps)
        ties = ties.select(where((ties.first != ties.second) | steps.any(1)))
        dim = cells.shape[1]
        keys = (ties.first * len(parents) + ties.second) * 3**dim
        distinct, rows = (keys + cell_keys(ties.steps + 1, [3] * dim)).unique(return_inverse=True)
        return ties.select(any_of(rows, len(distinct)))

    def _across_odd_ends(self, cells: Tensor) -> "Ties":
        """Ties of fragments with themselves, along each axis on which they are the last of an odd
        number and are tied to the next period."""
        wraps = take(cells, self.second) - take(cells, self.first) != self.steps
        # The fragment at the end of the period is the one from which the step leads upwards.
        lasts = self.first[:, None].where(self.steps > 0, self.second[:, None])
        is_odd = wraps & (self.first != self.second)[:, None] & (cells.gather(0, lasts) % 2 == 0)
        steps = (is_odd.nonzero()[:, 1:] == numbers(cells.shape[1], cells)).long()
        return Ties(lasts[is_odd], lasts[is_odd], steps)
