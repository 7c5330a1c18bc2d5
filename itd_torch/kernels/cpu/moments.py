"""Points on simplices and their sums of powers, with the last axis's powers in one vector."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..moments import ERROR_DECAY, FIRST_ERROR, VOID_GROWTH, Points, simplex_rule
from ..products import distinct_pairs_of, entry_numbers
from .compiling import Loop, as_array, inlined
from .threads import over_range
from .vectors import along_axes, as_table, lane_count, lanes_of, load, splat, store, vectors_like

_LANES = lanes_of(np.float64)


@cache
def _rules(corners: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rules of up to `most` points a side, end to end: where each begins, and for each point
    its barycentric coordinates and then its weight."""
    rules = [np.c_[simplex_rule(corners, count)] for count in range(1, most + 1)]
    return np.cumsum([0, 0, *map(len, rules)]), np.concatenate(rules)


@cache
def _decays(most: int) -> np.ndarray:
    return np.arange(1, most + 1) ** -ERROR_DECAY


@inlined
def _count(corners: Any, n: int, size: float, degree: int, error: float, decays: Any) -> int:
    longest, varying = 0.0, 0
    for axis in range(corners.shape[0]):
        low = high = corners[axis, 0, n]
        for k in range(1, corners.shape[1]):
            low, high = min(low, corners[axis, k, n]), max(high, corners[axis, k, n])
        longest, varying = max(longest, high - low), varying + (high - low > 1e-6)
    reach, left, count = (longest * degree / 2) ** 2, FIRST_ERROR * abs(size), 1
    for decay in decays:
        left *= reach * decay
        count += left > error
    return min(count, varying * degree + 1)


@Loop
def _counts(corners: Any, sizes: Any, degree: int, error: float, decays: Any) -> Any:
    counts = np.empty(len(sizes), np.int64)
    for n in range(len(sizes)):
        counts[n] = _count(corners, n, sizes[n], degree, error, decays)
    return counts


def points_along(corners: Tensor, sizes: Tensor, degree: int, error: float) -> Tensor:
    given = as_array(corners), as_array(sizes), degree, float(error), _decays(len(corners) * degree)
    return torch.from_numpy(_counts(*given))


@Loop
def _points(corners: Any, order: Any, counts: Any, starts: Any, rules: Any) -> Any:
    total = 0
    for count in counts:
        total += starts[count + 1] - starts[count]
    places, simplices = np.empty((len(corners), total)), np.empty(total, np.int64)
    shares, point = np.empty(total), 0
    for n in order:
        for row in range(starts[counts[n]], starts[counts[n] + 1]):
            for axis in range(len(corners)):
                place = 0.0
                for k in range(corners.shape[1]):
                    place += rules[row, k] * corners[axis, k, n]
                places[axis, point] = place
            simplices[point], shares[point] = n, rules[row, -1]
            point += 1
    return places, simplices, shares


def points_on(corners: Tensor, owners: Tensor, counts: Tensor) -> Points:
    own = as_array(counts)
    order = (own << 32 | as_array(owners)).argsort(kind="stable")
    rules = _rules(corners.shape[1], int(own.max(initial=1)))
    return Points(*map(torch.from_numpy, _points(as_array(corners), order, own, *rules)))


@inlined
def _fill_powers(z: float, count: int, powers: Any, row: int) -> None:
    power, factor = 1.0, 2 * z - 1
    for k in range(count):
        powers[row + k // _LANES, k % _LANES] = power
        power *= factor


@inlined
def _add_point(
    sums: Any, start: int, weight: float, x: float, y: float, powers: Any, row: int, shape: Any
) -> None:
    """`shape` has a tuple for each axis, as long as its powers; the last counts vectors."""
    along_x, along_y, vectors = len(shape[0]), len(shape[1]), len(shape[2])
    for v in range(vectors):
        first = splat(sums, weight) * load(powers, row + v)
        for i in range(along_x):
            second = first
            for j in range(along_y):
                at = start + (i * along_y + j) * vectors + v
                store(sums, at, load(sums, at) + second)
                second *= splat(sums, 2 * y - 1)
            first *= splat(sums, 2 * x - 1)


#: The powers of so many points are written before any is read as a vector, which would else stall.
_AHEAD = 16


@Loop
def _sum_points(
    first: int, last: int, sums: Any, places: Any, weights: Any, owners: Any, size: int, shape: Any
) -> None:
    vectors, dim = len(shape[2]), len(places)
    powers, each = vectors_like(sums, _AHEAD * vectors), len(shape[0]) * len(shape[1]) * vectors
    for begin in range(0, len(owners), _AHEAD):
        end = min(begin + _AHEAD, len(owners))
        for p in range(begin, end):
            if first <= owners[p] < last:
                _fill_powers(places[dim - 1, p], size, powers, (p - begin) * vectors)
        for p in range(begin, end):
            if first <= owners[p] < last:
                x, y = places[0, p], places[max(dim - 2, 0), p]
                for c in range(len(weights)):
                    if weights[c, p] != 0:
                        start = (owners[p] * len(weights) + c) * each
                        _add_point(
                            sums, start, weights[c, p], x, y, powers, (p - begin) * vectors, shape
                        )


@Loop
def _sum_shadows(
    first: int,
    last: int,
    sums: Any,
    corners: Any,
    normals: Any,
    owners: Any,
    degree: int,
    error: float,
    decays: Any,
    starts: Any,
    rules: Any,
    shape: Any,
) -> None:
    vectors, dim, most = len(shape[2]), len(corners), starts[-1] - starts[-2]
    powers, each = vectors_like(sums, most * vectors), len(shape[0]) * len(shape[1]) * vectors
    places = np.empty((most, dim))
    for n in range(len(owners)):
        shadow, across = normals[dim - 1, n], 0.0
        if not (first <= owners[n] < last and abs(shadow) > 1e-4 * error):
            continue
        for axis in range(dim - 1):
            across += abs(normals[axis, n])
        size = shadow * (1 + 1e6 * (across < 1e-6 * abs(shadow)))
        count = _count(corners, n, size, degree, error, decays)
        rule, points = starts[count], starts[count + 1] - starts[count]
        for p in range(points):
            for axis in range(dim):
                place = 0.0
                for k in range(dim):
                    place += rules[np.uint64(rule + p), k] * corners[axis, k, n]
                places[p, axis] = place
            _fill_powers(places[p, dim - 1], 2 * degree + 2, powers, p * vectors)
        for p in range(points):
            weight, x, y = shadow * rules[rule + p, dim], places[p, 0], places[p, max(dim - 2, 0)]
            _add_point(sums, owners[n] * each, weight, x, y, powers, p * vectors, shape)


def _room(count: int, sizes: Sequence[int]) -> tuple[np.ndarray, tuple]:
    """Zero sums [count, x, y, z] whose last axis fills whole vectors, and their `shape`."""
    *lengths, last = [1, 1, *sizes][-3:]
    vectors = -(-last // _LANES)
    return np.zeros((count, *lengths, vectors * _LANES)), tuple(
        (0,) * n for n in (*lengths, vectors)
    )


def power_sums(
    places: Tensor, weights: Tensor, owners: Tensor, count: int, sizes: Sequence[int]
) -> Tensor:
    sums, shape = _room(count * len(weights), sizes)
    given = *map(as_array, (places, weights, owners)), sizes[-1], shape
    over_range(_sum_points, count, 0.02 * weights.numel(), sums, *given)
    return torch.from_numpy(sums)[..., : sizes[-1]].reshape(
        count, len(weights), int(np.prod(sizes))
    )


def shadow_sums(
    corners: Tensor, normals: Tensor, owners: Tensor, count: int, degree: int, error: float
) -> Tensor:
    dim, last = len(corners), 2 * degree + 2
    sums, shape = _room(count, [*[last - 1] * (dim - 1), last])
    tables = _decays(dim * degree), *_rules(dim, dim * degree + 1), shape
    given = *map(as_array, (corners, normals, owners)), degree, float(error)
    over_range(_sum_shadows, count, 0.03 * dim**2 * len(owners), sums, *given, *tables)
    return torch.from_numpy(sums)[..., :last].flatten(1)


@inlined
def _factorise(masses: Any, entries: Any, lower: Any, scaled: Any, pivots: Any) -> None:
    """The pivots of L D L^T, which are all positive if and only if the matrix is definite."""
    size = len(entries)
    for j in range(size):
        pivot = load(masses, entries[j, j])
        for k in range(j):
            store(scaled, k, load(lower, j * size + k) * load(pivots, k))
            pivot -= load(scaled, k) * load(lower, j * size + k)
        store(pivots, j, pivot)
        inverse = splat(masses, 1) / pivot
        for i in range(j + 1, size):
            entry = load(masses, entries[j, i])
            for k in range(j):
                entry -= load(lower, i * size + k) * load(scaled, k)
            store(lower, i * size + j, entry * inverse)


@Loop
def _raise_shares(
    first: int,
    last: int,
    shares: Any,
    weights: Any,
    whole: Any,
    table: Any,
    axes: Any,
    entries: Any,
) -> None:
    """A lane takes the next cell as soon as its own is definite."""
    lanes, size, distinct = lane_count(shares), len(entries), len(table) ** len(axes)
    masses, spare = vectors_like(shares, distinct), vectors_like(shares, 2 * distinct)
    lower, scaled = vectors_like(shares, size * size), vectors_like(shares, size)
    pivots, rows, following = vectors_like(shares, size), np.full(lanes, -1), first
    while True:
        busy = 0
        for lane in range(lanes):
            if rows[lane] < 0 and following < last:
                rows[lane], following = following, following + 1
            busy += rows[lane] >= 0
            row = np.uint64(max(rows[lane], 0))
            for q in range(weights.shape[1]):
                masses[q, lane] = weights[row, q] + 0.5 * shares[row] * whole[row, q]
        if not busy:
            return
        along_axes(table, axes, masses, 0, masses, 0, spare)
        _factorise(masses, entries, lower, scaled, pivots)
        for lane in range(lanes):
            positive = 0
            for j in range(size):
                positive += pivots[j, lane] > 0
            if rows[lane] >= 0 and positive < size and shares[rows[lane]] < 1:
                shares[rows[lane]] *= VOID_GROWTH
            else:
                rows[lane] = -1


def void_shares(
    weights: Tensor, whole: Tensor, least: Tensor, legendre: Tensor, dim: int
) -> Tensor:
    shares = as_array(least).copy()
    if len(shares):
        tables = (
            as_table(distinct_pairs_of(legendre)),
            (0,) * dim,
            entry_numbers(legendre.shape[1], dim),
        )
        given = shares, as_array(weights), as_array(whole)
        over_range(_raise_shares, len(shares), 0.01 * weights.numel(), *given, *tables)
    return torch.from_numpy(shares)
