"""Where a surface's facets meet at a real edge, and where they stand for a smooth wall."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import components, equal_pairs, extremes, take, totals, where
from geometry_models.surfaces.surface import Surface, area_normals

#: Facets that turn by more meet at an edge; by less than the second, they are one plane.
_SHARP, _FLAT = math.radians(25), 1e-3
#: A smaller turn is always taken for the facets' own.
_DISTINCT = math.radians(8)
#: A plane that is this many times wider than the next is flat, and no strip of a curved wall.
_WIDER = 4


class Creases:
    def __init__(self, surface: Surface) -> None:
        self.surface, faces = surface, surface.faces
        self.dim, vectors = faces.shape[1], area_normals(surface.corners)
        self.areas = vectors.norm(dim=1)
        self.normals = functional.normalize(vectors, dim=1, eps=1e-300)
        # A side begins at the corner of the same number. In 2D it is that corner alone.
        ends = faces.roll(2 - self.dim, 1)
        keys = faces.minimum(ends) * len(surface.vertices) + faces.maximum(ends)
        self.sides = torch.stack(equal_pairs(keys.flatten()))  # [2, E]
        self.facets = self.sides // self.dim
        self.ends = torch.stack([take(x.flatten(), self.sides[0]) for x in (faces, ends)], 1)
        one, other = take(self.normals, self.facets)
        self.angles = 2 * ((one - other).norm(dim=1) / 2).clamp_max(1).asin()

    def _sheets(self, angle: float) -> tuple[Tensor, Tensor, int]:
        """Join the facets that turn by less. Returns the sheets [2, E] that meet at each edge, the
        narrower first; their widths; and their number."""
        is_joined = self.angles < angle
        lower, upper = self.facets[:, is_joined]
        sheets, count = components(lower, upper, len(self.areas))
        widths, sheets = totals(self.areas, sheets, count), take(sheets, self.facets)
        if self.dim == 3:
            lengths = take(self.surface.vertices, self.ends).diff(dim=1)[:, 0].norm(dim=1)
            rims = totals((lengths * ~is_joined).repeat(2), sheets.flatten(), count)
            widths = 2 * widths / rims.clamp_min(1e-300)
        widths, order = take(widths, sheets).sort(0)
        return sheets.gather(0, order), widths, count

    @cached_property
    def widths(self) -> Tensor:
        """[2, E]: of the narrower and of the wider plane that meet at each edge."""
        return self._sheets(_FLAT)[1]

    @cached_property
    def is_sharp(self) -> Tensor:
        """[E]: whether the edge is the solid's own, and does not just come of its facets."""
        if self.surface.is_traced:
            return self.angles > _SHARP
        # A strip of a curved wall turns alike on its other side.
        sheets, _, count = self._sheets(_DISTINCT / 4)
        owners, others = sheets.flatten(), sheets.flip(0).flatten()
        turns = self.angles.where(self.angles < _SHARP, 0).repeat(2) * (owners != others)
        is_first = turns == take(extremes(turns, owners, count, "amax"), owners)
        first = extremes(others * is_first, owners, count, "amax")
        second = extremes(turns * (others != take(first, owners)), owners, count, "amax")
        is_alone = (self.angles > _DISTINCT) & (self.angles > 3 * take(second, sheets[0]))
        return (self.angles > _SHARP) | is_alone

    @cached_property
    def _inner(self) -> tuple[Tensor, Tensor]:
        ends = take(self.surface.vertices, self.ends)
        beyond = take(self.surface.corners.mean(1), self.facets[1]) - ends[:, 0]
        is_concave = (beyond * take(self.normals, self.facets[0])).sum(1) > 0
        edges = where(is_concave & (self.angles > _FLAT))
        return edges, take(ends, edges)

    def sharp_inner_edges(self) -> tuple[Tensor, Tensor]:
        """Those that the solid wraps around: their ends [E, d - 1, d], and the difference [E, d] of
        the normals on their sides."""
        edges, ends = self._inner
        first, second = take(self.normals, self.facets[:, edges[self.is_sharp[edges]]])
        return ends[self.is_sharp[edges]], second - first

    def near_inner_edges(
        self, points: Tensor, reaches: Tensor, solids: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The edges [E] that the solid wraps around; and [E, N] whether each is within reach of
        these points, which lie in these `solids`."""
        edges, ends = self._inner
        starts, runs = ends[:, None, 0], (ends[:, 1] - ends[:, 0])[:, None]
        shares = ((points - starts) * runs).sum(2) / runs.square().sum(2).clamp_min(1e-300)
        is_near = (starts + shares.clamp(0, 1)[..., None] * runs - points).norm(dim=2) < reaches
        if self.surface.solids is not None:
            is_near &= take(self.surface.solids, take(self.facets[0], edges))[:, None] == solids
        return edges, is_near

    @cached_property
    def _is_smooth(self) -> Tensor:
        narrow, wide = self.widths
        is_alike = (wide < _WIDER * narrow) | self.surface.is_traced | (self.angles < _FLAT)
        return ~self.is_sharp & is_alike

    @cached_property
    def corner_normals(self) -> Tensor:
        """[F, d, d]: those of the smooth wall, at each facet's corners."""
        one, other = self.sides[:, self._is_smooth]
        corners = self.surface.corners
        # Weights that are exact on a circle; and by angle, which ignores how a strip is divided.
        weights = 1 / self.areas.clamp_min(1e-300)[:, None].expand(-1, self.dim)
        if self.dim == 3:
            after_one, after_other = (x - x % 3 + (x + 1) % 3 for x in (one, other))
            one, other = torch.cat([one, after_one]), torch.cat([after_other, other])
            ahead, behind = (corners.roll(k, 1) - corners for k in (-1, 1))
            weights = (2 * self.areas[:, None]).atan2((ahead * behind).sum(2))
        fans, count = components(one, other, self.surface.faces.numel())
        sums = totals((weights[..., None] * self.normals[:, None]).flatten(0, 1), fans, count)
        return take(functional.normalize(sums, dim=1, eps=1e-300), fans).view_as(corners)

    @cached_property
    def tilts(self) -> Tensor:
        """[F]: the largest square of the angle between a facet and the smooth wall."""
        return (self.corner_normals - self.normals[:, None]).square().sum(2).amax(1)
