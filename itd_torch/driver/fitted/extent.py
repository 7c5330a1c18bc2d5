"""A first look at a geometry: its box, how much of it is solid, and how deep."""

from functools import cached_property

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.analytic.shapes import box_distance
from geometry_models.core.probes import Probes
from geometry_models.solid import Solid
from geometry_models.support.tensors import uniform

from ..method import EMPTY
from ..options import Options

_ENOUGH = 48


class Extent:
    def __init__(self, solid: Solid, options: Options) -> None:
        self.solid = solid
        self.bounds = solid.bounds.detach().to(options.device, torch.float64)
        self.box = options.box_about(self.bounds)
        #: The solid without its flat boundary on the box, where the box itself cuts.
        self.opened = solid.within(self.box)
        self.inside, self.fill, self.depth = self._measure()

    @cached_property
    def probes(self) -> Probes:
        return self.opened.probes(self.box, 400)

    def _measure(self) -> tuple[Tensor, float, float]:
        """Points of the solid, its share of the box, and the mean depth of its points."""
        lower, upper = self.bounds
        most = 1 << (15 if self.opened.is_costly else 18)
        count = 384
        while True:
            points = lower + (upper - lower) * uniform(count, len(lower), seed=8, like=lower)
            level = self.opened.level(points)
            inside = level < 0
            if (found := int(inside.sum())) >= _ENOUGH or count >= most:
                break
            count = min(most, count * min(16, 2 * _ENOUGH // max(found, 1)))
        share = float(((upper - lower) / (self.box[1] - self.box[0])).prod())
        if found:
            points, level = points[inside], level[inside]
            depth = -torch.maximum(level, box_distance(points, lower, upper))
            if self.opened.voxel is not None and not self.opened.is_distance:
                depth = self._depth_by_crossings(points, depth)
            return points[:512], share * found / count, float(depth.mean())
        size = float((upper - lower).max())
        if not len(self.probes.points):
            raise GeometryError(EMPTY)
        return self.probes.points - 4e-5 * size * self.probes.normals, 1 / count, 1e-3 * size

    def _depth_by_crossings(self, points: Tensor, least: Tensor) -> Tensor:
        """A scan's level is flat a voxel from the surface, so walk along the axes instead."""
        dim, voxel = points.shape[1], min(self.opened.voxel or (1,))
        points, least = points[:128], least[:128]
        lengths = voxel * 1.4 ** points.new_tensor(range(-1, 16))
        axes = torch.eye(dim, dtype=points.dtype, device=points.device)
        walked = (
            points[:, None, None] + lengths[:, None, None] * torch.cat([axes, -axes])
        ).flatten(0, 2)
        left = (self.opened.level(walked) >= 0) | (box_distance(walked, *self.bounds) > 0)
        left = left.view(len(points), len(lengths), -1).any(2)
        return torch.maximum(least, 0.75 * torch.where(left, lengths, lengths[-1]).amin(1))
