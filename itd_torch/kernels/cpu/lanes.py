"""Moving numbers between rows in memory and the lanes of vectors.

An array keeps the numbers of one cell or spline side by side, and a loop wants one cell in each
lane. Number by number, that exchange takes longer than the arithmetic. So up to four neighbours of
each row are read at once, as a "run" in float64, and the runs of all lanes are transposed in
registers. The length of a run is that of a tuple, which makes it a constant of the compiled code.
"""

from typing import Any

from llvmlite import ir
from numba import types

from .compiling import inlined
from .vectors import Vector, address, get, intrinsic, lane_count, on_stack

#: The longest run, which fills a vector in float64.
RUN = (0,) * 4
#: Room for a run of each lane, in either precision.
EACH_LANE = (0,) * 8
_RUN_TYPE = Vector(types.float64)


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _run_at(context: Any, builder: Any, kind: Any, values: Any, length: int) -> Any:
    array, index = values[:2]
    data = context.make_array(kind)(context, builder, array).data
    run = ir.VectorType(ir.DoubleType(), length)
    return builder.bitcast(builder.gep(data, [index]), run.as_pointer())


@intrinsic
def load_run(typing: Any, array: Any, index: Any, run: Any) -> Any:
    """The numbers from the place `index` in memory on, padded with zeros to a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = builder.load(_run_at(context, builder, array, values, len(run)), align=8)
        order = (min(k, len(run)) for k in range(len(RUN)))
        return _shuffled(builder, numbers, numbers.type(None), order)

    return (_RUN_TYPE(array, types.intp, run), emit) if array.dtype == types.float64 else None


@intrinsic
def store_run(typing: Any, array: Any, index: Any, run: Any, vector: Any) -> Any:
    """The counterpart of `load_run`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = _shuffled(builder, values[3], values[3], range(len(run)))
        builder.store(numbers, _run_at(context, builder, array, values, len(run)), align=8)

    signature = types.void(array, types.intp, run, _RUN_TYPE)
    return (signature, emit) if array.dtype == types.float64 else None


def _transposed(builder: Any, vectors: list) -> list:
    """Four vectors as the rows of one or two 4 x 4 matrices side by side, each transposed."""
    lanes = vectors[0].type.count

    def mixed(pair: Any, order: tuple[int, ...]) -> Any:
        places = (start + k % 4 + k // 4 * lanes for start in range(0, lanes, 4) for k in order)
        return _shuffled(builder, pair[0], pair[1], places)

    # Each of these orders is one instruction in its precision.
    orders = [(0, 4, 2, 6), (1, 5, 3, 7)] if lanes == 4 else [(0, 4, 1, 5), (2, 6, 3, 7)]
    pairs = [(mixed(vectors[:2], order), mixed(vectors[2:], order)) for order in orders]
    rows = [mixed(pair, order) for pair in pairs for order in ((0, 1, 4, 5), (2, 3, 6, 7))]
    return [rows[k] for k in (0, 2, 1, 3)] if lanes == 4 else rows


def _addresses(context: Any, builder: Any, kind: Any, values: Any, count: int) -> list:
    array, place, step = values
    places = (builder.add(place, builder.mul(step, step.type(k))) for k in range(count))
    return [address(context, builder, kind, array, index) for index in places]


@intrinsic
def to_lanes(typing: Any, runs: Any, run: Any, target: Any, place: Any, step: Any) -> Any:
    """Number k of the `runs` of all lanes, which are `on_stack`, goes to the vector at `place` + k
    `step` of the target, in its precision."""
    lanes = Vector(target.dtype).lanes

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [builder.load(builder.gep(values[0], [values[3].type(k)])) for k in range(lanes)]
        if lanes > len(RUN):
            rows = [builder.fptrunc(x, ir.VectorType(ir.FloatType(), len(RUN))) for x in rows]
            rows = [_shuffled(builder, rows[k], rows[k + 4], range(lanes)) for k in range(4)]
        places = _addresses(context, builder, target, values[2:], len(run))
        for vector, at in zip(_transposed(builder, rows), places, strict=False):
            builder.store(vector, at, align=4)

    return types.void(runs, run, target, types.intp, types.intp), emit


@intrinsic
def from_lanes(typing: Any, runs: Any, run: Any, source: Any, place: Any, step: Any) -> Any:
    """The counterpart of `to_lanes`."""
    lanes = Vector(source.dtype).lanes

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _addresses(context, builder, source, values[2:], len(run))
        vectors = [builder.load(at, align=4) for at in places]
        rows = _transposed(builder, vectors + [vectors[0].type(None)] * (len(RUN) - len(run)))
        if lanes > len(RUN):
            halves = [_shuffled(builder, x, x, range(k, k + 4)) for k in (0, 4) for x in rows]
            rows = [builder.fpext(x, context.get_value_type(_RUN_TYPE)) for x in halves]
        for k, row in enumerate(rows):
            builder.store(row, builder.gep(values[0], [values[3].type(k)]))

    return types.void(runs, run, source, types.intp, types.intp), emit


@inlined
def read_rows(source: Any, starts: Any, first: int, count: int, target: Any) -> None:
    """Fills `count` vectors, at least four, from each lane's row of the source. That begins at the
    place `first` plus the lane's entry of `starts`."""
    runs = on_stack(load_run(source, 0, RUN), EACH_LANE)
    for wanted in range(0, count, len(RUN)):
        i = min(wanted, count - len(RUN))
        for lane in range(lane_count(target)):
            runs[lane] = load_run(source, get(starts, lane) + first + i, RUN)
        to_lanes(runs, RUN, target, i, 1)


@inlined
def write_rows(target: Any, starts: Any, first: int, count: int, source: Any) -> None:
    """The counterpart of `read_rows`."""
    runs = on_stack(load_run(target, 0, RUN), EACH_LANE)
    for wanted in range(0, count, len(RUN)):
        i = min(wanted, count - len(RUN))
        from_lanes(runs, RUN, source, i, 1)
        for lane in range(lane_count(source)):
            store_run(target, get(starts, lane) + first + i, RUN, runs[lane])
