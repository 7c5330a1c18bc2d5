"""Which uniform grid comes next."""

import math

from ...adaptivity.options import FEWEST, Options
from ..extent import Extent

#: Of what first order would leave. Smooth cases have order 2 or 3 and re-entrant edges 4/3; and
#: much of a fixed wall's error changes from grid to grid, and so shows whole in their difference.
_FACTOR = 0.42
#: Between the first two grids. The first serves the estimate alone, so it should cost little.
RATIO = 1.75
#: First grids are powers of this apart, from the coarsest on, so that a batch's members meet.
_RUNG, _COARSEST = math.sqrt(RATIO), 8
#: A scan's first grid is at least this much coarser than its last.
_SCAN_RATIO = 1.45


def extrapolated(change: float, ratio: float) -> float:
    """The error on a grid, from the `change` since one whose step was `ratio` times as long."""
    return _FACTOR * change / (ratio - 1)


class Grids:
    """Grids of one shape, each named by its step."""

    def __init__(self, extent: Extent, options: Options) -> None:
        self.sides = extent.sides
        self.options, dim = options, len(self.sides)
        step = 2.45 * extent.depth * math.sqrt(min(max(options.tol, 1e-3), 5e-2) / 1e-2)
        longest = max(self.sides) / _COARSEST
        step = longest / _RUNG ** max(0, round(math.log(longest / step, _RUNG)))
        if math.prod(self.sides) / step**dim > 1e5:
            step *= _RUNG
        #: For a scan: the size of a voxel, and the step past which a grid has nothing more to see.
        self.voxel = self.finest = 0.0
        if (spacing := extent.solid.voxel) is not None:
            self.voxel = math.prod(spacing) ** (1 / dim)
            count = math.prod(self.sides) / self.voxel**dim
            self.finest = self.voxel * min(max((count / 1.5e6) ** (1 / dim), 0.6), 1.5)
            step = max(step, _SCAN_RATIO * self.finest)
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
