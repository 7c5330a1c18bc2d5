"""How far a learned shape is from its target: in volume, in distance and in topology."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ..core.geometry import Geometry
from ..support.errors import GeometryError
from ..support.tensors import uniform
from ..surfaces.contour import covering_axes, world_contour
from ..surfaces.topology import Topology, topology
from ..surfaces.triangles import Triangles, area_samples
from .targets import AnyTarget

#: The number of random points in the bounds from which volumes and their overlap are estimated.
_VOLUME_POINTS = 40_000
#: The number of points on each surface from which the Chamfer distance is estimated.
_SURFACE_POINTS = 4000
#: The total number of cubic cells on which a learned shape is contoured.
_CELLS = 110**3
#: Interpolating a kink is wrong by up to half its second difference. This share leaves a margin.
_DOUBT = 0.75


def sample_levels(shape: Geometry) -> tuple[Tensor, list[Tensor]]:
    """A learned shape's level [n0, n1, n2] on the grid where its topology is counted; and the axes.

    Every second node is sampled, and the others are interpolated. Those are evaluated again only
    where the second differences say that the sign may be wrong, as beside any thin feature.
    """
    box = shape.bounds.detach()
    sides = box.diff(dim=0)[0]
    cells = round(float(sides.max() * (_CELLS / sides.prod()) ** (1 / 3)) / 2)
    coarse_axes = covering_axes(box, cells)
    coarse = shape._sample(coarse_axes, 0.0).float()
    axes = [
        torch.linspace(x[0], x[-1], 2 * len(x) - 1, dtype=x.dtype, device=x.device)
        for x in coarse_axes
    ]
    bends = torch.zeros_like(coarse)
    for axis, count in enumerate(coarse.shape):
        bends.narrow(axis, 1, count - 2).add_(coarse.diff(2, axis).abs())
    values, bends = functional.interpolate(
        torch.stack([coarse, bends])[None],
        list(map(len, axes)),
        mode="trilinear",
        align_corners=True,
    )[0]
    is_doubtful = values.abs() < _DOUBT * bends
    is_doubtful[::2, ::2, ::2] = False
    nodes = is_doubtful.nonzero(as_tuple=True)
    points = torch.stack([axis[i] for axis, i in zip(axes, nodes, strict=True)], 1)
    return values.index_put_(nodes, shape._level(points).float()), axes


def _counts(vertices: NDArray, faces: NDArray, true: Topology | None) -> dict[str, float]:
    """The numbers of pieces, tunnels and cavities, with the target's as true_pieces and so on."""
    true_counts = {} if true is None else {f"true_{name}": n for name, n in true._asdict().items()}
    return {**topology(vertices, faces)._asdict(), **true_counts}


def count_changes(metrics: Mapping[str, float]) -> int:
    """The number of pieces, tunnels and cavities that were lost or gained."""
    return int(
        sum(
            abs(metrics[x] - metrics[f"true_{x}"])
            for x in Topology._fields
            if f"true_{x}" in metrics
        )
    )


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
def compare(name: str, shape: Geometry, target: AnyTarget) -> dict[str, float]:
    """The metrics of one shape, as `DeepSDF.metrics` holds them. `name` is for the error message.

    The Chamfer distance is the mean of the two mean distances between the surfaces, in the shape's
    own units.
    """
    try:
        surface = Triangles(*world_contour(*sample_levels(shape)))
    except GeometryError:
        surface = None
    lower, upper = box = shape.bounds
    points = lower + (upper - lower) * uniform(_VOLUME_POINTS, 3, seed=10, like=box)
    learned, true = shape(points) < 0, target.contains(points)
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
