"""The largest stress: cells about it are halved until it settles, or shows that it never will."""

from typing import NamedTuple, Protocol

from ..report import PeakStress

#: The relative error that is aimed at follows `tol`, within these.
_FINEST, _COARSEST = 4e-3, 3e-2
#: At a singular place the stress grows by at least this much each time the cell is halved.
_GROWTH = 1.07
#: The share of the stress that a kink between two facets adds, for each radian.
_KINK = 0.35
#: Refinements for the peak alone.
_MOST_STEPS = 7


class PeakReading(NamedTuple):
    value: float
    location: list[float]
    depth: int
    leaf: int
    step: float
    #: What the residual says that any leaf's stress may exceed the value by, relative to it.
    doubt: float
    #: Of the fragments at each depth, by which a later reading tells whether its leaf is new.
    counts: list[int]


class Readings(Protocol):
    """What a discretisation has read of the stress on one grid, for each member of a batch."""

    each: list[PeakReading]

    @property
    def surroundings(self) -> list[tuple[str, float]]:
        """At each peak: what may make it singular, and the largest kink between facets."""


def peak_goal(tol: float) -> float:
    return min(max(0.7 * tol, _FINEST), _COARSEST)


class PeakSearch:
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
        return self.readings[-1].depth

    def observe(self, readings: Readings, member: int) -> None:
        self.readings.append(readings.each[member])
        self._verdict = self._judged(readings, member)

    def limit(self, obstacle: str) -> None:
        """Once the peak alone is a reason to refine."""
        self._steps += 1
        if not self.is_over and (obstacle or self._steps > _MOST_STEPS):
            self._verdict = self._peak("unsettled", cause=obstacle or "it still changes")

    def result(self, readings: Readings, member: int) -> PeakStress:
        if not self.readings:
            self.readings.append(readings.each[member])
            return self._peak("unsettled", cause="cells were fixed")
        return self._verdict or self._peak("unsettled", cause="the grid was refined no further")

    def _peak(self, status: str, error: float | None = None, cause: str = "") -> PeakStress:
        last, history = self.readings[-1], [[x.step, x.value] for x in self.readings]
        value = last.value if status == "settled" else None
        return PeakStress(status, last.location, value, error, cause, history)

    def _judged(self, readings: Readings, member: int) -> PeakStress | None:
        *earlier, last = self.readings
        if last.doubt < self.goal:
            return self._peak("settled", max(1.5 * last.doubt, 1e-3))
        if not earlier:
            return None
        before, (cause, kink) = earlier[-1], readings.surroundings[member]
        is_new = last.depth >= len(before.counts) or last.leaf >= before.counts[last.depth]
        coarser = [x for x in earlier if x.depth <= last.depth - 2]
        if cause and coarser and last.value > 1.03 * before.value:
            growth = (last.value / coarser[-1].value) ** (1 / (last.depth - coarser[-1].depth))
            if growth > _GROWTH:
                return self._peak("singular", cause=cause)
        change = abs(last.value / before.value - 1)
        # Stress converges at second order, so an earlier change tells what a later one should be.
        foretold = abs(before.value / earlier[-2].value - 1) / 4 if earlier[1:] else last.doubt / 2
        if max(change, foretold) < self.goal and (is_new or last.doubt < 3 * self.goal):
            return self._peak("settled", max(change, foretold, self.goal / 2))
        if kink and not (cause and last.value > _GROWTH * before.value):
            error = max(change, _KINK * kink, self.goal / 2)
            return self._peak("settled", error, "finer cells would only show the facets")
        return None
