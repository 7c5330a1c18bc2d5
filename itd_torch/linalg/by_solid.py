"""Sums, maxima and rankings over the rows that belong to each solid of a batch.

Several solids may stand side by side on one grid. A table [n, R, ...] then has rows (cells, facets
or degrees of freedom) of all the solids, in any order, and a column for each of R loads. A member
of the batch is one solid under one load: member `solid * R + load`.

A single solid takes a shortcut in most methods, which needs no indexing.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals


@dataclass
class BySolid:
    """Which of `count` solids each of the n rows of a table belongs to."""

    solids: Tensor  # [n]
    count: int

    @staticmethod
    def one(like: Tensor) -> "BySolid":
        """For a table `like` whose rows all belong to one solid."""
        return BySolid(like.new_zeros(1, dtype=torch.long).expand(len(like)), 1)

    def select(self, rows: Tensor) -> "BySolid":
        """For the table that has only these `rows` [k]."""
        return BySolid(take(self.solids, rows), self.count)

    def each(self, values: Tensor) -> Tensor:
        """[solids, ...]: the sum of `values` [n, ...] over each solid. Booleans are counted."""
        if self.count == 1:
            return values.sum(0, keepdim=True)
        values = values.long() if values.dtype == torch.bool else values
        # Torch sums a flat list several times quicker than rows of one entry.
        flat = values.flatten() if values.numel() == len(values) > 0 else values
        return totals(flat, self.solids, self.count).view(self.count, *values.shape[1:])

    def sums(self, values: Tensor) -> Tensor:
        """[members, ...]: the sum of `values` [n, R, ...] for each member."""
        return self.each(values).flatten(0, 1)

    def largest(self, values: Tensor) -> Tensor:
        """[members]: the maximum of `values` [n, R], or minus infinity for a solid with no rows."""
        floor = values.new_full((self.count, values.shape[1]), -torch.inf)
        if self.count == 1:
            return torch.cat([floor, values]).amax(0)
        index = self.solids[:, None].expand_as(values)
        return floor.scatter_reduce(0, index, values, "amax").flatten()

    def at_rows(self, values: Tensor) -> Tensor:
        """Each member's value, from [members], at its rows: [n, R], or [1, R] for one solid."""
        values = values.view(self.count, -1)
        return values if self.count == 1 else take(values, self.solids)

    @cached_property
    def order(self) -> Tensor:
        """[n]: the row numbers, sorted by solid."""
        if self.count == 1:
            return numbers(len(self.solids), self.solids)
        return self.solids.sort(stable=True)[1]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of rows of each solid."""
        if self.count == 1:
            return [len(self.solids)]
        return self.solids.bincount(minlength=self.count).tolist()

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """The table `values` [n, ...] as one table for each solid."""
        return (values,) if self.count == 1 else take(values, self.order).split(self.sizes)

    @cached_property
    def rows(self) -> Tensor:
        """[solids, L]: the row numbers of each solid, padded with n to the longest list."""
        sizes = self.solids.new_tensor(self.sizes)[:, None]
        places = numbers(max(self.sizes), sizes)
        padded = torch.nn.functional.pad(self.order, (0, 1), value=len(self.solids))
        return take(
            padded, (sizes.cumsum(0) - sizes + places).where(places < sizes, len(self.solids))
        )

    @cached_property
    def ranks(self) -> Tensor:
        """[n]: each row's place among those of its solid."""
        sizes = self.solids.new_tensor(self.sizes)
        return self.order.argsort() - take(sizes.cumsum(0) - sizes, self.solids)

    def padded(self, values: Tensor, fill: float) -> Tensor:
        """[members, L]: each member's `values` [n, R], padded with `fill` to the longest list."""
        if self.count == 1:
            return values.T
        values = torch.nn.functional.pad(values, (0, 0, 0, 1), value=fill)
        return take(values, self.rows).mT.flatten(0, 1)

    def kth_largest(self, values: Tensor, counts: list[int]) -> Tensor:
        """Each member's k-th largest of `values` [n, R], or its least if it has fewer than k.

        `counts` has a k for each solid. The result is shaped as that of `at_rows`.
        """
        counts = [max(1, min(k, size)) for k, size in zip(counts, self.sizes, strict=True)]
        tops = self.padded(values, -torch.inf).topk(max(counts))[0]
        index = self.solids.new_tensor(counts).repeat_interleave(values.shape[1]) - 1
        return self.at_rows(tops.gather(1, index[:, None]))

    def are_highest(self, values: Tensor, count: int) -> Tensor:
        """[n, R]: whether each value is among the `count` largest of its member."""
        return values >= self.kth_largest(values, [count] * self.count)
