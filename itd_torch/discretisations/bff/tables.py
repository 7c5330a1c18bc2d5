"""Sums of a field over the integration sites against the basis functions, one axis at a time.

A table is [cells, q, w]: for each cell, its w functions (or their derivatives) at its q sites. Each
function lives on w cells, so its sum reads only w q sites. `singles` lays the table out by function
for a load vector, and `pairs` for the band of a matrix. `contract` then forms the sums.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers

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
    """Sum a field [sites, ...] against `singles` or `pairs`: [functions, 1 or 2 w - 1, ...]."""
    functions, _, support = weights.shape
    per_cell = (len(field) + support) // (functions + 1)
    margin = support - per_cell
    padded = field.new_empty(len(field) + 2 * margin, *field.shape[1:])
    padded[:margin], padded[-margin:], padded[margin:-margin] = 0, 0, field
    by_function = padded.reshape(len(padded), -1).unfold(0, support, per_cell).transpose(1, 2)
    return torch.bmm(weights.to(field.dtype), by_function).reshape(functions, -1, *field.shape[1:])


def project(field: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """The sum of `field` against every product of basis functions, from each axis's `singles`."""
    for along_axis in weights:
        field = contract(field, along_axis)[:, 0].movedim(0, -1)
    return field


def as_rows(table: Tensor, cells: slice = slice(None)) -> Rows:
    """The table of some cells as a banded matrix, with a row for each of their sites."""
    first = numbers(len(table), table)[cells].repeat_interleave(table.shape[1])
    return Rows(first, table[cells].flatten(0, 1))
