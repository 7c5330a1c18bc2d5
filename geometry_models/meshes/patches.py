"""The smooth patches of a mesh, and which of them are planes or cylinders."""

import numpy as np
from numpy.typing import NDArray

from ..surfaces.faces import Faces, Round
from ..surfaces.triangles import area_vectors, dot, facet_pairs, joined_facets, unit

#: Facets that turn by more meet at an edge; by less than the second, they are one plane.
_SHARP, _FLAT = np.radians(32), 1e-3
#: Of the size: the rounding of coordinates in a file, which tilts narrow triangles.
_ROUNDING = 3e-7
#: A plane so many times as large as the strips beside it is no strip itself.
_LARGER = 3
#: Fewer strips are planes in their own right.
_FEWEST_STRIPS = 3
_FIT = 2e-3


def _cylinder(corners: NDArray) -> Round | None:
    """The one through the corners [T, 3, 3], if there is one."""
    vectors = area_vectors(corners)
    spreads, axes = np.linalg.eigh(vectors.T @ unit(vectors))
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
    """How many flat strips each patch has; and the cylinders."""
    strips = np.bincount(labels[np.unique(flats, return_index=True)[1]], minlength=labels.max() + 1)
    members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    curved = np.flatnonzero(strips >= _FEWEST_STRIPS).tolist()
    fits = {k: _cylinder(corners[members[k]]) for k in curved}
    return strips, {k: fit for k, fit in fits.items() if fit is not None}


def patches(vertices: NDArray, triangles: NDArray) -> Faces:
    """Numbered by their places, so that the order of the triangles does not matter."""
    corners, count, size = vertices[triangles], len(triangles), np.ptp(vertices, axis=0).max()
    vectors, pairs = area_vectors(corners), facet_pairs(triangles)
    areas, normals = np.linalg.norm(vectors, axis=1) + 1e-300, unit(vectors)
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
    doubt = (_ROUNDING * size * longest / areas)[pairs].sum(1)
    turns = np.arccos(dot(*normals[pairs.T]).clip(-1, 1))
    is_flat, is_smooth = turns < _FLAT + np.minimum(doubt, 0.01), turns < _SHARP

    def joined(is_joined: NDArray) -> NDArray:
        return joined_facets(pairs[is_joined | is_flat], count)

    flats, labels = joined(is_flat), joined(is_smooth)
    # A plane that fillets run into is a face of its own.
    one, other = flats[pairs[is_smooth & ~is_flat]].T
    sizes, owners = np.bincount(flats, areas), np.r_[one, other]
    beside = np.bincount(owners, np.log(sizes[np.r_[other, one]]), len(sizes))
    beside = np.exp(beside / np.bincount(owners, minlength=len(sizes)).clip(1))
    is_own = ((sizes > _LARGER * beside) & (np.bincount(flats) > 1))[flats]
    is_own &= ~np.isin(labels, list(_classified(corners, labels, flats)[1]))
    labels = joined(is_smooth & ~is_own[pairs].any(1))
    is_own |= (_classified(corners, labels, flats)[0] < _FEWEST_STRIPS)[labels]
    labels = joined(is_smooth & ~is_own[pairs].any(1))

    totals = np.stack([np.bincount(labels, areas * x) for x in (*corners.mean(1).T, 1)])
    # Off the round numbers at which designers put things.
    places = np.floor((totals[:3] / totals[3] - vertices.min(0)[:, None]) / size * 997 + 0.382)
    labels = np.lexsort([totals[3], *places[::-1]]).argsort()[labels]
    strips, rounds = _classified(corners, labels, flats)
    is_straight = np.linalg.norm([np.bincount(labels, x) for x in vectors.T], axis=0)
    is_plane = (strips == 1) & (is_straight > (1 - 1e-4) * np.bincount(labels, areas))
    return Faces(vertices, triangles, labels, is_plane, rounds)
