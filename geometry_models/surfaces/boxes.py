"""The pairs of boxes that overlap, by descending two trees of boxes level by level."""

import numpy as np
from numpy.typing import NDArray

#: The bits of each coordinate in a Morton code.
_BITS = 10


def _morton_codes(points: NDArray) -> NDArray:
    """[N]: numbers whose order keeps near points [N, 3] together."""
    cells = (points - points.min(0)) / (np.ptp(points, axis=0).max() + 1e-300) * (2**_BITS - 1)
    spread = sum((np.arange(2**_BITS) >> bit & 1) << 3 * bit for bit in range(_BITS))
    return np.asarray(spread)[cells.astype(int)] @ [1, 2, 4]


def _tree(boxes: NDArray, groups: NDArray, depth: int) -> tuple[NDArray, list[NDArray]]:
    """The order of the leaves, and each level's boxes from the root down.

    A level holds [2 k, nodes]: the lower corners, then the upper ones negated. Node n has the
    children 2 n and 2 n + 1, and a node that is lacking is an empty box.
    """
    order = np.lexsort((_morton_codes(boxes[:, :, :3].mean(1)), groups))
    levels = [np.ascontiguousarray(np.c_[boxes[order, 0], -boxes[order, 1]].T)]
    for _ in range(depth):
        if levels[-1].shape[1] % 2:
            levels[-1] = np.c_[levels[-1], np.full(len(levels[-1]), np.inf)]
        levels.append(np.minimum(levels[-1][:, ::2], levels[-1][:, 1::2]))
    return order, levels[::-1]


def overlapping(
    first: NDArray, second: NDArray, groups: tuple[NDArray, NDArray]
) -> tuple[NDArray, NDArray]:
    """The numbers i and j of the boxes `first` [M, 2, k] and `second` [N, 2, k] that overlap.

    The first three of the k coordinates are those of space. Only pairs with groups[0][i] <
    groups[1][j] are returned, so that a set can be searched against itself.
    """
    if not len(first) or not len(second):
        return np.zeros(0, int), np.zeros(0, int)
    depth = max(len(first), len(second)).bit_length()
    # The groups are one more coordinate, on which [g + 1, inf) must meet (-inf, g'].
    ends = [
        np.c_[groups[0] + 1, np.full(len(first), np.inf)],
        np.c_[np.full(len(second), -np.inf), groups[1]],
    ]
    (rows, left), (columns, right) = (
        _tree(np.concatenate([boxes, end[..., None]], 2), group, depth)
        for boxes, end, group in zip((first, second), ends, groups, strict=True)
    )
    i = j = np.zeros(1, int)
    for ours, theirs in zip(left[1:], right[1:], strict=True):
        i, j = (2 * i[:, None] + [0, 0, 1, 1]).ravel(), (2 * j[:, None] + [0, 1, 0, 1]).ravel()
        is_met = np.ones(len(i), bool)
        for lower, upper in zip(ours, -np.roll(theirs, len(theirs) // 2, 0), strict=True):
            is_met &= lower.take(i) <= upper.take(j)
        i, j = i[is_met], j[is_met]
    return rows[i], columns[j]
