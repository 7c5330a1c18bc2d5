"""A few modes that span a family of solutions, kept with their images under some operators."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .krylov import Linear, dot

#: A direction is known already if less than this share of its energy is new.
_DEPENDENT = 1e-9


@dataclass
class Subspace:
    operators: Sequence[Linear]
    #: The sum of the operators times these is definite, and is what the modes are independent in.
    factors: Tensor
    #: [1 + operators, N, K]: the modes, and then their images.
    stack: Tensor

    @staticmethod
    def of(operators: Sequence[Linear], factors: Sequence[float], vectors: Tensor) -> "Subspace":
        empty = vectors.new_zeros(1 + len(operators), len(vectors), 0)
        return Subspace(operators, vectors.new_tensor(factors), empty).extended(vectors)

    @property
    def modes(self) -> Tensor:
        return self.stack[0]

    @property
    def images(self) -> Tensor:
        return self.stack[1:]

    @property
    def matrices(self) -> Tensor:
        """[operators, K, K]."""
        found = self.modes.T @ self.images
        return (found + found.mT) / 2

    def mixed(self, shares: Tensor) -> "Subspace":
        """That of the sums [K, K'] of its modes."""
        return Subspace(self.operators, self.factors, self.stack @ shares)

    def _weighed(self, images: Tensor) -> Tensor:
        return torch.tensordot(self.factors, images, 1)

    def extended(self, vectors: Tensor) -> "Subspace":
        new = torch.stack([vectors, *(operator(vectors) for operator in self.operators)])
        energies = dot(vectors, self._weighed(new[1:]))
        new = new * torch.where(energies > 0, energies.rsqrt(), 0)
        known = self._weighed(self.matrices)
        for _ in range(2):  # once loses to rounding what is nearly known
            overlaps = self.modes.T @ self._weighed(new[1:])
            new = new - self.stack @ torch.linalg.solve(known, overlaps)
        energies, mixes = torch.linalg.eigh(new[0].T @ self._weighed(new[1:]))
        kept = (mixes * energies.rsqrt())[:, energies > _DEPENDENT]
        return Subspace(self.operators, self.factors, torch.cat([self.stack, new @ kept], 2))


def leading(columns: Tensor, share: float, most: int) -> Tensor:
    """[S, r]: the sums of the columns [N, S] that hold all but `share` of the largest one."""
    squares, mixes = (x.flip(-1) for x in torch.linalg.eigh(columns.T @ columns))
    return mixes[:, squares > share**2 * squares[0]][:, :most]


def pivots(rows: Tensor, most: int, share: float = 0.0) -> Tensor:
    """Those rows [S, K] that best span all, until the rest are within `share` of the longest."""
    chosen: list[Tensor] = []
    lengths = rows.square().sum(1)
    least = share**2 * lengths.max()
    while len(chosen) < most and (not chosen or lengths.max() > least):
        chosen.append(lengths.argmax())
        unit = rows[chosen[-1]] * lengths.max().clamp_min(1e-300).rsqrt()
        rows = rows - (rows @ unit).outer(unit)
        lengths = rows.square().sum(1)
    return torch.stack(chosen)
