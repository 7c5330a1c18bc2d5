"""Adaptive time steps for a small stiff system, d stored(x) / dt + lost(x) = f(t).

The method is Alexander's SDIRK of two stages (1977), which is of second order and L-stable. With
the step h and g = 1 - 1 / sqrt(2), Newton's method solves

    stored(x1) + g h lost(x1) = stored(x0) + g h f(t + g h),
    stored(x2) + g h lost(x2) = stored(x0) + (1 / g - 1) (stored(x1) - stored(x0)) + g h f(t + h).

The result is read by linear interpolation, whose error is larger than the method's own. So there
is no embedded estimate: a step is accepted if x1 lies close to the chord from x0 to x2.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...fields.history import History
from ...linalg.newton import newton

#: A function from x [K] to a value [K] and its Jacobian [K, K].
WithJacobian = Callable[[Tensor], tuple[Tensor, Tensor]]
#: The method's coefficient g.
_GAMMA = 1 - 0.5**0.5
#: The middle of a step lies about this many times as far from the chord as its first stage does.
_SAG = 2.0
#: Newton's method gets this many iterations, before a shorter step is tried.
_ITERATIONS = 8
#: It gets this many where the step cannot be shortened.
_LAST_ITERATIONS = 60
#: After this many steps the run counts as failed.
_MOST_STEPS = 200_000


class Stepped(NamedTuple):
    """The states at the ends of all accepted steps."""

    times: Tensor  # [T]
    x: Tensor  # [T, K]
    velocities: Tensor  # [T, K]
    #: The time at which the run failed, if it did. From there on x stays as it is.
    failed_at: float | None


class Stepper:
    """`size_of(change, x)` is the size of a change relative to the state that it leads to, and
    `accuracy` is the size that the error of one step may have."""

    def __init__(
        self,
        stored: WithJacobian,
        lost: WithJacobian,
        size_of: Callable[[Tensor, Tensor], float],
        accuracy: float,
    ) -> None:
        self.stored, self.lost, self.size_of, self.accuracy = stored, lost, size_of, accuracy

    def _stage(self, known: Tensor, step: float, guess: Tensor, most: int) -> tuple[Tensor, bool]:
        """Solves stored(x) + step lost(x) = known. Returns x, and whether it has converged."""

        def linearise(x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            (stored, capacity), (lost, conductance) = self.stored(x), self.lost(x)
            residual = known - stored - step * lost
            return (
                residual,
                lambda: torch.linalg.solve_ex(capacity + step * conductance, residual).result,
            )

        root = newton(linearise, guess, self.size_of, self.accuracy / 4, most)
        return root.x, root.error <= self.accuracy / 4

    def run(self, signals: History, inputs: Tensor, start: Tensor, least: float) -> Stepped:
        """Steps through all the time of the L signals, with f = `inputs` [K, L] times the signals.

        start: [K], stored(x) at the time 0.
        least: a step this short is accepted whatever its error. No step passes a signal's knot.
        """
        x, is_solved = self._stage(start, 0, torch.zeros_like(start), _LAST_ITERATIONS)
        forces, knots = signals.signals @ inputs.T, signals.times.tolist()
        times, states, velocities = [0.0], [x], [torch.zeros_like(x)]
        content, proposed, knot = start, least, 0
        while is_solved and knot + 1 < len(knots) and len(times) < _MOST_STEPS:
            to_knot, span = knots[knot + 1] - times[-1], knots[knot + 1] - knots[knot]
            step = to_knot if to_knot <= proposed else min(proposed, to_knot / 2)
            most = _LAST_ITERATIONS if step <= least else _ITERATIONS
            stage = _GAMMA * step
            first_force, last_force = (
                forces[knot + 1].lerp(forces[knot], (to_knot - h) / span) for h in (stage, step)
            )
            # The last velocity is trusted for at most twice the step that it came from.
            guess = x + min(stage, 2 * (times[-1] - times[-2:][0])) * velocities[-1]
            first, has_first = self._stage(content + stage * first_force, stage, guess, most)
            known = content + (1 / _GAMMA - 1) * (self.stored(first)[0] - content)
            last, has_last = self._stage(
                known + stage * last_force, stage, x.lerp(first, 1 / _GAMMA), most
            )
            error = _SAG * self.size_of(first - x.lerp(last, _GAMMA), last) / self.accuracy
            error = error if has_first and has_last else torch.inf
            if error <= 1 or step <= least:
                is_solved = has_first and has_last
                velocities.append((last - x.lerp(first, 1 / _GAMMA - 1)) / stage)
                x, content = last, self.stored(last)[0]
                knot += step == to_knot
                times.append(knots[knot] if step == to_knot else times[-1] + step)
                states.append(x)
            # The error grows as the step squared. A knot that cut a good step short is no reason
            # to shorten the next.
            better = step * min(max(0.85 / max(error, 1e-10) ** 0.5, 0.1), 4)
            proposed = max(least, better, proposed if error <= 0.5 and step < proposed else 0)
        failed_at = None if is_solved and times[-1] == knots[-1] else times[-1]
        if times[-1] < knots[-1]:
            times, states, velocities = [*times, knots[-1]], [*states, x], [*velocities, 0 * x]
        return Stepped(x.new_tensor(times), torch.stack(states), torch.stack(velocities), failed_at)
