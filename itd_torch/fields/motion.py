"""How far a displacement is from being small."""

import torch
from torch import Tensor

from ..linalg.by_solid import BySolid

#: Points of the surface that it is judged at.
PROBES = 1000


def motions(moves: Tensor, gradients: Tensor, box: Tensor, rows: BySolid) -> list[list[float]]:
    """Of each member, from [N, R, d] and [N, R, d, d]: by how much of the box's size its
    displacements differ, for a shift of the whole solid strains nothing; and its usual slope."""
    spans = rows.largest(moves.flatten(1)) + rows.largest(-moves.flatten(1))
    travels = spans.view(-1, moves.shape[2]).norm(dim=1) / box.diff(dim=0).max()
    slopes = rows.padded(gradients.abs().amax((2, 3)), torch.nan).nanquantile(0.75, 1)
    return torch.stack([travels, slopes], 1).tolist()
