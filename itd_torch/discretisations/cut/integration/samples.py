"""Weighted samples of the data in leaves where no polynomial fits them.

A leaf is a connected part of the solid within a cell that is not split further.
"""

from dataclasses import dataclass

from torch import Tensor

from ..space.tables import Table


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
