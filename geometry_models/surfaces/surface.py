"""A solid's boundary as flat facets, with estimates of how far they are from the true boundary."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import by_group, extremes, numbers, take, totals

#: The passes of averaging that take the ripples of noisy data out of the facets' normals.
_SMOOTHINGS = 3
#: A facet is at a crease if the cosine between its normal and a vertex's is below this.
_SMOOTH = 0.98


class Facetting(NamedTuple):
    """What a solver asks of a surface."""

    #: The relative error that is allowed in the solution. The facets may use up a share of it.
    tol: float
    #: The number of facets at which refinement stops.
    most: int
    device: torch.device
    #: Whether a traced surface gets its creases back, which may rarely make it cross itself.
    sharpens: bool = True
    #: The largest `Surface.roughness` of a traced surface, relative to the solid's thickness.
    roughness: float = math.inf
    #: The cells along each axis of the solver's grid on the solid's bounds, if a traced surface
    #: should be fitted to them.
    cells: tuple[int, ...] | None = None


class Measures(NamedTuple):
    """The size of a solid, as its facets give it."""

    volume: float
    area: float
    #: For each axis, the integral of |normal| along it: the projected area of all facets.
    shadows: list[float]
    #: The lower and the upper corner of the vertices' box.
    corners: list[list[float]]

    @property
    def thickness(self) -> float:
        """The thickness of a plate with this volume and surface area."""
        return 2 * self.volume / self.area

    def cells(self, steps: list[float], every: int) -> tuple[float, float]:
        """Estimate how many cells of a grid hold solid, and how many of those the boundary cuts.

        `steps` are a cell's sides, and `every` is the number of cells in the grid.
        """
        size, pairs = math.prod(steps), zip(steps, self.shadows, strict=True)
        crossings = sum(step * shadow for step, shadow in pairs) / size
        active = min(every, self.volume / size + crossings / 2)
        # A slanted surface crosses a cut cell along several axes, so there are about 0.7 a
        # crossing.
        return active, min(active, 0.7 * crossings)


class Lump(NamedTuple):
    """One of the solids whose union is a geometry."""

    #: Equal for the same solid, whichever geometry it is a part of.
    key: Hashable
    name: str | None
    surface: Callable[[Facetting], "Surface"]
    #: The geometry that it is, if its level may carry gradients.
    geometry: Any = None


@dataclass
class Assembly:
    """How a surface falls into P pieces, each closed, that share no vertices."""

    #: [F]: the piece that each facet bounds.
    pieces: Tensor
    #: [F]: the piece on the other side of each facet, or -1 where it is exposed.
    partners: Tensor
    #: [F]: True on the side of each joint that is integrated on, that of the thinner piece.
    leads: Tensor
    #: For each piece, whether it lies in each region.
    members: list[tuple[bool, ...]]
    #: For each piece, the name of its body or region, if that has one.
    names: list[str | None]
    volumes: list[float]
    #: The bodies and regions that joints move with: each geometry, and the pieces that it holds.
    movers: Sequence[tuple[Any, list[int]]] = ()


@dataclass
class Surface:
    """Closed, outward facets: triangles, or in 2D segments with the solid on their left."""

    vertices: Tensor  # [V, d], in float64
    faces: Tensor  # [F, d]
    #: The largest distance of the facets from the true boundary.
    deviation: float = 0.0
    #: The root mean square distance of the facets from the true boundary.
    roughness: float = 0.0
    #: The relative error that the facets may cause in a solution.
    error: float = 0.0
    #: The share of the true boundary that lies on walls or gaps too thin for the tracing grid.
    missed: float = 0.0
    #: Whether it was traced on a grid, so that every facet is small.
    is_traced: bool = False
    #: The relative error that a scan's voxels may cause in a solution. No refinement removes it.
    uncertainty: float = 0.0
    #: [d]: one voxel's centre, if the surface was traced on voxel centres that lie along the axes.
    node: Tensor | None = None
    #: The cells along each axis of a lattice on the solid's bounds whose planes no facet crosses.
    lattice: tuple[int, ...] | None = None
    #: [F]: True for the facets that follow noisy data.
    is_rippled: Tensor | None = None
    #: [F]: the true surface's area divided by the facet's, where the geometry knows it.
    true_areas: Tensor | None = None
    #: [F]: the solid that each facet bounds, if there are several.
    solids: Tensor | None = None
    #: The pieces and their joints, if the solid is divided.
    assembly: Assembly | None = None

    @property
    def corners(self) -> Tensor:
        """[F, d, d]: the coordinates of each facet's vertices."""
        return self.vertices.index_select(0, self.faces.flatten()).unflatten(0, self.faces.shape)

    @cached_property
    def measures(self) -> "Measures":
        return _measures(self, torch.zeros_like(self.vertices[:, 0], dtype=torch.long), 1)[0]

    def separated(self, owners: Tensor, count: int) -> list["Surface"]:
        """Split into the surfaces of `count` solids. `owners` [V] is the solid of each vertex."""
        order, sizes = by_group(owners, count)
        starts = owners.new_tensor([0, *itertools.accumulate(sizes)])
        faces = take(order.argsort() - take(starts, owners), self.faces)
        rows, lengths = by_group(take(owners, self.faces[:, 0]), count)
        parts = take(self.vertices, order).split(sizes), take(faces, rows).split(lengths)
        surfaces = [replace(self, vertices=v, faces=f) for v, f in zip(*parts, strict=True)]
        for surface, measures in zip(surfaces, _measures(self, owners, count), strict=True):
            vars(surface)["measures"] = measures
        return surfaces

    @staticmethod
    def joined(parts: Sequence["Surface"]) -> "Surface":
        """The surfaces of several solids as one, with `solids` to tell them apart.

        They may overlap, and must be all traced or all not. Their error estimates are dropped.
        """
        if len(parts) == 1:
            return parts[0]
        faces = torch.cat([x.faces for x in parts])
        starts = faces.new_tensor([0, *itertools.accumulate(len(x.vertices) for x in parts)])
        solids = numbers(len(parts), faces).repeat_interleave(
            faces.new_tensor([len(x.faces) for x in parts]), output_size=len(faces)
        )
        vertices = torch.cat([x.vertices for x in parts])
        faces = faces + take(starts, solids)[:, None]
        return Surface(vertices, faces, is_traced=parts[0].is_traced, solids=solids)

    @cached_property
    def is_creased(self) -> Tensor:
        """[F]: True for the facets that touch a sharp edge or corner."""
        normals = functional.normalize(area_normals(self.corners), dim=1, eps=1e-300)
        means = functional.normalize(self.at_vertices(normals), dim=1, eps=1e-300)
        return (take(means, self.faces) * normals[:, None]).sum(2).amin(1) < _SMOOTH

    @cached_property
    def wetted(self) -> Tensor | None:
        """[F]: the true surface's area divided by the facet's, or None if they are taken as equal.

        Noise in a scan ripples the surface, which adds area, and so would add to a flux through it.
        Such facets are projected onto the smoothed surface.
        """
        if self.is_rippled is None:
            return self.true_areas
        vectors = normals = area_normals(self.corners)
        normals = functional.normalize(normals, dim=1, eps=1e-300)
        for _ in range(_SMOOTHINGS):
            vectors = self.at_vertices(vectors)[self.faces].sum(1)
        cosines = (functional.normalize(vectors, dim=1, eps=1e-300) * normals).sum(1)
        # A facet that is tilted by over 45 degrees belongs to a true feature, not to a ripple.
        return cosines.where((cosines > 0.7) & self.is_rippled, 1)

    def at_vertices(self, values: Tensor) -> Tensor:
        """Sum values [F, ...] over the facets about each vertex."""
        total = values.new_zeros(len(self.vertices), *values.shape[1:])
        for corner in self.faces.T:
            total.index_add_(0, corner, values)
        return total


def _measures(surface: Surface, owners: Tensor, count: int) -> list[Measures]:
    """The measures of each of `count` solids. `owners` [V] is the solid of each vertex."""
    corners, dim = surface.corners, surface.faces.shape[1]
    vectors = area_normals(corners)
    volumes = (vectors * (corners[:, 0] - surface.vertices[:1])).sum(1) / dim
    if surface.assembly is not None:
        vectors = vectors * (surface.assembly.partners < 0)[:, None]
    columns = torch.cat([torch.stack([volumes, vectors.norm(dim=1)], 1), vectors.abs()], 1)
    sums = totals(columns, take(owners, surface.faces[:, 0]), count)
    ends = [
        extremes(x, owners, count, kind) for kind in ("amin", "amax") for x in surface.vertices.T
    ]
    return [
        Measures(volume, area, rest[:dim], [rest[dim : 2 * dim], rest[2 * dim :]])
        for volume, area, *rest in torch.cat([sums, torch.stack(ends, 1)], 1).tolist()
    ]


def area_normals(corners: Tensor) -> Tensor:
    """[F, d]: the outward normals of facets [F, d, d], each times the facet's area."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return torch.stack([first[:, 1], -first[:, 0]], 1)
    return torch.linalg.cross(first, corners[:, 2] - corners[:, 0]) / 2
