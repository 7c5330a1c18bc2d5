"""A folder of images as one stack, in the order of the numbers in their names."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError, explained
from .bruker import logged_axes
from .pictures import PICTURES, Picture, open_picture, palette_tables
from .scan import Request, Scan, unspaced
from .tiff import TIFF, read_tiff

#: Extensions that are another spelling of a format, with the usual one.
_SAME_FORMAT = {".tiff": ".tif", ".jpeg": ".jpg"}
#: The pattern of a number in a file's name that may be a position, with a sign and decimals.
_SIGNED = r"-?\d+(?:[.,]\d+)?"


def natural_order(path: Path) -> list[int | str]:
    """A sort key for names in which numbers count by value, so that 2 comes before 10."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def slice_files(folder: Path) -> list[Path]:
    """The images in a folder that are not hidden, in natural order."""
    files = (path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    return sorted((p for p in files if p.suffix.lower() in TIFF + PICTURES), key=natural_order)


def _columns(files: list[Path], pattern: str) -> list[NDArray]:
    """For each number that differs between the names, its values [files]. Empty if their counts
    differ."""
    rows = [[float(x.replace(",", ".")) for x in re.findall(pattern, f.stem)] for f in files]
    if len({len(row) for row in rows}) > 1:
        return []
    return [column for column in np.array(rows).T if np.ptp(column)]


def _stacks(files: list[Path]) -> list[list[Path]]:
    """Group files whose names differ only in numbers. A number for a channel or a time splits a
    group."""
    groups: dict[str, list[Path]] = {}
    for path in files:
        suffix = _SAME_FORMAT.get(path.suffix.lower(), path.suffix.lower())
        groups.setdefault(re.sub(_SIGNED, "#", path.stem.lower()) + suffix, []).append(path)
    if max(map(len, groups.values())) <= min(2, len(files) / 3):
        return [files]
    stacks = []
    for group in groups.values():
        columns = _columns(group, r"\d+")
        if not columns or any(
            len(set(x)) == len(group) for x in columns + _columns(group, _SIGNED)
        ):
            stacks.append(group)
            continue
        columns.pop(int(np.argmax([len(set(column)) for column in columns])))
        parts: dict[tuple[float, ...], list[Path]] = {}
        for place, path in enumerate(group):
            parts.setdefault(tuple(column[place] for column in columns), []).append(path)
        stacks += parts.values()
    return stacks


def _in_order(files: list[Path]) -> list[Path]:
    """Sort a stack by the number in its names that runs evenly. A gap or a repeat is refused."""
    # A hyphen is a sign only where some names have none.
    signed = [x if x.max() > 0 else -x for x in _columns(files, _SIGNED)]
    columns = sorted(_columns(files, r"\d+") + signed, key=lambda x: -len(set(x)))
    if not columns or len(files) < 3:
        return files
    for column in columns:
        steps = np.diff(np.sort(column))
        # Whole numbers count. Others are positions, which may be rounded.
        if steps.min() > 0 and steps.max() < 1.45 * steps.min():
            return [files[place] for place in np.argsort(column)]
    order = np.argsort(columns[0], kind="stable")
    steps = np.diff(columns[0][order])
    place = steps.argmax() if steps.min() else steps.argmin()
    before, after = (files[order[k]].name for k in (place, place + 1))
    if not steps.min():
        raise GeometryError(f"{before} and {after} have the same number; keep one of them.")
    raise GeometryError(
        f"A slice is missing between {before} and {after}: the file numbers do not run evenly. "
        "Restore it, or keep an unbroken run of slices."
    )


def _plane(path: Path, request: Request, notes: list[str]) -> Picture:
    with explained(path.name):
        if path.suffix.lower() in TIFF:
            scan = read_tiff(path, replace(request, series=None, spacing=None))
            if scan.axes.shape[1] > 2:
                raise GeometryError("It is a stack of its own; load that file, not its folder.")
            notes += scan.notes
            return Picture(scan.array)
        return open_picture(path, request, notes)


def read_slices(files: list[Path], request: Request) -> Scan:
    notes: list[str] = []
    stacks = _stacks(files)
    names = [f"{len(x)} files from {x[0].name}" if x[1:] else x[0].name for x in stacks]
    files = _in_order(request.choose(stacks, list(map(len, stacks)), names, notes))
    pictures = [_plane(files[0], request, notes)]
    shape = pictures[0].values.shape
    request.check_size((*shape, len(files)))
    pictures += [_plane(path, request, notes) for path in files[1:]]
    planes = [
        x.values if table is None else table[x.values]
        for x, table in zip(pictures, palette_tables(pictures, request, notes), strict=True)
    ]
    pictures.clear()
    # Optimisers save a slice of black and white with one bit, and one without colour as grey.
    kinds = {plane.dtype for plane in planes}
    are_alike = len(kinds) == 1 or kinds <= set(map(np.dtype, (bool, np.uint8, np.float32)))
    are_alike &= (
        len(kinds) == 1 or np.dtype("f4") not in kinds or files[0].suffix.lower() not in TIFF
    )
    for path, plane in zip(files, planes, strict=True):
        if plane.shape != shape or not (are_alike or plane.dtype == planes[0].dtype):
            raise GeometryError(
                f"{path.name} is {list(plane.shape)} {plane.dtype}, and {files[0].name} is "
                f"{list(shape)} {planes[0].dtype}; the folder must hold like 2D slices alone."
            )
    array = np.empty((*shape[:2], len(files), *shape[2:]), np.result_type(*kinds), order="F")
    for place in reversed(range(len(files))):
        plane = planes.pop()
        # Among grey slices, a slice of single bits becomes black and white.
        array[:, :, place] = (
            plane * np.uint8(255) if plane.dtype == bool and kinds - {plane.dtype} else plane
        )
    # A spacing that the user gives keeps its own unit, so the log is then not read.
    axes = logged_axes(files[0], notes) if request.spacing is None else None
    notes = list(dict.fromkeys(notes))
    if axes is None:
        return Scan(array, unspaced(3), notes=notes)
    return Scan(array, axes, unit="um", notes=notes)
