"""A scan's solid as seen by the data that are given on its voxels."""

import numpy as np
from torch import Tensor

from ..core.geometry import Geometry
from .content import voxel_indices
from .field import Field
from .voxels import Voxels

#: Two arrays have voxels of one size if those differ by less than this share.
_ALIKE = 1e-3


def first_scan(geometry: Geometry) -> Voxels | None:
    """The scan that a geometry is, or the first that it is combined from."""
    if isinstance(geometry, Voxels):
        return geometry
    return next(filter(None, map(first_scan, getattr(geometry, "parts", ()))), None)


def scan_values(geometry: Geometry) -> Field | None:
    """The values of a geometry's `first_scan`."""
    scan = first_scan(geometry)
    return None if scan is None else scan._values


def is_grey(scan: Voxels) -> bool:
    """Whether its surface is placed by grey values, and not by a mask."""
    return scan._content.threshold is not None


def has_voxels_of(field: Field, scan: Voxels) -> bool:
    """Whether the field is constant in voxels that are as large as the scan's."""
    own, other = np.sort(field.spacing.numpy()), np.sort(scan._steps)
    return not field.smooth and np.allclose(own, other, _ALIKE, 0)


def is_displaced_from(field: Field, scan: Voxels) -> bool:
    """Whether the field has the shape of the scan's array, and yet was given no place at all."""
    is_bare = np.array_equal(field._frame, np.eye(*field._frame.shape))
    is_alike = tuple(field.values.shape) == scan._array.shape
    return is_bare and is_alike and not np.allclose(scan._frame, field._frame, 0, _ALIKE)


def are_in_voxels(scan: Voxels, points: Tensor) -> Tensor:
    """[N]: whether each of the points [N, d] within the bounds lies in a voxel of the solid."""
    content = scan._content
    index = voxel_indices(content.frame, points).round()
    inner = index.clamp_min(0).minimum(index.new_tensor(content.mask.shape) - 1)
    return content.mask_on(points.device)[inner.long().unbind(1)] & (inner == index).all(1)


def moved_into(scan: Voxels, points: Tensor) -> Tensor:
    """The points [N, d], with those in a void voxel moved to the centre of a solid neighbour."""
    content, (nearest, beside) = scan._content, scan._nearest_voxels(points)
    index, outer = nearest[beside], points[beside]
    is_near = (voxel_indices(content.frame, outer) - index).abs().amax(1) <= 1
    is_near &= content.mask_on(points.device)[index.unbind(1)]
    frame = points.new_tensor(content.frame)
    centres = index.to(points) @ frame[:, :-1].T + frame[:, -1]
    return points.index_copy(0, beside, centres.where(is_near[:, None], outer))
