"""Alternating minimisation of the energy over a sum of modes, for a batch of problems at once.

It works on compressed data only, and in float64: the modes grow nearly dependent.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.tensors import uniform

from ..lowrank.arrays import Tucker, contract_columns
from .banded import solve_banded
from .separated import Operator

_DAMPING = 1e-8
#: The most modes that are improved together.
WINDOW = 40


def stack_padded(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors of different shapes. Zeros change no sum."""
    shape = [max(sizes) for sizes in zip(*(t.shape for t in tensors), strict=True)]
    stacked = tensors[0].new_zeros(len(tensors), *shape)
    for slot, tensor in zip(stacked, tensors, strict=True):
        slot[tuple(slice(n) for n in tensor.shape)] = tensor
    return stacked


class Alternating:
    def __init__(self, operators: Sequence[Operator], loads: Sequence[Tucker]) -> None:
        terms, self.dim = range(len(operators[0].cores)), loads[0].core.ndim
        self.cores = [stack_padded([op.cores[t] for op in operators]) for t in terms]
        self.width = operators[0].bands[0][0].shape[2]
        #: Per axis, the matrices of all terms, one after another: [B, ranks, n w].
        self.bands = [
            torch.cat(
                [stack_padded([op.bands[t][a] for op in operators]) for t in terms], 1
            ).flatten(2)
            for a in range(self.dim)
        ]
        self.load_core = stack_padded([load.core for load in loads])
        self.load_factors = [stack_padded([x.factors[a] for x in loads]) for a in range(self.dim)]
        #: Per axis, [B, n, M].
        self.factors = [factor[:, :, :0] for factor in self.load_factors]
        self.energy = self.load_core.new_zeros(len(loads))
        self.failed = torch.zeros_like(self.energy, dtype=torch.bool)

    @property
    def modes(self) -> int:
        return self.factors[0].shape[2]

    def append(self, factors: Sequence[Tensor], sweeps: int) -> None:
        """Add modes, from a guess at their shapes. They start at zero, so the energy cannot rise."""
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
        moments = [None, *(self._moments(axis, pairs) for axis in range(1, self.dim))]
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

    def _shifted(self, axis: int) -> Tensor:
        """[B, n, w, M]: each function's row of the factors, and those of its later neighbours."""
        padded = functional.pad(self.factors[axis], (0, 0, 0, self.width - 1))
        return padded.unfold(1, self.width, 1).mT

    def _moments(self, axis: int, pairs: "_Pairs") -> list[Tensor]:
        """x_i' K_r x_j for each term as [B, r, P], and then the load's f_r' x_i."""
        factor, shifted = self.factors[axis], self._shifted(axis)
        if pairs.active == 1:
            products = (factor[:, :, None, -1:] * shifted).addcmul_(
                shifted[..., -1:], factor[:, :, None]
            )
            moments = self.bands[axis] @ products.flatten(1, 2)
        else:
            padded = functional.pad(factor, (0, 0, 0, self.width - 1))
            one, other = (
                padded[..., i].unfold(1, self.width, 1).mT for i in (pairs.first, pairs.second)
            )
            products = factor.new_empty(one.shape)
            torch.mul(one[:, :, :1], other, out=products).addcmul_(one, other[:, :, :1])
            moments = self.bands[axis] @ products.flatten(1, 2)
        ranks = [core.shape[axis + 1] for core in self.cores]
        return [
            *moments.split(ranks, 1),
            self.load_factors[axis].mT @ factor[:, :, -pairs.active :],
        ]

    def _solve_axis(self, axis: int, moments: list, pairs: "_Pairs") -> None:
        *weights, load_weights = (
            contract_columns(core, [m and m[t] for m in moments], axis)
            for t, core in enumerate([*self.cores, self.load_core])
        )
        factor, count = self.factors[axis], self.factors[axis].shape[1]
        band = self.bands[axis].mT @ torch.cat(weights, 1)
        band = pairs.expand(band).unflatten(1, (count, self.width))  # [B, n, w, active, M]
        residual = self.load_factors[axis] @ load_weights
        residual -= (band * self._shifted(axis)[:, :, :, None]).sum((2, 4))
        backward = (band * factor[:, :, None, None]).sum(4)
        for offset in range(self.width):
            residual[:, offset:] -= backward[:, : count - offset, offset]
        change, added, failed = solve_banded(band[..., -pairs.active :], residual, _DAMPING)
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

    def expand(self, values: Tensor) -> Tensor:
        """From [..., P] to [..., active, M]."""
        return values[..., None, :] if self.active == 1 else values[..., self._number]
