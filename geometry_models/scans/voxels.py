"""A solid in an array of voxels or pixels."""

import copy
import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from ..analytic.shapes import box_distance
from ..core.geometry import Geometry
from ..support.errors import GeometryError, GeometryWarning
from ..support.tensors import FLUSH, along, check_count, check_positive, finite, per_axis
from ..surfaces.contour import contour, restore_curves
from ..surfaces.triangles import Triangles
from . import segmentation

# A solid with more surface than this, per voxel or in all, has no depth worth a distance tree.
_MOST_SURFACE_SHARE = 0.3
_MOST_SURFACE = 1_000_000


def checked_array(array: Any) -> NDArray:
    values = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.dtype.kind not in "biuf":
        raise GeometryError(f"Voxels must be real numbers, one each; their type is {values.dtype}.")
    if values.ndim not in (2, 3) or values.size == 0:
        raise GeometryError(
            f"Voxels need a 2D or 3D array with one value each; the shape is {list(values.shape)}."
        )
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _frame(dim: int, spacing: Any, origin: Any, direction: Any) -> NDArray:
    """[d, d + 1]: the map from voxel indices to world coordinates."""
    steps = per_axis(spacing, dim, "spacing").detach().cpu().double().numpy()
    if not (steps > 0).all():
        raise GeometryError(f"spacing must be positive, not {steps.tolist()}.")
    axes = np.eye(dim) if direction is None else finite(direction, "direction").cpu().numpy()
    if axes.shape != (dim, dim) or abs(np.linalg.det(axes)) < 1e-3:
        raise GeometryError(f"direction must be {dim} independent unit vectors, as columns.")
    return np.c_[axes * steps, per_axis(origin, dim, "origin").detach().cpu().double().numpy()]


def _window(crop: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    ranges = finite(crop, "crop").cpu().numpy().astype(int)
    if ranges.shape != (len(shape), 2) or not all(
        0 <= start < stop <= n for (start, stop), n in zip(ranges, shape, strict=True)
    ):
        raise GeometryError(
            f"crop must be a (start, stop) per axis within {list(shape)}: {crop!r}."
        )
    return tuple(slice(start, stop) for start, stop in ranges.tolist())


class _Content:
    """The voxels around the solid, and what is derived from them when first needed."""

    def __init__(
        self,
        mask: NDArray,
        grey: NDArray,
        threshold: float | None,
        frame: NDArray,
        goes_on: NDArray,
    ) -> None:
        self.mask, self.grey, self.threshold, self.frame = mask, grey, threshold, frame
        self.goes_on = goes_on

    @cached_property
    def field(self) -> Tensor:
        if self.threshold is None:
            return torch.from_numpy(
                segmentation.mask_field(
                    self.mask, np.linalg.norm(self.frame[:, :-1], axis=0), self.goes_on
                )
            )
        return torch.from_numpy(segmentation.grey_field(self.grey, self.mask, self.threshold))

    @cached_property
    def is_bulky(self) -> bool:
        axes = range(self.mask.ndim)
        crossings = sum(int(np.count_nonzero(np.diff(self.mask, axis=a))) for a in axes)
        share = crossings / int(np.count_nonzero(self.mask))
        return 0 < crossings < _MOST_SURFACE and (share < _MOST_SURFACE_SHARE or crossings < 50_000)

    @cached_property
    def surface(self) -> Triangles:
        """Relative to the first voxel. It runs on past the outer voxels, where the solid is cut."""
        field = self.field.numpy()
        pieces, count = [], 0
        for part in segmentation.slabs(field):
            rows = np.arange(part.start - 1, part.stop + (part.stop == len(field)))
            block = field[rows.clip(0, len(field) - 1)].astype(np.float32)
            block = np.pad(block, [(0, 0)] + [(1, 1)] * (field.ndim - 1), mode="edge")
            if block.min() < 0 < block.max():
                vertices, faces = contour(block)
                vertices = restore_curves(vertices, faces)
                vertices[:, 0] += part.start
                pieces.append(((vertices - 1) @ self.frame[:, :-1].T, faces + count))
                count += len(vertices)
        return Triangles(*map(np.concatenate, zip(*pieces, strict=True)))


class Voxels(Geometry):
    """Array axes are x, y, z, and `origin` is the centre of the first voxel.

    The solid is `array > threshold` (`<` with side="dark"), or the voxels with a `label`.
    `direction` has the world directions of the array's axes as columns. `crop` is a (start, stop)
    per axis, `smooth` a Gaussian's width in voxels, `min_island` the fewest voxels a piece keeps.
    """

    def __init__(
        self,
        array: Any,
        *,
        spacing: Any = 1,
        origin: Any = 0,
        threshold: float | None = None,
        label: Any = None,
        side: str = "bright",
        direction: Any = None,
        crop: Any = None,
        smooth: float | None = None,
        min_island: int | None = None,
    ) -> None:
        self._array = checked_array(array)
        dim = self._array.ndim
        self._frame = _frame(dim, spacing, origin, direction)
        self._space: str | None = None
        window = tuple(slice(0, n) for n in self._array.shape)
        notes = []
        if crop is not None:
            window = _window(crop, self._array.shape)
            notes.append(f"Cropped to voxels {[(w.start, w.stop) for w in window]}.")
        values = self._array[window]
        if values.dtype.kind == "f" and (missing := np.count_nonzero(np.isnan(values))):
            notes.append(f"{missing} NaN voxels count as outside.")
        mask, level = segmentation.select(values, threshold, label, side)
        if smooth is not None:
            check_positive(smooth, "smooth")
            values, mask, level = _smoothed(values, mask, level, side, smooth)
            notes.append(f"Smoothed by a Gaussian of {smooth:g} voxels.")
        if min_island is not None:
            check_count(min_island, "min_island")
            mask, removed = segmentation.remove_islands(mask, min_island)
            notes.append(f"Removed {removed} islands of fewer than {min_island} voxels.")

        start = np.array([w.start for w in window])
        self._window = start, start + mask.shape
        # Grey values can put the surface anywhere up to the next voxel's centre.
        tight = _around(mask, margin=0 if level is None else 1)
        start = start + [t.start for t in tight]
        frame = np.c_[self._frame[:, :-1], self._frame @ np.r_[start, 1]]
        goes_on = np.array(
            [(t.start > 0, t.stop < n) for t, n in zip(tight, mask.shape, strict=True)], int
        )
        self._content = _Content(mask[tight], values[tight], level, frame, goes_on)
        self._box = self._world_box(start, start + mask[tight].shape)
        self._steps = np.linalg.norm(frame[:, :-1], axis=0)
        self._is_aligned = np.count_nonzero(np.abs(frame[:, :-1]) > FLUSH * self._steps) == dim
        self._voxel = tuple(np.linalg.norm(frame[:, :-1], axis=1).tolist())
        self._is_clipped = True
        self._is_distance = self._is_costly = self._content.is_bulky
        self._notes = tuple(notes)
        for note in notes:
            warnings.warn(note, GeometryWarning, stacklevel=2)

    def _world_box(self, start: NDArray, stop: NDArray) -> Tensor:
        ends = np.array(list(itertools.product(*zip(start - 0.5, stop - 0.5, strict=True))))
        world = ends @ self._frame[:, :-1].T + self._frame[:, -1]
        return torch.from_numpy(np.stack([world.min(0), world.max(0)]))

    @property
    def bounds(self) -> Tensor:
        return self._box.clone()

    @property
    def _domain(self) -> Tensor:
        return self._world_box(*self._window)

    def _level(self, points: Tensor) -> Tensor:
        content = self._content
        index = _indices(content.frame, points)
        level = _interpolate(content.field, index) * float(self._steps.min())
        if self._is_distance and len(points):
            relative = points.detach().cpu().double().numpy() - content.frame[:, -1]
            distance = content.surface.closest(relative)[0]
            level = torch.from_numpy(distance).to(level).copysign(level)
        if self._is_clipped:
            steps = index.new_tensor(self._steps)
            upper = (index.new_tensor(content.mask.shape) - 0.5) * steps
            level = torch.maximum(level, box_distance(index * steps, -0.5 * steps, upper))
        return level.to(points.dtype)

    def _within(self, box: Tensor) -> Geometry:
        box = box.detach().cpu()
        slack = FLUSH * (box[1] - box[0]).max()
        covers = (self._box[0] <= box[0] + slack).all() and (self._box[1] >= box[1] - slack).all()
        opened = copy.copy(self)
        opened._is_clipped = not (covers and self._is_aligned)
        return opened

    def _near_field(self) -> Geometry:
        near = copy.copy(self)
        near._is_distance = near._is_costly = False
        return near

    def _requires_grad(self, points: Tensor) -> bool:
        return False

    def _flat_faces(self, like: Tensor) -> list[bool]:
        return [True] * 2 * self.dim if self._is_aligned else super()._flat_faces(like)

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        if self._is_distance or self._is_clipped:
            return super()._sample(axes, depth)
        # The voxel axes run along the world's, so interpolation separates.
        frame = self._content.frame
        order = np.abs(frame[:, :-1]).argmax(1).tolist()
        values = self._content.field.to(axes[0].device).permute(order)
        for axis, (coordinates, source) in enumerate(zip(axes, order, strict=True)):
            last = values.shape[axis] - 1
            index = ((coordinates - frame[axis, -1]) / frame[axis, source]).clamp(0, last)
            below = (index + 1e-6).floor().long()
            weight = along(index - below, axis, self.dim).float()
            near = values.index_select(axis, below).float()
            if weight.abs().max() > 1e-5:
                near = near.lerp(
                    values.index_select(axis, (below + 1).clamp_max(last)).float(), weight
                )
            values = near
        return values * float(self._steps.min())

    def _upright(self) -> "Voxels":
        """An oblique scan in the frame of its own axes."""
        if self._is_aligned:
            return self
        content, upright = self._content, copy.copy(self)
        start = np.linalg.solve(
            self._frame[:, :-1], content.frame[:, -1] - self._frame[:, -1]
        ).round()
        upright._frame = np.c_[np.diag(self._steps), np.zeros(self.dim)]
        frame = np.c_[np.diag(self._steps), start * self._steps]
        upright._content = _Content(
            content.mask, content.grey, content.threshold, frame, content.goes_on
        )
        upright._box = upright._world_box(start, start + content.mask.shape)
        upright._is_aligned, upright._voxel = True, tuple(self._steps.tolist())
        return upright

    def _solid_values(self) -> list[float]:
        """The distinct values of the array within the solid."""
        grey, mask = self._content.grey, self._content.mask
        found = [np.unique(grey[part][mask[part]]) for part in segmentation.slabs(mask)]
        return np.unique(np.concatenate(found)).astype(np.float64).tolist()

    def _nearest_values(self, points: Tensor) -> Tensor:
        """The array's value in the voxel that holds each point."""
        index = _indices(self._frame, points).detach().round().long().cpu().numpy()
        found = self._array[tuple(index.clip(0, np.array(self._array.shape) - 1).T)]
        return torch.from_numpy(found.astype(np.float64)).to(points)


def _smoothed(
    values: NDArray, mask: NDArray, level: float | None, side: str, sigma: float
) -> tuple[NDArray, NDArray, float]:
    if level is None:
        values, level, side = mask, 0.5, "bright"
    fill = level

    def blur(block: NDArray) -> NDArray:
        return ndimage.gaussian_filter(np.nan_to_num(block, nan=fill), sigma, mode="nearest")

    values = segmentation.filtered(values, blur, int(4 * sigma + 0.5), np.float32)
    mask = values > level if side == "bright" else values < level
    if not mask.any():
        raise GeometryError(f"The solid is empty after smoothing by {sigma:g} voxels; smooth less.")
    return values, mask, level


def _around(mask: NDArray, margin: int) -> tuple[slice, ...]:
    axes = range(mask.ndim)
    used = [np.flatnonzero(mask.any(tuple(b for b in axes if b != a))) for a in axes]
    return tuple(slice(max(0, u[0] - margin), u[-1] + 1 + margin) for u in used)


def _indices(frame: NDArray, points: Tensor) -> Tensor:
    points = points.double()
    inverse = points.new_tensor(np.linalg.inv(frame[:, :-1]))
    return (points - points.new_tensor(frame[:, -1])) @ inverse.T


def _interpolate(field: Tensor, index: Tensor) -> Tensor:
    """Multilinear, and constant beyond the outer voxels."""
    last = index.new_tensor(field.shape) - 1
    index = torch.minimum(index.clamp_min(0), last)
    below = index.floor()
    strides = index.new_tensor(field.stride())
    places = (below @ strides).long()[None]
    for axis in range(field.ndim):
        onward = (below[:, axis] < last[axis]) * field.stride(axis)
        places = torch.cat([places, places + onward])
    values = field.reshape(-1)[places.cpu()].to(index)
    for axis in reversed(range(field.ndim)):
        near, far = values.chunk(2)
        values = near.lerp(far, index[:, axis] - below[:, axis])
    return values[0]
