"""The shapes that a model is trained on or fitted to: geometries, files and tensors.

A target tells the signed distance of any point, and gives points of its surface. All is in world
coordinates, in float64 on the CPU.
"""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..core.geometry import Geometry, surface_of
from ..meshes.mesh import Mesh
from ..meshes.winding import Winding
from ..readers.load import load
from ..scans.voxels import Voxels
from ..support.errors import GeometryError, TangledError
from ..support.tensors import finite
from ..surfaces.surface import Facetting
from ..surfaces.topology import Topology, topology
from ..surfaces.triangles import Triangles, area_samples

#: The most facets of the surface on which a target's topology is counted.
_MOST_FACETS = 400_000
#: The fewest rows of x, y, z and distance that can describe a shape.
_FEWEST_SAMPLES = 100


class Target:
    """A 3D geometry to learn, with true distances even where its level is none."""

    def __init__(self, geometry: Geometry) -> None:
        if not isinstance(geometry, Geometry) or geometry.dim != 3:
            raise GeometryError(f"A shape model is made of 3D geometries, not {geometry!r:.60}.")
        self.geometry = geometry
        # Any other geometry is contoured at a resolution of 96 cells.
        self._triangles = (
            geometry._boundary
            if isinstance(geometry, Mesh)
            else Triangles(*surface_of(geometry, 96))
        )

    def surface(self, count: int) -> Tensor:
        """[count, 3]: random points on the boundary."""
        if isinstance(self.geometry, Mesh):
            return self.geometry._probes(self.geometry.bounds, count).points
        return torch.from_numpy(area_samples(self._triangles.corners, count)[0])

    def distance(self, points: Tensor) -> Tensor:
        """[N]: the signed distance of points [N, 3]."""
        level = self.geometry(points)
        if isinstance(self.geometry, Mesh):
            return level
        return torch.from_numpy(self._triangles.closest(points.numpy())[0]).copysign(level)

    @cached_property
    def _closed(self) -> Triangles:
        # Facets for a tolerance of 1% are fine enough to count bodies and holes.
        facetting = Facetting(1e-2, _MOST_FACETS, torch.device("cpu"))
        try:
            surface = self.geometry._surface(facetting)
        except TangledError:
            surface = self.geometry._traced(facetting)
        return Triangles(surface.vertices.numpy(), surface.faces.numpy())

    @cached_property
    def topology(self) -> Topology | None:
        return topology(self._closed.vertices, self._closed.faces)

    def contains(self, points: Tensor) -> Tensor:
        """[N]: whether each point [N, 3] is inside. This is far quicker than its distance."""
        if not isinstance(self.geometry, Mesh):
            return self.geometry(points) < 0
        # libigl's winding numbers are in float32, so they are taken about the solid's own corner.
        corner = self.geometry.bounds[0].detach().numpy()
        winding = Winding(self._closed.vertices - corner, self._closed.faces)
        return torch.from_numpy(winding(points.numpy() - corner) > 0.5)


class SampledTarget:
    """A shape that is known only by its `distances` [N] at `points` [N, 3]. The nearest answers."""

    topology = None

    def __init__(self, points: Tensor, distances: Tensor) -> None:
        self.points, self.distances = points, distances

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points.numpy(), balanced_tree=False, compact_nodes=False)

    def surface(self, count: int) -> Tensor:
        # The samples nearest to the surface stand for it, but only the nearest twentieth.
        nearest = self.distances.abs().topk(min(count, len(self.points) // 20 + 1), largest=False)
        return self.points[nearest.indices]

    def distance(self, points: Tensor) -> Tensor:
        return self.distances[self._tree.query(points.numpy())[1]]

    def contains(self, points: Tensor) -> Tensor:
        return self.distance(points) < 0


AnyTarget = Target | SampledTarget


def named_shapes(shapes: Any) -> dict[str, Any]:
    """The `shapes` of `DeepSDF.train_on` by name: their keys, their files' stems or places."""
    if isinstance(shapes, Mapping):
        return {str(name): shape for name, shape in shapes.items()}
    is_array = isinstance(shapes, Tensor | np.ndarray)
    is_stack = is_array and (shapes.ndim == 4 or (shapes.ndim == 3 and shapes.shape[2] == 4))
    if isinstance(shapes, str | os.PathLike | Geometry) or (is_array and not is_stack):
        shapes = [shapes]
    shapes = list(shapes)
    names = [
        Path(shape).stem if isinstance(shape, str | os.PathLike) else str(place)
        for place, shape in enumerate(shapes)
    ]
    if len(set(names)) < len(names):
        raise GeometryError(
            "Two files have the same name; pass a mapping from names to geometries."
        )
    return dict(zip(names, shapes, strict=True))


@torch.no_grad()
def as_target(shape: Any, name: str) -> AnyTarget:
    """A geometry, a file, a volume [nx, ny, nz], or rows [N, 4] of x, y, z and signed distance."""
    if isinstance(shape, str | os.PathLike):
        return Target(load(shape))
    if not isinstance(shape, Tensor | np.ndarray):
        return Target(shape)
    values = finite(shape, f"The shape {name}").detach().cpu().double()
    if values.ndim == 3:
        return Target(_volume(values, name))
    if values.ndim != 2 or values.shape[1] != 4:
        raise GeometryError(
            f"The shape {name} is a tensor {list(values.shape)}. Give a volume [nx, ny, nz], rows "
            "[N, 4] of x, y, z and signed distance, or gm.Mesh(vertices, faces)."
        )
    points, distances = values[:, :3], values[:, 3]
    if len(values) < _FEWEST_SAMPLES or not distances.min() < 0 < distances.max():
        raise GeometryError(
            f"The shape {name} needs at least {_FEWEST_SAMPLES} samples, with distances that are "
            "negative inside it and positive outside."
        )
    return SampledTarget(points, distances)


def _volume(values: Tensor, name: str) -> Voxels:
    """The solid of a mask, of occupancies from 0 to 1, or of a level set, in voxel indices."""
    low, high = map(float, values.aminmax())
    if ((values == low) | (values == high)).all() and low >= 0:
        return Voxels(values)
    if low >= 0 and high <= 1:
        return Voxels(values, threshold=0.5)
    border = torch.cat([values.movedim(axis, 0)[[0, -1]].flatten() for axis in range(3)])
    # A CT scan has both signs too, but the air around the solid is negative.
    if low < 0 < border.median():
        return Voxels(values, threshold=0, side="dark")
    raise GeometryError(
        f"The volume {name} has values from {low:g} to {high:g}, and is no mask, no occupancy from "
        "0 to 1, and no level set that is positive around the solid. Say what is solid, as in "
        "gm.Voxels(values, threshold=300)."
    )
