"""A solid's boundary as flat facets."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Facetting(NamedTuple):
    """What is asked of a surface."""

    tol: float  # the relative error of the solution that it is for
    most: int  # facets
    device: torch.device


@dataclass
class Surface:
    """Closed, and facing outward. In 2D the facets are segments, with the solid on their left."""

    vertices: Tensor  # [V, d], in float64
    faces: Tensor  # [F, d]
    #: How far the facets may lie from the true boundary.
    deviation: float = 0.0
    #: The relative error that the facets may cause in a solution.
    error: float = 0.0
    #: The share of the true boundary that lies on walls or gaps too thin to be seen.
    missed: float = 0.0
    #: Whether it was traced on a grid, so that every facet is small.
    is_traced: bool = False

    @property
    def corners(self) -> Tensor:
        """[F, d, d]."""
        return self.vertices.index_select(0, self.faces.flatten()).unflatten(0, self.faces.shape)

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
