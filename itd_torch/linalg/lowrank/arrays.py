"""An array with d axes, in one of three formats that share an interface. For d = 3:

    Dense     a[i, j, k], in full
    Tucker    sum over p, q, s of core[p, q, s] x[i, p] y[j, q] z[k, s]
    Modes     sum over m of x[i, m] y[j, m] z[k, m], the canonical polyadic format

The array holds the coefficients of a function in a tensor-product basis, and `Rows` hold the values
of one axis's basis functions at some coordinates. With rows for each axis, `on` evaluates the
function on the tensor grid of those coordinates, and `at` evaluates it at scattered points.

A `Dense` or `Modes` may be a stack of B arrays, its members, along a further first axis.

A member is one of the arrays that are stacked along a first axis, and handled together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.groups import grouped
from geometry_models.support.indexing import cell_keys, numbers
from geometry_models.support.tensors import grid_points, trailing

#: Along an axis up to this long, a dense matrix product is quicker than gathering the band.
_SHORT_AXIS = 192
#: The number of points that are contracted with a Tucker core at once.
_POINTS_AT_ONCE = 1024


class Rows(NamedTuple):
    """A banded matrix of N rows: row i has the entries `weights[i]`, from column `first[i]` on."""

    first: Tensor  # [N]
    weights: Tensor  # [N, w]

    @property
    def columns(self) -> Tensor:
        """[N, w]: the column of each weight."""
        return self.first[:, None] + numbers(self.weights.shape[1], self.first)

    def matrix(self, size: int) -> Tensor:
        """[N, size]: the same matrix in full."""
        return self.weights.new_zeros(len(self.first), size).scatter(1, self.columns, self.weights)

    def apply(self, array: Tensor, axis: int = 0) -> Tensor:
        """Multiply one axis of an array by the matrix, which makes that axis N long."""
        if axis > 0 and array.shape[axis] <= _SHORT_AXIS:
            return mode_product(array, self.matrix(array.shape[axis]), axis)
        weights = self.weights.to(array.dtype)
        weights = weights.T.reshape(weights.shape[1], -1, *[1] * (array.ndim - 1 - axis))
        result = array.index_select(axis, self.first) * weights[0]
        for k in range(1, len(weights)):
            result.addcmul_(array.index_select(axis, self.first + k), weights[k])
        return result


def mode_product(array: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Multiply one axis of an array by a matrix [new, old], in the array's dtype.

    A stack [B, ...] may have a matrix for each member, [B, new, old]; `axis` counts its first axis.
    """
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    matrix = matrix.to(array.dtype)
    slices = array.reshape(*matrix.shape[:-2], -1, array.shape[axis], after.numel())
    product = matrix[..., None, :, :] @ slices if after else slices[..., 0] @ matrix.mT
    return product.reshape(*before, matrix.shape[-2], *after)


def mode_products(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the array's last axes by its matrix, as `mode_product` does."""
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        array = mode_product(array, matrix, axis)
    return array


def _evaluated(factors: Sequence[Tensor], rows: Sequence[Rows]) -> list[Tensor]:
    """For each axis, the factor's columns at the coordinates of the rows: [N, columns]."""
    return [row.apply(factor) for row, factor in zip(rows, factors, strict=True)]


@dataclass
class Dense:
    """An array in full."""

    values: Tensor  # [n0, n1, ...], or [B, n0, n1, ...]

    def on(self, rows: Sequence[Rows]) -> Tensor:
        """[N0, N1, ...], or [B, N0, N1, ...]: the values on the tensor grid of the rows."""
        # Only the box of entries that the rows reach is read.
        ends = torch.stack([torch.stack(row.first.aminmax()) for row in rows]).tolist()
        spans = [slice(a, b + row.weights.shape[1]) for (a, b), row in zip(ends, rows, strict=True)]
        values = trailing(self.values, spans)
        for axis, (row, span) in enumerate(zip(rows, spans, strict=True), values.ndim - len(rows)):
            values = Rows(row.first - span.start, row.weights).apply(values, axis)
        return values

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        """[N]: value i is that at row i of every axis; in a stack, of member `members[i]`."""
        shape = self.values.shape[-len(rows) :]
        corners = cell_keys(torch.stack([row.first for row in rows]).T, shape)
        if members is not None and self.values.ndim > len(rows):
            corners = corners + members * shape.numel()
        offsets = grid_points([numbers(row.weights.shape[1], corners) for row in rows])
        values = self.values.take(cell_keys(offsets, shape)[:, None] + corners)
        for row in rows:
            weights = row.weights.T.contiguous()[:, None]
            values = (values.to(weights.dtype).unflatten(0, (len(weights), -1)) * weights).sum(0)
        return values[0]

    def full(self) -> Tensor:
        return self.values


@dataclass
class Tucker:
    """A small core, multiplied along each axis by a factor."""

    core: Tensor  # [r0, r1, ...]
    factors: list[Tensor]  # [n, r] for each axis

    def on(self, rows: Sequence[Rows]) -> Tensor:
        """[N0, N1, ...]: the values on the tensor grid of the rows."""
        return mode_products(self.core, _evaluated(self.factors, rows))

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        """[N]: value i is that at row i of every axis. It is never a stack of `members`."""
        factors = _evaluated(self.factors, rows)
        return (self._contracted(factors, 0) * factors[0]).sum(1).to(rows[0].weights.dtype)

    def along(self, rows: Sequence[Rows], axis: int) -> Tensor:
        """[F, N]: fibres along `axis`, of which fibre i lies at row i of every other axis."""
        factors = _evaluated(self.factors, rows)
        return self._contracted(factors, axis) @ factors[axis].T

    def inner(self, modes: Sequence[Tensor]) -> Tensor:
        """The sum over all entries of this array times `Modes(modes)`."""
        moments = [mode.T @ factor for mode, factor in zip(modes, self.factors, strict=True)]
        return (self._contracted(moments, 0) * moments[0]).sum()

    def full(self) -> Tensor:
        return mode_products(self.core, self.factors)

    def _contracted(self, vectors: list[Tensor], axis: int) -> Tensor:
        """[N, r]: the core, contracted with N vectors [N, r] on each axis other than `axis`.

        `Contraction` does this quicker for a batch of cores, but autograd cannot follow it.
        """
        first, *others = (x for a, x in enumerate(vectors) if a != axis)
        core = self.core.movedim(axis, -1).flatten(1)
        if not others:
            return first @ core
        pairs = zip(first.split(_POINTS_AT_ONCE), others[0].split(_POINTS_AT_ONCE), strict=True)
        shape = (others[0].shape[1], -1)
        return torch.cat([(b[:, None] @ (a @ core).unflatten(1, shape))[:, 0] for a, b in pairs])


@dataclass
class Modes:
    """A sum of M modes, each the outer product of one vector for each axis."""

    factors: list[Tensor]  # [n, M] or [B, n, M] for each axis

    def on(self, rows: Sequence[Rows]) -> Tensor:
        """[N0, N1, ...]: the values on the tensor grid of the rows. It must not be a stack."""
        return Modes(_evaluated(self.factors, rows)).full()

    def at(self, rows: Sequence[Rows], members: Tensor | None = None) -> Tensor:
        """[N]: value i is that at row i of every axis; in a stack, of member `members[i]`."""
        if members is not None and self.factors[0].ndim > 2:
            pairs = zip(rows, self.factors, strict=True)
            rows = [Rows(row.first + members * x.shape[1], row.weights) for row, x in pairs]
        factors = _evaluated([x.flatten(0, -2) for x in self.factors], rows)
        return torch.stack(factors).prod(0).sum(1).to(rows[0].weights.dtype)

    def full(self) -> Tensor:
        first, *middle, last = self.factors
        for factor in middle:
            first = (first[..., None, :] * factor[..., None, :, :]).flatten(-3, -2)
        return (first @ last.mT).unflatten(-2, [x.shape[-2] for x in self.factors[:-1]])


Array = Dense | Tucker | Modes


def stack_padded(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors of different shapes, padded at their ends with zeros, which change no sum."""
    groups = grouped(range(len(tensors)), lambda k: tensors[k].shape)
    if len(groups) == 1:
        return torch.stack(list(tensors))
    shape = [max(sizes) for sizes in zip(*(x.shape for x in tensors), strict=True)]
    stack = tensors[0].new_zeros(len(tensors), *shape)
    for group in groups:
        corner = trailing(stack, [slice(size) for size in tensors[group[0]].shape])
        corner[group] = torch.stack([tensors[k] for k in group])
    return stack


def stack_of(arrays: Sequence[Array]) -> Array:
    """Stack arrays of one shape that are all `Dense` or all `Modes`.

    If they are all the same object, of any format, it is returned as it is and serves every member.
    """
    first = arrays[0]
    if all(x is first for x in arrays):
        return first
    if isinstance(first, Dense):
        return Dense(torch.stack([x.full() for x in arrays]))
    factors = zip(*(x.factors for x in arrays if isinstance(x, Modes)), strict=True)
    return Modes(list(map(stack_padded, factors)))


def full_stack(arrays: Sequence[Array]) -> Tensor:
    """[B, n0, n1, ...]: arrays of one shape in full, which are all `Dense` or all `Modes`."""
    return arrays[0].full()[None] if len(arrays) == 1 else stack_of(arrays).full()


def unravel(flat: Tensor, shape: Sequence[int]) -> Tensor:
    """[N, d] indices from flat ones [N]. `torch.unravel_index` takes a second to import sympy."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return flat[:, None] // flat.new_tensor(strides) % flat.new_tensor(shape)
