"""The voxels about a solid, and the field and surfaces that follow from them."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ..core.tracing import INSET
from ..support.tensors import clamped
from ..surfaces.contour import contour, restore_curves
from ..surfaces.marching import zero_set
from ..surfaces.surface import Facetting, Surface
from ..surfaces.triangles import Triangles
from . import segmentation

# A solid with more surface than this, per voxel or in all, has no depth worth a distance tree.
_MOST_SURFACE_SHARE = 0.3
_MOST_SURFACE = 1_000_000
#: The error of a solution for each face of the surface per voxel of the solid, from grey values and
#: from a mask: scanned balls and pores with a known surface give these.
_UNCERTAINTY = 0.012, 0.035
#: In voxels from the centre: steps are traced on nodes this near to the faces, which bevels them a
#: little and keeps the surface a manifold.
_NEAR_FACE = 0.49


class Content:
    """The voxels around the solid, and what is derived from them when first needed."""

    def __init__(
        self,
        mask: NDArray,
        grey: NDArray,
        threshold: float | None,
        frame: NDArray,
        goes_on: NDArray,
        is_blocky: bool,
    ) -> None:
        self.mask, self.grey, self.threshold, self.frame = mask, grey, threshold, frame
        self.goes_on, self.is_blocky = goes_on, is_blocky
        self._fields: dict[torch.device, Tensor] = {}

    def field(self, device: torch.device) -> Tensor:
        if device not in self._fields:
            known = next(iter(self._fields.values()), None)
            self._fields[device] = (self._made(device) if known is None else known).to(device)
        return self._fields[device]

    def _made(self, device: torch.device) -> Tensor:
        if self.is_blocky:
            return 0.5 - torch.from_numpy(np.ascontiguousarray(self.mask)).to(device).float()
        if self.threshold is None:
            steps = np.linalg.norm(self.frame[:, :-1], axis=0)
            return segmentation.mask_field(self.mask, steps, self.goes_on, device)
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
        crossings, share = self.crossings, self.surface_share
        return 0 < crossings < _MOST_SURFACE and (share < _MOST_SURFACE_SHARE or crossings < 50_000)

    @cached_property
    def surface(self) -> Triangles:
        """Relative to the first voxel. It runs on past the outer voxels, where the solid is cut."""
        field = self.field(torch.device("cpu")).numpy()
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

    @cached_property
    def crossings(self) -> int:
        """Faces between a voxel of the solid and another."""
        return sum(int(np.count_nonzero(np.diff(self.mask, axis=a))) for a in range(self.mask.ndim))

    @cached_property
    def surface_share(self) -> float:
        return self.crossings / int(np.count_nonzero(self.mask))

    def closed_surface(self, facetting: Facetting) -> Surface:
        """The field's zero set, which the outer faces of the voxels close. If it would have too
        many facets, the field is averaged over blocks of voxels first."""
        field, shape, dim = self.field(facetting.device), self.mask.shape, self.mask.ndim
        facets = (dim - 1) * self.crossings * (2 ** (dim - 1) if self.is_blocky else 1)
        stride = math.ceil((facets / facetting.most) ** (1 / (dim - 1)))
        if stride > 1:
            blocks = [math.ceil(count / stride) for count in shape]
            field = functional.interpolate(field[None, None], blocks, mode="area")[0, 0]
        frame, axes = torch.from_numpy(self.frame).to(facetting.device), []
        for axis, (count, length) in enumerate(zip(field.shape, shape, strict=True)):
            ends = frame.new_tensor([0, INSET * max(shape)])
            centres = (frame.new_tensor(range(count)) + 0.5) * length / count
            if self.is_blocky and stride == 1:
                centres = (centres[:, None] + frame.new_tensor([-_NEAR_FACE, _NEAR_FACE])).flatten()
                field = field.repeat_interleave(2, axis)
            axes.append(torch.cat([ends, centres, length - ends.flip(0)]) - 0.5)
            field = torch.cat([field.narrow(axis, 0, 1), field, field.narrow(axis, -1, 1)], axis)
        vertices, faces = zero_set(functional.pad(field, (1, 1) * dim, value=1e-4), axes)
        faces = faces if np.linalg.det(self.frame[:, :-1]) > 0 else faces.flip(1)
        deviation = 0.25 * max(stride, 1) * float(np.linalg.norm(self.frame[:, :-1], axis=0).min())
        surface = Surface(
            vertices @ frame[:, :-1].T + frame[:, -1], faces, deviation, is_traced=True
        )
        surface.uncertainty = _UNCERTAINTY[self.threshold is None] * self.surface_share
        is_inner = ((vertices > -0.49) & (vertices < vertices.new_tensor(shape) - 0.51)).all(1)
        surface.is_rippled = (
            is_inner[faces].all(1) if self.threshold is None and not self.is_blocky else None
        )
        if stride > 1:
            surface.error = surface.uncertainty * stride**2
        elif np.count_nonzero(self.frame[:, :-1]) == dim and not self.is_blocky:
            surface.node = frame[:, -1]
        return surface


def voxel_indices(frame: NDArray, points: Tensor) -> Tensor:
    points = points.double()
    inverse = points.new_tensor(np.linalg.inv(frame[:, :-1]))
    return (points - points.new_tensor(frame[:, -1])) @ inverse.T


def interpolate(field: Tensor, index: Tensor) -> Tensor:
    """Multilinear, and constant beyond the outer voxels."""
    last = index.new_tensor(field.shape) - 1
    index = clamped(index, torch.zeros_like(last), last)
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
