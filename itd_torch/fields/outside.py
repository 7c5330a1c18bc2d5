"""Which points lie outside a solved field's solid, where its values mean nothing."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.indexing import any_of, cell_keys, take, where

from .record import Field, Record

#: A point is far outside beyond this many cells of the field's `resolution`. Nearer than that, it
#: may lie on the true surface, which the solver only approximates.
_FAR_CELLS = 1.5
#: On a coarse grid, it is far outside already beyond this share of the box's longest side.
_FAR_SHARE = 0.05
#: Of many points, one is measured in each block of a grid with about this many blocks.
_MEASURED = 1728
#: A point this near to the surface, as a share of the box's longest side, lies on it.
_ROUNDING = 1e-7


def checked_fill(outside: Any) -> float:
    """The user's value for points outside the solid. It may be NaN or infinite."""
    value = outside.item() if getattr(outside, "shape", None) == () else outside
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise ValueError(f"outside must be a number, such as 0 or nan, not {outside!r:.60}.")
    return float(value)


@torch.no_grad()
def is_in_or_on(field: Field, points: Tensor) -> Tensor:
    """[N]: whether each of the points [N, d] is in the solid, or exactly on its surface."""
    is_inside, slack = field.contains(points), _ROUNDING * field.box.diff(dim=0).max()
    rest = where(~is_inside & (_beyond(field.box, points) <= slack))
    return is_inside.index_copy(0, rest, field.distances(take(points, rest)).abs() <= slack)


@torch.no_grad()
def far_point(record: Record, points: Tensor) -> Tensor | None:
    """[d]: one of the points [N, d] that lies far outside the solid, or None if none was found.

    A distance costs more than a value. So of many points only a few are measured, which are spread
    over the places that the points fill. All are compared with the field's box.
    """
    if not len(points):
        return None
    field, dim = record.field, points.shape[1]
    box, chosen = field.box, _beyond(field.box, points).argmax()[None]
    within = points.clamp(*box)
    if len(points) > _MEASURED:
        count = round(_MEASURED ** (1 / dim))
        blocks = ((within - box[0]) / box.diff(dim=0) * count).long().clamp_max(count - 1)
        chosen = torch.cat([chosen, any_of(cell_keys(blocks, [count] * dim), count**dim).unique()])
        points, within = take(points, chosen), take(within, chosen)
    # The cheaper tests come first. A field may offer one that needs no surface, which for a large
    # scan is slow to trace.
    for is_near in filter(None, [getattr(field, "is_beside_solid", None), field.contains]):
        if not len(doubtful := where(~is_near(within) | (_beyond(box, points) > 0))):
            return None
        points, within = take(points, doubtful), take(within, doubtful)
    distance, row = field.distances(within).maximum(_beyond(box, points)).max(0)
    return points[row] if distance > _far_distance(record) else None


def _beyond(box: Tensor, points: Tensor) -> Tensor:
    """[N]: the distance of each point from the box [2, d], or zero within it."""
    return (points - points.clamp(*box)).norm(dim=1)


def _far_distance(record: Record) -> float:
    """The distance beyond which a point is far outside. It is never less than a scan's voxel."""
    sides = record.field.box.diff(dim=0)[0].tolist()
    cell = max(side / n for side, n in zip(sides, record.field.resolution, strict=True))
    steps = [x for row in record.frame.affine for x in row[:-1]] if record.frame else []
    return max(min(_FAR_CELLS * cell, _FAR_SHARE * max(sides)), math.hypot(*steps))
