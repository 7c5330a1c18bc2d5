"""A first look at a geometry: its box, how much of it is solid, and how deep."""

from functools import cached_property

import torch
from torch import Tensor

from geometry_models import Geometry, GeometryError
from geometry_models.analytic.shapes import box_distance
from geometry_models.core.probes import Probes
from geometry_models.support.tensors import FLUSH, uniform

from .options import Options

_ENOUGH = 48


class Survey:
    """With `is_mixed`, the box ends at flat boundary on the bounds, and has a margin elsewhere."""

    def __init__(self, geometry: Geometry, is_mixed: bool, options: Options) -> None:
        self.source, self.is_mixed = geometry, is_mixed
        self.bounds = box = geometry.bounds.detach().to(options.device, torch.float64)
        sides = box[1] - box[0]
        if options.box is not None:
            if options.box.shape != box.shape:
                raise ValueError(f"box must have {geometry.dim} coordinates, as the geometry has.")
            slack = FLUSH * sides.max()
            if ((options.box[0] > box[0] + slack) | (options.box[1] < box[1] - slack)).any():
                raise ValueError(
                    f"box must hold the geometry's bounds {box.tolist()}; to solve on a part of "
                    "it, intersect it with a Box."
                )
            box = options.box
        elif is_mixed:
            margin = torch.minimum(0.04 * sides.max(), 0.25 * sides)
            box = box + torch.stack([-margin, margin])
        if is_mixed:
            box = torch.where(box.new_tensor(self.flat_faces).view(-1, 2).T > 0, self.bounds, box)
        self.box = box
        self.geometry = self.opened()
        self.inside, self.fill, self.depth = self._measure()

    def opened(self) -> Geometry:
        opened = self.source._within(self.box)
        return opened._near_field() if self.is_mixed else opened

    @cached_property
    def flat_faces(self) -> list[bool]:
        return [bool(is_flat) for is_flat in self.source._flat_faces(self.bounds)]

    @cached_property
    def probes(self) -> Probes:
        return self.geometry._probes(self.box, 1500 if self.is_mixed else 400)

    def _measure(self) -> tuple[Tensor, float, float]:
        """Points of the solid, its share of the box, and the mean depth of its points."""
        lower, upper = self.bounds
        most = 1 << (15 if self.geometry._is_costly else 18)
        count = 384
        while True:
            points = lower + (upper - lower) * uniform(count, len(lower), seed=8, like=lower)
            level = self.geometry._level(points)
            inside = level < 0
            if (found := int(inside.sum())) >= _ENOUGH or count >= most:
                break
            count = min(most, count * min(16, 2 * _ENOUGH // max(found, 1)))
        share = float(((upper - lower) / (self.box[1] - self.box[0])).prod())
        if found:
            points, level = points[inside], level[inside]
            depth = -torch.maximum(level, box_distance(points, lower, upper))
            if self.geometry._voxel is not None and not self.geometry._is_distance:
                depth = self._depth_by_crossings(points, depth)
            return points[:512], share * found / count, float(depth.mean())
        size = float((upper - lower).max())
        if not len(self.probes.points):
            raise GeometryError(
                "The solid is empty: no point within its bounds is inside it. Check the parts, and "
                "that the function is negative inside."
            )
        return self.probes.points - 4e-5 * size * self.probes.normals, 1 / count, 1e-3 * size

    def _depth_by_crossings(self, points: Tensor, least: Tensor) -> Tensor:
        """A scan's level is flat a voxel from the surface, so walk along the axes instead."""
        dim, voxel = points.shape[1], min(self.geometry._voxel or (1,))
        points, least = points[:128], least[:128]
        lengths = voxel * 1.4 ** points.new_tensor(range(-1, 16))
        axes = torch.eye(dim, dtype=points.dtype, device=points.device)
        walked = (
            points[:, None, None] + lengths[:, None, None] * torch.cat([axes, -axes])
        ).flatten(0, 2)
        left = (self.geometry._level(walked) >= 0) | (box_distance(walked, *self.bounds) > 0)
        left = left.view(len(points), len(lengths), -1).any(2)
        return torch.maximum(least, 0.75 * torch.where(left, lengths, lengths[-1]).amin(1))
