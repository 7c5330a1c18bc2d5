"""The part of a field that lies within a box, for files and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.support.tensors import finite

from .record import Field


@dataclass
class Window:
    """A `Field` that is another one, cut down to `box` [2, d]."""

    field: Field
    box: Tensor

    @staticmethod
    def of(field: Field, window: Any) -> "Window":
        """From a user's `window`: a lower and an upper corner, or a geometry with those bounds."""
        whole = field.box.detach()
        corners = window.bounds if isinstance(window, Geometry) else finite(window, "window")
        box = corners.detach().to(whole)
        if box.shape != whole.shape:
            raise ValueError(f"window must be a lower and an upper corner in {whole.shape[1]}D.")
        box = torch.stack([box[0].maximum(whole[0]), box[1].minimum(whole[1])])
        if not (box[0] < box[1]).all():
            raise ValueError(
                f"The window holds nothing of the solid, whose bounds are {whole.tolist()}."
            )
        return Window(field, box)

    @property
    def _places(self) -> Tensor:
        """[2, d]: its corners, from 0 to 1 across the whole field's box."""
        whole = self.field.box.detach()
        return (self.box - whole[0]) / (whole[1] - whole[0])

    @property
    def resolution(self) -> tuple[int, ...]:
        shares = self._places.diff(dim=0)[0].tolist()
        return tuple(
            max(2, round(n * x)) for n, x in zip(self.field.resolution, shares, strict=True)
        )

    def values(self, points: Tensor) -> Tensor:
        return self.field.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.field.gradients(points)

    def contains(self, points: Tensor) -> Tensor:
        is_within = (points >= self.box[0]) & (points <= self.box[1])
        return self.field.contains(points) & is_within.all(1)

    def distances(self, points: Tensor) -> Tensor:
        return self.field.distances(points)

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return self.field.on(
            [low + x * (high - low) for x, (low, high) in zip(axes, self._places.T, strict=True)]
        )

    def facets(self) -> None:
        return None
