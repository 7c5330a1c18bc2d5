"""The background grid, and fields sampled on it."""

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
    """Places are given in box coordinates, which run from 0 to 1, and lengths in `unit`s.

    Nothing then depends on where the geometry lies, or on how large it is.
    """

    box: Tensor  # [2, d] in float64; it moves with the geometry's parameters under autograd
    cells: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def sides(self) -> Tensor:
        return self.box[1] - self.box[0]

    @cached_property
    def unit(self) -> float:
        """The longest side of a cell."""
        return max(side / n for side, n in zip(self.sides.tolist(), self.cells, strict=True))

    def steps(self, per_cell: int) -> Tensor:
        """[d]: the spacing of `per_cell` nodes a cell, in units."""
        return self.sides / (self.box.new_tensor(self.cells) * (per_cell * self.unit))

    def centres(self, per_cell: int) -> list[Tensor]:
        """Box coordinates of the middles of equal parts of the cells, per axis."""
        return [centres(n * per_cell, self.box) for n in self.cells]

    def world(self, places: Tensor) -> Tensor:
        return self.box[0] + places * self.sides

    def world_axes(self, axes: Sequence[Tensor]) -> list[Tensor]:
        return [
            low + axis * side for low, side, axis in zip(self.box[0], self.sides, axes, strict=True)
        ]

    def places(self, points: Tensor) -> Tensor:
        return (points.to(self.box) - self.box[0]) / self.sides

    def count(self, per_cell: int = 1) -> int:
        return math.prod(self.cells) * per_cell**self.dim


def centres(count: int, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count


@cache
def _lagrange(width: int) -> list[list[float]]:
    """Rows for the powers of x, then for how far x lies before or past the samples."""
    nodes = torch.arange(width, dtype=torch.float64, device="cpu")
    ends = [0.0] * (width - 2)
    return [*torch.linalg.inv(nodes[:, None] ** nodes).tolist(), [-1, 1, *ends], [*ends, -1, 1]]


def sample_rows(places: Tensor, count: int) -> Rows:
    """Cubic interpolation between `count` centred samples, continued linearly past the ends."""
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
    """A function of box coordinates, interpolated from centred samples."""

    array: Array
    shape: tuple[int, ...]

    def rows(self, axes: Sequence[Tensor]) -> list[Rows]:
        return [sample_rows(axis, n) for axis, n in zip(axes, self.shape, strict=True)]

    def on(self, axes: Sequence[Tensor]) -> Tensor:
        return self.array.on(self.rows(axes))

    def at(self, places: Tensor, members: Tensor | None = None) -> Tensor:
        return self.array.at(self.rows(places.unbind(1)), members)

    @property
    def members(self) -> int:
        """More than one if it is a stack."""
        if isinstance(self.array, Dense):
            return self.array.values.shape[: -len(self.shape)].numel()
        return 1

    def member(self, position: int) -> "Sampled":
        assert isinstance(self.array, Dense)
        return Sampled(Dense(self.array.values[position]), self.shape)

    @staticmethod
    def stack(fields: Sequence["Sampled"]) -> "Sampled":
        return Sampled(stack_of([x.array for x in fields]), fields[0].shape)
