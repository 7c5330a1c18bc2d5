"""The product with no matrix, on blocks of cells that fill the lanes of a vector."""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..products import CellTerm, LineTables, PointLaw, Rows, distinct_pairs_of, entry_numbers
from .compiling import Loop, as_array, inlined
from .lanes import EACH_LANE, RUN, from_lanes, load_run, store_run, to_lanes
from .masses import times_mass
from .summed import add_image, add_term, entry_count, from_masses
from .threads import over_range, side_by_side, threads_for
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
    zero_vectors,
)

#: An entry of a matrix counts as zero below this share of the largest.
_ROUNDING = 1e-14
#: Columns of the table of slots. A slot holds one term on one block of cells.
_TERM, _OFFSET = range(2)
#: Columns of the table of terms: its fluxes, whether it is on whole cells, and the ends of its
#: entries from the polynomials to the fluxes and back.
_FLUXES, _IS_WHOLE, _FIRST, _MIDDLE, _LAST = range(5)


@lru_cache(16)
def _jets(slopes: Rows, dim: int) -> np.ndarray:
    """[1 + d, G, G]: from a cell's polynomials to those of their values and derivatives."""
    line = np.array(slopes)
    line[np.abs(line) < _ROUNDING * np.abs(line).max()] = 0
    factors = [[line if a == k else np.eye(len(line)) for a in range(dim)] for k in range(-1, dim)]
    return np.stack([reduce(np.kron, x) for x in factors])


def _to_fluxes(rows: Rows, slopes: Rows, dim: int) -> np.ndarray:
    """[fluxes, G, m G]: one side of a law, on a cell's polynomials."""
    jets = _jets(slopes, dim)
    found = np.einsum("fca,agh->fgch", np.reshape(rows, (len(rows), -1, dim + 1)), jets)
    return found.reshape(len(rows), jets.shape[1], -1)


@lru_cache(256)
def _summands(law: PointLaw, slopes: Rows, dim: int) -> tuple[np.ndarray, np.ndarray]:
    trials, tests = (_to_fluxes(x, slopes, dim) for x in law)
    return from_masses(trials, tests, entry_numbers(len(slopes), dim), len(slopes))


@lru_cache(1024)
def _entries(law: PointLaw, is_whole: bool, slopes: Rows, dim: int) -> list[tuple[Any, Any]]:
    """The sparse matrices from a cell's polynomials to its fluxes, and back: [k, 2] places and the
    values. On whole cells no weights stand between the two, so the second is their product."""
    trials, tests = (np.concatenate(_to_fluxes(x, slopes, dim)) for x in law)
    matrices = (trials[:0], tests.T @ trials) if is_whole else (trials, tests.T)
    # Column by column, so that no sum waits for the one before it.
    places = [
        np.argwhere(np.abs(x.T) > _ROUNDING * np.abs(x).max(initial=0))[:, ::-1] for x in matrices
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


@inlined
def _gather(
    vectors: Any, blocks: Any, row: int, width: int, field: int, run: Any, local: Any
) -> None:
    """A run of fields on a block of cells, whose splines begin at `row` of `blocks`. A field is one
    component of one column. It gets its coefficients less the first, and then the first itself."""
    fields, zero = vectors.shape[1], splat(vectors, 0)
    levels, runs = on_stack(zero, EACH_LANE), on_stack(zero, EACH_LANE)
    for lane in range(lane_count(local)):
        levels[lane] = load_run(vectors, get(blocks, row + lane * width) * fields + field, run)
    to_lanes(levels, run, local, field * (width + 1) + width, width + 1)
    for k in range(opaque(width)):
        for lane in range(lane_count(local)):
            start = get(blocks, row + lane * width + k) * fields + field
            runs[lane] = load_run(vectors, start, run) - levels[lane]
        to_lanes(runs, run, local, field * (width + 1) + k, width + 1)


@inlined
def _scatter(
    images: Any, blocks: Any, row: int, width: int, field: int, run: Any, local: Any, unit: float
) -> None:
    """Adds `unit` times a run of fields to the images. The other arguments are as for `_gather`."""
    fields, factor = images.shape[1], splat(images, unit)
    runs = on_stack(factor, EACH_LANE)
    for k in range(opaque(width)):
        from_lanes(runs, run, local, field * (width + 1) + k, width + 1)
        for lane in range(lane_count(local)):
            start = get(blocks, row + lane * width + k) * fields + field
            store_run(images, start, run, load_run(images, start, run) + factor * runs[lane])


@Loop
def _multiply(
    first: int,
    last: int,
    images: Any,
    scratch: Any,
    vectors: Any,
    unit: float,
    components: Any,
    short: Any,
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
    # The fields go in the longest runs, as long as those that are left make whole short ones.
    fields = vectors.shape[1]
    columns, in_long_runs = fields // count, fields - fields % (len(RUN) * len(short))
    for block in range(first, last):
        row = block * lanes * width
        for field in range(0, in_long_runs, len(RUN)):
            _gather(vectors, blocks, row, width, field, RUN, local)
        for field in range(in_long_runs, fields, len(short)):
            _gather(vectors, blocks, row, width, field, short, local)

        for column in range(columns):
            for c in range(count):
                start = (c * columns + column) * (width + 1)
                along_axes(forth, axes, local, start, modes, c * size, spare)
                store(modes, c * size, load(modes, c * size) + load(local, start + width))
            for i in range(count * size):
                store(tested, i, zero)

            for slot in range(starts[block], starts[block + 1]):
                term, offset = slots[slot, _TERM], slots[slot, _OFFSET]
                if terms[term, _IS_WHOLE]:
                    weight = load(storage, offset)
                    for i in range(count * size):
                        store(weighted, i, weight * load(modes, i))
                elif count == 1:
                    add_image(storage, offset, forth, size, modes, tested)
                    continue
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
                start = (c * columns + column) * (width + 1)
                along_axes(back, axes, tested, c * size, local, start, spare)

        for field in range(0, in_long_runs, len(RUN)):
            _scatter(images, blocks, row, width, field, RUN, local, unit)
        for field in range(in_long_runs, fields, len(short)):
            _scatter(images, blocks, row, width, field, short, local, unit)


class _Stored(NamedTuple):
    """The weights or the matrices of T terms on all blocks of cells."""

    #: The T terms. The last may stand for the sum of all those on cut cells.
    terms: list[CellTerm]
    #: [blocks, T]: whether a block has a term, and where its vectors then begin in the storage.
    has_term: np.ndarray
    offsets: np.ndarray
    storage: np.ndarray


def _stored(
    terms: Sequence[CellTerm],
    places: np.ndarray,
    blocks: int,
    line: LineTables,
    dim: int,
    precision: Any,
) -> _Stored:
    """`places` [n] is the position of each cell among the lanes of all blocks."""
    lanes, table, axes = (
        lanes_of(precision),
        as_table(distinct_pairs_of(line.at_points)),
        (0,) * dim,
    )
    is_scalar, slopes = len(terms[0].law.trials[0]) == dim + 1, as_table(line.slopes)
    summed = [x for x in terms if is_scalar and x.weights.shape[1] > 1]
    apart = [x for x in terms if not is_scalar or x.weights.shape[1] == 1]
    groups = [[x] for x in apart] + [summed] * bool(summed)
    has_term = np.zeros((blocks, len(groups)), bool)
    for k, group in enumerate(groups):
        for term in group:
            has_term[places[as_array(term.cells)] // lanes, k] = True
    on_cut = entry_count(len(slopes), dim) if is_scalar else len(table) ** dim
    sizes = has_term * np.array([1 if x[0].weights.shape[1] == 1 else on_cut for x in groups])
    offsets = sizes.cumsum().reshape(sizes.shape) - sizes
    storage = zero_vectors(int(sizes.sum()), precision)
    for k, term in enumerate(apart):
        own, weights = places[as_array(term.cells)], as_array(term.weights)
        _deposit(own, weights, term.factor, offsets[:, k].copy(), storage)
    if not is_scalar:
        cut = offsets[sizes > 1]
        over_range(_to_masses, len(cut), 2 * len(cut), cut, table, axes, storage)
    for term in summed:
        own, weights = places[as_array(term.cells)], as_array(term.weights)
        is_there = np.bincount(own // lanes, minlength=blocks) > 0
        count, points = int(is_there.sum()), weights.shape[1]
        by_lane = zero_vectors(count * points, precision)
        _deposit(own, weights, term.factor, (is_there.cumsum() - 1) * points, by_lane)
        entries, factors = _summands(term.law, slopes, dim)
        given = offsets[is_there, -1], by_lane, table, axes, entries, factors.astype(precision)
        over_range(add_term, count, 3 * count, storage, *given)
    return _Stored([x[0] for x in groups], has_term, offsets, storage)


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
        lanes, axes = lanes_of(self.precision), (0,) * dim
        # Cells that have the same terms share blocks, so that few lanes are idle.
        kinds = np.zeros(len(splines), np.uint16)
        for k, term in enumerate(terms):
            kinds[as_array(term.cells)] |= 1 << min(k, 15)
        order = kinds.argsort(kind="stable")[len(kinds) - np.count_nonzero(kinds) :]
        places = np.empty(len(splines), np.int64)
        places[order] = np.arange(len(order))
        blocks = np.empty((-(-len(order) // lanes), lanes, splines.shape[1]), np.uint32)
        _by_lane(as_array(splines), order, blocks)

        terms, has_term, offsets, storage = _stored(
            terms, places, len(blocks), line, dim, self.precision
        )
        are_whole = [x.weights.shape[1] == 1 for x in terms]
        pairs = entry_numbers(line.at_points.shape[1], dim)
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
            (0,) * (components if components <= len(RUN) else 1),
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
        fluxes = laws[:, _FLUXES] if components > 1 else 1
        passes = has_term @ (fluxes * np.where(are_whole, 2, len(pairs)))
        self.times = np.r_[0, (25 * components + passes).cumsum()] * len(pairs) * 5e-4
        longest = max(len(forth), len(back)) ** dim
        self.room = longest * max(2, components, int(laws[:, _FLUXES].max()))
        self._per_field = splines.shape[1] + 1
        self._scratch: list[tuple[np.ndarray, ...]] = []
        #: By the number of threads, the first and the last block of each.
        self._parts: dict[int, list[tuple[int, int]]] = {}
        self._loop: Callable | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        given = as_array(vectors.double().flatten(1))
        threads = threads_for(self.times[-1] * vectors.shape[2])
        gathered = self._per_field * given.shape[1]
        if len(self._scratch) < threads or len(self._scratch[0][0]) < gathered:
            sizes = gathered, *[self.room] * 5
            self._scratch = [
                tuple(zero_vectors(size, self.precision) for size in sizes) for _ in range(threads)
            ]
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
        return torch.from_numpy(images[0]).view(vectors.shape)


def cell_product(
    splines: Tensor,
    terms: Sequence[CellTerm],
    line: LineTables,
    dim: int,
    unit: float,
    dtype: torch.dtype,
) -> Callable[[Tensor], Tensor]:
    return _Product(splines, terms, line, dim, unit, dtype) if terms else torch.zeros_like
