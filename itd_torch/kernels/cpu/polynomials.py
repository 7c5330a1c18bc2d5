"""Polynomials on cells, by sum factorisation."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..polynomials import mirrorings
from ..products import distinct_pairs_of, entry_numbers
from .compiling import Loop, as_array
from .lanes import read_rows, write_rows
from .masses import times_mass
from .threads import over_range
from .vectors import along_axes, as_table, get, lane_count, load, put, splat, store, vectors_like

#: An entry of a matrix counts as zero below this share of the largest in its row.
_ROUNDING = 1e-14


@cache
def _mirrorings(size: int, dim: int) -> np.ndarray:
    return as_array(mirrorings(size, dim, torch.empty(0, device="cpu"))).astype(np.uint32)


@Loop
def _halve(
    first: int,
    last: int,
    found: Any,
    values: Any,
    sources: Any,
    cells: Any,
    targets: Any,
    table: Any,
    axes: Any,
    orders: Any,
) -> None:
    lanes, size = lane_count(values), len(table) ** len(axes)
    local, spare = vectors_like(values, size), vectors_like(values, 2 * size)
    rows, children = (
        np.nonzero((targets >= first) & (targets < last))[0],
        np.zeros(lanes, np.uint32),
    )
    for start in range(0, len(rows), lanes):
        busy = min(lanes, len(rows) - start)
        for lane in range(busy):
            children[lane] = 0
            for axis in range(len(axes)):
                children[lane] = 2 * children[lane] + (cells[rows[start + lane], axis] & 1)
        for k in range(values.shape[1]):
            for lane in range(busy):
                source = np.uint64(sources[rows[start + lane]])
                for i in range(size):
                    local[i, lane] = values[source, k, orders[children[lane], i]]
            along_axes(table, axes, local, 0, local, 0, spare)
            for lane in range(busy):
                target = np.uint64(targets[rows[start + lane]])
                for i in range(size):
                    found[target, k, orders[children[lane], i]] += local[i, lane]


def across_halving(
    values: Tensor, sources: Tensor, cells: Tensor, matrix: Tensor, targets: Tensor, count: int
) -> Tensor:
    found, dim = np.zeros((count, *values.shape[1:])), cells.shape[1]
    given = map(as_array, (values, sources, cells, targets))
    tables = as_table(matrix), (0,) * dim, _mirrorings(len(matrix), dim)
    over_range(
        _halve, count, 3e-3 * len(cells) * math.prod(values.shape[1:]), found, *given, *tables
    )
    return torch.from_numpy(found)


@Loop
def _evaluate(
    first: int,
    last: int,
    jets: Any,
    coefficients: Any,
    rows: Any,
    places: Any,
    line: Any,
    shape: Any,
) -> None:
    """`shape` has tuples as long as the axes, the functions along one, and the jet. In 2D there is
    one function along a first axis, which is 1."""
    dim, width, has_slopes = len(shape[0]), len(shape[1]), len(shape[2]) > 1
    values, slopes = np.ones((3, width)), np.zeros((3, width))
    for s in range(np.uint64(first), np.uint64(last)):
        for axis in range(dim):
            place = 2 * places[s, axis] - 1
            for i in range(width):
                value = slope = 0.0
                for power in range(line.shape[1]):  # Horner's rule, on the highest power first.
                    value, slope = value * place + line[i, power], slope * place + 2 * value
                values[3 - dim + axis, i], slopes[3 - dim + axis, i] = value, slope
        row = np.uint64(rows[s])
        for c in range(coefficients.shape[1]):
            u = u_x = u_y = u_z = 0.0
            for i in range(width if dim == 3 else 1):
                v = v_y = v_z = 0.0
                for j in range(width):
                    w = w_z = 0.0
                    for k in range(width):
                        coefficient = coefficients[row, c, (i * width + j) * width + k]
                        w, w_z = w + coefficient * values[2, k], w_z + coefficient * slopes[2, k]
                    v, v_y, v_z = (
                        v + w * values[1, j],
                        v_y + w * slopes[1, j],
                        v_z + w_z * values[1, j],
                    )
                u, u_x = u + v * values[0, i], u_x + v * slopes[0, i]
                u_y, u_z = u_y + v_y * values[0, i], u_z + v_z * values[0, i]
            jets[s, c, 0] = u
            if has_slopes:
                jets[s, c, 1] = u_x  # In 2D, the next line overwrites it.
                jets[s, c, dim - 1], jets[s, c, dim] = u_y, u_z


def jets_at(
    coefficients: Tensor, rows: Tensor, places: Tensor, line: Tensor, has_slopes: bool
) -> Tensor:
    dim = places.shape[1]
    jets = np.empty((len(rows), coefficients.shape[1], 1 + dim * has_slopes))
    given = map(as_array, (coefficients.double(), rows, places.double(), line.double().flip(1)))
    shape = tuple((0,) * n for n in (dim, len(line), jets.shape[2]))
    over_range(
        _evaluate,
        len(rows),
        1e-3 * len(rows) * math.prod(coefficients.shape[1:]),
        jets,
        *given,
        shape,
    )
    return torch.from_numpy(jets)


@Loop
def _map(
    first: int,
    last: int,
    found: Any,
    coefficients: Any,
    rows: Any,
    line: Any,
    axes: Any,
    ends: Any,
    places: Any,
    factors: Any,
) -> None:
    """The range counts each column of each row. The matrix is in compressed rows."""
    lanes, size, width = lane_count(found), len(line) ** len(axes), len(line[0]) ** len(axes)
    _, columns, count, _ = coefficients.shape
    local, modes = vectors_like(found, count * width), vectors_like(found, count * size)
    images, spare = vectors_like(found, len(ends)), vectors_like(found, 2 * max(size, width))
    sources, targets = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    for start in range(first, last, lanes):
        for lane in range(lanes):  # Lanes past the end repeat the last field.
            row, column = divmod(min(start + lane, last - 1), columns)
            sources[lane] = (rows[row] * columns + column) * count * width
            targets[lane] = (row * columns + column) * len(ends)
        read_rows(coefficients, sources, 0, count * width, local)
        for c in range(count):
            along_axes(line, axes, local, c * width, modes, c * size, spare)
        entry = 0
        for i in range(len(ends)):
            total = splat(found, 0)
            while entry < get(ends, i):
                total += splat(found, get(factors, entry)) * load(modes, get(places, entry))
                entry += 1
            store(images, i, total)
        write_rows(found, targets, 0, len(ends), images)


def mapped_polynomials(coefficients: Tensor, rows: Tensor, line: Tensor, matrix: Tensor) -> Tensor:
    dim, dense = round(math.log(coefficients.shape[3], line.shape[1])), as_array(matrix)
    found, sizes = np.empty((len(rows), coefficients.shape[1], len(dense))), np.abs(dense)
    is_kept = sizes > _ROUNDING * sizes.max(1, keepdims=True)
    entries = np.flatnonzero(is_kept)
    sparse = is_kept.sum(1).cumsum(), entries % dense.shape[1], dense.take(entries)
    given = as_array(coefficients), as_array(rows), as_table(line), (0,) * dim, *sparse
    over_range(_map, len(rows) * found.shape[1], 2e-3 * found.size, found, *given)
    return torch.from_numpy(found).unflatten(2, (-1, len(line) ** dim))


@Loop
def _integrate(
    first: int,
    last: int,
    found: Any,
    lefts: Any,
    rights: Any,
    weights: Any,
    is_cut: Any,
    whole: Any,
    table: Any,
    axes: Any,
    line: Any,
    entries: Any,
) -> None:
    """`lefts` and `rights` are tuples of fields."""
    lanes, size, distinct = lane_count(weights), len(entries), len(table) ** len(axes)
    cut, count = np.empty(last - first, np.uint64), 0
    for row in range(np.uint64(first), np.uint64(last)):
        if is_cut[row]:
            cut[count], count = row, count + 1
            continue
        volume = 0.0
        for q in range(weights.shape[1]):
            volume += weights[row, q]
        for pair in range(len(lefts)):
            left, right = lefts[pair], rights[pair]
            for column in range(left.shape[1]):
                total, length = 0.0, left.shape[2] * size
                place = (np.int64(row) * left.shape[1] + column) * length
                for i in range(length):
                    total += get(left, place + i) * get(right, place + i) * get(whole, i)
                found[pair, row, column] = volume * total

    masses, spare = vectors_like(weights, distinct), vectors_like(weights, 2 * distinct)
    local, tested = vectors_like(weights, len(whole)), vectors_like(weights, len(whole))
    rows, starts = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    for start in range(0, count, lanes):
        for lane in range(lanes):  # Lanes past the end repeat the last leaf.
            rows[lane] = cut[min(start + lane, count - 1)]
            starts[lane] = rows[lane] * weights.shape[1]
        read_rows(weights, starts, 0, weights.shape[1], masses)
        along_axes(table, axes, masses, 0, masses, 0, spare)
        for pair in range(len(lefts)):
            left, right = lefts[pair], rights[pair]
            length = left.shape[2] * size
            for lane in range(lanes):
                starts[lane] = rows[lane] * left.shape[1] * length
            for column in range(left.shape[1]):
                read_rows(left, starts, column * length, length, local)
                times_mass(masses, 0, entries, line, left.shape[2], local, tested)
                if left.ctypes.data != right.ctypes.data:
                    read_rows(right, starts, column * length, length, local)
                totals = splat(weights, 0)
                for i in range(length):
                    totals += load(local, i) * load(tested, i)
                store(spare, 0, totals)
                for lane in range(lanes):
                    found[pair, rows[lane], column] = spare[0, lane]


def leaf_integrals(
    pairs: Sequence[tuple[Tensor, Tensor]],
    weights: Tensor,
    is_cut: Tensor,
    line: Tensor,
    rule: Tensor,
) -> Tensor:
    dim, count = round(math.log(weights.shape[1], len(line))), len(weights)
    found, whole = np.empty((len(pairs), count, pairs[0][0].shape[1])), as_array(rule)
    # The rule is repeated for each component of the longest field.
    most = max(left.shape[2] for left, _ in pairs)
    whole = reduce(np.multiply.outer, [np.ones(most), *[whole] * dim]).ravel()
    lefts, rights = (tuple(map(as_array, fields)) for fields in zip(*pairs, strict=True))
    tables = (
        as_table(distinct_pairs_of(line)),
        (0,) * dim,
        (0,) * len(rule),
        entry_numbers(len(rule), dim),
    )
    given = lefts, rights, as_array(weights), as_array(is_cut), whole
    over_range(_integrate, count, 2e-3 * sum(x.size for x in lefts), found, *given, *tables)
    return torch.from_numpy(found)


@Loop
def _multiply_each(first: int, last: int, found: Any, left: Any, right: Any) -> None:
    """`right` is transposed."""
    for n in range(np.uint64(first), np.uint64(last)):
        a, b = n * np.uint64(len(left) > 1), n * np.uint64(len(right) > 1)
        for i in range(left.shape[1]):
            for k in range(right.shape[1]):
                total = 0.0
                for j in range(left.shape[2]):
                    total += left[a, i, j] * right[b, k, j]
                found[n, i, k] = total


def small_products(first: Tensor, second: Tensor) -> Tensor:
    left, right = as_array(first), as_array(second.mT)
    count = len(right) if len(left) == 1 else len(left)
    found = np.empty((count, left.shape[1], right.shape[1]), left.dtype)
    over_range(_multiply_each, count, 1e-3 * found.size * left.shape[2], found, left, right)
    return torch.from_numpy(found)


@Loop
def _mix(first: int, last: int, found: Any, fields: Any, matrices: Any) -> None:
    _, columns, count, size = fields.shape
    for n in range(first, last):
        own = n * count * count if len(matrices) > 1 else 0
        for start in range(n * columns * count, (n + 1) * columns * count, count):
            for i in range(count):
                for j in range(count):
                    factor = get(matrices, own + i * count + j)
                    if factor != 0:  # Most of a material's tensor is zero.
                        target, source = (start + i) * size, (start + j) * size
                        for g in range(size):
                            put(
                                found,
                                target + g,
                                get(found, target + g) + factor * get(fields, source + g),
                            )


def mixed_fields(matrices: Tensor, fields: Tensor) -> Tensor:
    found, given = np.zeros(fields.shape), (as_array(fields), as_array(matrices))
    over_range(_mix, len(found), 1e-3 * found.size, found, *given)
    return torch.from_numpy(found)


@Loop
def _gather(first: int, last: int, found: Any, vectors: Any, splines: Any) -> None:
    for n in range(np.uint64(first), np.uint64(last)):
        for column in range(found.shape[1]):
            for c in range(found.shape[2]):
                for k in range(found.shape[3]):
                    found[n, column, c, k] = vectors[np.uint64(splines[n, k]), c, column]


def on_cells(vectors: Tensor, splines: Tensor) -> Tensor:
    found = np.empty((len(splines), *vectors.shape[:0:-1], splines.shape[1]))
    over_range(_gather, len(found), 1e-3 * found.size, found, as_array(vectors), as_array(splines))
    return torch.from_numpy(found)
