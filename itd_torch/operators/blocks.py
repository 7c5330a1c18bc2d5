"""Sparse matrices of small square blocks, for vectors [N m, R]."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from geometry_models.support.indexing import batches, expand, numbers, take, totals, where
from geometry_models.support.tensors import at_once

from ..space.sparse import from_rows, multiply

_ENTRIES = 1 << 21
#: Beside a diagonal of 1. Smaller entries would give subnormal products, which are slow.
_NEGLIGIBLE = 1e-12


class BlockMatrix:
    """Each run of entries adds to one row of blocks. The m rows of a block share their indices."""

    def __init__(self, rows: Tensor, lengths: Tensor, count: int, components: int) -> None:
        """It has `count` rows of blocks, and runs of these `lengths`, which `append` fills."""
        kept = where(lengths > 0)
        self.rows, self.lengths = take(rows, kept), take(lengths, kept) * components
        self.count, self.components, self._filled = count, components, 0
        size = int(self.lengths.sum())
        self.columns = rows.new_empty(size, dtype=torch.int32)
        self.values = rows.new_empty(components, size, dtype=torch.float64)
        self._parts = [self._matrix(self.lengths, self.columns, x) for x in self.values]

    def _matrix(self, lengths: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        return from_rows(lengths, columns, values, self.count * self.components)

    def plus(self, other: "BlockMatrix", factor: float) -> "BlockMatrix":
        """The other must have the same entries."""
        total = copy.copy(self)
        total.values = torch.add(self.values, other.values, alpha=factor)
        total._parts = [self._matrix(self.lengths, self.columns, x) for x in total.values]
        return total

    def in_single(self, scale: Tensor) -> "BlockMatrix":
        """In float32, with its rows and columns times `scale` [N m, 1]."""
        found, parts, first = copy.copy(self), [], 0
        for lengths, columns, values in self._pieces():
            rows = self.rows[first : (first := first + len(lengths))].repeat_interleave(lengths)
            scaled = values * take(scale.view(self.count, -1), rows).T * take(scale[:, 0], columns)
            parts.append(scaled.where(scaled.abs() > _NEGLIGIBLE, 0).float())
        found.values = torch.cat(parts, 1) if parts else self.values.float()
        found._parts = [self._matrix(self.lengths, self.columns, x) for x in found.values]
        return found

    def append(self, columns: Tensor, blocks: Tensor) -> None:
        """The next k blocks [m, m, k]."""
        size = self.components
        part = slice(self._filled, self._filled + len(columns) * size)
        own = numbers(size, columns).int()
        torch.add(own, columns[:, None], alpha=size, out=self.columns[part].view(-1, size))
        self.values[:, part].unflatten(1, (-1, size)).copy_(blocks.mT)
        self._filled = part.stop

    def _gathered(self, images: list[Tensor]) -> Tensor:
        found = torch.stack(images, 1).flatten(1)
        # Whole rows are added far more slowly than single numbers.
        if found.shape[1] <= 4:
            rows = self.rows[:, None].expand_as(found)
            total = found.new_zeros(self.count, found.shape[1]).scatter_add_(0, rows, found)
        else:
            total = totals(found, self.rows, self.count)
        return total.view(self.count * self.components, -1)

    def __call__(self, vectors: Tensor) -> Tensor:
        if not len(self.rows):
            return torch.zeros_like(vectors)
        return self._gathered([multiply(part, vectors) for part in self._parts])

    def _pieces(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Lengths, columns and values [m, k] of some runs at a time."""
        start = 0
        for runs in batches(self.lengths, at_once(_ENTRIES, self.lengths)):
            part = slice(start, start := start + int(self.lengths[runs].sum()))
            yield self.lengths[runs], self.columns[part], self.values[:, part]

    def absolute_times(self, vectors: Tensor) -> Tensor:
        images = [
            [multiply(self._matrix(lengths, columns, x.abs()), vectors) for x in values]
            for lengths, columns, values in self._pieces()
        ]
        if not images:
            return torch.zeros_like(vectors)
        return self._gathered([torch.cat(parts) for parts in zip(*images, strict=True)])

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, columns and values. Those at one place add up."""
        rows, size = self.rows.repeat_interleave(self.lengths), self.components
        rows = (size * rows + numbers(size, rows)[:, None]).flatten()
        return rows, self.columns.repeat(size).long(), self.values.flatten()

    def renumbered(self, places: Tensor, count: int) -> Tensor:
        """As one sparse matrix of `count` rows of blocks, with its own at these `places`."""
        size, rows = self.components, take(places, self.rows)
        lengths, order = totals(self.lengths, rows, count), rows.sort(stable=True)[1]
        own = take(self.lengths, order)
        # Each run begins after the earlier runs of its row, and all components of earlier rows.
        starts = torch.empty_like(own).index_copy_(0, order, own.cumsum(0) - own)
        starts += (size - 1) * take(lengths.cumsum(0) - lengths, rows)
        unknowns = (size * places[:, None] + numbers(size, places)).flatten().int()
        columns, values = (
            self.columns.new_empty(self.values.numel()),
            self.values.new_empty(self.values.numel()),
        )
        first = 0
        for own, given, parts in self._pieces():
            runs, offsets = expand(own)
            runs, first = runs + first, first + len(own)
            targets, strides = take(starts, runs) + offsets, take(take(lengths, rows), runs)
            for component, part in enumerate(parts):
                columns.index_copy_(0, targets + component * strides, take(unknowns, given))
                values.index_copy_(0, targets + component * strides, part)
        return from_rows(lengths.repeat_interleave(size), columns, values, count * size)
