"""The fragments of a solid on a grid, and on finer grids where it is refined.

Layer 0 is the first grid, and each deeper layer has cells of half the size. A layer holds only the
children of fragments that were split. The fragments that are not split are the leaves, and together
they are the solid.

`CellTree` is all that does not depend on where the fragments come from. `Tree` finds them from
facets, and `VoxelTree` from a scan's voxels. To split a fragment of a `Tree`, its polygons are
clipped again, and the fragments of its children are found from them.

A surface that passes through itself has no proper inside. That shows in the volumes: those of the
children do not add up to their parent's.

Several solids of a family can share a tree. Each has its own copy of the grid, and the copies stand
side by side along the first axis, with a gap between them. So do the pieces of an assembly, which
are one solid: a cell is split in all of them at once, so that the two sides of a joint are always
leaves of one cell.

A fragment is a connected part of the solid within one cell.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.errors import TangledError
from geometry_models.support.indexing import (
    cell_keys,
    lookup,
    numbers,
    take,
    totals,
    where,
)
from geometry_models.surfaces.surface import Surface

from ....fields.grid import Grid
from ....kernels.graphs import components, distinct_pairs, equal_pairs
from .creases import Creases
from .fragments import Fragments, Passages, cut_fragments, filled, passages, uncut
from .layers import FacetLayer, Layer, Leaves, Links
from .pieces import Pieces
from .polygons import Polygons, joined
from .ties import Ties

#: The vertices and facets on which a solution is shown, or a function that makes them when asked.
Shown = tuple[Tensor, Tensor] | Callable[[], tuple[Tensor, Tensor]]
#: The surface counts as tangled if a volume is wrong by more than this many cells.
_MOST_LOST = 0.3


class TangledSolidsError(TangledError):
    """The surfaces of the `solids` with these numbers pass through themselves."""

    def __init__(self, solids: set[int]) -> None:
        super().__init__("The surface passes through itself")
        self.solids = solids


class CellTree(ABC):
    """The layers of fragments of one or more solids. A subclass finds the fragments."""

    def __init__(self, surfaces: Sequence[Surface], grid: Grid) -> None:
        """There is one surface for each solid, and all lie within `grid`."""
        self.surface, self.grid, self.layers = Surface.joined(surfaces), grid, list[Layer]()
        self.solids, self.pitch = len(surfaces), 1 << grid.cells[0].bit_length()
        #: [solids]: how far the facets of each solid may be from its true boundary.
        self.deviations = grid.box.new_tensor([x.deviation for x in surfaces])
        #: For each depth, the keys of the cells to split before the next solve.
        self.wanted: list[Tensor] = []
        #: The leaves that the last change made, until they are integrated.
        self.fresh: list[Leaves] = []
        #: Fragments of the first layer that share splines with no link. Such a tree is not split.
        self.ties: Ties | None = None

    @abstractmethod
    def leaves(self) -> list[Leaves]:
        """All leaves, layer by layer."""

    @abstractmethod
    def _halve(self, depth: int, is_split: Tensor) -> Leaves:
        """Add the children of the fragments that `is_split` [n] marks to the next layer."""

    @abstractmethod
    def on_facets(self, flags: Tensor) -> Tensor:
        """[F]: the `flags` [n] of the first layer's fragments, on the facets that bound them."""

    @abstractmethod
    def shown(self, is_kept: Tensor) -> list[Shown]:
        """For each solid, the closed surface of the first layer's fragments that `is_kept`."""

    def explained(self, reason: str) -> str:
        """The report's `reason`, with where the weights come from if there is a choice."""
        is_scan = self.surface.uncertainty > 0
        return f"{reason}; the weights come from the scan's facets" if is_scan else reason

    @cached_property
    def creases(self) -> Creases:
        return Creases(self.surface)

    def world(self, depth: int, fragments: Tensor, places: Tensor | float) -> Tensor:
        """[N, d]: the coordinates of places, from 0 to 1, within the cells of these fragments."""
        layer = self.layers[depth]
        return self.grid.box[0] + (layer.own_cells(fragments) + places) * layer.steps

    def bodies(self, joints: Sequence[tuple[Tensor, Tensor]] = ()) -> tuple[Tensor, int]:
        """The connected part of the solid [n] that each fragment of the first layer is in, and the
        number of those. `joints` are further pairs of fragments that hold together."""
        base = self.layers[0]
        return _connected([*base.links, *joints], len(base.fragments))

    def closure(self, marked: list[Tensor]) -> list[Tensor]:
        """For each layer, the sorted keys of the cells to split so that finer splines can cover the
        `marked` fragments. These are their own cells, the cells about them, and all coarser cells
        that hold any of those."""
        dim, wanted = self.grid.dim, []
        shifts = torch.cartesian_prod(*[marked[0].new_tensor([-1, 0, 1])] * dim)
        cells = marked[0].new_zeros(0, dim)
        for layer, index in zip(reversed(self.layers), reversed(marked), strict=True):
            last = cells.new_tensor(layer.counts) - 1
            around = (take(layer.cells, index)[:, None] + shifts).flatten(0, 1)
            cells = torch.cat([cells, around.clamp_min(0).minimum(last)])
            keys, order = cell_keys(cells, layer.counts).sort()
            keys, sizes = keys.unique_consecutive(return_counts=True)
            wanted.append(keys)
            cells = take(cells, take(order, sizes.cumsum(0) - 1)) // 2
        return wanted[::-1]

    def split(self, wanted: list[Tensor], solids: Set[int] = frozenset({0})) -> set[int]:
        """Split the `wanted` cells within these `solids`, and return the solids that were split.

        A solid that proves to be tangled is left as it was. If all are, the error is raised.
        """
        # With one solid there is nothing to go back for, and a copy would only cost memory.
        before = [replace(x, links=[*x.links]) for x in self.layers if len(solids) > 1]
        try:
            self._split(wanted, self.grid.box.new_tensor([k in solids for k in range(self.solids)]))
        except TangledSolidsError as error:
            if error.solids >= solids:
                raise
            self.layers = before
            return self.split(wanted, solids - error.solids)
        return set(solids)

    def _split(self, wanted: list[Tensor], are_open: Tensor) -> None:
        """Split the `wanted` cells in the solids that `are_open` [solids] marks."""
        self.fresh = []
        for depth, keys in enumerate(wanted):
            layer = self.layers[depth]
            is_split = layer.is_leaf & lookup(keys, layer.keys)[1]
            is_split &= layer.by_solid().at_rows(are_open)[:, 0] > 0
            if is_split.any():
                layer.is_leaf = layer.is_leaf & ~is_split
                self.fresh.append(self._halve(depth, is_split))


class Tree(CellTree):
    """The tree whose cells are cut by the facets of closed surfaces."""

    layers: list[FacetLayer]  # type: ignore[assignment]

    def __init__(self, surfaces: Sequence[Surface], grid: Grid, is_fitted: bool = False) -> None:
        """Make the first layer. `is_fitted` is that of `Polygons`."""
        super().__init__(surfaces, grid)
        surface, self._surfaces = self.surface, surfaces
        copies, sizes = surface.solids, [x.measures.volume for x in surfaces]
        if surface.assembly is not None:
            copies, sizes = surface.assembly.pieces, surface.assembly.volumes
        #: The number of copies of the grid: one for each solid, or for each piece of an assembly.
        self._copies = len(sizes)
        volumes, polygons = grid.box.new_tensor(sizes), Polygons.of(surface, grid, is_fitted)
        if copies is not None:
            polygons = polygons.shifted(self.pitch * take(copies, polygons.facets))
        volumes_in_cells = volumes * math.prod(grid.cells) / grid.sides.prod()
        none = polygons.owners[:0]
        self.fresh = [
            self._grow(0, polygons, uncut(none.view(0, grid.dim), none), volumes_in_cells)
        ]
        #: The facet and the fragment of each polygon of the first layer, before any was split.
        self._first_owners = self.layers[0].polygons.facets, self.layers[0].polygons.owners

    def _grow(
        self, depth: int, polygons: Polygons, uncut_children: Fragments, volumes: Tensor
    ) -> Leaves:
        """Add new leaves to the layer at `depth`: those that the `polygons` bound, and the
        `uncut_children`.

        `volumes` are what the children of each fragment of the layer above must add up to, in cells
        of the new depth. For the first layer they are the volumes of the solids.
        """
        dim, counts_of_one = self.grid.dim, [n << depth for n in self.grid.cells]
        counts = (counts_of_one[0] + ((self._copies - 1) * self.pitch << depth), *counts_of_one[1:])
        pieces, fragments = Pieces(polygons, dim), uncut_children
        if len(polygons.cells):
            fragments, owners = cut_fragments(pieces, counts)
            spans = [2] * dim if depth else [min(self.pitch, counts[0]), *counts[1:]]
            fragments = filled(fragments, counts, spans) + uncut_children
            self._refuse_tangles(depth, fragments, volumes)
            order = cell_keys(fragments.cells, counts).sort(stable=True)[1]
            fragments = fragments.select(order)
            polygons = replace(polygons, owners=take(order.argsort(), owners))
        new_passages, none = passages(fragments, polygons, counts), fragments.parents[:0]
        if depth == len(self.layers):
            steps = self.grid.sides / self.grid.box.new_tensor(counts_of_one)
            empty = (
                fragments.select(none),
                none > 0,
                [(none, none)] * dim,
                new_passages.select(none),
            )
            no_polygons = Polygons(
                polygons.points[:, :0], none, none, none, none, polygons.cells[:0], none, none
            )
            partners = self.surface.assembly.partners if self.surface.assembly else None
            sizes = self.pitch << depth, self.solids
            self.layers.append(FacetLayer(counts, steps, *empty, *sizes, no_polygons, partners))
        layer = self.layers[depth]
        start, frontier = len(layer.fragments), layer.frontier
        layer.fragments = layer.fragments + fragments
        layer.is_leaf = torch.cat([layer.is_leaf, torch.ones_like(fragments.is_cut)])
        layer.polygons = joined(layer.polygons, replace(polygons, owners=polygons.owners + start))
        new_passages.fragments += start
        _link(layer, frontier + new_passages)
        return Leaves(
            depth,
            start + numbers(len(fragments), none),
            pieces.chain,
            polygons.owners,
            polygons.facets,
        )

    def _refuse_tangles(self, depth: int, children: Fragments, volumes: Tensor) -> None:
        """Raise if the children do not add up to `volumes`, or one's volume is outside 0 to 1."""
        parents = children.cells[:, 0] // (self.pitch << depth)
        # All pieces of an assembly are the one solid 0.
        solids, owners = parents % self.solids, numbers(self._copies, parents) % self.solids
        if depth:
            parents, owners = children.parents, self.layers[depth - 1].by_solid().solids
        lost = totals(children.volumes, parents, len(volumes)) - volumes
        faults = torch.cat([lost.abs(), (children.volumes - 0.5).abs() - 0.5])
        if faults.max() > _MOST_LOST:
            raise TangledSolidsError({*torch.cat([owners, solids])[faults > _MOST_LOST].tolist()})

    def leaves(self) -> list[Leaves]:
        groups = []
        for depth, layer in enumerate(self.layers):
            if len(index := where(layer.is_leaf)):
                owners = take(layer.is_leaf.cumsum(0) - 1, layer.polygons.owners)
                groups.append(
                    Leaves(
                        depth,
                        index,
                        Pieces(layer.polygons, self.grid.dim).chain,
                        owners,
                        layer.polygons.facets,
                    )
                )
        return groups

    def _halve(self, depth: int, is_split: Tensor) -> Leaves:
        layer, dim = self.layers[depth], self.grid.dim
        corners = torch.cartesian_prod(*[layer.fragments.cells.new_tensor([0, 1])] * dim)
        is_clipped = take(is_split, layer.polygons.owners)
        polygons, layer.polygons = (
            layer.polygons.select(is_clipped),
            layer.polygons.select(~is_clipped),
        )
        whole = where(is_split & ~layer.fragments.is_cut)
        cells = (2 * take(layer.fragments.cells, whole)[:, None] + corners).flatten(0, 1)
        children = uncut(cells, whole.repeat_interleave(len(corners)))
        volumes = layer.fragments.volumes * is_split * len(corners)
        return self._grow(depth + 1, polygons.halved(dim), children, volumes)

    def on_facets(self, flags: Tensor) -> Tensor:
        facets, owners = self._first_owners
        return flags.new_zeros(len(self.surface.faces)).index_put_((facets,), take(flags, owners))

    def shown(self, is_kept: Tensor) -> list[Shown]:
        if is_kept.all():
            return [(x.vertices, x.faces) for x in self._surfaces]
        are_kept = self.on_facets(is_kept).split([len(x.faces) for x in self._surfaces])
        return [(x.vertices, x.faces[k]) for x, k in zip(self._surfaces, are_kept, strict=True)]


def _connected(links: Links, count: int) -> tuple[Tensor, int]:
    lower, upper = map(torch.cat, zip(*links, strict=True))
    return components(lower, upper, count)


def _link(layer: Layer, faces: Passages) -> None:
    """Add a link to the layer for each pair of matching passages. The rest become its frontier."""
    one, other = equal_pairs(faces.keys)
    is_open = torch.ones_like(faces.keys, dtype=torch.bool).index_fill_(
        0, torch.cat([one, other]), False
    )
    layer.frontier = faces.select(where(is_open))
    dim, sides = len(layer.counts), take(faces.sides, one)
    one, other = take(faces.fragments, one), take(faces.fragments, other)
    lower, upper = one.where(sides % 2 == 1, other), other.where(sides % 2 == 1, one)
    lower, upper = distinct_pairs(dim * lower + sides // 2, upper, len(layer.fragments))
    for axis, (below, above) in enumerate(layer.links):
        along = where(lower % dim == axis)
        new = take(lower, along) // dim, take(upper, along)
        layer.links[axis] = torch.cat([below, new[0]]), torch.cat([above, new[1]])


def merged(cells: Tensor, links: Links) -> tuple[Tensor, Tensor, Links]:
    """Coarsen a grid: join the fragments that are connected within each block of 2^d cells.

    Returns the parent [n] of each fragment, and the parents' cells and links.
    """
    inner = [take(cells[:, axis], lower) % 2 == 0 for axis, (lower, _) in enumerate(links)]
    within = [(a[is_in], b[is_in]) for (a, b), is_in in zip(links, inner, strict=True)]
    parents, count = _connected(within, len(cells))
    coarse = cells.new_zeros(count, cells.shape[1]).index_copy_(0, parents, cells // 2)
    across = [
        distinct_pairs(take(parents, a[~is_in]), take(parents, b[~is_in]), count)
        for (a, b), is_in in zip(links, inner, strict=True)
    ]
    return parents, coarse, across
