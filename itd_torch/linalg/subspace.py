"""A reduced basis: a few modes that span a family of solutions, in time or over parameters.

The modes V [N, K] are kept with their images A V under each of some operators. So the reduced
matrices V^T A V, and the residual of any combination of modes, take no further products. New
vectors are made orthonormal to the modes in an energy inner product, by Gram-Schmidt.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .krylov import Linear, dot

#: A new direction is dropped if less than this share of its energy lies outside the subspace.
_DEPENDENT = 1e-9


@dataclass
class Subspace:
    """K modes with N degrees of freedom each, and their images under symmetric operators."""

    operators: Sequence[Linear]
    #: [operators]: the operators times these sum to the definite matrix of the inner product.
    factors: Tensor
    #: [1 + operators, N, K]: the modes, and then their images.
    stack: Tensor

    @staticmethod
    def of(operators: Sequence[Linear], factors: Sequence[float], vectors: Tensor) -> "Subspace":
        """The span of `vectors` [N, k]."""
        empty = vectors.new_zeros(1 + len(operators), len(vectors), 0)
        return Subspace(operators, vectors.new_tensor(factors), empty).extended(vectors)

    @property
    def modes(self) -> Tensor:
        """[N, K]."""
        return self.stack[0]

    @property
    def images(self) -> Tensor:
        """[operators, N, K]."""
        return self.stack[1:]

    @property
    def matrices(self) -> Tensor:
        """[operators, K, K]: each operator projected on the modes."""
        projected = self.modes.T @ self.images
        return (projected + projected.mT) / 2

    def mixed(self, shares: Tensor) -> "Subspace":
        """The subspace whose modes are these modes times `shares` [K, K']."""
        return Subspace(self.operators, self.factors, self.stack @ shares)

    def _in_energy(self, images: Tensor) -> Tensor:
        """From a tensor [operators, ...] to its counterpart for the inner product's matrix."""
        return torch.tensordot(self.factors, images, 1)

    def extended(self, vectors: Tensor) -> "Subspace":
        """With further modes for whatever of `vectors` [N, k] it does not span yet."""
        new = torch.stack([vectors, *(operator(vectors) for operator in self.operators)])
        energies = dot(vectors, self._in_energy(new[1:]))
        new = new * torch.where(energies > 0, energies.rsqrt(), 0)
        gram = self._in_energy(self.matrices)
        for _ in range(2):  # one pass is spoilt by rounding if a vector is nearly spanned
            overlaps = self.modes.T @ self._in_energy(new[1:])
            new = new - self.stack @ torch.linalg.solve(gram, overlaps)
        energies, directions = torch.linalg.eigh(new[0].T @ self._in_energy(new[1:]))
        kept = (directions * energies.rsqrt())[:, energies > _DEPENDENT]
        return Subspace(self.operators, self.factors, torch.cat([self.stack, new @ kept], 2))


def leading(columns: Tensor, share: float, most: int) -> Tensor:
    """[S, r]: the right singular vectors of `columns` [N, S] whose singular values are above
    `share` of the largest; at `most` so many, the largest first."""
    squares, vectors = (x.flip(-1) for x in torch.linalg.eigh(columns.T @ columns))
    return vectors[:, squares > share**2 * squares[0]][:, :most]


def pivots(rows: Tensor, most: int, share: float = 0.0) -> Tensor:
    """The numbers of at `most` so many `rows` [S, K] that nearly span all, by pivoted Gram-Schmidt.

    It stops once no row is further from their span than `share` of the longest row's length.
    """
    chosen: list[Tensor] = []
    squared_lengths = rows.square().sum(1)
    least = share**2 * squared_lengths.max()
    while len(chosen) < most and (not chosen or squared_lengths.max() > least):
        chosen.append(squared_lengths.argmax())
        unit = rows[chosen[-1]] * squared_lengths.max().clamp_min(1e-300).rsqrt()
        rows = rows - (rows @ unit).outer(unit)
        squared_lengths = rows.square().sum(1)
    return torch.stack(chosen)
