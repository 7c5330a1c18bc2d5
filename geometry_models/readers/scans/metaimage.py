"""MetaImage: `name = value` lines, with the data after it (.mha) or beside it (.mhd)."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...support.units import unit_named
from ..text import numbers, whole
from .payload import Payload, data_files, header_lines, open_header
from .scan import Request, Scan

#: NumPy's code for each ElementType, in lower case and without its prefix MET_.
_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i4", "long_long": "i8"}
_TYPES |= {f"u{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"float": "f4", "double": "f8"}


def _fields(lines: Iterator[str]) -> dict[str, str]:
    """The header's values by their names in lower case, up to ElementDataFile, which ends it."""
    fields = {}
    for line in lines:
        name, _, value = line.partition("=")
        fields[name.strip().lower()] = value.strip()
        if "elementdatafile" in fields:
            break
    for name in ("ElementDataFile", "DimSize", "ElementType"):
        if name.lower() not in fields:
            raise GeometryError(f"It is no MetaImage, or is truncated: {name} is missing.")
    return fields


def _files(path: Path, fields: dict[str, str], lines: Iterator[str], slices: int) -> list[Path]:
    """The data files, or none if the data follow the header."""
    name = fields["elementdatafile"]
    return [] if name.lower() == "local" else data_files(path, name, lines, slices)


def detached_files(path: Path) -> list[Path]:
    with open_header(path) as stream:
        lines = header_lines(stream)
        fields = _fields(lines)
        return _files(path, fields, lines, int(numbers(fields["dimsize"], [])[-1]))


def read_metaimage(path: Path, request: Request) -> Scan:
    notes: list[str] = []

    def listed(names: str, default: NDArray) -> NDArray:
        """The numbers of the first of these synonymous fields that the header has."""
        name = next((name for name in names.split() if name.lower() in fields), None)
        values = default if name is None else numbers(fields[name.lower()], notes)
        if len(values) < len(default) or not np.isfinite(values if name else 0).all():
            raise GeometryError(f"The header is damaged: {name} must be {len(default)} numbers.")
        return values

    def is_set(name: str, default: str = "f") -> bool:
        return fields.get(name, default)[:1].lower() in ("t", "1")

    with open_header(path) as stream:
        lines = header_lines(stream)
        fields = _fields(lines)
        shape = whole(listed("DimSize", np.ones(2)), "DimSize").tolist()
        dim, channels = len(shape), int(fields.get("elementnumberofchannels", 1))
        request.check_size([*shape, channels] if channels != 1 else shape)
        if fields.get("ndims", str(dim)) != str(dim):
            raise GeometryError("The header is damaged: NDims does not fit DimSize.")
        kind = fields["elementtype"].lower().removeprefix("met_").removesuffix("_array")
        if kind not in _TYPES:
            raise GeometryError(f"Its ElementType {fields['elementtype'][:40]!r} is no number.")
        is_big = is_set("binarydatabyteordermsb", fields.get("elementbyteordermsb", "f"))
        encoding = "deflate" if is_set("compresseddata") else "raw"
        payload = Payload(
            [channels, *shape],
            np.dtype((">" if is_big else "<") + _TYPES[kind]),
            encoding if is_set("binarydata", "t") else "text",
            int(fields.get("headersize", 0)),
        )
        files = _files(path, fields, lines, shape[-1])
        array = np.moveaxis(payload.read(stream, files, notes), 0, -1)
    steps = listed("ElementSpacing ElementSize", np.full(dim, math.nan))[:dim]
    rows = listed("TransformMatrix Rotation Orientation", np.eye(dim).ravel())[: dim * dim]
    axes = rows.reshape(dim, dim).T * np.nan_to_num(steps, nan=1)
    origin = listed("Offset Position Origin", np.zeros(dim))[: min(dim, 3)]
    unit, is_spaced = unit_named(fields.get("distanceunits")), bool(np.isfinite(steps).all())
    return Scan(array, axes[:3, :3], origin, "LPS", unit, has_spacing=is_spaced, notes=notes)
