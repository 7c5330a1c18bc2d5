"""The heat equation in time, within the span of a few modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...discretisations.cut import Fields, NonlinearTerm, secant
from ...fields.history import History
from ...forms.varying import interpolated
from .stepping import Stepper

#: The error of a step in time, as a share of `tol`.
_STEP_SHARE = 0.2
#: A mode with less heat than this, for its energy, is rounding.
_LIGHTEST = 1e-12
#: Of the largest size that u reaches: the least against which an error of this model is measured.
LEAST_SIZE = 0.02


class ReducedNonlinearTerm:
    """`NonlinearTerm`, for sums of K modes."""

    def __init__(self, excess: NonlinearTerm, modes: Fields) -> None:
        self.law, self.sizes, self.offset = excess.law, excess.sizes, excess.form.offsets[0, 0]
        self.first, self.second = excess.products(modes)

    def _lines(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The means, levels and slopes [n, T], for states [T, K]."""
        squares = self.second.flatten(1) @ (x[:, None] * x[..., None]).flatten(1).T
        means = self.first @ x.T / self.sizes
        return means, *secant(self.law, self.offset, means, squares / self.sizes)

    def totals(self, x: Tensor) -> Tensor:
        """[n, T]."""
        means, levels, slopes = self._lines(x)
        return self.sizes * (levels + slopes * means)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its value at one state [K], and the matrix of its slopes."""
        _, levels, slopes = self._lines(x[None])
        matrix = torch.tensordot(slopes[:, 0], self.second, 1)
        return levels[:, 0] @ self.first + matrix @ x, matrix


@dataclass
class Course:
    """The first K of the history's functions belong to these sums [K, K] of the modes. They are of
    unit heat content, and do not exchange any."""

    mixes: Tensor
    rates: Tensor  # [K], at which each decays by itself
    history: History
    velocities: Callable[[Tensor], Tensor]
    #: [K]: the level that the fields are less of.
    level: Tensor
    failed: float | None = None

    def states(self, times: Tensor) -> Tensor:
        return self.history.weights(times)[:, : len(self.rates)]

    def sizes(self, states: Tensor) -> Tensor:
        """[T]: what errors are measured against."""
        found = _sizes(states, self.level)
        least = LEAST_SIZE * found.max() + 1e-9 * self.level.norm() + 1e-300
        return found.clamp_min(least)


def _sizes(states: Tensor, level: Tensor) -> Tensor:
    return states.norm(dim=-1).minimum((states + level).norm(dim=-1))


def _summed(
    matrix: Tensor, excesses: Sequence[ReducedNonlinearTerm], x: Tensor
) -> tuple[Tensor, Tensor]:
    value = matrix @ x
    for more, slopes in (excess(x) for excess in excesses):
        value, matrix = value + more, matrix + slopes
    return value, matrix


@dataclass
class ReducedHeat:
    stiffness: Tensor  # [K, K]
    mass: Tensor
    loads: Tensor  # [K, L + 1]: the last is the initial heat
    level: Tensor  # [K]: the heat of the level that the fields are less of
    signals: History

    def decoupled(self) -> tuple[Tensor, Tensor]:
        """The rates and the mixes of a `Course`."""
        shift = 1 / self.signals.times[-1]
        # The stiffness is the safer norm: a sliver may have next to no mass.
        factor = torch.linalg.cholesky(self.stiffness + shift * self.mass)
        unit = torch.linalg.inv(factor).T
        masses, mixes = (x.flip(-1) for x in torch.linalg.eigh(unit.T @ self.mass @ unit))
        masses = masses.clamp_min(_LIGHTEST * masses[0].detach())
        return 1 / masses - shift, unit @ mixes * masses.rsqrt()

    def exact(self) -> Course:
        rates, mixes = self.decoupled()
        loads = mixes.T @ self.loads
        history = self.signals.driving(rates, loads[:, :-1], loads[:, -1])
        return Course(
            mixes, rates, history, history.velocities, self.level.detach() @ mixes.detach()
        )

    def stepped(
        self,
        stored: Sequence[ReducedNonlinearTerm],
        lost: Sequence[ReducedNonlinearTerm],
        tol: float,
        least_step: float,
        largest: float,
    ) -> Course:
        """`largest` is a guess of the largest size that u reaches."""
        with torch.no_grad():
            rates, mixes = self.decoupled()
            inverse, level = torch.linalg.inv(mixes), self.level @ mixes
        floor = LEAST_SIZE * largest + 1e-9 * float(level.norm()) + 1e-300

        @torch.no_grad()
        def size_of(change: Tensor, x: Tensor) -> float:
            return float((inverse @ change).norm() / _sizes(inverse @ x, level).clamp_min(floor))

        terms = partial(_summed, self.mass, stored), partial(_summed, self.stiffness, lost)
        times, x, velocities, failed = Stepper(*terms, size_of, _STEP_SHARE * tol).run(
            self.signals, self.loads[:, :-1], self.loads[:, -1], least_step
        )
        history = History.through(times, torch.cat([x @ inverse.T, self.signals.weights(times)], 1))
        rate = partial(interpolated, knots=times, values=velocities @ inverse.T)
        return Course(mixes, rates, history, rate, level, failed)
