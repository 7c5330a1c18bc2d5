"""A scan's solid as a list of voxels, each with the share of it that is solid.

The solid's voxels are those of the mask, so gaps and connections are exactly the scan's. A smooth
surface crosses the line between a solid voxel's centre and a void one's at some t from 0 to 1, and
so lies t - 1/2 beyond their common face. Each voxel is counted as the box whose exposed faces have
moved that far:

    fraction = product over the axes of (1 + sum over the two faces of (t - 1/2) n^2),

where n is the normal's component along the axis. The factor n^2 shares a slanted wall's motion
among the axes whose faces see it. A fraction exceeds 1 where the wall bulges into a void voxel.

Shapes: n voxels in d dimensions.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import take, where
from ..surfaces.surface import Measures
from .voxels import Voxels

#: The least width of a voxel along an axis, in voxels. A grey value may be barely solid.
_NARROWEST = 0.1
#: A smooth surface has about this share of the area of the voxel faces that it stands for.
_AREA_SHARE = {2: math.pi / 4, 3: 2 / 3}


class Occupancy:
    """The voxels of a scan whose axes run along the world's. All is in the order of the world's
    axes, on the box of voxels about the solid."""

    def __init__(self, scan: Voxels, device: torch.device) -> None:
        self.scan, self.device, self.dim = scan, device, scan.dim
        content = scan._content
        self._axes = np.abs(content.frame[:, :-1]).argmax(1).tolist()
        self._flips = [a for a, k in enumerate(self._axes) if content.frame[a, k] < 0]
        #: The number of voxels along each axis, and the corners [2, d] of their box.
        self.counts = tuple(content.mask.shape[k] for k in self._axes)
        self.box = scan.bounds.to(device)
        self.steps = self.box.diff(dim=0)[0] / self.box.new_tensor(self.counts)
        #: True if the solid is the voxels themselves, steps and all.
        self.is_blocky = content.is_blocky

    @cached_property
    def count(self) -> int:
        """The number of the solid's voxels."""
        return int(np.count_nonzero(self.scan._content.mask))

    @property
    def crossings(self) -> int:
        """The number of voxel faces between the solid and the void."""
        return self.scan._content.crossings

    @property
    def uncertainty(self) -> float:
        """The relative error that the voxels may cause in a solution."""
        return self.scan._content.uncertainty

    @staticmethod
    def of(geometry: object, device: torch.device) -> "Occupancy | None":
        """None unless the geometry is a scan whose axes run along the world's."""
        is_upright = isinstance(geometry, Voxels) and geometry._is_aligned
        return Occupancy(geometry, device) if is_upright else None  # type: ignore[arg-type]

    def _padded(self, values: Tensor) -> Tensor:
        """An array of the scan along the world's axes, with a layer of zeros on each side."""
        values = values.to(self.device).permute(self._axes)
        return functional.pad(values.flip(self._flips), (1, 1) * self.dim).contiguous()

    @cached_property
    def mask(self) -> Tensor:
        """True in the solid's voxels. It is larger than `counts` by a void layer on each side."""
        return self._padded(torch.from_numpy(np.ascontiguousarray(self.scan._content.mask)))

    @cached_property
    def keys(self) -> Tensor:
        """[n]: the rising positions of the solid's voxels in the flattened `mask`."""
        return where(self.mask.flatten())

    @cached_property
    def indices(self) -> Tensor:
        """[d, n], in 32 bits: the position of each voxel along each axis, from 0."""
        pairs = zip(self.mask.stride(), self.mask.shape, strict=True)
        return torch.stack([(self.keys // stride % size - 1).int() for stride, size in pairs])

    @cached_property
    def is_exposed(self) -> Tensor:
        """[2 d, n]: whether each voxel has no neighbour below, and above, along each axis."""
        flat = self.mask.flatten()
        shifts = [sign * stride for stride in self.mask.stride() for sign in (-1, 1)]
        return torch.stack([~take(flat, self.keys + shift) for shift in shifts])

    def is_at_end(self, side: int) -> Tensor:
        """[n]: whether each voxel lies on this side of the box: xmin, xmax, ymin, ..."""
        return self.indices[side // 2] == side % 2 * (self.counts[side // 2] - 1)

    @cached_property
    def measures(self) -> Measures:
        """The size of the solid, as its voxels give it."""
        volume = float(self.steps.prod())
        faces = torch.stack([x.count_nonzero() for x in self.is_exposed]).view(-1, 2).sum(1)
        shadows = (faces * volume / self.steps).tolist()
        area = sum(shadows) * (1 if self.is_blocky else _AREA_SHARE[self.dim])
        return Measures(volume * len(self.keys), area, shadows, self.box.tolist())

    def fractions(self) -> Tensor:
        """[n]: the solid in each voxel, over its volume. It has gradients by grey values."""
        if self.scan._tracked is None or not torch.is_grad_enabled():
            return self._fractions
        content, grey = self.scan._content, self.scan._tracked().to(self.device)
        change = (grey - grey.detach()).double() / content.jump
        return self._fractions_of(content.field(self.device) + change)

    @cached_property
    def _fractions(self) -> Tensor:
        if self.is_blocky:
            return self.box.new_ones(1).expand(len(self.keys))
        return self._fractions_of(self.scan._content.field(self.device))

    def _fractions_of(self, field: Tensor) -> Tensor:
        """From the level at the voxels' centres, shaped as the scan's content."""
        level, strides = self._padded(field), self.mask.stride()
        # The level is constant beyond the ends of the box.
        for axis, count in enumerate(self.counts):
            level.select(axis, 0).copy_(level.select(axis, 1))
            level.select(axis, -1).copy_(level.select(axis, count))
        level, fractions = level.flatten(), self.box.new_ones(len(self.keys))
        for axis, stride in enumerate(strides):
            widths = torch.ones_like(fractions)
            for side in (2 * axis, 2 * axis + 1):
                voxels = where(self.is_exposed[side] & ~self.is_at_end(side))
                inner = take(self.keys, voxels)
                ends = torch.stack([inner, inner + (stride if side % 2 else -stride)])
                inside, outside = take(level, ends).double()
                rise = outside - inside
                # The level's slopes along the other axes, midway between the two centres.
                across = sum(
                    (take(level, ends + x).double() - take(level, ends - x)).sum(0).square() / 16
                    for x in strides[:axis] + strides[axis + 1 :]
                )
                moves = (-inside / rise - 0.5) * rise.square() / (rise.square() + across)
                widths.index_add_(0, voxels, moves)
            fractions = fractions * widths.clamp_min(_NARROWEST)
        return fractions
