"""Symmetric tensors as vectors, in Voigt's order.

In 3D that is xx, yy, zz, yz, xz, xy. In 2D it is xx, yy, xy, and a stress has zz as a fourth.
"""

import torch
from torch import Tensor
from torch.nn import functional


def von_mises(stress: Tensor) -> Tensor:
    """[...]: the von Mises stress of the components [..., 6], or [..., 4] in 2D."""
    # It is the length of a vector: the three differences of the normal stresses, and the shears.
    normal, shear = ([0, 1, 2], [3, 4, 5]) if stress.shape[-1] == 6 else ([0, 1, 3], [2])
    units = stress.new_ones(stress.shape[-1]).diag()
    differences = (units[normal] - units[normal].roll(1, 0)) / 2**0.5
    return (stress @ torch.cat([differences, 3**0.5 * units[shear]]).T).norm(dim=-1)


#: The place of each entry of a symmetric tensor in Voigt's order, by dimension.
VOIGT = {2: [[0, 2], [2, 1]], 3: [[0, 5, 4], [5, 1, 3], [4, 3, 2]]}


def voigt_basis(dim: int, device: torch.device | str) -> Tensor:
    """[S, d, d]: for each component, the symmetric tensor with ones in its places, as integers."""
    return functional.one_hot(torch.tensor(VOIGT[dim], device=device)).movedim(2, 0)
