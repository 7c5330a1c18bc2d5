"""NRRD, with its data attached (.nrrd) or in other files (.nhdr).

It is read by hand because pynrrd drops every letter outside ASCII from the header, and with it from
a data file's name. Nor does it read hex data or a list of data files, allow padding, or limit how
much it decompresses.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...support.units import METRES, unit_named
from ..text import numbers, whole
from .payload import Payload, data_files, header_lines, open_header
from .scan import Request, Scan, diagonal, unspaced

#: The names that NRRD has for each of NumPy's types.
_SPELLINGS = {
    "i1": "signed char,int8",
    "u1": "uchar,unsigned char,uint8",
    "i2": "short,short int,signed short,signed short int,int16",
    "u2": "ushort,unsigned short,unsigned short int,uint16",
    "i4": "int,signed int,int32",
    "u4": "uint,unsigned int,uint32",
    "i8": "longlong,long long,long long int,signed long long,signed long long int,int64",
    "u8": "ulonglong,unsigned long long,unsigned long long int,uint64",
    "f4": "float",
    "f8": "double",
}
#: NumPy's type for each of those names.
_TYPES = {name: code for code, names in _SPELLINGS.items() for name in names.split(",")}
#: The `Payload.encoding` for each of NRRD's names of an encoding.
_ENCODINGS = {"raw": "raw", "hex": "hex", "gzip": "deflate", "gz": "deflate"}
_ENCODINGS |= {"bzip2": "bzip2", "bz2": "bzip2", "ascii": "text", "text": "text", "txt": "text"}
#: The short name of each anatomical frame.
_SPACES = {"right-anterior-superior": "RAS", "left-anterior-superior": "LAS"}
_SPACES |= {"left-posterior-superior": "LPS", "ras": "RAS", "las": "LAS", "lps": "LPS"}
#: Without space directions, an axis of one of these kinds is taken for an axis in space.
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def read_nrrd(path: Path, request: Request) -> Scan:
    notes: list[str] = []
    with open_header(path) as stream:
        lines = header_lines(stream)
        fields = _fields(lines, is_detached=path.suffix.lower() == ".nhdr")
        shape = whole(numbers(fields["sizes"], notes), "sizes").tolist()
        request.check_size(shape)
        if fields.get("dimension", str(len(shape))) != str(len(shape)):
            raise GeometryError("The header is damaged: its dimension does not fit its sizes.")
        files = _files(path, fields, lines, shape[-1])
        array = _payload(fields, shape).read(stream, files, notes)
    return _placed(array, {name: value.lower() for name, value in fields.items()}, notes)


def detached_files(path: Path) -> list[Path]:
    """The data files that a .nhdr header names."""
    with open_header(path) as stream:
        lines = header_lines(stream)
        fields = _fields(lines, is_detached=True)
        return _files(path, fields, lines, int(numbers(fields["sizes"], [])[-1]))


def _files(path: Path, fields: dict[str, str], lines: Iterator[str], slices: int) -> list[Path]:
    return data_files(path, fields["datafile"], lines, slices) if "datafile" in fields else []


def _fields(lines: Iterator[str], is_detached: bool) -> dict[str, str]:
    """The header's values, by their names in lower case and without blanks."""
    if not next(filter(None, lines), "").upper().startswith("NRRD"):
        raise GeometryError("It is no NRRD file: it does not begin with NRRD.")
    fields: dict[str, str] = {}
    for line in lines:
        if not line and "encoding" in fields and (not is_detached or "datafile" in fields):
            if not is_detached:
                break
        elif line and not line.startswith("#") and not re.match(r"[^:]*:=", line):
            name, colon, value = line.partition(":")
            if not colon:
                if is_detached and "datafile" not in fields and "encoding" in fields:
                    raise GeometryError(
                        "It names no data file. If it holds the data, call it .nrrd."
                    )
                raise GeometryError(f"The header is damaged: {line[:40]!r} is no field of NRRD.")
            fields[name.replace(" ", "").lower()] = value.strip()
            if re.fullmatch(r"data ?file *: *list(?: +\d+)?", line, re.IGNORECASE):
                break
    if lacking := [name for name in ("type", "sizes", "encoding") if name not in fields]:
        raise GeometryError(f"The header is truncated or damaged: it lacks {lacking[0]}.")
    return fields


def _payload(fields: dict[str, str], shape: list[int]) -> Payload:
    kind = " ".join(fields["type"].lower().split()).removesuffix("_t")
    encoding, endian = fields["encoding"].lower(), fields.get("endian", "").lower()
    for name, value, known in (("type", kind, _TYPES), ("encoding", encoding, _ENCODINGS)):
        if value not in known:
            raise GeometryError(f"Its {name} {value[:40]!r} is none of NRRD's for voxels.")
    dtype = np.dtype((">" if endian == "big" else "<") + _TYPES[kind])
    if endian not in ("big", "little") and dtype.itemsize > 1 and _ENCODINGS[encoding] != "text":
        raise GeometryError("The header lacks the order of bytes; add `endian: little` or `big`.")
    skips = (int(fields.get(name, 0)) for name in ("byteskip", "lineskip"))
    return Payload(shape, dtype, _ENCODINGS[encoding], *skips)


def _vector(text: str, dim: int, notes: list[str]) -> NDArray | None:
    """Parse "(x,y,z)". None if decimal commas cannot be told from those between the entries."""
    parts = text.strip("() ").split(",")
    if len(parts) != dim:
        parts = re.split(r", +|;", text.strip("() "))
    if len(parts) != dim and len(halves := text.strip("() ").split(",")) == 2 * dim:
        parts = [",".join(halves[k : k + 2]) for k in range(0, 2 * dim, 2)]
    return numbers(" ".join(parts), notes) if len(parts) == dim else None


def _scales(text: str) -> tuple[list[float], str | None]:
    """For a list of quoted units: the factor from each to the first known one, and that unit."""
    units = [unit_named(name) for name in re.findall(r'"([^"]*)"', text)]
    first = next(filter(None, units), None)
    return [METRES[unit] / METRES[first] if unit and first else 1.0 for unit in units], first


def _placed(array: NDArray, fields: dict[str, str], notes: list[str]) -> Scan:
    """The scan with the header's axes, origin and unit, and with its spatial axes moved first."""

    def each(name: str, default: str) -> list[str]:
        """A field with an entry for each axis."""
        entries = re.findall(r"\([^)]*\)|\S+", fields.get(name, "")) or [default] * array.ndim
        if len(entries) != array.ndim:
            raise GeometryError(f"The header is damaged: {name} must have {array.ndim} entries.")
        return entries

    space, doubt = fields.get("space", ""), None
    directions, kinds = each("spacedirections", "none"), each("kinds", "none")
    has_directions = any(entry != "none" for entry in directions)
    spacings = numbers(" ".join(each("spacings", "nan")), notes)
    spatial = [
        axis
        for axis, kind in enumerate(kinds)
        if (directions[axis] != "none" if has_directions else kind in _SPATIAL_KINDS)
    ]
    while len(spatial) > 3:
        spare = [a for a in spatial if array.shape[a] == 1] or [
            a for a in spatial if math.isnan(spacings[a])
        ]
        spatial.remove((spare or spatial)[-1])
    has_time = space.endswith(("-time", "ast", "pst"))
    dim = int(fields.get("spacedimension", 3 + has_time if space else len(spatial)))
    space_origin = (
        _vector(fields["spaceorigin"], dim, notes) if "spaceorigin" in fields else np.zeros(dim)
    )
    vectors = [_vector(directions[axis], dim, notes) for axis in spatial if has_directions]
    if space_origin is None or any(vector is None for vector in vectors):
        doubt = "Its space directions or origin cannot be read, as happens with decimal commas"
        axes, origin, unit = unspaced(len(spatial)), np.zeros(len(spatial)), None
    elif has_directions:
        scales, unit = _scales(fields.get("spaceunits", ""))
        scale = np.array([*scales, *[1.0] * dim][:dim])
        axes, origin = (np.array(vectors) * scale).T[:3], (space_origin * scale)[:3]
    else:
        scales, unit = _scales(fields.get("units", ""))
        scale = np.array([*scales, *[1.0] * array.ndim])[spatial]
        axes, origin = diagonal(spacings[spatial] * scale), space_origin[: len(spatial)]
        if "axismins" in fields and "spaceorigin" not in fields:
            centres = each("centerings" if "centerings" in fields else "centers", "cell")
            shifts = np.array([centre != "node" for centre in centres]) * spacings / 2
            lowest = numbers(" ".join(each("axismins", "nan")), notes)
            origin = np.nan_to_num((lowest + shifts)[spatial] * scale)
    array = np.moveaxis(array, spatial, range(len(spatial)))
    anatomy = _SPACES.get(re.sub(r"-time$|(?<=^..s)t$", "", space))
    return Scan(array, axes, origin, anatomy, unit, doubt, notes=notes)
