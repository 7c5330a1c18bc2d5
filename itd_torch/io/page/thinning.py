"""Thinning a surface by vertex clustering, for a page of bounded size.

All vertices within a cell of a grid merge into the sharpest of them, and facets that collapse are
dropped. The grid is coarsened until few enough remain. Edges stay in place, and a closed
surface stays closed.
"""

import numpy as np
from numpy.typing import NDArray

from geometry_models.surfaces.triangles import area_vectors, compacted, unit


def _sharpness(vertices: NDArray, faces: NDArray) -> NDArray:
    """[V]: 1 less the length of the mean of the normals about a vertex; 0 if flat, and in 2D."""
    if faces.shape[1] == 2:
        return np.zeros(len(vertices))
    normals, corners = np.repeat(unit(area_vectors(vertices[faces])), 3, 0), faces.ravel()
    sums = [np.bincount(corners, x, len(vertices)) for x in (*normals.T, None)]
    return 1 - np.linalg.norm(sums[:3], axis=0) / sums[3].clip(1)


def thinned(
    vertices: NDArray, faces: NDArray, most: float, owners: NDArray | None = None
) -> tuple[NDArray, NDArray, NDArray]:
    """The vertices and at most `most` facets of the thinned surface, and their rows in `faces`.

    owners: [F], the body of each facet. The vertices of different bodies are not merged.
    """
    rows, merged = np.arange(len(faces)), faces
    if len(faces) > most:
        order, places = np.argsort(-_sharpness(vertices, faces)), vertices - vertices.min(0)
        bodies = np.zeros(len(vertices), np.int64)
        bodies[faces.T] = 0 if owners is None else owners
        step = places.max() / most**0.5 / 2
        while len(rows) > most:
            cells = np.c_[(places / step).astype(np.int64), bodies][order]
            keys = np.ravel_multi_index(cells.T, cells.max(0) + 1)
            _, first, clusters = np.unique(keys, return_index=True, return_inverse=True)
            merged = order[first][clusters][order.argsort()][faces]
            rows = np.flatnonzero((merged != np.roll(merged, 1, 1)).all(1))
            step *= max(1.1, (len(rows) / most) ** 0.5)
    return *compacted(vertices, merged[rows]), rows
