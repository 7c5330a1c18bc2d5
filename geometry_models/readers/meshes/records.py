"""The packed records of binary PLY and OFF, whose fields may be lists of any length."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .polygons import Ragged, spans


class Field(NamedTuple):
    """One field of a record: a single value, or a list that its length precedes."""

    kind: np.dtype  # the type of the values
    length: np.dtype | None = None  # the type of a list's length; None for a single value


def read_records(
    data: bytes, offset: int, count: int, fields: Sequence[Field]
) -> tuple[list[Ragged], int]:
    """Read `count` records from the byte `offset` on. Returns each field's values, and the end."""
    least = sum((field.length or field.kind).itemsize for field in fields)
    if count * least > len(data) - offset:
        raise _truncated()
    if not count or not fields:
        return [Ragged(np.zeros(0, field.kind), np.zeros(0, int)) for field in fields], offset
    starts, lengths, end = _walk(data, offset, 1, fields)
    # Mostly all records are like the first, and need not be walked.
    starts = starts + (end - offset) * np.arange(count)[:, None]
    lengths, end = np.broadcast_to(lengths, starts.shape), offset + count * (end - offset)
    if end > len(data) or any(
        (_at(data, field_starts - field.length.itemsize, field.length) != counts).any()
        for field, field_starts, counts in zip(fields, starts.T, lengths.T, strict=True)
        if field.length
    ):
        starts, lengths, end = _walk(data, offset, count, fields)
    return [
        Ragged(_at(data, spans(field_starts, counts, field.kind.itemsize), field.kind), counts)
        for field, field_starts, counts in zip(fields, starts.T, lengths.T, strict=True)
    ], end


def _truncated() -> GeometryError:
    return GeometryError("The file is truncated or damaged: it ends before its header says.")


def _at(data: bytes, offsets: NDArray, kind: np.dtype) -> NDArray:
    """The values of the type `kind` that begin at these byte offsets, aligned or not."""
    return np.ndarray(len(data) - kind.itemsize + 1, kind, data, strides=1)[offsets]


def _walk(
    data: bytes, offset: int, count: int, fields: Sequence[Field]
) -> tuple[NDArray, NDArray, int]:
    """Step through the records one by one.

    Returns the offset and the number of each field's values, both [count, fields], and the end.
    """
    steps = [
        (kind.itemsize, length and struct.Struct(length.str[0].replace("|", "<") + length.char))
        for kind, length in fields
    ]
    entries = []
    for size, head in steps * count:
        length = 1
        if head:
            stored = head.unpack_from(data, offset)[0] if offset + head.size <= len(data) else -1
            if not 0 <= stored <= len(data) or (length := int(stored)) != stored:
                raise _truncated()
            offset += head.size
        entries += [offset, length]
        offset += size * length
    if offset > len(data):
        raise _truncated()
    starts, lengths = np.reshape(entries, (count, -1, 2)).transpose(2, 0, 1)
    return starts, lengths, offset
