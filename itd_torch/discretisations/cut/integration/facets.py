"""Divides the surface within some leaves among the boundary conditions.

The simplices are cut along the edge of each condition's region, in the order of the conditions. A
zone is the part of the surface on which one and the same set of conditions applies. The empty zone
is the rest, where the flux is zero.
"""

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

#: The positions, in the form's list, of the conditions that apply on a part of the surface.
Zone = tuple[int, ...]
#: The zone of the joints within an assembly, on which no condition applies.
JOINTS: Zone = (-1,)


class Facets(NamedTuple):
    """The T triangles, or segments in 2D, of one zone."""

    #: [axis, corner, T]: places within their cells.
    corners: Tensor
    #: [T]: the leaf that each is in.
    owners: Tensor
    #: [T]: the simplex of `Cells.surface` that each is a part of.
    simplices: Tensor


def divide(
    cells: Cells,
    selections: Sequence[Selection],
    admitted: Sequence[Collection[int]],
    simplices: Tensor | None = None,
) -> dict[Zone, Facets]:
    """The facets of each zone.

    selections: the region of each condition.
    admitted: for each condition, the later ones that may apply on its facets too. It keeps them
        from all others.
    simplices: the part of `cells.surface` to divide; by default, all.
    """
    corners = cells.world(cells.surface.corners, cells.owners)
    if simplices is None:
        simplices = numbers(len(corners), corners)
    corners = take(corners, simplices)
    # For each corner, the region on whose edge it was put, or -1.
    region_edges = torch.full_like(corners[..., 0], -1, dtype=torch.int16)
    zones: list[Zone] = [()]
    # A facet's label is the position of its zone in `zones`.
    labels, settled = torch.zeros_like(simplices), []
    for position, selection in enumerate(selections):
        division = selection.divide(corners, take(cells.deviations, take(cells.owners, simplices)))
        if division.corners is not corners:
            # A corner that an earlier region's edge made stays on that edge.
            is_same = (
                division.corners[:, :, None] == take(corners, division.parents)[:, None]
            ).all(3)
            kept = take(region_edges, division.parents)[:, None].where(is_same, -1).amax(2)
            region_edges = kept.masked_fill(division.is_on_edge, position)
            simplices, labels = take(simplices, division.parents), take(labels, division.parents)
        corners, inside = division.corners, where(division.is_inside)
        entered, ranks = take(labels, inside).unique(return_inverse=True)
        new_labels = []
        for label in entered.tolist():
            if all(position in admitted[k] for k in zones[label]):
                zones.append((*zones[label], position))
                label = len(zones) - 1
            new_labels.append(label)
        labels = labels.index_copy(0, inside, take(labels.new_tensor(new_labels), ranks))
        if not admitted[position]:
            is_taken = take(labels.new_tensor([position in zone for zone in zones]), labels) > 0
            # No later condition can apply on these facets, so they need no further dividing.
            parts, outside = (corners, simplices, region_edges, labels), where(~is_taken)
            settled.append([take(x, where(is_taken)) for x in parts])
            corners, simplices, region_edges, labels = (take(x, outside) for x in parts)
    facets = {}
    for *columns, zone_labels in (*settled, [corners, simplices, region_edges, labels]):
        for label in zone_labels.unique().tolist():
            corners, simplices, region_edges = (
                take(x, where(zone_labels == label)) for x in columns
            )
            owners = take(cells.owners, simplices)
            if cells.motion is not None:
                corners = corners + _displacements(
                    cells, selections, corners, simplices, region_edges
                )
            facets[zones[label]] = Facets(cells.local(corners, owners), owners, simplices)
    return facets


def area_moments(corners: Tensor, areas: Tensor, facets: BySolid) -> AreaMoments:
    """The area, centroid and second moment of each solid's facets, from their corners [T, d, d] in
    the world and their areas [T]."""
    dim, area = corners.shape[1], facets.each(areas)
    centroid = facets.each(areas[:, None] * corners.mean(1)) / area[:, None]
    arms = corners - facets.at_rows(centroid)[:, None]
    arms = torch.cat([arms, arms.sum(1, keepdim=True)], 1)
    second = facets.each(areas[:, None, None] * arms.mT @ arms) / (dim * (dim + 1))
    return AreaMoments(area, centroid, second)


def _displacements(
    cells: Cells,
    selections: Sequence[Selection],
    corners: Tensor,
    simplices: Tensor,
    region_edges: Tensor,
) -> Tensor:
    """[T, corner, d]: how the corners move with the surface. A region stays where it is, so corners
    on its edge also slide along the surface, to keep its level at zero."""
    moves = cells.displacements(corners, simplices)
    for position, selection in enumerate(selections):
        facet, corner = (region_edges == position).nonzero().unbind(1)
        if len(facet):
            with torch.no_grad():
                # The finite differences span a millionth of the region's size.
                slopes = value_and_gradient(
                    selection.level, corners[facet, corner], 1e-6 * selection.size
                )[1]
            normals = cells.area_vectors(cells.surface.corners[..., simplices[facet]]).T
            normals = functional.normalize(normals, dim=1, eps=1e-300)
            along = slopes - normals * (normals * slopes).sum(1, keepdim=True)
            # The floor bounds the slip where the region's boundary is nearly tangent to the facet.
            slip = (slopes * moves[facet, corner]).sum(1) / along.square().sum(1).clamp_min(1e-2)
            moves = moves.index_put((facet, corner), -slip[:, None] * along, accumulate=True)
    return moves
