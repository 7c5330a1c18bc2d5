"""Sets of nodes of the lattice, each node with its 2 d neighbours.

The lattice has a node at the middle of each of `per_cell` equal parts of a cell along each axis. A
set is a `Block` of nodes, or the `Fibres` and small tensor grids that cross approximation asks for.
Both evaluate a field into a halo array, which holds the nodes and their neighbours alike. Pointwise
work is done on that, and `centre` and `sides` then take it apart.

Sides are numbered as the faces of the box are: below and above along axis 0, then along axis 1, ...
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.tensors import along, trailing

from ....fields.grid import Grid, Sampled
from ....linalg.lowrank.arrays import Tucker
from ..windows import Window


class Nodes(ABC):
    """Some nodes of the lattice on a grid."""

    def __init__(self, grid: Grid, per_cell: int, index: list[Tensor]) -> None:
        """`index` has, for each axis, the node numbers of a halo array, shaped to broadcast."""
        self.index, self.dim = index, grid.dim
        #: The number of nodes of the whole lattice along each axis.
        self.counts = [n * per_cell for n in grid.cells]

    @abstractmethod
    def halo(self, field: Sampled) -> Tensor:
        """The values of a field at the nodes and their neighbours."""

    @abstractmethod
    def centre(self, halo: Tensor) -> Tensor:
        """The values of a halo array at the nodes themselves."""

    @abstractmethod
    def sides(self, halo: Tensor) -> Sequence[Tensor]:
        """For each side, the values of a halo array at each node's neighbour on that side."""

    def in_box(self, mask: Tensor) -> Tensor:
        """A halo mask, less the neighbours that lie outside the grid's box."""
        for index, count in zip(self.index, self.counts, strict=True):
            mask = mask & ((index >= 0) & (index < count))
        return mask

    def numbers(self, at: tuple[Tensor, ...], shape: torch.Size, is_halo: bool = False) -> Tensor:
        """[N, d]: the node numbers at some positions of a halo array of this shape, or by default
        at some positions of its centre."""
        expanded = (index.expand(shape) for index in self.index)
        return torch.stack([(x if is_halo else self.centre(x))[at] for x in expanded], 1)

    def places(self, numbers: Tensor) -> Tensor:
        """From node numbers [..., d], which may be fractions, to box coordinates."""
        return (numbers.double() + 0.5) / numbers.new_tensor(self.counts)

    def _axes(self, index: Sequence[Tensor]) -> list[Tensor]:
        """From node numbers for each axis to flat box coordinates."""
        return [(i.double().flatten() + 0.5) / n for i, n in zip(index, self.counts, strict=True)]


class Block(Nodes):
    """All nodes of a window. A halo array has one more layer all round, and for a stack of solids a
    first axis for them."""

    def __init__(self, grid: Grid, per_cell: int, window: Window) -> None:
        ranges = (
            torch.arange(x.start * per_cell - 1, x.stop * per_cell + 1, device=grid.box.device)
            for x in window
        )
        super().__init__(grid, per_cell, [along(x, a, grid.dim) for a, x in enumerate(ranges)])

    def halo(self, field: Sampled) -> Tensor:
        return field.on(self._axes(self.index))

    def centre(self, halo: Tensor) -> Tensor:
        return trailing(halo, [slice(1, -1)] * self.dim)

    def sides(self, halo: Tensor) -> list[Tensor]:
        return [
            trailing(halo, [shifted if a == axis else slice(1, -1) for a in range(self.dim)])
            for axis in range(self.dim)
            for shifted in (slice(None, -2), slice(2, None))
        ]


class Fibres(Nodes):
    """The nodes that cross approximation asks for: fibres along `axis`, or with None a tensor grid.

    A halo array is [1 + 2 d, ...]: the values at the nodes, and then those on each side.
    """

    def __init__(self, grid: Grid, per_cell: int, index: list[Tensor], axis: int | None) -> None:
        """`index` has the node numbers for each axis, which broadcast together."""
        units = index[0].new_ones(grid.dim).diag()
        shifts = torch.stack([0 * units[0], *(sign * x for x in units for sign in (-1, 1))], 1)
        rank = max(x.ndim for x in index)
        shifted = [along(shift, 0, 1 + rank) + x for shift, x in zip(shifts, index, strict=True)]
        super().__init__(grid, per_cell, shifted)
        self.axis = axis

    def halo(self, field: Sampled) -> Tensor:
        array = field.array
        assert isinstance(array, Tucker)
        layers = (field.rows(self._axes(index)) for index in zip(*self.index, strict=True))
        return torch.stack(
            [array.on(x) if self.axis is None else array.along(x, self.axis) for x in layers]
        )

    def centre(self, halo: Tensor) -> Tensor:
        return halo[0]

    def sides(self, halo: Tensor) -> Sequence[Tensor]:
        return halo[1:].unbind()
