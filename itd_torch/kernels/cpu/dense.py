"""Rows times a table, with the sums of six rows and two vectors of columns held in registers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiling import Loop, as_array
from .threads import over_range
from .vectors import get, lane_count, lanes_of, load_from, on_stack, splat, store_from

_ROWS = (0,) * 6
#: With fewer multiplications than this, calling the loop costs more than it saves.
_LEAST_PRODUCTS = 500_000


@Loop
def _multiply(first: int, last: int, found: Any, values: Any, table: Any) -> None:
    """The last vectors of columns and the last rows move back to overlap those before them."""
    depth, width, rows, lanes = len(table), found.shape[1], len(_ROWS), lane_count(table)
    zero = splat(table, 0)
    left, right = on_stack(zero, _ROWS), on_stack(zero, _ROWS)
    for wanted in range(first, last, rows):
        start = min(wanted, len(values) - rows)
        for column in range(0, width, 2 * lanes):
            one, other = min(column, width - lanes), min(column + lanes, width - lanes)
            for i in range(rows):
                left[i] = right[i] = zero
            for k in range(depth):
                a, b = load_from(table, k * width + one), load_from(table, k * width + other)
                for i in range(rows):
                    value = splat(table, get(values, (start + i) * depth + k))
                    left[i], right[i] = left[i] + value * a, right[i] + value * b
            for i in range(rows):
                store_from(found, (start + i) * width + one, left[i])
                store_from(found, (start + i) * width + other, right[i])


def times_table(values: Tensor, table: Tensor) -> Tensor:
    count, width = values.shape[:-1].numel(), table.shape[1]
    is_narrow = width < lanes_of(f"f{values.element_size()}")
    if count * table.numel() < _LEAST_PRODUCTS or count < len(_ROWS) or is_narrow:
        return values @ table
    rows = as_array(values).reshape(count, len(table))
    found = np.empty((count, width), rows.dtype)
    over_range(
        _multiply, count, 6e-5 * count * table.numel(), found, rows, as_array(table.to(values))
    )
    return torch.from_numpy(found).view(*values.shape[:-1], width)
