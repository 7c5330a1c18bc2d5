"""Data that follow time, the temperature or a parameter.

Each is a `Placeholder`, which an analysis replaces by plain quantities before anything is
integrated. `dependence.py` checks where each may stand.
"""

import copy
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models.support.tensors import call_on_points, clamped, finite

from .quantities import Placeholder, Quantity, checked_quantity, number, placeholders


def interpolated(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear interpolation of values [T, ...] between rising knots [T].

    Two knots at one place make a step. Past the ends the values stay as they are.
    """
    upper = torch.searchsorted(knots.detach(), at.detach().contiguous(), right=True)
    upper = upper.clamp(1, len(knots) - 1)
    past, width = at - knots[upper - 1], knots[upper] - knots[upper - 1]
    share = torch.where(width > 0, past / width.where(width > 0, 1), (past >= 0).to(past))
    share = clamped(share, 0, 1).view((*at.shape, *[1] * (values.ndim - 1)))
    return values[upper - 1] + share * (values[upper] - values[upper - 1])


class Curve:
    """A function of one variable, on tensors. `knots` [T] are where it is known to have corners,
    and `name` is what errors call it."""

    def __init__(self, function: Callable[[Tensor], Any], name: str, knots: Tensor) -> None:
        self.function, self.name, self.knots = function, name, knots

    @staticmethod
    def of(given: Any, name: str) -> "Curve":
        """From a user's function, or table of (x, y) rows."""
        if callable(given):
            return Curve(given, name, number(0)[None][:0])
        table = finite(given, f"The table of {name}").double()
        if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
            raise ValueError(
                f"{name} takes a function, or a table of two or more (x, y) rows; this has the "
                f"shape {list(table.shape)}."
            )
        if len(falls := (table[:, 0].diff() < 0).nonzero()):
            raise ValueError(
                f"The first column of {name}'s table falls at row {int(falls[0]) + 2}; sort it."
            )

        def between_rows(at: Tensor) -> Tensor:
            return interpolated(at, *table.to(at).T.contiguous())

        return Curve(between_rows, name, table[:, 0].detach().cpu())

    def __call__(self, at: Tensor) -> Tensor:
        return call_on_points(self.function, at, f"The function of {self.name}")


class Product(NamedTuple):
    """signal(time) * profile(points)."""

    signal: Curve
    profile: Quantity


class InTime(Placeholder):
    """A source or a boundary value of `Heat` that follows time: function(t) * profile(points).

    function: from a tensor of times [T] to values [T], or a table of (time, value) rows. A table is
        linear between its rows and constant past its ends; a time given twice is a step. Times are
        in the unit of the duration. A pulse below 1/30,000 of the duration needs a table.
    profile: a number, or a function from points [N, d] to [N].
    It can be added to another `InTime`, a number or a function of points.

        pulsed = itd.InTime(lambda t: 5.0 * (t % 60 < 30))
        ramp = itd.InTime([[0, 20], [100, 80]])
    """

    misuse = "InTime is a source or a boundary value of Heat, and serves nowhere else."

    def __init__(self, function: Any, profile: Any = 1) -> None:
        profile = checked_quantity(profile, "InTime's profile")
        if placeholders(profile):
            raise ValueError("InTime's profile must be a number or a function of points.")
        self._products = [Product(Curve.of(function, "InTime"), profile)]

    def __add__(self, other: Any) -> "InTime":
        other = other if isinstance(other, InTime) else InTime(torch.ones_like, other)
        return in_time(*self._products, *other._products)

    __radd__ = __add__


def in_time(*products: Product) -> InTime:
    """The sum of these products."""
    total = InTime(torch.ones_like)
    total._products = list(products)
    return total


def linear_in(
    loads: Sequence[Quantity], operation: Callable[[list[Quantity]], Quantity]
) -> Quantity:
    """`operation(loads)`, for an operation that is linear and loads that may follow time.

    An `InTime` must be a whole load, so the operation is applied to each of its profiles.
    """
    zero = number(0)
    steady = [zero if isinstance(x, InTime) else x for x in loads]
    products = [
        Product(signal, operation([profile if j == k else zero for j in range(len(loads))]))
        for k, load in enumerate(loads)
        if isinstance(load, InTime)
        for signal, profile in load._products
    ]
    if not products:
        return operation(steady)
    is_zero = all(isinstance(x, Tensor) and not x.requires_grad and x == 0 for x in steady)
    return in_time(*products) if is_zero else in_time(*products) + operation(steady)


class OfTemperature(Placeholder):
    """A conductivity k that follows the temperature u, for the whole solid of `Poisson` or `Heat`.

    function: from a tensor of temperatures [T] to conductivities [T], or a table of (u, k) rows,
        which is linear between its rows and constant past its ends. A function is also asked far
        outside the problem's temperatures, where it may return anything but must not raise.

        steel = itd.OfTemperature([[300, 54], [1100, 27]])
    """

    misuse = (
        "OfTemperature is the one conductivity of a whole solid. It serves for no label, body, "
        "axis or other quantity."
    )

    def __init__(self, function: Any) -> None:
        self._curve = Curve.of(function, "OfTemperature")

    def _scaled(self, factor: float) -> "OfTemperature":
        """This conductivity times a number."""
        scaled, curve = copy.copy(self), self._curve
        scaled._curve = Curve(lambda at: factor * curve(at), curve.name, curve.knots)
        return scaled


class Parameter(Placeholder):
    """A range in place of a number. One solve then serves for every value in the range.

    name: a Python identifier other than "time", by which `ParametricSolution.at` takes the value.
    low, high: the ends of the range, in the unit of the number that it stands for.
    It may be a conductivity, a Young's modulus, a Robin coefficient, a source, a boundary value or
    a load of a steady, linear problem.

        family = itd.solve(itd.Poisson(part, source=1, conductivity=itd.Parameter("k", 0.1, 10)))
        u = family.at(k=2.5)
    """

    misuse = (
        "A Parameter serves in steady, linear Poisson and Elasticity problems that `solve` is "
        "given: for a conductivity, a Young's modulus, a Robin coefficient, a source or a load."
    )

    def __init__(self, name: str, low: float, high: float) -> None:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()) or name == "time":
            raise ValueError(
                f"A Parameter's name is a word such as 'k', other than 'time'; not {name!r:.60}."
            )
        ends = [x.item() if isinstance(x, Tensor) and x.numel() == 1 else x for x in (low, high)]
        are_numbers = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in ends)
        if not are_numbers or not ends[0] < ends[1]:
            raise ValueError(
                f"The Parameter {name} needs two finite numbers, low below high; it has "
                f"{low!r:.30} and {high!r:.30}."
            )
        self.name, self.low, self.high = name, float(ends[0]), float(ends[1])

    @property
    def identity(self) -> Hashable:
        """Equal for two parameters of the same name and range."""
        return "parameter", self.name, self.low, self.high

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.low:g}, {self.high:g})"
