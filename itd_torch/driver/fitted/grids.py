"""Which uniform grid comes next."""

import math

from ..options import FEWEST, Options
from .extent import Extent

#: The order assumed for estimates. Smooth cases have 2 or 3, and re-entrant edges as little as 4/3.
_ORDER = 1.6
#: Much of a fixed wall's error changes from grid to grid, and so shows whole in their difference.
_FACTOR = 0.68
RATIO = 1.45


def extrapolated(change: float, ratio: float) -> float:
    """The error on a grid, from the `change` since one whose step was `ratio` times as long."""
    return _FACTOR * change / (ratio**_ORDER - 1)


class Grids:
    """Grids of one shape, each named by its step."""

    def __init__(self, extent: Extent, options: Options) -> None:
        self.sides = extent.sides
        self.options, dim = options, len(self.sides)
        step = 1.7 * extent.depth * math.sqrt(min(max(options.tol, 1e-3), 5e-2) / 1e-2)
        step = min(step, max(self.sides) / 9)
        if math.prod(self.sides) / step**dim > 2e5:
            step *= RATIO
        #: For a scan: the size of a voxel, and the step past which a grid has nothing more to see.
        self.voxel = self.finest = 0.0
        if (spacing := extent.solid.voxel) is not None:
            self.voxel = math.prod(spacing) ** (1 / dim)
            count = math.prod(self.sides) / self.voxel**dim
            self.finest = self.voxel * min(max((count / 1.5e6) ** (1 / dim), 0.6), 1.5)
            step = max(step, RATIO * self.finest)
        self.first = step

    def cells(self, step: float) -> tuple[int, ...]:
        # A thin side is refined with the others, or the estimate would not see its error.
        fewest = FEWEST * max(1.0, self.first / step)
        chosen = tuple(math.ceil(max(side / step, fewest) - 1e-4) for side in self.sides)
        return self.options.fixed_cells(self.sides) or chosen

    def after(self, step: float, estimate: float | None) -> float:
        ratio = RATIO
        if estimate is not None:
            ratio = min(max((estimate / (0.65 * self.options.tol)) ** (1 / 2), 1.3), 2.0)
        return self.finest if step / ratio < 1.2 * self.finest else step / ratio

    def is_last(self, step: float) -> bool:
        return step <= self.finest * (1 + 1e-9)
