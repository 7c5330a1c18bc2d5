"""How far a learned shape is from its target: in volume, in distance and in topology."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from ..core.geometry import Geometry, surface_of
from ..support.errors import GeometryError
from ..support.tensors import uniform
from ..surfaces.topology import Topology, topology
from ..surfaces.triangles import Triangles, area_samples
from .samples import Frame, Target

#: The number of random points in the bounds from which volumes and their overlap are estimated.
_VOLUME_POINTS = 40_000
#: The number of points on each surface from which the Chamfer distance is estimated.
_SURFACE_POINTS = 4000
#: The total number of cubic cells on which a learned shape is contoured.
_CELLS = 110**3


class SampledTarget:
    """A `Target` for a shape that is known only by samples [N, 4]. The nearest sample answers."""

    topology = None

    def __init__(self, rows: Tensor, frame: Frame) -> None:
        self._points = frame.to_world(rows[:, :3].double())
        self._distances = rows[:, 3].double() / frame.scale
        self._tree = KDTree(self._points.numpy())

    def surface(self, count: int) -> Tensor:
        # The samples nearest to the surface stand for it, but only the nearest twentieth.
        return self._points[
            self._distances.abs().argsort()[: min(count, len(self._points) // 20 + 1)]
        ]

    def distance(self, points: Tensor) -> Tensor:
        return self._distances[self._tree.query(points.numpy())[1]]


def _contour(shape: Geometry) -> tuple[NDArray, NDArray]:
    sides = shape.bounds.diff(dim=0)[0]
    return surface_of(shape, round(float(sides.max() * (_CELLS / sides.prod()) ** (1 / 3))))


def _counts(vertices: NDArray, faces: NDArray, true: Topology | None) -> dict[str, float]:
    """The numbers of pieces, tunnels and cavities, with the target's as true_pieces and so on."""
    true_counts = {} if true is None else {f"true_{name}": n for name, n in true._asdict().items()}
    return {**topology(vertices, faces)._asdict(), **true_counts}


def changes(metrics: Mapping[str, float]) -> str:
    """A phrase that names the pieces, tunnels and cavities lost or gained; empty if none are."""
    phrases = []
    for name, one in zip(Topology._fields, ("piece", "tunnel", "cavity"), strict=True):
        if f"true_{name}" in metrics and (more := int(metrics[name] - metrics[f"true_{name}"])):
            verb, noun = "gained" if more > 0 else "lost", one if abs(more) == 1 else name
            phrases.append(
                f"{verb} {abs(more)} {noun} ({metrics[name]} for {metrics[f'true_{name}']})"
            )
    return " and ".join(phrases)


@torch.no_grad()
def compare(name: str, shape: Geometry, target: Target | SampledTarget) -> dict[str, float]:
    """The metrics of one shape, as `DeepSDF.metrics` holds them. `name` is for the error message.

    The Chamfer distance is the mean of the two mean distances between the surfaces, in the shape's
    own units.
    """
    try:
        surface = Triangles(*_contour(shape))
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
    to_learned = surface.closest(target.surface(_SURFACE_POINTS).numpy())[0].mean()
    to_target = (
        target.distance(torch.from_numpy(area_samples(surface.corners, _SURFACE_POINTS)[0]))
        .abs()
        .mean()
    )
    volume = float((upper - lower).prod())
    return {
        "iou": float((learned & true).sum() / (learned | true).sum().clamp_min(1)),
        "chamfer": float(np.mean([to_learned, float(to_target)])),
        "volume": volume * float(learned.double().mean()),
        "true_volume": volume * float(true.double().mean()),
        **_counts(surface.vertices, surface.faces, target.topology),
    }
