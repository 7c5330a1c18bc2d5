"""The box of voxels about a scan's solid, with the level set field and surfaces derived from it.

The field has a value at each voxel's centre: negative inside, and near the surface roughly the
distance in voxels. The solid's boundary is the zero set of its multilinear interpolant.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ..core.tracing import INSET
from ..support.tensors import clamped
from ..surfaces.contour import contour
from ..surfaces.marching import zero_set
from ..surfaces.surface import Facetting, Surface
from ..surfaces.triangles import Triangles, joined
from . import segmentation
from .distance import restore_curves

#: A large solid with more surface faces per voxel than this is too thin for true distances to pay.
_MOST_SURFACE_SHARE = 0.3
#: True distances are not computed to a surface with more voxel faces than this.
_MOST_SURFACE = 1_000_000
#: A solution's relative error per unit of `surface_share`, for grey values and for a mask. The
#: figures come from scanned balls and pores whose true surface is known.
_UNCERTAINTY = 0.012, 0.035
#: A blocky solid is traced on nodes this many voxels from each centre, just short of the voxel's
#: faces. That bevels the steps a little, and keeps the surface a manifold.
_NEAR_FACE = 0.49


class Content:
    """The voxels in the solid's bounding box. What is derived from them is computed when first
    needed.

    mask: True in the solid's voxels.
    grey: the scan's values, in the same shape.
    threshold: the grey value on the surface, or None if the mask alone places it.
    frame: [d, d + 1], the affine map from indices of these arrays to world coordinates.
    continues: [d, 2], 1 where the scan goes on, empty, beyond the lower or upper end of an axis.
    is_blocky: True if the solid is the voxels themselves, steps and all.
    """

    def __init__(
        self,
        mask: NDArray,
        grey: NDArray,
        threshold: float | None,
        frame: NDArray,
        continues: NDArray,
        is_blocky: bool,
    ) -> None:
        self.mask, self.grey, self.threshold, self.frame = mask, grey, threshold, frame
        self.continues, self.is_blocky = continues, is_blocky
        self._fields: dict[torch.device, Tensor] = {}
        self._masks: dict[torch.device, Tensor] = {}

    def mask_on(self, device: torch.device) -> Tensor:
        """The `mask` as a tensor. Each device keeps a copy."""
        if device not in self._masks:
            self._masks[device] = torch.from_numpy(np.ascontiguousarray(self.mask)).to(device)
        return self._masks[device]

    def field(self, device: torch.device) -> Tensor:
        """The level set at the voxels' centres, shaped like `mask`. Each device keeps a copy."""
        if device not in self._fields:
            known = next(iter(self._fields.values()), None)
            self._fields[device] = (self._new_field(device) if known is None else known).to(device)
        return self._fields[device]

    def _new_field(self, device: torch.device) -> Tensor:
        if self.is_blocky:
            return 0.5 - self.mask_on(device).float()
        if self.threshold is None:
            steps = np.linalg.norm(self.frame[:, :-1], axis=0)
            return segmentation.mask_field(self.mask, steps, self.continues, device)
        return torch.from_numpy(
            segmentation.grey_field(self.grey, self.mask, self.threshold, self.jump)
        )

    @cached_property
    def jump(self) -> float:
        """The typical difference of grey values across the surface, which scales the field."""
        return segmentation.typical_jump(self.grey, self.mask)

    @cached_property
    def solid_values(self) -> Tensor:
        """The grey values, with NaN outside the solid."""
        kind = np.result_type(self.grey.dtype, np.float32)
        return torch.from_numpy(np.where(self.mask, self.grey, kind.type(np.nan)))

    @cached_property
    def is_bulky(self) -> bool:
        """Whether the surface is small enough that the level should be the true distance to it."""
        crossings, share = self.crossings, self.surface_share
        # A surface of under 50,000 crossings is cheap, whatever its share of the scan.
        return 0 < crossings < _MOST_SURFACE and (share < _MOST_SURFACE_SHARE or crossings < 50_000)

    @cached_property
    def surface(self) -> Triangles:
        """The zero set for distance queries, in world lengths from the first voxel's centre.

        It is open, and runs on past the outer voxels, where the scan cuts the solid off.
        """
        vertices, faces = self.contour(torch.zeros_like)
        return Triangles(vertices.numpy(), faces)

    def contour(self, slides: Callable[[Tensor], Tensor]) -> tuple[Tensor, NDArray]:
        """The vertices [V, d] and the outward facets [F, d] of `surface`, on the CPU.

        slides: gives zeros [V, d] that carry the gradients of the zero set's voxel indices [V, d].
        """
        field = self.field(torch.device("cpu")).numpy()
        pieces = []
        for part in segmentation.slabs(field):
            rows = np.arange(part.start - 1, part.stop + (part.stop == len(field)))
            block = field[rows.clip(0, len(field) - 1)].astype(np.float32)
            block = np.pad(block, [(0, 0)] + [(1, 1)] * (field.ndim - 1), mode="edge")
            if block.min() < 0 < block.max():
                indices, faces = contour(block)
                indices[:, 0] += part.start
                pieces.append((indices - 1, faces))
        indices, faces = joined(pieces)
        index, steps = torch.from_numpy(indices), torch.from_numpy(self.frame[:, :-1])
        by_slab = (index + slides(index)).split([len(x) for x, _ in pieces])
        restored = [restore_curves(x, own) for x, (_, own) in zip(by_slab, pieces, strict=True)]
        return torch.cat(restored) @ steps.T, faces if steps.det() > 0 else faces[:, ::-1]

    @cached_property
    def crossings(self) -> int:
        """The number of voxel faces between the solid and the rest."""
        return sum(int(np.count_nonzero(np.diff(self.mask, axis=a))) for a in range(self.mask.ndim))

    @cached_property
    def surface_share(self) -> float:
        """`crossings` for each voxel of the solid. It is high where features are thin."""
        return self.crossings / int(np.count_nonzero(self.mask))

    @property
    def uncertainty(self) -> float:
        """The relative error that the voxels may cause in a solution."""
        return _UNCERTAINTY[self.threshold is None] * self.surface_share

    def closed_surface(self, facetting: Facetting) -> Surface:
        """The field's zero set in world coordinates, closed by the outer faces of the voxels.

        If it would have too many facets, the field is averaged over blocks of voxels first.
        """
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
        # A layer that is barely void closes the surface at the faces of the scan.
        vertices, faces = zero_set(functional.pad(field, (1, 1) * dim, value=1e-4), axes)
        faces = faces if np.linalg.det(self.frame[:, :-1]) > 0 else faces.flip(1)
        # The facets are taken to lie within a quarter of a sampling step of the true surface.
        deviation = 0.25 * max(stride, 1) * float(np.linalg.norm(self.frame[:, :-1], axis=0).min())
        surface = Surface(
            vertices @ frame[:, :-1].T + frame[:, -1], faces, deviation, is_traced=True
        )
        surface.uncertainty = self.uncertainty
        # The scan's faces are at the indices -0.5 and n - 0.5. Inner vertices are off them.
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
    """[N, d]: world points as fractional voxel indices, in float64. `frame` maps the other way."""
    points = points.double()
    inverse = points.new_tensor(np.linalg.inv(frame[:, :-1]))
    return (points - points.new_tensor(frame[:, -1])) @ inverse.T


def interpolate(field: Tensor, index: Tensor) -> Tensor:
    """[N]: the field at fractional indices [N, d]; multilinear, constant past the ends."""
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
