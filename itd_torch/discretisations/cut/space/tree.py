"""The fragments of a solid on a grid, and on its halvings where they are wanted."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.errors import TangledError
from geometry_models.support.indexing import (
    batches,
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
from ....linalg.by_solid import BySolid
from .creases import Creases
from .fragments import Fragments, Passages, cut_fragments, filled, passages, uncut
from .pieces import Pieces, Simplices
from .polygons import Polygons, joined

#: Per axis, the fragments below and above each open face.
Links = list[tuple[Tensor, Tensor]]
#: In cells. A surface that passes through itself can put a whole cell on the wrong side.
_MOST_LOST = 0.3


class TangledSolidsError(TangledError):
    def __init__(self, solids: set[int]) -> None:
        super().__init__("The surface passes through itself")
        self.solids = solids


@dataclass
class Layer:
    """The fragments of one depth. All that share a cell are leaves, or none."""

    counts: tuple[int, ...]  # of cells in the whole grid
    steps: Tensor  # [d]
    fragments: Fragments
    is_leaf: Tensor
    links: Links
    #: Open faces that lead to a cell which this layer lacks.
    frontier: Passages
    polygons: Polygons  # of the leaves
    #: So many cells apart along the first axis stand so many solids, each on a copy of the grid.
    pitch: int
    solids: int

    def by_solid(self, fragments: Tensor | None = None) -> BySolid:
        """Of these fragments, or of all."""
        along = self.fragments.cells[:, 0]
        along = along if fragments is None else take(along, fragments)
        return BySolid.one(along) if self.solids == 1 else BySolid(along // self.pitch, self.solids)

    def own_cells(self, fragments: Tensor) -> Tensor:
        """Each on the grid of its own solid."""
        cells = take(self.fragments.cells, fragments)
        cells[:, 0] %= self.pitch
        return cells

    @property
    def keys(self) -> Tensor:
        return cell_keys(self.fragments.cells, self.counts)

    def corners_in(self, is_chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The corners of the surface within these leaves: their fragments [N] and places [N, d]."""
        polygons = self.polygons
        edges = where(take(take(is_chosen, polygons.owners), polygons.polygons))
        own = take(polygons.polygons, edges)
        places = polygons.local(take(polygons.starts, edges), own)
        return take(polygons.owners, own), places[: len(self.counts)].T

    def nearby_volumes(self) -> Tensor:
        """[n]: of each fragment, with a part of those that hold it through its open faces."""
        parts = self.fragments
        total = parts.volumes.clamp_min(0)
        for axis, (lower, upper) in enumerate(self.links):
            shares = take(parts.openings[:, 2 * axis + 1], lower).clamp_min(0) / 2
            for own, other in ((lower, upper), (upper, lower)):
                total = total + totals(shares * take(parts.volumes, other), own, len(total))
        return total * self.steps.prod()


@dataclass
class Leaves:
    """Some leaves of one layer, with their boundary."""

    depth: int
    index: Tensor  # [n], rising, in the layer
    chain: list[Simplices]  # as `Pieces` has it
    owners: Tensor  # [P], the position among all leaves of each polygon's fragment
    facets: Tensor  # [P]
    first: int = 0  # the position of these

    def parts(self, most: int) -> Iterator["Leaves"]:
        """With about `most` leaves and simplices each."""
        keys = [take(self.owners, simplices.polygons).sort(stable=True) for simplices in self.chain]
        for part in batches(1 + keys[0][0].bincount(minlength=len(self.index)), most):
            ends = self.index.new_tensor([part.start, part.stop])
            rows = [
                order[slice(*torch.searchsorted(owners, ends).tolist())] for owners, order in keys
            ]
            chain = [simplices.select(x) for simplices, x in zip(self.chain, rows, strict=True)]
            yield replace(self, index=self.index[part], chain=chain, first=part.start)

    def leaves_of(self, simplices: Simplices) -> Tensor:
        return take(self.owners, simplices.polygons) - self.first


class Tree:
    def __init__(self, surfaces: Sequence[Surface], grid: Grid, is_fitted: bool = False) -> None:
        """Of solids that are to stand side by side."""
        surface = Surface.joined(surfaces)
        self.solids, self.pitch = len(surfaces), 1 << grid.cells[0].bit_length()
        #: [solids]: how far the facets of each may be off.
        self.deviations = grid.box.new_tensor([x.deviation for x in surfaces])
        volumes = grid.box.new_tensor([x.measures.volume for x in surfaces])
        self.surface, self.grid, self.layers = surface, grid, list[Layer]()
        polygons = Polygons.of(surface, grid, is_fitted)
        if surface.solids is not None:
            polygons = polygons.shifted(self.pitch * take(surface.solids, polygons.facets))
        filling = volumes * math.prod(grid.cells) / grid.sides.prod()
        none = polygons.owners[:0]
        #: By depth, the cells to split before the next solve.
        self.wanted: list[Tensor] = []
        #: The leaves that the last change made, until they are integrated.
        self.fresh = [self._grow(0, polygons, uncut(none.view(0, grid.dim), none), filling)]

    @cached_property
    def creases(self) -> Creases:
        return Creases(self.surface)

    def world(self, depth: int, fragments: Tensor, places: Tensor | float) -> Tensor:
        """[N, d], from places within the cells of these fragments."""
        layer = self.layers[depth]
        return self.grid.box[0] + (layer.own_cells(fragments) + places) * layer.steps

    def _grow(self, depth: int, polygons: Polygons, whole: Fragments, volumes: Tensor) -> Leaves:
        """Add the children of the fragments, or at first of the solids, with these `volumes`, in
        cells of the new depth."""
        dim, own = self.grid.dim, [n << depth for n in self.grid.cells]
        counts = (own[0] + ((self.solids - 1) * self.pitch << depth), *own[1:])
        pieces, fragments = Pieces(polygons, dim), whole
        if len(polygons.cells):
            fragments, owners = cut_fragments(pieces, counts)
            spans = [2] * dim if depth else [min(self.pitch, counts[0]), *counts[1:]]
            fragments = filled(fragments, counts, spans) + whole
            self._refuse_tangles(depth, fragments, volumes)
            order = cell_keys(fragments.cells, counts).sort(stable=True)[1]
            fragments = fragments.select(order)
            polygons = replace(polygons, owners=take(order.argsort(), owners))
        new, none = passages(fragments, polygons, counts), fragments.parents[:0]
        if depth == len(self.layers):
            steps = self.grid.sides / self.grid.box.new_tensor(own)
            empty = fragments.select(none), none > 0, [(none, none)] * dim, new.select(none)
            bare = Polygons(
                polygons.points[:, :0], none, none, none, none, polygons.cells[:0], none, none
            )
            self.layers.append(Layer(counts, steps, *empty, bare, self.pitch << depth, self.solids))
        layer = self.layers[depth]
        start, old = len(layer.fragments), layer.frontier
        layer.fragments = layer.fragments + fragments
        layer.is_leaf = torch.cat([layer.is_leaf, torch.ones_like(fragments.is_cut)])
        layer.polygons = joined(layer.polygons, replace(polygons, owners=polygons.owners + start))
        new.fragments += start
        _link(
            layer,
            Passages(*map(torch.cat, zip(vars(old).values(), vars(new).values(), strict=True))),
        )
        return Leaves(
            depth,
            start + numbers(len(fragments), none),
            pieces.chain,
            polygons.owners,
            polygons.facets,
        )

    def _refuse_tangles(self, depth: int, children: Fragments, volumes: Tensor) -> None:
        solids = children.cells[:, 0] // (self.pitch << depth)
        parents, owners = solids, numbers(self.solids, solids)
        if depth:
            parents, owners = children.parents, self.layers[depth - 1].by_solid().solids
        lost = totals(children.volumes, parents, len(volumes)) - volumes
        faults = torch.cat([lost.abs(), (children.volumes - 0.5).abs() - 0.5])
        if faults.max() > _MOST_LOST:
            raise TangledSolidsError({*torch.cat([owners, solids])[faults > _MOST_LOST].tolist()})

    def leaves(self) -> list[Leaves]:
        found = []
        for depth, layer in enumerate(self.layers):
            if len(index := where(layer.is_leaf)):
                owners = take(layer.is_leaf.cumsum(0) - 1, layer.polygons.owners)
                found.append(
                    Leaves(
                        depth,
                        index,
                        Pieces(layer.polygons, self.grid.dim).chain,
                        owners,
                        layer.polygons.facets,
                    )
                )
        return found

    def bodies(self) -> tuple[Tensor, int]:
        """The connected piece of the solid that each fragment of the first layer is in."""
        base = self.layers[0]
        return _connected(base.links, len(base.fragments))

    def closure(self, marked: list[Tensor]) -> list[Tensor]:
        """Per layer, the keys of the cells to split so that finer splines can cover the marked
        fragments: their own, those about them, and the coarser ones that hold any of these."""
        dim, wanted = self.grid.dim, []
        shifts = torch.cartesian_prod(*[marked[0].new_tensor([-1, 0, 1])] * dim)
        cells = marked[0].new_zeros(0, dim)
        for layer, index in zip(reversed(self.layers), reversed(marked), strict=True):
            last = cells.new_tensor(layer.counts) - 1
            around = (take(layer.fragments.cells, index)[:, None] + shifts).flatten(0, 1)
            cells = torch.cat([cells, around.clamp_min(0).minimum(last)])
            keys, order = cell_keys(cells, layer.counts).sort()
            keys, sizes = keys.unique_consecutive(return_counts=True)
            wanted.append(keys)
            cells = take(cells, take(order, sizes.cumsum(0) - 1)) // 2
        return wanted[::-1]

    def split(self, wanted: list[Tensor], solids: Set[int] = frozenset({0})) -> set[int]:
        """Within these of several solids, save those that prove to be tangled. Returns the rest."""
        # A copy would only cost memory where no other solid is left to go on with.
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
        dim, self.fresh = self.grid.dim, []
        corners = torch.cartesian_prod(*[wanted[0].new_tensor([0, 1])] * dim)
        for depth, keys in enumerate(wanted):
            layer = self.layers[depth]
            is_split = layer.is_leaf & lookup(keys, layer.keys)[1]
            is_split &= layer.by_solid().at_rows(are_open)[:, 0] > 0
            if not is_split.any():
                continue
            goes = take(is_split, layer.polygons.owners)
            polygons, layer.polygons = layer.polygons.select(goes), layer.polygons.select(~goes)
            layer.is_leaf = layer.is_leaf & ~is_split
            whole = where(is_split & ~layer.fragments.is_cut)
            cells = (2 * take(layer.fragments.cells, whole)[:, None] + corners).flatten(0, 1)
            children = uncut(cells, whole.repeat_interleave(len(corners)))
            volumes = layer.fragments.volumes * is_split * len(corners)
            self.fresh.append(self._grow(depth + 1, polygons.halved(dim), children, volumes))


def _connected(links: Links, count: int) -> tuple[Tensor, int]:
    lower, upper = map(torch.cat, zip(*links, strict=True))
    return components(lower, upper, count)


def _link(layer: Layer, faces: Passages) -> None:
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
    """Join the fragments that connect within each block of 2^d cells.

    Returns each one's parent, and the parents' cells and links.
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
