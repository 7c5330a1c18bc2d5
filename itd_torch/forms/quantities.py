"""Numbers and functions of points, as problems take them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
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

    misuse: str

    def __call__(self, points: Tensor) -> Tensor:
        raise ValueError(self.misuse)


class Composite(ABC):
    """A function of points that is made of other quantities."""

    operands: Sequence[Quantity]

    @abstractmethod
    def of(self, operands: Sequence[Quantity]) -> Quantity:
        """The same, of others."""


def placeholders(quantity: Quantity) -> list[Placeholder]:
    if isinstance(quantity, Composite):
        return [found for x in quantity.operands for found in placeholders(x)]
    return [quantity] if isinstance(quantity, Placeholder) else []


def substituted(quantity: Quantity, value_of: Callable[[Any], Quantity]) -> Quantity:
    """With what `value_of` gives for each placeholder."""
    if isinstance(quantity, Composite) and placeholders(quantity):
        return quantity.of([substituted(x, value_of) for x in quantity.operands])
    return value_of(quantity) if isinstance(quantity, Placeholder) else quantity


def lowest(quantity: Quantity) -> Tensor | None:
    """A number itself, or its value where each parameter is at its low end."""
    found = substituted(quantity, lambda x: number(x.low) if hasattr(x, "low") else x)
    return found if isinstance(found, Tensor) else None


def number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def checked_quantity(value: Any, name: str) -> Quantity:
    if callable(value):
        return value
    try:
        found = None if isinstance(value, str) or value is None else as_tensor(value)
    except (TypeError, ValueError):
        found = None
    if found is None or found.numel() != 1:
        raise ValueError(f"{name} must be a number or a function of points, not {value!r:.60}.")
    if not found.isfinite():
        raise ValueError(f"{name} is {found.item()}; give a finite number.")
    return found


def checked_vector(value: Any, name: str) -> list[Quantity] | PointFunction:
    """A quantity for each component, or one function that returns them all."""
    if callable(value):
        return value
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1):
        raise ValueError(f"{name} must have a component for each axis, not {value!r:.60}.")
    return [checked_quantity(part, f"Each component of {name}") for part in value]


def components_of(
    vector: Sequence[Quantity] | PointFunction, count: int, name: str
) -> list[Quantity]:
    if not callable(vector):
        if len(vector) != count:
            raise ValueError(f"{name} has {len(vector)} components, and this solid needs {count}.")
        return list(vector)

    def component(axis: int) -> PointFunction:
        def values(points: Tensor) -> Tensor:
            found = as_tensor(call_on(vector, points))
            if found.shape != (len(points), count):
                raise ValueError(
                    f"{name} must return [N, {count}]: for {len(points)} points it returned the "
                    f"shape {list(found.shape)}."
                )
            return found[:, axis]

        return values

    return [component(axis) for axis in range(count)]


class _Combined(Composite):
    def __init__(self, operation: Callable[..., Tensor], operands: Sequence[Quantity]) -> None:
        self.operation, self.operands = operation, operands

    def of(self, operands: Sequence[Quantity]) -> Quantity:
        return combined(self.operation, *operands)

    @property
    def identity(self) -> Hashable:
        return self.operation, *map(identity_of, self.operands)

    def __call__(self, points: Tensor) -> Tensor:
        name = "A function of points"
        return self.operation(*(raw_values(x, points, name) for x in self.operands))


def combined(operation: Callable[..., Tensor], *operands: Quantity) -> Quantity:
    """A number if all operands are."""
    numbers = [x.double().reshape(()) for x in operands if isinstance(x, Tensor)]
    if len(numbers) < len(operands):
        return _Combined(operation, operands)
    return operation(*numbers)


def positive_quantity(value: Any, name: str) -> Quantity:
    quantity = checked_quantity(value, name)
    if (least := lowest(quantity)) is not None and not least > 0:
        raise ValueError(f"{name} must be positive, not {least.item():g}.")
    return quantity


def raw_values(quantity: Quantity, points: Tensor, name: str) -> Tensor:
    """[N] at points [N, d]."""
    if isinstance(quantity, Tensor):
        return quantity.to(points).reshape(1).expand(len(points))
    return call_on_points(quantity, points, name) if len(points) else points.new_zeros(0)


def constants(quantities: Sequence[Quantity], like: Tensor) -> Tensor:
    """[k]: of quantities that are all numbers."""
    numbers = [x for x in quantities if isinstance(x, Tensor)]
    return stacked(numbers, like)[:, 0] if numbers else like.new_zeros(0)


def values_at(quantity: Quantity, points: Tensor, name: str) -> Tensor:
    """Likewise, and checked to be finite."""
    values = raw_values(quantity, points, name)
    if isinstance(quantity, Tensor):
        return values
    refuse(~values.isfinite(), points, f"{name} is NaN or infinite", "it must be finite there")
    return values


def has_jumps(quantity: PointFunction, name: str, inside: Tensor) -> bool:
    """Whether a modulus is discontinuous: bisect between points [N, d] of the solid."""

    def logarithm(points: Tensor) -> Tensor:
        return call_on_points(quantity, points, name).log().nan_to_num(0, 0, 0)

    near, far = inside, inside.roll(1, 0)
    low, high = logarithm(near), logarithm(far)
    for _ in range(9):
        middle = (near + far) / 2
        value = logarithm(middle)
        is_first = (value - low).abs() > (value - high).abs()
        near, far = near.where(is_first[:, None], middle), middle.where(is_first[:, None], far)
        low, high = low.where(is_first, value), value.where(is_first, high)
    return bool(((high - low).abs() > 0.1).any())


def nearest_to_zero(values: Tensor) -> Tensor:
    """Along the first axis, the number within the range of `values` that is closest to zero."""
    low, high = values.detach().aminmax(dim=0)
    return low.clamp_min(0).minimum(high)


def identity_of(value: object) -> Hashable:
    """Equal for two numbers or names that are, and for one and the same function or geometry."""
    if isinstance(value, Tensor):
        return ("number", value.item())
    return value if isinstance(value, str) else getattr(value, "identity", id(value))


def refuse(is_bad: Tensor, points: Tensor, cause: str, remedy: str) -> None:
    if is_bad.any():
        raise ValueError(f"{cause} at {point_text(points[is_bad][0])}; {remedy}.")


def point_text(point: Tensor) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point.tolist())})"
