"""Sparse matrices in compressed rows."""

import warnings

import torch
from torch import Tensor


def from_rows(lengths: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0)).int()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR tensors beta
        return torch.sparse_csr_tensor(
            starts,
            columns.int(),
            values,
            (len(lengths), width),
            device=starts.device,
            check_invariants=False,
        )


def compressed(columns: Tensor, values: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths, columns and values of the used entries of rows [N, K]."""
    kept = used.flatten().nonzero()[:, 0]
    lengths = used.contiguous().view(torch.uint8).sum(1, dtype=torch.int32)
    return lengths, columns.flatten().index_select(0, kept), values.flatten().index_select(0, kept)


def stacked(parts: list[tuple[Tensor, Tensor, Tensor]], width: int) -> Tensor:
    """From runs of `compressed` rows."""
    lengths, columns, values = map(torch.cat, zip(*parts, strict=True))
    return from_rows(lengths, columns, values, width)


def csr(columns: Tensor, values: Tensor, width: int) -> Tensor:
    """From rows [N, K], less their zeros."""
    return stacked([compressed(columns, values, values != 0)], width)


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """Entries at one place are added up."""
    keys, order = (rows.long() * shape[1] + columns).sort(stable=True)
    keys, place = keys.unique_consecutive(return_inverse=True)
    sums = values.new_zeros(len(keys)).index_add_(0, place, values.index_select(0, order))
    return from_rows(
        (keys // shape[1]).bincount(minlength=shape[0]), keys % shape[1], sums, shape[1]
    )


def entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values."""
    return (
        torch.repeat_interleave(matrix.crow_indices().diff()),
        matrix.col_indices(),
        matrix.values(),
    )


def side_by_side(first: Tensor, second: Tensor) -> Tensor:
    """The sum of two matrices that have no entry at the same place."""
    (rows, columns, values), starts = entries(second), first.crow_indices()
    places = starts[1:].index_select(0, rows) + torch.arange(len(rows), device=rows.device)
    is_second = places.new_zeros(len(first.values()) + len(rows), dtype=torch.bool)
    is_first = ~is_second.index_fill_(0, places, True)
    merged = (
        new.new_empty(len(is_first)).masked_scatter_(is_first, old).index_copy_(0, places, new)
        for old, new in ((first.col_indices(), columns), (first.values(), values))
    )
    return from_rows(
        (starts + second.crow_indices()).diff(), next(merged), next(merged), first.shape[1]
    )


def transposed(matrix: Tensor) -> Tensor:
    rows, columns, values = entries(matrix)
    order = columns.sort(stable=True)[1]
    lengths = columns.bincount(minlength=matrix.shape[1])
    return from_rows(
        lengths, rows.index_select(0, order), values.index_select(0, order), len(matrix)
    )


def multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Against [N, R]. One column takes the quicker kernel."""
    return (matrix @ vectors[:, 0])[:, None] if vectors.shape[1] == 1 else matrix @ vectors
