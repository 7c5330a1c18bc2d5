"""Functions of time that are exact responses to signals, which are linear between knots."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..forms.varying import interpolated

#: Below this, the recurrence for the phi functions loses more than their series does.
_SMALL, _SERIES = 0.05, 8


def phis(z: Tensor, count: int) -> list[Tensor]:
    """exp(-z), and then the mean over s in [0, 1] of exp(-z (1 - s)) s^k / k!, for k < count."""
    is_small, found = z.abs() < _SMALL, [(-z).exp()]
    small, large = z.where(is_small, 0), z.where(~is_small, 1)
    for k in range(1, count + 1):
        series = torch.zeros_like(z)
        for j in reversed(range(_SERIES)):
            series = 1 / math.factorial(j + k) - small * series
        found.append(series.where(is_small, (1 / math.factorial(k - 1) - found[-1]) / large))
    return found


@dataclass
class History:
    """Its functions are K' sums of the states, with d/dt = inputs @ signals - rates * states, and
    then the signals themselves."""

    times: Tensor  # [T], from 0
    signals: Tensor  # [T, L]
    rates: Tensor  # [K]
    inputs: Tensor  # [K, L]
    states: Tensor  # [T, K]
    readout: Tensor  # [K, K']
    #: [B, 2]: spans that follow a step too closely for `tol` to hold.
    unchecked: Tensor

    @staticmethod
    def through(times: Tensor, values: Tensor) -> "History":
        """Of signals alone."""
        empty = times[:0], values[:0], values[:, :0], values[:0, :0], times.new_zeros(0, 2)
        return History(times, values, *empty)

    def read_as(self, readout: Tensor) -> "History":
        """With these sums [K, K'] in the place of its first K functions."""
        if len(self.rates):
            return replace(self, readout=self.readout @ readout)
        first, rest = self.signals.tensor_split([len(readout)], 1)
        return History.through(self.times, torch.cat([first @ readout, rest], 1))

    def driving(self, rates: Tensor, inputs: Tensor, start: Tensor) -> "History":
        """With the states that its signals give."""
        steps, forces = self.times.diff()[:, None], self.signals @ inputs.T
        decays, first, second = phis(steps * rates, 2)
        gains = steps * (first * forces[:-1] + second * forces.diff(dim=0))
        states, decays = torch.cat([start[None], gains]), torch.cat([0 * start[None], decays])
        reach = 1
        while reach < len(states):  # a scan by doubling
            states = torch.cat([states[:reach], states[reach:] + decays[reach:] * states[:-reach]])
            decays = torch.cat([decays[:reach], decays[reach:] * decays[:-reach]])
            reach *= 2
        readout = torch.ones_like(rates).diag()
        return replace(self, rates=rates, inputs=inputs, states=states, readout=readout)

    def weights(self, at: Tensor) -> Tensor:
        """[N, K' + L] at times [N]."""
        states, signals = self._at(at)
        return torch.cat([states @ self.readout, signals], 1)

    def _at(self, at: Tensor) -> tuple[Tensor, Tensor]:
        last = torch.searchsorted(self.times, at.detach().contiguous(), right=True) - 1
        last = last.clamp(0, len(self.times) - 2)
        signals, past = interpolated(at, self.times, self.signals), (at - self.times[last])[:, None]
        before, now = self.signals[last] @ self.inputs.T, signals @ self.inputs.T
        decays, first, second = phis(past * self.rates, 2)
        states = decays * self.states[last] + past * (first * before + second * (now - before))
        return states, signals

    def velocities(self, at: Tensor) -> Tensor:
        """[N, K]: of the states."""
        states, signals = self._at(at)
        return signals @ self.inputs.T - self.rates * states

    def integrals(self) -> Tensor:
        """[K' + L], over all of the time."""
        steps, forces = self.times.diff()[:, None], self.signals @ self.inputs.T
        _, first, second, third = phis(steps * self.rates, 3)
        states = first * self.states[:-1] + steps * (
            second * forces[:-1] + third * forces.diff(dim=0)
        )
        return (
            steps
            * torch.cat([states @ self.readout, (self.signals[1:] + self.signals[:-1]) / 2], 1)
        ).sum(0)
