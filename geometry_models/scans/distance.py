"""The signed distance to the surface in a scan, and its derivative by the surface's vertices.

The surface is the contour of the scan's field, with the curves that sampling flattens restored.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from ..surfaces.surface import area_normals
from ..surfaces.triangles import Triangles

#: The passes of neighbour averaging in one smoothing of `restore_curves`.
_PASSES = 6
#: A facet tells a point's side if the point lies within 60 degrees of its normal.
_LEAST_COSINE = 0.5


class _SparseProduct(torch.autograd.Function):
    """A constant SciPy matrix times a tensor. That is several times quicker than torch."""

    @staticmethod
    def forward(context: Any, matrix: Any, values: Tensor) -> Tensor:
        context.matrix = matrix
        return torch.from_numpy(matrix @ values.detach().cpu().numpy()).to(values.device)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _SparseProduct.apply(context.matrix.T, gradient)


def restore_curves(vertices: Tensor, faces: NDArray) -> Tensor:
    """Undo the pull towards the centre of curvature that sampling has on a contour of voxels.

    vertices: [V, d] in voxels, on the CPU. The result has gradients by them.
    Averaging over a voxel (1/12), interpolating (1/6) and flat facets act as a blur with a variance
    near 1/3. The difference of two smoothings measures the curvature without the noise.
    """
    first, second = faces.ravel(), np.roll(faces, 1, 1).ravel()
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(vertices),) * 2)
    links = links if faces.shape[1] == 2 else links + links.T
    averaging = sparse.diags_array(1 / np.maximum(links.sum(1), 1)) @ links

    def smoothed(points: Tensor) -> Tensor:
        for _ in range(_PASSES):
            points = _SparseProduct.apply(averaging, points)
        return points

    once, (starts, ends) = smoothed(vertices), map(torch.from_numpy, (first, second))
    spread = _PASSES * (vertices[starts] - vertices[ends]).square().sum(1).mean()
    return vertices + (vertices.shape[1] - 1) / (3 * spread) * (once - smoothed(once))


def signed_distance(
    surface: Triangles,
    points: Tensor,
    sides: Tensor,
    reach: float,
    tracked_vertices: Callable[[], Tensor] | None,
) -> Tensor:
    """[N]: the distance from points [N, d] to an outward surface, negative inside, on the CPU.

    sides: [N], negative at the points that the scan's field has inside.
    reach: within this distance the nearest facet tells the side instead. The surface lies a little
        off the field's zero set, and between the two the field's sign would make the level jump.
    tracked_vertices: gives the surface's vertices [V, d] with gradients, if those are wanted.
    """
    dim = points.shape[1]
    distances, facets, feet = map(torch.from_numpy, surface.closest(points.numpy()))
    vertices, faces = torch.from_numpy(surface.vertices[:, :dim]), torch.from_numpy(surface.faces)
    offsets, rows = points - feet[:, :dim], (distances < reach).nonzero()[:, 0]
    heights = (offsets[rows] * _normals(vertices[faces[facets[rows]]])).sum(1)
    is_clear = heights.abs() > _LEAST_COSINE * distances[rows]
    levels = distances.copysign(sides.index_put((rows[is_clear],), heights[is_clear]))
    if tracked_vertices is None:
        return levels
    # The distance falls as the nearest point moves towards the point; on the surface, outwards.
    corners = vertices[faces[facets]]
    is_apart = distances > 1e-9 * corners.diff(dim=1).norm(dim=2).amax(1)
    directions = torch.where(is_apart[:, None], offsets / levels[:, None], _normals(corners))
    moves = (tracked := tracked_vertices()) - tracked.detach()
    shifts = (_weights(corners, feet[:, :dim])[..., None] * moves[faces[facets]]).sum(1)
    return levels - (shifts * directions).sum(1)


def _normals(corners: Tensor) -> Tensor:
    """[N, d]: the unit normals of facets with these corners [N, d, d]."""
    return functional.normalize(area_normals(corners), dim=1, eps=1e-300)


def _weights(corners: Tensor, feet: Tensor) -> Tensor:
    """[N, d]: the barycentric coordinates of points [N, d] on facets [N, d, d]."""
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ edges.mT
    # A tiny shift of the diagonal keeps the system of a collapsed facet solvable.
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-12 * diagonal.amax(1, keepdim=True) + 1e-300
    others = torch.linalg.solve(gram, edges @ (feet - corners[:, 0])[..., None])[..., 0].clamp(0, 1)
    return torch.cat([1 - others.sum(1, keepdim=True), others], 1)
