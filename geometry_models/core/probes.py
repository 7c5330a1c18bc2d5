"""Probes: points on the true boundary, against which a sampled level set can be checked.

The level is the level set function, which is negative inside. A member is one solid of a batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.indexing import numbers, take, where
from ..support.tensors import uniform
from .levels import Level, Levels

#: A random point that has not reached the boundary after this many steps is dropped.
_MOST_STEPS = 9
#: A point keeps its direction after a step that leaves less than this share of its level.
_QUICK_FALL = 0.5
#: The step of the finite differences, relative to the longest side of the box.
_DIFFERENCE_STEP = 2e-5
#: A point has converged once it is this near the boundary, relative to that side.
_CONVERGED = 1e-5
#: The sign is tested this far to each side of a probe: well beyond the error of its position.
_SIGN_TEST = 4e-5


class Probes(NamedTuple):
    """Points on the boundaries of a batch of solids."""

    points: Tensor  # [N, d]
    normals: Tensor  # [N, d], outward, of unit length
    slopes: Tensor  # [N], the length of the level's gradient
    members: Tensor  # [N], in rising order: the solid whose boundary each point is on

    def select(self, rows: Tensor) -> "Probes":
        return Probes(*(take(column, rows) for column in self))


def value_and_gradient(
    level: Level, points: Tensor, step: float, known: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The level [N] and its gradient [N, d], by forward differences, which need no autograd. If the
    level is `known` [N], it is not evaluated there again."""
    dim = points.shape[1]
    shifts = step * torch.eye(dim + (known is None), dim, dtype=points.dtype, device=points.device)
    values = level((points[:, None] + shifts).reshape(-1, dim)).reshape(-1, len(shifts))
    known = values[:, -1] if known is None else known
    return known, (values[:, :dim] - known[:, None]) / step


@torch.no_grad()
def project_onto_surface(levels: Levels, box: Tensor, count: int) -> Probes:
    """Probes from `count` random points in `box` [2, d] for each member.

    Newton's method, x -= f grad f / |grad f|^2, finds thin walls and gaps like any other surface.
    While the level f falls quickly, a point keeps its direction and takes the slope of the secant,
    which costs one value where a gradient costs d + 1. A point is kept if it converges inside the
    box, to a place where f changes its sign.
    """
    lower, upper = box
    size, members = float((upper - lower).max()), levels.members(count, box)
    points = lower + (upper - lower) * uniform(count, len(lower), seed=1, like=box)
    points, rows = points.repeat(levels.count, 1), numbers(len(members), box)
    values, gradients = levels(points, members), torch.zeros_like(points)

    def gradients_at(rows: Tensor) -> Tensor:
        given = take(points, rows), _DIFFERENCE_STEP * size, take(values, rows)
        return value_and_gradient(levels.of(take(members, rows)), *given)[1]

    def has_converged(values: Tensor, gradients: Tensor) -> Tensor:
        return values.abs() < _CONVERGED * size * gradients.norm(dim=1)

    stale = rows
    for _ in range(_MOST_STEPS):
        gradients[stale] = gradients_at(stale)
        current, value, gradient = (take(x, rows) for x in (points, values, gradients))
        move = ((value / gradient.square().sum(1))[:, None] * gradient).nan_to_num(0, 0, 0)
        moved = (current - move).clamp(lower, upper)
        if not len(moving := where(~has_converged(value, gradient) & (moved != current).any(1))):
            break
        is_free = (moved == current - move).all(1)
        rows, moved, is_free, value = (take(x, moving) for x in (rows, moved, is_free, value))
        points[rows], values[rows] = moved, levels(moved, take(members, rows))
        left = take(values, rows) / value
        is_quick = is_free & (left.abs() < _QUICK_FALL)
        gradients[rows] = take(gradients, rows) * (1 - left).where(is_quick, 1)[:, None]
        stale = take(rows, where(~is_quick))
    is_inside = ((points > lower) & (points < upper)).all(1)
    rows = where(has_converged(values, gradients) & is_inside)
    slopes = (gradients := gradients_at(rows)).norm(dim=1)
    probes = Probes(take(points, rows), gradients / slopes[:, None], slopes, take(members, rows))
    probes = probes.select(where(slopes > 0))
    distances = box.new_tensor([-_SIGN_TEST, _SIGN_TEST]) * size
    behind, ahead = level_along_normals(levels.of(probes.members), probes, distances).T
    return probes.select(where((behind < 0) & (ahead > 0)))


@torch.no_grad()
def flat_faces(levels: Levels, box: Tensor, faces: Sequence[int]) -> list[bool]:
    """For each of these `faces` of `box` (0 is xmin, 1 is xmax, ...), whether all members have
    solid on it.

    Random points of the face are tested, so a solid that only touches it does not count.
    """
    # 8,192 points are likely to hit a patch of solid that covers a few 10,000ths of the face.
    points = box[0] + (box[1] - box[0]) * uniform(8192, box.shape[1], seed=2, like=box)

    def is_flat(face: int) -> bool:
        is_reached = box.new_zeros(levels.count, dtype=torch.bool)
        for part in points.clone().tensor_split([256, 2048]):  # the first few mostly decide
            part[:, face // 2] = box[face % 2, face // 2]
            # A point must be inside by 1e-4 of the shortest side, which rounding cannot explain.
            is_reached |= levels.everywhere(part).amin(1) < -1e-4 * (box[1] - box[0]).min()
            if is_reached.all():
                return True
        return False

    return list(map(is_flat, faces))


@torch.no_grad()
def level_along_normals(level: Level, probes: Probes, distances: Tensor) -> Tensor:
    """The level at signed `distances` [K] along each probe's normal, as [N, K]."""
    points = probes.points[:, None] + distances[:, None] * probes.normals[:, None]
    return level(points.flatten(0, 1)).reshape(len(points), len(distances))
