"""u = Phi v + g on a uniform grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.precision import full_precision

from ...linalg.lowrank.arrays import Array, Rows
from .ansatz import Ansatz

_CHUNK = 1 << 15
#: In cells. A point of the true boundary may lie this far outside the sampled one.
_GRADIENT_REACH = 0.5


@dataclass
class FittedField:
    ansatz: Ansatz
    v: Array
    tracks_gradients: bool = False

    @property
    def box(self) -> Tensor:
        return self.ansatz.grid.box

    @property
    def resolution(self) -> tuple[int, ...]:
        return self.ansatz.grid.cells

    def _rows(self, axes: Sequence[Tensor]) -> list[Rows]:
        return [line.rows(x) for line, x in zip(self.ansatz.lines, axes, strict=True)]

    @full_precision()
    def values(self, points: Tensor, reach: float = 0.0) -> Tensor:
        if len(points) > _CHUNK:
            return torch.cat([self.values(part, reach) for part in points.split(_CHUNK)])
        margin = 0.1 / max(self.resolution)  # keeps the gradient at points that round off the box
        places = self.ansatz.grid.places(points).clamp(-margin, 1 + margin)
        return self.at(places, None, reach)

    def at(self, places: Tensor, members: Tensor | None, reach: float = 0.0) -> Tensor:
        """At box coordinates; if it is a stack, each in one of its members."""
        v = self.v.at(self._rows(places.unbind(1)), members)
        return self.ansatz.combine(v, lambda field: field.at(places, members), reach)

    @full_precision()
    def gradients(self, points: Tensor) -> Tensor:
        keeps_graph, parts = torch.is_grad_enabled() and self.tracks_gradients, []
        with torch.enable_grad():
            for part in points.split(_CHUNK):
                part = part.detach().requires_grad_()
                total = self.values(part, _GRADIENT_REACH).sum()
                parts.append(torch.autograd.grad(total, part, create_graph=keeps_graph)[0])
        return torch.cat(parts)

    @full_precision()
    def contains(self, points: Tensor) -> Tensor:
        places = self.ansatz.grid.places(points)
        level = torch.cat([self.ansatz.level.at(part.clamp(0, 1)) for part in places.split(_CHUNK)])
        return (level < 0) & ((places >= 0) & (places <= 1)).all(1)

    @full_precision()
    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        within = [axis.clamp(0, 1) for axis in axes]
        u = self.ansatz.combine(self.v.on(self._rows(within)), lambda field: field.on(within))
        return u, self.ansatz.level.on(within) * self.ansatz.grid.unit

    def facets(self) -> None:
        return None
