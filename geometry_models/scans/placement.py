"""Checking an array of voxels, and placing it in the world."""

import itertools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.errors import GeometryError
from ..support.tensors import FLUSH, finite, per_axis


def checked_array(array: Any) -> NDArray:
    """A 2D or 3D NumPy array of real numbers in native byte order, or `GeometryError`."""
    values = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.dtype.kind not in "biuf":
        raise GeometryError(f"Voxels must be real numbers, one each; their type is {values.dtype}.")
    if values.ndim not in (2, 3) or values.size == 0:
        raise GeometryError(
            f"Voxels need a 2D or 3D array with one value each; the shape is {list(values.shape)}."
        )
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def checked_frame(dim: int, spacing: Any, origin: Any, direction: Any) -> NDArray:
    """[d, d + 1]: the map from voxel indices to world coordinates."""
    steps = per_axis(spacing, dim, "spacing").detach().cpu().double().numpy()
    if not (steps > 0).all():
        raise GeometryError(f"spacing must be positive, not {steps.tolist()}.")
    axes = np.eye(dim) if direction is None else finite(direction, "direction").cpu().numpy()
    # The determinant of unit vectors is near zero if they are not independent.
    if axes.shape != (dim, dim) or abs(np.linalg.det(axes)) < 1e-3:
        raise GeometryError(f"direction must be {dim} independent unit vectors, as columns.")
    return np.c_[axes * steps, per_axis(origin, dim, "origin").detach().cpu().double().numpy()]


def is_aligned(frame: NDArray) -> bool:
    """Whether the array's axes run along the world's, in any order and sense."""
    steps = np.linalg.norm(frame[:, :-1], axis=0)
    return bool(np.count_nonzero(np.abs(frame[:, :-1]) > FLUSH * steps) == len(frame))


def shear_of(frame: NDArray) -> float:
    """The most degrees by which two of the array's axes are off a right angle."""
    axes = frame[:, :-1] / np.linalg.norm(frame[:, :-1], axis=0)
    return float(np.degrees(np.arcsin(np.abs(np.triu(axes.T @ axes, 1)).max())))


def placement_of(frame: NDArray) -> dict[str, Any]:
    """The `spacing`, `origin` and `direction` that `checked_frame` makes this frame of."""
    steps = np.linalg.norm(frame[:, :-1], axis=0)
    return {"spacing": steps, "origin": frame[:, -1], "direction": frame[:, :-1] / steps}


def world_box(frame: NDArray, start: NDArray, stop: NDArray) -> Tensor:
    """[2, d]: the bounds of the voxels from the indices `start` up to `stop`."""
    ends = np.array(list(itertools.product(*zip(start - 0.5, stop - 0.5, strict=True))))
    world = ends @ frame[:, :-1].T + frame[:, -1]
    return torch.from_numpy(np.stack([world.min(0), world.max(0)]))
