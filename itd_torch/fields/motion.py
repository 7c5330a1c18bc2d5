"""Two measures of how far a displacement is from being small, as linear elasticity assumes."""

import torch
from torch import Tensor

from ..linalg.by_solid import BySolid

#: A displacement is judged at about this many points of the surface.
PROBES = 1000


def motions(moves: Tensor, gradients: Tensor, box: Tensor, rows: BySolid) -> list[list[float]]:
    """The travel and the slope of each member of a batch: each solid, under each of R loads.

    moves [N, R, d] and gradients [N, R, d, d] are at N points, whose solids `rows` tells.
    The travel is how much the displacements differ, over the size of `box`; a shift of the whole
    solid does not count. The slope is the upper quartile of the gradient's largest entry.
    """
    spans = rows.largest(moves.flatten(1)) + rows.largest(-moves.flatten(1))
    travels = spans.view(-1, moves.shape[2]).norm(dim=1) / box.diff(dim=0).max()
    slopes = rows.padded(gradients.abs().amax((2, 3)), torch.nan).nanquantile(0.75, 1)
    return torch.stack([travels, slopes], 1).tolist()
