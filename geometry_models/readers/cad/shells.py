"""From the triangles of a solid's faces to closed shells that keep its volume.

OpenCASCADE puts vertices on the true surface, so facets cut off what is convex. The faces are
welded, the vertices moved to make up for that, and slits between faces capped.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...meshes.holes import caps
from ...meshes.repair import leaders, row_keys
from ...surfaces.triangles import (
    compacted,
    dot,
    is_collapsed,
    signed_volume,
    triangle_areas,
    vertex_components,
)
from .kernel import Tessellation

#: A shell whose caps exceed this share of its area is an open surface, not a solid with slits.
_SLIT = 2e-4


class Shells(NamedTuple):
    """The shells of one solid."""

    vertices: NDArray  # [V, 3]
    triangles: NDArray  # [T, 3]
    labels: NDArray  # [T], the face of each triangle; -1 on the caps of slits
    deviation: float  # the largest mean distance of a triangle from the true surface
    #: False if any shell has a hole that is more than a slit.
    is_closed: bool
    volume: float
    faces: NDArray  # the labels that had triangles before welding, in order


def _gaps(shape: Tessellation) -> NDArray:
    """[T]: how far the true surface lies outside each triangle in the mean, from its normals."""
    points, normals = shape.vertices[shape.triangles], shape.normals[shape.triangles]
    sides, turns = (x - np.roll(x, 1, 1) for x in (points, normals))
    # At a cone's tip the normal is arbitrary.
    is_regular = (dot(turns, turns) < 0.5).all(1)
    return dot(sides, turns).mean(1) / 8 * is_regular


def _centred(
    shape: Tessellation, surfaces: list[dict[str, Any]], welded: NDArray, gaps: NDArray
) -> NDArray:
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
        [[*x["point"], *x["axis"]] if x["kind"] == "plane" else [0] * 6 for x in surfaces],
        float,
    )[labels]
    is_plane = np.abs(planes[:, 3:]).sum(1) > 0
    faces_met = np.bincount(
        np.unique(np.c_[welded, labels][weights > 0], axis=0)[:, 0], None, count
    )
    normal_shifts[faces_met[welded] > 2] = 0
    # An edge may miss its planes by the rounding of the file's numbers.
    offsets, rounding = (
        dot(planes[:, :3] - vertices, planes[:, 3:]),
        1e-6 * np.ptp(vertices, axis=0).max(),
    )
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


def _is_fin(triangles: NDArray) -> NDArray:
    """[T]: whether a triangle is cancelled by one that has the same corners in the other order."""
    _, same = np.unique(row_keys(np.sort(triangles, 1)), return_inverse=True)
    senses = np.sign(np.roll(triangles, 1, 1) - triangles).sum(1)
    return np.bincount(same, senses)[same] == 0


def shells_of(shape: Tessellation, surfaces: list[dict[str, Any]]) -> Shells:
    """Weld, centre and cap the triangles of one solid, whose faces lie on these `surfaces`."""
    faces = np.unique(shape.labels)
    failure = Shells(shape.vertices, shape.triangles, shape.labels, 0.0, False, 0.0, faces)
    if not len(faces) or not np.isfinite(shape.vertices).all():
        return failure
    middle, size = shape.vertices.mean(0), np.linalg.norm(np.ptp(shape.vertices, axis=0))
    welded, gaps = leaders((shape.vertices - middle) / (size or 1)), _gaps(shape)
    vertices, triangles = _centred(shape, surfaces, welded, gaps), welded[shape.triangles]
    is_proper = ~is_collapsed(triangles)
    if not is_proper.any():
        return failure
    added = caps(vertices, triangles[is_proper])
    triangles = np.r_[triangles[is_proper], added]
    labels = np.r_[shape.labels[is_proper], np.full(len(added), -1)]
    if not (is_kept := ~_is_fin(triangles)).any():
        return failure
    triangles, labels = triangles[is_kept], labels[is_kept]
    shells = vertex_components(triangles, len(vertices))[triangles[:, 0]]
    areas = triangle_areas(vertices[triangles])
    is_open = np.bincount(shells, areas * (labels < 0)) > _SLIT * np.bincount(shells, areas)
    volume = signed_volume((vertices - middle)[triangles])
    vertices, triangles = compacted(vertices, triangles if volume > 0 else triangles[:, ::-1])
    return Shells(
        vertices, triangles, labels, np.abs(gaps).max(), not is_open.any(), abs(volume), faces
    )
