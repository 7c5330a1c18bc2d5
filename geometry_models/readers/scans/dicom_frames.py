"""Where each frame of a DICOM file lies, and its pixels. Nothing else is read out of it."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ..text import numbers


class Frame(NamedTuple):
    """One image of a DICOM file. Lengths are in mm, and positions in the patient's LPS frame."""

    path: Path
    place: int  # the frame's number within its file
    series: tuple[int, str]  # SeriesNumber and SeriesInstanceUID
    identity: str  # SOPInstanceUID, which copies of a file share
    instance: int | None  # InstanceNumber
    position: NDArray | None  # [3]: the centre of the first pixel
    orientation: NDArray  # [2, 3]: along a row, and down a column
    pixel: NDArray  # [2]: the spacing along x and y; NaN if not given
    gap: float  # the declared step between slices; NaN if not given
    size: tuple[int, int]  # columns and rows
    slope: float  # a value is slope * stored + intercept
    intercept: float


def is_dicom(path: Path) -> bool:
    """Whether the file has DICOM's magic word, or begins like an old one that has no preamble."""
    with path.open("rb") as stream:
        # The magic word follows a preamble of 128 bytes.
        head = stream.read(132)
    return head[128:] == b"DICM" or (
        head[:2] in (b"\x08\x00", b"\x02\x00") and head[3:4] == b"\x00"
    )


def frames_of(path: Path, notes: list[str]) -> list[Frame]:
    """The frames of a file, without their pixels. A file that is no image has none."""
    import pydicom

    header = pydicom.dcmread(path, defer_size="4 KB", force=True)
    if "Rows" not in header:
        kind = header.file_meta.get("MediaStorageSOPClassUID")
        if kind is not None and "Image Storage" in kind.name:
            raise GeometryError("A file is truncated: it ends before its image.")
        return []
    count = int(header.get("NumberOfFrames") or 1)
    if count > path.stat().st_size:
        raise GeometryError(f"The file is truncated: it claims {count:,} frames.")
    return [_frame(path, header, index, count, notes) for index in range(count)]


def _frame(path: Path, header: Any, index: int, count: int, notes: list[str]) -> Frame:
    """Describe frame `index` of `count`. Its own tags come first, then the shared ones, then the
    file's."""
    per_frame = header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    groups = [*per_frame, *header.get("SharedFunctionalGroupsSequence", [])]

    def tag(sequence: str, *names: str) -> NDArray | None:
        """The numbers of the first of `names` that is set, in a group's `sequence` or the header.

        They are parsed from the text, since pydicom refuses decimal commas.
        """
        holders = [group.get(sequence)[0] for group in groups if group.get(sequence)]
        for element in (
            x.get_item(name) for name in names for x in [*holders, header] if name in x
        ):
            value = element.value
            text = (
                value.decode("ascii", "replace")
                if isinstance(value, bytes)
                else str(np.ravel(value).tolist())[1:-1].replace(",", " ")
            )
            if value is not None and (words := text.replace("\\", " ").strip("\0 ").split()):
                return np.concatenate([numbers(word, notes) for word in words])
        return None

    def scalar(default: float, sequence: str, *names: str) -> float:
        return default if (values := tag(sequence, *names)) is None else float(values[0])

    cosines = tag("PlaneOrientationSequence", "ImageOrientationPatient")
    orientation = np.eye(3)[:2] if cosines is None or not cosines.any() else cosines.reshape(2, 3)
    normal = np.cross(*orientation)
    position = tag("PlanePositionSequence", "ImagePositionPatient")
    gap = scalar(math.nan, "PixelMeasuresSequence", "SpacingBetweenSlices")
    if count > 1 and not any("PlanePositionSequence" in group for group in per_frame):
        offsets = tag("", "GridFrameOffsetVector", "SliceLocationVector")
        if offsets is None and not abs(gap) > 0:
            gap = scalar(math.nan, "PixelMeasuresSequence", "SliceThickness")
            notes += ["SliceThickness is taken for the step between frames."] * (gap > 0)
        offset = index * (gap or math.nan) if offsets is None else offsets[index] - offsets[0]
        start = np.zeros(3) if position is None else position
        position = start + offset * normal if math.isfinite(offset) else position
    elif position is None and (location := tag("", "SliceLocation")) is not None:
        position = location[0] * normal
    # Between rows, then between columns.
    pixel = tag("PixelMeasuresSequence", "PixelSpacing", "ImagerPixelSpacing")
    instance = header.get("InstanceNumber")
    return Frame(
        path,
        index,
        (int(header.get("SeriesNumber") or 0), str(header.get("SeriesInstanceUID", ""))),
        str(header.get("SOPInstanceUID", path)),
        None if instance in (None, "") else int(instance),
        position,
        orientation,
        np.full(2, math.nan) if pixel is None else pixel[[-1, 0]],
        abs(gap),
        (int(header.Columns), int(header.Rows)),
        scalar(1, "PixelValueTransformationSequence", "RescaleSlope"),
        scalar(0, "PixelValueTransformationSequence", "RescaleIntercept"),
    )


def stored_values(frame: Frame) -> NDArray:
    """[frames, rows, columns] of the whole file, before rescaling, whatever is shown as white."""
    import pydicom

    data = pydicom.dcmread(frame.path, force=True)
    if "TransferSyntaxUID" not in data.file_meta:
        data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    syntax, samples = data.file_meta.TransferSyntaxUID, int(data.get("SamplesPerPixel") or 1)
    try:
        values = _decoded(data) if "JPEG" in syntax.name else data.pixel_array
    except (ValueError, AttributeError, RuntimeError, StopIteration) as error:
        raise GeometryError(
            f"The pixels of a slice are truncated, missing, or cannot be decoded ({syntax.name})."
        ) from error
    values = values.reshape(-1, *frame.size[::-1], samples)
    if (values != values[..., :1]).any():
        raise GeometryError("The images are in colour; a scan has one value a voxel.")
    return values[..., 0]


def _decoded(data: Any) -> NDArray:
    """Decode pixels of the JPEG family with imagecodecs, since pydicom has no such decoders."""
    import imagecodecs
    from pydicom.encaps import generate_frames

    name = data.file_meta.TransferSyntaxUID.name
    decode: Any = imagecodecs.jpeg_decode
    if "JPEG 2000" in name or "JPEG-LS" in name:
        decode = imagecodecs.jpeg2k_decode if "2000" in name else imagecodecs.jpegls_decode
    count = int(data.get("NumberOfFrames") or 1)
    values = np.stack([decode(x) for x in generate_frames(data.PixelData, number_of_frames=count)])
    if not data.get("PixelRepresentation"):
        return values
    # The codecs know nothing of a sign, which is the highest stored bit.
    spare = 8 * values.itemsize - int(data.BitsStored)
    return (values << spare).view(f"i{values.itemsize}") >> spare
