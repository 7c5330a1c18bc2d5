"""What the estimator remembers of the earlier grids of one system."""

from torch import Tensor

from ....adaptivity.extrapolation import SLOWEST_FALL, Limit, Series, remainder
from ....adaptivity.options import Options
from ..results.totals import DiscreteSolution
from ..space.splines import Splines
from .estimator import Assessment, Snapshot, assess, snapshot

#: One refinement leaves at least this share of the error. While that is above `tol`, CG aims at it
#: instead of `tol`.
_BEST_GAIN = 0.07
#: However large the error is, the next grid's is hoped to be at most this.
_LOOSEST = 0.02
#: CG may stop this much earlier on adaptive grids, whose own error is larger.
_LOOSER = 8


class ErrorHistory:
    """Assesses each grid's solutions against the last, and tells CG how far to go on the next."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._before: Snapshot | None = None
        #: The least error that the next grid can be hoped to have.
        self._expected = 0.0
        self._series = Series()
        #: The extrapolation of each member. It is empty unless `change` is set and `tol` missed.
        self.limits: list[Limit] = []
        #: The splines of the last grid, and in them the last change of u, [unknowns, R]. The caller
        #: sets it where u may be extrapolated.
        self.change: tuple[Splines, Tensor] | None = None

    @property
    def missing(self) -> dict[int, Tensor] | None:
        """By depth, [n, R]: the energy that each leaf is thought to lack."""
        known = self._before
        return {depth: x.energy for depth, x in known.indicators.items()} if known else None

    @property
    def solver_tol(self) -> float:
        """The tolerance for CG's residual, which is measured in the energy norm.

        The slower u converges, the more its change is multiplied in the estimate, and the solver's
        error with it.
        """
        if self.options.cells is not None:
            return self.options.solver_tol
        trend = self._before and self._before.trend
        fall = min(float(trend.fall.max()), SLOWEST_FALL) if trend and self.change else 0.0
        return _LOOSER * max(self.options.solver_tol, self._expected) / max(1.0, remainder(fall))

    def keep_loads(self, columns: list[int]) -> None:
        """Forget all loads but these, since the others have left the batch."""
        self._before = self._before and self._before.narrowed(columns)
        self._series.narrow(columns)

    def assess(self, now: DiscreteSolution, coarser: DiscreteSolution | None) -> list[Assessment]:
        """Assess each member. On a first grid, `coarser` is solved on cells twice as large."""
        before = self._before if coarser is None else snapshot(coarser, self.options, size=2)
        self._before = latest = snapshot(now, self.options)
        assessments = assess(now, latest, before)
        self._expected = min(_BEST_GAIN * min(x.estimate.u for x in assessments), _LOOSEST)
        self.limits, is_met = [], all(x.estimate.u <= self.options.tol for x in assessments)
        if self.change is not None and latest.trend is not None and not is_met:
            splines, change = self.change
            self.limits = self._series.limits(
                splines,
                change,
                latest.trend,
                lambda x: now.form.squares(splines.on_fragments(x)).sqrt(),
            )
        return assessments
