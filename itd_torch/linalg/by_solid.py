"""Several solids may stand side by side on one grid, each with R loads as columns. The members of
the batch are then counted solid after solid."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals


@dataclass
class BySolid:
    """The rows of a table [n, R, ...], by the solid that each belongs to."""

    solids: Tensor  # [n]
    count: int

    @staticmethod
    def one(like: Tensor) -> "BySolid":
        return BySolid(like.new_zeros(1, dtype=torch.long).expand(len(like)), 1)

    def select(self, rows: Tensor) -> "BySolid":
        return BySolid(take(self.solids, rows), self.count)

    def each(self, values: Tensor) -> Tensor:
        """[solids, ...]: the sums of [n, ...]."""
        if self.count == 1:
            return values.sum(0, keepdim=True)
        return totals(
            values.long() if values.dtype == torch.bool else values, self.solids, self.count
        )

    def sums(self, values: Tensor) -> Tensor:
        """[members, ...]."""
        return self.each(values).flatten(0, 1)

    def largest(self, values: Tensor) -> Tensor:
        """[members], or minus infinity."""
        found = values.new_full((self.count, values.shape[1]), -torch.inf)
        if self.count == 1:
            return torch.cat([found, values]).amax(0)
        index = self.solids[:, None].expand_as(values)
        return found.scatter_reduce(0, index, values, "amax").flatten()

    def at_rows(self, values: Tensor) -> Tensor:
        """From [members] to [n, R], or to [1, R] for all rows."""
        values = values.view(self.count, -1)
        return values if self.count == 1 else take(values, self.solids)

    @cached_property
    def order(self) -> Tensor:
        """Of the rows, solid after solid."""
        if self.count == 1:
            return numbers(len(self.solids), self.solids)
        return self.solids.sort(stable=True)[1]

    @cached_property
    def sizes(self) -> list[int]:
        if self.count == 1:
            return [len(self.solids)]
        return self.solids.bincount(minlength=self.count).tolist()

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """The rows of each solid."""
        return (values,) if self.count == 1 else take(values, self.order).split(self.sizes)

    @cached_property
    def rows(self) -> Tensor:
        """[solids, L]: the rows of each, and then n."""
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
        """From [n, R] to [members, L]."""
        if self.count == 1:
            return values.T
        values = torch.nn.functional.pad(values, (0, 0, 0, 1), value=fill)
        return take(values, self.rows).mT.flatten(0, 1)

    def kth_largest(self, values: Tensor, counts: list[int]) -> Tensor:
        """[n or 1, R]: of each member's values, with a k for each solid; or else its least."""
        counts = [max(1, min(k, size)) for k, size in zip(counts, self.sizes, strict=True)]
        tops = self.padded(values, -torch.inf).topk(max(counts))[0]
        index = self.solids.new_tensor(counts).repeat_interleave(values.shape[1]) - 1
        return self.at_rows(tops.gather(1, index[:, None]))

    def are_highest(self, values: Tensor, count: int) -> Tensor:
        """[n, R]: whether each is among so many of its member."""
        return values >= self.kth_largest(values, [count] * self.count)
