"""Mass matrices of cut cells, a cell in each lane, kept as their distinct entries."""

from typing import Any

from .compiling import inlined
from .vectors import get, load, on_stack, splat, store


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
