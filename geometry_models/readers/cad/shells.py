"""From the triangles of a shape's faces to closed shells that keep its volume.

OpenCASCADE puts vertices on the true surface, so facets cut off what is convex. The faces are
welded, the vertices moved to make up for that, and slits between faces capped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...meshes.holes import caps
from ...meshes.repair import leaders
from ...surfaces.triangles import dot, is_collapsed, triangle_areas, vertex_components
from .kernel import Shape

#: A shell whose caps exceed this share of its area is an open surface, not a solid with slits.
_SLIT = 2e-4


class Shells(NamedTuple):
    """The closed shells of one shape."""

    vertices: NDArray  # [V, 3]
    triangles: NDArray  # [T, 3]
    labels: NDArray  # [T], the face of each triangle; -1 on the caps of slits
    deviation: float  # the largest mean distance of a triangle from the true surface
    #: The number of shells that were left out for being open.
    open: int


def _gaps(shape: Shape) -> NDArray:
    """[T]: how far the true surface lies outside each triangle in the mean, from its normals."""
    points, normals = shape.vertices[shape.triangles], shape.normals[shape.triangles]
    sides, turns = (x - np.roll(x, 1, 1) for x in (points, normals))
    # At a cone's tip the normal is arbitrary.
    is_regular = (dot(turns, turns) < 0.5).all(1)
    return dot(sides, turns).mean(1) / 8 * is_regular


def _centred(shape: Shape, welded: NDArray, gaps: NDArray) -> NDArray:
    """[V, 3]: the vertices, moved so that curved facets lie as much outside the surface as inside.

    Planes and the corners of faces stay, and with them the resultant of a pressure on a face. So
    the planes are fitted first, and curved faces use only the directions that those leave free.
    """
    vertices, count, corners = shape.vertices, len(shape.vertices), shape.triangles.ravel()
    areas = triangle_areas(vertices[shape.triangles])
    weights = np.bincount(corners, np.repeat(areas, 3), count)
    normal_shifts = np.bincount(corners, np.repeat(areas * gaps, 3), count) / weights.clip(1e-300)
    labels, normals = np.zeros(count, int), shape.normals.copy()
    labels[corners] = np.repeat(shape.labels, 3)
    planes = np.array(
        [
            [*x["origin"], *x["normal"]] if x and x["type"] == "plane" else [0] * 6
            for x in shape.surfaces
        ],
        float,
    )[labels]
    is_plane = np.abs(planes[:, 3:]).sum(1) > 0
    faces_met = np.bincount(
        np.unique(np.c_[welded, labels][weights > 0], axis=0)[:, 0], None, count
    )
    normal_shifts[faces_met[welded] > 2] = 0
    # The vertices come in single precision, and the planes in double.
    offsets, rounding = dot(planes[:, :3] - vertices, planes[:, 3:]), 1e-6 * np.abs(vertices).max()
    normals[is_plane] = planes[is_plane, 3:]
    normal_shifts[is_plane] = (offsets * (np.abs(offsets) < rounding))[is_plane]

    def fitted(
        rows: NDArray, directions: NDArray, shifts: NDArray, least: float
    ) -> tuple[NDArray, NDArray]:
        """The least-squares moves [V, 3] that shift the `rows` by `shifts` along `directions`.

        Also returns the projectors [V, 3, 3] onto the directions used. Those with an eigenvalue
        below `least` stay free.
        """
        matrices, loads = np.zeros((count, 3, 3)), np.zeros((count, 3))
        np.add.at(matrices, welded[rows], directions[rows, None] * directions[rows, :, None])
        np.add.at(loads, welded[rows], directions[rows] * shifts[rows, None])
        values, axes = np.linalg.eigh(matrices)
        inverses = (axes * ((values > least) / values.clip(least))[:, None]) @ axes.mT
        return (inverses @ loads[..., None])[..., 0], inverses @ matrices

    # The last argument is the least eigenvalue of a direction in which a vertex may move.
    onto_planes, constrained = fitted(is_plane, normals, normal_shifts, 1e-4)
    free = normals - (constrained[welded] @ normals[..., None])[..., 0]
    return vertices + onto_planes + fitted(~is_plane & (weights > 0), free, normal_shifts, 0.1)[0]


def _solids(shape: Shape, welded: NDArray) -> NDArray:
    """[V]: a number for the solid of each vertex.

    Faces come solid after solid, so a run of faces whose directed edges cancel is one. Each edge
    gets a random antisymmetric hash, and a run ends where the running sum of those repeats.
    """
    triangles = welded[shape.triangles]
    is_proper = ~is_collapsed(triangles)
    first, second = np.random.default_rng(0).integers(2**63, size=(2, len(welded)), dtype=np.uint64)
    starts, ends = triangles[is_proper], np.roll(triangles[is_proper], 1, 1)
    faces, numbers = np.unique(shape.labels[is_proper], return_inverse=True)
    rims = np.zeros(len(faces) + 1, np.uint64)
    np.add.at(
        rims, numbers + 1, (first[starts] * second[ends] - first[ends] * second[starts]).sum(1)
    )
    of_face, of_vertex = np.zeros(len(shape.surfaces), int), np.zeros(len(welded), int)
    seen: dict[int, int] = {}
    for end, rim in enumerate(rims.cumsum().tolist()):
        if rim in seen:
            of_face[faces[seen[rim]] : faces[end - 1] + 1] = end
        seen[rim] = end
    of_vertex[shape.triangles] = of_face[shape.labels, None]
    return of_vertex


def _welded(shape: Shape) -> NDArray:
    """[V]: one vertex for all in a solid that coincide. Solids that touch stay apart."""
    size = np.linalg.norm(np.ptp(shape.vertices, axis=0))
    welded = leaders(shape.vertices / max(size, np.abs(shape.vertices).max()))
    keys = _solids(shape, welded) * len(welded) + welded
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def shells_of(shape: Shape) -> Shells:
    """Weld, centre and cap a shape's triangles, and leave out the shells that stay open."""
    welded, gaps = _welded(shape), _gaps(shape)
    vertices, triangles = _centred(shape, welded, gaps), welded[shape.triangles]
    is_proper = ~is_collapsed(triangles)
    added = caps(vertices, triangles[is_proper])
    triangles = np.r_[triangles[is_proper], added]
    labels = np.r_[shape.labels[is_proper], np.full(len(added), -1)]
    shells = vertex_components(triangles, len(vertices))[triangles[:, 0]]
    areas = triangle_areas(vertices[triangles])
    is_open = np.bincount(shells, areas * (labels < 0)) > _SLIT * np.bincount(shells, areas)
    kept = ~is_open[shells]
    return Shells(vertices, triangles[kept], labels[kept], np.abs(gaps).max(), int(is_open.sum()))
