"""Sums of fields against the 1D tables of the basis: mode products that keep the band.

A table is [cells, q, w]: for each cell, its w functions (or their slopes) at its q sites.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ...linalg.lowrank.arrays import Rows


def _by_function(table: Tensor) -> list[Tensor]:
    """For each k < w, [functions, q, w]: the table of the k-th cell that a function lives on."""
    cells, _, width = table.shape
    padded = functional.pad(table, (0, 0, 0, 0, width - 1, width - 1))
    return [padded[k : k + cells + width - 1] for k in range(width)]


def singles(table: Tensor) -> Tensor:
    """[functions, 1, w q]: each function at the sites of its w cells."""
    return torch.cat([cell[..., -1 - k] for k, cell in enumerate(_by_function(table))], 1)[:, None]


def pairs(table: Tensor) -> Tensor:
    """[functions, 2 w - 1, w q]: each function times each neighbour, at the sites of its cells."""
    width = table.shape[2]
    products = [
        functional.pad(cell[..., -1 - k, None] * cell, (k, width - 1 - k))
        for k, cell in enumerate(_by_function(table))
    ]
    return torch.cat(products, 1).transpose(1, 2).contiguous()


def contract(field: Tensor, weights: Tensor) -> Tensor:
    """Sum axis 0 of `field` against `singles` or `pairs`: [functions, 1 or 2 w - 1, ...]."""
    functions, _, window = weights.shape
    per_cell = (len(field) + window) // (functions + 1)
    margin = window - per_cell
    padded = field.new_empty(len(field) + 2 * margin, *field.shape[1:])
    padded[:margin], padded[-margin:], padded[margin:-margin] = 0, 0, field
    windows = padded.reshape(len(padded), -1).unfold(0, window, per_cell).transpose(1, 2)
    return torch.bmm(weights.to(field.dtype), windows).reshape(functions, -1, *field.shape[1:])


def project(field: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """The sum of `field` against every product of basis functions, from each axis's `singles`."""
    for own in weights:
        field = contract(field, own)[:, 0].movedim(0, -1)
    return field


def as_rows(table: Tensor) -> Rows:
    cells, per_cell, _ = table.shape
    first = torch.arange(cells, device=table.device).repeat_interleave(per_cell)
    return Rows(first, table.flatten(0, 1))
