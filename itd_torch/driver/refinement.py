"""Which grid comes next."""

import math

from ..space.bases import width_of
from .options import Options
from .plan import Kind
from .survey import Survey

#: The order assumed for estimates. Smooth cases have 2 or 3, and re-entrant edges as little as 4/3.
_ORDER = 1.6
#: Much of a fixed wall's error changes from grid to grid, and so shows whole in their difference.
#: The errors of free walls keep their sign.
_FACTOR = {"fixed": 0.68, "gauss": 0.68, "mixed": 1.15}
RATIO = 1.45
_FEWEST = 3


def extrapolated(change: float, ratio: float, kind: Kind) -> float:
    """The error on a grid, from the `change` since one whose step was `ratio` times as long."""
    return _FACTOR[kind] * change / (ratio**_ORDER - 1)


class Ladder:
    """Grids of one shape, each named by its step."""

    def __init__(self, kind: Kind, survey: Survey, options: Options) -> None:
        self.sides: list[float] = (survey.box[1] - survey.box[0]).tolist()
        self.options, dim = options, len(self.sides)
        is_nodal = kind == "mixed" and (options.basis is None or width_of(options.basis) == 2)
        step = 1.7 * survey.depth * math.sqrt(min(max(options.tol, 1e-3), 5e-2) / 1e-2)
        step = min(step / (1.5 if is_nodal else 1), max(self.sides) / (12 if is_nodal else 9))
        if math.prod(self.sides) / step**dim > (2e6 if is_nodal else 2e5):
            step *= RATIO
        #: For a scan: the step past which a grid has nothing more to see.
        self.finest = 0.0
        #: For a scan solved on its own voxels: how many there are along each side.
        self.voxels: list[int] | None = None
        self.voxel = 0.0
        if (spacing := survey.source._voxel) is not None:
            self.voxel = math.prod(spacing) ** (1 / dim)
            count = math.prod(self.sides) / self.voxel**dim
            if is_nodal and count < 3e7:
                self.voxels = [
                    max(1, round(side / s)) for side, s in zip(self.sides, spacing, strict=True)
                ]
                # A coarser grid can join separate pores, so it only serves the estimate.
                self.finest = self.voxel / (1 if count * 2**dim > 4e6 else 2 if count > 3e4 else 4)
                step = self.voxel * (2 if min(self.voxels) >= 8 and count > 3e4 else 1)
            else:
                self.finest = self.voxel * (
                    1 if is_nodal else min(max((count / 1.5e6) ** (1 / dim), 0.6), 1.5)
                )
                step = max(step, RATIO * self.finest)
        self.first = step

    def cells(self, step: float) -> tuple[int, ...]:
        given = self.options.cells
        if isinstance(given, tuple):
            if len(given) != len(self.sides):
                raise ValueError(f"cells must be one number or {len(self.sides)}, not {given}.")
            return given
        if given is not None:
            return tuple(
                max(min(given, _FEWEST), math.ceil(given * s / max(self.sides) - 1e-4))
                for s in self.sides
            )
        if self.voxels is not None:
            counts = [math.ceil(n * self.voxel / step - 1e-6) for n in self.voxels]
            return tuple(n * math.ceil(_FEWEST / n) for n in counts)
        # A thin side is refined with the others, or the estimate would not see its error.
        fewest = _FEWEST * max(1.0, self.first / step)
        return tuple(math.ceil(max(side / step, fewest) - 1e-4) for side in self.sides)

    def after(self, step: float, estimate: float | None) -> float:
        if self.voxels is not None:
            return step / 2
        ratio = RATIO
        if estimate is not None:
            ratio = min(max((estimate / (0.65 * self.options.tol)) ** (1 / 2), 1.3), 2.0)
        return self.finest if step / ratio < 1.2 * self.finest else step / ratio

    def is_last(self, step: float) -> bool:
        return step <= self.finest * (1 + 1e-9)

    def is_trusted(self, step: float) -> bool:
        """False while the grid is coarser than the voxels whose connections it must keep."""
        return self.voxels is None or step <= self.voxel * (1 + 1e-9)
