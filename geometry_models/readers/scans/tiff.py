"""TIFF images and stacks. Columns are x, rows are y, and pages are z."""

import html
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import GeometryError
from ...support.units import METRES, unit_named
from ..text import numbers
from .payload import check_length
from .pictures import from_colours
from .scan import BEST_DEFLATE_RATIO, Request, Scan, diagonal

#: The extensions of TIFF files.
TIFF = (".tif", ".tiff")
#: The photometric codes of colour images: RGB, and YCbCr, which the decoder converts to RGB.
_COLOURED = (2, 6)


@contextmanager
def _complaints() -> Iterator[None]:
    """Raise for a broken chain of pages or a missing plane, which tifffile only logs."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or re.search("missing|invalid page offset", message):
            complaints.append(message)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if complaints:
        raise GeometryError(f"The TIFF is truncated or damaged ({complaints[0]}).")


def read_tiff(path: Path, request: Request) -> Scan:
    import tifffile

    notes: list[str] = []
    with _complaints(), tifffile.TiffFile(path) as tiff:
        parts, place = _chosen(tiff, request, notes)
        first = parts[0]
        page, count = first.keyframe, request.check_size((len(parts), *first.shape))
        if not first.is_multifile:
            ratio = 1 if page.compression == 1 else 100 * BEST_DEFLATE_RATIO
            # The file must be long enough for its voxels, even at the best conceivable compression.
            check_length(count * page.bitspersample // 8 // ratio, path.stat().st_size)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise GeometryError(
                f"Its compression, {getattr(page.compression, 'name', page.compression)}, is not "
                "read. Save it with LZW, ZIP or none."
            )
        array, order = first.asarray(), first.axes
        if len(parts) > 1:
            array, order = np.stack([part.asarray() for part in parts]), "Z" + order
        sizes, units = _calibration(tiff, place, notes)
    is_stack = request.is_3d and array.ndim == 3  # as tifffile writes three or four slices
    if (
        "S" in order
        and (page.photometric in _COLOURED or page.extrasamples == (2,))
        and not is_stack
    ):
        array = from_colours(np.moveaxis(array, order.index("S"), -1), request, notes)
        order = order.replace("S", "") + "S" * (array.ndim == len(order))
    return _arranged(array, order, sizes, units, notes)


def _chosen(tiff: Any, request: Request, notes: list[str]) -> tuple[list[Any], int]:
    """The tifffile series that make up the chosen stack, and the number of the first.

    Images of one shape and type that were written one by one are a stack too.
    """
    groups: dict[object, list[int]] = {}
    for place, series in enumerate(tiff.series):
        is_plane = set(series.axes) <= set("YXS")
        groups.setdefault((series.shape, series.dtype) if is_plane else place, []).append(place)
    if not groups:
        raise GeometryError("The TIFF is truncated or damaged: it holds no image.")
    stacks = list(groups.values())
    firsts = [tiff.series[stack[0]] for stack in stacks]
    counts = [len(s) * x.size // x.keyframe.size for s, x in zip(stacks, firsts, strict=True)]
    names = [
        f"{count} images of {x.keyframe.imagewidth} x {x.keyframe.imagelength}"
        for count, x in zip(counts, firsts, strict=True)
    ]
    chosen = request.choose(stacks, counts, names, notes)
    return [tiff.series[place] for place in chosen], chosen[0]


def _calibration(tiff: Any, place: int, notes: list[str]) -> tuple[list[float], list[str]]:
    """A voxel's size and unit along x, y and z, from OME's or ImageJ's metadata; or else NaN.

    A bare resolution tag is about printing, not about the sample.
    """

    def number(text: object) -> float:
        return float(numbers(str(text), notes)[0])

    if tiff.ome_metadata:
        tags = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.ome_metadata) or [""]
        pairs = re.findall(
            r"""PhysicalSize(\w+)\s*=\s*["']([^"']+)""", tags[min(place, len(tags) - 1)]
        )
        physical = {name: html.unescape(value) for name, value in pairs}
        sizes = [number(physical.get(axis, "nan")) for axis in "XYZ"]
        return sizes, [physical.get(f"{axis}Unit", "um") for axis in "XYZ"]
    imagej = tiff.imagej_metadata or {}
    if "cf" in imagej:
        notes.append("ImageJ's calibration of the values is not applied; they are the stored ones.")
    if "unit" not in imagej and "spacing" not in imagej:
        return [math.nan] * 3, [""] * 3
    unit = imagej.get("unit", "")
    sizes = [1 / x if x else 0.0 for x in tiff.pages[0].resolution]
    units = [unit, imagej.get("yunit", unit), imagej.get("zunit", unit)]
    return [*sizes, number(imagej.get("spacing", 1))], [str(name) for name in units]


def _arranged(
    array: np.ndarray, order: str, sizes: list[float], units: list[str], notes: list[str]
) -> Scan:
    """The scan with its axes in the order x, y, z. `order` has tifffile's letter for each axis."""
    # I and Q are tifffile's letters for pages of no declared meaning.
    depths = [a for letter in "ZIQ" for a, name in enumerate(order) if name == letter]
    depths = [axis for axis in depths if array.shape[axis] > 1]
    spatial = [
        order.index("X"),
        order.index("Y"),
        *sorted(depths, key=lambda a: (order[a] != "Z", -a))[:1],
    ]
    array = array.transpose(*spatial, *(a for a in reversed(range(array.ndim)) if a not in spatial))
    known, doubt = [unit_named(name) for name in units], None
    if all(known):
        sizes = [
            x * METRES[str(unit)] / METRES[str(known[0])]
            for x, unit in zip(sizes, known, strict=True)
        ]
    elif len(set(units[: min(array.ndim, 3)])) > 1:
        doubt = f"Its axes have the units {', '.join(units)[:60]}, which cannot be converted"
    axes = diagonal(sizes[: len(spatial)])
    unit = known[0] if math.isfinite(sizes[0]) else None
    return Scan(array, axes, unit=unit, doubt=doubt, depth=sizes[2], notes=notes)
