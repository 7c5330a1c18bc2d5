"""The heat equation projected on K modes, and its solution in time.

    M da/dt + K a = F s(t),    M a(0) = h,

with the amplitudes a, the L signals s and the initial heat h. The eigenvectors of K v = rate M v
decouple it, and `History` then has the exact solution for signals that are linear between knots.
With nonlinear terms it is stepped in time instead, and the result is put in the same eigenvectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...discretisations.cut import Fields, NonlinearTerm, secant
from ...fields.history import History
from ...forms.varying import interpolated
from .stepping import Stepper

#: The error of one step in time may be this share of `tol`.
_STEP_SHARE = 0.2
#: No eigenvector's mass is taken as less than this share of the largest. The rest is rounding.
_LEAST_MASS = 1e-12
#: Errors in time are measured against at least this share of the largest norm that u reaches.
_LEAST_SIZE = 0.02


class ReducedNonlinearTerm:
    """A `NonlinearTerm` on n cells, as a function of the amplitudes of K modes.

    Its secant on a cell needs only the mean of u and of its square there. Those follow from the
    integrals of the modes and of their products, so no field is evaluated in a time step.
    """

    def __init__(self, term: NonlinearTerm, modes: Fields) -> None:
        self.law, self.sizes, self.offset = term.law, term.sizes, term.form.offsets[0, 0]
        self.integrals, self.products = term.products(modes)  # [n, K] and [n, K, K]

    def _secants(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of u and the secant's intercept and slope, each [n, T], at amplitudes [T, K]."""
        squares = self.products.flatten(1) @ (x[:, None] * x[..., None]).flatten(1).T
        means = self.integrals @ x.T / self.sizes
        return means, *secant(self.law, self.offset, means, squares / self.sizes)

    def totals(self, x: Tensor) -> Tensor:
        """[n, T]: the integral of the term on each cell, at amplitudes [T, K]."""
        means, intercepts, slopes = self._secants(x)
        return self.sizes * (intercepts + slopes * means)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The term tested with each mode [K] and its Jacobian [K, K], at amplitudes [K]."""
        _, intercepts, slopes = self._secants(x[None])
        jacobian = torch.tensordot(slopes[:, 0], self.products, 1)
        return intercepts[:, 0] @ self.integrals + jacobian @ x, jacobian


@dataclass
class Trajectory:
    """The amplitudes in time of the K eigenvectors, which are orthonormal in M."""

    #: [K, K]: each column is a combination of the modes.
    eigenvectors: Tensor
    #: [K]: the eigenvalues, rising. Each is the rate at which its eigenvector decays.
    rates: Tensor
    #: Its first K functions are the amplitudes.
    history: History
    #: From times [T] to the amplitudes' derivatives [T, K].
    velocities: Callable[[Tensor], Tensor]
    #: [K]: the amplitudes of the constant that was subtracted from u.
    level: Tensor
    #: The time at which Newton's method failed, if it did.
    failed_at: float | None = None

    def amplitudes(self, times: Tensor) -> Tensor:
        """[T, K]."""
        return self.history.weights(times)[:, : len(self.rates)]

    def sizes(self, times: Tensor) -> Tensor:
        """[T]: the norm of u that errors are measured against at each of these times."""
        return _sizes(self.amplitudes(times), self.level)


def _sizes(amplitudes: Tensor, level: Tensor, largest: float | None = None) -> Tensor:
    """The norm of u with or without its level, whichever is less, but not far below `largest`.
    By default that is the largest of these norms."""
    norms = amplitudes.norm(dim=-1).minimum((amplitudes + level).norm(dim=-1))
    least = _LEAST_SIZE * (norms.max() if largest is None else largest)
    return norms.clamp_min(least + 1e-9 * level.norm() + 1e-300)


def _value_and_jacobian(
    matrix: Tensor, terms: Sequence[ReducedNonlinearTerm], x: Tensor
) -> tuple[Tensor, Tensor]:
    """Those of `matrix @ x` plus the nonlinear terms."""
    value = matrix @ x
    for more, slopes in (term(x) for term in terms):
        value, matrix = value + more, matrix + slopes
    return value, matrix


@dataclass
class ReducedHeat:
    """The projected equation."""

    stiffness: Tensor  # [K, K]
    mass: Tensor  # [K, K]
    #: [K, L + 1]: F, and then h.
    loads: Tensor
    #: [K]: M times the constant that was subtracted from u.
    level: Tensor
    signals: History

    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        """The rates [K] and the eigenvectors [K, K] of a `Trajectory`."""
        shift = 1 / self.signals.times[-1]
        # K + shift M is factorised, and not M: a mode on a sliver may have next to no mass.
        factor = torch.linalg.cholesky(self.stiffness + shift * self.mass)
        unit = torch.linalg.inv(factor).T
        masses, vectors = (x.flip(-1) for x in torch.linalg.eigh(unit.T @ self.mass @ unit))
        masses = masses.clamp_min(_LEAST_MASS * masses[0].detach())
        return 1 / masses - shift, unit @ vectors * masses.rsqrt()

    def exact(self) -> Trajectory:
        """The solution of the linear equation."""
        rates, vectors = self._eigenpairs()
        loads = vectors.T @ self.loads
        history = self.signals.driving(rates, loads[:, :-1], loads[:, -1])
        level = self.level.detach() @ vectors.detach()
        return Trajectory(vectors, rates, history, history.velocities, level)

    def stepped(
        self,
        storage: Sequence[ReducedNonlinearTerm],
        boundary: Sequence[ReducedNonlinearTerm],
        tol: float,
        least_step: float,
        largest: float,
    ) -> Trajectory:
        """The solution with the `storage` terms added to M a, and the `boundary` terms to K a.

        largest: a guess of the largest norm that u reaches.
        """
        with torch.no_grad():
            rates, vectors = self._eigenpairs()
            inverse, level = torch.linalg.inv(vectors), self.level @ vectors

        @torch.no_grad()
        def size_of(change: Tensor, x: Tensor) -> float:
            return float((inverse @ change).norm() / _sizes(inverse @ x, level, largest))

        stepper = Stepper(
            partial(_value_and_jacobian, self.mass, storage),
            partial(_value_and_jacobian, self.stiffness, boundary),
            size_of,
            _STEP_SHARE * tol,
        )
        times, x, velocities, failed_at = stepper.run(
            self.signals, self.loads[:, :-1], self.loads[:, -1], least_step
        )
        history = History.through(times, torch.cat([x @ inverse.T, self.signals.weights(times)], 1))
        velocity = partial(interpolated, knots=times, values=velocities @ inverse.T)
        return Trajectory(vectors, rates, history, velocity, level, failed_at)
