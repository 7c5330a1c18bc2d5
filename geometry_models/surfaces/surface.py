"""A solid's boundary as flat facets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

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


class Measures(NamedTuple):
    volume: float
    area: float
    shadows: list[float]  # the area as each axis sees it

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

    @property
    def corners(self) -> Tensor:
        """[F, d, d]."""
        return self.vertices.index_select(0, self.faces.flatten()).unflatten(0, self.faces.shape)

    @cached_property
    def measures(self) -> "Measures":
        corners = self.corners
        vectors = area_normals(corners)
        volume = float((vectors * (corners[:, 0] - self.vertices[0])).sum()) / corners.shape[1]
        return Measures(volume, float(vectors.norm(dim=1).sum()), vectors.abs().sum(0).tolist())

    @cached_property
    def has_creases(self) -> bool:
        normals = functional.normalize(area_normals(self.corners), dim=1, eps=1e-300)
        means = functional.normalize(self.at_vertices(normals), dim=1, eps=1e-300)
        return any((means[corner] * normals).sum(1).min() < _SMOOTH for corner in self.faces.T)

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


def area_normals(corners: Tensor) -> Tensor:
    """[F, d]: the normals of facets [F, d, d], as long as the facets are large."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return torch.stack([first[:, 1], -first[:, 0]], 1)
    return torch.linalg.cross(first, corners[:, 2] - corners[:, 0]) / 2
