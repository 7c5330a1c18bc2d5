"""A surface clipped at the planes of a grid.

A facet's part in one cell is a convex polygon, held as a heap of directed edges. An outline in 2D
is raised to walls one cell high, so that the same code serves it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import expand, extremes, numbers, take, where
from geometry_models.support.tensors import uniform
from geometry_models.surfaces.surface import Surface, area_normals

from ....fields.grid import Grid

#: In cells. Vertices move about this far into the solid, so that none lies on a plane of any
#: level, and a face that lay on one belongs to the cells that it bounds.
_NUDGE = 1e-8
#: Planes to a cell, of the finest depth that a fitted surface is split to.
_FINEST_FIT = 1024
#: The upper face of a cell along the last of three axes.
TOP = 5


def _in_face(side: int, name: Tensor) -> Tensor:
    """The label of an edge in a face of its cell. Its twin in the next cell has the same name."""
    return -1 - (name << 3 | side)


@dataclass
class Polygons:
    points: Tensor  # [3, V], in cells from the grid's corner
    starts: Tensor  # [E], the point that each edge leaves
    ends: Tensor
    #: [E]: which edge of the surface each is a part of, or below zero for one in a cell's face.
    labels: Tensor
    polygons: Tensor  # [E]
    cells: Tensor  # [P, 3]
    facets: Tensor  # [P], of the surface
    owners: Tensor  # [P], the fragment of solid that each bounds
    #: Whether the facets were traced on the planes of this grid, and so cross none of them.
    is_fitted: bool = False

    @staticmethod
    def of(surface: Surface, grid: Grid, is_fitted: bool = False) -> "Polygons":
        counts, faces = grid.box.new_tensor(grid.cells), surface.faces
        points = grid.places(surface.vertices) * counts
        if is_fitted:
            planes = (points * _FINEST_FIT).round() / _FINEST_FIT
            points = planes.where((points - planes).abs() < 1e-10, points)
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
        """Each by so many cells [P] along the first axis. Those that share a point must agree."""
        points, cells = self.points.clone(), self.cells.clone()
        points[0] += extremes(take(shifts, self.polygons), self.starts, points.shape[1], "amax")
        cells[:, 0] += shifts
        return replace(self, points=points, cells=cells)

    def halved(self, dim: int) -> "Polygons":
        """On the grid with twice the cells."""
        polygons = self
        for axis in range(dim):
            points = polygons.points.clone()
            points[axis] *= 2
            polygons = replace(polygons, points=points)._split(axis, 2)
        return polygons

    def select(self, is_kept: Tensor) -> "Polygons":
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
        """The edges in the faces of their cells; and the side and the name of each."""
        edges = where(self.labels < 0)
        codes = -1 - take(self.labels, edges)
        return edges, codes & 7, codes >> 3

    def _sorted(self, axis: int) -> "Polygons":
        """`_split`, where there is nothing to cut."""
        start, end = (take(self.points[axis], x) for x in (self.starts, self.ends))
        cells = self.cells.clone()
        cells[:, axis] = extremes(start, self.polygons, len(cells), "amin")
        edges = where((start == end) & (start.frac() == 0) & (self.labels >= 0))
        is_upper = take(start, edges) > take(cells[:, axis], take(self.polygons, edges))
        labels = _in_face(2 * axis, take(self.labels, edges)) - is_upper.long()
        return replace(self, cells=cells, labels=self.labels.index_copy(0, edges, labels))

    def _split(self, axis: int, span: int) -> "Polygons":
        """Divide each cell into `span` along one axis, in which the points are scaled already."""
        if self.is_fitted:
            return self._sorted(axis)
        count, lowest = len(self.cells), span * self.cells[:, axis]
        slabs, floor = self.points[axis].long(), take(lowest, self.polygons)
        before, after = (
            take(slabs, x).sub_(floor).clamp_(0, span - 1) for x in (self.starts, self.ends)
        )
        low, high = (extremes(before, self.polygons, count, kind) for kind in ("amin", "amax"))
        parent, place = expand(high - low + 1)
        first = take((high - low + 1).cumsum(0) - high - 1, self.polygons)

        cut = where(before != after)
        rise = take(after, cut) - take(before, cut)
        of_cut, step = expand(rise.abs())
        edge, rise = take(cut, of_cut), take(rise, of_cut)
        is_up = rise > 0
        entered = take(before, edge) + (step + 1) * rise.sign()
        above = entered + ~is_up
        start, end = take(self.starts, edge), take(self.ends, edge)
        # From the lower end, so that both polygons beside an edge get the very same point.
        lower = self.points.index_select(1, start.where(is_up, end))
        run = self.points.index_select(1, end.where(is_up, start)) - lower
        plane = (above + take(floor, edge)).to(run)
        crossings = lower.addcmul_(run, ((plane - lower[axis]) / run[axis]).clamp_(0, 1))
        crossings[axis] = plane
        new = self.points.shape[1] + numbers(len(edge), edge)
        leading = where(step == 0)
        ends = self.ends.index_copy(0, cut, take(new, leading))

        # A polygon goes up through each plane once, and comes down once.
        offset = take(first, edge)
        ups, downs = where(is_up), where(~is_up)
        upper = take(offset + above, ups)
        returns = torch.zeros_like(parent).index_copy_(
            0, take(offset + above, downs), take(new, downs)
        )
        up, down = take(new, ups), take(returns, upper)
        side = _in_face(2 * axis, take(self.facets, take(parent, upper)))
        cells = take(self.cells, parent)
        cells[:, axis] = take(lowest + low, parent) + place
        return Polygons(
            torch.cat([self.points, crossings], 1),
            torch.cat([self.starts, new, up, down]),
            torch.cat([ends, end.where(step + 1 == rise.abs(), new + 1), down, up]),
            torch.cat([self.labels, take(self.labels, edge), side - 1, side]),
            torch.cat([first + before, offset + entered, upper - 1, upper]),
            cells,
            take(self.facets, parent),
            take(self.owners, parent),
        )

    def local(self, points: Tensor, polygons: Tensor) -> Tensor:
        """[3, ..., N]: points [..., N] relative to the cells of their polygons [N]."""
        found = torch.stack([take(row, points) for row in self.points])
        return found.sub_(take(self.cells, polygons).T.view(3, *[1] * (points.ndim - 1), -1))

    def fans(self) -> tuple[Tensor, Tensor]:
        """Triangles as [axis, corner, T], within their cells; and the polygon of each."""
        apex = take(extremes(self.starts, self.polygons, len(self.cells), "amin"), self.polygons)
        edges = where((self.starts != apex) & (self.ends != apex))
        polygons = take(self.polygons, edges)
        corners = torch.stack([take(x, edges) for x in (apex, self.starts, self.ends)])
        return self.local(corners, polygons), polygons


def _nudged(surface: Surface, points: Tensor, counts: Tensor) -> Tensor:
    normals = functional.normalize(area_normals(take(points, surface.faces)), dim=1, eps=1e-300)
    # The high power lets a face that lies in a plane decide for its vertices.
    outward = surface.at_vertices(normals * normals.square().square().square()).sign()
    nudges = _NUDGE * (1 + uniform(*points.shape, seed=12, like=points))
    return (points - nudges * (outward + 0.3)).clamp(nudges / 2, counts - nudges / 2)


def joined(first: Polygons, second: Polygons) -> Polygons:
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
