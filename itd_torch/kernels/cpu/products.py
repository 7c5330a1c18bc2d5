"""The product with no matrix, on blocks of cells that fill the lanes of a vector."""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..products import CellTerm, LineTables, PointLaw, Rows, distinct_pairs_of, entry_numbers
from .compiling import Loop, as_array, inlined
from .masses import times_mass
from .threads import over_range, side_by_side, threads_for
from .vectors import (
    along_axes,
    as_table,
    get,
    lane_count,
    lanes_of,
    load,
    on_stack,
    put,
    splat,
    store,
    zero_vectors,
)

#: Columns of the table of slots. A slot holds one term on one block of cells.
_TERM, _OFFSET = range(2)
#: Columns of the table of terms: its fluxes, whether it is on whole cells, and the ends of its
#: entries from the polynomials to the fluxes and back.
_FLUXES, _IS_WHOLE, _FIRST, _MIDDLE, _LAST = range(5)


@lru_cache(1024)
def _entries(law: PointLaw, is_whole: bool, slopes: Rows, dim: int) -> list[tuple[Any, Any]]:
    """The sparse matrices from a cell's polynomials to its fluxes, and back: [k, 2] places and the
    values. On whole cells no weights stand between the two, so the second is their product."""
    line, size = np.array(slopes), len(slopes) ** dim
    jets = [
        reduce(np.kron, [line if a == axis else np.eye(len(line)) for a in range(dim)])
        for axis in range(-1, dim)
    ]
    trials, tests = (
        np.einsum("fca,agh->fgch", np.reshape(x, (len(x), -1, dim + 1)), jets).reshape(
            len(x) * size, -1
        )
        for x in law
    )
    matrices = (trials[:0], tests.T @ trials) if is_whole else (trials, tests.T)
    # Column by column, so that no sum waits for the one before it.
    places = [
        np.argwhere(np.abs(x.T) > 1e-14 * np.abs(x).max(initial=0))[:, ::-1] for x in matrices
    ]
    return [
        (at.astype(np.uint32, order="C"), x[*at.T]) for at, x in zip(places, matrices, strict=True)
    ]


def _laws(laws: Sequence[PointLaw], are_whole: list[bool], slopes: Rows, dim: int) -> tuple:
    pairs = zip(laws, are_whole, strict=True)
    places, values = zip(*(x for pair in pairs for x in _entries(*pair, slopes, dim)), strict=True)
    ends = np.cumsum([0, *map(len, values)])
    columns = [[len(law.trials) for law in laws], are_whole, ends[:-1:2], ends[1::2], ends[2::2]]
    return np.array(columns).T.copy(), np.concatenate(places), np.concatenate(values)


@inlined
def _add_product(
    first: int, last: int, places: Any, factors: Any, source: Any, target: Any
) -> None:
    for entry in range(first, last):
        i, j = get(places, 2 * entry), get(places, 2 * entry + 1)
        store(target, i, load(target, i) + splat(source, get(factors, entry)) * load(source, j))


@Loop
def _deposit(places: Any, weights: Any, factor: float, offsets: Any, storage: Any) -> None:
    lanes, points = lane_count(storage), weights.shape[1]
    for row in range(len(places)):
        start = offsets[places[row] // lanes] * lanes + places[row] % lanes
        for q in range(points):
            weight = factor * get(weights, row * points + q)
            put(storage, start + q * lanes, get(storage, start + q * lanes) + weight)


@Loop
def _to_masses(first: int, last: int, offsets: Any, table: Any, axes: Any, storage: Any) -> None:
    scratch = np.empty((2 * len(table) ** len(axes), lane_count(storage)), storage.dtype)
    for offset in offsets[first:last]:
        along_axes(table, axes, storage, offset, storage, offset, scratch)


@Loop
def _by_lane(splines: Any, order: Any, blocks: Any) -> None:
    """Lanes past the last cell repeat it, with no weight."""
    for block in range(len(blocks)):
        for lane in range(blocks.shape[1]):
            cell = order[min(block * blocks.shape[1] + lane, len(order) - 1)]
            for k in range(splines.shape[1]):
                blocks[block, lane, k] = splines[cell, k]


@Loop
def _multiply(
    first: int,
    last: int,
    images: Any,
    scratch: Any,
    vectors: Any,
    unit: float,
    components: Any,
    axes: Any,
    forth: Any,
    back: Any,
    pairs: Any,
    blocks: Any,
    starts: Any,
    slots: Any,
    storage: Any,
    terms: Any,
    places: Any,
    factors: Any,
) -> None:
    lanes, zero, count = lane_count(storage), splat(storage, 0), len(components)
    size, width = len(forth) ** len(axes), len(back) ** len(axes)
    local, modes, tested, fluxes, weighted, spare = scratch
    columns, levels = vectors.shape[2], on_stack(unit, components)
    for block in range(first, last):
        for column in range(columns):
            for lane in range(lanes):
                row = (block * lanes + lane) * width
                for c in range(count):
                    levels[c] = get(vectors, (get(blocks, row) * count + c) * columns + column)
                    put(tested, c * lanes + lane, levels[c])
                for k in range(width):
                    start = get(blocks, row + k) * count * columns + column
                    for c in range(count):
                        change = get(vectors, start + c * columns) - levels[c]
                        put(local, (c * width + k) * lanes + lane, change)
            for c in range(count):
                along_axes(forth, axes, local, c * width, modes, c * size, spare)
                store(modes, c * size, load(modes, c * size) + load(tested, c))
            for i in range(count * size):
                store(tested, i, zero)

            for slot in range(starts[block], starts[block + 1]):
                term, offset = slots[slot, _TERM], slots[slot, _OFFSET]
                if terms[term, _IS_WHOLE]:
                    weight = load(storage, offset)
                    for i in range(count * size):
                        store(weighted, i, weight * load(modes, i))
                else:
                    for i in range(terms[term, _FLUXES] * size):
                        store(fluxes, i, zero)
                    _add_product(
                        terms[term, _FIRST], terms[term, _MIDDLE], places, factors, modes, fluxes
                    )
                    times_mass(
                        storage, offset, pairs, forth, terms[term, _FLUXES], fluxes, weighted
                    )
                _add_product(
                    terms[term, _MIDDLE], terms[term, _LAST], places, factors, weighted, tested
                )

            for c in range(count):
                along_axes(back, axes, tested, c * size, local, c * width, spare)
            for lane in range(lanes):
                for k in range(width):
                    start = (
                        get(blocks, (block * lanes + lane) * width + k) * count * columns + column
                    )
                    for c in range(count):
                        image = unit * get(local, (c * width + k) * lanes + lane)
                        put(images, start + c * columns, get(images, start + c * columns) + image)


class _Product:
    def __init__(
        self,
        splines: Tensor,
        terms: Sequence[CellTerm],
        line: LineTables,
        dim: int,
        unit: float,
        dtype: torch.dtype,
    ) -> None:
        self.precision = np.float32 if dtype == torch.float32 else np.float64
        lanes, cells = lanes_of(self.precision), [as_array(term.cells) for term in terms]
        # Cells that have the same terms share blocks, so that few lanes are idle.
        kinds = np.zeros(len(splines), np.uint16)
        for k, own in enumerate(cells):
            kinds[own] |= 1 << min(k, 15)
        order = kinds.argsort(kind="stable")[len(kinds) - np.count_nonzero(kinds) :]
        places = np.empty(len(splines), np.int64)
        places[order] = np.arange(len(order))
        blocks = np.empty((-(-len(order) // lanes), lanes, splines.shape[1]), np.uint32)
        _by_lane(as_array(splines), order, blocks)

        has_term = np.zeros((len(blocks), len(terms)), bool)
        for k, own in enumerate(cells):
            has_term[places[own] // lanes, k] = True
        at_points, are_whole = line.at_points, [x.weights.shape[1] == 1 for x in terms]
        table, pairs = (
            as_table(distinct_pairs_of(at_points)),
            entry_numbers(at_points.shape[1], dim),
        )
        sizes = has_term * np.where(are_whole, 1, len(table) ** dim)
        offsets = sizes.cumsum().reshape(sizes.shape) - sizes
        storage, axes = zero_vectors(int(sizes.sum()), self.precision), (0,) * dim
        for k, (own, term) in enumerate(zip(cells, terms, strict=True)):
            weights = as_array(term.weights)
            _deposit(places[own], weights, term.factor, offsets[:, k].copy(), storage)
        cut = offsets[sizes > 1]
        over_range(_to_masses, len(cut), 2 * len(cut), cut, table, axes, storage)

        laws, entries, factors = _laws(
            [x.law for x in terms], are_whole, as_table(line.slopes), dim
        )
        starts = np.r_[0, has_term.sum(1).cumsum()]
        slots = np.stack([has_term.nonzero()[1], offsets[has_term]], 1)
        components = len(terms[0].law.trials[0]) // (dim + 1)
        forth, back = as_table(line.from_splines), as_table(line.from_splines.T)
        self.arguments: tuple = (
            unit,
            (0,) * components,
            axes,
            forth,
            back,
            pairs,
            blocks,
            starts,
            slots,
        )
        self.arguments += storage, laws, entries, factors.astype(self.precision)
        # About the microseconds that one column takes up to the end of each block.
        passes = has_term @ (laws[:, _FLUXES] * np.where(are_whole, 2, len(pairs)))
        self.times = np.r_[0, (25 * components + passes).cumsum()] * len(pairs) * 5e-4
        longest = max(len(forth), len(back)) ** dim
        self.room = longest * max(2, components, int(laws[:, _FLUXES].max()))
        self._scratch: list[tuple[np.ndarray, ...]] = []
        #: By the number of threads, the first and the last block of each.
        self._parts: dict[int, list[tuple[int, int]]] = {}
        self._loop: Callable | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        given = as_array(vectors.double())
        threads = threads_for(self.times[-1] * given.shape[2])
        while len(self._scratch) < threads:
            self._scratch.append(tuple(np.split(zero_vectors(6 * self.room, self.precision), 6)))
        # Blocks share splines, so each thread adds to images of its own.
        images = [np.zeros(given.shape) for _ in range(threads)]
        if threads not in self._parts:
            inner = self.times.searchsorted(self.times[-1] / threads * np.arange(1, threads))
            self._parts[threads] = [*itertools.pairwise([0, *inner.tolist(), len(self.times) - 1])]
        parts = zip(self._parts[threads], images, self._scratch, strict=False)
        calls = [(*part, own, scratch, given, *self.arguments) for part, own, scratch in parts]
        self._loop = self._loop or _multiply.version_for(calls[0])
        side_by_side(self._loop, calls)
        for other in images[1:]:
            images[0] += other
        return torch.from_numpy(images[0])


def cell_product(
    splines: Tensor,
    terms: Sequence[CellTerm],
    line: LineTables,
    dim: int,
    unit: float,
    dtype: torch.dtype,
) -> Callable[[Tensor], Tensor]:
    return _Product(splines, terms, line, dim, unit, dtype) if terms else torch.zeros_like
