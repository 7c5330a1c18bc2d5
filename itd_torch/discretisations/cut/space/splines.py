"""Hierarchical splines on the fragments of a tree.

A spline has one unknown for each connected piece of its support, so it carries nothing across a
gap. A level's splines are in use where their whole support is in that level. Coarser ones stay in
use beneath them: the sum is then not unique, but each level is also a level of the multigrid.
"""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    any_of,
    cell_keys,
    numbers,
    take,
    where,
)

from ....kernels.graphs import components, distinct_pairs
from ....kernels.polynomials import on_cells
from ....kernels.products import add_rows
from ....kernels.subdivision import Subdivision, transfers
from ....linalg.by_solid import BySolid
from .element import Element
from .fragments import Passages
from .tree import Links, Tree, merged

#: Levels are added below the grid until one has no more splines than this.
COARSEST = 700


@dataclass
class Level:
    cells: Tensor  # [n, d], of its fragments
    steps: Tensor  # [d]
    parents: Tensor  # [n], in the level before
    functions: Tensor  # [n, W]: the splines on each fragment
    index: Tensor  # [N, d]: where each spline is on the grid
    fragments: Tensor  # [N]: one fragment that each spline is on
    is_used: Tensor  # [N]
    leaves: Tensor  # those of its fragments that are not split
    by_solid: BySolid  # of its splines

    @property
    def most_used(self) -> int:
        """Splines in use on any one solid."""
        return int(self.by_solid.each(self.is_used).max())

    @property
    def count(self) -> int:
        return len(self.index)


def _numbered(count: int, links: Links, width: int) -> tuple[Tensor, int]:
    """Join the functions of fragments across their links, one axis at a time."""
    local = numbers(width, links[0][0])
    groups = numbers(count, local)[:, None]
    for lower, upper in links:
        below, above = distinct_pairs(take(groups, lower), take(groups, upper), count)
        ends = width * below[:, None] + local[1:], width * above[:, None] + local[:-1]
        labels, count = components(ends[0].flatten(), ends[1].flatten(), width * count)
        groups = take(labels, width * groups[..., None] + local).flatten(1)
    return groups, count


class Splines:
    """Vectors hold the coefficients of all levels, one after another, as [N m, R]."""

    def __init__(
        self,
        tree: Tree,
        element: Element,
        components: int,
        is_solved: Tensor,
        halvings: int | None = None,
    ) -> None:
        """`is_solved` marks the fragments of the first layer that take part. `halvings` fixes the
        number of levels below the grid."""
        self.element, self.components = element, components
        self._offsets = torch.cartesian_prod(*[numbers(element.width, is_solved)] * element.dim)
        self.levels, base = [], tree.layers[0]
        for depth, layer in enumerate(tree.layers):
            parts = layer.fragments
            is_solved = take(is_solved, parts.parents) if depth else is_solved
            level = self._level(
                parts.cells, layer.steps, layer.links, layer.frontier, layer.by_solid()
            )
            level.is_used[level.functions[~is_solved]] = False
            level.parents, level.leaves = parts.parents, where(layer.is_leaf)
            self.levels.append(level)
        if not element.subdivides:
            self.levels = self.levels[-1:]
        links, solids = base.links, base.by_solid()
        while element.subdivides and self._goes_on(tree, halvings):
            first = self.levels[0]
            first.parents, cells, links = merged(first.cells, links)
            solids = solids.select(any_of(first.parents, len(cells)))
            level = self._level(cells, 2 * first.steps, links, None, solids)
            level.is_used.fill_(False)
            is_live = take(first.is_used, first.functions[:, 0])
            level.is_used[level.functions[first.parents[is_live]]] = True
            self.levels.insert(0, level)
        #: Added to a depth in the tree, this gives a position among the levels.
        self.base = len(self.levels) - len(tree.layers)
        #: Between each level and the next.
        self.subdivisions = [self._subdivision(*pair) for pair in itertools.pairwise(self.levels)]
        self._transfers = list(map(transfers, self.subdivisions))
        self.sizes = [level.count * components for level in self.levels]

    def _goes_on(self, tree: Tree, halvings: int | None) -> bool:
        made, first = len(self.levels) - len(tree.layers), self.levels[0]
        if halvings is not None:
            return made < halvings
        # There is at least one, whose solution gives the first estimate.
        is_large = first.most_used * self.components > COARSEST
        return bool(
            (is_large or not made)
            and (first.cells[:, 1:].any() or (first.cells[:, 0] % (tree.pitch >> made)).any())
        )

    def scalar(self) -> "Splines":
        """The same, for one component."""
        found = copy.copy(self)
        found.components, found.sizes = 1, [level.count for level in self.levels]
        return found

    def prolonged(self, position: int, coarse: Tensor) -> Tensor:
        """The same field in the splines of this level, from those of the level before it."""
        by_spline = coarse.reshape(self.levels[position - 1].count, -1)
        return self._transfers[position - 1][0](by_spline).view(self.sizes[position], -1)

    def restricted(self, position: int, fine: Tensor) -> Tensor:
        """The transpose of `prolonged`."""
        by_spline = fine.reshape(self.levels[position].count, -1)
        return self._transfers[position - 1][1](by_spline).view(self.sizes[position - 1], -1)

    def _level(
        self, cells: Tensor, steps: Tensor, links: Links, frontier: Passages | None, solids: BySolid
    ) -> Level:
        functions, count = _numbered(len(cells), links, self.element.width)
        member = any_of(functions.flatten(), count)
        size = len(self._offsets)
        index = take(cells, member // size) + take(self._offsets, member % size)
        is_used = torch.ones_like(member, dtype=torch.bool)
        if frontier is not None:
            owners, sides = distinct_pairs(frontier.fragments, frontier.sides, 2 * len(steps))
            offsets = self._offsets.T
            spans = torch.stack([offsets < self.element.width - 1, offsets > 0], 1).flatten(0, 1)
            is_used[take(functions, owners)[take(spans, sides)]] = False
        return Level(
            cells,
            steps,
            member[:0],
            functions,
            index,
            member // size,
            is_used,
            member[:0],
            solids.select(member // size),
        )

    def _subdivision(self, coarse: Level, fine: Level) -> Subdivision:
        """Any one fragment of a fine spline tells which coarse ones it is a part of."""
        width, cells = self.element.width, take(fine.cells, fine.fragments)
        kinds = cell_keys(cells % 2 * width + fine.index - cells, [2 * width] * self.element.dim)
        parents = take(fine.parents, fine.fragments)
        return Subdivision(coarse.functions, coarse.count, parents, kinds, self.element.subdivision)

    @property
    def unknowns(self) -> list[int]:
        """Of each solid, without the splines that finer ones span."""
        counts = [self._offsets.new_zeros(self.levels[0].by_solid.count)]
        for level in self.levels[max(self.base, 0) :]:
            on_leaves = torch.zeros_like(level.is_used)
            on_leaves[take(level.functions, level.leaves)] = True
            counts.append(level.by_solid.each(on_leaves & level.is_used))
        return (torch.stack(counts).sum(0) * self.components).tolist()

    @property
    def by_solid(self) -> BySolid:
        """Of the rows of a vector."""
        solids = torch.cat([level.by_solid.solids for level in self.levels])
        return BySolid(solids.repeat_interleave(self.components), self.levels[0].by_solid.count)

    def constant(self) -> Tensor:
        """[N m, 1]: the field that is 1 in each component."""
        first = self.levels[0]
        ones = first.is_used.repeat_interleave(self.components).to(first.steps)
        return torch.cat([ones, ones.new_zeros(sum(self.sizes[1:]))])[:, None]

    def accumulated(self, vector: Tensor) -> list[Tensor]:
        """Per level, its own coefficients and all coarser ones in its splines."""
        first, *rest = vector.split(self.sizes)
        found = [first]
        for position, part in enumerate(rest, 1):
            found.append(self.prolonged(position, found[-1]).add_(part))
        return found

    def collected(self, images: dict[int, Tensor]) -> Tensor:
        """The transpose of `accumulated`, on the splines in use. `images` go by the position of
        their level, and some may be missing."""
        found, columns = [], next(iter(images.values())).shape[1]
        total = self.levels[0].steps.new_zeros(self.sizes[-1], columns)
        for position, level in reversed(list(enumerate(self.levels))):
            total = total + images[position] if position in images else total
            found.append((total.view(level.count, -1) * level.is_used[:, None]).view_as(total))
            total = self.restricted(position, total) if position else total
        return torch.cat(found[::-1])

    def on_fragments(self, vector: Tensor) -> dict[int, Tensor]:
        """By the depth of each layer with leaves, [n, R, m, W]. On leaves these give the field."""
        pairs = enumerate(zip(self.levels, self.accumulated(vector), strict=True), -self.base)
        return {
            depth: on_cells(x.view(level.count, self.components, -1), level.functions)
            for depth, (level, x) in pairs
            if len(level.leaves)
        }

    def tested(self, loads: dict[int, Tensor]) -> Tensor:
        """The transpose of `on_fragments`."""
        return self.summed((depth, numbers(len(x), x), x) for depth, x in loads.items())

    def summed(self, loads: Iterable[tuple[int, Tensor, Tensor]]) -> Tensor:
        """The vector of some loads [n, R, m, W], each after its depth and its fragments [n]."""
        images: dict[int, Tensor] = {}
        for depth, fragments, own in loads:
            position, (_, columns, components, _) = depth + self.base, own.shape
            level = self.levels[position]
            if position not in images:
                images[position] = own.new_zeros(self.sizes[position], columns)
            rows = own.transpose(1, 3).reshape(-1, components * columns)
            add_rows(
                images[position].view(level.count, -1),
                take(level.functions, fragments).flatten(),
                rows,
            )
        return self.collected(images)

    def taken_from(self, coarser: "Splines", vector: Tensor) -> Tensor:
        """The same field, from a space on the same tree before it was split further."""
        parts = [vector.new_zeros(x.count, self.components, vector.shape[1]) for x in self.levels]
        olds = zip(coarser.levels, vector.split(coarser.sizes), strict=True)
        for (old, values), level, part in zip(olds, self.levels, parts, strict=False):
            kept = level.functions[: len(old.functions)].flatten()
            moved = take(kept, any_of(old.functions.flatten(), old.count))
            part.index_add_(0, moved, values.view(old.count, self.components, -1))
        return torch.cat(parts).flatten(0, 1)
