"""The surface within some leaves, divided among the walls."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.probes import value_and_gradient
from geometry_models.support.indexing import numbers, take, where

from ....forms.regions import Selection
from ....forms.weak_form import AreaMoments
from ....linalg.by_solid import BySolid
from .cells import Cells

#: The positions of the walls that apply on a part of the surface.
Zone = tuple[int, ...]


class Facets(NamedTuple):
    corners: Tensor  # [axis, corner, T], within their cells
    owners: Tensor
    simplices: Tensor  # that each is a part of


def divide(
    cells: Cells,
    selections: Sequence[Selection],
    admitted: Sequence[Collection[int]],
    simplices: Tensor | None = None,
) -> dict[Zone, Facets]:
    """By the walls that apply. Each keeps its facets from later ones, but those `admitted`."""
    corners = cells.world(cells.surface.corners, cells.owners)
    if simplices is None:
        simplices = numbers(len(corners), corners)
    corners = take(corners, simplices)
    edges = torch.full_like(corners[..., 0], -1, dtype=torch.int16)
    zones: list[Zone] = [()]
    labels, found = torch.zeros_like(simplices), []
    for position, selection in enumerate(selections):
        division = selection.divide(corners, take(cells.deviations, take(cells.owners, simplices)))
        if division.corners is not corners:
            # A corner that an earlier region's edge made stays on that edge.
            is_same = (
                division.corners[:, :, None] == take(corners, division.parents)[:, None]
            ).all(3)
            kept = take(edges, division.parents)[:, None].where(is_same, -1).amax(2)
            edges = kept.masked_fill(division.is_on_edge, position)
            simplices, labels = take(simplices, division.parents), take(labels, division.parents)
        corners, inside = division.corners, where(division.is_inside)
        entered, ranks = take(labels, inside).unique(return_inverse=True)
        joined = []
        for label in entered.tolist():
            if all(position in admitted[k] for k in zones[label]):
                zones.append((*zones[label], position))
                label = len(zones) - 1
            joined.append(label)
        labels = labels.index_copy(0, inside, take(labels.new_tensor(joined), ranks))
        if not admitted[position]:
            is_taken = take(labels.new_tensor([position in zone for zone in zones]), labels) > 0
            parts, outside = (corners, simplices, edges, labels), where(~is_taken)
            found.append([take(x, where(is_taken)) for x in parts])
            corners, simplices, edges, labels = (take(x, outside) for x in parts)
    facets = {}
    for *columns, own in (*found, [corners, simplices, edges, labels]):
        for label in own.unique().tolist():
            corners, simplices, edges = (take(x, where(own == label)) for x in columns)
            owners = take(cells.owners, simplices)
            if cells.motion is not None:
                corners = corners + _displacements(cells, selections, corners, simplices, edges)
            facets[zones[label]] = Facets(cells.local(corners, owners), owners, simplices)
    return facets


def area_moments(corners: Tensor, areas: Tensor, facets: BySolid) -> AreaMoments:
    """On each solid, of facets with corners [T, d, d] and areas [T]."""
    dim, area = corners.shape[1], facets.each(areas)
    centroid = facets.each(areas[:, None] * corners.mean(1)) / area[:, None]
    arms = corners - facets.at_rows(centroid)[:, None]
    arms = torch.cat([arms, arms.sum(1, keepdim=True)], 1)
    second = facets.each(areas[:, None, None] * arms.mT @ arms) / (dim * (dim + 1))
    return AreaMoments(area, centroid, second)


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
