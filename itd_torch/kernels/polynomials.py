"""Polynomials on cells, as products of functions along each axis. The last axis runs fastest.

A place is a coordinate within a cell, from 0 to 1. A leaf is a connected part of the solid within a
cell that is not refined further. A jet is a value followed by its d derivatives.

Letters: d axes; n cells or leaves with W splines each; m components and R load cases.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals, where
from geometry_models.support.tensors import at_once

from .dense import times_table
from .twins import with_twin

#: The most numbers in the largest array of one chunk, on a CPU.
_ENTRIES = 1 << 18


def powers(places: Tensor, count: int) -> Tensor:
    """[count, ...]: the powers of places in a cell, mapped from [0, 1] to [-1, 1]."""
    monomials = [torch.ones_like(places), 2 * places - 1]
    while len(monomials) < count:
        monomials.append(monomials[-1] * monomials[1])
    return torch.stack(monomials[:count])


def line_values(polynomials: Tensor, places: Tensor, slope: bool) -> Tensor:
    """[k, ...]: polynomials [k, powers] along one axis, or their slopes in a cell of size 1."""
    if slope:
        polynomials = 2 * polynomials[:, 1:] * places.new_tensor(range(1, polynomials.shape[1]))
    return torch.tensordot(polynomials, powers(places, polynomials.shape[1]), 1)


def outer(factors: Sequence[Tensor]) -> Tensor:
    """The outer product along the first axis: [a, ...] and [b, ...] give [a b, ...]."""
    return reduce(lambda left, right: (left[:, None] * right).flatten(0, 1), factors)


def kronecker(matrices: Sequence[Tensor]) -> Tensor:
    """The one matrix that applies each of these along its axis."""
    return reduce(
        lambda a, b: (a[:, None, :, None] * b[:, None]).flatten(2).flatten(0, 1), matrices
    )


def along_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one matrix [new, old] along each axis of [..., old^d]."""
    # A Kronecker product of under 32,768 entries is quickest applied as one matrix.
    if math.prod(matrix.numel() for matrix in matrices) < 1 << 15:
        return times_table(values, kronecker(matrices).T)
    # Two products with long rows are quicker than one for each axis, which would need transposes.
    first, *rest = matrices
    values = values.unflatten(-1, (first.shape[1], -1))
    return (first @ (along_axes(values, rest) if rest else values)).flatten(-2)


def mirrorings(size: int, dim: int, like: Tensor) -> Tensor:
    """[2^d, size^d]: for each child of a cell, its points in the order of the first child's mirror
    images."""
    grid = numbers(size**dim, like).view([size] * dim)
    flips = [[a for a in range(dim) if child >> (dim - 1 - a) & 1] for child in range(2**dim)]
    return torch.stack([grid.flip(axes).flatten() for axes in flips])


@with_twin
def across_halving(
    values: Tensor, sources: Tensor, cells: Tensor, matrix: Tensor, targets: Tensor, count: int
) -> Tensor:
    """Carry numbers at Gauss points between cells and their children: [count, k, P^d].

    For each of the children `cells` [n, d], row `sources` of `values` [any, k, P^d] adds to row
    `targets` of the result. `matrix` [P, P] is that of a lower half along one axis. The points are
    symmetric, so an upper half is its mirror image.
    """
    dim = cells.shape[1]
    orders = take(mirrorings(len(matrix), dim, cells), cell_keys(cells % 2, [2] * dim))[:, None]
    carried = along_axes(take(values, sources).take_along_dim(orders, 2), [matrix] * dim)
    return totals(carried.take_along_dim(orders, 2), targets, count)


@with_twin
def jets_at(
    coefficients: Tensor, rows: Tensor, places: Tensor, line: Tensor, has_slopes: bool
) -> Tensor:
    """The values [S, k, 1] of k fields, or [S, k, 1 + d] with their slopes in a cell of size 1.

    Each of the `places` [S, d] lies in one of the `rows` [S] of `coefficients` [n, k, width^d].
    `line` [width, powers] are the functions along an axis.
    """
    # The points go in chunks, of at least 256, to bound the memory.
    step = max(256, at_once(2 * _ENTRIES, places) // max(1, math.prod(coefficients.shape[1:])))
    parts = []
    for chunk, at in zip(rows.split(step), places.split(step), strict=True):
        values = line_values(line, at.T, slope=False).unbind(1)
        tables = [outer(values)]
        if has_slopes:
            slopes = line_values(line, at.T, slope=True).unbind(1)
            tables += [outer([*values[:a], x, *values[a + 1 :]]) for a, x in enumerate(slopes)]
        gathered = take(coefficients, chunk).to(line.dtype)
        parts.append(gathered @ torch.stack(tables).permute(2, 1, 0).contiguous())
    return torch.cat(parts)


@with_twin
def mapped_polynomials(coefficients: Tensor, rows: Tensor, line: Tensor, matrix: Tensor) -> Tensor:
    """[k, R, j, G]: a linear map of the fields on the `rows` [k] of `coefficients` [n, R, m, W].

    `line` [P, width] takes them along each axis to G = P^d polynomials, on which the `matrix`
    [j G, m G] acts. The twin skips that matrix's zeros.
    """
    dim = round(math.log(coefficients.shape[3], line.shape[1]))
    table = (matrix.unflatten(1, (coefficients.shape[2], -1)) @ kronecker([line] * dim)).flatten(1)
    found = take(coefficients, rows).flatten(2) @ table.T
    return found.unflatten(2, (-1, len(line) ** dim))


@with_twin
def leaf_integrals(
    pairs: Sequence[tuple[Tensor, Tensor]],
    weights: Tensor,
    is_cut: Tensor,
    line: Tensor,
    rule: Tensor,
) -> Tensor:
    """[pairs, n, R]: the integral over each leaf of the dot product of two fields [n, R, k, G].

    The fields are given at the G points of a small Gauss `rule` [P], which is exact on a whole
    leaf; or in orthonormal polynomials, with a rule of ones. `line` [points, P] takes them along an
    axis to the points of the `weights` [n, Q].
    """
    dim, cut = round(math.log(weights.shape[1], len(line))), where(is_cut)
    whole, to_points = outer([rule] * dim), kronecker([line] * dim).T
    volumes, cut_weights = weights.sum(1, keepdim=True), take(weights, cut)[..., None]
    integrals = []
    for first, second in pairs:
        left = take(first, cut) @ to_points
        right = left if second is first else take(second, cut) @ to_points
        in_cut = ((left * right).sum(2) @ cut_weights)[..., 0]
        integrals.append((((first * second) @ whole).sum(2) * volumes).index_copy(0, cut, in_cut))
    return torch.stack(integrals)


@with_twin
def small_products(first: Tensor, second: Tensor) -> Tensor:
    """The products of tiny matrices [N or 1, i, j] and [N or 1, j, k], in the dtype of `first`."""
    second = second.to(first.dtype)
    return first * second if first.shape[2] == 1 else first @ second


@with_twin
def mixed_fields(matrices: Tensor, fields: Tensor) -> Tensor:
    """Each leaf's matrix [n or 1, k, k] times its fields [n, R, k, G], at every point."""
    return matrices[:, None] @ fields


@with_twin
def on_cells(vectors: Tensor, splines: Tensor) -> Tensor:
    """[n, R, m, W]: the coefficients [N, m, R] of the `splines` [n, W] on each cell."""
    return take(vectors, splines).transpose(1, 3).contiguous()
