"""The Cartesian background grid that covers a solid, and fields that are sampled on it.

Points are in the world: in the geometry's own coordinates. Places are in box coordinates, which run
from 0 to 1 along each side of the grid's box. Lengths in "the grid's units" are multiples of the
longest side of a cell. In those terms nothing depends on where the geometry lies, or on its size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from geometry_models.support.tensors import clamped

from ..linalg.lowrank.arrays import Array, Dense, Rows, stack_of


@dataclass(frozen=True)
class Grid:
    """A box, divided into `cells` equal cells along each axis."""

    #: [2, d] in float64: the lower and upper corner. Autograd may track them.
    box: Tensor
    cells: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def sides(self) -> Tensor:
        """[d]: the lengths of the box."""
        return self.box[1] - self.box[0]

    @cached_property
    def unit(self) -> float:
        """The longest side of a cell, in the world."""
        return max(side / n for side, n in zip(self.sides.tolist(), self.cells, strict=True))

    def steps(self, per_cell: int) -> Tensor:
        """[d]: the spacing of `per_cell` nodes along a cell, in the grid's units."""
        return self.sides / (self.box.new_tensor(self.cells) * (per_cell * self.unit))

    def centres(self, per_cell: int) -> list[Tensor]:
        """For each axis, the box coordinates of the middles of `per_cell` parts of every cell."""
        return [centres(n * per_cell, self.box) for n in self.cells]

    def world(self, places: Tensor) -> Tensor:
        """From box coordinates [..., d] to points in the world."""
        return self.box[0] + places * self.sides

    def world_axes(self, axes: Sequence[Tensor]) -> list[Tensor]:
        """From box coordinates along each axis to those in the world."""
        return [
            low + axis * side for low, side, axis in zip(self.box[0], self.sides, axes, strict=True)
        ]

    def places(self, points: Tensor) -> Tensor:
        """From points [..., d] in the world to box coordinates."""
        return (points.to(self.box) - self.box[0]) / self.sides

    def count(self, per_cell: int = 1) -> int:
        """The number of cells; or of nodes, with `per_cell` of them along a cell."""
        return math.prod(self.cells) * per_cell**self.dim


def centres(count: int, like: Tensor) -> Tensor:
    """[count]: the middles of equal parts of the interval from 0 to 1."""
    return (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count


@cache
def _lagrange(width: int) -> list[list[float]]:
    """[width + 2, width]: the weights of samples at 0, 1, ..., for each term of `sample_rows`.

    The first rows are the coefficients of the Lagrange polynomials, by powers of x. The last two
    are the slopes that continue the samples before the first and past the last.
    """
    nodes = torch.arange(width, dtype=torch.float64, device="cpu")
    ends = [0.0] * (width - 2)
    return [*torch.linalg.inv(nodes[:, None] ** nodes).tolist(), [-1, 1, *ends], [*ends, -1, 1]]


def sample_rows(places: Tensor, count: int) -> Rows:
    """The weights at box coordinates [N] of `count` samples, which lie at `centres(count)`.

    The interpolation is cubic, and continues linearly past the first and the last sample.
    """
    width = min(4, count)
    position = places * count - 0.5
    within = clamped(position, 0, count - 1)
    first = (within.detach().long() - 1).clamp(0, count - width)
    x, beyond = within - first, position - within
    powers = [torch.ones_like(x), x, x * x, x * x * x][:width]
    terms = torch.stack([*powers, beyond.clamp_max(0), beyond.clamp_min(0)], 1)
    return Rows(first, terms @ places.new_tensor(_lagrange(width)))


@dataclass
class Sampled:
    """A function of box coordinates, interpolated from samples at the middles of a uniform grid.

    It may be a stack of B functions, its members, if the array is dense.
    """

    array: Array
    #: The number of samples along each axis.
    shape: tuple[int, ...]

    def rows(self, axes: Sequence[Tensor]) -> list[Rows]:
        """The interpolation weights at box coordinates along each axis."""
        return [sample_rows(axis, n) for axis, n in zip(axes, self.shape, strict=True)]

    def on(self, axes: Sequence[Tensor]) -> Tensor:
        """[N0, N1, ...], or [B, N0, N1, ...]: the values on a tensor grid of box coordinates."""
        return self.array.on(self.rows(axes))

    def at(self, places: Tensor, members: Tensor | None = None) -> Tensor:
        """[N]: the values at places [N, d]; in a stack, each that of one of the `members` [N]."""
        return self.array.at(self.rows(places.unbind(1)), members)

    @property
    def members(self) -> int:
        """The number of functions in the stack, or 1 if it is no stack."""
        if isinstance(self.array, Dense):
            return self.array.values.shape[: -len(self.shape)].numel()
        return 1

    def member(self, position: int) -> "Sampled":
        """One function of a stack."""
        assert isinstance(self.array, Dense)
        return Sampled(Dense(self.array.values[position]), self.shape)

    @staticmethod
    def stack(fields: Sequence["Sampled"]) -> "Sampled":
        """Stack fields of one shape. A single field is returned with no further axis."""
        return Sampled(stack_of([x.array for x in fields]), fields[0].shape)
