"""Weighted samples of the data in leaves where no polynomial fits them.

A leaf is a connected part of the solid within a cell that is not split further.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers, take, totals, where

from ..space.tables import Table
from .cells import Cells

#: The number of points behind the facets of a leaf, for each dimension.
_BEHIND = 4


@dataclass
class Samples(Table):
    """S samples of J data in each of r leaves."""

    #: [r]: the numbers of those leaves.
    rows: Tensor
    points: Tensor  # [r, S, d]
    values: Tensor  # [r, J, S]
    #: [r, S]: the share of the leaf's solid that each sample stands for, zero outside it.
    shares: Tensor
    #: [r, d]: the unit normal of the jumps in each leaf, or zero where it was not measured.
    normals: Tensor


@torch.no_grad()
def behind_facets(cells: Cells) -> Tensor:
    """[n, k, d]: points in each leaf's solid, spread over its facets by their area and just behind
    them. In an uncut leaf they are all its anchor."""
    count, vectors = _BEHIND * cells.dim, cells.area_vectors(cells.surface.corners)
    areas, order = vectors.norm(dim=0), cells.owners.argsort(stable=True)
    leaf_areas = totals(areas, cells.owners, cells.count)
    points, cut = cells.anchors[:, None].repeat(1, count, 1), where(leaf_areas > 0)
    ends = take(areas / take(leaf_areas, cells.owners).clamp_min(1e-300), order).cumsum(0)
    ordinals = numbers(count * len(cut), order).to(ends)
    chosen = take(
        order, torch.searchsorted(ends, (ordinals + 0.5) / count).clamp_max(len(ends) - 1)
    )
    # Irrational strides scatter the points within their facets.
    strides = ends.new_tensor([0.7548776662, 0.5698402910, 0.4142135624])[: cells.dim, None]
    barycentric = functional.normalize(0.05 - ((ordinals + 1) * strides).frac().log(), p=1, dim=0)
    owners = take(cells.owners, chosen)
    on_facets = cells.world((cells.surface.corners[..., chosen] * barycentric).sum(1), owners)
    # Deeper than the facets can be off the true surface, but not through a thin piece.
    thicknesses = cells.fragments.volumes.clamp_min(0) * cells.steps.prod() / leaf_areas
    depths = (cells.deviations + 1e-5 * cells.steps.min()).minimum(thicknesses / 2)
    inward = -functional.normalize(vectors[:, chosen].T, dim=1, eps=1e-300)
    behind = on_facets + take(depths, owners)[:, None] * inward
    return points.index_copy(0, cut, behind.view(len(cut), count, cells.dim))
