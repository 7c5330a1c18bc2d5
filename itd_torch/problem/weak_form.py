"""What an equation tells an immersion, for a field u of m components.

In the solid, -div(flux) = source, with

    flux[c, a] = sum of modulus * tensor[c, a, e, b] du[e]/dx[b].
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .quantities import Quantity, identity_of
from .regions import Region


class Datum(NamedTuple):
    quantity: Quantity
    name: str  # for messages


class Modulus(NamedTuple):
    datum: Datum  # positive
    tensor: Tensor  # [m, d, m, d], symmetric and not negative


@dataclass
class Wall:
    """On part of the boundary, flux n = supply - stiffness P (u - value). Data are per component.

    An infinite stiffness holds P u at the value. The first wall that matches applies.
    """

    on: Region
    name: str
    stiffness: Datum | None = None
    value: tuple[Datum, ...] = ()
    supply: tuple[Datum, ...] = ()
    #: From unit normals [N, d] to the projectors P [N, m, m]; by default all components count.
    directions: Callable[[Tensor], Tensor] | None = None

    @property
    def is_held(self) -> bool:
        given = self.stiffness and self.stiffness.quantity
        return isinstance(given, Tensor) and bool(given.isinf())


def held(name: str) -> Datum:
    return Datum(torch.tensor(torch.inf, dtype=torch.float64, device="cpu"), name)


@dataclass
class WeakForm:
    moduli: list[Modulus]
    source: tuple[Datum, ...]
    walls: list[Wall]

    @property
    def components(self) -> int:
        return len(self.source)

    @property
    def data(self) -> list[Datum]:
        found = [*(modulus.datum for modulus in self.moduli), *self.source]
        for wall in self.walls:
            found += [*filter(None, [wall.stiffness]), *wall.value, *wall.supply]
        return found

    @property
    def operator(self) -> Hashable:
        """Equal for forms that differ in their loads alone."""
        moduli = [(identity_of(d.quantity), *t.flatten().tolist()) for d, t in self.moduli]
        walls = [
            (identity_of(w.on), w.stiffness and identity_of(w.stiffness.quantity), w.directions)
            for w in self.walls
        ]
        return *moduli, *walls


class Derivative(NamedTuple):
    component: int
    axis: int | None  # None for the value itself


class Term(NamedTuple):
    """A product of a derivative of the test function and one of the trial function."""

    test: Derivative
    trial: Derivative
    factor: float = 1.0
