"""Tells the real edges of a solid from those that only come of faceting a curved surface.

The angle of an edge is that between the normals of its two facets. A large angle makes an edge
sharp. So does a moderate one that stands alone, since the strips of a faceted cylinder turn alike
on both their sides. Across the other edges the normals are averaged, which recovers the normal of
the smooth surface for sliding supports. Sharp re-entrant edges are where the stress is singular.

Shapes: F facets and E edges in d dimensions. In 2D a facet is a segment, and an edge is a vertex.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import components, equal_pairs, extremes, take, totals, where
from geometry_models.surfaces.surface import Surface, area_normals

#: An edge with a larger angle is always sharp.
_SHARP = math.radians(25)
#: Facets that meet at a smaller angle, in radians, lie in one plane.
_FLAT = 1e-3
#: An edge with a smaller angle is never sharp.
_DISTINCT = math.radians(8)
#: A plane this many times wider than its neighbour is a flat face, and not a strip of a curved one.
_WIDER = 4


class Creases:
    """The edges of a closed surface, and what follows from their angles."""

    def __init__(self, surface: Surface) -> None:
        self.surface, faces = surface, surface.faces
        self.dim, area_vectors = faces.shape[1], area_normals(surface.corners)
        self.areas = area_vectors.norm(dim=1)
        self.normals = functional.normalize(area_vectors, dim=1, eps=1e-300)
        # A side begins at the corner of the same number. In 2D it is that corner alone.
        ends = faces.roll(2 - self.dim, 1)
        keys = faces.minimum(ends) * len(surface.vertices) + faces.maximum(ends)
        #: [2, E]: the two sides that meet at each edge, as positions in the flattened `faces`.
        self.sides = torch.stack(equal_pairs(keys.flatten()))
        #: [2, E]: the facets of those sides.
        self.facets = self.sides // self.dim
        #: [E, 2]: the vertices at the ends of each edge.
        self.ends = torch.stack([take(x.flatten(), self.sides[0]) for x in (faces, ends)], 1)
        one, other = take(self.normals, self.facets)
        #: [E]: in radians, and zero between facets that lie in one plane.
        self.angles = 2 * ((one - other).norm(dim=1) / 2).clamp_max(1).asin()

    def _sheets(self, angle: float) -> tuple[Tensor, Tensor, int]:
        """Join into sheets the facets that meet at less than `angle`.

        Returns the sheets [2, E] that meet at each edge, the narrower first; their widths [2, E];
        and the number of sheets. A width is twice the area over the perimeter, or in 2D the length.
        """
        is_joined = self.angles < angle
        lower, upper = self.facets[:, is_joined]
        sheets, count = components(lower, upper, len(self.areas))
        widths, sheets = totals(self.areas, sheets, count), take(sheets, self.facets)
        if self.dim == 3:
            lengths = take(self.surface.vertices, self.ends).diff(dim=1)[:, 0].norm(dim=1)
            perimeters = totals((lengths * ~is_joined).repeat(2), sheets.flatten(), count)
            widths = 2 * widths / perimeters.clamp_min(1e-300)
        widths, order = take(widths, sheets).sort(0)
        return sheets.gather(0, order), widths, count

    @cached_property
    def widths(self) -> Tensor:
        """[2, E]: the widths of the narrower and of the wider plane that meet at each edge."""
        return self._sheets(_FLAT)[1]

    @cached_property
    def is_sharp(self) -> Tensor:
        """[E]: whether each edge is a real edge of the solid."""
        if self.surface.is_traced:
            return self.angles > _SHARP
        # A strip of a curved surface turns alike on its other side. So an edge is compared with the
        # second largest turn of its narrower sheet, towards any other neighbour.
        sheets, _, count = self._sheets(_DISTINCT / 4)
        owners, neighbours = sheets.flatten(), sheets.flip(0).flatten()
        turns = self.angles.where(self.angles < _SHARP, 0).repeat(2) * (owners != neighbours)
        is_largest = turns == take(extremes(turns, owners, count, "amax"), owners)
        sharpest_neighbour = extremes(neighbours * is_largest, owners, count, "amax")
        next_largest = extremes(
            turns * (neighbours != take(sharpest_neighbour, owners)), owners, count, "amax"
        )
        is_alone = (self.angles > _DISTINCT) & (self.angles > 3 * take(next_largest, sheets[0]))
        return (self.angles > _SHARP) | is_alone

    @cached_property
    def _concave_edges(self) -> tuple[Tensor, Tensor]:
        """The K re-entrant edges [K], sharp or not, and the coordinates of their ends [K, 2, d]."""
        ends = take(self.surface.vertices, self.ends)
        beyond = take(self.surface.corners.mean(1), self.facets[1]) - ends[:, 0]
        is_concave = (beyond * take(self.normals, self.facets[0])).sum(1) > 0
        edges = where(is_concave & (self.angles > _FLAT))
        return edges, take(ends, edges)

    def sharp_inner_edges(self) -> tuple[Tensor, Tensor]:
        """The K sharp re-entrant edges: their ends [K, 2, d], and the jump [K, d] of the normal
        across each."""
        edges, ends = self._concave_edges
        first, second = take(self.normals, self.facets[:, edges[self.is_sharp[edges]]])
        return ends[self.is_sharp[edges]], second - first

    def near_inner_edges(
        self, points: Tensor, reaches: Tensor, solids: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The K re-entrant edges [K], and [K, N] whether each is within `reaches` of the `points`
        [N, d]. Among several solids, an edge counts only for the points in its own; `solids` [N]
        says which those are."""
        edges, ends = self._concave_edges
        starts, directions = ends[:, None, 0], (ends[:, 1] - ends[:, 0])[:, None]
        shares = ((points - starts) * directions).sum(2) / directions.square().sum(2).clamp_min(
            1e-300
        )
        is_near = (starts + shares.clamp(0, 1)[..., None] * directions - points).norm(
            dim=2
        ) < reaches
        if self.surface.solids is not None:
            is_near &= take(self.surface.solids, take(self.facets[0], edges))[:, None] == solids
        return edges, is_near

    @cached_property
    def _is_smooth(self) -> Tensor:
        """[E]: whether the normals are averaged across each edge."""
        narrow, wide = self.widths
        is_alike = (wide < _WIDER * narrow) | self.surface.is_traced | (self.angles < _FLAT)
        return ~self.is_sharp & is_alike

    @cached_property
    def corner_normals(self) -> Tensor:
        """[F, corner, d]: the unit normals of the smooth surface at the corners of each facet."""
        one, other = self.sides[:, self._is_smooth]
        corners = self.surface.corners
        # In 2D, weights of 1 / length are exact on a circle. In 3D the weights are the corners'
        # angles, which do not depend on how a strip is divided into triangles.
        weights = 1 / self.areas.clamp_min(1e-300)[:, None].expand(-1, self.dim)
        if self.dim == 3:
            after_one, after_other = (x - x % 3 + (x + 1) % 3 for x in (one, other))
            one, other = torch.cat([one, after_one]), torch.cat([after_other, other])
            ahead, behind = (corners.roll(k, 1) - corners for k in (-1, 1))
            weights = (2 * self.areas[:, None]).atan2((ahead * behind).sum(2))
        # A fan is the corners about one vertex that smooth edges connect.
        fans, count = components(one, other, self.surface.faces.numel())
        sums = totals((weights[..., None] * self.normals[:, None]).flatten(0, 1), fans, count)
        return take(functional.normalize(sums, dim=1, eps=1e-300), fans).view_as(corners)

    @cached_property
    def tilts(self) -> Tensor:
        """[F]: the square of the largest angle between a facet and the smooth surface."""
        return (self.corner_normals - self.normals[:, None]).square().sum(2).amax(1)
