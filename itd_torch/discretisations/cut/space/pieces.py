"""Clipped polygons as simplices, over which the divergence theorem integrates a solid.

Along the last axis, an integral over the solid in a cell becomes one over its surface, and one over
the open part of the cell's top. That becomes one over its outline, and so on down to a corner. So
a cell needs nothing from beyond itself, but for how many times its top corner counts.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from .polygons import TOP, Polygons


def cross(first: Tensor, second: Tensor) -> Tensor:
    """Of vectors [3, ...]."""
    (a, b, c), (x, y, z) = first, second
    return torch.stack([b * z - c * y, c * x - a * z, a * y - b * x])


@dataclass
class Simplices:
    """Triangles in space, segments in a plane, or points on a line, within the unit cell."""

    corners: Tensor  # [axis, corner, N]
    polygons: Tensor  # [N]
    #: Of points alone: whether the solid ends there (1) or begins (-1).
    signs: Tensor | None = None

    def select(self, rows: Tensor) -> "Simplices":
        corners = torch.stack([take(row, rows) for row in self.corners.flatten(0, 1)])
        signs = None if self.signs is None else take(self.signs, rows)
        return Simplices(
            corners.unflatten(0, self.corners.shape[:2]), take(self.polygons, rows), signs
        )

    @cached_property
    def normals(self) -> Tensor:
        """[axis, N]: outward, and as long as each simplex is large."""
        return area_vectors(self.corners) if self.signs is None else self.signs[None]


def area_vectors(corners: Tensor) -> Tensor:
    first = corners[:, 1] - corners[:, 0]
    if len(corners) == 2:
        return torch.stack([first[1], -first[0]])
    return cross(first, corners[:, 2] - corners[:, 0]) / 2


class Pieces:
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
