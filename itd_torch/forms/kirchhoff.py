"""Kirchhoff's potential, in which conduction is linear though the conductivity follows u."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .varying import Curve, interpolated

#: The table's nodes lie at these distances from its middle, each 0.2% beyond the last.
_DECADES, _NODES = (-6, 8), 16_000
#: The table ends where the conductivity leaves this range, relative to that at its middle.
_USABLE = 1e-6, 1e8


@dataclass
class Potential:
    """The integral of k / k0 over u. Past the ends of the table it rises as u does."""

    temperatures: Tensor  # [T], rising
    potentials: Tensor
    #: The span of the conductivity's own table, if it was given as one.
    tabulated: list[float] | None = None

    def of(self, u: Tensor) -> Tensor:
        return _through(u, self.temperatures, self.potentials)

    def temperature(self, potential: Tensor) -> Tensor:
        return _through(potential, self.potentials, self.temperatures)

    def slope(self, potential: Tensor) -> Tensor:
        """Of the temperature."""
        upper = torch.searchsorted(self.potentials.detach(), potential.detach().contiguous())
        slopes = self.temperatures.diff() / self.potentials.diff().clamp_min(1e-300)
        return torch.nn.functional.pad(slopes, (1, 1), value=1)[upper]


def _through(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    knots, values = knots.to(at), values.to(at)
    within = at.maximum(knots[0]).minimum(knots[-1])
    return interpolated(within, knots, values) + (at - within)


def potential_of(conductivity: Curve, middle: Tensor) -> tuple[Potential, Tensor]:
    """One that equals u at `middle`; and the conductivity k0 there."""
    reference = conductivity(middle[None])[0]
    if not (reference > 0 and reference.isfinite()):
        raise ValueError(
            f"The conductivity is {reference.item():g} at u = {middle.item():g}, a temperature of "
            "this problem; it must be positive there."
        )
    reach = torch.logspace(*_DECADES, _NODES, dtype=middle.dtype, device=middle.device)
    reach, knots, sides = reach * middle.abs().clamp_min(1), conductivity.knots.to(middle), []
    for sign in (-1, 1):
        beyond = sign * (knots - middle)
        distances = torch.cat([0 * middle[None], reach, beyond[beyond > reach[0]]]).unique()
        nodes = middle + sign * distances
        centres = (nodes[1:] + nodes[:-1]) / 2
        with torch.no_grad():
            ratios = conductivity(centres) / reference
        count = int(((ratios > _USABLE[0]) & (ratios < _USABLE[1])).cumprod(0).sum())
        # Asked again, since a NaN would spoil the gradients of the function's own parameters.
        rises = (conductivity(centres[:count]) / reference * nodes[: count + 1].diff()).cumsum(0)
        sides.append(torch.stack([nodes[1 : count + 1], middle + rises]))
    table = torch.cat([sides[0].flip(1), middle.expand(2, 1), sides[1]], 1)
    return Potential(
        table[0].detach(), table[1], knots[[0, -1]].tolist() if len(knots) else None
    ), reference
