"""Hierarchical B-splines on the fragments of a tree: the degrees of freedom.

Each layer of the tree has the uniform splines of its grid, and the field is the sum over all
levels. This departs from the textbook's hierarchical basis in two ways:

- A spline has one unknown for each connected piece of its support within the solid, so it carries
  nothing across a gap.
- A level's splines are in use where their whole support is in that level, as usual. But the coarser
  ones beneath them are not removed. The coefficients of a field are then not unique, which CG does
  not mind, and each level is also a level of the multigrid.

For the multigrid, coarser levels are added below the first grid by merging its cells. So a level's
position in the list of levels is its depth in the tree plus `Splines.base`.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: n fragments with W splines on each, N splines, m components and R load cases.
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
from .joints import PieceTraits
from .layers import Links
from .ties import Ties
from .tree import CellTree, merged

#: Levels are added below the first grid until one has no more unknowns than this for any solid.
COARSEST = 700


@dataclass
class Level:
    """The splines of one grid, and the fragments that they are on."""

    #: [n, d]: the cell of each fragment.
    cells: Tensor
    #: [d]: the lengths of a cell's sides.
    steps: Tensor
    #: [n]: the fragment of the next coarser level that each is a part of.
    parents: Tensor
    #: [n, W]: the splines on each fragment.
    functions: Tensor
    #: [N, d]: the position of each spline on the grid.
    index: Tensor
    #: [N]: one of the fragments that each spline is on.
    fragments: Tensor
    #: [N]: whether each spline is a degree of freedom. The others only carry the coarser levels.
    is_used: Tensor
    #: The numbers of the fragments that are not split.
    leaves: Tensor
    #: The solid that each spline belongs to.
    by_solid: BySolid
    #: In an assembly, a row for the piece that each fragment is in.
    pieces: PieceTraits | None = None

    @property
    def most_used(self) -> int:
        """The largest number of splines in use on any one solid."""
        return int(self.by_solid.each(self.is_used).max())

    @property
    def count(self) -> int:
        return len(self.index)


def _numbered(count: int, links: Links, width: int) -> tuple[Tensor, int]:
    """Number the splines on `count` fragments. Returns their numbers [n, W], and how many there
    are.

    Across a link, function j + 1 of the lower fragment is function j of the upper one. A spline is
    a connected component of that relation. Taking one axis at a time keeps the graphs small.
    """
    local = numbers(width, links[0][0])
    groups = numbers(count, local)[:, None]
    for lower, upper in links:
        below, above = distinct_pairs(take(groups, lower), take(groups, upper), count)
        ends = width * below[:, None] + local[1:], width * above[:, None] + local[:-1]
        labels, count = components(ends[0].flatten(), ends[1].flatten(), width * count)
        groups = take(labels, width * groups[..., None] + local).flatten(1)
    return groups, count


class Splines:
    """All levels of splines on a tree, coarsest first.

    A vector [N m, R] holds the coefficients of all levels, one level after another. `sizes` are the
    numbers of its rows that each level has.
    """

    def __init__(
        self,
        tree: CellTree,
        element: Element,
        components: int,
        is_solved: Tensor,
        halvings: int | None = None,
        pieces: PieceTraits | None = None,
    ) -> None:
        """`is_solved` marks the fragments of the first layer that take part. `halvings` fixes the
        number of levels below the first grid, which is otherwise chosen by `COARSEST`. `pieces`
        has a row for each piece of an assembly."""
        self.element, self.components = element, components
        self._offsets = torch.cartesian_prod(*[numbers(element.width, is_solved)] * element.dim)
        self.levels, base = [], tree.layers[0]
        for depth, layer in enumerate(tree.layers):
            fragments = layer.fragments
            is_solved = take(is_solved, fragments.parents) if depth else is_solved
            level = self._level(
                fragments.cells,
                layer.steps,
                layer.links,
                layer.frontier,
                layer.by_solid(),
                tree.ties,
            )
            level.is_used[level.functions[~is_solved]] = False
            level.parents, level.leaves = fragments.parents, where(layer.is_leaf)
            if pieces is not None:
                every = numbers(len(fragments), is_solved)
                level.pieces = pieces.select(layer.pieces(every))
            self.levels.append(level)
        if not element.subdivides:
            self.levels = self.levels[-1:]
        links, solids, ties = base.links, base.by_solid(), tree.ties
        while element.subdivides and self._needs_coarser_level(tree, halvings):
            first = self.levels[0]
            first.parents, cells, links = merged(first.cells, links)
            solids = solids.select(any_of(first.parents, len(cells)))
            ties = ties and ties.coarsened(first.cells, first.parents)
            level = self._level(cells, 2 * first.steps, links, None, solids, ties)
            if first.pieces is not None:
                level.pieces = first.pieces.select(any_of(first.parents, len(cells)))
            level.is_used.fill_(False)
            is_live = take(first.is_used, first.functions[:, 0])
            level.is_used[level.functions[first.parents[is_live]]] = True
            self.levels.insert(0, level)
        #: Added to a depth in the tree, this gives a position among the levels.
        self.base = len(self.levels) - len(tree.layers)
        #: The two-scale relation between each level and the next.
        self.subdivisions = [self._subdivision(*pair) for pair in itertools.pairwise(self.levels)]
        self._transfers = list(map(transfers, self.subdivisions))
        self.sizes = [level.count * components for level in self.levels]
        self._unused: dict[tuple[int, ...], Tensor] = {}

    def _needs_coarser_level(self, tree: CellTree, halvings: int | None) -> bool:
        """Whether to add another level below the coarsest. None is added once each solid is in a
        single cell."""
        added, first = len(self.levels) - len(tree.layers), self.levels[0]
        if halvings is not None:
            return added < halvings
        # At least one level is added, since its solution gives the first estimate of the error.
        is_large = first.most_used * self.components > COARSEST
        return bool(
            (is_large or not added)
            and (
                first.cells[:, 1:].any() or (first.cells[:, 0] % max(1, tree.pitch >> added)).any()
            )
        )

    @property
    def covering(self) -> int:
        """The position of the finest level that covers the solid. The coarser ones add nothing to
        its span, so a solver may leave their rows out."""
        return min(max(self.base, 0), len(self.levels) - 1)

    def scalar(self) -> "Splines":
        """The same splines, for a field of one component."""
        splines = copy.copy(self)
        splines.components, splines.sizes = 1, [level.count for level in self.levels]
        return splines

    def prolonged(self, position: int, coarse: Tensor) -> Tensor:
        """A field's coefficients on the level at `position`, from those on the level before."""
        by_spline = coarse.reshape(self.levels[position - 1].count, -1)
        return self._transfers[position - 1][0](by_spline).view(self.sizes[position], -1)

    def restricted(self, position: int, fine: Tensor) -> Tensor:
        """The transpose of `prolonged`."""
        by_spline = fine.reshape(self.levels[position].count, -1)
        return self._transfers[position - 1][1](by_spline).view(self.sizes[position - 1], -1)

    def _level(
        self,
        cells: Tensor,
        steps: Tensor,
        links: Links,
        frontier: Passages | None,
        solids: BySolid,
        ties: Ties | None,
    ) -> Level:
        """The level on these fragments, as yet without its parents and leaves."""
        functions, count = _numbered(len(cells), links, self.element.width)
        if ties is not None:
            functions, count = ties.joined(functions, count, self.element.width)
        occurrences = any_of(functions.flatten(), count)
        size = len(self._offsets)
        index = take(cells, occurrences // size) + take(self._offsets, occurrences % size)
        is_used = torch.ones_like(occurrences, dtype=torch.bool)
        if frontier is not None:
            # A spline that reaches across the frontier has part of its support outside the level.
            owners, sides = distinct_pairs(frontier.fragments, frontier.sides, 2 * len(steps))
            offsets = self._offsets.T
            spans = torch.stack([offsets < self.element.width - 1, offsets > 0], 1).flatten(0, 1)
            is_used[take(functions, owners)[take(spans, sides)]] = False
        return Level(
            cells=cells,
            steps=steps,
            parents=occurrences[:0],
            functions=functions,
            index=index,
            fragments=occurrences // size,
            is_used=is_used,
            leaves=occurrences[:0],
            by_solid=solids.select(occurrences // size),
        )

    def _subdivision(self, coarse: Level, fine: Level) -> Subdivision:
        """The two-scale relation. Any one fragment of a fine spline tells which coarse splines
        contribute to it."""
        width, cells = self.element.width, take(fine.cells, fine.fragments)
        kinds = cell_keys(cells % 2 * width + fine.index - cells, [2 * width] * self.element.dim)
        parents = take(fine.parents, fine.fragments)
        return Subdivision(coarse.functions, coarse.count, parents, kinds, self.element.subdivision)

    @property
    def unknowns(self) -> list[int]:
        """The number of degrees of freedom of each solid, without the splines that are on no leaf,
        which finer ones span."""
        counts = [self._offsets.new_zeros(self.levels[0].by_solid.count)]
        for level in self.levels[max(self.base, 0) :]:
            on_leaves = torch.zeros_like(level.is_used)
            on_leaves[take(level.functions, level.leaves)] = True
            counts.append(level.by_solid.each(on_leaves & level.is_used))
        return (torch.stack(counts).sum(0) * self.components).tolist()

    @property
    def by_solid(self) -> BySolid:
        """The solid that each row of a vector belongs to."""
        solids = torch.cat([level.by_solid.solids for level in self.levels])
        return BySolid(solids.repeat_interleave(self.components), self.levels[0].by_solid.count)

    def constant(self) -> Tensor:
        """[N m, 1]: the field that is 1 in each component."""
        first = self.levels[0]
        ones = first.is_used.repeat_interleave(self.components).to(first.steps)
        return torch.cat([ones, ones.new_zeros(sum(self.sizes[1:]))])[:, None]

    def accumulated(self, vector: Tensor, start: int = 0) -> list[Tensor]:
        """For each level from the position `start` on, the sum of its own and all coarser parts of
        the vector, in its splines. The vector has the rows of those levels."""
        first, *rest = vector.split(self.sizes[start:])
        sums = [first]
        for position, part in enumerate(rest, start + 1):
            sums.append(self.prolonged(position, sums[-1]).add_(part))
        return sums

    def collected(self, images: dict[int, Tensor], start: int = 0) -> Tensor:
        """The transpose of `accumulated`, with zeros for the splines that are not in use. The keys
        of `images` are the positions of levels, and a missing level counts as zero."""
        last, any_image = len(self.levels) - 1, next(iter(images.values()))
        total = images.get(last)
        total = any_image.new_zeros(self.sizes[-1], any_image.shape[1]) if total is None else total
        parts = [total]
        for position in reversed(range(start, last)):
            total = self.restricted(position + 1, total)
            parts.append(total := total.add_(images[position]) if position in images else total)
        return torch.cat(parts[::-1]).index_fill_(0, self._unused_rows(start), 0)

    def from_covering(self, vector: Tensor) -> Tensor:
        """The same field as a vector that has only the rows from the level `covering` on."""
        parts = list(vector.split(self.sizes))
        for position in range(1, self.covering + 1):
            parts[position] = self.prolonged(position, parts[position - 1]).add_(parts[position])
        return torch.cat(parts[self.covering :])

    def with_coarser(self, loads: Tensor) -> Tensor:
        """The transpose of `from_covering`."""
        parts = [loads]
        for position in range(self.covering, 0, -1):
            parts.append(self.restricted(position, parts[-1][: self.sizes[position]]))
        return torch.cat(parts[::-1])

    def _unused_rows(self, start: int) -> Tensor:
        """The rows of the splines that are not in use, in a vector from the level `start` on."""
        if (key := (start, len(self.levels), self.components)) not in self._unused:
            is_used = torch.cat([level.is_used for level in self.levels[start:]])
            self._unused[key] = where(~is_used.repeat_interleave(self.components))
        return self._unused[key]

    def on_fragments(self, vector: Tensor) -> dict[int, Tensor]:
        """For the depth of each layer that has leaves, the coefficients [n, R, m, W] on its
        fragments. On the leaves they give the whole field."""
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
        """Assemble a vector from loads on fragments. Each item is a depth, fragments [n] of that
        layer, and their loads [n, R, m, W]."""
        images: dict[int, Tensor] = {}
        for depth, fragments, values in loads:
            position, (_, columns, components, _) = depth + self.base, values.shape
            level = self.levels[position]
            if position not in images:
                images[position] = values.new_zeros(self.sizes[position], columns)
            rows = values.transpose(1, 3).reshape(-1, components * columns)
            add_rows(
                images[position].view(level.count, -1),
                take(level.functions, fragments).flatten(),
                rows,
            )
        return self.collected(images)

    def taken_from(self, coarser: "Splines", vector: Tensor) -> Tensor:
        """The vector here of a field whose `vector` is in the `coarser` splines, which are those of
        the same tree before it was split further."""
        parts = [vector.new_zeros(x.count, self.components, vector.shape[1]) for x in self.levels]
        old_levels = zip(coarser.levels, vector.split(coarser.sizes), strict=True)
        for (old, values), level, part in zip(old_levels, self.levels, parts, strict=False):
            kept = level.functions[: len(old.functions)].flatten()
            moved = take(kept, any_of(old.functions.flatten(), old.count))
            part.index_add_(0, moved, values.view(old.count, self.components, -1))
        return torch.cat(parts).flatten(0, 1)
