"""Points on the true boundary, against which a sampled level set can be checked."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..support.tensors import uniform
from .sampling import Level

_NEWTON_STEPS = 7


class Probes(NamedTuple):
    points: Tensor  # [N, d]
    normals: Tensor  # [N, d], outward, of unit length
    slopes: Tensor  # [N], the length of the level's gradient


def value_and_gradient(level: Level, points: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Forward differences, which need no autograd of the level. Returns [N] and [N, d]."""
    dim = points.shape[1]
    shifts = step * torch.eye(dim + 1, dim, dtype=points.dtype, device=points.device)
    values = level((points[:, None] + shifts).reshape(-1, dim)).reshape(-1, dim + 1)
    return values[:, -1], (values[:, :-1] - values[:, -1:]) / step


@torch.no_grad()
def project_onto_surface(level: Level, box: Tensor, count: int) -> Probes:
    """Newton's method from random points, which finds thin walls and gaps like any surface."""
    lower, upper = box
    size = float((upper - lower).max())
    points = lower + (upper - lower) * uniform(count, len(lower), seed=1, like=box)
    for _ in range(_NEWTON_STEPS):
        value, gradient = value_and_gradient(level, points, 2e-5 * size)
        move = (value / gradient.square().sum(1))[:, None] * gradient
        points = (points - move.nan_to_num(0, 0, 0)).clamp(lower, upper)
    value, gradient = value_and_gradient(level, points, 2e-5 * size)
    slopes = gradient.norm(dim=1)
    kept = (value.abs() < 1e-5 * size * slopes) & ((points > lower) & (points < upper)).all(1)
    found = Probes(points[kept], gradient[kept] / slopes[kept, None], slopes[kept])
    if not len(found.points):
        return found
    behind, ahead = march(level, found, box.new_tensor([-4e-5, 4e-5]) * size).T
    return Probes(*(part[(behind < 0) & (ahead > 0)] for part in found))


@torch.no_grad()
def march(level: Level, probes: Probes, offsets: Tensor) -> Tensor:
    """The level at signed `offsets` [K] along each probe's normal, as [N, K]."""
    points = probes.points[:, None] + offsets[:, None] * probes.normals[:, None]
    return level(points.flatten(0, 1)).reshape(len(points), len(offsets))
