"""The surface within some leaves, divided among the walls."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.probes import value_and_gradient

from ...problem.regions import Selection
from ...space.cut.indexing import numbers, take, where
from .cells import Cells


class Facets(NamedTuple):
    corners: Tensor  # [axis, corner, T], within their cells
    owners: Tensor
    simplices: Tensor  # that each is a part of


def divide(cells: Cells, selections: Sequence[Selection]) -> list[Facets]:
    """The facets of each wall, and then the rest."""
    simplices = numbers(len(cells.owners), cells.owners)
    corners, found = cells.world(cells.surface.corners, cells.owners), []
    edges = torch.full_like(corners[..., 0], -1, dtype=torch.int16)
    for position, selection in enumerate(selections):
        division = selection.divide(corners)
        if division.corners is not corners:
            # A corner that an earlier region's edge made stays on that edge.
            is_same = (
                division.corners[:, :, None] == take(corners, division.parents)[:, None]
            ).all(3)
            kept = take(edges, division.parents)[:, None].where(is_same, -1).amax(2)
            edges = kept.masked_fill(division.is_on_edge, position)
            simplices = take(simplices, division.parents)
        parts = division.corners, simplices
        inside, outside = where(division.is_inside), where(~division.is_inside)
        found.append([take(x, inside) for x in (*parts, edges)])
        corners, simplices, edges = (take(x, outside) for x in (*parts, edges))
    facets = []
    found.append([corners, simplices, edges])
    for corners, simplices, edges in found:
        owners = take(cells.owners, simplices)
        if cells.motion is not None:
            corners = corners + _displacements(cells, selections, corners, simplices, edges)
        facets.append(Facets(cells.local(corners, owners), owners, simplices))
    return facets


def _displacements(
    cells: Cells, selections: Sequence[Selection], corners: Tensor, simplices: Tensor, edges: Tensor
) -> Tensor:
    """A region stays where it is, so corners on its edge slide along the moving surface."""
    moves = cells.displacements(corners, simplices)
    for position, selection in enumerate(selections):
        facet, corner = (edges == position).nonzero().unbind(1)
        if len(facet):
            with torch.no_grad():
                slopes = value_and_gradient(
                    selection.level, corners[facet, corner], 1e-6 * selection.size
                )[1]
            normals = cells.area_vectors(cells.surface.corners[..., simplices[facet]]).T
            normals = functional.normalize(normals, dim=1, eps=1e-300)
            along = slopes - normals * (normals * slopes).sum(1, keepdim=True)
            slip = (slopes * moves[facet, corner]).sum(1) / along.square().sum(1).clamp_min(1e-2)
            moves = moves.index_put((facet, corner), -slip[:, None] * along, accumulate=True)
    return moves
