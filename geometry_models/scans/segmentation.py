"""From voxel values to a mask, and to a field whose zero set is the surface between voxels.

Grey values place the surface themselves, where their interpolant meets the threshold. A mask has
only steps, so it is smoothed in a way that keeps its volume and each voxel's side. Large arrays are
worked on in slabs along the first axis, to bound the memory.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from ..support.errors import GeometryError
from ..support.tensors import finite

#: About this many voxels make a slab, but never fewer than 32 layers.
_SLAB = 1 << 21
#: The standard deviation of the Gaussian that smooths a mask, in voxels of the coarsest axis.
_MASK_SIGMA = 0.9
#: The smoothed mask stays this far from 1/2 at each voxel's centre, so that it keeps its side.
_MARGIN = 0.02


def slabs(array: NDArray) -> Iterator[slice]:
    """Slices that divide the first axis into slabs."""
    # A slab is at least 32 slices thick.
    step = max(32, _SLAB // max(1, array[0].size))
    return (slice(start, min(start + step, len(array))) for start in range(0, len(array), step))


def _with_halos(array: NDArray, halo: int) -> Iterator[tuple[slice, slice, slice]]:
    """For each slab: its slice, that widened by `halo` layers, and its place in the wider one."""
    for part in slabs(array):
        start = max(0, part.start - halo)
        yield part, slice(start, part.stop + halo), slice(part.start - start, part.stop - start)


def filtered(array: NDArray, function: Callable[[NDArray], NDArray], halo: int) -> NDArray:
    """Apply a filter that reaches `halo` voxels slab by slab, so that its own arrays stay small."""
    result = np.empty(array.shape, np.float32)
    for part, wider, inner in _with_halos(array, halo):
        result[part] = function(array[wider].astype(np.float32))[inner]
    return result


def value_range(array: NDArray) -> tuple[float, float]:
    """The smallest and the largest finite value."""
    if array.dtype.kind != "f":
        return float(array.min()), float(array.max())
    parts = (array[part][np.isfinite(array[part])] for part in slabs(array))
    ends = [end for part in parts if part.size for end in (part.min(), part.max())]
    if not ends:
        raise GeometryError("Every voxel is NaN or infinite.")
    return float(min(ends)), float(max(ends))


def spread_sample(array: NDArray) -> NDArray:
    """The finite values of about a million voxels, on a regular subgrid."""
    stride = max(1, round((array.size / 1e6) ** (1 / array.ndim)))
    values = array[(slice(None, None, stride),) * array.ndim].astype(np.float64).ravel()
    return values[np.isfinite(values)]


def is_two_valued(array: NDArray, low: float, high: float) -> bool:
    """Whether no value lies between `low` and `high`, the ends of the array's range."""
    return not any(((array[p] > low) & (array[p] < high)).any() for p in slabs(array))


def suggested_threshold(array: NDArray) -> float:
    """The threshold of Otsu's method."""
    from skimage.filters import threshold_otsu

    return float(threshold_otsu(spread_sample(array)))


def select(array: NDArray, threshold: Any, label: Any, side: str) -> tuple[NDArray, float | None]:
    """The mask of the solid's voxels, for the arguments of `Voxels`.

    The threshold is returned too if grey values can place the surface between voxels, or else None.
    """
    if threshold is not None and label is not None:
        raise GeometryError("Give a threshold or a label, not both.")
    if side not in ("bright", "dark"):
        raise GeometryError(f"side must be 'bright' or 'dark', not {side!r}.")
    low, high = value_range(array)
    span = f"values run from {low:g} to {high:g}"
    if label is not None:
        return _select_labels(array, label, side, span), None
    is_mask = is_two_valued(array, low, high)
    if threshold is None:
        if not is_mask:
            raise GeometryError(
                f"This is no binary mask ({span}), so say what is solid: a threshold (Otsu's "
                f"method suggests {suggested_threshold(array):g}) or a label."
            )
        threshold = (low + high) / 2 if low < high else 0
    if finite(threshold, "threshold").numel() != 1:
        raise GeometryError(f"threshold must be one number, not {threshold!r}.")
    threshold = float(threshold)
    mask = array > threshold if side == "bright" else array < threshold
    if not mask.any():
        where, remedy = ("above", "lower") if side == "bright" else ("below", "higher")
        raise GeometryError(
            f"The solid is empty: no voxel is {where} the threshold {threshold:g} ({span}). "
            f"Choose a {remedy} threshold; `itd inspect` shows the histogram."
        )
    if low < high and not low <= threshold <= high:
        raise GeometryError(
            f"The threshold {threshold:g} is outside the range ({span}), so every voxel would be "
            "solid. Choose one within it; `itd inspect` shows the histogram."
        )
    return mask, None if is_mask or _has_no_partial_volume(array, mask, threshold) else threshold


def _select_labels(array: NDArray, label: Any, side: str, span: str) -> NDArray:
    if side != "bright":
        raise GeometryError(
            "side goes with a threshold; with labels, list the ones that are solid."
        )
    mask = np.zeros(array.shape, bool)
    for value in (
        finite(list(label) if isinstance(label, set) else label, "label").reshape(-1).tolist()
    ):
        has_label = array == value
        if not has_label.any():
            raise GeometryError(
                f"No voxel has the label {value:g} ({span}); `itd inspect` lists the labels."
            )
        mask |= has_label
    if not mask.any():
        raise GeometryError("The list of labels is empty.")
    return mask


def _crossings(array: NDArray, mask: NDArray) -> NDArray:
    """[4, N]: the values of four voxels in a line across the surface, two on each side.

    In a large array only a sample of the lines is used.
    """
    # The stride leaves lines with about two million voxels along each axis.
    stride = max(1, round((array.size / 2e6) ** (1 / (array.ndim - 1))))
    by_axis = []
    for axis in range(array.ndim):
        lines = (slice(None), *[slice(None, None, stride)] * (array.ndim - 1))
        values, inside = np.moveaxis(array, axis, 0)[lines], np.moveaxis(mask, axis, 0)[lines]
        at, *rest = np.nonzero(inside[1:] != inside[:-1])
        by_axis.append(
            [values[(np.clip(at + k, 0, len(values) - 1), *rest)] for k in (-1, 0, 1, 2)]
        )
    crossings = np.concatenate(by_axis, 1).astype(np.float64)
    return crossings[:, np.isfinite(crossings).all(0)]


def _has_no_partial_volume(array: NDArray, mask: NDArray, threshold: float) -> bool:
    """Whether the values beside the surface say nothing of where it lies between the voxels.

    That is true of label maps, and where the threshold is the background's own value.
    """
    before, first, second, after = _crossings(array, mask)
    if not len(first):
        return True
    # The values are steps if four in five lines are constant on both sides of the surface.
    are_steps = ((before == first) & (second == after)).mean() > 0.8
    return bool(are_steps or ((first == threshold) | (second == threshold)).mean() > 0.5)


def remove_islands(mask: NDArray, smallest: int) -> tuple[NDArray, int]:
    """The mask without its pieces of fewer than `smallest` voxels, and the number of those."""
    labels, count = ndimage.label(mask)
    sizes = sum(np.bincount(labels[p].ravel(), minlength=count + 1) for p in slabs(labels))
    keep = np.asarray(sizes) >= smallest
    keep[0] = False
    if not keep.any():
        raise GeometryError(
            f"The solid is empty: no piece has {smallest} voxels. Lower min_island."
        )
    return keep[labels], count - int(keep.sum())


def _blurred(values: Tensor, sigma: NDArray) -> Tensor:
    """Blur by a Gaussian of `sigma` [d] voxels, cut off at 3 sigma. Edge values repeat."""
    for axis, width in enumerate(sigma.tolist()):
        reach, count = int(3 * width + 0.5), values.shape[axis]
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        first, *rest = (weights / weights.sum()).tolist()
        index = torch.arange(-reach, count + reach, device=values.device).clamp(0, count - 1)
        padded = values.index_select(axis, index)
        values = padded.narrow(axis, 0, count) * first
        for shift, weight in enumerate(rest, 1):
            values.add_(padded.narrow(axis, shift, count), alpha=weight)
    return values


def _smooth_mask(mask: Tensor, sigma: NDArray) -> Tensor:
    """The field of a mask of zeros and ones: negative inside, and smooth across the steps."""
    once = _blurred(mask, sigma)
    # A blur changes the value at a curved step in proportion to its width. In this mix the two
    # changes cancel, so volume is kept.
    mixed = once + (once - _blurred(once, sigma)) / (2**0.5 - 1)
    side = 1 - 2 * mask
    margin = (0.5 - mixed) * side
    # Struts and gaps of one voxel, which smoothing erases, get their width back.
    restored = (-4 * margin - 0.1).clamp(0, 0.5)
    return 1.45 * side * (margin.clamp_min(_MARGIN) + restored)


def mask_field(mask: NDArray, steps: NDArray, continues: NDArray, device: torch.device) -> Tensor:
    """The field of a mask: near the surface, roughly the signed distance in voxels.

    steps: [d], the size of a voxel.
    continues: [d, 2], 1 at the ends where the scan goes on, empty, beyond the mask.
    """
    # Thick slices leave wide terraces, so the finer axes are smoothed over more voxels.
    sigma = _MASK_SIGMA * np.minimum(steps.max() / steps, 3)
    padded, halo = np.pad(mask, continues), 2 * int(3 * sigma[0] + 0.5)
    field = torch.empty(padded.shape, dtype=torch.float16, device=device)
    for part, wider, inner in _with_halos(padded, halo):
        block = torch.from_numpy(padded[wider]).to(device).float()
        field[part] = _smooth_mask(block, sigma)[inner]
    unpadded = (slice(a, a + n) for a, n in zip(continues[:, 0].tolist(), mask.shape, strict=True))
    return field[tuple(unpadded)].contiguous()


def typical_jump(array: NDArray, mask: NDArray) -> float:
    """The upper quartile of the difference between neighbours on the two sides of the surface."""
    _, first, second, _ = _crossings(array, mask)
    return float(np.percentile(np.abs(first - second), 75)) if len(first) else 1.0


def grey_field(array: NDArray, mask: NDArray, threshold: float, jump: float) -> NDArray:
    """The field of grey values: each one's distance from the threshold over `jump`, negative
    inside."""
    # Half precision saves memory, but the surface then follows the values in small steps.
    field = np.empty(array.shape, np.float16 if array.size > 8 * _SLAB else np.float32)
    for part in slabs(array):
        size = np.nan_to_num(
            np.abs(array[part] - np.float64(threshold)).astype(np.float32) / jump, nan=0.5
        )
        # In units of the typical jump. The floor keeps every voxel strictly on its own side.
        field[part] = np.where(mask[part], -1, 1) * size.clip(1e-3, 16)
    return field
