"""The largest stress of a lattice, from what each of its solves showed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...report import PeakStress

#: A stress that changed by more than this has not settled; and the least error that one is given.
_SETTLED, _LEAST_ERROR = 0.1, 0.02


class Peak(NamedTuple):
    value: float
    location: Tensor
    step: float  # of the cell's grid
    #: What lies near that makes it unbounded.
    cause: str


def peak_stress(peaks: Sequence[Peak]) -> PeakStress:
    last, history = peaks[-1], [[x.step, x.value] for x in peaks]
    found = PeakStress("unsettled", last.location.tolist(), history=history)
    if not (coarser := [x for x in peaks if x.step > last.step]):
        return replace(found, cause="cells were fixed")
    if last.cause:
        return replace(found, status="singular", cause=last.cause)
    change = max(abs(x.value - last.value) for x in (coarser[-1], peaks[-2])) / max(
        last.value, 1e-300
    )
    if change > _SETTLED:
        return replace(found, cause=f"it changed by {change:.0%} on the last grid; lower tol")
    return replace(found, status="settled", value=last.value, error=max(change, _LEAST_ERROR))
