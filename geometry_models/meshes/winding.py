"""Inside-ness by winding number, and the faces that are no boundary."""

import igl
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..surfaces.triangles import Triangles, area_samples, area_vectors, components, dot, unit

# Partly buried faces are cut down to this share of the model's diagonal.
_FINEST_PIECE = 1 / 300
_MOST_CUTS = 20_000
#: Bodies this close touch. Two curved faces that coincide in CAD are facetted about so far apart.
CONTACT = 5e-4
_VOTE_STRIDE = 24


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

    def signed(self, points: NDArray, boundary: Triangles, has_holes: bool) -> NDArray:
        distance, face, foot = boundary.closest(points)
        if not has_holes and len(points) > 2000:
            is_behind = dot(points - foot, boundary.normals[face]) < 0
            return np.where(
                self._inside_by_regions(points, distance, is_behind), -distance, distance
            )
        number = self(points)
        spanning = np.flatnonzero((np.abs(number - 0.5) < 0.33) & (distance > 1e-4))
        if has_holes and len(spanning):
            # Across a hole the boundary is the level one half, which no triangle is near.
            step = 0.25 * distance[spanning, None]
            shifted = points[spanning, None] + step[..., None] * np.eye(3)
            slope = (
                self._precise(shifted.reshape(-1, 3)).reshape(-1, 3) - number[spanning, None]
            ) / step
            to_level = np.abs(number[spanning] - 0.5) / (np.linalg.norm(slope, axis=1) + 1e-12)
            distance = distance.copy()
            distance[spanning] = np.minimum(distance[spanning], to_level)
        return np.where(number > 0.5, -distance, distance)

    def _inside_by_regions(self, points: NDArray, distance: NDArray, is_behind: NDArray) -> NDArray:
        """Neighbours with no room for a surface between them are on one side, so a few can vote."""
        apart, nearest = KDTree(points, balanced_tree=False).query(points, 5, workers=-1)
        is_clear = distance[:, None] + distance[nearest] > apart + 2 * CONTACT
        # Cutting buried faces away leaves small holes, which the second test keeps a region out of.
        first, slot = np.nonzero(is_clear & (is_behind[:, None] == is_behind[nearest]))
        region = components(first, nearest[first, slot], len(points))
        asked = np.union1d(
            np.unique(region, return_index=True)[1], np.arange(0, len(points), _VOTE_STRIDE)
        )
        share = (
            np.bincount(region[asked], self(points[asked]) > 0.5) / np.bincount(region[asked])
        )[region]
        inside, is_split = share > 0.5, np.abs(share - 0.5) < 0.48
        if is_split.any():
            inside[is_split] = self(points[is_split]) > 0.5
        return inside

    def buries(self, triangles: NDArray, weights: NDArray, reach: float = CONTACT) -> NDArray:
        """[F, K]: whether there is solid just outside each triangle, at barycentric `weights`."""
        lift = reach * unit(area_vectors(triangles))
        spots = weights @ triangles + lift[:, None]
        return self(spots.reshape(-1, 3)).reshape(len(triangles), -1) > 0.5

    def touches(self, triangles: NDArray) -> NDArray:
        """[F]: whether there is solid just outside each triangle's middle."""
        return self.buries(triangles, _CENTRE)[:, 0]

    def gaps(self, triangles: NDArray) -> tuple[NDArray, NDArray]:
        """Each [F], of triangles that touch: a bound on the widest gap that counts as contact, and
        whether the gap is even, as between parallel planes."""
        reaches = CONTACT / 2.0 ** np.arange(9)
        buried = np.stack([self.buries(triangles, _SPREAD, reach) for reach in reaches])
        halvings = buried.cumprod(0).sum(0)
        fewest = np.where(buried[0], halvings, len(reaches)).min(1)
        return reaches[fewest - 1], fewest == halvings.max(1)


_CENTRE = np.full((1, 3), 1 / 3)
_SPREAD = np.r_[_CENTRE, 0.02 + 0.94 * np.eye(3)]


def has_buried_faces(triangles: NDArray, winding: Winding, is_one_body: bool) -> bool:
    some = triangles[:: max(1, len(triangles) // 1500)]
    if (touches := bool(winding.touches(some).any())) or is_one_body:
        return touches
    # Bodies may overlap at a corner or an edge, far from the middle of any face.
    corners = _SPREAD[1:] @ some - 0.1 * CONTACT * unit(area_vectors(some))[:, None]
    spots, normals = area_samples(triangles, 4000)
    return bool(
        (winding(np.r_[corners.reshape(-1, 3), spots - 0.1 * CONTACT * normals]) > 1.5).any()
    )


def exposed_parts(triangles: NDArray, winding: Winding) -> tuple[NDArray, float]:
    """The pieces of triangles [F, 3, 3] that bound the solid, and the buried share of area."""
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
