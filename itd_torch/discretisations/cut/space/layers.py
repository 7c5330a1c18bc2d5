"""The fragments at one depth of a tree, and the leaves among them that are to be integrated.

Several solids, or the pieces of an assembly, each have their own copy of the grid. The copies stand
side by side along the first axis, `pitch` cells apart.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    batches,
    cell_keys,
    numbers,
    take,
    totals,
    where,
)

from ....linalg.by_solid import BySolid
from .fragments import Fragments, Passages
from .joints import Copies, on_both_sides
from .pieces import Pieces, Simplices
from .polygons import Polygons

#: For each axis, the pairs of fragments that an open face joins: those below it, and those above.
Links = list[tuple[Tensor, Tensor]]


@dataclass
class Layer(ABC):
    """The n fragments at one depth of the tree. Those that share a cell are split together."""

    #: The number of cells along each axis, if the whole grid were this fine.
    counts: tuple[int, ...]
    #: [d]: the lengths of a cell's sides.
    steps: Tensor
    fragments: Fragments
    is_leaf: Tensor
    links: Links
    #: Open faces that lead to a cell which this layer lacks.
    frontier: Passages
    #: The distance in cells, along the first axis, from one solid's copy of the grid to the next.
    pitch: int
    #: The number of solids.
    solids: int

    def by_solid(self, fragments: Tensor | None = None) -> BySolid:
        """The solid that each of these fragments belongs to; by default, of all fragments."""
        along = self.fragments.cells[:, 0]
        along = along if fragments is None else take(along, fragments)
        return BySolid.one(along) if self.solids == 1 else BySolid(along // self.pitch, self.solids)

    def own_cells(self, fragments: Tensor) -> Tensor:
        """[N, d]: the cells of these fragments, each counted on the grid of its own solid."""
        cells = take(self.fragments.cells, fragments)
        cells[:, 0] %= self.pitch
        return cells

    @property
    def keys(self) -> Tensor:
        """[n]: the flat number of each fragment's cell."""
        return cell_keys(self.cells, self.counts)

    @property
    def cells(self) -> Tensor:
        """[n, d]: the cell of each fragment. The pieces of an assembly share theirs."""
        cells = self.fragments.cells
        is_assembly = self.solids == 1 and self.counts[0] > self.pitch
        return self.own_cells(numbers(len(cells), cells)) if is_assembly else cells

    @property
    def copies(self) -> Copies:
        keys = cell_keys(self.fragments.cells, self.counts)
        return Copies(keys, self.pitch * math.prod(self.counts[1:]))

    def pieces(self, fragments: Tensor) -> Tensor:
        """The piece of an assembly that each of these fragments belongs to."""
        return take(self.fragments.cells[:, 0], fragments) // self.pitch

    @abstractmethod
    def corners_in(self, is_chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Corners of the surface within the leaves that `is_chosen` [n] marks, where a field may be
        largest. Returns their fragments [N], and their places [N, d] within the cells."""

    @abstractmethod
    def walls_of(self, fragments: Tensor) -> tuple[Tensor, Tensor]:
        """The surface of these distinct leaves: the places [T, corner, axis] of its simplices, and
        the position [T] in `fragments` of the leaf that each bounds."""

    def nearby_volumes(self) -> Tensor:
        """[n]: the volume of each fragment, plus half that of each neighbour times the open share
        of the face between them. It is large for a sliver that bulk solid supports."""
        fragments = self.fragments
        total = fragments.volumes.clamp_min(0)
        for axis, (lower, upper) in enumerate(self.links):
            shares = take(fragments.openings[:, 2 * axis + 1], lower).clamp_min(0) / 2
            for fragment, neighbour in ((lower, upper), (upper, lower)):
                total = total + totals(
                    shares * take(fragments.volumes, neighbour), fragment, len(total)
                )
        return total * self.steps.prod()


@dataclass
class FacetLayer(Layer):
    """A layer whose cells were cut by facets."""

    #: The surface within the leaves.
    polygons: Polygons
    #: [F]: in an assembly, the piece across each facet of the surface, or -1.
    partners: Tensor | None = None

    def corners_in(self, is_chosen: Tensor) -> tuple[Tensor, Tensor]:
        polygons = self.polygons
        edges = where(take(take(is_chosen, polygons.owners), polygons.polygons))
        of_edges = take(polygons.polygons, edges)
        places = polygons.local(take(polygons.starts, edges), of_edges)
        return take(polygons.owners, of_edges), places[: len(self.counts)].T

    def walls_of(self, fragments: Tensor) -> tuple[Tensor, Tensor]:
        ranks = torch.full_like(self.keys, -1)
        ranks[fragments] = numbers(len(fragments), ranks)
        polygons = self.polygons.select(take(ranks, self.polygons.owners) >= 0)
        simplices = Pieces(polygons, len(self.counts)).surface
        corners, owners = simplices.corners, take(polygons.owners, simplices.polygons)
        if self.partners is not None:
            across = take(self.partners, take(polygons.facets, simplices.polygons))
            corners, owners = on_both_sides(self.copies, fragments, corners, owners, across)
        return corners.permute(2, 1, 0), take(ranks, owners)


@dataclass
class Leaves:
    """Some leaves of one layer with the surface in them, ready to be integrated."""

    depth: int
    #: [n]: their numbers among the layer's fragments, rising.
    index: Tensor
    #: The simplices that bound them, as in `Pieces.chain`.
    chain: list[Simplices]
    #: [P]: the leaf that each polygon bounds, counted among all leaves before `parts` divided them.
    owners: Tensor
    #: [P]: the facet of the surface that each polygon is a part of.
    facets: Tensor
    #: The position of the first of these leaves in that count.
    first: int = 0
    #: How many leaves take as much memory to integrate as one simplex does.
    per_simplex: int = 1

    def parts(self, most: int, pieces: Tensor | None = None) -> Iterator["Leaves"]:
        """Divide them into runs of about `most` leaves and simplices together. A run also ends
        where the leaves' `pieces` [n] change."""
        keys = [take(self.owners, simplices.polygons).sort(stable=True) for simplices in self.chain]
        sizes = 1 + self.per_simplex * keys[0][0].bincount(minlength=len(self.index))
        starts = {part.start for part in batches(sizes, self.per_simplex * most)}
        if pieces is not None:
            starts |= {*(1 + where(pieces.diff() != 0)).tolist()}
        for part in itertools.starmap(slice, itertools.pairwise([*sorted(starts), len(sizes)])):
            ends = self.index.new_tensor([part.start, part.stop])
            rows = [
                order[slice(*torch.searchsorted(owners, ends).tolist())] for owners, order in keys
            ]
            chain = [simplices.select(x) for simplices, x in zip(self.chain, rows, strict=True)]
            yield replace(self, index=self.index[part], chain=chain, first=part.start)

    def leaves_of(self, simplices: Simplices) -> Tensor:
        """[N]: the position in `index` of the leaf that each simplex bounds."""
        return take(self.owners, simplices.polygons) - self.first
