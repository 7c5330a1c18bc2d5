"""Data that follow time, the temperature or a parameter."""

import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models.support.tensors import call_on_points, clamped, finite

from .quantities import Placeholder, Quantity, checked_quantity, number, placeholders


def interpolated(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """From values [T, ...] at rising knots [T], of which two at one place make a step. Past the
    ends they stay as they are."""
    upper = torch.searchsorted(knots.detach(), at.detach().contiguous(), right=True)
    upper = upper.clamp(1, len(knots) - 1)
    past, width = at - knots[upper - 1], knots[upper] - knots[upper - 1]
    share = torch.where(width > 0, past / width.where(width > 0, 1), (past >= 0).to(past))
    share = clamped(share, 0, 1).view((*at.shape, *[1] * (values.ndim - 1)))
    return values[upper - 1] + share * (values[upper] - values[upper - 1])


class Curve:
    """A function of one variable. `knots` are where it is known to have corners."""

    def __init__(self, function: Callable[[Tensor], Any], name: str, knots: Tensor) -> None:
        self.function, self.name, self.knots = function, name, knots

    @staticmethod
    def of(given: Any, name: str) -> "Curve":
        """A function, or a table of (x, y) rows."""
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
    signal: Curve
    profile: Quantity


class InTime(Placeholder):
    """function(times) * profile(points). The function may be a table of (time, value) rows.

    A table is linear between its rows and constant past its ends; a time given twice is a step.
    Such values can be added.
    """

    misuse = "InTime is a source or a boundary value of Heat, and serves nowhere else."

    def __init__(self, function: Any, profile: Any = 1) -> None:
        profile = checked_quantity(profile, "InTime's profile")
        if placeholders(profile):
            raise ValueError("InTime's profile must be a number or a function of points.")
        self._products = [Product(Curve.of(function, "InTime"), profile)]

    def __add__(self, other: Any) -> "InTime":
        other = other if isinstance(other, InTime) else InTime(torch.ones_like, other)
        total = InTime(torch.ones_like)
        total._products = [*self._products, *other._products]
        return total

    __radd__ = __add__


def as_curve(value: InTime) -> Curve | None:
    """If it is the same at all points."""
    pairs = [(s, p) for s, p in value._products if isinstance(p, Tensor)]
    if len(pairs) < len(value._products):
        return None

    def total(times: Tensor) -> Any:
        return sum(signal(times) * profile.to(times).reshape(()) for signal, profile in pairs)

    return Curve(total, "InTime", torch.cat([signal.knots for signal, _ in pairs]))


def in_time(*products: Product) -> InTime:
    found = InTime(torch.ones_like)
    found._products = list(products)
    return found


class OfTemperature(Placeholder):
    """A conductivity: a function of a tensor of temperatures, or a table of (u, k) rows."""

    misuse = (
        "OfTemperature is the one conductivity of a whole solid. It serves for no label, axis or "
        "other quantity."
    )

    def __init__(self, function: Any) -> None:
        self._curve = Curve.of(function, "OfTemperature")


class Parameter(Placeholder):
    """In place of a number: one solve then serves for all values from `low` to `high`."""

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
        return "parameter", self.name, self.low, self.high

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.low:g}, {self.high:g})"
