"""Conductivity at the nodes of the lattice."""

import torch
from torch import Tensor

from ....forms.quantities import Quantity, refuse, values_at


def conductivity_at(quantity: Quantity, points: Tensor) -> Tensor:
    values = values_at(quantity, points, "conductivity")
    refuse(values <= 0, points, "conductivity is not positive", "it must be so in all of the solid")
    return values


def spread(values: Tensor, known: Tensor, passes: int, dim: int) -> tuple[Tensor, Tensor]:
    """Give unknown entries the mean of their known neighbours, layer by layer; zero beyond.
    Neighbours lie along the last `dim` axes."""
    values = torch.where(known, values, 0)
    for _ in range(passes):
        total, count = torch.zeros_like(values), torch.zeros_like(known, dtype=torch.uint8)
        for axis, length in enumerate(values.shape[-dim:], -dim):
            for start in (0, 1):
                total.narrow(axis, start, length - 1).add_(
                    values.narrow(axis, 1 - start, length - 1)
                )
                count.narrow(axis, start, length - 1).add_(
                    known.narrow(axis, 1 - start, length - 1)
                )
        values, known = torch.where(known, values, total / count.clamp_min(1)), known | (count > 0)
    return values, known
