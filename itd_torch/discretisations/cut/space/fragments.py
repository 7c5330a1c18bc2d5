"""The connected parts of the solid within each cell, and the faces through which they join.

The polygons of a cell form connected sheets, each of which divides the cell in two. Sheets that
are on the same side of every sheet bound the same fragment. So a slit parts the solid exactly,
however narrow it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    any_of,
    batches,
    cell_keys,
    expand,
    extremes,
    numbers,
    scrambled,
    take,
    totals,
    where,
)

from ....kernels.graphs import components, equal_pairs
from .pieces import Pieces, Simplices, cross
from .polygons import Polygons

_PAIRS = 1 << 16
#: A sheet that cuts off less of its cell than this is asked which side is solid.
_DOUBTFUL = 1e-3
# Points that no symmetry of a part is likely to pass through.
_IN_CELL, _IN_TRIANGLE = (0.5137, 0.4729, 0.5311), (0.3391, 0.3107, 0.3502)


@dataclass
class Fragments:
    cells: Tensor  # [n, d]
    parents: Tensor  # [n], in the next coarser layer
    volumes: Tensor  # [n], as shares of a cell
    openings: Tensor  # [n, 2 d], the open share of each face of the cell
    #: [n]: the whole cells that the integrals over its pieces leave out.
    wholes: Tensor
    is_cut: Tensor

    def __len__(self) -> int:
        return len(self.cells)

    def select(self, index: Tensor) -> "Fragments":
        return Fragments(*(take(x, index) for x in vars(self).values()))

    def __add__(self, other: "Fragments") -> "Fragments":
        return Fragments(
            *map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def uncut(cells: Tensor, parents: Tensor) -> Fragments:
    ones = torch.ones_like(parents, dtype=torch.float64)
    return Fragments(
        cells, parents, ones, ones[:, None].repeat(1, 2 * cells.shape[1]), ones, ones < 0
    )


class _Sides:
    """Tells which side of a sheet a point of its cell is on, by a segment to a point of it."""

    def __init__(self, triangles: Simplices, sheets: Tensor, count: int) -> None:
        self.corners, self.order = triangles.corners, sheets.sort(stable=True)[1]
        self.sizes = sheets.bincount(minlength=count)
        areas = triangles.normals.abs().sum(0)
        is_largest = areas == take(extremes(areas, sheets, count, "amax"), sheets)
        self.largest = extremes(numbers(len(areas), areas) * is_largest, sheets, count, "amax")
        self.normals = triangles.normals[:, self.largest]
        self.marks = areas.new_tensor(_IN_TRIANGLE) @ self.corners[..., self.largest]

    def is_behind(self, points: Tensor, sheets: Tensor) -> Tensor:
        """For points [3, N], each with its sheet."""
        rays = self.marks[:, sheets] - points
        firsts, sizes = take(self.sizes.cumsum(0) - self.sizes, sheets), take(self.sizes, sheets)
        crossings, targets = torch.zeros_like(sheets), take(self.largest, sheets)
        rows = self.corners.flatten(0, 1)
        for part in batches(sizes, _PAIRS):
            query, place = expand(sizes[part])
            query += part.start
            triangle = take(self.order, take(firsts, query) + place)
            corners = torch.stack([take(row, triangle) for row in rows]).view(3, 3, -1)
            a, b, c = (corners - points.index_select(1, query)[:, None]).unbind(1)
            ray, spanned = rays.index_select(1, query), cross(b, c)
            turned = cross(ray, a)
            first, second, third = (ray * spanned).sum(0), -(turned * c).sum(0), (turned * b).sum(0)
            # The ray is a positive sum of the corners, and long enough to reach their plane.
            volume = (a * spanned).sum(0)
            sign = volume.sign()
            is_met = (first * sign > 0) & (second * sign > 0) & (third * sign > 0)
            is_met &= (first + second + third) * sign > volume * sign
            crossings.index_add_(0, query, (is_met & (triangle != take(targets, query))).long())
        return ((rays * self.normals[:, sheets]).sum(0) > 0) ^ (crossings % 2 == 1)


def _sheets(polygons: Polygons, keys: Tensor) -> tuple[Tensor, int]:
    edges = where(polygons.labels >= 0)
    owners = take(polygons.polygons, edges)
    one, other = equal_pairs(take(polygons.labels, edges) + take(scrambled(keys), owners))
    return components(take(owners, one), take(owners, other), len(keys))


def cut_fragments(pieces: Pieces, counts: Sequence[int]) -> tuple[Fragments, Tensor]:
    """The fragments that the pieces bound, on a grid of `counts` cells; and each polygon's."""
    polygons, dim = pieces.polygons, len(counts)
    keys = cell_keys(polygons.cells, counts)
    sheets, count = _sheets(polygons, keys)
    members = any_of(sheets, count)
    sides = _Sides(pieces.triangles, take(sheets, pieces.triangles.polygons), count)

    def by_sheet(simplices: Simplices, values: Tensor) -> Tensor:
        owners = take(sheets, simplices.polygons)
        return torch.stack([totals(row, owners, count) for row in values], 1)

    moments = [by_sheet(x, x.normals * x.corners.mean(1)) for x in pieces.chain]
    raw = torch.stack([moment[:, -1] for moment in moments]).sum(0)
    wholes = -raw.floor()
    doubtful = where((raw - raw.round()).abs() < _DOUBTFUL)
    inner = raw.new_tensor(_IN_CELL)[:, None].expand(3, len(doubtful))
    wholes[doubtful] = sides.is_behind(inner, doubtful).to(raw) - raw[doubtful].round()

    sorted_keys, order = take(keys, members).sort(stable=True)
    _, cell, sizes = sorted_keys.unique_consecutive(return_inverse=True, return_counts=True)
    own, place = expand(take(sizes, cell))
    own, other = (
        take(order, own),
        take(order, take(take(sizes.cumsum(0) - sizes, cell), own) + place),
    )
    own, other = own[own != other], other[own != other]
    marks = scrambled(numbers(count, own))
    behind = sides.is_behind(sides.marks[:, own], other)
    alike = equal_pairs(take(marks.index_add(0, own, take(marks, other) * behind), order))
    found, total = components(*alike, count)
    fragment = torch.empty_like(found).index_copy_(0, order, found)

    wholes = totals(wholes - 1, fragment, total) + 1
    volumes = totals(raw, fragment, total) + wholes
    upper = volumes[:, None] - totals(moments[0], fragment, total)
    lower = upper + totals(by_sheet(pieces.surface, pieces.surface.normals), fragment, total)
    member = take(members, any_of(fragment, total))
    fragments = Fragments(
        take(polygons.cells, member)[:, :dim],
        take(polygons.owners, member),
        volumes,
        torch.stack([lower, upper], 2).flatten(1),
        wholes,
        torch.ones_like(member, dtype=torch.bool),
    )
    return fragments, take(fragment, sheets)


def filled(fragments: Fragments, counts: Sequence[int], spans: Sequence[int]) -> Fragments:
    """With the uncut cells that open faces lead to, within blocks of `spans` cells."""
    dim = len(counts)
    for side in reversed(range(2 * dim)):
        axis, cells = side // 2, fragments.cells
        order = [*(a for a in range(dim) if a != axis), axis]
        step, place = (1 if side % 2 else -1), cells[:, axis] % spans[axis]
        keys = step * cell_keys(cells[:, order], [counts[a] for a in order])
        known = torch.cat([keys.sort()[0], keys.new_tensor([1 << 62])])
        gaps = take(known, torch.searchsorted(known, keys, right=True)) - keys - 1
        room = spans[axis] - 1 - place if side % 2 else place
        source, ahead = expand(gaps.minimum(room) * (fragments.openings[:, side] > 0.5))
        if len(source):
            new = take(cells, source)
            new[:, axis] += step * (ahead + 1)
            fragments = fragments + uncut(new, take(fragments.parents, source))
    return fragments


@dataclass
class Passages:
    """Open faces of fragments. Two with the same key are the two sides of one passage."""

    keys: Tensor
    fragments: Tensor
    sides: Tensor

    def select(self, index: Tensor) -> "Passages":
        return Passages(*(take(x, index) for x in vars(self).values()))


def passages(fragments: Fragments, polygons: Polygons, counts: Sequence[int]) -> Passages:
    """One for each polygon that goes on into the next cell, and each face that is wholly open."""
    dim = len(counts)
    edges, sides, names = polygons.traces()
    if dim == 2:
        edges, sides, names = (x[sides < 4] for x in (edges, sides, names))
    owners = take(polygons.owners, take(polygons.polygons, edges))
    is_whole = (fragments.openings > 0.5).flatten().index_fill_(0, 2 * dim * owners + sides, False)
    whole = where(is_whole)
    owners, sides = torch.cat([owners, whole // (2 * dim)]), torch.cat([sides, whole % (2 * dim)])
    names = torch.cat([names, torch.full_like(whole, -1)])
    every = numbers(2 * dim, sides)
    ahead = (every[:, None] == 2 * every[:dim] + 1).long()
    faces = cell_keys(fragments.cells[:, None] + ahead, [n + 1 for n in counts])
    faces = scrambled(scrambled(faces) + every // 2).flatten()
    return Passages(take(faces, 2 * dim * owners + sides) + names, owners, sides)
