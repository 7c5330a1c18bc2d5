"""Steps in time for a small stiff system: d stored(x) / dt + lost(x) = inputs @ signals.

The method is Alexander's of two stages (1977), which is L-stable. A step is as long as x is
straight, since the result is read by linear interpolation; the method's own error is then less.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...fields.history import History
from ...linalg.newton import newton

#: From x [K] to a value [K] and its Jacobian [K, K].
DerivativePair = Callable[[Tensor], tuple[Tensor, Tensor]]
_GAMMA = 1 - 0.5**0.5
#: The first stage lies about half as far from the chord as the middle of the step does.
_SAG = 2.0
_ITERATIONS, _LAST_ITERATIONS = 8, 60
_MOST_STEPS = 200_000


class Stepped(NamedTuple):
    times: Tensor  # [T]
    x: Tensor  # [T, K]
    velocities: Tensor
    #: The first time at which Newton's method failed, if it did.
    failed: float | None


class Stepper:
    def __init__(
        self,
        stored: DerivativePair,
        lost: DerivativePair,
        size_of: Callable[[Tensor, Tensor], float],
        accuracy: float,
    ) -> None:
        """`size_of` measures a change against the state that it leads to."""
        self.stored, self.lost, self.size_of, self.accuracy = stored, lost, size_of, accuracy

    def _stage(self, known: Tensor, step: float, guess: Tensor, most: int) -> tuple[Tensor, bool]:
        """Solves stored(x) + step lost(x) = known."""

        def linearise(x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            (stored, capacity), (lost, conductance) = self.stored(x), self.lost(x)
            residual = known - stored - step * lost
            return residual, lambda: torch.linalg.solve_ex(capacity + step * conductance, residual)[
                0
            ]

        root = newton(linearise, guess, self.size_of, self.accuracy / 4, most)
        return root.x, root.error <= self.accuracy / 4

    def run(self, signals: History, inputs: Tensor, start: Tensor, least: float) -> Stepped:
        """`start` is what is stored at first. No step passes a knot, and one of the length `least`
        is kept whatever its error."""
        x, is_solved = self._stage(start, 0, torch.zeros_like(start), _LAST_ITERATIONS)
        forces, knots = signals.signals @ inputs.T, signals.times.tolist()
        times, states, velocities = [0.0], [x], [torch.zeros_like(x)]
        content, wanted, knot = start, least, 0
        while is_solved and knot + 1 < len(knots) and len(times) < _MOST_STEPS:
            left, span = knots[knot + 1] - times[-1], knots[knot + 1] - knots[knot]
            step = left if left <= wanted else min(wanted, left / 2)
            most, short = _LAST_ITERATIONS if step <= least else _ITERATIONS, _GAMMA * step
            early, late = (
                forces[knot + 1].lerp(forces[knot], (left - own) / span) for own in (short, step)
            )
            guess = x + min(short, 2 * (times[-1] - times[max(-2, -len(times))])) * velocities[-1]
            first, is_first = self._stage(content + short * early, short, guess, most)
            known = content + (1 / _GAMMA - 1) * (self.stored(first)[0] - content)
            last, is_last = self._stage(
                known + short * late, short, x.lerp(first, 1 / _GAMMA), most
            )
            error = _SAG * self.size_of(first - x.lerp(last, _GAMMA), last) / self.accuracy
            error = error if is_first and is_last else torch.inf
            if error <= 1 or step <= least:
                is_solved = is_first and is_last
                velocities.append((last - x.lerp(first, 1 / _GAMMA - 1)) / short)
                x, content, knot = last, self.stored(last)[0], knot + (step == left)
                times.append(knots[knot] if step == left else times[-1] + step)
                states.append(x)
            better = step * min(max(0.85 / max(error, 1e-10) ** 0.5, 0.1), 4)
            wanted = max(least, better, wanted if error <= 0.5 and step < wanted else 0)
        failed = None if is_solved and times[-1] == knots[-1] else times[-1]
        if times[-1] < knots[-1]:
            times, states, velocities = [*times, knots[-1]], [*states, x], [*velocities, 0 * x]
        return Stepped(x.new_tensor(times), torch.stack(states), torch.stack(velocities), failed)
