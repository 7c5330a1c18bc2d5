"""STL, as text or binary.

It is read by hand because trimesh takes a binary file for text unless its length fits its count
exactly, and drops a text solid that lacks its end. Here such a file is read if it is still whole.
"""

import re

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ..text import NUMBER, numbers, plain, refuse_lines
from .polygons import Ragged, is_closed, pass_over_tail, triangulated

#: The bytes before a binary file's first facet: 80 of text, and 4 that count the facets.
_HEADER = 84
#: One facet of a binary file, 50 bytes long.
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(raw: bytes, notes: list[str]) -> Facets:
    # Binary files often begin with "solid" too.
    is_text = _surplus(raw) and re.search(r"outer\s+loop|facet\s+normal", plain(raw[:4096]))
    return _text(plain(raw), notes) if is_text else _binary(raw, notes)


def _count(raw: bytes) -> int:
    """The number of facets that a binary header claims."""
    return int.from_bytes(raw[_HEADER - 4 : _HEADER], "little")


def _surplus(raw: bytes) -> int:
    """The bytes beyond those that a binary header accounts for; negative if some are lacking."""
    return len(raw) - _HEADER - _FACET.itemsize * _count(raw)


def _soup(corners: NDArray, lengths: NDArray) -> Facets:
    """The triangles of polygons with these numbers of corners, which share no vertices."""
    return triangulated(corners.reshape(-1, 3), Ragged(np.arange(lengths.sum()), lengths))


def _facets(records: bytes) -> Facets:
    corners = np.frombuffer(records, _FACET)["corners"]
    return _soup(corners, np.full(len(corners), 3))


def _binary(raw: bytes, notes: list[str]) -> Facets:
    count, surplus = _count(raw), _surplus(raw)
    end = len(raw) - surplus
    if surplus > _HEADER and count and _count(raw[end:]) and not _surplus(raw[end:]):
        notes.append("It is two STL files joined together; both were read.")
        return _facets(raw[_HEADER:end] + raw[end + _HEADER :])
    is_whole = len(raw) > _HEADER and not surplus % _FACET.itemsize
    if is_whole and (surplus < 0 or raw[end:].strip(b"\0 \r\n")):
        # Writers that stream their triangles may never go back to the count.
        corners = np.frombuffer(raw, _FACET, offset=_HEADER)["corners"]
        if (np.abs(corners) < min(1e30, 1e4 * float(np.abs(corners[: count or None]).max()))).all():
            facets = _facets(raw[_HEADER:])
            if not count or is_closed(*facets):
                notes.append(
                    f"Its header counts {count:,} triangles; all {len(corners):,} were read."
                )
                return facets
    if surplus < 0:
        raise GeometryError("It is truncated, or no STL file: its length does not fit its header.")
    facets = _facets(raw[_HEADER:end])
    pass_over_tail(raw[end:], facets, notes)
    return facets


def _text(text: str, notes: list[str]) -> Facets:
    # Names and normals are not needed, and are where exporters write what no parser takes.
    text = re.sub(r" (?=vertex [-+.\d]|end(?:loop|facet|solid)\b)", "\n", text)
    refuse_lines(text, rf"^vertex(?! {NUMBER} {NUMBER} {NUMBER}$).*", "a vertex")
    loops = re.split(r"^end ?facet\b", text, flags=re.MULTILINE)
    rows = [re.findall(r"^vertex (.*)", loop, re.MULTILINE) for loop in loops]
    lengths = np.array([len(row) for row in rows])
    if lengths[-1] or len(rows) == 1:
        raise GeometryError("The file is truncated within a facet.")
    if lengths[:-1].min() < 3 or len(re.findall(r"outer\s+loop", text)) >= len(rows):
        raise GeometryError("The file is truncated or damaged: a facet lacks a vertex or its end.")
    facets = _soup(numbers(" ".join(x for row in rows for x in row), notes), lengths)
    if not re.search("end ?solid", loops[-1]):
        if not is_closed(*facets):
            raise GeometryError("The file is truncated: it does not end with endsolid.")
        notes.append("It does not end with endsolid, and may be truncated.")
    return facets
