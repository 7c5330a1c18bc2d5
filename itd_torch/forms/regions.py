"""The part of a boundary that a condition's `on` names.

`on` is a side of the bounds such as "xmin", some faces of a CAD part, a geometry, or None for all.
Sides and faces take facets whole. A geometry takes the boundary that lies within it or on its
surface, so its edge may run through a facet. Such facets are quartered (in 2D, halved) until they
are small, and then cut straight between points of the edge that bisection finds.

Letters: T facets, each with d corners in d dimensions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models import Face, Geometry
from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK, FLUSH
from geometry_models.surfaces.faces import FaceSet
from geometry_models.surfaces.surface import area_normals

#: The names of the sides of a box, low and high along each axis.
FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
#: A part of the boundary, once it is checked.
Region = str | Geometry | FaceSet | None
#: A part of the boundary, as users give it.
Place = Region | Face | Sequence[Face]


def checked_region(on: Any, dim: int | None = None) -> Region:
    """A user's `on`, for a solid of `dim` dimensions if that is known."""
    sides = FACES[: 2 * (dim or 3)]
    if isinstance(on, Face | Sequence) and not isinstance(on, str):
        faces = [on] if isinstance(on, Face) else list(on)
        if not faces:
            raise ValueError("on is an empty list: no face was chosen.")
        if all(isinstance(face, Face) for face in faces):
            on = FaceSet.of(faces)
    if isinstance(on, Geometry | FaceSet):
        if dim not in (None, on.dim):
            raise ValueError(f"on is a {on.dim}D geometry, and the solid is {dim}D.")
    elif on is not None and not (isinstance(on, str) and on in sides):
        raise ValueError(
            f"on must be a geometry, some of part.faces, None, or one of {', '.join(sides)}: "
            f"{on!r:.60}."
        )
    return on


def region_text(on: Region) -> str:
    """The region as messages show it."""
    return f"<{type(on).__name__}>" if isinstance(on, Geometry) else repr(on)


class Division(NamedTuple):
    """Facets, divided where the edge of a region runs through them."""

    corners: Tensor  # [T, d, d]
    #: [T]: the position of the facet that each came from.
    parents: Tensor
    #: [T]: whether each belongs to the region.
    is_inside: Tensor
    #: [T, d]: the corners that were put on the region's edge.
    is_on_edge: Tensor


#: A facet near a region is divided down to this share of its size, in case an edge hides in it.
_SEARCHED = 1 / 12
#: A facet that the edge runs through is divided down to this share of the region's size.
_CUT = 1 / 48
#: The same where a total is spread over the region, whose area must not change from grid to grid.
_FINE_CUT = 1 / 192
#: The halvings that locate the region's edge on the side of a facet.
_BISECTIONS = 12
#: A facetted boundary may lie this share of the solid's size away from the shape that names it.
SLACK = 2e-3
#: By dimension, the corners of a facet's children, among its own corners and then its midpoints.
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}


class Selection:
    """What `on` names of the boundary of a solid with these `bounds` [2, d].

    is_fine: True if a total is spread over it, so that its area must be accurate.
    """

    def __init__(self, on: Region, bounds: Tensor, is_fine: bool = False) -> None:
        self.on, self.bounds, self.size = on, bounds, float((bounds[1] - bounds[0]).max())
        if isinstance(on, Geometry):
            self.region = Solid(on)
            sides = on.bounds.detach().diff(dim=0)[0].sort()[0].tolist()
            # A region that is thin across the boundary is still as wide as its other sides.
            wide = min(sides[-2 if on.dim == 3 else -1], self.size)
            #: The largest facets that stay whole within the region, outside it, and on its edge.
            self.sizes = (
                _SEARCHED * wide,
                # Outside a slender region, 8 times its shortest side is the measure.
                _SEARCHED * min(wide, 8 * sides[0]),
                min((_FINE_CUT if is_fine else _CUT) * wide, sides[0] / 2),
            )

    @torch.no_grad()
    def divide(self, corners: Tensor, deviations: Tensor) -> Division:
        """Sorts facets [T, d, d] into the region and the rest, and divides those on its edge.

        deviations: how far the facets may lie from the true boundary; one number, or [T].
        """
        parents = torch.arange(len(corners), device=corners.device)
        is_inside = torch.ones_like(parents, dtype=torch.bool)
        if isinstance(self.on, str):
            axis, end = divmod(FACES.index(self.on), 2)
            distances = (corners[..., axis] - self.bounds[end, axis]).abs()
            is_inside = distances.amax(1) < 2 * FLUSH * self.size
        elif isinstance(self.on, FaceSet) and len(corners):
            is_inside = self.on.holds(corners.mean(1), _normals(corners), float(deviations.max()))
        if not isinstance(self.on, Geometry) or not len(corners):
            return Division(corners, parents, is_inside, torch.zeros_like(corners[..., 0]) > 0)
        slack, parts = (2 * deviations).clamp_min(SLACK * self.size).view(-1, 1), []
        shifts = slack * _normals(corners)
        while len(corners):
            settled, corners, parents = self._settle(corners, parents, shifts[parents])
            parts += settled
        return Division(*map(torch.cat, zip(*parts, strict=True)))

    def level(self, points: Tensor) -> Tensor:
        """[...]: the region's level function at points [..., d]. It is negative within."""
        parts = points.reshape(-1, points.shape[-1]).split(CHUNK)
        return torch.cat([self.region.level(part) for part in parts]).view(points.shape[:-1])

    def _holds(self, points: Tensor, shifts: Tensor) -> Tensor:
        """[T, K]: whether the region holds K points [T, K, d] on each facet.

        A point may be off by `shifts` [T, d] along the normal, but only where the region's surface
        runs alongside the boundary. A region that cuts across the boundary gains nothing.
        """
        shifts = shifts[:, None]
        level, *beside = self.level(torch.stack([points, points - shifts, points + shifts]))
        # The level rises at nearly the full rate along the shift only if the two are parallel.
        is_alongside = torch.maximum(*beside) - level > 0.95 * shifts.norm(dim=2)
        return (level < 0) | (is_alongside & (torch.minimum(*beside) < 0))

    def _settle(
        self, corners: Tensor, parents: Tensor, shifts: Tensor
    ) -> tuple[list[Division], Tensor, Tensor]:
        """One round of division. Returns the facets that are settled, whole or cut; and the corners
        and parents of the children of the others."""
        dim, centres = corners.shape[1], corners.mean(1, keepdim=True)
        radii, level = (corners - centres).norm(dim=2).amax(1), self.level(centres[:, 0])
        is_inside = level < 0
        reach = (1 if self.region.is_distance else 2) * radii + shifts.norm(dim=1)
        near = (level.abs() < reach).nonzero()[:, 0]
        facets, middle, sizes = corners[near], centres[near], 2 * radii[near]
        nodes = torch.cat([facets, (facets + facets.roll(-1, 1))[:, : 2 * dim - 3] / 2], 1)
        # The nodes are moved a little into the facet, which may end just where the region does.
        holds = self._holds(torch.cat([nodes.lerp(middle, 1e-3), middle], 1), shifts[near])
        is_inside[near], is_mixed = holds[:, -1], holds.any(1) & ~holds.all(1)
        is_split = (
            sizes > sizes.new_tensor(self.sizes)[(~holds[:, -1]).long().masked_fill(is_mixed, 2)]
        )
        is_cut = ~is_split & holds[:, :dim].any(1) & ~holds[:, :dim].all(1)
        is_whole = torch.ones_like(is_inside).index_copy_(0, near, ~(is_split | is_cut))
        whole = (x[is_whole] for x in (corners, parents, is_inside, corners[..., 0].isnan()))
        settled, cut = [Division(*whole)], near[is_cut]
        if len(cut):
            settled.append(self._cut(corners[cut], parents[cut], shifts[cut], holds[is_cut, :dim]))
        children = parents.new_tensor(_CHILDREN[dim])
        halves = nodes[is_split][:, children].flatten(0, 1)
        return settled, halves, parents[near[is_split]].repeat_interleave(len(children))

    def _cut(self, corners: Tensor, parents: Tensor, shifts: Tensor, holds: Tensor) -> Division:
        """Cuts each facet into d pieces along the edge. `holds` [T, d] marks the corners within."""
        dim, first = corners.shape[1], torch.zeros_like(parents)
        if dim == 3:  # begin at the corner that is alone on its side
            first = (holds == (holds.sum(1, keepdim=True) == 1)).int().argmax(1)
        order = (first[:, None] + parents.new_tensor(range(dim))) % dim
        corners = corners.gather(1, order[..., None].expand_as(corners))
        is_inside = holds.gather(1, order[:, :1])
        points, step = (corners[:, :1] + corners[:, 1:]) / 2, (corners[:, 1:] - corners[:, :1]) / 4
        for _ in range(_BISECTIONS):
            is_short = self._holds(points, shifts) == is_inside
            points, step = points + step.where(is_short[..., None], -step), step / 2
        facets = parents.new_tensor(_CHILDREN[2] if dim == 2 else [[0, 3, 4], [3, 1, 2], [3, 2, 4]])
        return Division(
            torch.cat([corners, points], 1)[:, facets].flatten(0, 1),
            parents.repeat_interleave(dim),
            (is_inside ^ (facets[:, 0] > 0)).flatten(),
            (facets >= dim).repeat(len(parents), 1),
        )


def _normals(corners: Tensor) -> Tensor:
    return functional.normalize(area_normals(corners), dim=1, eps=1e-300)
