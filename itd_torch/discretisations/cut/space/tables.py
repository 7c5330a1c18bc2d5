"""Dataclasses of tensors with equally many rows, which refinement selects from and appends to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from geometry_models.support.indexing import take


@dataclass
class Table:
    """A base for dataclasses in which each field is a column: a tensor with one entry for each row.

    A column may be a single row that was expanded, such as a constant coefficient. It stays so
    through every operation here, and takes no memory.
    """

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(_selected(getattr(self, f.name), rows) for f in fields(self)))

    def chunks(self, size: int) -> Iterator[Self]:
        """Views of `size` rows at a time."""
        return map(type(self), *(getattr(self, f.name).split(size) for f in fields(self)))

    def followed_by(self, others: Sequence[Self]) -> Self:
        """These rows, and then those of the other tables."""
        columns = ([getattr(x, f.name) for x in (self, *others)] for f in fields(self))
        return type(self)(*map(_joined, columns)) if others else self

    def __add__(self, other: Self) -> Self:
        return self.followed_by([other])


def is_expanded(column: Tensor) -> bool:
    """Whether all rows of the column are one and the same in memory, and carry no derivative."""
    return len(column) > 0 and column.stride(0) == 0 and not column.requires_grad


def _selected(column: Tensor, rows: Tensor) -> Tensor:
    if is_expanded(column):
        return column[0].expand(len(rows), *column.shape[1:])
    return take(column, rows)


def _joined(parts: list[Tensor]) -> Tensor:
    first, *rest = [part for part in parts if len(part)] or parts
    if is_expanded(first) and all(is_expanded(x) and torch.equal(x[0], first[0]) for x in rest):
        return first[0].expand(sum(map(len, parts)), *first.shape[1:])
    # Data that are constant in a cell have an axis of length 1, and absent ones of length 0.
    shape = [max(sizes) for sizes in zip(*(x.shape[1:] for x in (first, *rest)), strict=True)]
    filled = (x if x.numel() else x.new_zeros(()) for x in parts)
    return torch.cat([x.expand(len(part), *shape) for x, part in zip(filled, parts, strict=True)])
