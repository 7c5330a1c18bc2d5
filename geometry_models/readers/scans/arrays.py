"""NumPy's files and raw volumes, which have neither spacing nor position; and the .npz files
that solutions export, which have both."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .payload import check_length, check_surplus
from .scan import Request, Scan, unspaced

#: The entries that place the fields in an exported .npz file.
_PLACE = "spacing", "origin", "direction"


def _scan(array: NDArray, notes: list[str]) -> Scan:
    """A scan without spacing. Axes of length 1 are dropped while there are over three."""
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(array.ndim - 1 - array.shape[::-1].index(1))
    return Scan(array, unspaced(min(array.ndim, 3)), notes=notes)


def _read_array(stream: IO[bytes], length: int, request: Request) -> tuple[NDArray, list[str]]:
    """Read an npy stream of `length` bytes, once its header is checked against that length. Returns
    the array, and notes."""
    formats = np.lib.format
    is_first = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise GeometryError(
            "It holds Python objects, which are never loaded; save a numeric array."
        )
    notes: list[str] = []
    needed, stored = request.check_size(shape) * dtype.itemsize, length - stream.tell()
    check_length(needed, stored)
    stream.seek(needed, 1)
    if stream.read(6) == b"\x93NUMPY":
        notes.append("It holds several arrays, one after another; the first is read.")
    else:
        check_surplus(shape, dtype.itemsize, stored, notes)
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False), notes


def read_npy(path: Path, request: Request) -> Scan:
    with path.open("rb") as stream:
        return _scan(*_read_array(stream, path.stat().st_size, request))


def read_npz(path: Path, request: Request) -> Scan:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        key = next(iter(members)) if request.key is None and len(members) == 1 else request.key
        if key not in members:
            raise GeometryError(f"It holds the arrays {', '.join(members)}; choose one with key.")

        def read(name: str) -> tuple[NDArray, list[str]]:
            with archive.open(members[name]) as stream:
                return _read_array(stream, members[name].file_size, request)

        if {"version", *_PLACE} <= members.keys() and key not in ("version", *_PLACE):
            return _exported(read(key)[0], *(read(name)[0] for name in _PLACE))
        return _scan(*read(key))


def _exported(array: NDArray, spacing: NDArray, origin: NDArray, direction: NDArray) -> Scan:
    """A field [C, *shape] that a solution has exported, in its place and with its channels last."""
    dim = spacing.size
    if (spacing.shape, origin.shape, direction.shape) != ((dim,), (dim,), (dim, dim)):
        raise GeometryError("It is damaged: its spacing, origin and direction do not fit.")
    if array.ndim != dim + 1:
        raise GeometryError(f"It is damaged: a field in {dim}D has the shape {list(array.shape)}.")
    axes = (direction * spacing).astype(np.float64)
    return Scan(np.moveaxis(array, 0, -1), axes, origin)


def read_raw(path: Path, request: Request) -> Scan:
    """Read bare voxels of the request's `shape` and `voxel_type`. x runs fastest, as scanners
    write."""
    shape, stored = request.shape, path.stat().st_size
    try:
        dtype = np.dtype(request.voxel_type or "no type")
    except TypeError:
        dtype = np.dtype(object)
    if shape is None or dtype.kind not in "biuf":
        raise GeometryError(
            "A raw file has no header: give its shape (x, y, z) and voxel_type, such as uint8 or "
            ">i2."
        )
    count = request.check_size(shape)
    with path.open("rb") as stream:
        stream.seek(needed := count * dtype.itemsize)
        # Other bytes to spare may as well be a header before the data.
        if needed > stored or stream.read(3) not in (b"", b"\n", b"\r\n"):
            raise GeometryError(
                f"The shape {list(shape)} of {dtype} needs {needed:,} bytes, and the file has "
                f"{stored:,}: it is truncated, or the shape or voxel_type is wrong."
            )
    return _scan(np.fromfile(path, dtype, count).reshape(shape, order="F"), [])
