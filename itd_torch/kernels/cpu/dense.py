"""Rows times a table, with the sums of six rows and two vectors of columns held in registers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiling import Loop, as_array
from .threads import over_range
from .vectors import get, lane_count, lanes_of, load, on_stack, put, splat, store, vectors_like

_ROWS = (0,) * 6
#: With fewer multiplications than this, calling the loop costs more than it saves.
_LEAST_PRODUCTS = 500_000


@Loop
def _multiply(first: int, last: int, found: Any, values: Any, table: Any) -> None:
    """`table` is padded with zeros to whole pairs of vectors."""
    depth, width, rows = len(table), found.shape[1], len(_ROWS)
    vectors, zero = table.shape[1] // lane_count(table), splat(table, 0)
    left, right = on_stack(zero, _ROWS), on_stack(zero, _ROWS)
    block = vectors_like(table, rows * vectors)
    for wanted in range(first, last, rows):
        start = min(wanted, len(values) - rows)
        for column in range(0, vectors, 2):
            for i in range(rows):
                left[i] = right[i] = zero
            for k in range(depth):
                a, b = load(table, k * vectors + column), load(table, k * vectors + column + 1)
                for i in range(rows):
                    value = splat(table, get(values, (start + i) * depth + k))
                    left[i], right[i] = left[i] + value * a, right[i] + value * b
            for i in range(rows):
                store(block, i * vectors + column, left[i])
                store(block, i * vectors + column + 1, right[i])
        for row in range(wanted, min(wanted + rows, last)):
            for k in range(width):
                put(found, row * width + k, get(block, (row - start) * table.shape[1] + k))


def times_table(values: Tensor, table: Tensor) -> Tensor:
    count, width = values.shape[:-1].numel(), table.shape[1]
    if count * table.numel() < _LEAST_PRODUCTS or count < len(_ROWS):
        return values @ table
    rows = as_array(values).reshape(count, len(table))
    padded = np.zeros((len(table), width + -width % (2 * lanes_of(rows.dtype))), rows.dtype)
    padded[:, :width], found = as_array(table), np.empty((count, width), rows.dtype)
    over_range(_multiply, count, 6e-5 * count * padded.size, found, rows, padded)
    return torch.from_numpy(found).view(*values.shape[:-1], width)
