"""A stencil as a sparse matrix."""

import warnings

import torch
from torch import Tensor

from .stencil import System

_CHUNK = 1 << 22


class Numbering:
    """Finds the unknown, or -1, at an offset from each unknown."""

    def __init__(self, system: System) -> None:
        reach = int(system.offsets.max())
        sizes = (system.index.amax(0) + 1 + 2 * reach).tolist()
        self._table = torch.full(sizes, -1, dtype=torch.int32, device=system.index.device)
        self._strides = system.index.new_tensor(self._table.stride())
        self._places = ((system.index + reach) * self._strides).sum(1).int()
        numbers = torch.arange(len(self._places), dtype=torch.int32, device=self._places.device)
        self._table.view(-1)[self._places] = numbers

    def at(self, offsets: Tensor, rows: slice = slice(None)) -> Tensor:
        places = self._places[rows, None] + (offsets * self._strides).sum(1).int()
        return self._table.view(-1).index_select(0, places.flatten()).view_as(places)


def to_matrix(system: System, numbering: Numbering) -> Tensor:
    count, step = len(system.index), max(1, _CHUNK // len(system.offsets))
    columns, values, lengths = [], [], [system.index.new_zeros(1)]
    for start in range(0, count, step):
        rows = slice(start, start + step)
        neighbours, stencil = numbering.at(system.offsets, rows), system.stencil[rows]
        used = (neighbours >= 0) & (stencil != 0)
        kept = used.flatten().nonzero()[:, 0]
        columns.append(neighbours.flatten().index_select(0, kept))
        values.append(stencil.flatten().index_select(0, kept))
        lengths.append(used.view(torch.uint8).sum(1, dtype=torch.int32))
    starts = torch.cat(lengths).cumsum(0).int()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR tensors beta
        return torch.sparse_csr_tensor(
            starts,
            torch.cat(columns),
            torch.cat(values),
            (count, count),
            device=starts.device,
            check_invariants=False,
        )


def multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Against [N, R]. One column takes the quicker kernel."""
    return (matrix @ vectors[:, 0])[:, None] if vectors.shape[1] == 1 else matrix @ vectors


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first.T @ second)[0] if first.shape[1] == 1 else (first * second).sum(0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero for a column that has nothing left to solve."""
    return torch.where(bottom > 0, top / bottom, 0)
