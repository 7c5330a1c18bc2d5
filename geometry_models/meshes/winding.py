"""Telling inside from outside by the winding number, and finding the faces that are no boundary.

The generalised winding number is the solid angle that the triangles fill as seen from a point, over
4 pi. It is 1 inside a closed surface, 0 outside, 2 where two bodies overlap, and near 1/2 across a
hole. A face is "buried" if there is solid just outside it. Lengths are relative to the diagonal of
the model's box.
"""

from functools import cached_property

import igl
import numpy as np
from numpy.typing import NDArray

from ..surfaces.triangles import (
    Triangles,
    area_samples,
    area_vectors,
    triangle_areas,
    unit,
)
from .crossings import Crossings
from .holes import rim_edges

#: Partly buried faces are bisected until their edges are this short.
_FINEST_PIECE = 1 / 300
#: The most bisections of faces in one mesh.
_MOST_CUTS = 20_000
#: Bodies this close touch. Two curved faces that coincide in CAD are facetted about so far apart.
CONTACT = 5e-4
#: The barycentric coordinates of a triangle's centroid.
_CENTRE = np.full((1, 3), 1 / 3)
#: The barycentric coordinates of a triangle's test points: its centroid, and one near each corner.
_SPREAD = np.r_[_CENTRE, 0.02 + 0.94 * np.eye(3)]


class Winding:
    """The winding number of a mesh, which is above 1/2 inside.

    That of a closed mesh is a whole number, and is counted. Any other is libigl's approximation.
    """

    def __init__(self, vertices: NDArray, faces: NDArray) -> None:
        self._mesh = vertices, faces
        is_closed = len(faces) and not len(rim_edges(faces)[0])
        self._crossings = Crossings(vertices, faces) if is_closed else None

    @cached_property
    def _tree(self) -> igl.FastWindingNumberBVH:
        tree = igl.FastWindingNumberBVH()
        tree.init(*self._mesh)
        return tree

    def __reduce__(self) -> tuple[type, tuple[NDArray, NDArray]]:
        return Winding, self._mesh

    def __call__(self, points: NDArray) -> NDArray:
        """[N]: the winding number at points [N, 3].

        An approximation is rough, at a quarter of the cost, where that is enough to tell the side.
        """
        if self._crossings is not None:
            return self._crossings(points)
        # 1.2 is the accuracy scale of libigl's fast winding number; less is quicker and rougher.
        number = self._tree.winding_number(np.ascontiguousarray(points), 1.2)
        # A rough value between 0.17 and 0.83 is computed again, precisely.
        doubtful = np.abs(number - 0.5) < 0.33
        if doubtful.any():
            number[doubtful] = self._precise(points[doubtful])
        return number

    def _precise(self, points: NDArray) -> NDArray:
        return self._tree.winding_number(np.ascontiguousarray(points), 2.0)

    def signed(self, points: NDArray, boundary: Triangles, has_holes: bool) -> NDArray:
        """[N]: the distance of points [N, 3] from `boundary` or from a hole's span, negative
        inside."""
        distance = boundary.closest(points)[0]
        number = self(points)
        # Points whose number is near 1/2, though they are off all triangles, lie near a hole's
        # span.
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

    def buries(self, triangles: NDArray, weights: NDArray) -> NDArray:
        """[F, K]: whether there is solid just outside each triangle, at barycentric `weights`
        [K, 3]."""
        lift = CONTACT * unit(area_vectors(triangles))
        spots = weights @ triangles + lift[:, None]
        return self(spots.reshape(-1, 3)).reshape(len(triangles), -1) > 0.5

    def touches(self, triangles: NDArray) -> NDArray:
        """[F]: whether there is solid just outside each triangle's middle."""
        return self.buries(triangles, _CENTRE)[:, 0]

    def gaps(self, triangles: NDArray) -> tuple[NDArray, NDArray]:
        """For triangles that touch: a bound on the widest gap that counts as contact, [F], and
        whether the gap is even, as between parallel planes, [F]."""
        # The reach of a contact, and eight halvings of it.
        reaches = CONTACT / 2.0 ** np.arange(9)
        spots = (_SPREAD @ triangles).reshape(-1, 3)
        normals = np.repeat(unit(area_vectors(triangles)), len(_SPREAD), 0)
        # How many of the reaches end in solid is bisected, between these bounds. Most spots have
        # no gap or no contact, so the first and the last reach are tried first.
        least, most = np.zeros(len(spots), int), np.full(len(spots), len(reaches))
        ends = iter((0, len(reaches) - 1))
        while len(rows := np.flatnonzero(least < most)):
            tried = np.broadcast_to(next(ends, (least + most)[rows] // 2), len(rows))
            is_buried = self(spots[rows] + reaches[tried, None] * normals[rows]) > 0.5
            least[rows[is_buried]], most[rows[~is_buried]] = tried[is_buried] + 1, tried[~is_buried]
        halvings = least.reshape(-1, len(_SPREAD))
        fewest = np.where(halvings > 0, halvings, len(reaches)).min(1)
        return reaches[fewest - 1], fewest == halvings.max(1)


def has_buried_faces(triangles: NDArray, winding: Winding, is_one_body: bool) -> bool:
    """Whether a sample of the triangles [F, 3, 3] shows any that lie within the solid."""
    # The sample has about 1,500 triangles, or all of a smaller mesh.
    some = triangles[:: max(1, len(triangles) // 1500)]
    if (touches := bool(winding.touches(some).any())) or is_one_body:
        return touches
    # Bodies may overlap at a corner or an edge, far from the middle of any face.
    corners = _SPREAD[1:] @ some - 0.1 * CONTACT * unit(area_vectors(some))[:, None]
    spots, normals = area_samples(triangles, 4000)
    # Just behind a face the winding number is 1, or 2 if that is within another body too.
    return bool(
        (winding(np.r_[corners.reshape(-1, 3), spots - 0.1 * CONTACT * normals]) > 1.5).any()
    )


def exposed_parts(triangles: NDArray, winding: Winding) -> tuple[NDArray, float]:
    """The pieces of triangles [F, 3, 3] that bound the solid, and the buried share of area."""
    kept, buried_area, cuts_left = [], 0.0, _MOST_CUTS
    whole_area = triangle_areas(triangles).sum()
    while len(triangles):
        lengths = np.linalg.norm(np.roll(triangles, -1, 1) - triangles, axis=2)
        areas = triangle_areas(triangles)
        buried = winding.buries(triangles, _SPREAD)
        # Another body can stand on the middle of a large face and cover none of its test points.
        is_large = areas > (8 * _FINEST_PIECE) ** 2
        is_mixed = buried.any(1) & ~buried.all(1) & (lengths.max(1) > _FINEST_PIECE)
        # Partly buried pieces are split, unless they are slivers with next to no area.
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
