"""Plain contours of sampled fields, by marching cubes, for exports, pictures and distances.

`core.tracing` makes the more accurate surfaces that solvers integrate over.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.errors import GeometryError
from .marching import zero_set


def covering_axes(box: Tensor, cells: int) -> list[Tensor]:
    """The axes of the cell centres over `box` [2, d], with `cells` along its longest side.

    One more layer on each side lies outside the solid, so that the contour closes.
    """
    sides = box[1] - box[0]
    counts = (cells * sides / sides.max()).ceil().clamp_min(4).int().tolist()
    return [
        low + (torch.arange(-1, n + 1, dtype=box.dtype, device=box.device) + 0.5) * side / n
        for low, side, n in zip(box[0], sides, counts, strict=True)
    ]


def contour(values: NDArray) -> tuple[NDArray, NDArray]:
    """The zero set in index coordinates: outward triangles in 3D, segments in 2D."""
    if not values.min() < 0 < values.max():
        raise GeometryError("The field has no surface: it has one sign everywhere.")
    axes = [torch.arange(count, dtype=torch.float64, device="cpu") for count in values.shape]
    vertices, faces = zero_set(torch.from_numpy(values), axes)
    return vertices.numpy(), faces.numpy()


def world_contour(values: Tensor, axes: list[Tensor]) -> tuple[NDArray, NDArray]:
    """`contour` of values on the uniform grid with these `axes`, in the axes' coordinates."""
    vertices, faces = contour(values.float().cpu().numpy())
    first, second = np.array([axis[:2].tolist() for axis in axes]).T
    return first + vertices * (second - first), faces
