"""Clipped polygons as the simplices over which the divergence theorem integrates a solid.

Along the last axis, the theorem turns an integral over the solid in a cell into one over its
surface, and one over the part of the cell's top face that lies in the solid. In the same way, that
becomes one over the part's outline and one along the face's top edge; and that one becomes a sum
over the outline's ends and the cell's top corner.

These triangles, segments and points are the cell's chain. Beyond them, a cell needs only to know
whether its top corner is in the solid, which is `Fragments.wholes`.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from .polygons import TOP, Polygons


def cross(first: Tensor, second: Tensor) -> Tensor:
    """The cross product of vectors [3, ...]."""
    (a, b, c), (x, y, z) = first, second
    return torch.stack([b * z - c * y, c * x - a * z, a * y - b * x])


@dataclass
class Simplices:
    """N triangles in space, segments in a plane, or points on a line, each within its unit cell."""

    corners: Tensor  # [axis, corner, N]
    #: [N]: the polygon that each comes from.
    polygons: Tensor
    #: [N], for points only: 1 where the solid ends along the line, and -1 where it begins.
    signs: Tensor | None = None

    def select(self, rows: Tensor) -> "Simplices":
        corners = torch.stack([take(row, rows) for row in self.corners.flatten(0, 1)])
        signs = None if self.signs is None else take(self.signs, rows)
        return Simplices(
            corners.unflatten(0, self.corners.shape[:2]), take(self.polygons, rows), signs
        )

    @cached_property
    def normals(self) -> Tensor:
        """[axis, N]: the outward normals, whose lengths are the simplices' areas."""
        return area_vectors(self.corners) if self.signs is None else self.signs[None]


def area_vectors(corners: Tensor) -> Tensor:
    """[axis, N]: the normals times the areas of segments or triangles [axis, corner, N]."""
    first = corners[:, 1] - corners[:, 0]
    if len(corners) == 2:
        return torch.stack([first[1], -first[0]])
    return cross(first, corners[:, 2] - corners[:, 0]) / 2


def along_sides(sides: Tensor, arms: Tensor) -> Tensor:
    """[N, j, d - 1]: the multiples of each simplex's `sides` [N, d - 1, d] that come nearest to the
    `arms` [N, j, d]. Sides and arms both begin at its first corner."""
    gram = sides @ sides.mT
    # This keeps the system regular on a simplex without area.
    floor = 1e-14 * gram.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) + 1e-300
    gram = gram + floor.expand(-1, sides.shape[1]).diag_embed()
    return torch.linalg.solve(gram, sides @ arms.mT).mT


def lengths(vectors: Tensor) -> Tensor:
    """The lengths of vectors [k, ...]. Torch's `norm` is several times slower along a short first
    axis. The tiny addend keeps the derivative finite at zero."""
    return (vectors.square().sum(0) + 1e-300).sqrt()


class Pieces:
    """The chain of some polygons. In 2D it begins at the top outline of the extruded surface."""

    def __init__(self, polygons: Polygons, dim: int) -> None:
        self.polygons, self.triangles = polygons, Simplices(*polygons.fans())
        edges, sides, _ = polygons.traces()
        top = take(edges, where(sides == TOP))
        owners = take(polygons.polygons, top)
        ends = torch.stack([take(polygons.ends, top), take(polygons.starts, top)])
        outline = Simplices(polygons.local(ends, owners)[:2], owners)
        end, segment = (outline.corners[1] == 1).nonzero().unbind(1)
        stops = outline.corners[0, end, segment]
        points = Simplices(stops[None, None], take(owners, segment), (2 * end - 1).to(stops))
        #: The surface, then what bounds the solid in the cell's top face, and in its top edge.
        self.chain = [self.triangles, outline, points][3 - dim :]
        self.surface = self.chain[0]
