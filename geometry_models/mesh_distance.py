"""Distance to triangles, inside-ness by winding number, and the faces that are no boundary."""

from functools import cached_property

import igl
import numpy as np
from numpy.typing import NDArray

from .mesh_repair import area_vectors, edge_groups

# Partly buried faces are cut down to this share of the model's diagonal.
_FINEST_PIECE = 1 / 300
_MOST_CUTS = 20_000
_JUST_OUTSIDE = 2e-5


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", first, second)


def unit(vectors: NDArray) -> NDArray:
    return vectors / np.sqrt(_dot(vectors, vectors) + 1e-300)[..., None]


def _in_space(points: NDArray) -> NDArray:
    """libigl's tree is built for three coordinates, and corrupts memory when given two."""
    return np.ascontiguousarray(
        np.pad(points, ((0, 0), (0, 1))) if points.shape[1] == 2 else points
    )


class Triangles:
    """Closest points on triangles, or on segments in 2D."""

    def __init__(self, vertices: NDArray, faces: NDArray) -> None:
        self.vertices, self.faces = _in_space(vertices), np.ascontiguousarray(faces)

    def __getstate__(self) -> dict[str, NDArray]:
        return {"vertices": self.vertices, "faces": self.faces}

    @cached_property
    def _tree(self) -> igl.AABB:
        tree = igl.AABB()
        tree.init(self.vertices, self.faces)
        return tree

    def closest(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Distance, face and closest point."""
        squared, face, foot = self._tree.squared_distance(
            self.vertices, self.faces, _in_space(points)
        )
        return np.sqrt(squared), face, foot

    @cached_property
    def _pseudonormals(self) -> tuple[NDArray, NDArray, NDArray]:
        """Of faces [F, 3], edges [F, 3, 3] and vertices [V, 3] (Baerentzen and Aanaes, 2005)."""
        triangles = self.vertices[self.faces]
        normals = unit(area_vectors(triangles))
        sides = unit(np.roll(triangles, -1, 1) - triangles)
        angles = np.arccos(np.clip(-_dot(sides, np.roll(sides, 1, 1)), -1, 1)).ravel()
        edges = edge_groups(self.faces)[0]
        repeated = np.repeat(normals, 3, 0).T
        at_edges = np.stack([np.bincount(edges, column) for column in repeated], 1)
        at_vertices = np.stack([np.bincount(self.faces.ravel(), c * angles) for c in repeated], 1)
        return normals, at_edges[edges].reshape(-1, 3, 3), at_vertices

    def signed(self, points: NDArray) -> NDArray:
        """Signed distance to a clean surface, many times quicker than by winding number."""
        distance, face, foot = self.closest(points)
        of_face, of_edge, of_vertex = self._pseudonormals
        normal = of_face[face]
        corners = self.vertices[self.faces[face]] - foot[:, None]
        sides = np.roll(corners, -1, 1) - corners
        height = np.cross(corners, sides)
        for on, normals in (
            (_dot(height, height) < 1e-20 * _dot(sides, sides), lambda i, k: of_edge[face[i], k]),
            (_dot(corners, corners) < 1e-20, lambda i, k: of_vertex[self.faces[face[i], k]]),
        ):
            rows, slots = np.nonzero(on)
            normal[rows] = normals(rows, slots)
        return np.copysign(distance, _dot(points - foot, normal))


class Winding:
    """The generalised winding number: above one half inside, also where the surface has holes."""

    def __init__(self, vertices: NDArray, faces: NDArray) -> None:
        self._mesh = vertices, faces
        self._tree = igl.FastWindingNumberBVH()
        self._tree.init(vertices, faces)

    def __reduce__(self) -> tuple[type, tuple[NDArray, NDArray]]:
        return Winding, self._mesh

    def __call__(self, points: NDArray) -> NDArray:
        """Rough, at a quarter of the cost, wherever that cannot change the side."""
        number = self._tree.winding_number(np.ascontiguousarray(points), 1.2)
        doubtful = np.abs(number - 0.5) < 0.33
        if doubtful.any():
            number[doubtful] = self._precise(points[doubtful])
        return number

    def _precise(self, points: NDArray) -> NDArray:
        return self._tree.winding_number(np.ascontiguousarray(points), 2.0)

    def signed(self, points: NDArray, distance: NDArray, has_holes: bool) -> NDArray:
        number = self(points)
        spanning = np.flatnonzero((np.abs(number - 0.5) < 0.33) & (distance > 1e-4))
        if has_holes and len(spanning):
            # Across a hole the boundary is the level one half, which no triangle is near.
            step = 0.25 * distance[spanning, None]
            shifted = points[spanning, None] + step[..., None] * np.eye(3)
            slope = (self._precise(shifted.reshape(-1, 3)).reshape(-1, 3) - number[spanning, None]) / step
            to_level = np.abs(number[spanning] - 0.5) / (np.linalg.norm(slope, axis=1) + 1e-12)
            distance = distance.copy()
            distance[spanning] = np.minimum(distance[spanning], to_level)
        return np.where(number > 0.5, -distance, distance)

    def buries(self, triangles: NDArray, weights: NDArray) -> NDArray:
        """[F, K]: whether there is solid just outside each triangle, at barycentric `weights`."""
        lift = _JUST_OUTSIDE * unit(area_vectors(triangles))
        spots = weights @ triangles + lift[:, None]
        return self(spots.reshape(-1, 3)).reshape(len(triangles), -1) > 0.5


_CENTRE = np.full((1, 3), 1 / 3)
_SPREAD = np.r_[_CENTRE, 0.02 + 0.94 * np.eye(3)]


def has_buried_faces(triangles: NDArray, winding: Winding) -> bool:
    return bool(winding.buries(triangles[:: max(1, len(triangles) // 1500)], _CENTRE).any())


def exposed_parts(triangles: NDArray, winding: Winding) -> tuple[NDArray, float]:
    """The pieces of triangles [F, 3, 3] that bound the solid, and the share of area that does not."""
    kept, buried_area, cuts_left = [], 0.0, _MOST_CUTS
    whole_area = np.linalg.norm(area_vectors(triangles), axis=1).sum()
    while len(triangles):
        lengths = np.linalg.norm(np.roll(triangles, -1, 1) - triangles, axis=2)
        areas = np.linalg.norm(area_vectors(triangles), axis=1)
        buried = winding.buries(triangles, _SPREAD)
        # Another body can stand on the middle of a large face and cover none of its test points.
        is_large = areas > (8 * _FINEST_PIECE) ** 2
        is_mixed = buried.any(1) & ~buried.all(1) & (lengths.max(1) > _FINEST_PIECE)
        split = is_large | (is_mixed & (areas > (_FINEST_PIECE / 8) ** 2))
        # The largest pieces get the cuts, and half of what is left is kept for later rounds.
        split[np.argsort(-areas * split)[cuts_left // 2 :]] = False
        cuts_left -= int(split.sum())
        kept.append(triangles[~split & ~buried[:, 0]])
        buried_area += areas[~split & buried[:, 0]].sum()
        order = (lengths[split].argmax(1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[split], order[..., None], 1).transpose(1, 0, 2)
        middle = (a + b) / 2
        triangles = np.r_[np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)]
    return np.concatenate(kept), buried_area / whole_area
