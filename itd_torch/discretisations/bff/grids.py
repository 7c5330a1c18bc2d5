"""The sequence of uniform grids on which the body-fitted method solves.

The first step follows the solid's thickness and `tol`. Each later one is chosen so that the error
would meet `tol` if it fell at second order. On a scan the sequence ends at about the voxel's size.
The shapes of a network come in batches, which gain more from common grids than each would from a
grid of its own. Their steps keep to the rungs of a ladder: 8, 14, 25, 43, 57, 76, ... cells.
"""

import math

from ...adaptivity.options import FEWEST, Options
from ..extent import Extent
from .level import needs_roots

#: The ratio of the first two steps. The first grid serves only the estimate, so it should be cheap.
RATIO = 1.75
#: The coarsest first grid has this many cells along the longest side.
_COARSEST = 8
#: Other first steps are shorter by a power of this, so that the members of a batch share grids.
_FIRST_STEP_RATIO = math.sqrt(RATIO)
#: Up to this power, a ladder skips every other one. Finer grids cost too much for such long steps.
_LAST_SKIPPED = 5
#: A network's output may level off within the solid, which then seems thinner than it is. So a
#: solid that fills more than each share of its box starts at no higher power than this.
_FIRST_RUNGS = (0.05, 2), (0.005, 4)
#: A scan's first step is at least this many times its last.
_SCAN_RATIO = 1.45


class Grids:
    """The grids over one solid's box. Each is named by its step, the size of a cell."""

    def __init__(self, extent: Extent, options: Options) -> None:
        self.sides = extent.sides
        self.options, dim = options, len(self.sides)
        # `depth` is the mean distance from a point of the solid to its surface.
        # The step is 2.45 depths at a `tol` of 1%, and goes as the root of `tol` from 0.1% to 5%.
        step = 2.45 * extent.depth * math.sqrt(min(max(options.tol, 1e-3), 5e-2) / 1e-2)
        self._longest = max(self.sides) / _COARSEST
        #: Whether all steps lie on the ladder.
        self.has_rungs = needs_roots(extent.solid) and options.cells is None
        power = max(0, round(self._power(step)))
        if self.has_rungs:
            power = min([power, *(most for fill, most in _FIRST_RUNGS if extent.fill > fill)])
            power -= power <= _LAST_SKIPPED and power % 2
        step = self._longest / _FIRST_STEP_RATIO**power
        # A first grid of over 100,000 cells begins one rung coarser.
        if math.prod(self.sides) / step**dim > 1e5:
            step *= _FIRST_STEP_RATIO
        #: For a scan, the size of a voxel and the step below which a grid sees no more; else zero.
        self.voxel = self.finest = 0.0
        if (spacing := extent.solid.voxel) is not None:
            self.voxel = math.prod(spacing) ** (1 / dim)
            voxels = math.prod(self.sides) / self.voxel**dim
            # From 0.6 voxels in a small scan to 1.5 in a large one; between, 1.5 million cells.
            self.finest = self.voxel * min(max((voxels / 1.5e6) ** (1 / dim), 0.6), 1.5)
            step = max(step, _SCAN_RATIO * self.finest)
        #: The step of the first grid.
        self.first = step

    def _power(self, step: float) -> float:
        return math.log(self._longest / step, _FIRST_STEP_RATIO)

    def cells(self, step: float) -> tuple[int, ...]:
        """The number of cells along each axis, at this step or as the user has fixed them."""
        # A thin side is refined with the others, or the estimate would not see its error.
        fewest = FEWEST * max(1.0, self.first / step)
        chosen = tuple(math.ceil(max(side / step, fewest) - 1e-4) for side in self.sides)
        return self.options.fixed_cells(self.sides) or chosen

    def after(self, step: float, estimate: float | None) -> float:
        """The next step. `estimate` is the relative error at this one, if that is known."""
        ratio = RATIO
        if estimate is not None:
            # The error falls as the step squared. Aim at 0.65 `tol`, by a ratio of 1.3 to 2.
            ratio = min(max((estimate / (0.65 * self.options.tol)) ** (1 / 2), 1.3), 2.0)
        if self.has_rungs:
            # A single rung often falls short, since the solver's own error is part of the change.
            power = round(self._power(step / ratio) + 0.25)
            power += power <= _LAST_SKIPPED and power % 2
            return self._longest / _FIRST_STEP_RATIO**power
        # A step within 20% of the finest goes all the way to it.
        return self.finest if step / ratio < 1.2 * self.finest else step / ratio

    def is_last(self, step: float) -> bool:
        """Whether a scan has nothing more to show to a finer grid."""
        return step <= self.finest * (1 + 1e-9)
