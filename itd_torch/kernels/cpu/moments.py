"""Points on simplices and their sums of powers, with a point in each lane."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..moments import ERROR_DECAY, FIRST_ERROR, VOID_GROWTH, Points, simplex_rule
from ..products import distinct_pairs_of, entry_numbers
from .compiling import Loop, as_array, inlined
from .lanes import RUN, to_lanes
from .threads import over_range
from .vectors import (
    along_axes,
    as_table,
    get,
    lane_count,
    lanes_of,
    load,
    on_stack,
    opaque,
    put,
    splat,
    store,
    vectors_like,
)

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


#: The most points of one cell that are summed together.
_PACK = 128
#: A pack has a row for each of three coordinates, and this one for the weights.
_WEIGHTS = 3


@inlined
def _room_for_pack(sums: Any, shape: Any) -> tuple[Any, Any]:
    """A pack of points, and the scratch that `_add_pack` needs."""
    vectors = (len(shape[2]) + 2) * _PACK // _LANES + len(RUN)
    return np.zeros((_WEIGHTS + 1, _PACK)), vectors_like(sums, vectors)


@inlined
def _add_pack(sums: Any, row: int, pack: Any, count: int, scratch: Any, shape: Any) -> None:
    """Adds the first `count` points of the pack to one row of the sums, with a point in each lane.

    The pack has coordinates from -1 to 1. `shape` has a tuple for each axis, as long as its powers,
    and a last one as long as those of z once they are padded to whole vectors.
    """
    along_x, along_y, along_z, padded = len(shape[0]), len(shape[1]), len(shape[2]), len(shape[3])
    vectors, each, zero = -(-count // _LANES), _PACK // _LANES, splat(sums, 0)
    for p in range(count, vectors * _LANES):
        pack[_WEIGHTS, p] = 0
    # For each vector of points, the scratch has the powers of z, then w x^i, then w x^i y^j.
    stride, spare = along_z + 2, len(scratch) - len(RUN)
    for v in range(vectors):
        power = splat(sums, 1)
        for k in range(along_z):
            store(scratch, v * stride + k, power)
            power *= load(pack, 2 * each + v)
        store(scratch, v * stride + along_z, load(pack, _WEIGHTS * each + v))
    totals, runs = on_stack(zero, shape[3]), on_stack(zero, RUN)
    for i in range(opaque(along_x)):
        for v in range(vectors):
            factor = load(scratch, v * stride + along_z)
            store(scratch, v * stride + along_z + 1, factor)
            store(scratch, v * stride + along_z, factor * load(pack, v))
        for j in range(opaque(along_y)):
            for k in range(padded):
                totals[k] = zero
            for v in range(vectors):
                factor = load(scratch, v * stride + along_z + 1)
                store(scratch, v * stride + along_z + 1, factor * load(pack, each + v))
                for k in range(along_z):
                    totals[k] = totals[k] + factor * load(scratch, v * stride + k)
            # A transposition turns the sums over lanes into sums of vectors.
            for part in range(padded // _LANES):
                for k in range(_LANES):
                    runs[k] = totals[part * _LANES + k]
                to_lanes(runs, RUN, scratch, spare, 1)
                at = ((row * along_x + i) * along_y + j) * (padded // _LANES) + part
                total = load(sums, at)
                for k in range(_LANES):
                    total += load(scratch, spare + k)
                store(sums, at, total)


@Loop
def _sum_points(
    first: int, last: int, sums: Any, places: Any, weights: Any, owners: Any, shape: Any
) -> None:
    (pack, scratch), dim, end = _room_for_pack(sums, shape), len(places), 0
    while end < len(owners):
        start, owner = end, owners[end]
        while end < min(start + _PACK, len(owners)) and get(owners, end) == owner:
            end += 1
        if not first <= owner < last:
            continue
        for axis in range(dim):
            for p in range(end - start):
                place = get(places, axis * len(owners) + start + p)
                put(pack, (3 - dim + axis) * _PACK + p, 2 * place - 1)
        for c in range(len(weights)):
            is_used = False
            for p in range(end - start):
                weight = get(weights, c * len(owners) + start + p)
                put(pack, _WEIGHTS * _PACK + p, weight)
                is_used |= weight != 0
            if is_used:
                _add_pack(sums, owner * len(weights) + c, pack, end - start, scratch, shape)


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
    (pack, scratch), dim, owner, filled = _room_for_pack(sums, shape), len(shape[4]), 0, 0
    for n in range(len(owners)):
        shadow, across = normals[dim - 1, n], 0.0
        if not (first <= owners[n] < last and abs(shadow) > 1e-4 * error):
            continue
        for axis in range(dim - 1):
            across += abs(normals[axis, n])
        size = shadow * (1 + 1e6 * (across < 1e-6 * abs(shadow)))
        count = _count(corners, n, size, degree, error, decays)
        for point in range(starts[count], starts[count + 1]):
            if filled == _PACK or (filled and owners[n] != owner):
                _add_pack(sums, owner, pack, filled, scratch, shape)
                filled = 0
            for axis in range(dim):
                place = 0.0
                for k in range(dim):
                    corner = get(corners, (axis * dim + k) * len(owners) + n)
                    place += get(rules, point * (dim + 1) + k) * corner
                put(pack, (3 - dim + axis) * _PACK + filled, 2 * place - 1)
            put(pack, _WEIGHTS * _PACK + filled, shadow * get(rules, point * (dim + 1) + dim))
            owner, filled = get(owners, n), filled + 1
    if filled:
        _add_pack(sums, owner, pack, filled, scratch, shape)


def _room(count: int, sizes: Sequence[int]) -> tuple[np.ndarray, tuple]:
    """Zero sums [count, x, y, z] whose last axis fills whole vectors, and their `shape`. That ends
    with a tuple as long as the axes."""
    *lengths, last = [1, 1, *sizes][-3:]
    padded = last + -last % _LANES
    shape = tuple((0,) * n for n in (*lengths, last, padded, len(sizes)))
    return np.zeros((count, *lengths, padded)), shape


def plain_power_sums(
    places: Tensor, weights: Tensor, owners: Tensor, count: int, sizes: Sequence[int]
) -> Tensor:
    sums, shape = _room(count * len(weights), sizes)
    given = *map(as_array, (places, weights, owners)), shape
    over_range(_sum_points, count, 0.01 * weights.numel(), sums, *given)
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
