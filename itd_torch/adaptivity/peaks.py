"""The verdict on the largest stress: settled, singular or unsettled.

Each solve gives a reading of the largest von Mises stress. The first rule that applies decides:

1. Settled, if the residual bounds the reading's error by the goal.
2. Singular, if something that makes stress unbounded lies near, such as a sharp inner edge, and the
   readings keep growing as the cells are halved.
3. Settled, if the last change is below the goal, and so is what the change before it predicts.
4. Settled with a larger error, if the cells are already smaller than the facets of a curved wall.

`PeakSearch` has the cells about the peak halved until a rule applies. A lattice is not refined for
its peak, so growth cannot be tested there: in `unsearched_peak`, a cause alone makes it singular.

A leaf is a connected part of the solid within a cell that is not split further. A member is one of
the problems that are solved together.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from ..report import PeakStress

#: The least and the largest relative error that a search aims at. Between them it follows `tol`.
_GOAL_RANGE = 4e-3, 3e-2
#: The goal for a peak that the grid is not refined for.
_UNSEARCHED_GOAL = 0.09
#: At a singular point the stress grows by at least this factor each time the cell is halved.
_GROWTH = 1.07
#: The share of the stress that a kink between two facets adds, for each radian.
_KINK = 0.35
#: The most refinements that are made for the peak alone, once u meets `tol`.
_MOST_STEPS = 7


class PeakReading(NamedTuple):
    """The largest stress that one solve shows. The defaults serve a uniform grid."""

    value: float
    location: list[float]
    #: The size of the cell there.
    step: float
    #: By the residual, the relative amount by which any leaf's stress may exceed the value.
    #: The default neither settles a peak nor keeps it from settling.
    doubt: float = _UNSEARCHED_GOAL
    #: The depth in the tree of the leaf that holds the peak, and its number at that depth.
    depth: int = 0
    leaf: int = 0
    #: The number of fragments at each depth, by which a later reading tells that its leaf is new.
    counts: Sequence[int] = ()


class Readings(Protocol):
    """What a discretisation has read of the stress on one grid, for each member of a batch."""

    each: list[PeakReading]

    @property
    def surroundings(self) -> list[tuple[str, float]]:
        """At each peak: what may make it singular, and the largest kink between facets."""


def peak_goal(tol: float) -> float:
    """The relative error at which a search calls a peak settled."""
    # A little stricter than `tol`, within fixed limits.
    return min(max(0.7 * tol, _GOAL_RANGE[0]), _GOAL_RANGE[1])


class PeakSearch:
    """Follows one problem's peak from grid to grid, and says when to stop refining for it."""

    def __init__(self, tol: float) -> None:
        self.goal = peak_goal(tol)
        self.readings: list[PeakReading] = []
        self._verdict: PeakStress | None = None
        self._steps = 0

    @property
    def is_over(self) -> bool:
        return self._verdict is not None

    @property
    def depth(self) -> int:
        """The depth of the leaf that holds the peak."""
        return self.readings[-1].depth

    def observe(self, readings: Readings, member: int) -> None:
        """Take the reading of a new grid, and judge the peak afresh."""
        self.readings.append(readings.each[member])
        self._verdict = _judged(self.readings, self.goal, lambda: readings.surroundings[member])

    def limit(self, obstacle: str) -> None:
        """Count a refinement for the peak alone. Give up after too many, or at an `obstacle`."""
        self._steps += 1
        if not self.is_over and (obstacle or self._steps > _MOST_STEPS):
            self._verdict = _peak(self.readings, "unsettled", cause=obstacle or "it still changes")

    def result(self, readings: Readings, member: int) -> PeakStress:
        """The final verdict. `readings` serve if no grid was observed, as when cells are fixed."""
        if not self.readings:
            return _peak([readings.each[member]], "unsettled", cause="cells were fixed")
        return self._verdict or _peak(
            self.readings, "unsettled", cause="the grid was refined no further"
        )


def unsearched_peak(readings: Sequence[PeakReading], cause: str) -> PeakStress:
    """The verdict from solves that were not refined for the peak. Several may share a grid.

    `cause` names what lies near the last peak and makes stress unbounded, or is empty.
    """
    verdict = _judged(readings, _UNSEARCHED_GOAL, lambda: (cause, 0.0), is_searched=False)
    was_refined = readings[0].step > readings[-1].step
    reason = "it still changes; lower tol" if was_refined else "cells were fixed"
    return verdict or _peak(readings, "unsettled", cause=reason)


def least_settled(peaks: Iterable[dict[str, Any] | None]) -> dict[str, Any]:
    """The verdict that holds for a family of solutions: the worst of its samples' `peak_stress`."""
    statuses = ["settled", "unsettled", "singular"]
    return max(filter(None, peaks), key=lambda x: (statuses.index(x["status"]), x["error"] or 0))


def peak_in_family(verdict: dict[str, Any], value: float, location: list[float]) -> dict[str, Any]:
    """The `peak_stress` of one member of a family: its own reading under the family's `verdict`."""
    settled_value = value if verdict["status"] == "settled" else None
    return {**verdict, "location": location, "value": settled_value, "history": []}


def _judged(
    readings: Sequence[PeakReading],
    goal: float,
    surroundings: Callable[[], tuple[str, float]],
    is_searched: bool = True,
) -> PeakStress | None:
    """Apply the module's rules, or return None if none applies.

    `surroundings` gives the last peak's cause and kink. It is costly, so it is called late.
    """
    *earlier, last = readings
    if last.doubt < goal:
        # The error that is reported has a safety factor of 1.5, and is at least 0.1%.
        return _peak(readings, "settled", max(1.5 * last.doubt, 1e-3))
    # Each solve of a search has a new grid. A lattice's may only have higher ranks.
    coarser = [x for x in earlier if is_searched or x.step > last.step]
    if not coarser:
        return None
    before, (cause, kink) = earlier[-1], surroundings()
    if cause and (not is_searched or _keeps_growing(earlier, last)):
        return _peak(readings, "singular", cause=cause)
    change = max(_change(before, last), _change(coarser[-1], last))
    # Stress converges at second order, so each change should be a quarter of the one before.
    predicted = _change(earlier[-2], before) / 4 if earlier[1:] else last.doubt / 2
    # A small change says little if the leaf at the peak was not split.
    is_new_leaf = last.depth >= len(before.counts) or last.leaf >= before.counts[last.depth]
    if max(change, predicted) < goal and (is_new_leaf or last.doubt < 3 * goal):
        return _peak(readings, "settled", max(change, predicted, goal / 2))
    if kink and not (cause and last.value > _GROWTH * before.value):
        error = max(change, _KINK * kink, goal / 2)
        return _peak(readings, "settled", error, "finer cells would only show the facets")
    return None


def _change(before: PeakReading, now: PeakReading) -> float:
    return abs(now.value - before.value) / max(before.value, 1e-300)


def _keeps_growing(earlier: Sequence[PeakReading], last: PeakReading) -> bool:
    """Whether it rose in the last step, and by `_GROWTH` a halving over two or more halvings."""
    coarser = [x for x in earlier if x.depth <= last.depth - 2]
    # A rise of under 3% in the last step does not count.
    return (
        bool(coarser)
        and last.value > 1.03 * earlier[-1].value
        and last.value > coarser[-1].value * _GROWTH ** (last.depth - coarser[-1].depth)
    )


def _peak(
    readings: Sequence[PeakReading], status: str, error: float | None = None, cause: str = ""
) -> PeakStress:
    value = readings[-1].value if status == "settled" else None
    history = [[x.step, x.value] for x in readings]
    return PeakStress(status, readings[-1].location, value, error, cause, history)
