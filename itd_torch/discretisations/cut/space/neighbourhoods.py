"""What the neighbours of a fragment hold, by which slivers and local maxima are told.

A fragment is a connected part of the solid within one cell. A layer holds the fragments of one
depth of refinement.
"""

import torch
from torch import Tensor

from geometry_models.support.indexing import take

from .layers import Layer

#: A leaf with less solid than this share of its fullest neighbour's is ignored.
_SLIVER = 0.05


def largest_about(layer: Layer, values: Tensor) -> Tensor:
    """[n, R]: the largest of `values` over each fragment and those it joins, diagonally too."""
    for lower, upper in layer.links:
        others = take(values, torch.cat([upper, lower]))
        index = torch.cat([lower, upper])[:, None].expand_as(others)
        values = values.scatter_reduce(0, index, others, "amax")
    return values


def is_sturdy(layer: Layer) -> Tensor:
    """[n]: whether each fragment has enough solid for its stress to be trusted."""
    volumes = layer.fragments.volumes
    return volumes >= _SLIVER * largest_about(layer, volumes[:, None])[:, 0]
