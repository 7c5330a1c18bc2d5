"""The operator on bricks, brick by brick: no matrix of the whole is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals, where

from .space import Bricks, interpolations

_ENTRIES = 1 << 18


@dataclass
class BrickOperator:
    """A brick's matrix [k, k], with k = 2^d m, is the sum of its `weights` [n, J] times `matrices`
    [J, k, k]; or without weights, its own of `matrices` [n, k, k]."""

    bricks: Bricks
    matrices: Tensor
    weights: Tensor | None
    #: [k, n]: the unknowns of each brick.
    places: Tensor

    @staticmethod
    def on(bricks: Bricks, matrices: Tensor, weights: Tensor | None = None) -> "BrickOperator":
        count = matrices.shape[1] // bricks.nodes.shape[1]
        places = count * bricks.nodes.T[:, None] + numbers(count, bricks.nodes)[:, None]
        return BrickOperator(bricks, matrices, weights, places.flatten(0, 1).contiguous())

    @property
    def components(self) -> int:
        return len(self.places) // self.bricks.nodes.shape[1]

    @property
    def size(self) -> int:
        return self.bricks.size * self.components

    def single(self) -> "BrickOperator":
        return replace(
            self,
            matrices=self.matrices.float(),
            weights=None if self.weights is None else self.weights.float(),
        )

    def chunks(self, columns: int) -> Iterator[tuple[slice, Tensor]]:
        """Some bricks at a time, and their unknowns [k, c]."""
        step = max(1, _ENTRIES // (len(self.places) * columns))
        for start in range(0, self.places.shape[1], step):
            yield slice(start, start + step), self.places[:, start : start + step].contiguous()

    def images(self, rows: slice | Tensor, values: Tensor) -> Tensor:
        """Of the values [k, c, R] on these bricks."""
        if self.weights is None:
            return (values.permute(1, 2, 0).contiguous() @ self.matrices[rows]).permute(2, 0, 1)
        first, *rest = (
            torch.tensordot(matrix, values, 1) * weights[:, None]
            for matrix, weights in zip(self.matrices, self.weights[rows].T, strict=True)
        )
        return sum(rest, first)

    def __call__(self, vectors: Tensor, given: Tensor | None = None) -> Tensor:
        """`given` [k, 1, R] is added to the values on every brick."""
        count = vectors.shape[1]
        vectors = vectors.contiguous().squeeze(1)
        found = torch.zeros_like(vectors)
        for rows, places in self.chunks(count):
            values = take(vectors, places).view(*places.shape, count)
            images = self.images(rows, values if given is None else values + given).reshape(
                -1, count
            )
            found.scatter_add_(
                0, places.view(-1, 1).expand_as(images).squeeze(1), images.squeeze(1)
            )
        return found.view(-1, count)

    def energies(self, vectors: Tensor, given: Tensor) -> Tensor:
        """[R, R]."""
        found = vectors.new_zeros(vectors.shape[1], vectors.shape[1])
        for rows, places in self.chunks(vectors.shape[1]):
            values = take(vectors, places) + given
            found = found + values.flatten(0, 1).T @ self.images(rows, values).flatten(0, 1)
        return found

    def _summed(self, rows: Tensor) -> Tensor:
        """[n m, 1], from one row [k] for each of the matrices."""
        own = rows if self.weights is None else self.weights @ rows
        return totals(own.T.flatten(), self.places.flatten(), self.size)[:, None]

    @cached_property
    def bound(self) -> Tensor:
        """A diagonal that is no less than the operator, by Gershgorin's theorem."""
        return self._summed(self.matrices.abs().sum(2))

    def dense(self) -> Tensor:
        own = (
            self.matrices
            if self.weights is None
            else torch.tensordot(self.weights, self.matrices, 1)
        )
        places = self.places.T[..., None] * self.size + self.places.T[:, None]
        return totals(own.double().flatten(), places.flatten(), self.size**2).view(self.size, -1)

    def coarsened(self) -> tuple["BrickOperator", Tensor]:
        """Galerkin's operator on bricks twice as large, and the prolongation of one component."""
        coarse, parents, kinds, prolongation = self.bricks.coarsened(self.matrices)
        identity, size = self.matrices.new_ones(self.components).diag(), len(self.places)
        found = self.matrices.new_zeros(len(coarse.cells), size * size)
        shares = interpolations(len(coarse.counts), self.matrices)
        for kind in kinds.unique().tolist():
            own = torch.kron(shares[kind], identity)
            for rows in where(kinds == kind).split(4096):
                if self.weights is None:
                    more = (own.T @ take(self.matrices, rows) @ own).flatten(1)
                else:
                    more = take(self.weights, rows) @ (own.T @ self.matrices @ own).flatten(1)
                found.index_add_(0, take(parents, rows), more)
        return BrickOperator.on(coarse, found.view(-1, size, size)), prolongation
