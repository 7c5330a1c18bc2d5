"""A solid's boundary as flat facets."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import by_group, extremes, numbers, take, totals

_SMOOTHINGS = 3
#: The least cosine between the normals of a facet and of its vertices, on a smooth surface.
_SMOOTH = 0.98


class Facetting(NamedTuple):
    """What is asked of a surface."""

    tol: float  # the relative error of the solution that it is for
    most: int  # facets
    device: torch.device
    #: Whether a traced surface gets its creases back, which may rarely make it cross itself.
    sharpens: bool = True
    #: The most that a traced surface may have, over the solid's thickness.
    roughness: float = math.inf


class Measures(NamedTuple):
    volume: float
    area: float
    shadows: list[float]  # the area as each axis sees it
    corners: list[list[float]]  # the lower and the upper

    @property
    def thickness(self) -> float:
        """Of a plate with this volume and area."""
        return 2 * self.volume / self.area

    def cells(self, steps: list[float], every: int) -> tuple[float, float]:
        """About how many of `every` cells with these sides hold solid, and how many are cut."""
        size, pairs = math.prod(steps), zip(steps, self.shadows, strict=True)
        crossings = sum(step * shadow for step, shadow in pairs) / size
        active = min(every, self.volume / size + crossings / 2)
        return active, min(active, 0.7 * crossings)


@dataclass
class Surface:
    """Closed, and facing outward. In 2D the facets are segments, with the solid on their left."""

    vertices: Tensor  # [V, d], in float64
    faces: Tensor  # [F, d]
    #: How far the facets may lie from the true boundary.
    deviation: float = 0.0
    #: And how far they do in the mean.
    roughness: float = 0.0
    #: The relative error that the facets may cause in a solution.
    error: float = 0.0
    #: The share of the true boundary that lies on walls or gaps too thin to be seen.
    missed: float = 0.0
    #: Whether it was traced on a grid, so that every facet is small.
    is_traced: bool = False
    #: The relative error that the data themselves may cause, which no refinement removes.
    uncertainty: float = 0.0
    #: [d]: a node of the voxels' centres, if it was traced on those and they lie along the axes.
    node: Tensor | None = None
    #: [F]: the facets that follow noisy data.
    is_rippled: Tensor | None = None
    #: [F]: the true area over each facet's, where the geometry knows it.
    true_areas: Tensor | None = None
    #: [F]: the solid that each facet bounds, if there are several.
    solids: Tensor | None = None

    @property
    def corners(self) -> Tensor:
        """[F, d, d]."""
        return self.vertices.index_select(0, self.faces.flatten()).unflatten(0, self.faces.shape)

    @cached_property
    def measures(self) -> "Measures":
        return _measures(self, torch.zeros_like(self.vertices[:, 0], dtype=torch.long), 1)[0]

    def separated(self, owners: Tensor, count: int) -> list["Surface"]:
        """Into the surfaces of several solids. `owners` [V] says whose each vertex is."""
        order, sizes = by_group(owners, count)
        starts = owners.new_tensor([0, *itertools.accumulate(sizes)])
        faces = take(order.argsort() - take(starts, owners), self.faces)
        rows, lengths = by_group(take(owners, self.faces[:, 0]), count)
        parts = take(self.vertices, order).split(sizes), take(faces, rows).split(lengths)
        found = [replace(self, vertices=v, faces=f) for v, f in zip(*parts, strict=True)]
        for surface, measures in zip(found, _measures(self, owners, count), strict=True):
            vars(surface)["measures"] = measures
        return found

    @staticmethod
    def joined(parts: Sequence["Surface"]) -> "Surface":
        """Of solids that may overlap, but share no vertex. All must be of one kind."""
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
        """[F]."""
        normals = functional.normalize(area_normals(self.corners), dim=1, eps=1e-300)
        means = functional.normalize(self.at_vertices(normals), dim=1, eps=1e-300)
        return (take(means, self.faces) * normals[:, None]).sum(2).amin(1) < _SMOOTH

    @cached_property
    def wetted(self) -> Tensor | None:
        """[F]: the true area over each facet's. Noise in the data ripples a surface, which adds
        to its area."""
        if self.is_rippled is None:
            return self.true_areas
        vectors = own = area_normals(self.corners)
        own = functional.normalize(own, dim=1, eps=1e-300)
        for _ in range(_SMOOTHINGS):
            vectors = self.at_vertices(vectors)[self.faces].sum(1)
        cosines = (functional.normalize(vectors, dim=1, eps=1e-300) * own).sum(1)
        # Beyond that, the turn is a feature's own.
        return cosines.where((cosines > 0.7) & self.is_rippled, 1)

    def at_vertices(self, values: Tensor) -> Tensor:
        """Sum values [F, ...] over the facets about each vertex."""
        total = values.new_zeros(len(self.vertices), *values.shape[1:])
        for corner in self.faces.T:
            total.index_add_(0, corner, values)
        return total


def _measures(surface: Surface, owners: Tensor, count: int) -> list[Measures]:
    corners, dim = surface.corners, surface.faces.shape[1]
    vectors = area_normals(corners)
    volumes = (vectors * (corners[:, 0] - surface.vertices[:1])).sum(1) / dim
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
    """[F, d]: the normals of facets [F, d, d], as long as the facets are large."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return torch.stack([first[:, 1], -first[:, 0]], 1)
    return torch.linalg.cross(first, corners[:, 2] - corners[:, 0]) / 2
