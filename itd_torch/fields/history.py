"""Functions of time: L signals that are linear between knots, and K exact responses to them.

Each state x obeys dx/dt = f(t) - rate x, where f is a combination of the signals. Over a span h in
which f goes linearly from f0 to f1, with z = rate h,

    x(h) = exp(-z) x(0) + h (phi1(z) f0 + phi2(z) (f1 - f0)).

These are the phi functions of exponential integrators, of -z. The mean of x over the span is the
same expression with each phi replaced by the next. So there is no error in time, however stiff.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..forms.varying import interpolated

#: Below this |z| the phi functions are summed as series, since their recurrence loses digits.
_SMALL = 0.05
#: The terms of those series.
_SERIES = 8


def _phis(z: Tensor, count: int) -> list[Tensor]:
    """exp(-z) and phi1 to phi`count`. phi(k + 1) is the mean of exp(-z (1 - s)) s^k / k! over s in
    [0, 1]."""
    is_small, phis = z.abs() < _SMALL, [(-z).exp()]
    small, large = z.where(is_small, 0), z.where(~is_small, 1)
    for k in range(1, count + 1):
        series = torch.zeros_like(z)
        for j in reversed(range(_SERIES)):
            series = 1 / math.factorial(j + k) - small * series
        phis.append(series.where(is_small, (1 / math.factorial(k - 1) - phis[-1]) / large))
    return phis


@dataclass
class History:
    """K' + L functions of time: K' combinations of the states, and then the signals themselves."""

    times: Tensor  # [T], the knots, from 0
    signals: Tensor  # [T, L], at the knots
    rates: Tensor  # [K]
    inputs: Tensor  # [K, L]: f = inputs @ signals
    states: Tensor  # [T, K], at the knots
    readout: Tensor  # [K, K']: the combinations of the states
    #: [B, 2]: spans that follow a step too closely for `tol` to hold.
    unchecked: Tensor

    @staticmethod
    def through(times: Tensor, values: Tensor) -> "History":
        """A history of signals [T, L] alone, with no states."""
        empty = times[:0], values[:0], values[:, :0], values[:0, :0], times.new_zeros(0, 2)
        return History(times, values, *empty)

    def read_as(self, readout: Tensor) -> "History":
        """A copy with these combinations [K, K'] of its first K functions in their place."""
        if len(self.rates):
            return replace(self, readout=self.readout @ readout)
        first, rest = self.signals.tensor_split([len(readout)], 1)
        return History.through(self.times, torch.cat([first @ readout, rest], 1))

    def driving(self, rates: Tensor, inputs: Tensor, start: Tensor) -> "History":
        """A copy with K states that its signals drive, from `start` [K] at the time 0."""
        steps, forces = self.times.diff()[:, None], self.signals @ inputs.T
        decays, first, second = _phis(steps * rates, 2)
        gains = steps * (first * forces[:-1] + second * forces.diff(dim=0))
        states, decays = torch.cat([start[None], gains]), torch.cat([0 * start[None], decays])
        reach = 1
        # The recurrence from knot to knot, as a parallel scan in log2(T) rounds.
        while reach < len(states):
            states = torch.cat([states[:reach], states[reach:] + decays[reach:] * states[:-reach]])
            decays = torch.cat([decays[:reach], decays[reach:] * decays[:-reach]])
            reach *= 2
        readout = torch.ones_like(rates).diag()
        return replace(self, rates=rates, inputs=inputs, states=states, readout=readout)

    def weights(self, at: Tensor) -> Tensor:
        """[N, K' + L]: all its functions at times [N]."""
        states, signals = self._at(at)
        return torch.cat([states @ self.readout, signals], 1)

    def _at(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """The states [N, K] and the signals [N, L] at times [N]."""
        last = torch.searchsorted(self.times, at.detach().contiguous(), right=True) - 1
        last = last.clamp(0, len(self.times) - 2)
        signals, past = interpolated(at, self.times, self.signals), (at - self.times[last])[:, None]
        before, now = self.signals[last] @ self.inputs.T, signals @ self.inputs.T
        decays, first, second = _phis(past * self.rates, 2)
        states = decays * self.states[last] + past * (first * before + second * (now - before))
        return states, signals

    def velocities(self, at: Tensor) -> Tensor:
        """[N, K]: the derivatives of the states at times [N]."""
        states, signals = self._at(at)
        return signals @ self.inputs.T - self.rates * states

    def integrals(self) -> Tensor:
        """[K' + L]: the integral of each function over all of the time."""
        steps, forces = self.times.diff()[:, None], self.signals @ self.inputs.T
        _, first, second, third = _phis(steps * self.rates, 3)
        forced = steps * (second * forces[:-1] + third * forces.diff(dim=0))
        means = (first * self.states[:-1] + forced) @ self.readout
        return (steps * torch.cat([means, (self.signals[1:] + self.signals[:-1]) / 2], 1)).sum(0)
