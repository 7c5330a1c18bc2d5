"""Packed records, whose fields may be lists that carry their own length."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .polygons import Ragged, spans


class Field(NamedTuple):
    kind: np.dtype
    length: np.dtype | None = None  # of a list


def read_records(
    data: bytes, offset: int, count: int, fields: Sequence[Field]
) -> tuple[list[Ragged], int]:
    """Each field's values, and the offset after the last record."""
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
        (_at(data, own - field.length.itemsize, field.length) != counts).any()
        for field, own, counts in zip(fields, starts.T, lengths.T, strict=True)
        if field.length
    ):
        starts, lengths, end = _walk(data, offset, count, fields)
    return [
        Ragged(_at(data, spans(own, counts, field.kind.itemsize), field.kind), counts)
        for field, own, counts in zip(fields, starts.T, lengths.T, strict=True)
    ], end


def _truncated() -> GeometryError:
    return GeometryError("The file is truncated or damaged: it ends before its header says.")


def _at(data: bytes, offsets: NDArray, kind: np.dtype) -> NDArray:
    return np.ndarray(len(data) - kind.itemsize + 1, kind, data, strides=1)[offsets]


def _walk(
    data: bytes, offset: int, count: int, fields: Sequence[Field]
) -> tuple[NDArray, NDArray, int]:
    """[count, fields]: where the values start, and how many they are."""
    steps = [
        (kind.itemsize, length and struct.Struct(length.str[0].replace("|", "<") + length.char))
        for kind, length in fields
    ]
    found = []
    for size, head in steps * count:
        length = 1
        if head:
            stored = head.unpack_from(data, offset)[0] if offset + head.size <= len(data) else -1
            if not 0 <= stored <= len(data) or (length := int(stored)) != stored:
                raise _truncated()
            offset += head.size
        found += [offset, length]
        offset += size * length
    if offset > len(data):
        raise _truncated()
    starts, lengths = np.reshape(found, (count, -1, 2)).transpose(2, 0, 1)
    return starts, lengths, offset
