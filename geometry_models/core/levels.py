"""The level set functions of a batch of solids, evaluated as one. Each solid is a "member"."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.indexing import by_group, numbers, take
from ..support.tensors import CHUNK, at_once

#: A level set function, from points [N, d] to values [N] that are negative inside.
Level = Callable[[Tensor], Tensor]


@dataclass
class Levels:
    """Calling it on points [N, d], with the member [N] that each is for, gives levels [N]."""

    #: The number of members.
    count: int
    #: Maps points [N, d] and members [N] to [N]. With None for the members it evaluates every
    #: member at every point, and gives [count, N].
    function: Callable[[Tensor, Tensor | None], Tensor]

    @staticmethod
    def each(levels: Sequence[Level]) -> "Levels":
        """A batch of unrelated functions, which are called one after another."""

        def function(points: Tensor, members: Tensor | None) -> Tensor:
            if members is None:
                return torch.stack([level(points) for level in levels])
            if len(levels) == 1:
                return levels[0](points)
            order, sizes = by_group(members, len(levels))
            parts = zip(levels, take(points, order).split(sizes), strict=True)
            values = torch.cat([level(part) for level, part in parts if len(part)])
            return torch.empty_like(values).index_copy_(0, order, values)

        return Levels(len(levels), function)

    def __call__(self, points: Tensor, members: Tensor) -> Tensor:
        if not len(points):
            return points[:, 0]
        size = at_once(CHUNK, points)
        parts = zip(points.split(size), members.split(size), strict=True)
        return torch.cat([self.function(*part) for part in parts])

    def everywhere(self, points: Tensor) -> Tensor:
        """[count, N]: every member at every point [N, d]."""
        return self.function(points, None)

    def of(self, members: Tensor) -> Level:
        """A plain level function, for points that come in equal runs, one for each of `members`."""
        return lambda x: self(x, members.repeat_interleave(len(x) // max(1, len(members))))

    def members(self, each: int, like: Tensor) -> Tensor:
        """[count * each]: every member's number `each` times in a row, on the device of `like`."""
        return numbers(self.count, like).repeat_interleave(each)
