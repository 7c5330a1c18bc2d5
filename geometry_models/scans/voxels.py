"""A solid in an array of voxels or pixels.

The level's sign comes from the interpolated field of `Content`. Its size is the true distance to
the field's zero set if the solid is bulky, and otherwise the field times the smallest spacing.
"""

import copy
import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from ..analytic.shapes import box_distance
from ..core.geometry import Geometry
from ..support.errors import GeometryError, GeometryWarning
from ..support.tensors import FLUSH, along, check_count, check_positive, finite
from ..surfaces.surface import Facetting, Surface
from . import segmentation
from .content import Content, interpolate, voxel_indices
from .distance import signed_distance
from .field import Field
from .placement import checked_array, checked_frame, is_aligned, placement_of, shear_of, world_box

#: Restoring its curves moves the surface of grey values by less than this many voxels.
_RESTORED = 0.25
#: A scan that is turned upright loses its shear. Above this many degrees, that gives a warning.
_LEAST_SHEAR = 1
_UPRIGHT = (
    "The oblique scan was turned upright, with its first voxel at the origin. The solution takes "
    "points in that frame; its exports to NIfTI, NRRD and arrays are turned back."
)


def _window(crop: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices of a `crop`, checked against the array's shape."""
    ranges = finite(crop, "crop").cpu().numpy().astype(int)
    if ranges.shape != (len(shape), 2) or not all(
        0 <= start < stop <= n for (start, stop), n in zip(ranges, shape, strict=True)
    ):
        raise GeometryError(
            f"crop must be a (start, stop) per axis within {list(shape)}: {crop!r}."
        )
    return tuple(slice(start, stop) for start, stop in ranges.tolist())


class Voxels(Geometry):
    """The solid in a 3D array of voxels, or a 2D array of pixels.

    array: [nx, ny, nz] or [nx, ny]. A tensor of grey values may require a gradient.
    spacing: the size of a voxel, one length or [d], in any unit.
    origin: the position of the first voxel's centre, one number or [d], in the same unit.
    threshold: the solid is where the values exceed it. An array with two values needs none.
    label: in place of a threshold, the value or the list of values that are solid.
    side: "dark" takes the values below the threshold instead of those above.
    direction: [d, d], whose columns are the unit vectors of the array's axes in the world.
    crop: a (start, stop) of voxel indices for each axis. The voxels kept stay where they are.
    smooth: the standard deviation of a Gaussian blur, in voxels. With 0 the solid is the voxels
        themselves, steps and all.
    min_island: pieces of the solid with fewer voxels than this are removed.

    By default grey values place the surface between the voxels, and a mask is smoothed by about a
    voxel, keeping its volume. NaN is outside, and the solid ends at the array's outer faces.
    `bounds` enclose the solid's voxels, not the whole array.

    >>> mask = torch.zeros(8, 8, 8)
    >>> mask[2:6, 2:6, 2:6] = 1
    >>> gm.Voxels(mask, spacing=0.5).bounds.tolist()
    [[0.75, 0.75, 0.75], [2.75, 2.75, 2.75]]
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
        self._frame = checked_frame(dim, spacing, origin, direction)
        #: The anatomical frame, such as "RAS", which `load` takes from the file.
        self._space: str | None = None
        #: The frame that an oblique scan had, if this is that scan turned upright.
        self._turned_from: list[list[float]] | None = None
        window = tuple(slice(0, n) for n in self._array.shape)
        notes = []
        if crop is not None:
            window = _window(crop, self._array.shape)
            notes.append(f"Cropped to voxels {[(w.start, w.stop) for w in window]}.")
        values = self._array[window]
        if values.dtype.kind == "f" and (missing := np.count_nonzero(np.isnan(values))):
            notes.append(f"{missing} NaN voxels count as outside.")
        mask, surface_value = segmentation.select(values, threshold, label, side)
        is_blocky = smooth == 0 and not isinstance(smooth, bool)
        if is_blocky:
            surface_value = None
        elif smooth is not None:
            check_positive(smooth, "smooth")
            values, mask, surface_value = _smoothed(values, mask, surface_value, side, smooth)
            notes.append(f"Smoothed by a Gaussian of {smooth:g} voxels.")
        if min_island is not None:
            check_count(min_island, "min_island")
            mask, removed = segmentation.remove_islands(mask, min_island)
            notes.append(f"Removed {removed} islands of fewer than {min_island} voxels.")

        start = np.array([w.start for w in window])
        #: The first voxel index of the crop along each axis, and the one past its last.
        self._window = start, start + mask.shape
        # Grey values can put the surface anywhere up to the next voxel's centre.
        tight = _bounding_slices(mask, margin=0 if surface_value is None else 1)
        start = start + [t.start for t in tight]
        frame = np.c_[self._frame[:, :-1], self._frame @ np.r_[start, 1]]
        continues = np.array(
            [(t.start > 0, t.stop < n) for t, n in zip(tight, mask.shape, strict=True)], int
        )
        self._content = Content(
            mask[tight], values[tight], surface_value, frame, continues, is_blocky
        )
        #: Gives the content's grey values from the array as it was given, if gradients are wanted.
        self._tracked: Callable[[], Tensor] | None = None
        #: The tensor that gradients go to, and the count of its changes in place when it was read.
        self._source: tuple[Tensor, int] | None = None
        if isinstance(array, Tensor) and array.requires_grad:
            self._source = array, array._version
            if surface_value is None:
                notes.append("Gradients do not reach the voxels of a mask; give grey values.")
            else:
                cropped = array.reshape(self._array.shape)[window]
                self._tracked = partial(_tracked_grey, cropped, smooth, tight, side)
        self._box = world_box(self._frame, start, start + mask[tight].shape)
        self._steps = np.linalg.norm(frame[:, :-1], axis=0)
        #: True if the array's axes run along the world's, in any order and sense.
        self._is_aligned = is_aligned(frame)
        self._voxel = tuple(np.linalg.norm(frame[:, :-1], axis=1).tolist())
        #: False where the solver cuts at the voxels' outer faces, so that the level need not.
        self._is_clipped = True
        self._is_distance = self._is_costly = self._content.is_bulky
        self._notes = tuple(notes)
        for note in notes:
            warnings.warn(note, GeometryWarning, stacklevel=2)

    @property
    def bounds(self) -> Tensor:
        if self._source is not None and self._source[0]._version != self._source[1]:
            raise GeometryError(
                "The tensor of these Voxels was changed in place, as by an optimiser's step, after "
                "their surface was found. Make the Voxels again from it."
            )
        return self._box.clone()

    @property
    def _domain(self) -> Tensor:
        return world_box(self._frame, *self._window)

    def _level(self, points: Tensor) -> Tensor:
        content = self._content
        index = voxel_indices(content.frame, points)
        level = interpolate(content.field(index.device), index) * float(self._steps.min())
        is_tracked = self._tracked is not None and torch.is_grad_enabled()
        if is_tracked and not self._is_distance:
            level = level + self._field_change(index) * float(self._steps.min())
        if self._is_distance and len(points):
            relative = points.detach().cpu().double() - torch.from_numpy(content.frame[:, -1])
            # Every voxel of a mask keeps its side, so there the field alone gives the sign.
            reach = 0 if content.threshold is None else _RESTORED * float(self._steps.min())
            tracked = (lambda: content.contour(self._slides)[0]) if is_tracked else None
            sides = level.detach().cpu()
            level = signed_distance(content.surface, relative, sides, reach, tracked).to(level)
        if self._is_clipped:
            steps = index.new_tensor(self._steps)
            upper = (index.new_tensor(content.mask.shape) - 0.5) * steps
            level = torch.maximum(level, box_distance(index * steps, -0.5 * steps, upper))
        return level.to(points.dtype)

    def _field_change(self, index: Tensor) -> Tensor:
        """[N] zeros, whose gradients by the grey values are the field's at voxel indices [N, d]."""
        assert self._tracked is not None
        grey = self._tracked()
        return interpolate((grey - grey.detach()).contiguous(), index) / self._content.jump

    def _surface(self, facetting: Facetting) -> Surface:
        return self._content.closed_surface(facetting)

    def _motion(self, surface: Surface) -> Tensor:
        if not surface.uncertainty or surface.error:  # not traced on the voxels themselves
            return super()._motion(surface)
        frame = self._content.frame
        index = voxel_indices(frame, surface.vertices)
        return self._slides(index) @ index.new_tensor(frame[:, :-1]).T

    def _slides(self, index: Tensor) -> Tensor:
        """[V, d] zeros, whose gradients are those of the zero set's vertices at voxel indices
        [V, d]. Each slides along the line between two voxels' centres."""
        content = self._content
        index = index.clamp_min(0).minimum(index.new_tensor(content.mask.shape) - 1)
        # The axis of that line is the one whose index is not whole, beyond rounding.
        is_along = (index - index.round()).abs() > 1e-6
        low, high = (
            interpolate(content.field(x.device), x.where(is_along, index.round()))
            for x in (index.floor(), index.ceil())
        )
        slides = -self._field_change(index) / (high - low).where(is_along.any(1), 1)
        return slides[:, None] * is_along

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
        return self._tracked is not None

    def _flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        return [True] * len(faces) if self._is_aligned else super()._flat_faces(like, faces)

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        if self._is_distance or self._is_clipped:
            return super()._sample(axes, depth)
        # The voxel axes run along the world's, so interpolation separates.
        frame = self._content.frame
        order = np.abs(frame[:, :-1]).argmax(1).tolist()
        values = self._content.field(axes[0].device).permute(order)
        for axis, (coordinates, source) in enumerate(zip(axes, order, strict=True)):
            last = values.shape[axis] - 1
            index = ((coordinates - frame[axis, -1]) / frame[axis, source]).clamp(0, last)
            # Nodes that are voxels' centres but for rounding need no interpolation.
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
        vars(upright).pop("_values", None)
        upright._turned_from, upright._notes = self._frame.tolist(), (*self._notes, _UPRIGHT)
        if (shear := shear_of(self._frame)) > _LEAST_SHEAR:
            note = (
                f"The scan's voxels are sheared by {shear:.1f} degrees, as by a tilted gantry, and "
                "are tested as if they were not. Resample the scan on perpendicular axes."
            )
            upright._notes += (note,)
            warnings.warn(note, GeometryWarning, stacklevel=2)
        upright._frame = np.c_[np.diag(self._steps), np.zeros(self.dim)]
        frame = np.c_[np.diag(self._steps), start * self._steps]
        upright._content = Content(
            content.mask,
            content.grey,
            content.threshold,
            frame,
            content.continues,
            content.is_blocky,
        )
        upright._box = world_box(upright._frame, start, start + content.mask.shape)
        upright._is_aligned, upright._voxel = True, tuple(self._steps.tolist())
        return upright

    @cached_property
    def _values(self) -> Field:
        """The whole array as it was given, in its place."""
        return Field(self._array, **placement_of(self._frame))

    def _solid_values(self) -> list[float]:
        """The distinct values of the array within the solid."""
        grey, mask = self._content.grey, self._content.mask
        by_slab = [np.unique(grey[part][mask[part]]) for part in segmentation.slabs(mask)]
        return np.unique(np.concatenate(by_slab)).astype(np.float64).tolist()

    def _nearest_voxels(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For points [N, d], the index [N, d] in the content of the nearest voxel of the solid, or
        of any if none is near; and the numbers of the points that do not lie in a solid voxel."""
        content = self._content
        index = voxel_indices(content.frame, points.detach())
        last = index.new_tensor(content.mask.shape) - 1
        index = index.clamp_min(0).minimum(last)
        mask, nearest = content.mask_on(points.device), index.round().long()
        # The smooth surface leaves the solid's voxels a little.
        beside = (~mask[nearest.unbind(1)]).nonzero()[:, 0]
        shifts = index.new_tensor(list(itertools.product((0, 1), repeat=self.dim)))
        around = (index[beside, None].floor() + shifts).minimum(last).long()
        apart = (around - index[beside, None]).square().sum(2) + self.dim * ~mask[around.unbind(2)]
        closest = around.take_along_dim(apart.argmin(1)[:, None, None], 1)[:, 0]
        return nearest.index_copy_(0, beside, closest), beside

    def _nearest_values(self, points: Tensor) -> Tensor:
        """The array's value in the nearest voxel of the solid, or NaN if none is near."""
        values = self._content.solid_values.to(points.device)
        return values[self._nearest_voxels(points)[0].unbind(1)].to(points)


def _smoothed(
    values: NDArray, mask: NDArray, threshold: float | None, side: str, sigma: float
) -> tuple[NDArray, NDArray, float]:
    """The values, mask and threshold after a blur. With no threshold, the mask is blurred."""
    if threshold is None:
        values, threshold, side = mask, 0.5, "bright"

    def blur(block: NDArray) -> NDArray:
        return ndimage.gaussian_filter(np.nan_to_num(block, nan=threshold), sigma, mode="nearest")

    values = segmentation.filtered(values, blur, int(4 * sigma + 0.5))
    mask = values > threshold if side == "bright" else values < threshold
    if not mask.any():
        raise GeometryError(f"The solid is empty after smoothing by {sigma:g} voxels; smooth less.")
    return values, mask, threshold


def _tracked_grey(
    values: Tensor, sigma: float | None, part: tuple[slice, ...], side: str
) -> Tensor:
    """The values as the field takes them: smoothed, cut to the solid, and rising outward."""
    values = values.nan_to_num(0)
    for axis, count in enumerate(values.shape if sigma else ()):
        blur = ndimage.gaussian_filter1d(np.eye(count), sigma, axis=0, mode="nearest")
        values = (values.movedim(axis, -1) @ values.new_tensor(blur.T)).movedim(-1, axis)
    return -values[part] if side == "bright" else values[part]


def _bounding_slices(mask: NDArray, margin: int) -> tuple[slice, ...]:
    """The slices of the smallest box that holds the mask, widened by `margin` voxels."""
    axes = range(mask.ndim)
    used = [np.flatnonzero(mask.any(tuple(b for b in axes if b != a))) for a in axes]
    return tuple(slice(max(0, u[0] - margin), u[-1] + 1 + margin) for u in used)
