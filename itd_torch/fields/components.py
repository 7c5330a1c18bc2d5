"""One component of a field of several, for the files and pictures that show scalars."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .record import Field


def component(field: Field, k: int, points: Tensor) -> Tensor:
    """[N]: component k at the points [N, d]."""
    return field.values(points)[:, k]


@dataclass
class FirstComponent:
    """A `Field` with the solid of another, and the values of its first component."""

    field: Field

    def values(self, points: Tensor) -> Tensor:
        return component(self.field, 0, points)

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        values, level = self.field.on(axes)
        return values[..., 0], level

    def __getattr__(self, name: str) -> Any:
        return getattr(self.field, name)
