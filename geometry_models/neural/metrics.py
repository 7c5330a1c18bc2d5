"""How far a learned shape is from what it was trained on."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..core.geometry import Geometry, surface_of
from ..meshes.mesh import Mesh
from ..support.errors import GeometryError
from ..support.tensors import uniform
from ..surfaces.triangles import Triangles
from .samples import Frame, Target

_VOLUME_POINTS, _SURFACE_POINTS = 40_000, 4000


class SampledTarget:
    """Stands in for a shape that is known by its samples alone: the nearest one answers."""

    def __init__(self, rows: Tensor, frame: Frame) -> None:
        self._points, self._distances = (
            frame.to_world(rows[:, :3].double()),
            rows[:, 3].double() / frame.scale,
        )
        self._tree = KDTree(self._points.numpy())

    def surface(self, count: int) -> Tensor:
        return self._points[
            self._distances.abs().argsort()[: min(count, len(self._points) // 20 + 1)]
        ]

    def distance(self, points: Tensor) -> Tensor:
        return self._distances[self._tree.query(points.numpy())[1]]


@torch.no_grad()
def compare(name: str, shape: Geometry, target: Target | SampledTarget) -> dict[str, float]:
    """The Chamfer distance is the mean of the two mean distances, in the shape's own units."""
    try:
        surface = Triangles(*surface_of(shape, 80))
    except GeometryError:
        surface = None
    lower, upper = box = shape.bounds
    points = lower + (upper - lower) * uniform(_VOLUME_POINTS, 3, seed=10, like=box)
    learned, true = shape(points) < 0, target.distance(points) < 0
    if surface is None or learned.all():
        raise GeometryError(
            f"The learned field of {name} has no surface. Train for more epochs, or check its "
            "samples."
        )
    there = surface.closest(target.surface(_SURFACE_POINTS).numpy())[0].mean()
    back = (
        target.distance(torch.from_numpy(Mesh._area_samples(surface, _SURFACE_POINTS)[0]))
        .abs()
        .mean()
    )
    volume = float((upper - lower).prod())
    return {
        "iou": float((learned & true).sum() / (learned | true).sum().clamp_min(1)),
        "chamfer": float(np.mean([there, float(back)])),
        "volume": volume * float(learned.double().mean()),
        "true_volume": volume * float(true.double().mean()),
    }
