"""Plain contours of sampled fields, by marching cubes, for exports, pictures and distances.

`core.tracing` makes the more accurate surfaces that solvers integrate over.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from ..support.errors import GeometryError
from .marching import zero_set

#: The passes of neighbour averaging in one smoothing of `restore_curves`.
_PASSES = 6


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


def restore_curves(vertices: NDArray, faces: NDArray) -> NDArray:
    """Undo the pull towards the centre of curvature that sampling has on a contour of voxels.

    Averaging over a voxel (1/12), interpolating (1/6) and flat facets act as a blur with a variance
    near 1/3. The difference of two smoothings measures the curvature without the noise.
    """
    first, second = faces.ravel(), np.roll(faces, 1, 1).ravel()
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(vertices),) * 2)
    links = links if faces.shape[1] == 2 else links + links.T
    counts = np.maximum(links.sum(1), 1)[:, None]

    def smoothed(points: NDArray) -> NDArray:
        for _ in range(_PASSES):
            points = links @ points / counts
        return points

    once = smoothed(vertices)
    spread = _PASSES * np.square(vertices[first] - vertices[second]).sum(1).mean()
    return vertices + (vertices.shape[1] - 1) / (3 * spread) * (once - smoothed(once))


def world_contour(values: Tensor, axes: list[Tensor]) -> tuple[NDArray, NDArray]:
    """`contour` of values on the uniform grid with these `axes`, in the axes' coordinates."""
    vertices, faces = contour(values.float().cpu().numpy())
    first, second = np.array([axis[:2].tolist() for axis in axes]).T
    return first + vertices * (second - first), faces
