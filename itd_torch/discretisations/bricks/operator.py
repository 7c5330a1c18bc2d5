"""The operator on bricks, element by element: no matrix of the whole is stored.

A product gathers each brick's unknowns, multiplies them by its element matrix, and adds the results
up. All voxels have the same shape, so on the finest level a brick's matrix is a few moduli times
constant matrices. On the multigrid's coarser levels each brick has a matrix of its own.

Letters: n bricks, each with k = 2^d m unknowns for m components; J moduli; N unknowns in all, and
R columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals, where

from .space import Bricks, interpolations

#: About the number of values that are gathered at once, so that they stay in the cache.
_ENTRIES = 1 << 18


@dataclass
class BrickOperator:
    """A brick's matrix is the sum of its `weights` [n, J] times the `matrices` [J, k, k]. Without
    weights, `matrices` [n, k, k] has one for each brick."""

    bricks: Bricks
    matrices: Tensor
    weights: Tensor | None
    #: [k, n]: the unknowns of each brick.
    places: Tensor

    @staticmethod
    def on(bricks: Bricks, matrices: Tensor, weights: Tensor | None = None) -> "BrickOperator":
        """The operator of these matrices, with the m unknowns of a node numbered together."""
        count = matrices.shape[1] // bricks.nodes.shape[1]
        places = count * bricks.nodes.T[:, None] + numbers(count, bricks.nodes)[:, None]
        return BrickOperator(bricks, matrices, weights, places.flatten(0, 1).contiguous())

    @property
    def components(self) -> int:
        return len(self.places) // self.bricks.nodes.shape[1]

    @property
    def size(self) -> int:
        """N, the number of unknowns."""
        return self.bricks.size * self.components

    def single(self) -> "BrickOperator":
        """The same operator in float32."""
        return replace(
            self,
            matrices=self.matrices.float(),
            weights=None if self.weights is None else self.weights.float(),
        )

    def chunks(self, columns: int) -> Iterator[tuple[slice, Tensor]]:
        """Runs of c bricks and their unknowns [k, c], sized for vectors with so many `columns`."""
        step = max(1, _ENTRIES // (len(self.places) * columns))
        for start in range(0, self.places.shape[1], step):
            yield slice(start, start + step), self.places[:, start : start + step].contiguous()

    def images(self, rows: slice | Tensor, values: Tensor) -> Tensor:
        """[k, c, R]: the matrices of the c bricks in `rows`, times their `values` [k, c, R]."""
        if self.weights is None:
            return (values.permute(1, 2, 0).contiguous() @ self.matrices[rows]).permute(2, 0, 1)
        first, *rest = (
            torch.tensordot(matrix, values, 1) * weights[:, None]
            for matrix, weights in zip(self.matrices, self.weights[rows].T, strict=True)
        )
        return sum(rest, first)

    def __call__(self, vectors: Tensor, given: Tensor | None = None) -> Tensor:
        """The product with `vectors` [N, R].

        `given` [k, 1, R] is added to the values on every brick, which imposes a mean gradient on a
        periodic field.
        """
        count = vectors.shape[1]
        # A flat vector takes much quicker kernels than a single column does.
        vectors = vectors.contiguous().squeeze(1)
        total = torch.zeros_like(vectors)
        for rows, places in self.chunks(count):
            values = take(vectors, places).view(*places.shape, count)
            images = self.images(rows, values if given is None else values + given)
            index = places.view(-1, 1).expand(-1, count).squeeze(1)
            total.scatter_add_(0, index, images.reshape(index.shape))
        return total.view(-1, count)

    def energies(self, vectors: Tensor, given: Tensor) -> Tensor:
        """[R, R]: x . A y for all pairs of columns, with `given` added as in the product."""
        total = vectors.new_zeros(vectors.shape[1], vectors.shape[1])
        for rows, places in self.chunks(vectors.shape[1]):
            values = take(vectors, places) + given
            total = total + values.flatten(0, 1).T @ self.images(rows, values).flatten(0, 1)
        return total

    def _of_each_brick(self, values: Tensor) -> Tensor:
        """[n, ...], from `values` that have a row for each of the `matrices`."""
        return values if self.weights is None else torch.tensordot(self.weights, values, 1)

    @cached_property
    def bound(self) -> Tensor:
        """[N, 1]: a diagonal that is no less than the operator, by Gershgorin's theorem."""
        row_sums = self._of_each_brick(self.matrices.abs().sum(2))
        return totals(row_sums.T.flatten(), self.places.flatten(), self.size)[:, None]

    def dense(self) -> Tensor:
        """[N, N]: the assembled matrix, in float64."""
        entries = self._of_each_brick(self.matrices).double().flatten()
        places = self.places.T[..., None] * self.size + self.places.T[:, None]
        return totals(entries, places.flatten(), self.size**2).view(self.size, -1)

    def coarsened(self) -> tuple["BrickOperator", Tensor]:
        """Galerkin's operator on bricks twice as large, and the prolongation of one component."""
        coarse, parents, kinds, prolongation = self.bricks.coarsened(self.matrices)
        identity, size = self.matrices.new_ones(self.components).diag(), len(self.places)
        matrices = self.matrices.new_zeros(len(coarse.cells), size * size)
        shares = interpolations(len(coarse.counts), self.matrices)
        for kind in kinds.unique().tolist():
            up = torch.kron(shares[kind], identity)
            # Chunks of 4,096 cells bound the memory of the products.
            for rows in where(kinds == kind).split(4096):
                if self.weights is None:
                    projected = (up.T @ take(self.matrices, rows) @ up).flatten(1)
                else:
                    projected = take(self.weights, rows) @ (up.T @ self.matrices @ up).flatten(1)
                matrices.index_add_(0, take(parents, rows), projected)
        return BrickOperator.on(coarse, matrices.view(-1, size, size)), prolongation
