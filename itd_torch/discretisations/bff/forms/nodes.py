"""Sets of lattice nodes, each with its neighbours: blocks, and the picks of cross approximation.

Pointwise work is done on a `raw` array that covers nodes and neighbours alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.tensors import along, trailing

from ....fields.grid import Sampled
from ....linalg.lowrank.arrays import Tucker


class Nodes(ABC):
    """Sides are numbered as the faces are: below and above along axis 0, then along axis 1, ..."""

    #: Per axis, the node number of each raw entry, shaped to broadcast.
    index: list[Tensor]

    def __init__(self, counts: Sequence[int]) -> None:
        self.counts, self.dim = list(counts), len(counts)

    @abstractmethod
    def raw(self, field: Sampled) -> Tensor: ...

    @abstractmethod
    def centre(self, raw: Tensor) -> Tensor: ...

    @abstractmethod
    def side(self, raw: Tensor, side: int) -> Tensor: ...

    def sides(self, raw: Tensor) -> list[Tensor]:
        return [self.side(raw, side) for side in range(2 * self.dim)]

    def in_box(self, mask: Tensor) -> Tensor:
        for index, count in zip(self.index, self.counts, strict=True):
            mask = mask & ((index >= 0) & (index < count))
        return mask

    def nodes(self, at: tuple[Tensor, ...], shape: torch.Size, is_raw: bool = False) -> Tensor:
        """[N, d]: the node numbers of some entries of an array whose raw form has `shape`."""
        spread = (index.expand(shape) for index in self.index)
        return torch.stack([(index if is_raw else self.centre(index))[at] for index in spread], 1)

    def places(self, nodes: Tensor) -> Tensor:
        return (nodes.double() + 0.5) / nodes.new_tensor(self.counts)

    def _coordinates(self, index: Sequence[Tensor]) -> list[Tensor]:
        return [(i.double().flatten() + 0.5) / n for i, n in zip(index, self.counts, strict=True)]


class Block(Nodes):
    """All nodes within a range on each axis. Raw arrays have one more layer all round, and those
    of a stack of solids a first axis for them."""

    def __init__(
        self, counts: Sequence[int], ranges: Sequence[tuple[int, int]], device: torch.device
    ) -> None:
        super().__init__(counts)
        self.index = [
            along(torch.arange(low - 1, high + 1, device=device), axis, self.dim)
            for axis, (low, high) in enumerate(ranges)
        ]

    def raw(self, field: Sampled) -> Tensor:
        return field.on(self._coordinates(self.index))

    def centre(self, raw: Tensor) -> Tensor:
        return trailing(raw, [slice(1, -1)] * self.dim)

    def side(self, raw: Tensor, side: int) -> Tensor:
        window = [slice(1, -1)] * self.dim
        window[side // 2] = slice(2, None) if side % 2 else slice(None, -2)
        return trailing(raw, window)


class Picked(Nodes):
    """The product of chosen nodes per axis; or, given `axis`, fibres along it, each placed by one
    node of every other axis. Raw arrays stack the nodes' own values on those of their sides."""

    def __init__(self, counts: Sequence[int], nodes: Sequence[Tensor], axis: int | None) -> None:
        super().__init__(counts)
        self.axis = axis
        self.index = []
        for a, chosen in enumerate(nodes):
            shifts = chosen.new_zeros(2 * self.dim + 1)
            shifts[2 * a + 1], shifts[2 * a + 2] = -1, 1
            shaped = along(chosen, a, self.dim) if axis is None else along(chosen, a == axis, 2)
            rank = self.dim if axis is None else 2
            self.index.append(along(shifts, 0, rank + 1) + shaped)

    def raw(self, field: Sampled) -> Tensor:
        assert isinstance(field.array, Tucker)
        layers = []
        for index in zip(*self.index, strict=True):
            rows = field.rows(self._coordinates(index))
            array = field.array
            layers.append(array.on(rows) if self.axis is None else array.along(rows, self.axis))
        return torch.stack(layers)

    def centre(self, raw: Tensor) -> Tensor:
        return raw[0]

    def side(self, raw: Tensor, side: int) -> Tensor:
        return raw[side + 1]
