"""Union-find and a hash table, which take one pass where torch must sort."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .compiling import Loop, as_array

#: 2^64 over the golden ratio, which spreads keys evenly over a table.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


@Loop
def _label(roots: Any, first: Any, second: Any) -> int:
    """Turns `roots`, at first each node's own number, into labels. A root is the lowest node."""
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        while roots[a] != a:
            roots[a] = roots[roots[a]]
            a = roots[a]
        while roots[b] != b:
            roots[b] = roots[roots[b]]
            b = roots[b]
        roots[max(a, b)] = min(a, b)
    count = 0
    for node in range(len(roots)):
        if roots[node] == node:
            roots[node], count = count, count + 1
        else:
            roots[node] = roots[roots[node]]
    return count


def components(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, int]:
    labels = np.arange(count, dtype=np.int64)
    return torch.from_numpy(labels), _label(labels, as_array(first), as_array(second))


def distinct_pairs(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, Tensor]:
    keys = (as_array(first) * count + as_array(second)).ravel()
    keys.sort()
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    keys = keys[is_new]
    rows = keys // max(count, 1)
    return torch.from_numpy(rows), torch.from_numpy(keys - rows * count)


@Loop
def _match(pairs: Any, keys: Any, table: Any, shift: Any) -> int:
    """`table` holds the last position of each key, or -1. Its length is 2^(64 - shift)."""
    count = 0
    for position in range(len(keys)):
        slot = np.int64(np.uint64(keys[position]) * _SPREAD >> shift)
        while table[slot] >= 0 and keys[table[slot]] != keys[position]:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] >= 0:
            pairs[0, count], pairs[1, count], count = table[slot], position, count + 1
        table[slot] = position
    return count


def equal_pairs(keys: Tensor) -> tuple[Tensor, Tensor]:
    bits, pairs = len(keys).bit_length() + 1, np.empty((2, len(keys)), np.int64)
    count = _match(pairs, as_array(keys), np.full(1 << bits, -1), np.uint64(64 - bits))
    return torch.from_numpy(pairs[0, :count]), torch.from_numpy(pairs[1, :count])
