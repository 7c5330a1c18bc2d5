"""What the estimator remembers of the earlier grids of one system."""

from torch import Tensor

from ....adaptivity.options import Options
from ..results.totals import DiscreteSolution
from ..space.splines import Splines
from .estimator import Assessment, Snapshot, assess, snapshot
from .extrapolation import SLOWEST_FALL, Limit, Series

#: One refinement leaves at least this share of the error. While that is above `tol`, CG aims at it
#: instead, up to the second number.
_BEST_GAIN, _LOOSEST = 0.07, 0.02
#: CG may stop this much earlier on adaptive grids, whose own error is larger.
_LOOSER = 8


class ErrorHistory:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._before: Snapshot | None = None
        #: The least error that the next grid can be hoped to have.
        self._expected = 0.0
        self._series = Series()
        #: For each member, once the solutions of large grids make a series.
        self.limits: list[Limit] = []
        #: The last change of u, [N m, R] in these splines, where it may be extrapolated.
        self.change: tuple[Splines, Tensor] | None = None

    @property
    def missing(self) -> dict[int, Tensor] | None:
        """By depth, [n, R]: the energy that each leaf is thought to lack."""
        known = self._before
        return {depth: x.energy for depth, x in known.indicators.items()} if known else None

    @property
    def solver_tol(self) -> float:
        """For CG's residual, which is measured in the energy norm. The slower u converges, the more
        its change is multiplied in the estimate, and the solver's error with it."""
        if self.options.cells is not None:
            return self.options.solver_tol
        trend = self._before and self._before.trend
        fall = min(float(trend.fall.max()), SLOWEST_FALL) if trend and self.change else 0.0
        amplification = max(1.0, fall / (1 - fall))
        return _LOOSER * max(self.options.solver_tol, self._expected) / amplification

    def keep_loads(self, columns: list[int]) -> None:
        self._before = self._before and self._before.narrowed(columns)
        self._series.narrow(columns)

    def assess(self, now: DiscreteSolution, coarser: DiscreteSolution | None) -> list[Assessment]:
        """For each member. On a first grid, `coarser` is the solution on cells twice as large."""
        before = self._before if coarser is None else snapshot(coarser, self.options, size=2)
        self._before = latest = snapshot(now, self.options)
        found = assess(now.form, latest, before, now.is_solved)
        self._expected = min(_BEST_GAIN * min(x.estimate.u for x in found), _LOOSEST)
        self.limits, is_met = [], all(x.estimate.u <= self.options.tol for x in found)
        if self.change is not None and latest.trend is not None and not is_met:
            self.limits = self._series.limits(now.form, *self.change, latest.trend)
        return found
