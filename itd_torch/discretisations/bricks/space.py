"""A scan's own voxels as multilinear bricks that share their corners, and coarser ones."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    any_of,
    cell_keys,
    components,
    lookup,
    numbers,
    take,
    where,
)

from ...kernels.sparse import from_entries

#: Along an axis, a brick's two ends from its parent's: as the lower half, the upper, or the whole.
_HALVES = [[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]], [[1, 0], [0, 1]]]


def corners(dim: int, like: Tensor) -> Tensor:
    """[2^d, d]."""
    return like.new_tensor(list(itertools.product((0, 1), repeat=dim)))


def interpolations(dim: int, like: Tensor) -> Tensor:
    """[3^d, 2^d, 2^d]: a brick's corners from its parent's, for each place in that."""
    choices = itertools.product(like.new_tensor(_HALVES), repeat=dim)
    return torch.stack([reduce(torch.kron, matrices) for matrices in choices])


def neighbours(cells: Tensor, counts: Sequence[int], axis: int, step: int) -> tuple[Tensor, Tensor]:
    """For voxels in the order of their keys: the one `step` further on, and if there is one."""
    moved = cells + step * (numbers(len(counts), cells) == axis)
    found, is_there = lookup(cell_keys(cells, counts), cell_keys(moved, counts))
    return found, is_there & (moved[:, axis] >= 0) & (moved[:, axis] < counts[axis])


def bodies_of(cells: Tensor, counts: Sequence[int]) -> tuple[Tensor, int]:
    """Voxels that share only an edge or a corner would hinge, and so are apart."""
    pairs = [neighbours(cells, counts, axis, 1) for axis in range(len(counts))]
    lower, upper = zip(
        *((where(is_there), found[is_there]) for found, is_there in pairs), strict=True
    )
    return components(torch.cat(lower), torch.cat(upper), len(cells))


@dataclass
class Bricks:
    cells: Tensor  # [n, d]
    counts: tuple[int, ...]
    nodes: Tensor  # [n, 2^d]
    size: int  # the number of nodes

    @staticmethod
    def of(cells: Tensor, counts: Sequence[int], is_periodic: bool) -> "Bricks":
        sizes = [n + (not is_periodic) for n in counts]
        keys = [
            cell_keys((cells + x) % cells.new_tensor(sizes), sizes)
            for x in corners(len(counts), cells)
        ]
        distinct, nodes = torch.stack(keys, 1).unique(return_inverse=True)
        return Bricks(cells, tuple(counts), nodes, len(distinct))

    def coarsened(self, like: Tensor) -> tuple["Bricks", Tensor, Tensor, Tensor]:
        """Also each brick's parent and its place there, and the prolongation. Only what is joined
        here is joined there, so that a coarse function bridges no gap."""
        dim, width, (cells, nodes) = len(self.counts), self.nodes.shape[1], (self.cells, self.nodes)
        is_whole = (cells % 2 == 0) & (cells == cells.new_tensor(self.counts) - 1)
        halves, ends = (cells % 2).masked_fill_(is_whole, 2), corners(dim, cells)
        kinds, weights = cell_keys(halves, [3] * dim), interpolations(dim, like)
        # For each kind and corner, the axes along which it is at its parent's upper end, or middle.
        choices = cells.new_tensor(list(itertools.product(range(3), repeat=dim)))[:, None]
        uppers = cell_keys(ends * (choices > 0), [2] * dim)
        middles = cell_keys((ends + choices == 1).long(), [2] * dim)
        keys = (nodes * width + take(uppers, kinds)).flatten()
        firsts = take(any_of(keys, self.size * width), keys)
        parents, count = components(numbers(len(keys), keys) // width, firsts // width, len(cells))
        # Each node, once for each parent that it lies in.
        entries = where(firsts == numbers(len(keys), keys))
        bricks, places = entries // width, take(kinds, entries // width) * width + entries % width
        shares, owners = take(weights.flatten(0, 1), places), take(nodes.flatten(), entries)
        entry, corner = shares.nonzero().T
        keys = take(owners, entry) * width + (corner & take(take(middles.flatten(), places), entry))
        functions = take(take(parents, bricks), entry) * width + corner
        firsts = take(any_of(keys, self.size * width), keys)
        coarse, size = components(functions, take(functions, firsts), count * width)
        once = where(firsts == numbers(len(keys), keys))
        entry, corner, functions = (take(x, once) for x in (entry, corner, functions))
        prolongation = from_entries(
            take(owners, entry), take(coarse, functions), shares[entry, corner], (self.size, size)
        )
        cells = take(cells, any_of(parents, count)) // 2
        return (
            Bricks(cells, tuple((n + 1) // 2 for n in self.counts), coarse.view(-1, width), size),
            parents,
            kinds,
            prolongation,
        )
