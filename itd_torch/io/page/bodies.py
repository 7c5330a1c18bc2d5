"""What a page holds of an assembly: the body of each facet, and the joints between bodies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geometry_models import Mesh
from geometry_models.surfaces.surface import Surface, area_normals
from geometry_models.surfaces.triangles import area_vectors, compacted, unit

from .thinning import thinned

#: In matching triangles, opposite normals count as twice this share of the part's size.
_NORMAL_WEIGHT = 1e-3
#: The joints are drawn with at most this many facets.
MOST_JOINT_FACETS = 30_000


def body_of_each(triangles: NDArray, part: Mesh) -> NDArray:
    """[T]: the number in `part.bodies` of the body that each of its triangles [T, 3, 3] bounds."""
    weight = _NORMAL_WEIGHT * np.ptp(triangles, axis=(0, 1)).max()

    def keys(corners: NDArray) -> NDArray:
        # The two sides of a joint differ only by their normals.
        return np.c_[corners.mean(1), weight * unit(area_vectors(corners))]

    own = [x._triangles_in_world for x in part.bodies if isinstance(x, Mesh)]
    owners = np.repeat(np.arange(len(own)), list(map(len, own)))
    return owners[KDTree(keys(np.concatenate(own))).query(keys(triangles))[1]]


def bodies_scene(names: Sequence[str | None], owners: NDArray) -> dict[str, Any]:
    """`owners` [F] is the body of each of the scene's facets."""
    labels = [name or f"body {k}" for k, name in enumerate(names)]
    return {"names": labels, "owners": owners.astype("u4")}


def joints_scene(surface: Surface, bodies: NDArray, lower: NDArray) -> dict[str, Any]:
    """One side of each joint of a divided surface, with the two bodies and the area of each.

    bodies: [P], the body of each piece.
    lower: [d], the corner from which the scene's vertices are measured.
    """
    assembly = surface.assembly
    assert assembly is not None
    sides = bodies[np.c_[assembly.pieces.cpu(), assembly.partners.cpu()]]
    rows = np.flatnonzero(assembly.leads.cpu().numpy() & (sides[:, 0] != sides[:, 1]))
    pairs, owners = np.unique(np.sort(sides[rows], 1), axis=0, return_inverse=True)
    areas = area_normals(surface.corners).norm(dim=1)
    areas = areas if surface.wetted is None else areas * surface.wetted
    totals = np.bincount(owners.ravel(), areas.cpu().numpy()[rows])
    facets = compacted(surface.vertices.cpu().numpy(), surface.faces.cpu().numpy()[rows])
    vertices, faces, kept = thinned(*facets, MOST_JOINT_FACETS)
    return {
        "pairs": [
            [*pair, area] for pair, area in zip(pairs.tolist(), totals.tolist(), strict=True)
        ],
        "vertices": (vertices - lower).astype("f4"),
        "facets": faces.astype("u4"),
        "owners": owners.ravel()[kept].astype("u4"),
    }
