"""The solution u = Phi v + g, to be evaluated anywhere. It needs no geometry any more.

A member is one of the problems that are solved together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geometry_models.support.precision import full_precision

from ...linalg.lowrank.arrays import Array
from .ansatz import Ansatz

#: The number of points that are evaluated at once.
_CHUNK = 1 << 15
#: For gradients, Phi is continued this many cells past the sampled boundary, since a point of the
#: true boundary may lie that far outside it.
_GRADIENT_REACH = 0.5


@dataclass
class FittedField:
    """A `Field` of one component. Points are [N, d] in the world."""

    ansatz: Ansatz
    #: The coefficients of v, with an entry for each basis function.
    v: Array
    #: Whether u depends on tensors that require gradients.
    tracks_gradients: bool = False
    #: `on` gives just what `values` and `contains` do, at a small share of their cost.
    is_separable: ClassVar[bool] = True

    @property
    def box(self) -> Tensor:
        return self.ansatz.grid.box

    @property
    def resolution(self) -> tuple[int, ...]:
        return self.ansatz.grid.cells

    @full_precision()
    def values(self, points: Tensor, reach: float = 0.0) -> Tensor:
        """[N]: u, which is g in the void. `reach` is that of `Ansatz.phi`."""
        margin = 0.1 / max(self.resolution)  # keeps the gradient at points that round off the box
        places = self.ansatz.grid.places(points).clamp(-margin, 1 + margin)
        return torch.cat([self.at(part, None, reach) for part in places.split(_CHUNK)])

    def at(self, places: Tensor, members: Tensor | None = None, reach: float = 0.0) -> Tensor:
        """[N]: u at box coordinates [N, d]; in a stack, each that of one of the `members` [N]."""
        v = self.v.at(self.ansatz.rows(places.unbind(1)), members)
        return self.ansatz.combine(v, lambda field: field.at(places, members), reach)

    @full_precision()
    def gradients(self, points: Tensor) -> Tensor:
        """[N, d]: the gradient of u, by autograd."""
        keeps_graph = torch.is_grad_enabled() and self.tracks_gradients
        parts = []
        with torch.enable_grad():
            for part in points.split(_CHUNK):
                part = part.detach().requires_grad_()
                total = self.values(part, _GRADIENT_REACH).sum()
                parts.append(torch.autograd.grad(total, part, create_graph=keeps_graph)[0])
        return torch.cat(parts)

    @full_precision()
    def contains(self, points: Tensor) -> Tensor:
        """[N]: whether each point is in the solid, as the sampled level set has it."""
        places = self.ansatz.grid.places(points)
        level = torch.cat([self.ansatz.level.at(part.clamp(0, 1)) for part in places.split(_CHUNK)])
        return (level < 0) & ((places >= 0) & (places <= 1)).all(1)

    @full_precision()
    def distances(self, points: Tensor) -> Tensor:
        """[N]: about how far each point of the box is from the surface, negative inside."""
        places = self.ansatz.grid.places(points).clamp(0, 1)
        level = torch.cat([self.ansatz.level.at(part) for part in places.split(_CHUNK)])
        return level * self.ansatz.grid.unit

    @full_precision()
    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u, and the level set in the world's units, on a tensor grid of box coordinates."""
        within = [axis.clamp(0, 1) for axis in axes]
        u = self.ansatz.combine(self.v.on(self.ansatz.rows(within)), lambda x: x.on(within))
        return u, self.ansatz.level.on(within) * self.ansatz.grid.unit

    def facets(self) -> None:
        """The boundary is known only through the level set."""
