"""The operator on a lattice, for a field in Tucker form over the cells' indices.

The unknowns are the Tucker core [R, R, R, N m]: R factors along each axis of the lattice, and the N
splines with m components that one cell owns. A vector is that core flattened into one column.

Sums over the lattice are taken by Gauss quadrature in the cells' indices, so Q^3 sample cells stand
for all. A product has three steps. `spread` evaluates the factors, and gives each sample cell the
L m coefficients of the splines on it, which belong to 2^d owners: itself and its upper neighbours.
`images` applies each term's sparse matrix to the cells that have the term. `gathered` is the
transpose of `spread`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ...kernels.sparse import from_blocks, multiply, with_values
from ..cut.integration.records import Pattern, Weights
from ..cut.operators.hierarchical import HierarchicalOperator
from ..cut.operators.matrices import block_entries
from ..cut.space.splines import Splines
from .space.axes import Axis, along_indices
from .space.slots import Slots

#: The most vectors in one sparse product. More would fall out of the cache.
_COLUMNS = 48
#: About the number of entries in a temporary array of the backward pass.
_ENTRIES = 1 << 22


def times(matrix: Tensor, rows: Tensor) -> Tensor:
    """A sparse matrix's image of each of the vectors [..., n]."""
    flat = rows.reshape(-1, rows.shape[-1])
    images = flat.new_empty(len(flat), len(matrix))
    for source, target in zip(flat.split(_COLUMNS), images.split(_COLUMNS), strict=True):
        target.copy_(multiply(matrix, source.T.contiguous()).T)
    return images.view(*rows.shape[:-1], -1)


class _Product(torch.autograd.Function):
    """`times` for a symmetric matrix that is the sum of `blocks` [n, k, k] at `places` [n, k], with
    derivatives by those blocks too."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, blocks: Tensor, places: Tensor, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        ctx.places, ctx.matrix = places, matrix
        return times(matrix, rows)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        by_rows = times(ctx.matrix, gradient) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return by_rows, None, None, None
        tests, trials = (x.flatten(0, -2).T.contiguous() for x in (gradient, *ctx.saved_tensors))
        parts = ctx.places.split(max(1, _ENTRIES // (ctx.places.shape[1] * tests.shape[1])))
        return by_rows, torch.cat([take(tests, x) @ take(trials, x).mT for x in parts]), None, None


@dataclass
class CellMatrix:
    """One term's matrix [L m, L m] on one cell. Calling it multiplies vectors [..., L m]."""

    sparse: Tensor
    diagonal: Tensor
    #: The blocks that it is the sum of, and their places, if its derivatives are wanted.
    blocks: tuple[Tensor, Tensor] | None = None
    #: The diagonal of all the terms that the cell may have, which scales `bound`. The diagonal of a
    #: boundary term alone would give a poor bound.
    reference: Tensor | float = 0.0
    #: [2, r, L m]: U and V of a softening of low rank. U^T V is subtracted from the matrix.
    relief: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        if self.blocks is not None:
            images = _Product.apply(rows, *self.blocks, self.sparse)
        else:
            images = times(self.sparse if rows.dtype == self.sparse.dtype else self._single, rows)
        if self.relief is None:
            return images
        left, right = self.relief.to(rows)
        return (
            images.flatten(0, -2)
            .addmm(rows.flatten(0, -2) @ left.T, right, alpha=-1)
            .view_as(images)
        )

    @cached_property
    def _single(self) -> Tensor:
        return with_values(self.sparse, self.sparse.values().float())

    @cached_property
    def bound(self) -> Tensor:
        """[L m]: a diagonal that is no less than the matrix, by Gershgorin's theorem."""
        sizes = self.diagonal.abs() + self.reference
        # The floor of 1e-14 avoids dividing by the zero diagonal of an unused unknown.
        roots = (sizes + 1e-14 * sizes.max()).sqrt()
        return roots * (with_values(self.sparse, self.sparse.values().abs()) @ roots.reciprocal())


def cell_matrices(
    terms: dict[Pattern, Weights], splines: Splines, slots: Sequence[Slots], shape: int
) -> list[CellMatrix]:
    """The terms' matrix on each level of the multigrid, the coarsest first.

    `shape` is the position of these splines among those that made the slots.
    """
    matrices, count = [], splines.components
    for position, on_level in HierarchicalOperator({0: terms}, splines).level_terms():
        places, size = slots[position].places[shape], len(slots[position].slots)
        rows, columns, blocks = block_entries(
            splines.levels[position], on_level, splines.element, count
        )
        rows, columns = take(places, rows), take(places, columns)
        on_diagonal = where(rows == columns)
        diagonal = totals(
            take(blocks, on_diagonal).diagonal(dim1=1, dim2=2), take(rows, on_diagonal), size
        )
        matrices.append(CellMatrix(from_blocks(rows, columns, blocks, size), diagonal.flatten()))
    return matrices[::-1]


class CellTerm(NamedTuple):
    """A part of the operator that is the same in all the cells that have it."""

    matrices: Sequence[CellMatrix]  # by level
    weights: Tensor  # [Q, Q, Q]: how many cells with this term each sample cell stands for
    #: Whether it imposes a Dirichlet condition, and so has a penalty.
    is_dirichlet: bool = False


def outer_product(vectors: Sequence[Tensor]) -> Tensor:
    """[n0, n1, ...], from vectors [n0], [n1], ..."""
    return reduce(lambda left, right: left[..., None] * right, vectors)


@dataclass
class TwoScaleOperator:
    """The sum of the terms over the lattice, on vectors [n, C]: C columns of n core entries."""

    axes: Sequence[Axis]
    levels: Sequence[Slots]
    terms: Sequence[CellTerm]
    #: The level of the multigrid that it acts on; by default the finest.
    position: int = -1

    @property
    def slots(self) -> Slots:
        return self.levels[self.position]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the core, [R, R, R, N m]."""
        return *(len(axis.owners) for axis in self.axes), self.slots.count * self.slots.components

    def of(self, is_dirichlet: bool) -> "TwoScaleOperator":
        """The operator of the Dirichlet terms alone, or of all the others."""
        return replace(
            self, terms=[term for term in self.terms if term.is_dirichlet == is_dirichlet]
        )

    def cores(self, vectors: Tensor) -> Tensor:
        """From [n, C] to [C, R, R, R, N m]."""
        return vectors.T.reshape(-1, *self.shape)

    def factors(self, owner: int) -> list[Tensor]:
        """Per axis, [Q, R]: the factors at one of the 2^d owners of each sample cell. The bits of
        `owner` say along which axes it is the next cell."""
        last = len(self.axes) - 1
        return [axis.shifts[owner >> (last - a) & 1] for a, axis in enumerate(self.axes)]

    def spread(self, vectors: Tensor) -> Tensor:
        """[C, cells, L m]: the coefficients of the splines on each sample cell."""
        cores, parts = self.cores(vectors), []
        for owner, unknowns in enumerate(self.slots.of_owners):
            owned = cores.index_select(-1, unknowns) if owner else cores
            parts.append(along_indices(owned, [x.to(owned) for x in self.factors(owner)], 1))
        return torch.cat(parts, -1).flatten(1, -2)

    def gathered(self, cells: Tensor, power: int = 1) -> Tensor:
        """The transpose of `spread`, with its factors to this power."""
        cells = cells.unflatten(1, [len(axis.cells) for axis in self.axes])
        parts = cells.split(list(map(len, self.slots.of_owners)), -1)
        first, *rest = (
            along_indices(part, [x.T.to(part) ** power for x in self.factors(owner)], 1)
            for owner, part in enumerate(parts)
        )
        for unknowns, part in zip(self.slots.of_owners[1:], rest, strict=True):
            first.scatter_add_(-1, unknowns.expand_as(part), part)
        return first.flatten(1).T

    @cached_property
    def _used(self) -> list[Tensor]:
        """For each term, the sample cells that have it."""
        return [where(term.weights.flatten() != 0) for term in self.terms]

    def images(self, cells: Tensor) -> Tensor:
        """The sum of the terms' weighted matrices, applied to the vectors [C, cells, L m]."""
        total = torch.zeros_like(cells)
        for term, used in zip(self.terms, self._used, strict=True):
            weights = term.weights.flatten().to(cells)[:, None]
            matrix = term.matrices[self.position]
            if len(used) == len(weights):
                total.addcmul_(matrix(cells), weights)
            elif len(used):
                total.index_add_(1, used, matrix(cells.index_select(1, used)) * take(weights, used))
        return total

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.gathered(self.images(self.spread(vectors)))

    def energies(self, vectors: Tensor) -> Tensor:
        """[1, C]: x . A x for each column x."""
        cells = self.spread(vectors)
        return (self.images(cells) * cells).sum((1, 2))[None]

    def diagonal(self, bounds: bool = False) -> Tensor:
        """[n, 1]: the diagonal, less the couplings of one unknown with itself in the next cell.
        With `bounds`, it is made of the cells' Gershgorin bounds, and so suits a smoother."""
        if not self.terms:
            return self.axes[0].shifts.new_zeros(math.prod(self.shape), 1)
        matrices = [term.matrices[self.position] for term in self.terms]
        diagonals = torch.stack([x.bound if bounds else x.diagonal for x in matrices])
        weights = torch.stack([term.weights.flatten() for term in self.terms], 1)
        return self.gathered((weights @ diagonals)[None], power=2)
