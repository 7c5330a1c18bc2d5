"""The voxels about a solid, and the field and surfaces that follow from them."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ..core.tracing import INSET
from ..surfaces.contour import contour, restore_curves
from ..surfaces.marching import zero_set
from ..surfaces.surface import Surface
from ..surfaces.triangles import Triangles
from . import segmentation

# A solid with more surface than this, per voxel or in all, has no depth worth a distance tree.
_MOST_SURFACE_SHARE = 0.3
_MOST_SURFACE = 1_000_000


class Content:
    """The voxels around the solid, and what is derived from them when first needed."""

    def __init__(
        self,
        mask: NDArray,
        grey: NDArray,
        threshold: float | None,
        frame: NDArray,
        goes_on: NDArray,
    ) -> None:
        self.mask, self.grey, self.threshold, self.frame = mask, grey, threshold, frame
        self.goes_on = goes_on

    @cached_property
    def field(self) -> Tensor:
        if self.threshold is None:
            return torch.from_numpy(
                segmentation.mask_field(
                    self.mask, np.linalg.norm(self.frame[:, :-1], axis=0), self.goes_on
                )
            )
        return torch.from_numpy(
            segmentation.grey_field(self.grey, self.mask, self.threshold, self.jump)
        )

    @cached_property
    def jump(self) -> float:
        return segmentation.typical_jump(self.grey, self.mask)

    @cached_property
    def solid_values(self) -> Tensor:
        """NaN outside the solid."""
        kind = np.result_type(self.grey.dtype, np.float32)
        return torch.from_numpy(np.where(self.mask, self.grey, kind.type(np.nan)))

    @cached_property
    def is_bulky(self) -> bool:
        axes = range(self.mask.ndim)
        crossings = sum(int(np.count_nonzero(np.diff(self.mask, axis=a))) for a in axes)
        share = crossings / int(np.count_nonzero(self.mask))
        return 0 < crossings < _MOST_SURFACE and (share < _MOST_SURFACE_SHARE or crossings < 50_000)

    @cached_property
    def surface(self) -> Triangles:
        """Relative to the first voxel. It runs on past the outer voxels, where the solid is cut."""
        field = self.field.numpy()
        pieces, count = [], 0
        for part in segmentation.slabs(field):
            rows = np.arange(part.start - 1, part.stop + (part.stop == len(field)))
            block = field[rows.clip(0, len(field) - 1)].astype(np.float32)
            block = np.pad(block, [(0, 0)] + [(1, 1)] * (field.ndim - 1), mode="edge")
            if block.min() < 0 < block.max():
                vertices, faces = contour(block)
                vertices = restore_curves(vertices, faces)
                vertices[:, 0] += part.start
                pieces.append(((vertices - 1) @ self.frame[:, :-1].T, faces + count))
                count += len(vertices)
        return Triangles(*map(np.concatenate, zip(*pieces, strict=True)))

    def closed_surface(self, device: torch.device) -> Surface:
        """The field's zero set, which the outer faces of the voxels close."""
        field, inset = self.field.to(device), INSET * max(self.mask.shape)
        frame, axes = torch.from_numpy(self.frame).to(device), []
        for axis, count in enumerate(field.shape):
            ends = frame.new_tensor([0, inset]) - 0.5
            axes.append(torch.cat([ends, frame.new_tensor(range(count)), count - 1 - ends.flip(0)]))
            field = torch.cat([field.narrow(axis, 0, 1), field, field.narrow(axis, -1, 1)], axis)
        vertices, faces = zero_set(functional.pad(field, (1, 1) * field.ndim, value=1e-4), axes)
        faces = faces if np.linalg.det(self.frame[:, :-1]) > 0 else faces.flip(1)
        deviation = 0.25 * float(np.linalg.norm(self.frame[:, :-1], axis=0).min())
        return Surface(vertices @ frame[:, :-1].T + frame[:, -1], faces, deviation, is_traced=True)


def voxel_indices(frame: NDArray, points: Tensor) -> Tensor:
    points = points.double()
    inverse = points.new_tensor(np.linalg.inv(frame[:, :-1]))
    return (points - points.new_tensor(frame[:, -1])) @ inverse.T


def interpolate(field: Tensor, index: Tensor) -> Tensor:
    """Multilinear, and constant beyond the outer voxels."""
    last = index.new_tensor(field.shape) - 1
    index = torch.minimum(index.clamp_min(0), last)
    below = index.floor()
    strides = index.new_tensor(field.stride())
    places = (below @ strides).long()[None]
    for axis in range(field.ndim):
        onward = (below[:, axis] < last[axis]) * field.stride(axis)
        places = torch.cat([places, places + onward])
    values = field.reshape(-1)[places.to(field.device)].to(index)
    for axis in reversed(range(field.ndim)):
        near, far = values.chunk(2)
        values = near.lerp(far, index[:, axis] - below[:, axis])
    return values[0]
