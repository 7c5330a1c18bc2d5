"""Newton's method, for equations that are the gradient of a convex energy."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

#: A step is kept if the energy rises at its end by less than this share of how it fell at first.
_OVERSHOOT = 0.5
_MOST_TRIALS = 40
#: From x: the residual, and what gives the step for it.
Linearise = Callable[[Tensor], tuple[Tensor, Callable[[], Tensor]]]


class Root(NamedTuple):
    x: Tensor
    error: float  # the size of the last step
    iterations: int


def newton(
    linearise: Linearise,
    x: Tensor,
    size_of: Callable[[Tensor, Tensor], float],
    target: float,
    most: int,
) -> Root:
    """`size_of` measures a step against where it leads."""
    (residual, step_of), error = linearise(x), 1.0
    for iteration in range(1, most + 1):
        step = step_of()
        if not step.isfinite().all():
            break
        if (error := size_of(step, x + step)) <= target:
            return Root(x + step, error, iteration)
        fall, share, short, long = float((step * residual).detach().sum()), 1.0, 0.0, 1.0
        # The energy's slope rises along the step, so bisection finds where it is nearly level.
        for _ in range(_MOST_TRIALS):
            residual, step_of = linearise(trial := x + share * step)
            left = float((step * residual).detach().sum())
            if left >= -_OVERSHOOT * fall and (share == 1 or left <= _OVERSHOOT * fall):
                break
            short, long = (share, long) if left > 0 else (short, share)
            share = (short * long) ** 0.5 if short else long / 8
        else:
            break
        x = trial
    return Root(x, max(min(error, 1.0), 2 * target), iteration)
