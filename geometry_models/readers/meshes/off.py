"""Geomview's OFF, as text or binary.

It is read by hand because trimesh reads no binary OFF, splits concave polygons as fans, and does
not notice when the last faces are missing.
"""

import re

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ..text import NUMBER, numbers, plain, refuse_lines, whole
from .polygons import Ragged, pass_over_tail, spans, triangulated
from .records import Field, read_records

#: The first word. Its prefixes announce texture coordinates, colours, normals, a homogeneous
#: coordinate and a line with the dimension.
_KEYWORD = r"(st)?(c)?(n)?(4)?(n)?off"
#: The type of a binary file's counts and vertex numbers.
_INTEGER = np.dtype(">i4")
#: The type of a binary file's coordinates and colours.
_FLOAT = np.dtype(">f4")


def read_off(raw: bytes, notes: list[str]) -> Facets:
    pattern = rf"(?:\s|#[^\n]*\n)*{_KEYWORD}[ \t]+binary[^\n]*\n".encode()
    if header := re.match(pattern, raw, re.IGNORECASE):
        return _binary(raw, header, notes)
    return _text(re.sub(r" ?#.*", "", plain(raw)), notes)


def _positions(rows: Ragged, is_homogeneous: bool) -> NDArray:
    """[V, 3]: each row's first three numbers, divided by the fourth if it is homogeneous."""
    if len(rows.lengths) and rows.lengths.min() < 3 + is_homogeneous:
        raise GeometryError("The file is truncated or damaged: a vertex lacks a coordinate.")
    return rows.leading(3) / (rows.leading(4)[:, 3:] if is_homogeneous else 1)


def _binary(raw: bytes, header: re.Match[bytes], notes: list[str]) -> Facets:
    texture, colour, normal, weight, _ = map(bool, header.groups())
    counts, offset = read_records(raw, header.end(), 3, [Field(_INTEGER)])
    points, faces = counts[0].values[:2].clip(0).tolist()
    width = 3 + weight + 3 * normal + 4 * colour + 2 * texture
    (rows,), offset = read_records(raw, offset, points * width, [Field(_FLOAT)])
    (corners, _), offset = read_records(
        raw, offset, faces, [Field(_INTEGER, _INTEGER), Field(_FLOAT, _INTEGER)]
    )
    facets = triangulated(
        _positions(Ragged(rows.values, np.full(points, width)), weight),
        Ragged(corners.values.astype(np.int64), corners.lengths),
    )
    pass_over_tail(raw[offset:], facets, notes)
    return facets


def _text(text: str, notes: list[str]) -> Facets:
    # The keyword is optional, and some writers put the counts right after it.
    header = re.match(rf"\s*(?:{_KEYWORD}\s*(?:3\n\s*)?)?(\d+) (\d+)(?: (\d+))?\n", text)
    if header is None:
        raise GeometryError("It is no OFF file: it does not begin with OFF and the counts.")
    body = "\n" * header[0].count("\n") + text[header.end() :]
    refuse_lines(body, rf"^(?!(?:{NUMBER}(?: {NUMBER})*)?$).*", "a row of numbers")
    lengths = np.array([row.count(" ") + 1 for row in body.split("\n") if row], int)
    # The header's groups 6 and 7 are the counts of vertices and of faces.
    points, end = int(header[6]), int(header[6]) + int(header[7])
    if len(lengths) < end:
        raise GeometryError(f"The file is truncated: it has {len(lengths):,} of {end:,} rows.")
    if (lengths[end:] > 2).any():  # edges may follow
        raise GeometryError(
            f"It has {len(lengths):,} rows, and its header counts {end:,}. Correct the counts."
        )
    rows = Ragged(numbers(body, notes), lengths)
    starts = rows.starts[points:end]
    corners = whole(rows.values[starts], "the counts of corners")
    if ((corners >= lengths[points:end]) | (corners < 0)).any():
        raise GeometryError("The file is truncated or damaged: a face lacks a corner.")
    return triangulated(
        _positions(Ragged(rows.values, lengths[:points]), bool(header[4])),
        Ragged(whole(rows.values[spans(starts + 1, corners)], "the corners of faces"), corners),
    )
