"""2D images, TIFF stacks and folders of slices. Columns are x, rows are y, and pages are z."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError
from .scan import Scan, check_length, check_size, diagonal

TIFF = (".tif", ".tiff")
PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm")


def _grey(colours: NDArray) -> NDArray:
    if colours.shape[-1] < 3 or (colours[..., :3] == colours[..., :1]).all():
        return colours[..., 0]
    return colours[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)


def read_picture(path: Path, limit: int) -> Scan:
    from PIL import Image

    with Image.open(path) as image:
        check_size(image.size, limit)
        pixels = np.asarray(image.convert("RGB") if image.mode in ("CMYK", "YCbCr") else image)
        notes = (
            ["The image has a palette; its values are the indices."] if image.mode == "P" else []
        )
        has_alpha = image.mode in ("RGBA", "LA")
    if pixels.ndim == 2:
        return Scan(pixels.T, notes=notes)
    grey = _grey(pixels)
    if has_alpha and grey.min() == grey.max():
        return Scan(pixels[..., -1].T, notes=["The image has one colour; its opacity is used."])
    return Scan(grey.T)


@contextmanager
def _tiff_complaints() -> Iterator[None]:
    """tifffile logs a broken chain of pages and returns the rest; that must be an error."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if complaints:
        raise GeometryError(f"The TIFF is truncated or damaged ({complaints[0]}).")


def read_tiff(path: Path, limit: int) -> Scan:
    import tifffile

    with _tiff_complaints(), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        count = check_size((len(tiff.series), *series.shape), limit)
        if series.keyframe.compression == 1:
            check_length(count * series.keyframe.bitspersample // 8, path.stat().st_size)
        array, order = series.asarray(), series.axes
        if len(tiff.series) > 1:
            if any(other.shape != series.shape for other in tiff.series) or array.ndim > 2:
                raise GeometryError("It holds several images of different kinds; save one stack.")
            array, order = np.stack([other.asarray() for other in tiff.series]), "Z" + order
        if order.endswith("S"):
            array = _grey(array)
        elif "C" in order:
            raise GeometryError("It has several channels; save the one that shows the solid.")
        spacing = _tiff_spacing(tiff)
    array = array.squeeze().T if array.ndim > 2 else array.T
    known = spacing is not None and len(spacing) >= array.ndim
    return Scan(array, diagonal(spacing[: array.ndim]) if spacing and known else None)


def _tiff_spacing(tiff: Any) -> list[float] | None:
    """From ImageJ's or OME's metadata. A bare resolution tag is about printing, not the sample."""
    if tiff.ome_metadata:
        found = [re.search(rf'PhysicalSize{axis}="([^"]+)"', tiff.ome_metadata) for axis in "XYZ"]
        return [float(size[1]) for size in found if size] or None
    imagej = tiff.imagej_metadata or {}
    if "unit" not in imagej and "spacing" not in imagej:
        return None
    x, y = tiff.pages[0].resolution
    return [1 / x, 1 / y, float(imagej.get("spacing", 1.0))]


def slice_files(folder: Path) -> list[Path]:
    def natural(path: Path) -> list[int | str]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)]

    files = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((p for p in files if p.suffix.lower() in TIFF + PICTURES), key=natural)


def read_slices(files: list[Path], limit: int) -> Scan:
    def read(path: Path) -> NDArray:
        return (read_tiff if path.suffix.lower() in TIFF else read_picture)(path, limit).array

    numbers = [int(found[-1]) for path in files if (found := re.findall(r"\d+", path.stem))]
    steps = np.diff(numbers)
    if len(numbers) == len(files) > 2 and (steps != steps.min()).any():
        before = files[int(steps.argmax())].name
        raise GeometryError(
            f"A slice is missing after {before}: the file numbers do not run evenly."
        )
    first = read(files[0])
    check_size((*first.shape, len(files)), limit)
    array = np.empty((*first.shape, len(files)), first.dtype, order="F")
    for place, path in enumerate(files):
        plane = read(path)
        if plane.ndim != 2 or plane.shape != first.shape or plane.dtype != first.dtype:
            raise GeometryError(
                f"{path.name} is {list(plane.shape)} {plane.dtype}, and {files[0].name} is "
                f"{list(first.shape)} {first.dtype}; the folder must hold like 2D slices alone."
            )
        array[..., place] = plane
    return Scan(array)
