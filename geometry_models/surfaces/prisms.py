"""A plane solid as a prism from z = 0 to 1, so that what serves triangles serves outlines too."""

import manifold3d
import numpy as np
from numpy.typing import NDArray

from ..support.groups import cycles
from .booleans import Facets


def prism(vertices: NDArray, segments: NDArray) -> Facets:
    """The closed triangles over an outline with vertices [V, 2] and segments [F, 2]."""
    loops = list(cycles(dict(segments.tolist())))
    cap = np.concatenate(loops)[manifold3d.triangulate([vertices[x] for x in loops])]
    (a, b), count = segments.T, len(vertices)
    # A wall's diagonal depends only on its place, so the two sides of a joint get the same facets.
    x, y = (vertices[b] - vertices[a]).T
    walls = np.where(
        (np.where(x != 0, x, y) > 0)[:, None],
        np.c_[a, b, b + count, a, b + count, a + count],
        np.c_[a, b, a + count, b, b + count, a + count],
    )
    points = np.concatenate([np.c_[vertices, np.full(count, z)] for z in (0.0, 1.0)])
    return points, np.r_[np.reshape(walls, (-1, 3)), cap[:, ::-1], cap + count]


def base(vertices: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
    """The facets [n] of prisms that stand on the plane z = 0, and their edges [n, 2] in it."""
    is_low = np.abs(vertices[:, 2][faces]) < 1e-9
    facets = np.flatnonzero(is_low.sum(1) == 2)
    places = (is_low[facets].argmin(1)[:, None] + [1, 2]) % 3
    return facets, faces[facets[:, None], places]
