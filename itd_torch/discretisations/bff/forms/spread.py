"""Extends an array a few layers past the entries that are known."""

import torch
from torch import Tensor


def spread(values: Tensor, is_known: Tensor, layers: int, dim: int) -> Tensor:
    """Give unknown entries the mean of their known neighbours, layer by layer, and zero beyond.

    Neighbours lie along the last `dim` axes.
    """
    values = torch.where(is_known, values, 0)
    for _ in range(layers):
        total, count = torch.zeros_like(values), torch.zeros_like(is_known, dtype=torch.uint8)
        for axis, length in enumerate(values.shape[-dim:], -dim):
            for to, origin in ((0, 1), (1, 0)):
                total.narrow(axis, to, length - 1).add_(values.narrow(axis, origin, length - 1))
                count.narrow(axis, to, length - 1).add_(is_known.narrow(axis, origin, length - 1))
        values = torch.where(is_known, values, total / count.clamp_min(1))
        is_known = is_known | (count > 0)
    return values
