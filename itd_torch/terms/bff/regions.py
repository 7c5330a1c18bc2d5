"""Which points of the boundary a face or a region names."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...problem.conditions import Condition
from ...problem.regions import FACES, Region
from ...space.grid import Grid

#: How far a computed boundary point may lie from the true boundary, in lattice steps.
REACH = 0.25


@torch.no_grad()
def lies_on(on: Region, grid: Grid, places: Tensor, reaches: Tensor, faces: Tensor) -> Tensor:
    """[S] for boundary points as an `Outflow` lists them."""
    if on is None:
        return torch.ones_like(faces, dtype=torch.bool)
    if isinstance(on, str):
        return faces == FACES.index(on)
    line = torch.cat([places, places - reaches, places + reaches])
    levels = on._level(grid.world(line.double())).view(3, -1)
    # The slack is along the normal alone: a region whose surface is the boundary holds it, and
    # one that cuts across the boundary gains nothing.
    return levels[0] <= (levels[1:] - levels[0]).abs().amax(0)


def first_matches(
    conditions: Sequence[Condition], grid: Grid, places: Tensor, reaches: Tensor, faces: Tensor
) -> Tensor:
    """[S]: the position of the condition that applies, or -1 where the boundary is insulated."""
    found = torch.full_like(faces, -1)
    if len(faces):
        for position, condition in reversed(list(enumerate(conditions))):
            found[lies_on(condition.on, grid, places, reaches, faces)] = position
    return found
