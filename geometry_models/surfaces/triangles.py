"""Areas, edges, components and closest points of triangles, in NumPy.

`faces` [F, 3] are numbers of `vertices` [V, 3], and `triangles` [F, 3, 3] are coordinates.
"""

from collections.abc import Sequence
from functools import cached_property

import igl
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph


def area_vectors(triangles: NDArray) -> NDArray:
    """[F, 3]: each triangle's normal times its area."""
    # By components, which is several times quicker than np.cross on rows of three.
    a, b, c = np.ascontiguousarray(triangles.transpose(1, 2, 0))
    (ux, uy, uz), (vx, vy, vz) = b - a, c - a
    return np.stack([uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx]).T / 2


def triangle_areas(triangles: NDArray) -> NDArray:
    """[F]: each triangle's area."""
    return np.linalg.norm(area_vectors(triangles), axis=1)


def is_collapsed(faces: NDArray) -> NDArray:
    """[F]: whether a face names one vertex twice."""
    return (faces == np.roll(faces, 1, 1)).any(1)


def signed_volume(triangles: NDArray) -> float:
    """The volume that closed triangles enclose; negative if they face inward."""
    return float(np.einsum("fi,fi->", triangles[:, 0], area_vectors(triangles))) / 3


def edge_groups(faces: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Group the half-edges by edge. Half-edge 3 f + k runs from corner k of face f to corner k + 1.

    Returns each half-edge's edge [3 F], the order that sorts the half-edges by edge [3 F], and each
    edge's valence [E]: 1 on a hole's rim, 2 on a manifold, and more where sheets meet.
    """
    start, end = faces.ravel(), np.roll(faces, -1, 1).ravel()
    keys = np.minimum(start, end) * (int(faces.max()) + 1) + np.maximum(start, end)
    order = np.argsort(keys)
    ranks = np.cumsum(np.diff(keys[order], prepend=-1) != 0) - 1
    edges = np.empty_like(ranks)
    edges[order] = ranks
    return edges, order, np.bincount(ranks)


def facet_pairs(faces: NDArray) -> NDArray:
    """[E, 2]: the two triangles at each manifold edge."""
    edges, order, valence = edge_groups(faces)
    return order[valence[edges[order]] == 2].reshape(-1, 2) // 3


def components(first: NDArray, second: NDArray, count: int) -> NDArray:
    """[count]: the connected component of each node, for edges from `first` to `second`."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def vertex_components(faces: NDArray, count: int) -> NDArray:
    """[count]: the connected component of each vertex, which the faces' edges link."""
    return components(faces[:, :2].ravel(), faces[:, 1:].ravel(), count)


def group_members(labels: NDArray, count: int = 0) -> list[NDArray]:
    """The positions in `labels` of 0, of 1, and so on, for at least `count` groups."""
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def joined_facets(pairs: NDArray, count: int) -> NDArray:
    """[count]: the connected component of each facet, which `pairs` [E, 2] link."""
    return components(pairs[:, 0], pairs[:, 1], count)


def joined(parts: Sequence[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    """Vertices and faces of several surfaces, as one."""
    starts = np.cumsum([0, *(len(vertices) for vertices, _ in parts)])
    faces = [part_faces + start for (_, part_faces), start in zip(parts, starts, strict=False)]
    return np.concatenate([vertices for vertices, _ in parts]), np.concatenate(faces)


def compacted(vertices: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
    """The same surface without the vertices that no face uses."""
    used, corners = np.unique(faces, return_inverse=True)
    return vertices[used], corners.reshape(faces.shape)


def placed(vertices: NDArray, faces: NDArray, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The surface under an affine map [4, 4]. A mirror image still faces outward."""
    is_mirrored = np.linalg.det(matrix[:3, :3]) < 0
    return vertices @ matrix[:3, :3].T + matrix[:3, 3], faces[:, ::-1] if is_mirrored else faces


def dot(first: NDArray, second: NDArray) -> NDArray:
    """The dot product along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def unit(vectors: NDArray) -> NDArray:
    """Vectors scaled to unit length along the last axis. A zero vector stays zero."""
    return vectors / np.sqrt(dot(vectors, vectors) + 1e-300)[..., None]


def area_samples(triangles: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Random points [count, 3], spread evenly by area, with their normals. The seed is fixed."""
    random = np.random.default_rng(0)
    vectors = area_vectors(triangles)
    areas = np.linalg.norm(vectors, axis=1)
    if not areas.sum() > 0:
        return np.zeros((0, 3)), np.zeros((0, 3))
    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    weights = random.dirichlet(np.ones(3), count)
    return np.einsum("nk,nkd->nd", weights, triangles[chosen]), unit(vectors[chosen])


def _in_space(points: NDArray) -> NDArray:
    """Points with a zero z added in 2D. libigl's tree corrupts memory when given only x and y."""
    return np.ascontiguousarray(
        np.pad(points, ((0, 0), (0, 1))) if points.shape[1] == 2 else points
    )


class Triangles:
    """Closest points on triangles, or on segments in 2D. libigl's tree is built on first use."""

    def __init__(self, vertices: NDArray, faces: NDArray) -> None:
        self.vertices, self.faces = _in_space(vertices), np.ascontiguousarray(faces)

    def __getstate__(self) -> dict[str, NDArray]:
        return {"vertices": self.vertices, "faces": self.faces}

    @property
    def corners(self) -> NDArray:
        return self.vertices.take(self.faces, 0)

    @cached_property
    def _tree(self) -> igl.AABB:
        tree = igl.AABB()
        tree.init(self.vertices, self.faces)
        return tree

    def closest(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For points [N, d]: the distance [N], nearest face [N] and nearest point [N, 3]."""
        squared, face, foot = self._tree.squared_distance(
            self.vertices, self.faces, _in_space(points)
        )
        return np.sqrt(squared), face, foot

    @cached_property
    def normals(self) -> NDArray:
        return igl.per_face_normals(self.vertices, self.faces, np.zeros(3))

    @cached_property
    def _pseudonormals(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The normals of faces, edges and vertices, and the edges [F, 3] of each face.

        Those of vertices are weighted by angle (Baerentzen and Aanaes, 2005).
        """
        faces, normals = self.faces, self.normals
        angles = np.nan_to_num(igl.internal_angles(self.vertices, faces)).ravel()
        edges = edge_groups(faces)[0]
        repeated = np.repeat(normals.T, 3, 1)
        at_edges = np.stack([np.bincount(edges, column) for column in repeated], 1)
        at_vertices = np.stack([np.bincount(faces.ravel(), c * angles) for c in repeated], 1)
        return normals, at_edges, at_vertices, edges.reshape(-1, 3)

    def signed(self, points: NDArray) -> NDArray:
        """[N]: the distance, negative inside, with the sign from the nearest point's pseudonormal.

        That is many times quicker than a winding number, but needs a closed, oriented surface that
        does not pass through itself.
        """
        distance, face, foot = self.closest(points)
        of_face, of_edge, of_vertex, edges = self._pseudonormals
        away = points - foot
        side = dot(away, of_face.take(face, 0))
        # Off the face's normal, the closest point lies on an edge or at a corner.
        rows = np.flatnonzero(np.abs(side) < (1 - 1e-9) * distance)
        face = face[rows]
        corners = self.vertices.take(self.faces[face], 0) - foot[rows, None]
        sides = np.roll(corners, -1, 1) - corners
        along = np.clip(-dot(corners, sides) / (dot(sides, sides) + 1e-300), 0, 1)
        to_edges, to_corners = corners + along[..., None] * sides, dot(corners, corners)
        # At a corner (within 1e-10) the vertex's normal serves, and otherwise the nearest edge's.
        normal = np.where(
            to_corners.min(1, keepdims=True) < 1e-20,
            of_vertex[self.faces[face, to_corners.argmin(1)]],
            of_edge[edges[face, dot(to_edges, to_edges).argmin(1)]],
        )
        side[rows] = dot(away[rows], normal)
        return np.copysign(distance, side)
