"""Quantities: the numbers and functions of points that problems take as data.

A number is a tensor with one entry, and a function takes points [N, d] to values [N]. `combined`
does arithmetic on both kinds, and keeps its operands, so that a `Placeholder` within an expression
can be found and replaced later.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import (
    PointFunction,
    as_tensor,
    call_on,
    call_on_points,
    stacked,
)

#: A number, possibly a tensor that requires a gradient, or a function from points to [N].
Quantity = Tensor | PointFunction


class Placeholder:
    """It stands for a quantity until a time, a temperature or a parameter's value is put in."""

    #: The error message for using it where it cannot serve.
    misuse: str

    def __call__(self, points: Tensor) -> Tensor:
        raise ValueError(self.misuse)


class Composite(ABC):
    """A function of points that is made of other quantities."""

    operands: Sequence[Quantity]

    @abstractmethod
    def of(self, operands: Sequence[Quantity]) -> Quantity:
        """The same function of other operands."""


def placeholders(quantity: Quantity) -> list[Placeholder]:
    """All placeholders that a quantity is, or is made of."""
    if isinstance(quantity, Composite):
        return [inner for x in quantity.operands for inner in placeholders(x)]
    return [quantity] if isinstance(quantity, Placeholder) else []


def substituted(quantity: Quantity, value_of: Callable[[Any], Quantity]) -> Quantity:
    """The quantity, with each placeholder replaced by what `value_of` gives for it."""
    if isinstance(quantity, Composite) and placeholders(quantity):
        return quantity.of([substituted(x, value_of) for x in quantity.operands])
    return value_of(quantity) if isinstance(quantity, Placeholder) else quantity


def value_at_low_parameters(quantity: Quantity) -> Tensor | None:
    """Its value with each `Parameter` at its low end; or None if that is not one number."""
    value = substituted(quantity, lambda x: number(x.low) if hasattr(x, "low") else x)
    return value if isinstance(value, Tensor) else None


def number(value: float) -> Tensor:
    """A constant quantity. It stays on the CPU until it is evaluated at points."""
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def checked_quantity(value: Any, name: str) -> Quantity:
    """A user's function or finite number. `name` is what the error calls it."""
    if callable(value):
        return value
    try:
        tensor = None if isinstance(value, str) or value is None else as_tensor(value)
    except (TypeError, ValueError):
        tensor = None
    if tensor is None or tensor.numel() != 1:
        raise ValueError(f"{name} must be a number or a function of points, not {value!r:.60}.")
    if not tensor.isfinite():
        raise ValueError(f"{name} is {tensor.item()}; give a finite number.")
    return tensor


def checked_vector(value: Any, name: str) -> list[Quantity] | PointFunction:
    """A user's vector: a quantity for each component, or one function that returns them all."""
    if callable(value):
        return value
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1):
        raise ValueError(f"{name} must have a component for each axis, not {value!r:.60}.")
    return [checked_quantity(part, f"Each component of {name}") for part in value]


def components_of(
    vector: Sequence[Quantity] | PointFunction, count: int, name: str
) -> list[Quantity]:
    """The `count` components of a `checked_vector`."""
    if not callable(vector):
        if len(vector) != count:
            raise ValueError(f"{name} has {len(vector)} components, and this solid needs {count}.")
        return list(vector)

    def component(axis: int, points: Tensor) -> Tensor:
        values = as_tensor(call_on(vector, points))
        if values.shape != (len(points), count):
            raise ValueError(
                f"{name} must return [N, {count}]: for {len(points)} points it returned the "
                f"shape {list(values.shape)}."
            )
        return values[:, axis]

    return [partial(component, axis) for axis in range(count)]


class _Combined(Composite):
    """An operation on the values of its operands, of which at least one is a function."""

    def __init__(self, operation: Callable[..., Tensor], operands: Sequence[Quantity]) -> None:
        self.operation, self.operands = operation, operands

    def of(self, operands: Sequence[Quantity]) -> Quantity:
        return combined(self.operation, *operands)

    @property
    def identity(self) -> Hashable:
        return self.operation, *map(identity_of, self.operands)

    def __call__(self, points: Tensor) -> Tensor:
        values = (raw_values(x, points, "A function of points") for x in self.operands)
        return self.operation(*values)


def combined(operation: Callable[..., Tensor], *operands: Quantity) -> Quantity:
    """The quantity `operation(*operands)`, point by point. It is a number if all operands are."""
    numbers = [x.double().reshape(()) for x in operands if isinstance(x, Tensor)]
    if len(numbers) < len(operands):
        return _Combined(operation, operands)
    return operation(*numbers)


def positive_quantity(value: Any, name: str) -> Quantity:
    """A `checked_quantity` that, if it is a number or a `Parameter`, must also be positive."""
    quantity = checked_quantity(value, name)
    if (least := value_at_low_parameters(quantity)) is not None and not least > 0:
        raise ValueError(f"{name} must be positive, not {least.item():g}.")
    return quantity


def raw_values(quantity: Quantity, points: Tensor, name: str) -> Tensor:
    """[N]: the values at points [N, d], in their dtype and on their device. They may be NaN."""
    if isinstance(quantity, Tensor):
        return quantity.to(points).reshape(1).expand(len(points))
    return call_on_points(quantity, points, name) if len(points) else points.new_zeros(0)


def stacked_numbers(quantities: Sequence[Quantity], like: Tensor) -> Tensor:
    """[k]: those of the quantities that are numbers, in the dtype and on the device of `like`."""
    numbers = [x for x in quantities if isinstance(x, Tensor)]
    return stacked(numbers, like)[:, 0] if numbers else like.new_zeros(0)


def values_at(quantity: Quantity, points: Tensor, name: str) -> Tensor:
    """[N]: the values at points [N, d]. Those of a function are checked to be finite."""
    values = raw_values(quantity, points, name)
    if callable(quantity):
        raise_at_first(
            ~values.isfinite(), points, f"{name} is NaN or infinite", "it must be finite there"
        )
    return values


def nearest_to_zero(values: Tensor) -> Tensor:
    """Along the first axis, the number within the range of `values` that is closest to zero."""
    low, high = values.detach().aminmax(dim=0)
    return low.clamp_min(0).minimum(high)


def identity_of(value: object) -> Hashable:
    """A key that is equal for equal numbers or names, and for the very same function or geometry.
    An object with an `identity` gives its own."""
    if isinstance(value, Tensor):
        return ("number", value.item())
    return value if isinstance(value, str) else getattr(value, "identity", id(value))


def raise_at_first(is_bad: Tensor, points: Tensor, cause: str, remedy: str) -> None:
    """Raises `ValueError` with the first of the points [N, d] that `is_bad` [N], if any is."""
    if is_bad.any():
        raise ValueError(f"{cause} at {point_text(points[is_bad][0])}; {remedy}.")


def point_text(point: Tensor) -> str:
    """A point [d] as messages show it: "(1, 0.5)"."""
    return f"({', '.join(f'{x:.6g}' for x in point.tolist())})"
