"""Clips a surface at the planes of a grid.

The part of a facet within one cell is a convex polygon. It is stored as directed edges in no
particular order, so that all polygons are clipped at once, one axis after another. An edge that
crosses planes is divided at them, and new edges in each plane close the parts on both its sides.

Every edge has a label that its twin in the neighbouring polygon shares. So connectivity is found by
comparing integers, and never coordinates.

An outline in 2D is extruded to a height of one cell, so that the same code serves it.

Shapes: V points, E edges and P polygons. The sides of a cell are numbered 2 axis for the lower face
    along an axis, and 2 axis + 1 for the upper one.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import expand, extremes, numbers, take, where
from geometry_models.support.tensors import uniform
from geometry_models.surfaces.surface import Surface, area_normals

from ....fields.grid import Grid

#: Vertices are moved about this many cells into the solid. Then none lies on a plane of any level,
#: and a facet that lay on one falls into the cells whose solid it bounds.
_NUDGE = 1e-8
#: The vertices of a fitted surface are snapped to this many planes a cell, against rounding.
_FINEST_FIT = 1024
#: The side number of a cell's upper face along the third axis.
TOP = 5


def _in_face(side: int, name: Tensor) -> Tensor:
    """The label of an edge that lies in this side of its cell. Its twin in the next cell has the
    same `name`. One less is the label for the next side."""
    return -1 - (name << 3 | side)


@dataclass
class Polygons:
    """The parts of a surface's facets within the cells of one grid."""

    #: [3, V]: coordinates in cells, from the grid's lower corner.
    points: Tensor
    #: [E] each: the points at which the edges start and end.
    starts: Tensor
    ends: Tensor
    #: [E]: the edge of the surface that each is a part of, or a negative label from `_in_face`.
    labels: Tensor
    #: [E]: the polygon that each edge belongs to.
    polygons: Tensor
    #: [P, 3]: the cell that each polygon lies in.
    cells: Tensor
    #: [P]: the facet of the surface that it is a part of.
    facets: Tensor
    #: [P]: the fragment of solid that it bounds. Just after halving, this is still the parent.
    owners: Tensor
    #: Whether the facets were traced on a lattice that divides this grid's cells. They cross none
    #: of the lattice's planes, though their edges may lie in them; other planes clip them as usual.
    is_fitted: bool = False

    @staticmethod
    def of(surface: Surface, grid: Grid, is_fitted: bool = False) -> "Polygons":
        """Clip the surface at all planes of the grid."""
        counts, faces = grid.box.new_tensor(grid.cells), surface.faces
        points = grid.places(surface.vertices) * counts
        if is_fitted:
            planes = (points * _FINEST_FIT).round() / _FINEST_FIT
            # Vertices that are on a plane of the grid but for rounding are put exactly on it.
            points = planes.where((points - planes).abs() < 1e-10, points)
            # Facets in the grid's outer faces belong to the cells within.
            points = points.clamp_min(_NUDGE).minimum(counts - _NUDGE)
        else:
            points = _nudged(surface, points, counts)
        count = len(points)
        if grid.dim == 3:
            ends = faces.roll(-1, 1)
            labels = faces.minimum(ends) * count + faces.maximum(ends)
        else:
            points = torch.cat([functional.pad(points, (0, 1), value=z) for z in (0, 1)])
            first, second = faces.unbind(1)
            top = _in_face(TOP, torch.zeros_like(first))
            labels = torch.stack([top + 1, second, top, first], 1)
            faces = torch.stack([first, second, second + count, first + count], 1)
            ends = faces.roll(-1, 1)
        facets = numbers(len(faces), faces)
        polygons = Polygons(
            points.T.contiguous(),
            faces.flatten(),
            ends.flatten(),
            labels.flatten(),
            facets.repeat_interleave(faces.shape[1]),
            faces.new_zeros(len(faces), 3),
            facets,
            torch.zeros_like(facets),
            is_fitted,
        )
        for axis, span in enumerate(grid.cells):
            polygons = polygons._split(axis, span)
        return polygons

    def shifted(self, shifts: Tensor) -> "Polygons":
        """Move each polygon by `shifts` [P] cells along the first axis. Polygons that share a point
        must have the same shift."""
        points, cells = self.points.clone(), self.cells.clone()
        points[0] += extremes(take(shifts, self.polygons), self.starts, points.shape[1], "amax")
        cells[:, 0] += shifts
        return replace(self, points=points, cells=cells)

    def halved(self, dim: int) -> "Polygons":
        """Clip again, on the grid with twice the cells along each axis."""
        polygons = self
        for axis in range(dim):
            points = polygons.points.clone()
            points[axis] *= 2
            polygons = replace(polygons, points=points)._split(axis, 2)
        return polygons

    def select(self, is_kept: Tensor) -> "Polygons":
        """The polygons that `is_kept` [P] marks, with their edges and points numbered anew."""
        kept, edges = where(is_kept), where(take(is_kept, self.polygons))
        starts = take(self.starts, edges)
        is_used = is_kept.new_zeros(self.points.shape[1]).index_fill_(0, starts, True)
        renumbered = is_used.cumsum(0) - 1
        return Polygons(
            self.points.index_select(1, where(is_used)),
            take(renumbered, starts),
            take(renumbered, take(self.ends, edges)),
            take(self.labels, edges),
            take(is_kept.cumsum(0) - 1, take(self.polygons, edges)),
            take(self.cells, kept),
            take(self.facets, kept),
            take(self.owners, kept),
            self.is_fitted,
        )

    def traces(self) -> tuple[Tensor, Tensor, Tensor]:
        """The edges that lie in the faces of their cells, and the side and the name of each."""
        edges = where(self.labels < 0)
        codes = -1 - take(self.labels, edges)
        # The lowest three bits of a code are the side, and the rest the name.
        return edges, codes & 7, codes >> 3

    def _labels_in_planes(self, axis: int, cells: Tensor) -> Tensor:
        """The labels, with those of the edges that lie in a plane along this axis marked so. Only a
        fitted surface has any, between polygons that are in these `cells` [P] along the axis."""
        start, end = (take(self.points[axis], x) for x in (self.starts, self.ends))
        edges = where((start == end) & (start.frac() == 0) & (self.labels >= 0))
        is_upper = take(start, edges) > take(cells, take(self.polygons, edges))
        labels = _in_face(2 * axis, take(self.labels, edges)) - is_upper.long()
        return self.labels.index_copy(0, edges, labels)

    def _split(self, axis: int, span: int) -> "Polygons":
        """Divide each cell into `span` slabs along one axis. Along that axis, the points must
        already be in units of the new cells."""
        count, lowest = len(self.cells), span * self.cells[:, axis]
        along = take(self.points[axis], self.starts)
        least, most = (extremes(along, self.polygons, count, kind) for kind in ("amin", "amax"))
        # A polygon that only touches a plane does not reach the slab beyond it.
        low = (least.long() - lowest).clamp_(0, span - 1)
        high = (most.ceil().long() - 1 - lowest).clamp_max_(span - 1).maximum(low)
        labels = self._labels_in_planes(axis, lowest + low) if self.is_fitted else self.labels
        if self.is_fitted and torch.equal(low, high):
            cells = self.cells.clone()
            cells[:, axis] = lowest + low
            return replace(self, cells=cells, labels=labels)
        slabs, floor = self.points[axis].long(), take(lowest, self.polygons)
        highest = take(high, self.polygons)
        start_slab, end_slab = (
            take(slabs, x).sub_(floor).clamp_min_(0).minimum(highest)
            for x in (self.starts, self.ends)
        )
        # A polygon has one part in each slab that it reaches, numbered by its offset plus the slab.
        parent, place = expand(high - low + 1)
        part_offsets = take((high - low + 1).cumsum(0) - high - 1, self.polygons)

        # Each edge gets a new point on every plane that it crosses.
        crossing = where(start_slab != end_slab)
        rise = take(end_slab, crossing) - take(start_slab, crossing)
        of_crossing, step = expand(rise.abs())
        edge, rise = take(crossing, of_crossing), take(rise, of_crossing)
        is_up = rise > 0
        entered = take(start_slab, edge) + (step + 1) * rise.sign()
        above = entered + ~is_up
        start, end = take(self.starts, edge), take(self.ends, edge)
        # Interpolating from the lower end gives both polygons beside an edge the very same point.
        lower = self.points.index_select(1, start.where(is_up, end))
        direction = self.points.index_select(1, end.where(is_up, start)) - lower
        plane = (above + take(floor, edge)).to(direction)
        shares = ((plane - lower[axis]) / direction[axis]).clamp_(0, 1)
        if self.is_fitted:
            # A lattice's diagonal would meet two planes at once, so the point is moved along it.
            shares *= 1 - _NUDGE * math.sqrt(2 + axis)
        crossings = lower.addcmul_(direction, shares)
        crossings[axis] = plane
        new_points = self.points.shape[1] + numbers(len(edge), edge)
        leading = where(step == 0)
        ends = self.ends.index_copy(0, crossing, take(new_points, leading))

        # A convex polygon goes up through each plane once, and comes down once. An edge between
        # those two points closes the part below the plane, and its reverse the part above.
        offset = take(part_offsets, edge)
        ups, downs = where(is_up), where(~is_up)
        upper = take(offset + above, ups)
        down_points = torch.zeros_like(parent).index_copy_(
            0, take(offset + above, downs), take(new_points, downs)
        )
        up, down = take(new_points, ups), take(down_points, upper)
        side = _in_face(2 * axis, take(self.facets, take(parent, upper)))
        cells = take(self.cells, parent)
        cells[:, axis] = take(lowest + low, parent) + place
        return Polygons(
            torch.cat([self.points, crossings], 1),
            torch.cat([self.starts, new_points, up, down]),
            torch.cat([ends, end.where(step + 1 == rise.abs(), new_points + 1), down, up]),
            torch.cat([labels, take(labels, edge), side - 1, side]),
            torch.cat([part_offsets + start_slab, offset + entered, upper - 1, upper]),
            cells,
            take(self.facets, parent),
            take(self.owners, parent),
            self.is_fitted,
        )

    def local(self, points: Tensor, polygons: Tensor) -> Tensor:
        """[3, ..., N]: the coordinates of the points numbered [..., N], within the cells of their
        polygons [N]."""
        coordinates = torch.stack([take(row, points) for row in self.points])
        return coordinates.sub_(take(self.cells, polygons).T.view(3, *[1] * (points.ndim - 1), -1))

    def fans(self) -> tuple[Tensor, Tensor]:
        """Divide each polygon into a fan of triangles. Returns their corners [axis, corner, T]
        within their cells, and the polygon [T] of each."""
        apex = take(extremes(self.starts, self.polygons, len(self.cells), "amin"), self.polygons)
        edges = where((self.starts != apex) & (self.ends != apex))
        polygons = take(self.polygons, edges)
        corners = torch.stack([take(x, edges) for x in (apex, self.starts, self.ends)])
        return self.local(corners, polygons), polygons


def _nudged(surface: Surface, points: Tensor, counts: Tensor) -> Tensor:
    """The vertices `points` [V, d], in cells, moved off all planes and strictly into the grid."""
    normals = functional.normalize(area_normals(take(points, surface.faces)), dim=1, eps=1e-300)
    # The high power lets a face that lies in a plane decide for its vertices.
    outward = surface.at_vertices(normals * normals.square().square().square()).sign()
    nudges = _NUDGE * (1 + uniform(*points.shape, seed=12, like=points))
    # The 0.3 moves a vertex even along an axis on which it has no outward direction.
    return (points - nudges * (outward + 0.3)).clamp(nudges / 2, counts - nudges / 2)


def joined(first: Polygons, second: Polygons) -> Polygons:
    """The polygons of both, on one grid."""
    points, count = first.points.shape[1], len(first.cells)
    if not count:
        return second
    return Polygons(
        torch.cat([first.points, second.points], 1),
        torch.cat([first.starts, second.starts + points]),
        torch.cat([first.ends, second.ends + points]),
        torch.cat([first.labels, second.labels]),
        torch.cat([first.polygons, second.polygons + count]),
        torch.cat([first.cells, second.cells]),
        torch.cat([first.facets, second.facets]),
        torch.cat([first.owners, second.owners]),
        second.is_fitted,
    )
