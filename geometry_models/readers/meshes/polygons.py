"""What the mesh readers share: triangulating polygons, and judging bytes after the last face."""

from typing import NamedTuple

import manifold3d
import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ...surfaces.triangles import dot, edge_groups, is_collapsed, unit


class Ragged(NamedTuple):
    """Rows of different `lengths`, with their `values` laid end to end."""

    values: NDArray
    lengths: NDArray

    @property
    def starts(self) -> NDArray:
        return np.cumsum(self.lengths) - self.lengths

    def leading(self, count: int) -> NDArray:
        """[rows, count]: the first values of each row. No row may be shorter."""
        return self.values[self.starts[:, None] + np.arange(count)]


def spans(starts: NDArray, lengths: NDArray, step: int = 1) -> NDArray:
    """The ranges start, start + step, ... with these `lengths`, laid end to end."""
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.repeat(starts, lengths) + step * within


def triangulated(vertices: NDArray, faces: Ragged) -> Facets:
    """Checked vertices [V, 3] and triangles [F, 3], from polygons. Points and lines are dropped."""
    if not (faces.lengths >= 3).any():
        raise GeometryError("It holds no faces: it is a point cloud, or of another format.")
    if faces.values.min() < 0 or faces.values.max() >= len(vertices):
        raise GeometryError("A face names a vertex that is not there; it may be truncated.")
    is_used = np.bincount(faces.values, minlength=len(vertices)) > 0
    vertices = np.where(is_used[:, None], vertices, 0).astype(np.float64)
    if not (np.abs(vertices) < 1e30).all():
        raise GeometryError("The file is damaged: a vertex is NaN, infinite or beyond 1e30.")
    groups = (
        faces.values[faces.starts[faces.lengths == count, None] + np.arange(count)]
        for count in np.unique(faces.lengths[faces.lengths >= 3])
    )
    return vertices, np.concatenate([part for group in groups for part in _split(vertices, group)])


def _split(vertices: NDArray, polygons: NDArray) -> list[NDArray]:
    """Arrays of triangles for polygons [n, corners]: fans where they fit, else by manifold3d."""
    if (count := polygons.shape[1]) == 3:
        return [polygons]
    fan = np.c_[np.zeros(count - 2, int), np.arange(1, count - 1), np.arange(2, count)]
    parts: list[NDArray] = []
    # A fan serves if none of its triangles is turned over. One of two does for any quadrangle.
    for _ in range(2):
        polygons = np.roll(polygons, -len(parts), 1)
        spokes = vertices[polygons[:, 1:]] - vertices[polygons[:, :1]]
        blades = np.cross(spokes[:, :-1], spokes[:, 1:])
        normals = blades.sum(1)
        # A fan of triangles fits a polygon if all of them face its way, beyond rounding.
        fits = (dot(blades, normals[:, None]) > 1e-9 * dot(normals, normals)[:, None]).all(1)
        fits |= ~normals.any(1)
        parts.append(polygons[fits][:, fan].reshape(-1, 3))
        polygons, normals = polygons[~fits], unit(normals[~fits])
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(1)]))
    planes = np.stack([first, np.cross(normals, first)], 2)
    outlines = (vertices[polygons] - vertices[polygons[:, :1]]) @ planes
    return parts + [
        polygon[manifold3d.triangulate([outline], allow_convex=False)]
        for polygon, outline in zip(polygons, outlines, strict=True)
    ]


def is_closed(vertices: NDArray, faces: NDArray) -> bool:
    """Whether every edge has an even number of faces, once coincident vertices are welded.

    A closed surface has lost nothing, whatever its file's counts and end marks say.
    """
    welded = np.unique(vertices + 0.0, axis=0, return_inverse=True)[1].ravel()[faces]
    welded = welded[~is_collapsed(welded)]
    return len(welded) > 0 and not (edge_groups(welded)[2] % 2).any()


def pass_over_tail(tail: bytes, facets: Facets, notes: list[str]) -> None:
    """Note any bytes after the last counted face, or refuse them if they may be missing faces."""
    if not tail.strip(b"\0\x1a \t\r\n"):
        return
    # 50 bytes are one triangle of a binary STL file.
    if len(tail) >= 50 and not is_closed(*facets):
        raise GeometryError(
            f"{len(tail):,} bytes follow the last face that its header counts, and the surface is "
            "open without them: the count is wrong. Export the file again."
        )
    notes.append(f"{len(tail):,} bytes after the last face were passed over.")
