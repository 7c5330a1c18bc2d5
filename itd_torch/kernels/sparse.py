"""Sparse matrices in compressed rows (CSR), with 32-bit indices. `width` counts the columns."""

import warnings

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals


def from_rows(lengths: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A matrix from the number of entries in each row, and their columns and values, row by row."""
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


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """A matrix with the same sparsity pattern, and other values."""
    return from_rows(matrix.crow_indices().diff(), matrix.col_indices(), values, matrix.shape[1])


def compressed(columns: Tensor, values: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths, columns and values of the used entries of rows [N, K]."""
    kept = used.flatten().nonzero()[:, 0]
    lengths = used.contiguous().view(torch.uint8).sum(1, dtype=torch.int32)
    return lengths, columns.flatten().index_select(0, kept), values.flatten().index_select(0, kept)


def stacked(parts: list[tuple[Tensor, Tensor, Tensor]], width: int) -> Tensor:
    """One matrix from blocks of rows, each as `compressed` returns it."""
    lengths, columns, values = map(torch.cat, zip(*parts, strict=True))
    return from_rows(lengths, columns, values, width)


def csr(columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A matrix from the columns and values [N, K] of K entries a row. Zeros are left out."""
    return stacked([compressed(columns, values, values != 0)], width)


def entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row, the column and the value of each stored entry."""
    return (
        torch.repeat_interleave(matrix.crow_indices().diff()),
        matrix.col_indices(),
        matrix.values(),
    )


def transposed(matrix: Tensor) -> Tensor:
    rows, columns, values = entries(matrix)
    order = columns.sort(stable=True)[1]
    lengths = columns.bincount(minlength=matrix.shape[1])
    return from_rows(
        lengths, rows.index_select(0, order), values.index_select(0, order), len(matrix)
    )


def multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The matrix times dense vectors [N, R]. A single column takes a quicker kernel."""
    if vectors.shape[1] == 1:
        return (matrix @ vectors[:, 0])[:, None]
    # The plain product would first fill its result with zeros, twice.
    product = vectors.new_empty(len(matrix), vectors.shape[1])
    return torch.addmm(product, matrix, vectors, beta=0, out=product)


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A matrix from its entries in any order. Those at the same row and column add up."""
    keys, places = (rows * shape[1] + columns).unique(return_inverse=True)
    values = values.new_zeros(len(keys)).index_add_(0, places, values)
    lengths = (keys // shape[1]).bincount(minlength=shape[0])
    return from_rows(lengths, keys % shape[1], values, shape[1])


def from_blocks(rows: Tensor, columns: Tensor, blocks: Tensor, count: int) -> Tensor:
    """A square matrix of `count` rows of blocks [k, m, m]. Those at one place add up."""
    size = blocks.shape[1]
    keys, places = (rows * count + columns).unique(return_inverse=True)
    rows, within = keys // count, numbers(size, keys)
    lengths = rows.bincount(minlength=count)
    # Each of a block's m rows lies in another row of the matrix, one row's length further on.
    firsts = numbers(len(keys), keys) + (size - 1) * take(lengths.cumsum(0) - lengths, rows)
    targets = firsts[:, None] + take(lengths, rows)[:, None] * within
    values = totals(blocks.flatten(0, 1), take(targets, places).flatten(), targets.numel())
    block_columns = totals(
        (keys % count).repeat_interleave(size), targets.flatten(), targets.numel()
    )
    columns = (size * block_columns[:, None] + within).flatten()
    return from_rows(
        size * lengths.repeat_interleave(size), columns, values.flatten(), count * size
    )
