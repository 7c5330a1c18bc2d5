"""Finds the fragments, the connected parts of the solid within each cell, and how they join.

The polygons of a cell form connected sheets, each of which divides the cell in two. Sheets that are
on the same side of every other sheet bound the same fragment. So a slit parts the solid exactly,
however narrow it is.

The divergence theorem gives the rest. In a unit cell, with integrals over a fragment's surface and
n its normal, along each axis a:

    open area of the upper face = volume - integral of x[a] n[a],
    open area of the lower face = open area of the upper face + integral of n[a].

Cells that the surface misses are found by going on through open faces, so nothing is ever stored
for the void. The faces of a cell are numbered 2 a for the lower and 2 a + 1 for the upper.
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
from .tables import Table

#: The pairs of a ray and a triangle that are tested at once.
_PAIRS = 1 << 16
#: If a sheet cuts off less than this share of its cell, rounding could swap solid and void. A ray
#: then decides which side is solid.
_DOUBTFUL = 1e-3
#: Where that ray starts: near the middle of the cell, but off any likely symmetry of a part.
_IN_CELL = 0.5137, 0.4729, 0.5311
#: Where every ray ends: barycentric coordinates near the middle of a triangle, likewise.
_IN_TRIANGLE = 0.3391, 0.3107, 0.3502


@dataclass
class Fragments(Table):
    """n fragments on one grid. An uncut cell in the solid is one fragment."""

    cells: Tensor  # [n, d]
    #: [n]: the fragment of the next coarser layer that each is a part of.
    parents: Tensor
    #: [n]: volumes, as shares of a cell.
    volumes: Tensor
    #: [n, 2 d]: the share of each face of the cell that lies in the fragment.
    openings: Tensor
    #: [n]: how many whole cells to add to the integrals over its chain of `Pieces`. That is 1 if
    #: the cell's top corner is in the fragment, and else 0.
    wholes: Tensor
    is_cut: Tensor  # [n]

    def __len__(self) -> int:
        return len(self.cells)


def uncut(cells: Tensor, parents: Tensor) -> Fragments:
    """The fragments that fill these cells [n, d]."""
    ones = torch.ones_like(parents, dtype=torch.float64)
    return Fragments(
        cells, parents, ones, ones[:, None].repeat(1, 2 * cells.shape[1]), ones, ones < 0
    )


class _SideTest:
    """Tells whether a point is on the solid side of a sheet in its cell.

    A ray runs from the point to a target on the sheet's largest triangle. The point is on the side
    from which the ray arrives, unless the ray crosses the sheet an odd number of times before.
    """

    def __init__(self, triangles: Simplices, sheets: Tensor, count: int) -> None:
        self.corners, self.order = triangles.corners, sheets.sort(stable=True)[1]
        self.sizes = sheets.bincount(minlength=count)
        areas = triangles.normals.abs().sum(0)
        is_largest = areas == take(extremes(areas, sheets, count, "amax"), sheets)
        self.largest = extremes(numbers(len(areas), areas) * is_largest, sheets, count, "amax")
        self.normals = triangles.normals[:, self.largest]
        self.targets = areas.new_tensor(_IN_TRIANGLE) @ self.corners[..., self.largest]

    def is_behind(self, points: Tensor, sheets: Tensor) -> Tensor:
        """[N]: whether each of the points [3, N] is on the solid side of its sheet."""
        rays = self.targets[:, sheets] - points
        firsts, sizes = take(self.sizes.cumsum(0) - self.sizes, sheets), take(self.sizes, sheets)
        crossings, target_triangles = torch.zeros_like(sheets), take(self.largest, sheets)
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
            # A ray meets a triangle if it is a positive combination of the vectors to its corners,
            # and long enough to reach their plane.
            volume = (a * spanned).sum(0)
            sign = volume.sign()
            is_met = (first * sign > 0) & (second * sign > 0) & (third * sign > 0)
            is_met &= (first + second + third) * sign > volume * sign
            crossings.index_add_(
                0, query, (is_met & (triangle != take(target_triangles, query))).long()
            )
        return ((rays * self.normals[:, sheets]).sum(0) > 0) ^ (crossings % 2 == 1)


def _sheets(polygons: Polygons, keys: Tensor) -> tuple[Tensor, int]:
    """The sheet [P] of each polygon, and the number of sheets. Polygons join if they share an edge
    of the surface and a cell, which `keys` [P] identify."""
    edges = where(polygons.labels >= 0)
    owners = take(polygons.polygons, edges)
    one, other = equal_pairs(take(polygons.labels, edges) + take(scrambled(keys), owners))
    return components(take(owners, one), take(owners, other), len(keys))


def cut_fragments(pieces: Pieces, counts: Sequence[int]) -> tuple[Fragments, Tensor]:
    """The fragments that the pieces bound on a grid of `counts` cells, and each polygon's [P]."""
    polygons, dim = pieces.polygons, len(counts)
    keys = cell_keys(polygons.cells, counts)
    sheets, sheet_count = _sheets(polygons, keys)
    first_polygons = any_of(sheets, sheet_count)
    side_test = _SideTest(pieces.triangles, take(sheets, pieces.triangles.polygons), sheet_count)

    def by_sheet(simplices: Simplices, values: Tensor) -> Tensor:
        owners = take(sheets, simplices.polygons)
        return torch.stack([totals(row, owners, sheet_count) for row in values], 1)

    # The chain gives the volume behind each sheet up to a whole number of cells, and that volume is
    # between 0 and 1.
    moments = [by_sheet(x, x.normals * x.corners.mean(1)) for x in pieces.chain]
    chain_volumes = torch.stack([moment[:, -1] for moment in moments]).sum(0)
    wholes = -chain_volumes.floor()
    doubtful = where((chain_volumes - chain_volumes.round()).abs() < _DOUBTFUL)
    inner = chain_volumes.new_tensor(_IN_CELL)[:, None].expand(3, len(doubtful))
    wholes[doubtful] = (
        side_test.is_behind(inner, doubtful).to(chain_volumes) - chain_volumes[doubtful].round()
    )

    # Each sheet is tested against all others in its cell. Its signature is a hash of itself and of
    # the sheets that it is behind, so sheets with equal signatures bound one fragment.
    sorted_keys, order = take(keys, first_polygons).sort(stable=True)
    _, cell, sizes = sorted_keys.unique_consecutive(return_inverse=True, return_counts=True)
    sheet, place = expand(take(sizes, cell))
    sheet, other = (
        take(order, sheet),
        take(order, take(take(sizes.cumsum(0) - sizes, cell), sheet) + place),
    )
    sheet, other = sheet[sheet != other], other[sheet != other]
    signatures = scrambled(numbers(sheet_count, sheet))
    is_behind = side_test.is_behind(side_test.targets[:, sheet], other)
    alike = equal_pairs(
        take(signatures.index_add(0, sheet, take(signatures, other) * is_behind), order)
    )
    labels, fragment_count = components(*alike, sheet_count)
    fragment = torch.empty_like(labels).index_copy_(0, order, labels)

    # The voids that a fragment's sheets cut off do not overlap, so they add up.
    wholes = totals(wholes - 1, fragment, fragment_count) + 1
    volumes = totals(chain_volumes, fragment, fragment_count) + wholes
    upper = volumes[:, None] - totals(moments[0], fragment, fragment_count)
    lower = upper + totals(
        by_sheet(pieces.surface, pieces.surface.normals), fragment, fragment_count
    )
    first_polygon = take(first_polygons, any_of(fragment, fragment_count))
    fragments = Fragments(
        take(polygons.cells, first_polygon)[:, :dim],
        take(polygons.owners, first_polygon),
        volumes,
        torch.stack([lower, upper], 2).flatten(1),
        wholes,
        torch.ones_like(first_polygon, dtype=torch.bool),
    )
    return fragments, take(fragment, sheets)


def filled(fragments: Fragments, counts: Sequence[int], spans: Sequence[int]) -> Fragments:
    """Add the uncut cells of the solid to its cut fragments, on a grid of `counts` cells.

    In each direction in turn, an open face fills the cells ahead of it, up to the next one that has
    a fragment. It stops at the end of its block of `spans` cells, which is the parent cell or the
    grid.
    """
    dim = len(counts)
    for side in reversed(range(2 * dim)):
        axis, cells = side // 2, fragments.cells
        order = [*(a for a in range(dim) if a != axis), axis]
        step, place = (1 if side % 2 else -1), cells[:, axis] % spans[axis]
        keys = step * cell_keys(cells[:, order], [counts[a] for a in order])
        # A last key beyond all others gives every cell a successor.
        sorted_keys = torch.cat([keys.sort()[0], keys.new_tensor([1 << 62])])
        gaps = take(sorted_keys, torch.searchsorted(sorted_keys, keys, right=True)) - keys - 1
        room = spans[axis] - 1 - place if side % 2 else place
        source, ahead = expand(gaps.minimum(room) * (fragments.openings[:, side] > 0.5))
        if len(source):
            new = take(cells, source)
            new[:, axis] += step * (ahead + 1)
            fragments = fragments + uncut(new, take(fragments.parents, source))
    return fragments


@dataclass
class Passages(Table):
    """Openings in the faces of fragments. Two with the same key are the two sides of one."""

    keys: Tensor
    fragments: Tensor
    #: The face of the fragment's cell that each is in.
    sides: Tensor


def passages(fragments: Fragments, polygons: Polygons, counts: Sequence[int]) -> Passages:
    """One passage for each polygon's edge in a face of its cell, and one for each face that is
    wholly open."""
    dim = len(counts)
    edges, sides, names = polygons.traces()
    if dim == 2:
        edges, sides, names = (x[sides < 4] for x in (edges, sides, names))
    owners = take(polygons.owners, take(polygons.polygons, edges))
    is_whole = (fragments.openings > 0.5).flatten().index_fill_(0, 2 * dim * owners + sides, False)
    whole = where(is_whole)
    owners, sides = torch.cat([owners, whole // (2 * dim)]), torch.cat([sides, whole % (2 * dim)])
    names = torch.cat([names, torch.full_like(whole, -1)])
    all_sides = numbers(2 * dim, sides)
    ahead = (all_sides[:, None] == 2 * all_sides[:dim] + 1).long()
    # A face is known by its axis and by the cell above it, which is the same from both sides.
    faces = cell_keys(fragments.cells[:, None] + ahead, [n + 1 for n in counts])
    faces = scrambled(scrambled(faces) + all_sides // 2).flatten()
    return Passages(take(faces, 2 * dim * owners + sides) + names, owners, sides)
