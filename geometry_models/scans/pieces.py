"""A scan's connected pieces, and the parts of it that a test between two platens acts on.

Voxels connect through their faces only.
"""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from .content import Content
from .placement import world_box
from .voxels import Voxels


class Spanning(NamedTuple):
    """The pieces of a scan that lead from one end to the other."""

    #: The scan of those pieces alone, or None if there is none.
    scan: Voxels | None
    #: The number of the other pieces, and their share of the solid's voxels.
    islands: int
    share: float


def spanning(scan: Voxels, axis: int, is_trimmed: bool) -> Spanning:
    """Keep the pieces that reach both ends along an axis of an upright scan.

    The ends are those of the whole scan. If it `is_trimmed`, they are those of the longest piece,
    and the scan is cropped to them. So specks beyond the solid do not count.
    """
    content, (first, last) = scan._content, scan._window
    axis = int(np.abs(scan._frame[axis, :-1]).argmax())
    start = np.linalg.solve(scan._frame[:, :-1], content.frame[:, -1] - scan._frame[:, -1])
    start = start.round().astype(int)
    labels, count = ndimage.label(content.mask)
    low, high = first[axis] - start[axis], last[axis] - start[axis]
    if is_trimmed:
        ranges = [(x[axis].start, x[axis].stop) for x in ndimage.find_objects(labels)]
        low, high = max(ranges, key=lambda ends: ends[1] - ends[0])
    is_kept = np.zeros(count + 1, bool)
    if low >= 0 and high <= labels.shape[axis]:
        slices = np.moveaxis(labels, axis, 0)
        is_kept[np.intersect1d(slices[low], slices[high - 1])] = True
        is_kept[0] = False
    mask, islands = is_kept[labels], count - int(is_kept.sum())
    share = 1 - np.count_nonzero(mask) / np.count_nonzero(content.mask)
    if not is_kept.any():
        return Spanning(None, islands, share)
    if not (islands or is_trimmed):
        return Spanning(scan, 0, 0.0)
    return Spanning(_cropped(scan, mask, start, axis, slice(low, high)), islands, share)


def loose_share(scan: Voxels, axis: int) -> float:
    """The share of an upright scan's solid voxels that are in pieces which reach neither end of
    its bounds along an axis."""
    mask = scan._content.mask
    labels, count = ndimage.label(mask)
    slices = np.moveaxis(labels, int(np.abs(scan._frame[axis, :-1]).argmax()), 0)
    is_loose = np.arange(count + 1) > 0
    is_loose[slices[[0, -1]]] = False
    return np.count_nonzero(is_loose[labels]) / np.count_nonzero(mask)


def _cropped(scan: Voxels, mask: NDArray, start: NDArray, axis: int, part: slice) -> Voxels:
    """The scan with another `mask`, cut off at a `part` of one axis of its content. `start` [d] is
    the content's first index in the whole array."""
    content, cropped = scan._content, copy.copy(scan)
    window = (*[slice(None)] * axis, part)
    start, continues = start.copy(), content.continues.copy()
    start[axis] += part.start
    continues[axis] = 0
    frame = np.c_[scan._frame[:, :-1], scan._frame @ np.r_[start, 1]]
    cropped._content = Content(
        mask[window], content.grey[window], content.threshold, frame, continues, content.is_blocky
    )
    stop, is_along = start + mask[window].shape, np.arange(len(start)) == axis
    cropped._window = (
        np.where(is_along, start, scan._window[0]),
        np.where(is_along, stop, scan._window[1]),
    )
    cropped._box = world_box(scan._frame, start, stop)
    if scan._tracked is not None:
        cropped._tracked = partial(_tracked_part, scan, window)
    return cropped


def _tracked_part(scan: Voxels, window: tuple[slice, ...]) -> Tensor:
    assert scan._tracked is not None
    return scan._tracked()[window]
