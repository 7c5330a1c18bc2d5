"""Points that show where the boundary conditions act, for pictures and the page."""

from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.solid import Solid
from geometry_models.support.tensors import grid_points

from ..forms.regions import FACES, Region
from ..forms.weak_form import BoundaryCondition

#: About this many points are shown along the longest side of a condition's area.
ALONG = 12


class Mark(NamedTuple):
    """The points of one boundary condition."""

    name: str
    is_dirichlet: bool
    points: Tensor  # [n, d]
    #: [n, d], or [0, d]: what an elastic load applies to each unit of area.
    arrows: Tensor


@torch.no_grad()
def outlined(conditions: list[BoundaryCondition], box: Tensor) -> list[Mark]:
    """Marks from the regions alone, for a discretisation that has no facets of the whole boundary.

    A geometry is marked on its own surface, and a side on the whole side of `box` [2, d].
    """

    def outline(on: Region) -> Tensor:
        if isinstance(on, Geometry):
            return Solid(on).probes(on.bounds.to(box), ALONG**2).points
        if not isinstance(on, str):
            return box[:0]
        axis, end = divmod(FACES.index(on), 2)
        line = box.new_tensor(range(ALONG)) / (ALONG - 1)
        lines = [box.new_tensor([end]) if k == axis else line for k in range(box.shape[1])]
        return box[0].lerp(box[1], grid_points(lines))

    return [Mark(x.name, x.is_dirichlet, outline(x.on), box[:0]) for x in conditions]
