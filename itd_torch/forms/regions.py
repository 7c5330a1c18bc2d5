"""The parts of a boundary that `on` names."""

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

FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
Region = str | Geometry | FaceSet | None
#: As users give it.
Place = Region | Face | Sequence[Face]


def checked_region(on: Any, dim: int | None = None) -> Region:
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
    return f"<{type(on).__name__}>" if isinstance(on, Geometry) else repr(on)


class Division(NamedTuple):
    """Facets, divided where the edge of a region runs through them."""

    corners: Tensor  # [T, d, d]
    parents: Tensor  # [T]
    is_inside: Tensor  # [T]
    #: [T, d]: the corners that were put on the region's edge.
    is_on_edge: Tensor


#: As shares of a region's size: the facets in which its edge may hide, and those that it cuts.
_SEARCHED, _CUT = 1 / 12, 1 / 48
#: Where the region's area must not change from grid to grid, since a total is spread over it.
_FINE_CUT = 1 / 192
_BISECTIONS = 12
#: Of the solid's size. A facetted wall is about so far from the shape that names it.
SLACK = 2e-3
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}


class Selection:
    """What `on` names of a solid within `bounds`."""

    def __init__(self, on: Region, bounds: Tensor, is_fine: bool = False) -> None:
        self.on, self.bounds, self.size = on, bounds, float((bounds[1] - bounds[0]).max())
        if isinstance(on, Geometry):
            self.region = Solid(on)
            sides = on.bounds.detach().diff(dim=0)[0].sort()[0].tolist()
            # A region that is thin across the boundary is still as wide as its other sides.
            wide = min(sides[-2 if on.dim == 3 else -1], self.size)
            #: The largest facets that are left as they are: within it, outside, and on its edge.
            self.sizes = (
                _SEARCHED * wide,
                _SEARCHED * min(wide, 8 * sides[0]),
                min((_FINE_CUT if is_fine else _CUT) * wide, sides[0] / 2),
            )

    @torch.no_grad()
    def divide(self, corners: Tensor, deviations: Tensor) -> Division:
        """Facets [T, d, d] that may be so far off: one number, or [T]."""
        parents = torch.arange(len(corners), device=corners.device)
        is_inside = torch.ones_like(parents, dtype=torch.bool)
        if isinstance(self.on, str):
            axis, end = divmod(FACES.index(self.on), 2)
            is_inside = (corners[..., axis] - self.bounds[end, axis]).abs().amax(
                1
            ) < 2 * FLUSH * self.size
        elif isinstance(self.on, FaceSet) and len(corners):
            normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
            is_inside = self.on.holds(corners.mean(1), normals, float(deviations.max()))
        if not isinstance(self.on, Geometry) or not len(corners):
            return Division(corners, parents, is_inside, torch.zeros_like(corners[..., 0]) > 0)
        normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
        shifts, parts = normals * (2 * deviations).clamp_min(SLACK * self.size).view(-1, 1), []
        while len(corners):
            found, corners, parents = self._settle(corners, parents, shifts[parents])
            parts += found
        return Division(*map(torch.cat, zip(*parts, strict=True)))

    def level(self, points: Tensor) -> Tensor:
        parts = points.reshape(-1, points.shape[-1]).split(CHUNK)
        return torch.cat([self.region.level(part) for part in parts]).view(points.shape[:-1])

    def _holds(self, points: Tensor, shifts: Tensor) -> Tensor:
        """[T, K]. The slack is `shifts` along the normal, and only where the region's own surface
        runs with the boundary: a region that cuts across it gains nothing."""
        shifts = shifts[:, None]
        own, *beside = self.level(torch.stack([points, points - shifts, points + shifts]))
        is_alongside = torch.maximum(*beside) - own > 0.95 * shifts.norm(dim=2)
        return (own < 0) | (is_alongside & (torch.minimum(*beside) < 0))

    def _settle(
        self, corners: Tensor, parents: Tensor, shifts: Tensor
    ) -> tuple[list[Division], Tensor, Tensor]:
        """Those facets that can be told; and the halves or quarters of the others."""
        dim, centres = corners.shape[1], corners.mean(1, keepdim=True)
        radii, level = (corners - centres).norm(dim=2).amax(1), self.level(centres[:, 0])
        is_inside = level < 0
        reach = (1 if self.region.is_distance else 2) * radii + shifts.norm(dim=1)
        near = (level.abs() < reach).nonzero()[:, 0]
        own, middle, sizes = corners[near], centres[near], 2 * radii[near]
        nodes = torch.cat([own, (own + own.roll(-1, 1))[:, : 2 * dim - 3] / 2], 1)
        # A little within the facet, which may end just where the region does.
        holds = self._holds(torch.cat([nodes.lerp(middle, 1e-3), middle], 1), shifts[near])
        is_inside[near], is_mixed = holds[:, -1], holds.any(1) & ~holds.all(1)
        goes_on = (
            sizes > sizes.new_tensor(self.sizes)[(~holds[:, -1]).long().masked_fill(is_mixed, 2)]
        )
        is_cut = ~goes_on & holds[:, :dim].any(1) & ~holds[:, :dim].all(1)
        is_whole = torch.ones_like(is_inside).index_copy_(0, near, ~(goes_on | is_cut))
        whole = (x[is_whole] for x in (corners, parents, is_inside, corners[..., 0].isnan()))
        found, cut = [Division(*whole)], near[is_cut]
        if len(cut):
            found.append(self._cut(corners[cut], parents[cut], shifts[cut], holds[is_cut, :dim]))
        children = parents.new_tensor(_CHILDREN[dim])
        halves = nodes[goes_on][:, children].flatten(0, 1)
        return found, halves, parents[near[goes_on]].repeat_interleave(len(children))

    def _cut(self, corners: Tensor, parents: Tensor, shifts: Tensor, holds: Tensor) -> Division:
        dim, first = corners.shape[1], torch.zeros_like(parents)
        if dim == 3:  # begin at the corner that is alone on its side
            first = (holds == (holds.sum(1, keepdim=True) == 1)).int().argmax(1)
        order = (first[:, None] + parents.new_tensor(range(dim))) % dim
        corners = corners.gather(1, order[..., None].expand_as(corners))
        is_inside = holds.gather(1, order[:, :1])
        points, step = (corners[:, :1] + corners[:, 1:]) / 2, (corners[:, 1:] - corners[:, :1]) / 4
        for _ in range(_BISECTIONS):
            goes_on = self._holds(points, shifts) == is_inside
            points, step = points + step.where(goes_on[..., None], -step), step / 2
        facets = parents.new_tensor(_CHILDREN[2] if dim == 2 else [[0, 3, 4], [3, 1, 2], [3, 2, 4]])
        return Division(
            torch.cat([corners, points], 1)[:, facets].flatten(0, 1),
            parents.repeat_interleave(dim),
            (is_inside ^ (facets[:, 0] > 0)).flatten(),
            (facets >= dim).repeat(len(parents), 1),
        )
