"""Richardson extrapolation: from solutions on coarser grids, how far the last is from the limit.

If each refinement multiplies the error by the factor q, its "fall", and the last one changed the
solution by d, then the changes still to come are a geometric series with the sum

    d q / (1 - q).

That sum estimates the error of the last solution; added to it, it gives the limit. The functions
here differ in how they come by q:

- On uniform grids with the steps H > h, convergence of order p gives q = (h / H)^p.
  `first_order_error` and `richardson` assume p. `grid_error` observes it on three grids.
- On adaptive grids there is no step, and q is the fall of the residual's energy. `left_of_change`
  turns that into an error, and `Series` into a limit.

The textbook formula holds only on fine grids. The safety factors and floors below are calibrated
for the coarse ones on which a solve really ends.

A member is one of the problems that are solved together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..fields.sums import FacetOutflow, Sums, Totals

Number = TypeVar("Number", float, Tensor)

#: The body-fitted method's error is this share of what first order would leave. Its order is 2 or
#: 3 if u is smooth and 4/3 at re-entrant edges, and much of the error at a Dirichlet boundary
#: changes from grid to grid, so that it shows in full in their difference.
_FIRST_ORDER_SHARE = 0.42
#: The order of convergence that `grid_error` assumes while there are only two grids.
_ASSUMED_ORDER = 1.3
#: The orders that can be observed: from 1 to 4, in steps of 0.01.
_ORDERS = [1 + k / 100 for k in range(301)]
#: In estimates of the error, a residual that fell less is taken to have fallen by this factor.
LARGEST_FALL = 0.75
#: A support that ends at the tip of a crack gives u ~ r^(1/4), and a fall of 0.71. No edge is
#: worse, so a residual that falls less than by this factor is in no geometric series.
SLOWEST_FALL = 0.72
#: A step is steady if it moved the limit by less than this share of the correction.
_STEADY = 0.7
#: One steady step may be chance, so the error is then at least this share of the correction.
_FIRST_SHARE = 0.5
#: After more steady steps, the error is at least this share of the limit's move one step earlier.
_MEMORY = 0.5
#: The error of a limit is never less than this share of the correction.
_LEAST_SHARE = 0.08


def remainder(fall: Number) -> Number:
    """The sum of all further changes, as a multiple of the last: q + q^2 + ... for q = `fall`."""
    return fall / (1 - fall)


def richardson(coarse: Tensor, fine: Tensor, ratio: float, order: float) -> Tensor:
    """The limit of a quantity that converges at `order`, from two grids with steps in `ratio`."""
    return fine + (fine - coarse) * remainder(ratio**-order)


def first_order_error(change: float, ratio: float) -> float:
    """The error on a grid, from the `change` since one whose step was `ratio` times as long."""
    return _FIRST_ORDER_SHARE * change * remainder(1 / ratio)


def observed_order(steps: Sequence[float], changes: Sequence[float]) -> float:
    """The highest order p that the last two `changes` bear out, on grids with falling `steps`.

    For the last three steps a > b > c, the changes should be as a^p - b^p to b^p - c^p.
    """
    a, b, c = steps[-3:]
    fitting = (p for p in _ORDERS if changes[-2] * (b**p - c**p) >= changes[-1] * (a**p - b**p))
    return max(fitting, default=_ORDERS[0])


def grid_error(steps: Sequence[float], changes: Sequence[float]) -> float:
    """The error on the last of n grids, from the n - 1 relative changes between them.

    A single grid tells nothing, so its error is 1.
    """
    if not changes:
        return 1.0
    order, change = _ASSUMED_ORDER, changes[-1]
    if len(changes) > 1:
        order = observed_order(steps, changes)
        a, b, c = (step**order for step in steps[-3:])
        # One change may be small by chance, so it is at least half of what the one before predicts.
        change = max(change, 0.5 * changes[-2] * (b - c) / (a - b))
    return change * remainder((steps[-1] / steps[-2]) ** order)


def left_of_change(fall: Tensor) -> Tensor:
    """The error of u as a multiple of its last change, from the `fall` of the residual's energy.

    At edges u converges more slowly than that energy does, so this exceeds `remainder`.
    """
    fall = fall.clamp_max(LARGEST_FALL)
    # A bound that goes as the root of the fall, or as the fall itself where that is small, and is
    # at least a fifth above `remainder`.
    return (1.4 * fall.sqrt()).minimum(3.2 * fall).maximum(1.2 * remainder(fall))


class Trend(NamedTuple):
    """What the last refinement did to each member of a batch, as tensors [members]."""

    fall: Tensor  # the factor by which the residual's energy fell
    change: Tensor  # the norm of the change of u
    size: Tensor  # the norm that errors are relative to


class Limit(NamedTuple):
    """The limit of one member lies `factor` times the last change beyond its solution."""

    factor: float
    error: float  # of the limit, relative; infinite if the series is not to be trusted


class Series:
    """The limits of R solutions on adaptive grids, where refinement gains little.

    Where a support ends at an inner edge, u grows as r^(1/3) from it. Halving the cells along the
    edge then doubles the unknowns and removes only a third of the error. That error is one smooth
    field in proportion to the missing energy, so the geometric series holds for all of u.

    The series is trusted only while its limit moves by less than the correction from step to step.
    Its error is how much the limit still moved, and at least a share of the correction.
    """

    def __init__(self) -> None:
        #: The space of the last step, and in it the limit less the solution, [unknowns, R].
        self._correction: tuple[Any, Tensor] | None = None
        #: [R]: how far the limit moved in the last step, or infinity unless that was steady.
        self._moved: Tensor | float = torch.inf

    def narrow(self, columns: list[int]) -> None:
        """Forget all solutions but these."""
        if self._correction is not None:
            self._correction = self._correction[0], self._correction[1][:, columns]
        if isinstance(self._moved, Tensor):
            self._moved = self._moved[columns]

    def limits(
        self, space: Any, change: Tensor, trend: Trend, norms: Callable[[Tensor], Tensor]
    ) -> list[Limit]:
        """Add a step that made the `change` [unknowns, R], and return the limits after it.

        `space.taken_from(coarser, vectors)` must carry vectors over from the space of the step
        before, and `norms` give the norms [R] of vectors in this one.
        """
        factors = trend.fall / (1 - trend.fall.clamp_max(SLOWEST_FALL))
        correction, earlier = change * factors, self._correction
        self._correction = space, correction
        errors = torch.full_like(factors, torch.inf)
        if earlier is not None:
            moved = norms(change + correction - space.taken_from(*earlier))
            corrected = factors * trend.change
            is_steady = (moved < _STEADY * corrected) & (trend.fall < SLOWEST_FALL)
            least = (_FIRST_SHARE * corrected).clamp_max(_MEMORY * self._moved)
            least = least.maximum(_LEAST_SHARE * corrected)
            errors = (moved.maximum(least) / trend.size).where(is_steady, errors)
            self._moved = moved.where(is_steady, torch.inf)
        return list(map(Limit, factors.tolist(), errors.tolist()))


def extrapolated_sums(now: Sums, before: Sums, factor: float) -> Sums:
    """The totals and the outflow of the limit, now + factor (now - before).

    The outflow lists the facets of both grids, so it still balances and serves any region.
    """
    pairs = zip(now.totals._replace(volume=None), before.totals, strict=True)
    totals = Totals(*(a + factor * (a - b) for a, b in pairs if a is not None and b is not None))
    fine, coarse = now.outflow, before.outflow
    assert isinstance(fine, FacetOutflow) and isinstance(coarse, FacetOutflow)
    corners = torch.cat([fine.corners, coarse.corners])
    amounts = torch.cat([(1 + factor) * fine.amounts, -factor * coarse.amounts])
    return Sums.known(
        totals._replace(volume=now.totals.volume),
        FacetOutflow(corners, fine.bounds, fine.deviation, amounts),
    )
