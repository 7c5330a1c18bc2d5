"""The operator on a lattice, for a field in Tucker form over the cells' indices.

A vector is the core [R, R, R, N m] as one column. It is spread over the cells that stand for all,
each term's sparse matrix acts on those that have it, and the sum is gathered again.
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

#: More columns at once than these fall out of the cache.
_COLUMNS = 48
_ENTRIES = 1 << 22


def times(matrix: Tensor, rows: Tensor) -> Tensor:
    """A sparse matrix's image of each of the vectors [..., n]."""
    flat = rows.reshape(-1, rows.shape[-1])
    found = flat.new_empty(len(flat), len(matrix))
    for given, target in zip(flat.split(_COLUMNS), found.split(_COLUMNS), strict=True):
        target.copy_(multiply(matrix, given.T.contiguous()).T)
    return found.view(*rows.shape[:-1], -1)


class _Product(torch.autograd.Function):
    """By a symmetric matrix that is the sum of `blocks` [n, k, k] at `places` [n, k]."""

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
    """On a cell's vector."""

    sparse: Tensor
    diagonal: Tensor
    #: The blocks that it is the sum of, and their places, if its derivatives are wanted.
    blocks: tuple[Tensor, Tensor] | None = None
    #: The diagonal of all that the cell may have. A wall's own would give a poor bound.
    reference: Tensor | float = 0.0
    #: [2, R, n]: it is less the product of the first's transpose and the second.
    relief: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        if self.blocks is not None:
            found = _Product.apply(rows, *self.blocks, self.sparse)
        else:
            found = times(self.sparse if rows.dtype == self.sparse.dtype else self._single, rows)
        if self.relief is None:
            return found
        left, right = self.relief.to(rows)
        return (
            found.flatten(0, -2).addmm(rows.flatten(0, -2) @ left.T, right, alpha=-1).view_as(found)
        )

    @cached_property
    def _single(self) -> Tensor:
        return with_values(self.sparse, self.sparse.values().float())

    @cached_property
    def bound(self) -> Tensor:
        """A diagonal that is no less than the matrix, by Gershgorin's theorem."""
        sizes = self.diagonal.abs() + self.reference
        roots = (sizes + 1e-14 * sizes.max()).sqrt()
        return roots * (with_values(self.sparse, self.sparse.values().abs()) @ roots.reciprocal())


def cell_matrices(
    terms: dict[Pattern, Weights], splines: Splines, slots: Sequence[Slots], shape: int
) -> list[CellMatrix]:
    """For each level. `shape` is the position of these splines among those that made the slots."""
    found, count = [], splines.components
    for position, own in HierarchicalOperator({0: terms}, splines).level_terms():
        places, size = slots[position].places[shape], len(slots[position].slots)
        rows, columns, blocks = block_entries(splines.levels[position], own, splines.element, count)
        rows, columns = take(places, rows), take(places, columns)
        on_diagonal = where(rows == columns)
        diagonal = totals(
            take(blocks, on_diagonal).diagonal(dim1=1, dim2=2), take(rows, on_diagonal), size
        )
        found.append(CellMatrix(from_blocks(rows, columns, blocks, size), diagonal.flatten()))
    return found[::-1]


class CellTerm(NamedTuple):
    matrices: Sequence[CellMatrix]  # by level
    weights: Tensor  # [Q, Q, Q]: how many cells that have it each of those stands for
    #: Whether it holds the field, by a penalty.
    is_dirichlet: bool = False


def outer_product(vectors: Sequence[Tensor]) -> Tensor:
    return reduce(lambda left, right: left[..., None] * right, vectors)


@dataclass
class TwoScaleOperator:
    axes: Sequence[Axis]
    levels: Sequence[Slots]
    terms: Sequence[CellTerm]
    position: int = -1

    @property
    def slots(self) -> Slots:
        return self.levels[self.position]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the core."""
        return *(len(axis.owners) for axis in self.axes), self.slots.count * self.slots.components

    def of(self, is_dirichlet: bool) -> "TwoScaleOperator":
        return replace(
            self, terms=[term for term in self.terms if term.is_dirichlet == is_dirichlet]
        )

    def cores(self, vectors: Tensor) -> Tensor:
        return vectors.T.reshape(-1, *self.shape)

    def factors(self, owner: int) -> list[Tensor]:
        last = len(self.axes) - 1
        return [axis.shifts[owner >> (last - a) & 1] for a, axis in enumerate(self.axes)]

    def spread(self, vectors: Tensor) -> Tensor:
        """[R, cells, L m]: the cells' vectors."""
        cores, parts = self.cores(vectors), []
        for owner, unknowns in enumerate(self.slots.of_owners):
            own = cores.index_select(-1, unknowns) if owner else cores
            parts.append(along_indices(own, [x.to(own) for x in self.factors(owner)], 1))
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
        return [where(term.weights.flatten() != 0) for term in self.terms]

    def images(self, cells: Tensor) -> Tensor:
        """Of the cells' vectors, times their weights."""
        found = torch.zeros_like(cells)
        for term, used in zip(self.terms, self._used, strict=True):
            weights, matrix = (
                term.weights.flatten().to(cells)[:, None],
                term.matrices[self.position],
            )
            if len(used) == len(weights):
                found.addcmul_(matrix(cells), weights)
            elif len(used):
                found.index_add_(1, used, matrix(cells.index_select(1, used)) * take(weights, used))
        return found

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.gathered(self.images(self.spread(vectors)))

    def energies(self, vectors: Tensor) -> Tensor:
        """[1, R]."""
        cells = self.spread(vectors)
        return (self.images(cells) * cells).sum((1, 2))[None]

    def diagonal(self, bounds: bool = False) -> Tensor:
        """[n, 1]; or with `bounds`, a diagonal that is about as large as the operator at most."""
        if not self.terms:
            return self.axes[0].shifts.new_zeros(math.prod(self.shape), 1)
        matrices = [term.matrices[self.position] for term in self.terms]
        own = torch.stack([x.bound if bounds else x.diagonal for x in matrices])
        weights = torch.stack([term.weights.flatten() for term in self.terms], 1)
        return self.gathered((weights @ own)[None], power=2)
