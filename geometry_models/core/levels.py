"""Several level functions, evaluated as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.indexing import by_group, numbers, take
from ..support.tensors import CHUNK, at_once

Level = Callable[[Tensor], Tensor]


@dataclass
class Levels:
    count: int
    #: [N], from points [N, d] and the member [N] that each is for. With None for the members it
    #: gives [count, N], for all of them at all points.
    function: Callable[[Tensor, Tensor | None], Tensor]

    @staticmethod
    def each(levels: Sequence[Level]) -> "Levels":
        """Of functions that can only be called one by one."""

        def function(points: Tensor, members: Tensor | None) -> Tensor:
            if members is None:
                return torch.stack([level(points) for level in levels])
            if len(levels) == 1:
                return levels[0](points)
            order, sizes = by_group(members, len(levels))
            parts = zip(levels, take(points, order).split(sizes), strict=True)
            found = torch.cat([level(part) for level, part in parts if len(part)])
            return torch.empty_like(found).index_copy_(0, order, found)

        return Levels(len(levels), function)

    def __call__(self, points: Tensor, members: Tensor) -> Tensor:
        if not len(points):
            return points[:, 0]
        size = at_once(CHUNK, points)
        parts = zip(points.split(size), members.split(size), strict=True)
        return torch.cat([self.function(*part) for part in parts])

    def everywhere(self, points: Tensor) -> Tensor:
        return self.function(points, None)

    def of(self, members: Tensor) -> Level:
        """For points that come in equally long runs, one for each of these members."""
        return lambda x: self(x, members.repeat_interleave(len(x) // max(1, len(members))))

    def members(self, each: int, like: Tensor) -> Tensor:
        return numbers(self.count, like).repeat_interleave(each)
