"""DICOM folders and multi-frame files. Only geometry and pixels are read out of them."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError
from .scan import Scan, check_size

_STEP_TOLERANCE = 0.02


class _Slice(NamedTuple):
    path: Path
    frame: int
    position: NDArray | None
    orientation: NDArray  # [2, 3]: along a row, and down a column
    pixel: tuple[float, float] | None  # x, y
    size: tuple[int, int]
    slope: float
    intercept: float


def is_dicom(path: Path) -> bool:
    """By the magic word, or by the first group of an old file that has no preamble."""
    with path.open("rb") as stream:
        head = stream.read(132)
    return head[128:] == b"DICM" or (head[:2] == b"\x08\x00" and head[3:4] == b"\x00")


def read_dicom(files: list[Path], limit: int, series: int | None) -> Scan:
    # pydicom's warnings quote tag values, which may identify a patient.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slices, notes = _choose(_all_series(files), series)
        first = slices[0]
        check_size((*first.size, len(slices)), limit)
        if any(
            s.size != first.size or not np.allclose(s.orientation, first.orientation, atol=1e-3)
            for s in slices
        ):
            raise GeometryError(
                "Slices of the series differ in size or orientation; keep one stack."
            )
        in_plane = first.orientation.T * (first.pixel or (1.0, 1.0))
        if len(slices) == 1:
            notes.append("A single DICOM slice is read as a 2D image, in its own plane.")
            axes = np.diag(first.pixel) if first.pixel else None
            return Scan(_pixels(slices)[..., 0], axes, notes=notes)
        if any(s.position is None for s in slices):
            raise GeometryError(
                "The slices have no positions, so their order and step are unknown."
            )
        normal = np.cross(*first.orientation)
        slices.sort(key=lambda s: float(np.dot(np.asarray(s.position), normal)))
        positions = np.array([s.position for s in slices])
        step = _even_step(positions, normal)
        tilt = np.degrees(np.arccos(min(1.0, step @ normal / np.linalg.norm(step))))
        if tilt > 0.1:
            notes.append(f"The gantry is tilted by {tilt:.1f} degrees; the shear is accounted for.")
        return Scan(
            _pixels(slices),
            np.c_[in_plane, step],
            positions[0],
            "LPS",
            first.pixel is not None,
            notes,
        )


def _all_series(files: list[Path]) -> list[list[_Slice]]:
    import pydicom

    found: dict[tuple[int, str], list[_Slice]] = defaultdict(list)
    for path in files:
        header = pydicom.dcmread(path, defer_size="4 KB", force=True)
        if "Rows" in header:
            key = (int(header.get("SeriesNumber") or 0), str(header.get("SeriesInstanceUID", "")))
            frames = range(int(header.get("NumberOfFrames") or 1))
            if len(frames) > path.stat().st_size:
                raise GeometryError(f"The file is truncated: it claims {len(frames):,} frames.")
            found[key] += [_describe(path, header, frame) for frame in frames]
    if not found:
        raise GeometryError("No DICOM file there holds an image; they may be truncated.")
    return [found[key] for key in sorted(found)]


def _choose(stacks: list[list[_Slice]], series: int | None) -> tuple[list[_Slice], list[str]]:
    volumes = [stack for stack in stacks if len(stack) > 2]
    if series is None and len(stacks) == 1:
        return stacks[0], []
    if series is None and len(volumes) == 1:
        return volumes[0], [f"Passed over {len(stacks) - 1} series of one or two images."]
    if series is None or not 0 <= series < len(stacks):
        listing = "; ".join(
            f"{n}: {len(s)} slices of {s[0].size[0]} x {s[0].size[1]}" for n, s in enumerate(stacks)
        )
        raise GeometryError(f"It holds {len(stacks)} series ({listing}); choose one with series.")
    return stacks[series], []


def _describe(path: Path, header: Any, frame: int) -> _Slice:
    groups = [
        *list(header.get("PerFrameFunctionalGroupsSequence", []))[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]

    def tag(sequence: str, name: str, default: Any = None) -> Any:
        holders = [group.get(sequence)[0] for group in groups if group.get(sequence)]
        values = (holder.get(name) for holder in [*holders, header])
        return next((value for value in values if value is not None and value != ""), default)

    cosines = tag("PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
    orientation = np.array(cosines, float).reshape(2, 3)
    given = tag("PlanePositionSequence", "ImagePositionPatient")
    position = None if given is None else np.array(given, float)
    if (
        "PerFrameFunctionalGroupsSequence" not in header
        and int(header.get("NumberOfFrames") or 1) > 1
    ):
        offsets = header.get("GridFrameOffsetVector")
        gap = tag("PixelMeasuresSequence", "SpacingBetweenSlices")
        if offsets or gap:
            offset = float(offsets[frame] - offsets[0]) if offsets else frame * float(gap)
            position = (0 if position is None else position) + offset * np.cross(*orientation)
        else:
            position = None
    pixel = tag("PixelMeasuresSequence", "PixelSpacing")  # between rows, then between columns
    return _Slice(
        path,
        frame,
        position,
        orientation,
        (float(pixel[1]), float(pixel[0])) if pixel else None,
        (int(header.Columns), int(header.Rows)),
        float(tag("PixelValueTransformationSequence", "RescaleSlope", 1)),
        float(tag("PixelValueTransformationSequence", "RescaleIntercept", 0)),
    )


def _even_step(positions: NDArray, normal: NDArray) -> NDArray:
    gaps = np.diff(positions @ normal)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if gaps.min() < 1e-3 * gaps.max() or not usual > 0:
        raise GeometryError(
            "Several slices share one position (time points or echoes); keep one set."
        )
    worst = int(np.abs(gaps - usual).argmax())
    if abs(gaps[worst] - usual) > _STEP_TOLERANCE * usual:
        ratio = gaps[worst] / usual
        cause = (
            "A slice is missing"
            if abs(ratio - round(ratio)) < 0.05
            else "The slice steps are uneven"
        )
        raise GeometryError(
            f"{cause}: the step after slice {worst + 1} is {gaps[worst]:g}, and the usual one is "
            f"{usual:g}. Restore the series, or keep an evenly spaced part of it."
        )
    return (positions[-1] - positions[0]) / len(gaps)


def _pixels(slices: list[_Slice]) -> NDArray:
    array = np.empty((*slices[0].size, len(slices)), np.float32, order="F")
    opened, frames = None, np.empty(0)
    for place, item in enumerate(slices):
        if item.path != opened:
            opened, frames = item.path, _stored_values(item, place)
        array[..., place] = frames[item.frame].T * item.slope + item.intercept
    return array


def _stored_values(item: _Slice, place: int) -> NDArray:
    """[frames, rows, columns], before rescaling."""
    import pydicom

    data = pydicom.dcmread(item.path, force=True)
    if int(data.get("SamplesPerPixel") or 1) != 1:
        raise GeometryError("The images are in colour; a scan has one value a voxel.")
    if "TransferSyntaxUID" not in data.file_meta:
        data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    try:
        values = data.pixel_array
    except (RuntimeError, NotImplementedError):
        # pydicom has no decoder of its own for lossless JPEG; GDCM has, and rescales as it reads.
        import SimpleITK

        rescaled = SimpleITK.GetArrayFromImage(
            SimpleITK.ReadImage(str(item.path), imageIO="GDCMImageIO")
        )
        values = (rescaled - item.intercept) / item.slope
    except (ValueError, AttributeError) as error:
        raise GeometryError(f"The pixels of slice {place + 1} are truncated or missing.") from error
    return values.reshape(-1, *item.size[::-1])
