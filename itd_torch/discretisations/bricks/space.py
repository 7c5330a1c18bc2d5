"""The mesh of bricks: a scan's voxels as multilinear elements, and the multigrid's coarser meshes.

Voxels share a node wherever their corners meet. A coarse brick is one connected piece of the solid
within a block of 2^d finer bricks, so several may lie in one cell. Two of them share a node only if
its function is joined on the finer mesh. So no coarse function bridges a gap between two struts.

A brick's 2^d corners are numbered in binary, with the first axis as the highest bit.
"""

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

#: Along one axis, the interpolation from a parent's two ends to those of a brick that is its lower
#: half, its upper half, or all of it. The last of an odd number of bricks is all of its parent.
_HALVES = [[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]], [[1, 0], [0, 1]]]


def corners(dim: int, like: Tensor) -> Tensor:
    """[2^d, d]: the corners of the unit cube, with the dtype and device of `like`."""
    return like.new_tensor(list(itertools.product((0, 1), repeat=dim)))


def interpolations(dim: int, like: Tensor) -> Tensor:
    """[3^d, 2^d, 2^d]: from a parent's corners to a brick's, for each way to lie in the parent."""
    choices = itertools.product(like.new_tensor(_HALVES), repeat=dim)
    return torch.stack([reduce(torch.kron, matrices) for matrices in choices])


def neighbours(cells: Tensor, counts: Sequence[int], axis: int, step: int) -> tuple[Tensor, Tensor]:
    """For each voxel, the number [n] of the one `step` further along `axis`, and whether it exists.

    `cells` [n, d] are indices on a grid of `counts`, sorted by their `cell_keys`.
    """
    moved = cells + step * (numbers(len(counts), cells) == axis)
    others, is_there = lookup(cell_keys(cells, counts), cell_keys(moved, counts))
    return others, is_there & (moved[:, axis] >= 0) & (moved[:, axis] < counts[axis])


def bodies_of(cells: Tensor, counts: Sequence[int]) -> tuple[Tensor, int]:
    """The connected body [n] of each voxel, and the number of bodies.

    Only faces connect: voxels that share just an edge or a corner would hinge.
    """
    pairs = [neighbours(cells, counts, axis, 1) for axis in range(len(counts))]
    lower, upper = zip(
        *((where(is_there), others[is_there]) for others, is_there in pairs), strict=True
    )
    return components(torch.cat(lower), torch.cat(upper), len(cells))


@dataclass
class Bricks:
    """A mesh of n bricks."""

    cells: Tensor  # [n, d]: their indices on the grid
    counts: tuple[int, ...]  # the grid's cells along each axis
    nodes: Tensor  # [n, 2^d]: the node at each corner
    size: int  # the number of nodes

    @staticmethod
    def of(cells: Tensor, counts: Sequence[int], is_periodic: bool) -> "Bricks":
        """The mesh of these voxels. If it is periodic, opposite sides share their nodes."""
        sizes = [n + (not is_periodic) for n in counts]
        keys = [
            cell_keys((cells + x) % cells.new_tensor(sizes), sizes)
            for x in corners(len(counts), cells)
        ]
        distinct, nodes = torch.stack(keys, 1).unique(return_inverse=True)
        return Bricks(cells, tuple(counts), nodes, len(distinct))

    def coarsened(self, like: Tensor) -> tuple["Bricks", Tensor, Tensor, Tensor]:
        """The next coarser mesh, each brick's parent [n], its row [n] of `interpolations`, and the
        sparse prolongation [nodes, coarse nodes] in the dtype of `like`."""
        cells, nodes = self.cells, self.nodes
        dim, width = len(self.counts), nodes.shape[1]
        is_whole = (cells % 2 == 0) & (cells == cells.new_tensor(self.counts) - 1)
        halves, ends = (cells % 2).masked_fill_(is_whole, 2), corners(dim, cells)
        kinds, weights = cell_keys(halves, [3] * dim), interpolations(dim, like)
        # For each kind and corner, the axes along which it is at its parent's upper end, or middle.
        choices = cells.new_tensor(list(itertools.product(range(3), repeat=dim)))[:, None]
        uppers = cell_keys(ends * (choices > 0), [2] * dim)
        middles = cell_keys((ends + choices == 1).long(), [2] * dim)
        # A node and those axes tell the block. Bricks that share both have the same parent.
        keys = (nodes * width + take(uppers, kinds)).flatten()
        firsts = take(any_of(keys, self.size * width), keys)
        parents, count = components(numbers(len(keys), keys) // width, firsts // width, len(cells))
        # Each node, once for each parent that it lies in.
        entries = where(firsts == numbers(len(keys), keys))
        bricks, places = entries // width, take(kinds, entries // width) * width + entries % width
        shares, fine_nodes = take(weights.flatten(0, 1), places), take(nodes.flatten(), entries)
        # A parent's corner is one coarse node with another's if both give to the same fine node
        # from the same side.
        entry, corner = shares.nonzero().T
        keys = take(fine_nodes, entry) * width + (
            corner & take(take(middles.flatten(), places), entry)
        )
        functions = take(take(parents, bricks), entry) * width + corner
        firsts = take(any_of(keys, self.size * width), keys)
        coarse, size = components(functions, take(functions, firsts), count * width)
        # The prolongation has one entry for each fine node and side.
        once = where(firsts == numbers(len(keys), keys))
        entry, corner, functions = (take(x, once) for x in (entry, corner, functions))
        prolongation = from_entries(
            take(fine_nodes, entry),
            take(coarse, functions),
            shares[entry, corner],
            (self.size, size),
        )
        cells = take(cells, any_of(parents, count)) // 2
        return (
            Bricks(cells, tuple((n + 1) // 2 for n in self.counts), coarse.view(-1, width), size),
            parents,
            kinds,
            prolongation,
        )
