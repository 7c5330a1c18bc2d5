"""Dividing a mesh into faces like those of a CAD part, and telling planes and cylinders among them.

Coplanar neighbours form "flats", and neighbours that meet at a small angle form smooth patches. A
tessellated cylinder is a patch of many narrow flats, its strips. A large flat that fillets run into
is split off as a face of its own.
"""

import numpy as np
from numpy.typing import NDArray

from ..surfaces.faces import Description, Faces, Round
from ..surfaces.triangles import area_vectors, dot, facet_pairs, group_members, joined_facets, unit

#: Facets whose normals differ by more than this angle meet at an edge between two faces.
_SHARP = np.radians(32)
#: Facets whose normals differ by less than this many radians lie in one plane.
_FLAT = 1e-3
#: The rounding of a file's coordinates, relative to the part's size. It tilts narrow triangles.
_ROUNDING = 3e-7
#: A flat with this many times the area of the flats beside it is a plane, and no strip.
_LARGER = 3
#: A curved face has at least this many strips. Fewer are each a plane.
_FEWEST_STRIPS = 3
#: A cylinder's vertices are off by less than this share of its radius, or its width if smaller.
_FIT = 2e-3


def _cylinder(corners: NDArray) -> Round | None:
    """The cylinder through the corners [T, 3, 3] of triangles, or None if none fits.

    The axis is the direction that the normals lack, and a circle is fitted across it.
    """
    vectors = area_vectors(corners)
    spreads, axes = np.linalg.eigh(vectors.T @ unit(vectors))
    # A cylinder's normals lie in a plane: their spread along the axis is next to nothing.
    if spreads[0] > 1e-3 * spreads[1]:
        return None
    middle = corners.mean((0, 1))
    flat = (corners.reshape(-1, 3) - middle) @ axes[:, 1:]
    *centre, rest = np.linalg.lstsq(np.c_[2 * flat, np.ones(len(flat))], dot(flat, flat))[0]
    radius = np.sqrt(rest + np.dot(centre, centre))
    misses = np.abs(np.linalg.norm(flat - centre, axis=1) - radius)
    if not misses.max() < _FIT * min(radius, np.ptp(flat, axis=0).max()):
        return None
    return Round(middle + axes[:, 1:] @ centre, axes[:, 0], radius)


def _classified(corners: NDArray, labels: NDArray, flats: NDArray) -> tuple[NDArray, dict]:
    """The number of flats in each patch, and the cylinder of each patch that is one.

    `labels` and `flats` [T] are the patch and the flat of each triangle.
    """
    strips = np.bincount(labels[np.unique(flats, return_index=True)[1]], minlength=labels.max() + 1)
    members = group_members(labels)
    curved = np.flatnonzero(strips >= _FEWEST_STRIPS).tolist()
    fits = {k: _cylinder(corners[members[k]]) for k in curved}
    return strips, {k: fit for k, fit in fits.items() if fit is not None}


def patches(vertices: NDArray, triangles: NDArray) -> Faces:
    """The faces of a mesh, numbered by position so that the triangles' order does not matter."""
    corners, count, size = vertices[triangles], len(triangles), np.ptp(vertices, axis=0).max()
    vectors, pairs = area_vectors(corners), facet_pairs(triangles)
    areas, normals = np.linalg.norm(vectors, axis=1) + 1e-300, unit(vectors)
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
    rounding_tilt = (_ROUNDING * size * longest / areas)[pairs].sum(1)
    turns = np.arccos(dot(*normals[pairs.T]).clip(-1, 1))
    # Rounded vertices may tilt a narrow triangle. Up to 0.01 radians are allowed for that.
    is_flat, is_smooth = turns < _FLAT + np.minimum(rounding_tilt, 0.01), turns < _SHARP

    def joined(is_joined: NDArray) -> NDArray:
        return joined_facets(pairs[is_joined | is_flat], count)

    flats, labels = joined(is_flat), joined(is_smooth)
    # A plane that fillets run into is a face of its own.
    one, other = flats[pairs[is_smooth & ~is_flat]].T
    sizes, owners = np.bincount(flats, areas), np.r_[one, other]
    beside = np.bincount(owners, np.log(sizes[np.r_[other, one]]), len(sizes))
    beside = np.exp(beside / np.bincount(owners, minlength=len(sizes)).clip(1))
    is_separate = ((sizes > _LARGER * beside) & (np.bincount(flats) > 1))[flats]
    is_separate &= ~np.isin(labels, list(_classified(corners, labels, flats)[1]))
    labels = joined(is_smooth & ~is_separate[pairs].any(1))
    is_separate |= (_classified(corners, labels, flats)[0] < _FEWEST_STRIPS)[labels]
    labels = joined(is_smooth & ~is_separate[pairs].any(1))

    totals = np.stack([np.bincount(labels, areas * x) for x in (*corners.mean(1).T, 1)])
    # Centroids are sorted in bins, whose edges avoid the round numbers that designers use.
    places = np.floor((totals[:3] / totals[3] - vertices.min(0)[:, None]) / size * 997 + 0.382)
    labels = np.lexsort([totals[3], *places[::-1]]).argsort()[labels]
    strips, rounds = _classified(corners, labels, flats)
    projected_areas = np.linalg.norm([np.bincount(labels, x) for x in vectors.T], axis=0)
    # A face is plane if its area vectors add up to its area, within 1e-4.
    is_plane = (strips == 1) & (projected_areas > (1 - 1e-4) * np.bincount(labels, areas))
    kinds = [
        "cylinder" if k in rounds else "plane" if x else "other" for k, x in enumerate(is_plane)
    ]
    return Faces(
        vertices, triangles, labels, [Description(x, rounds.get(k)) for k, x in enumerate(kinds)]
    )
