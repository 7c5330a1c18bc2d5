"""Mass matrices of cut cells, a cell in each lane.

An entry depends only on the pair of polynomials along each axis, so quadratics have 6^3 distinct
ones. A product with the matrix costs half as much as a round trip to the 5^3 Gauss points.
"""

from functools import cache, reduce
from typing import Any

import numpy as np

from .compiling import inlined
from .vectors import Table, as_table, get, load, splat, store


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
    masses: Any, offset: int, pairs: Any, size: int, count: int, source: Any, target: Any
) -> None:
    """Multiplies `count` polynomials, each of `size` vectors, by the mass matrices at `offset`."""
    zero, row = splat(source, 0), 0
    while row + 3 <= count:  # Three share each load of an entry.
        start = row * size
        for i in range(size):
            a = b = c = zero
            for j in range(size):
                entry = load(masses, offset + get(pairs, i * size + j))
                a += entry * load(source, start + j)
                b += entry * load(source, start + size + j)
                c += entry * load(source, start + 2 * size + j)
            store(target, start + i, a)
            store(target, start + size + i, b)
            store(target, start + 2 * size + i, c)
        row += 3
    for start in range(row * size, count * size, size):
        for i in range(size):
            a = zero
            for j in range(size):
                a += load(masses, offset + get(pairs, i * size + j)) * load(source, start + j)
            store(target, start + i, a)
