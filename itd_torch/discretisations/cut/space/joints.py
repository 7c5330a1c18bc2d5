"""The pieces of an assembly in a tree: their traits, and the fragment across each joint.

Each facet of the surface knows the piece across it. That piece has its own copy of the grid, and
nearly always just one fragment in the same cell. Where a gap parts it into several, the one with
the nearest surface is meant.

A fragment is a connected part of the solid within one cell.

Shapes: T simplices, whose corners [axis, corner, T] are places within their cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import any_of, extremes, matches, take, where

from .pieces import along_sides, area_vectors, lengths
from .tables import Table

#: A piece is thin on a grid if its thickness is below this share of a cell.
THIN = 0.2
#: `on_both_sides` moves a joint this share of a cell into each side. Float32 still resolves that.
_APART = 2e-6


@dataclass
class PieceTraits(Table):
    """What the multigrid needs to know of some pieces."""

    #: Twice the volume over the area.
    thicknesses: Tensor
    #: Whether the stress in its slivers is spoiled by errors that have next to no energy.
    are_sensitive: Tensor

    def are_thin(self, steps: Tensor) -> Tensor:
        """Whether each is thin beside a cell with these sides."""
        return self.thicknesses < THIN * steps.min()


class Copies(NamedTuple):
    """Where the n fragments of a layer lie, with the pieces' copies of the grid side by side."""

    #: [n]: the flat number of each one's cell.
    keys: Tensor
    #: By how much that of a cell rises from one copy to the next.
    stride: int


def partners_of(
    copies: Copies, leaves: Tensor, corners: Tensor, owners: Tensor, across: Tensor
) -> Tensor:
    """[T]: the fragment on the other side of each simplex, or -1 if it is none of the `leaves`.

    The simplices are those of both sides. They bound the fragments `owners` [T], and face the
    pieces `across` [T].
    """
    keys, stride = copies
    wanted = take(keys, owners) % stride + stride * across
    sorted_keys, order = take(keys, leaves).sort()
    first, last = (torch.searchsorted(sorted_keys, wanted, right=x) for x in (False, True))
    partners = take(leaves, take(order, first.clamp_max(len(leaves) - 1))).where(last > first, -1)
    if len(doubtful := where(last - first > 1)):
        rows, facing = matches(take(wanted, doubtful), take(keys, owners))
        asked = take(doubtful, rows)
        distances = _distances(corners[..., asked].mean(1), corners[..., facing])
        nearest = where(distances == take(extremes(distances, rows, len(doubtful), "amin"), rows))
        found, ranks = take(asked, nearest).unique(return_inverse=True)
        partners[found] = take(owners, take(facing, take(nearest, any_of(ranks, len(found)))))
    return partners


def _distances(points: Tensor, corners: Tensor) -> Tensor:
    """[T]: at least the distance of each point [d, T] from its simplex, and exactly that if the
    point lies over it."""
    sides = (corners[:, 1:] - corners[:, :1]).permute(2, 1, 0)
    arms = (points - corners[:, 0]).T
    shares = along_sides(sides, arms[:, None]).mT.clamp_min(0)
    shares = shares / shares.sum(1, keepdim=True).clamp_min(1)
    return (arms - (shares * sides).sum(1)).norm(dim=1)


def on_both_sides(
    copies: Copies, leaves: Tensor, corners: Tensor, owners: Tensor, across: Tensor
) -> tuple[Tensor, Tensor]:
    """The corners and the owners of simplices such that the nearest to a point bounds its fragment.

    The two sides of a joint coincide, or overlap a little. So each simplex of a joint, where
    `across` [T] is not -1, is moved into its own fragment, and a copy of it into the other side's.
    """
    joints = where(across >= 0)
    if not len(joints):
        return corners, owners
    own = corners[..., joints]
    normals = area_vectors(own)
    shifts = (_APART * normals / lengths(normals))[:, None]
    partners = partners_of(copies, leaves, own, take(owners, joints), take(across, joints))
    outer = (own + shifts).flip(1)[..., partners >= 0]
    corners = torch.cat([corners.index_copy(2, joints, own - shifts), outer], 2)
    return corners, torch.cat([owners, partners[partners >= 0]])
