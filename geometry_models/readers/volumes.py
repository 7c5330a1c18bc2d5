"""NIfTI, NRRD, MetaImage, NumPy and raw volumes."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..support.errors import GeometryError
from .scan import Scan, check_length, check_plain_header, check_size, diagonal


def read_nifti(path: Path, limit: int) -> Scan:
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    stored = image.dataobj
    needed = check_size(image.shape, limit) * stored.dtype.itemsize + stored.offset
    check_length(needed, path.stat().st_size, path.suffix.lower() == ".gz")
    array = stored.get_unscaled()
    if (stored.slope, stored.inter) != (1, 0):
        array = array.astype(np.float32)
        array *= stored.slope
        array += stored.inter
    dim = min(array.ndim, 3)
    if image.header["sform_code"] == 0 and image.header["qform_code"] == 0:
        # The standard's fallback is a plain scaling; nibabel's own would flip x and centre it.
        return Scan(array, diagonal(image.header.get_zooms()[:dim]), space="RAS")
    return Scan(array, image.affine[:dim, :dim], image.affine[:dim, 3], "RAS")


_NRRD_SPACES = {
    "right-anterior-superior": "RAS",
    "left-anterior-superior": "LAS",
    "left-posterior-superior": "LPS",
}


def read_nrrd(path: Path, limit: int) -> Scan:
    import nrrd

    check_plain_header(path)
    with path.open("rb") as stream:
        header = nrrd.read_header(stream)
        check_size(header["sizes"], limit)
        array = nrrd.read_data(header, stream, str(path), index_order="F")
    declared = header.get("space", "")
    space = _NRRD_SPACES.get(declared.lower(), declared.upper() if len(declared) == 3 else None)
    origin = header.get("space origin", 0.0)
    if "space directions" in header:
        rows = header["space directions"]
        spatial = [row is not None and bool(np.isfinite(row).all()) for row in rows]
        if any(n > 1 and not keep for n, keep in zip(array.shape, spatial, strict=True)):
            raise GeometryError("It has several values a voxel; save one channel or time step.")
        array = array[tuple(slice(None) if keep else 0 for keep in spatial)]
        axes = np.array([row for row, keep in zip(rows, spatial, strict=True) if keep]).T
        return Scan(array, axes, origin, space)
    spacings = np.array(header.get("spacings", [np.nan]))[:3]
    return Scan(
        array, diagonal(spacings.tolist()) if np.isfinite(spacings).all() else None, origin, space
    )


def read_metaimage(path: Path, limit: int) -> Scan:
    import SimpleITK

    check_plain_header(path)
    with path.open("rb") as stream:
        head = stream.read(1 << 16)
    last = re.search(rb"^ElementDataFile\s*=\s*(.*?)\r?(\n|\Z)", head, re.MULTILINE)
    if last is None:
        raise GeometryError("It is no MetaImage, or is truncated: ElementDataFile is missing.")
    fields = dict(
        re.findall(
            r"(\w+)\s*=\s*(.*?)\s*$", head[: last.end()].decode(errors="replace"), re.MULTILINE
        )
    )
    count = check_size([int(n) for n in fields["DimSize"].split()], limit)
    _check_metaimage_data(path, fields, last.end(), count)
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    image = reader.Execute()
    if image.GetNumberOfComponentsPerPixel() > 1:
        raise GeometryError("It has several values a voxel; save one channel.")
    full = image.GetDimension()
    axes = np.reshape(image.GetDirection(), (full, full)) * image.GetSpacing()
    has_spacing = "ElementSpacing" in fields or "ElementSize" in fields
    array = SimpleITK.GetArrayFromImage(image).T
    return Scan(array, axes[:3, :3], np.array(image.GetOrigin()[:3]), "LPS", has_spacing)


def _check_metaimage_data(path: Path, fields: dict[str, str], offset: int, count: int) -> None:
    """MetaIO fills what a short file lacks with whatever is in memory, so the check is ours."""
    name = fields["ElementDataFile"]
    if name.upper().startswith("LIST") or "%" in name:
        return
    data, offset = (path, offset) if name.upper() == "LOCAL" else (path.parent / name, 0)
    if not data.is_file():
        raise GeometryError(f"Its data file {name} is missing; keep it beside the header.")
    widths = {"CHAR": 1, "SHORT": 2, "LONG_LONG": 8, "DOUBLE": 8}
    needed = count * next((n for kind, n in widths.items() if kind in fields["ElementType"]), 4)
    stored = data.stat().st_size - offset
    if fields.get("CompressedData", "").lower() == "true":
        inflater, stored = zlib.decompressobj(47), 0
        with data.open("rb") as stream:
            stream.seek(offset)
            while not inflater.eof and (block := stream.read(1 << 16)):
                stored += len(inflater.decompress(block))
    check_length(needed, stored)


def _read_array(stream: IO[bytes], length: int, limit: int) -> Scan:
    version = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise GeometryError(
            "It holds Python objects, which are never loaded; save a numeric array."
        )
    check_length(check_size(shape, limit) * dtype.itemsize, length - stream.tell())
    stream.seek(0)
    return Scan(np.lib.format.read_array(stream, allow_pickle=False))


def read_npy(path: Path, limit: int) -> Scan:
    with path.open("rb") as stream:
        return _read_array(stream, path.stat().st_size, limit)


def read_npz(path: Path, limit: int, key: str | None) -> Scan:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if key is None and len(members) == 1:
            key = next(iter(members))
        if key not in members:
            raise GeometryError(f"It holds the arrays {', '.join(members)}; choose one with key.")
        with archive.open(members[key]) as stream:
            return _read_array(stream, members[key].file_size, limit)


def read_raw(path: Path, limit: int, shape: Sequence[int] | None, dtype: Any) -> Scan:
    """x runs fastest, as scanners write it."""
    if shape is None or dtype is None:
        raise GeometryError(
            "A raw file has no header: give its shape (x, y, z) and voxel_type, such as uint8 or "
            ">i2."
        )
    needed = check_size(shape, limit) * np.dtype(dtype).itemsize
    if needed != path.stat().st_size:
        raise GeometryError(
            f"The shape {list(shape)} of {np.dtype(dtype)} needs {needed:,} bytes, and the file "
            f"has {path.stat().st_size:,}: it is truncated, or the shape or voxel_type is wrong."
        )
    return Scan(np.fromfile(path, dtype).reshape(shape, order="F"))
