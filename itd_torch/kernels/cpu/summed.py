"""For a field of one component, all terms of a cut cell summed into one symmetric matrix.

A term takes a product with its mass matrix for each of its fluxes: three in the interior, one for
a spring, and seven on a slanted wall that is held. Their sum takes one product, and no more memory
than two terms. For a displacement it would be nine times as large, and slower to read than that.

The matrix acts on the cell's polynomials. It is kept as the square blocks on and below its
diagonal, each as wide as the polynomials along one axis, with a cell in each lane.
"""

from typing import Any

import numpy as np

from .compiling import Loop, inlined
from .vectors import along_axes, get, load, on_stack, opaque, splat, store, vectors_like


def entry_count(width: int, dim: int) -> int:
    """The numbers that are kept of one matrix, for `width` polynomials an axis."""
    lines = width ** (dim - 1)
    return lines * (lines + 1) // 2 * width**2


def from_masses(
    trials: np.ndarray, tests: np.ndarray, pairs: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sparse map from the distinct entries of a mass matrix to a term's part of the sum.

    trials, tests: [fluxes, G, G], from the polynomials to each flux.
    pairs: [G, G], where each entry of a mass matrix is among the distinct ones.
    Returns the places [k, 2] in the sum and in the mass matrix, and the factors [k].
    """
    places, factors = [], []
    for trial, test in zip(trials, tests, strict=True):
        (g, i), (h, j) = test.nonzero(), trial.nonzero()
        left, right = (i[:, None] // width >= j // width).nonzero()
        g, i, h, j = g[left], i[left], h[right], j[right]
        block = i // width * (i // width + 1) // 2 + j // width
        places.append(np.stack([(block * width + i % width) * width + j % width, pairs[g, h]], 1))
        factors.append(test[g, i] * trial[h, j])
    return np.concatenate(places).astype(np.uint32), np.concatenate(factors)


@Loop
def add_term(
    first: int,
    last: int,
    storage: Any,
    offsets: Any,
    weights: Any,
    table: Any,
    axes: Any,
    places: Any,
    factors: Any,
) -> None:
    """Adds a term to the matrices at `offsets`. Each has a row of `weights` at the Gauss points,
    which the `table` turns into a mass matrix. The rest is what `from_masses` gives."""
    distinct, points = len(table) ** len(axes), len(table[0]) ** len(axes)
    masses, spare = vectors_like(storage, distinct), vectors_like(storage, 2 * distinct)
    for block in range(first, last):
        along_axes(table, axes, weights, block * points, masses, 0, spare)
        offset = offsets[block]
        for entry in range(len(factors)):
            i, j = offset + get(places, 2 * entry), get(places, 2 * entry + 1)
            store(storage, i, load(storage, i) + splat(storage, factors[entry]) * load(masses, j))


@inlined
def add_image(storage: Any, offset: int, line: Any, size: int, source: Any, target: Any) -> None:
    """Adds the matrix at `offset` times `size` polynomials to the target. `line` is a tuple as long
    as the polynomials along an axis."""
    zero, width = splat(source, 0), len(line)
    given, totals = on_stack(zero, line), on_stack(zero, line)
    for i in range(0, opaque(size), width):
        for a in range(width):
            given[a], totals[a] = load(source, i + a), load(target, i + a)
        # A block below the diagonal also stands for its transpose above.
        for j in range(0, i, width):
            for b in range(width):
                x, mirrored = load(source, j + b), load(target, j + b)
                for a in range(width):
                    entry = load(storage, offset + a * width + b)
                    totals[a] = totals[a] + entry * x
                    mirrored += entry * given[a]
                store(target, j + b, mirrored)
            offset += width * width
        for a in range(width):
            for b in range(width):
                totals[a] = totals[a] + load(storage, offset + a * width + b) * given[b]
            store(target, i + a, totals[a])
        offset += width * width
