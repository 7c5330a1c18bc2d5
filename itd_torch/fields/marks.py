"""Where the conditions act, for pictures."""

from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.solid import Solid
from geometry_models.support.tensors import grid_points

from ..forms.regions import FACES
from ..forms.weak_form import BoundaryCondition

#: Points along the longest side of a wall.
ALONG = 12


class Mark(NamedTuple):
    name: str
    is_dirichlet: bool
    points: Tensor  # [n, d]
    #: [n, d], or [0, d]: what an elastic load applies to each unit of area.
    arrows: Tensor


@torch.no_grad()
def outlined(walls: list[BoundaryCondition], box: Tensor) -> list[Mark]:
    """From the regions alone, for an immersion that has no facets of the whole boundary."""

    def outline(wall: BoundaryCondition) -> Tensor:
        if isinstance(wall.on, Geometry):
            return Solid(wall.on).probes(wall.on.bounds.to(box), ALONG**2).points
        if not isinstance(wall.on, str):
            return box[:0]
        axis, end = divmod(FACES.index(wall.on), 2)
        line = box.new_tensor(range(ALONG)) / (ALONG - 1)
        lines = [box.new_tensor([end]) if k == axis else line for k in range(box.shape[1])]
        return box[0].lerp(box[1], grid_points(lines))

    return [Mark(wall.name, wall.is_dirichlet, outline(wall), box[:0]) for wall in walls]
