"""Alternating minimisation of the energy over a sum of modes, for a batch of problems at once.

The cores, where the work is, keep their dtype. The 1D systems are in float64, since modes grow
nearly dependent.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.tensors import uniform

from ..lowrank.arrays import Tucker, stack_padded
from ..lowrank.contraction import Contraction
from .banded import solve_banded
from .problem import Operator

#: Keeps a step definite against the rounding of the cores' products.
_DAMPING = {torch.float32: 1e-5, torch.float64: 1e-9}
#: The most modes that are improved together.
WINDOW = 40


class Alternating:
    def __init__(self, operators: Sequence[Operator], loads: Sequence[Tucker]) -> None:
        self.dim, self.width = loads[0].core.ndim, operators[0].bands[0][0].shape[2]
        #: [B terms, r0, r1, ...]
        self.cores = stack_padded([core for op in operators for core in op.cores])
        #: Per axis, the matrices of all terms, one after another: [B, terms r, n w].
        self.bands = [
            stack_padded([term[axis] for op in operators for term in op.bands])
            .flatten(2)
            .unflatten(0, (len(loads), -1))
            .flatten(1, 2)
            for axis in range(self.dim)
        ]
        self.load_core = stack_padded([load.core for load in loads])
        self.load_factors = [stack_padded([x.factors[a] for x in loads]) for a in range(self.dim)]
        #: Per axis, [B, n, M].
        self.factors = [factor[:, :, :0] for factor in self.load_factors]
        self.energy = self.load_core.new_zeros(len(loads))
        self.failed = torch.zeros_like(self.energy, dtype=torch.bool)
        self._terms, self._loads = Contraction(self.cores), Contraction(self.load_core)

    def keep(self, members: Tensor) -> None:
        """Go on with some of the batch."""
        self.cores = self.cores.unflatten(0, (len(self.energy), -1))[members].flatten(0, 1)
        self.bands, self.load_factors, self.factors = (
            [x[members] for x in per_axis]
            for per_axis in (self.bands, self.load_factors, self.factors)
        )
        self.load_core, self.energy, self.failed = (
            x[members] for x in (self.load_core, self.energy, self.failed)
        )
        self._terms.cores, self._loads.cores = self.cores, self.load_core

    @property
    def modes(self) -> int:
        return self.factors[0].shape[2]

    def append(self, factors: Sequence[Tensor], sweeps: int) -> None:
        """Add modes of guessed shapes. They start at zero, so the energy cannot rise."""
        first, *rest = factors
        guess = [
            torch.zeros_like(first),
            *(functional.normalize(x, dim=1, eps=1e-300) for x in rest),
        ]
        self.factors = [torch.cat(pair, 2) for pair in zip(self.factors, guess, strict=True)]
        self.improve(first.shape[2], sweeps)

    def add_mode(self, sweeps: int) -> None:
        guess = []
        for axis, factor in enumerate(self.load_factors):
            batch, count, _ = factor.shape
            noise = uniform(count, 1, seed=self.dim * self.modes + axis, like=factor)
            guess.append((noise - (0.5 if self.modes else -10)).expand(batch, count, 1))
        self.append(guess, sweeps)

    def update(self, sweeps: int) -> None:
        """Improve all modes together, or a window of them at a time."""
        windows = -(-self.modes // WINDOW)
        size = -(-self.modes // windows)
        for _ in range(windows):
            self.improve(size, sweeps)
            self.factors = [factor.roll(size, 2) for factor in self.factors]

    def improve(self, active: int, sweeps: int) -> None:
        """Minimise over the last `active` modes, one axis at a time."""
        pairs = _Pairs(active, self.modes, self.energy.device)
        moments = [self._moments(axis, pairs) for axis in range(1, self.dim)]
        moments.insert(0, moments[0])  # a stand-in: an axis's own moments are never used
        steps = sweeps * self.dim
        for step in range(steps):
            axis, following = step % self.dim, (step + 1) % self.dim
            self._solve_axis(axis, moments, pairs)
            # The next axis takes over the size of each mode, which keeps its system well scaled.
            own = self.factors[axis][:, :, -active:]
            size = own.norm(dim=1, keepdim=True)
            own /= size.clamp_min(1e-300)
            self.factors[following][:, :, -active:] *= size
            if step < steps - 1:
                moments[axis] = self._moments(axis, pairs)

    def _padded(self, axis: int) -> Tensor:
        """So that every function has as many later neighbours as the band is wide."""
        return functional.pad(self.factors[axis], (0, 0, 0, self.width - 1))

    def _moments(self, axis: int, pairs: "_Pairs") -> tuple[Tensor, Tensor]:
        """x_i' K_r x_j as [B terms, P, r], and the load's x_i' f_r as [B, active, r]."""
        one, other = pairs.split(self._padded(axis))
        one, other = one.unfold(1, self.width, 1).mT, other.unfold(1, self.width, 1).mT
        products = other.new_empty(other.shape)
        torch.mul(one[:, :, :1], other, out=products).addcmul_(one, other[:, :, :1])
        moments = (self.bands[axis] @ products.flatten(1, 2)).to(self.cores.dtype)
        own = self.factors[axis][:, :, -pairs.active :]
        return moments.view(
            len(self.cores), -1, other.shape[3]
        ).mT.contiguous(), own.mT @ self.load_factors[axis]

    def _solve_axis(self, axis: int, moments: list[tuple[Tensor, Tensor]], pairs: "_Pairs") -> None:
        of_terms, of_load = zip(*moments, strict=True)
        factor, count = self.factors[axis], self.factors[axis].shape[1]
        weights = self._terms(of_terms, axis).mT
        load_weights = self._loads(of_load, axis).mT
        band = self.bands[axis].mT @ weights.reshape(len(factor), -1, weights.shape[2]).double()
        band = pairs.expand(band).unflatten(1, (count, self.width))  # [B, n, w, active, M]
        residual = self.load_factors[axis] @ load_weights
        later = self._padded(axis).unfold(1, self.width, 1).mT
        # Products with the neighbours' rows, and with each function's own.
        both = band @ torch.stack([later, factor[:, :, None].expand_as(later)], 4)
        residual -= both[..., 0].sum(2)
        backward = both[..., 1]
        for offset in range(self.width):
            residual[:, offset:] -= backward[:, : count - offset, offset]
        change, added, failed = solve_banded(
            band[..., -pairs.active :], residual, _DAMPING[self.cores.dtype]
        )
        self.failed |= failed
        change = torch.where(self.failed[:, None, None], 0, change)
        factor[:, :, -pairs.active :] += change
        self.energy = self.energy - (change * (residual + added * change)).sum((1, 2)) / 2


class _Pairs:
    """Each unordered pair of an active mode and any mode, once."""

    def __init__(self, active: int, modes: int, device: torch.device) -> None:
        self.active, self.modes = active, modes
        if active == 1:
            return
        fixed = modes - active
        rows, columns = torch.triu_indices(active, active, device=device)
        across = torch.arange(active * fixed, device=device)
        self.first = fixed + torch.cat([across // max(fixed, 1), rows])
        self.second = torch.cat([across % max(fixed, 1), fixed + columns])
        numbers = torch.arange(len(self.first), device=device)
        self._number = numbers.new_empty(active, modes)
        self._number[self.first - fixed, self.second] = numbers
        self._number[columns, fixed + rows] = numbers[active * fixed :]

    def split(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second mode of each pair, from [..., M]."""
        if self.active == 1:
            return factor[..., -1:], factor
        return _columns(factor, self.first), _columns(factor, self.second)

    def expand(self, values: Tensor) -> Tensor:
        """From [..., P] to [..., active, M]."""
        chosen = values if self.active == 1 else _columns(values, self._number.flatten())
        return chosen.unflatten(-1, (self.active, self.modes))


def _columns(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(2, index.expand(*values.shape[:2], -1))
