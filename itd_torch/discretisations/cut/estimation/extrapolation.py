"""Richardson's extrapolation of u, where an edge is so singular that refinement gains little.

Where a support ends at an inner edge, u grows as r^(1/3) from it. Halving the cells along the edge
then doubles the unknowns and removes only a third of the error. That error is one smooth field, in
proportion to the missing energy. So if a step changed u by d, and the residual's energy fell by the
factor q, the steps still to come add up to

    d q / (1 - q).

The series is believed only while its limit moves by less than the correction from step to step.
Its error is how much the limit still moved, and at least a share of the correction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....fields.sums import FacetOutflow, Sums, Totals
from ..integration.form import CutForm
from ..space.splines import Splines
from .estimator import Trend

#: A step is steady if the limit moved by less than this share of the correction. One such step may
#: be chance, so the error is then at least the second share.
_STEADY, _FIRST_SHARE = 0.7, 0.5
#: After more of them, the error is at least this share of the move before, and of the correction.
_MEMORY, _LEAST_SHARE = 0.5, 0.08
#: A support that ends at the tip of a crack gives r^(1/4), and a fall of 0.71. No edge is worse, so
#: a residual that falls less is in no geometric series.
SLOWEST_FALL = 0.72


class Limit(NamedTuple):
    """Of one member: it lies `factor` times the last change beyond the solution."""

    factor: float
    error: float  # relative


class Series:
    """The changes of a system's solutions from grid to grid."""

    def __init__(self) -> None:
        #: [N m, R]: the correction of the last step, in its splines.
        self._correction: tuple[Splines, Tensor] | None = None
        #: [R]: how far the limit moved in the last step, or infinity unless that was steady.
        self._moved: Tensor | float = torch.inf

    def narrow(self, columns: list[int]) -> None:
        if self._correction is not None:
            self._correction = self._correction[0], self._correction[1][:, columns]
        if isinstance(self._moved, Tensor):
            self._moved = self._moved[columns]

    def limits(self, form: CutForm, splines: Splines, change: Tensor, trend: Trend) -> list[Limit]:
        """After one more step. The errors are infinite where it was not steady."""
        factors = trend.fall / (1 - trend.fall.clamp_max(SLOWEST_FALL))
        correction, earlier = change * factors, self._correction
        self._correction = splines, correction
        errors = torch.full_like(factors, torch.inf)
        if earlier is not None:
            moves = splines.on_fragments(change + correction - splines.taken_from(*earlier))
            moved, corrected = form.squares(moves).sqrt(), factors * trend.change
            is_steady = (moved < _STEADY * corrected) & (trend.fall < SLOWEST_FALL)
            least = (_FIRST_SHARE * corrected).clamp_max(_MEMORY * self._moved)
            least = least.maximum(_LEAST_SHARE * corrected)
            errors = (moved.maximum(least) / trend.size).where(is_steady, errors)
            self._moved = moved.where(is_steady, torch.inf)
        return list(map(Limit, factors.tolist(), errors.tolist()))


def extrapolated(now: Sums, before: Sums, factor: float) -> Sums:
    """The outflow lists the facets of both grids, so it still balances and serves any region."""
    pairs = zip(now.totals, before.totals, strict=True)
    totals = Totals(*(a + factor * (a - b) for a, b in pairs if a is not None and b is not None))
    first, second = now.outflow, before.outflow
    assert isinstance(first, FacetOutflow) and isinstance(second, FacetOutflow)
    corners = torch.cat([first.corners, second.corners])
    amounts = torch.cat([(1 + factor) * first.amounts, -factor * second.amounts])
    return Sums.known(totals, FacetOutflow(corners, first.bounds, first.deviation, amounts))
