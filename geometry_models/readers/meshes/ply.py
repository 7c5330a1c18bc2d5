"""PLY, as text or binary, with polygons or triangle strips.

It is read by hand because trimesh takes every list in a binary file to be as long as the first, and
so fails on a mix of triangles and quadrangles. It also splits concave polygons as fans.
"""

import re

import numpy as np

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ..text import numbers, plain, refuse_lines, whole
from .polygons import Ragged, pass_over_tail, triangulated
from .records import Field, read_records

#: The original names of PLY's types.
_OLD_NAMES = ("char", "uchar", "short", "ushort", "int", "uint", "float", "double")
#: The later names of the same types, in the same order.
_NEW_NAMES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
#: NumPy's code for each name of a type.
_TYPES = dict(zip(_OLD_NAMES + _NEW_NAMES, 2 * "bBhHiIfd", strict=True))
_TYPES |= {"int64": "q", "uint64": "Q", "float16": "e"}
#: The pattern of any type's name.
_TYPE = f"(?:{'|'.join(_TYPES)})"
#: The pattern of the start of any valid line of the header.
_LINE = (
    r"ply$|format (?:ascii|binary_little_endian|binary_big_endian)\b|comment|obj_info|$|"
    rf"element \S+ \d+$|property (?:list {_TYPE} )?{_TYPE} \S"
)


def read_ply(raw: bytes, notes: list[str]) -> Facets:
    mark = re.search(rb"(?<=[\r\n])[ \t]*end_header[ \t]*", raw, re.IGNORECASE)
    is_binary = mark and re.search(rb"format\s+binary", raw[: mark.end()], re.IGNORECASE)
    header, end, body = plain(raw[: mark.end()] if mark and is_binary else raw).partition(
        "\nend_header\n"
    )
    if not header.lstrip().startswith("ply") or not end:
        raise GeometryError("It is truncated, or no PLY file: the header is missing or unfinished.")
    refuse_lines(header, rf"^(?!{_LINE}).*", "a line of a PLY header")
    if mark and is_binary:
        data, offset = raw, mark.end() + 1 + raw.startswith(b"\r\n", mark.end())
        order = ">" if "format binary_big" in header else "<"
        types = {name: np.dtype(order + code) for name, code in _TYPES.items()}
    else:  # The numbers of a text are records too.
        body = re.sub(r"\S*(?:#|nan\()\S*", "nan", body)
        data, offset = numbers(body, notes).astype("<f8").tobytes(), 0
        types = dict.fromkeys(_TYPES, np.dtype("<f8"))
    elements: dict[str, dict[str, Ragged]] = {}
    for block in re.split(r"^element ", header, flags=re.MULTILINE)[1:]:
        name, count = block.split()[:2]
        listed = re.findall(r"^property (?:list (\S+) )?(\S+) (.*)", block, re.MULTILINE)
        fields = [Field(types[kind], types.get(length)) for length, kind, _ in listed]
        columns, offset = read_records(data, offset, int(count), fields)
        elements[name] = {entry[2]: column for entry, column in zip(listed, columns, strict=True)}
    if not is_binary and offset < len(data):
        raise GeometryError("It has more numbers than its header counts. Correct the counts.")
    if not set("xyz") <= set(elements.get("vertex", ())):
        raise GeometryError("Its header lists no vertices with x, y and z.")
    vertices = np.stack([elements["vertex"][axis].values for axis in "xyz"], 1)
    faces, strips = (_corners(elements.get(name, {})) for name in ("face", "tristrips"))
    facets = triangulated(
        vertices, Ragged(*map(np.concatenate, zip(faces, _unrolled(strips), strict=True)))
    )
    pass_over_tail(data[offset:], facets, notes)
    return facets


def _corners(element: dict[str, Ragged]) -> Ragged:
    """The lists of vertex numbers of a face or strip element; empty if the file has none."""
    lists = (element[name] for name in element if name.startswith("vertex_ind"))
    values, lengths = next(lists, Ragged(np.zeros(0), np.zeros(0, int)))
    return Ragged(whole(values, "the corners of faces"), lengths)


def _unrolled(strips: Ragged) -> Ragged:
    """The triangles of strips, which end with their list or at -1. Every second is turned over."""
    chain = np.r_[np.insert(strips.values, strips.starts, -1), -1, -1]
    places = np.arange(len(chain))
    is_turned = (places - np.maximum.accumulate(places * (chain < 0)))[:-2, None] % 2 == 0
    triangles = np.c_[chain[:-2], chain[1:-1], chain[2:]]
    triangles = np.where(is_turned, triangles[:, ::-1], triangles)
    kept = triangles[((triangles >= 0) & (triangles != np.roll(triangles, 1, 1))).all(1)]
    return Ragged(kept.ravel(), np.full(len(kept), 3))
