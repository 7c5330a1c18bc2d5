"""Kirchhoff's potential, in which conduction is linear though the conductivity follows u.

    w(u) = u0 + integral from u0 to u of k(s) / k(u0) ds,    so that    k(u) grad u = k(u0) grad w.

u0 is a temperature of the problem. The textbook's potential starts from zero; this one equals u
near u0, so that errors in w are those in u. It is tabulated once by the midpoint rule, on nodes
that crowd towards u0, and inverted by interpolation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .varying import Curve, interpolated

#: The nodes are the temperatures at which w is tabulated. Their distances from u0 are spaced
#: logarithmically between these powers of ten, 1e-6 and 1e8, times max(|u0|, 1).
_DECADES = -6, 8
#: The number of nodes on each side of u0. Each is then 0.2% further from u0 than the one before.
_NODES = 16_000
#: The table ends where k / k(u0) leaves this range.
_CONDUCTIVITY_RATIOS = 1e-6, 1e8


@dataclass
class Potential:
    """The table of w(u). Past its ends, w rises as u does."""

    temperatures: Tensor  # [T], rising
    potentials: Tensor  # [T]
    #: The first and last temperature of the conductivity's own table, if it was given as one.
    tabulated: list[float] | None = None

    def of(self, u: Tensor) -> Tensor:
        """w(u)."""
        return _continued(u, self.temperatures, self.potentials)

    def temperature(self, potential: Tensor) -> Tensor:
        """u(w)."""
        return _continued(potential, self.potentials, self.temperatures)

    def slope(self, potential: Tensor) -> Tensor:
        """du/dw."""
        upper = torch.searchsorted(self.potentials.detach(), potential.detach().contiguous())
        # The floor only avoids a division by zero.
        slopes = self.temperatures.diff() / self.potentials.diff().clamp_min(1e-300)
        return torch.nn.functional.pad(slopes, (1, 1), value=1)[upper]


def _continued(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear interpolation, which goes on with the slope 1 past the ends."""
    knots, values = knots.to(at), values.to(at)
    within = at.maximum(knots[0]).minimum(knots[-1])
    return interpolated(within, knots, values) + (at - within)


def potential_of(conductivity: Curve, u0: Tensor) -> tuple[Potential, Tensor]:
    """The potential about the temperature `u0`, and the conductivity k(u0) there."""
    reference = conductivity(u0[None])[0]
    if not (reference > 0 and reference.isfinite()):
        raise ValueError(
            f"The conductivity is {reference.item():g} at u = {u0.item():g}, a temperature of "
            "this problem; it must be positive there."
        )
    unit = u0.abs().clamp_min(1)
    spread = unit * torch.logspace(*_DECADES, _NODES, dtype=u0.dtype, device=u0.device)
    knots, sides = conductivity.knots.to(u0), []
    for sign in (-1, 1):
        to_knots = sign * (knots - u0)
        distances = torch.cat([0 * u0[None], spread, to_knots[to_knots > spread[0]]]).unique()
        nodes = u0 + sign * distances
        centres = (nodes[1:] + nodes[:-1]) / 2
        with torch.no_grad():
            ratios = conductivity(centres) / reference
        count = int(
            ((ratios > _CONDUCTIVITY_RATIOS[0]) & (ratios < _CONDUCTIVITY_RATIOS[1]))
            .cumprod(0)
            .sum()
        )
        # It is asked again within that range: a NaN beyond would spoil its parameters' gradients.
        rises = (conductivity(centres[:count]) / reference * nodes[: count + 1].diff()).cumsum(0)
        sides.append(torch.stack([nodes[1 : count + 1], u0 + rises]))
    temperatures, potentials = torch.cat([sides[0].flip(1), u0.expand(2, 1), sides[1]], 1)
    tabulated = knots[[0, -1]].tolist() if len(knots) else None
    return Potential(temperatures.detach(), potentials, tabulated), reference
