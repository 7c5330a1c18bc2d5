"""Windows: boxes of cells that are small enough to be integrated at once.

A site is a point of integration. Each cell has `per_cell` of them along each axis.
"""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from geometry_models.support.indexing import where
from geometry_models.support.tensors import at_once

#: A range of cells along each axis.
Window = tuple[slice, ...]
#: The most sites in a window, unless two layers of cells already have more.
_MOST_SITES = 1 << 20
#: About this many arrays over the sites of a window are alive while it is integrated.
_LIVE_ARRAYS = 40
#: A window with fewer sites than this costs more than the void that it would leave out.
_FEWEST_SITES = 1 << 16
#: A box is not halved if more than this share of its cells is active.
_FULL_ENOUGH = 0.45


def field_bytes(cells: Sequence[int], per_cell: int, itemsize: int) -> float:
    """The memory that integrating the largest window of a grid takes."""
    sites = math.prod(cells) * per_cell ** len(cells)
    return min(sites, max(_MOST_SITES, 2 * sites / cells[0])) * _LIVE_ARRAYS * itemsize


def slabs(cells: Sequence[int], per_cell: int, corner: Sequence[int] = (0, 0, 0)) -> list[Window]:
    """Cut a box of so many cells, whose first cell is `corner`, into even slabs along axis 0."""
    count, first = cells[0], corner[0]
    most = max(2, _MOST_SITES * count // (math.prod(cells) * per_cell ** len(cells)))
    step = math.ceil(count / math.ceil(count / most))
    rest = [slice(start, start + n) for start, n in zip(corner[1:], cells[1:], strict=False)]
    return [(slice(first + k, first + min(k + step, count)), *rest) for k in range(0, count, step)]


def covering(is_active: Tensor, per_cell: int) -> list[Window]:
    """Windows that hold all active cells of a grid, and few others."""
    # Bytes are reduced many times faster than booleans.
    marks = is_active.byte().cpu()
    return list(_halved(marks, per_cell, at_once(_FEWEST_SITES, is_active), [0] * marks.ndim))


def _halved(is_active: Tensor, per_cell: int, fewest: int, corner: list[int]) -> Iterator[Window]:
    """Shrink a box to the bounds of its active cells, and halve it while it is mostly void."""
    if not (active := int(is_active.count_nonzero())):
        return
    corner, dim = list(corner), is_active.ndim
    for axis in range(dim):
        used = where(is_active.amax([a for a in range(dim) if a != axis])).tolist()
        is_active = is_active.narrow(axis, used[0], used[-1] + 1 - used[0])
        corner[axis] += used[0]
    count = is_active.numel()
    if count * per_cell**dim < 2 * fewest or active > _FULL_ENOUGH * count:
        yield from slabs(is_active.shape, per_cell, corner)
        return
    axis = max(range(dim), key=is_active.size)
    for half in is_active.chunk(2, axis):
        yield from _halved(half, per_cell, fewest, corner)
        corner[axis] += half.shape[axis]
