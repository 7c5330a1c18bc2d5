"""DICOM folders and multi-frame files, as evenly spaced stacks.

The frames are grouped into stacks by series, size and orientation, and one stack is chosen. It is
sorted along its normal, and its step comes from the frames' positions. If each position occurs
several times, as with time points or echoes, those "sets" become channels.
"""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .dicom_frames import Frame, frames_of, stored_values
from .scan import Request, Scan, diagonal, rescaled
from .slices import natural_order

#: Slices are evenly spaced if no step differs from the median by more than this share of it.
_STEP_TOLERANCE = 0.02


def read_dicom(files: list[Path], request: Request) -> Scan:
    notes: list[str] = []
    # pydicom's warnings quote tag values, which may identify a patient.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stacks = _stacks(
            [x for path in sorted(files, key=natural_order) for x in frames_of(path, notes)]
        )
        names = [f"{len(x)} slices of {x[0].size[0]} x {x[0].size[1]}" for x in stacks]
        frames = request.choose(stacks, list(map(len, stacks)), names, notes)
        first = frames[0]
        request.check_size((*first.size, len(frames)))
        if len(frames) == 1:
            notes.append("A single DICOM slice is read as a 2D image, in its own plane.")
            array = _values(frames, request, notes)[..., 0]
            return Scan(array, diagonal(first.pixel), unit="mm", notes=notes)
        frames, sets, origin, step = _ordered(frames, notes)
        array = _values(frames, request, notes).reshape(*first.size, -1, sets, order="F")
    axes = np.c_[first.orientation.T * np.nan_to_num(first.pixel, nan=1), step]
    is_spaced = bool(np.isfinite(first.pixel).all())
    notes = list(dict.fromkeys(notes))
    return Scan(array, axes, origin, "LPS", "mm", has_spacing=is_spaced, notes=notes)


def _stacks(frames: list[Frame]) -> list[list[Frame]]:
    """Group frames by series, size and orientation, so a scout is a stack of its own. Copies count
    once."""
    if not frames:
        raise GeometryError("No DICOM file there holds an image; they may be truncated.")
    unique: dict[object, Frame] = {}
    for x in frames:
        is_told_apart = x.position is not None or x.instance is not None
        key = x.series, x.identity, x.place, x.instance, str(x.position), is_told_apart or x.path
        unique.setdefault(key, x)
    stacks: list[list[Frame]] = []
    for frame in sorted(unique.values(), key=lambda x: x.series):
        for stack in stacks:
            first = stack[0]
            # Direction cosines within 1e-3 are the same orientation.
            if (first.series, first.size) == (frame.series, frame.size) and (
                np.abs(first.orientation - frame.orientation).max() < 1e-3
            ):
                stack.append(frame)
                break
        else:
            stacks.append([frame])
    return stacks


def _ordered(frames: list[Frame], notes: list[str]) -> tuple[list[Frame], int, NDArray, NDArray]:
    """The frames set by set along the normal, the number of sets, the first position and the step
    [3]."""
    first, normal = frames[0], np.cross(*frames[0].orientation)
    frames = sorted(frames, key=lambda x: x.instance or 0)
    # Spacings within 0.1% are the same.
    if any(not np.allclose(x.pixel, first.pixel, rtol=1e-3, equal_nan=True) for x in frames):
        raise GeometryError("Slices of the series differ in their pixel spacing; keep one stack.")
    positions = np.array([x.position for x in frames if x.position is not None])
    if len(positions) < len(frames) or not np.ptp(positions, axis=0).any():
        _check_numbers(frames, notes)
        return frames, 1, positions[0] if len(positions) else np.zeros(3), first.gap * normal
    heights = positions @ normal
    levels = np.sort(heights)
    # Heights closer than a thousandth of the largest gap are one level.
    levels = levels[np.diff(levels, prepend=-np.inf) > 1e-3 * np.diff(levels).max()]
    level = np.searchsorted(levels, heights, "right") - 1
    counts = np.bincount(level)
    if len(levels) < 2 or counts.min() != counts.max():
        raise GeometryError(
            "Some slices share one position, and others do not (time points or echoes); keep one "
            "set."
        )
    order = np.argsort(level, kind="stable").reshape(len(levels), -1).T
    origin, step = _even_step(positions[order[0]], normal, notes)
    tilt = np.degrees(np.arccos(min(1.0, step @ normal / np.linalg.norm(step))))
    # A tilt under 0.1 degrees is not worth a note.
    if tilt > 0.1:
        notes.append(f"The gantry is tilted by {tilt:.1f} degrees; the shear is accounted for.")
    return [frames[place] for place in order.ravel()], len(order), origin, step


def _check_numbers(frames: list[Frame], notes: list[str]) -> None:
    """For frames without positions: refuse a gap in InstanceNumber, and note what orders them."""
    numbers = [x.instance for x in frames if x.place == 0]
    if len(numbers) == 1:
        return
    if None in numbers or len(set(numbers)) < len(numbers):
        notes.append(
            "The slices have no positions or numbers; they are in the order of their names."
        )
        return
    steps = np.diff(np.array(numbers))
    if steps.max() > steps.min():
        raise GeometryError(
            f"A slice is missing after InstanceNumber {numbers[steps.argmax()]}. Restore the "
            "series, or keep an unbroken run of it."
        )
    notes.append("The slices have no positions; they are in the order of InstanceNumber.")


def _even_step(positions: NDArray, normal: NDArray, notes: list[str]) -> tuple[NDArray, NDArray]:
    """The first position and the step [3] of sorted positions [n, 3], which must be evenly spaced.

    Positions that are only rounded to few digits are fitted by a line.
    """
    gaps = np.diff(positions @ normal)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    worst = int(np.abs(gaps - usual).argmax())
    if abs(gaps[worst] - usual) <= _STEP_TOLERANCE * usual:
        return positions[0], (positions[-1] - positions[0]) / len(gaps)
    counts = np.arange(len(positions))
    step, origin = np.polyfit(counts, positions, 1)
    moving = positions[:, np.ptp(positions, axis=0) > 0]
    # The number of decimals to which the positions were written, up to 7.
    digits = next((n for n in range(7) if np.abs(moving - moving.round(n)).max() < 1e-9), 7)
    strays = np.abs(origin + counts[:, None] * step - positions).max()
    # Rounding explains strays of a little over half the last digit, but not a double gap.
    if strays < 0.7 * 10.0**-digits and gaps.max() < 1.6 * gaps.min():
        notes.append(
            f"The slices' positions are rounded; an even step of {step @ normal:.4g} fits them."
        )
        return origin, step
    ratio = gaps[worst] / usual
    # A gap of about a whole number of usual ones, two or more, means missing slices.
    cause = (
        "A slice is missing"
        if abs(ratio - round(ratio)) < 0.2 and ratio > 1.5
        else "The slice steps are uneven"
    )
    raise GeometryError(
        f"{cause}: the step after slice {worst + 1} is {gaps[worst]:g}, and the usual one is "
        f"{usual:g}. Restore the series, or keep an evenly spaced part of it."
    )


def _values(frames: list[Frame], request: Request, notes: list[str]) -> NDArray:
    """[columns, rows, frames]: the pixels, with each frame's slope and intercept applied."""
    stored = stored_values(frames[0])
    is_one_scale = len({(x.slope, x.intercept) for x in frames}) == 1
    array = np.empty(
        (*frames[0].size, len(frames)), stored.dtype if is_one_scale else "f4", order="F"
    )
    opened = frames[0].path
    for place, frame in enumerate(frames):
        if frame.path != opened:
            opened, stored = frame.path, stored_values(frame)
        plane = stored[frame.place].T
        if is_one_scale and not np.can_cast(plane.dtype, array.dtype):
            array = array.astype(np.result_type(plane, array))
        array[..., place] = plane if is_one_scale else plane * frame.slope + frame.intercept
    return (
        rescaled(array, frames[0].slope, frames[0].intercept, request, notes)
        if is_one_scale
        else array
    )
