"""Mass matrices of cut cells, a cell in each lane.

An entry depends only on the pair of polynomials along each axis, so quadratics have 6^3 distinct
ones. A product with the matrix costs half as much as a round trip to the 5^3 Gauss points.
"""

from functools import cache, reduce
from typing import Any

import numpy as np

from .compiling import inlined
from .vectors import Table, as_table, get, load, on_stack, splat, store


@cache
def entry_numbers(size: int, dim: int) -> np.ndarray:
    """[G, G]: where each entry is among the distinct ones, for `size` polynomials an axis."""
    first, second = np.triu_indices(size)
    line = np.zeros((size, size), np.uint32)
    line[first, second] = line[second, first] = np.arange(len(first))

    def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        found = left[:, None, :, None] * len(first) + right[:, None]
        return found.reshape(len(left) * size, -1)

    return reduce(joined, [line] * dim)


def entry_table(line: np.ndarray) -> Table:
    """What turns weights into the distinct entries along an axis, for polynomials [points, P]."""
    first, second = np.triu_indices(line.shape[1])
    return as_table((line[:, first] * line[:, second]).T)


@inlined
def times_mass(
    masses: Any, offset: int, entries: Any, line: Any, count: int, source: Any, target: Any
) -> None:
    """Multiplies `count` polynomials by the mass matrices at `offset`. `line` is a tuple as long as
    the polynomials along an axis.

    One line of results for each of three polynomials is summed at once, so that each number that
    is loaded serves several products.
    """
    zero, size, width = splat(source, 0), len(entries), len(line)
    a, b, c = on_stack(zero, line), on_stack(zero, line), on_stack(zero, line)
    for start in range(0, (count - count % 3) * size, 3 * size):
        for i in range(0, size, width):
            for k in range(width):
                a[k] = b[k] = c[k] = zero
            for j in range(size):
                x, y = load(source, start + j), load(source, start + size + j)
                z = load(source, start + 2 * size + j)
                for k in range(width):
                    entry = load(masses, offset + get(entries, j * size + i + k))
                    a[k], b[k], c[k] = a[k] + entry * x, b[k] + entry * y, c[k] + entry * z
            for k in range(width):
                store(target, start + i + k, a[k])
                store(target, start + size + i + k, b[k])
                store(target, start + 2 * size + i + k, c[k])
    for start in range((count - count % 3) * size, count * size, size):
        for i in range(0, size, width):
            for k in range(width):
                a[k] = zero
            for j in range(size):
                x = load(source, start + j)
                for k in range(width):
                    a[k] = a[k] + load(masses, offset + get(entries, j * size + i + k)) * x
            for k in range(width):
                store(target, start + i + k, a[k])
