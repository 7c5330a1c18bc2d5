"""Wavefront OBJ: the vertices (v) and polygons (f).

It is read by hand because trimesh splits every polygon as a fan, which is wrong for a concave one,
and because a damaged line should be refused by its number.
"""

import re

import numpy as np

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ..text import NUMBER, numbers, plain, refuse_lines, whole
from .polygons import Ragged, triangulated


def read_obj(raw: bytes, notes: list[str]) -> Facets:
    """The triangles of a file's bytes. What is assumed on the way is added to `notes`."""
    text = re.sub(r" ?#.*", "", plain(raw))
    # A folder's name may end in a backslash, and then nothing is continued.
    text = re.sub(r" ?\\\n(?![a-z])", " ", text)
    if re.search(r"^(?:surf|call) ", text, re.MULTILINE):
        raise GeometryError(
            "It has free-form surfaces (surf) or takes in other files (call), which are not read. "
            "Export it as a polygon mesh."
        )
    refuse_lines(text, rf"^v\b(?!(?: {NUMBER}){{3,}}$).*", "a vertex")
    refuse_lines(text, r"^f\b(?!(?: [-+]?0*[1-9]\d*(?:/-?\d*){0,2}){3,}$).*", "a face")
    refuse_lines(text, r"^[-+.\d\0].*", "a statement of OBJ")
    lines = re.findall(r"^[vf] .*", re.sub(r"/\S*", "", text), re.MULTILINE)
    is_vertex = np.array([line[0] == "v" for line in lines], bool)
    lengths = np.array([line.count(" ") for line in lines], int)
    points, corners = (
        numbers(" ".join(line[2:] for line in lines if line[0] == kind), notes) for kind in "vf"
    )
    corners = whole(corners, "the corners of faces")
    # A negative number counts back from the vertices so far, not from all.
    so_far = np.repeat(np.cumsum(is_vertex)[~is_vertex], lengths[~is_vertex])
    faces = Ragged(np.where(corners < 0, so_far + corners, corners - 1), lengths[~is_vertex])
    return triangulated(Ragged(points, lengths[is_vertex]).leading(3), faces)
