"""SIMD vectors for compiled loops: 8 numbers in float32, or 4 in float64.

A loop keeps one cell in each lane of a vector, so the same arithmetic serves all of them. Left to
itself, the compiler vectorises only long innermost loops, whose data falls out of the first cache.
LLVM maps these vectors to whatever registers the processor has. A contiguous array is addressed in
whole vectors, and its bounds are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from .compiling import inlined

#: Its typed signature would count the first argument, which callers do not pass.
intrinsic: Any = extending.intrinsic
_BYTES = 32
_FUSED = ("contract",)
Table = tuple[tuple[float, ...], ...]


def lanes_of(dtype: Any) -> int:
    return _BYTES // np.dtype(dtype).itemsize


def zero_vectors(count: int, dtype: Any) -> np.ndarray:
    """[count, lanes], where no vector straddles two lines of the cache."""
    room = np.zeros((count + 1) * _BYTES, np.uint8)
    start = -room.ctypes.data % _BYTES
    return room[start : start + count * _BYTES].view(dtype).reshape(count, lanes_of(dtype))


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * _BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        number = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, vector.lanes))


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def _repeated(builder: Any, number: Any, lanes: int) -> Any:
    empty, index = ir.VectorType(number.type, lanes)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, number, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, lanes)(None))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, Vector(array.dtype)), emit


def _address_of_number(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def load_from(typing: Any, array: Any, index: Any) -> Any:
    """The vector that begins at any number, by that number's place in memory."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address_of_number(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store_from(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """The counterpart of `load_from`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address_of_number(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """One number, by its place in memory: with no strides, and no test for negative indices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.intp), emit


@intrinsic
def put(typing: Any, array: Any, index: Any, number: Any) -> Any:
    """The counterpart of `get`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], builder.gep(data, [values[1]]))

    return types.void(array, types.intp, array.dtype), emit


@intrinsic
def on_stack(typing: Any, like: Any, sized: Any) -> Any:
    """Room for as many numbers or vectors `like` this one as the tuple is long. The compiler keeps
    them in registers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(like), len(sized))

    return types.CPointer(like)(like, sized), emit


@intrinsic
def splat(typing: Any, like: Any, number: Any) -> Any:
    """The number in every lane, in the precision of the array or vector `like`."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, values[1], vector.lanes)

    return vector(like, like.dtype), emit


@intrinsic
def lane_count(typing: Any, like: Any) -> Any:
    """As a constant of the compiled code."""
    return types.intp(like), lambda context, *_: context.get_constant(
        types.intp, Vector(like.dtype).lanes
    )


def _define(operators: tuple[Callable, ...], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=_FUSED)

        return first(first, first), emit

    def on_vectors(first, second):  # type: ignore[no-untyped-def]  # Numba compares signatures.
        if isinstance(first, Vector) and first == second:
            return lambda first, second: apply(first, second)
        return None

    for own in operators:
        overload(own, jit_options={"forceinline": True})(on_vectors)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")


@intrinsic
def _multiply_line(
    typing: Any, table: Any, source: Any, start: Any, target: Any, place: Any, stride: Any
) -> Any:
    """target[place + i stride] = sum of table[i][j] source[start + j stride], fully unrolled."""
    vector = Vector(source.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def at(kind: Any, array: Any, first: Any, k: int) -> Any:
            index = builder.add(first, builder.mul(values[5], values[5].type(k)))
            return address(context, builder, kind, array, index)

        line = [
            builder.load(at(source, values[1], values[2], j), align=4)
            for j in range(len(table.dtype))
        ]
        for i, row in enumerate(cgutils.unpack_tuple(builder, values[0])):
            total = None
            for entry, given in zip(cgutils.unpack_tuple(builder, row), line, strict=True):
                entry = context.cast(builder, entry, table.dtype.dtype, vector.dtype)
                term = builder.fmul(_repeated(builder, entry, vector.lanes), given, flags=_FUSED)
                total = term if total is None else builder.fadd(total, term, flags=_FUSED)
            builder.store(total, at(target, values[3], values[4], i), align=4)

    return types.void(table, source, types.intp, target, types.intp, types.intp), emit


@intrinsic
def opaque(typing: Any, count: Any) -> Any:
    """The same number, hidden from the compiler. A loop over it is not unrolled, which would take
    long to compile and overflow the processor's cache of instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        return builder.asm(kind, "", "=r,0", values, side_effect=False)

    return types.intp(types.intp), emit


def as_table(matrix: Any) -> Table:
    """A small matrix as tuples, whose sizes the compiler knows."""
    return tuple(map(tuple, matrix.tolist()))


@inlined
def along_axis(
    table: Any, source: Any, start: int, target: Any, place: int, outer: int, inner: int
) -> None:
    """Applies a table [new, old] to vectors [outer, old, inner], which begin at `start`."""
    new, old = len(table), len(table[0])
    for i in range(opaque(outer)):
        for k in range(inner if inner <= old else opaque(inner)):
            first, second = start + i * old * inner + k, place + i * new * inner + k
            _multiply_line(table, source, first, target, second, inner)


@inlined
def along_axes(
    table: Any, axes: Any, source: Any, start: int, target: Any, place: int, scratch: Any
) -> None:
    """Applies a table [new, old] along each of the 2 or 3 `axes` of vectors [old^d]. The source
    may be the target. `scratch` holds 2 max(new, old)^d vectors."""
    new, old = len(table), len(table[0])
    if len(axes) == 2:
        along_axis(table, source, start, scratch, 0, 1, old)
        along_axis(table, scratch, 0, target, place, new, 1)
    else:
        middle = new * old * old
        along_axis(table, source, start, scratch, 0, 1, old * old)
        along_axis(table, scratch, 0, scratch, middle, new, old)
        along_axis(table, scratch, middle, target, place, new * new, 1)


@inlined
def vectors_like(like: Any, count: int) -> Any:
    """`zero_vectors` within a compiled loop."""
    return np.zeros((count, lane_count(like)), like.dtype)
