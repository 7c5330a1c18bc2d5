"""Boxes of cells, small enough to be integrated at once."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from geometry_models.support.tensors import at_once

Window = tuple[slice, ...]
_MOST_SITES = 1 << 20
_LIVE_ARRAYS = 40
#: With fewer sites, a further window costs more than the void that it leaves out.
_FEWEST_SITES = 1 << 16


def field_bytes(cells: Sequence[int], per_cell: int, itemsize: int) -> float:
    """For the arrays over the sites of one window."""
    sites = math.prod(cells) * per_cell ** len(cells)
    return min(sites, max(_MOST_SITES, 2 * sites / cells[0])) * _LIVE_ARRAYS * itemsize


def slabs(cells: Sequence[int], per_cell: int, corner: Sequence[int] = (0, 0, 0)) -> list[Window]:
    """All of a box, in parts along axis 0."""
    count, first = cells[0], corner[0]
    step = max(2, _MOST_SITES * count // (math.prod(cells) * per_cell ** len(cells)))
    step = math.ceil(count / math.ceil(count / step))
    rest = [slice(start, start + n) for start, n in zip(corner[1:], cells[1:], strict=False)]
    return [(slice(first + k, first + min(k + step, count)), *rest) for k in range(0, count, step)]


def covering(is_active: Tensor, per_cell: int) -> list[Window]:
    """Windows that hold the marked cells and few others, by halving what is mostly void."""
    # Bytes are reduced many times faster than booleans.
    marks, fewest = is_active.byte().cpu(), at_once(_FEWEST_SITES, is_active)
    return list(_halved(marks, per_cell, fewest, [0] * marks.ndim))


def _halved(is_active: Tensor, per_cell: int, fewest: int, corner: list[int]) -> Iterator[Window]:
    if not (active := int(is_active.count_nonzero())):
        return
    corner, dim = list(corner), is_active.ndim
    for axis in range(dim):
        used = is_active.amax([a for a in range(dim) if a != axis]).nonzero()[:, 0].tolist()
        is_active = is_active.narrow(axis, used[0], used[-1] + 1 - used[0])
        corner[axis] += used[0]
    count = is_active.numel()
    if count * per_cell**dim < 2 * fewest or active > 0.45 * count:
        yield from slabs(is_active.shape, per_cell, corner)
        return
    axis = max(range(dim), key=is_active.size)
    for half in is_active.chunk(2, axis):
        yield from _halved(half, per_cell, fewest, corner)
        corner[axis] += half.shape[axis]
