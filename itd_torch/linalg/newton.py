"""Newton's method with a line search, for equations that are the gradient of a convex energy.

The residual r is minus that gradient. So along a step s, the energy falls at the rate s . r, and
the line search needs only residuals, never the energy itself. It takes the whole step unless that
overshoots the minimum by far, and otherwise bisects for a length at which s . r is small.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

#: A step is accepted if the energy rises at its end by less than this share of its initial descent.
_OVERSHOOT = 0.5
#: The most step lengths that one line search tries.
_MOST_TRIALS = 40
#: From x to its residual, and to a function that computes the Newton step there on demand.
Linearise = Callable[[Tensor], tuple[Tensor, Callable[[], Tensor]]]


class Root(NamedTuple):
    """Where Newton's method stopped."""

    x: Tensor
    #: The relative size of the last step. It is above the target if the method failed.
    error: float
    iterations: int


def newton(
    linearise: Linearise,
    x: Tensor,
    size_of: Callable[[Tensor, Tensor], float],
    target: float,
    most: int,
) -> Root:
    """Iterate from `x`, for at `most` so many steps, until `size_of(step, x + step) <= target`."""
    (residual, newton_step), error = linearise(x), 1.0
    for iteration in range(1, most + 1):
        step = newton_step()
        if not step.isfinite().all():
            break
        if (error := size_of(step, x + step)) <= target:
            return Root(x + step, error, iteration)
        initial_descent = float((step * residual).detach().sum())
        length, too_short, too_long = 1.0, 0.0, 1.0
        for _ in range(_MOST_TRIALS):
            residual, newton_step = linearise(trial := x + length * step)
            descent = float((step * residual).detach().sum())
            slack = _OVERSHOOT * initial_descent
            if descent >= -slack and (length == 1 or descent <= slack):
                break
            too_short, too_long = (length, too_long) if descent > 0 else (too_short, length)
            # The right length may be orders of magnitude below 1, so the bisection is geometric.
            length = (too_short * too_long) ** 0.5 if too_short else too_long / 8
        else:
            break
        x = trial
    return Root(x, max(min(error, 1.0), 2 * target), iteration)
