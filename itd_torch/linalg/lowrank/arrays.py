"""A d-way array held in full, as Tucker factors, or as a sum of modes, behind one interface.

One in full or as modes may be a stack of members, along a further first axis.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.groups import grouped
from geometry_models.support.tensors import trailing

# Up to this length a dense matrix product beats gathering.
_SHORT = 192


class Rows(NamedTuple):
    """A banded matrix: row i has weights[i] from column first[i] on."""

    first: Tensor  # [N]
    weights: Tensor  # [N, w]

    @property
    def columns(self) -> Tensor:
        return self.first[:, None] + torch.arange(self.weights.shape[1], device=self.first.device)

    def matrix(self, size: int) -> Tensor:
        """In full, with `size` columns."""
        return self.weights.new_zeros(len(self.first), size).scatter(1, self.columns, self.weights)

    def apply(self, array: Tensor, axis: int = 0) -> Tensor:
        if axis > 0 and array.shape[axis] <= _SHORT:
            return mode_product(array, self.matrix(array.shape[axis]).to(array.dtype), axis)
        weights = self.weights.to(array.dtype)
        weights = weights.T.reshape(weights.shape[1], -1, *[1] * (array.ndim - 1 - axis))
        result = array.index_select(axis, self.first) * weights[0]
        for k in range(1, len(weights)):
            result = result.addcmul_(array.index_select(axis, self.first + k), weights[k])
        return result


def mode_product(array: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Apply matrix [new, old] along one axis."""
    if axis == array.ndim - 1:
        return array @ matrix.T
    shape = array.shape
    product = matrix @ array.reshape(-1, shape[axis], shape[axis + 1 :].numel())
    return product.reshape(*shape[:axis], -1, *shape[axis + 1 :])


def mode_products(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    for axis, matrix in enumerate(matrices):
        array = mode_product(array, matrix, axis)
    return array


@dataclass
class Dense:
    values: Tensor

    def on(self, rows: Sequence[Rows]) -> Tensor:
        """Values on the product of the rows."""
        ends = (
            torch.stack([end for row in rows for end in row.first.aminmax()]).view(-1, 2).tolist()
        )
        spans = [slice(a, b + row.weights.shape[1]) for (a, b), row in zip(ends, rows, strict=True)]
        values = trailing(self.values, spans)
        for axis, (row, span) in enumerate(zip(rows, spans, strict=True), values.ndim - len(rows)):
            values = Rows(row.first - span.start, row.weights).apply(values, axis)
        return values

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        """[N] values, the i-th from the i-th row of every axis, and of a stack's i-th member."""
        corners, offsets = rows[0].first, rows[0].first.new_tensor(range(rows[0].weights.shape[1]))
        if members is not None and self.values.ndim > len(rows):
            corners = corners + members * self.values.shape[1]
        for size, row in zip(self.values.shape[1 - len(rows) :], rows[1:], strict=True):
            corners = corners * size + row.first
            offsets = (
                offsets[:, None] * size + offsets.new_tensor(range(row.weights.shape[1]))
            ).flatten()
        values = self.values.take(offsets[:, None] + corners).to(rows[0].weights.dtype)
        for row in rows:
            values = (
                values.unflatten(0, (row.weights.shape[1], -1))
                * row.weights.T.contiguous()[:, None]
            ).sum(0)
        return values[0]


@dataclass
class Tucker:
    core: Tensor
    factors: list[Tensor]  # [n, r] per axis

    def on(self, rows: Sequence[Rows]) -> Tensor:
        return mode_products(self.core, self._factors(rows))

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        factors = self._factors(rows)
        return (self._contracted(factors, 0) * factors[0]).sum(1).to(rows[0].weights.dtype)

    def along(self, rows: Sequence[Rows], axis: int) -> Tensor:
        """[F, n]: fibres along `axis`, each placed by one row of every other axis."""
        factors = self._factors(rows)
        return self._contracted(factors, axis) @ factors[axis].T

    def full(self) -> Tensor:
        return mode_products(self.core, self.factors)

    def _factors(self, rows: Sequence[Rows]) -> list[Tensor]:
        return [row.apply(factor) for row, factor in zip(rows, self.factors, strict=True)]

    def _contracted(self, factors: list[Tensor], axis: int) -> Tensor:
        first, *others = (factor for a, factor in enumerate(factors) if a != axis)
        core = self.core.movedim(axis, -1).flatten(1)
        if not others:
            return first @ core
        pairs = zip(first.split(1024), others[0].split(1024), strict=True)
        shape = (others[0].shape[1], -1)
        return torch.cat([(b[:, None] @ (a @ core).unflatten(1, shape))[:, 0] for a, b in pairs])


@dataclass
class Modes:
    factors: list[Tensor]  # [n, M] per axis

    def on(self, rows: Sequence[Rows]) -> Tensor:
        return Modes(self._factors(rows)).full()

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        if members is not None and self.factors[0].ndim > 2:
            pairs = zip(rows, self.factors, strict=True)
            rows = [Rows(row.first + members * x.shape[1], row.weights) for row, x in pairs]
            return Modes([x.flatten(0, 1) for x in self.factors]).at(rows)
        return torch.stack(self._factors(rows)).prod(0).sum(1).to(rows[0].weights.dtype)

    def full(self) -> Tensor:
        *leading, last = self.factors
        *_, outer = itertools.accumulate(leading, lambda a, b: a[..., None, :] * b)
        return outer @ last.T

    def _factors(self, rows: Sequence[Rows]) -> list[Tensor]:
        return [row.apply(factor) for row, factor in zip(rows, self.factors, strict=True)]


Array = Dense | Tucker | Modes


def stack_padded(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors of different shapes. Zeros change no sum."""
    shape = [max(sizes) for sizes in zip(*(t.shape for t in tensors), strict=True)]
    groups = grouped(range(len(tensors)), lambda k: tensors[k].shape)
    if len(groups) == 1:
        return torch.stack(list(tensors))
    found = tensors[0].new_zeros(len(tensors), *shape)
    for group in groups:
        trailing(found, [*map(slice, tensors[group[0]].shape)])[group] = torch.stack(
            [tensors[k] for k in group]
        )
    return found


def stack_of(arrays: Sequence[Array]) -> Array:
    """Of arrays of one kind and shape."""
    first = arrays[0]
    if all(x is first for x in arrays):
        return first
    if isinstance(first, Dense):
        return Dense(torch.stack([x.values for x in arrays if isinstance(x, Dense)]))
    factors = zip(*(x.factors for x in arrays if isinstance(x, Modes)), strict=True)
    return Modes(list(map(stack_padded, factors)))


def unravel(flat: Tensor, shape: Sequence[int]) -> Tensor:
    """[N, d] indices. The first call of torch's own takes a second, to import sympy."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return flat[:, None] // flat.new_tensor(strides) % flat.new_tensor(shape)
