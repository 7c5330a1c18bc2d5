"""Numbers and functions of points, as problems take them."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels
from geometry_models.support.tensors import PointFunction, as_tensor, call_on_points

#: A number, possibly a tensor that requires a gradient, or a function from points to [N].
Quantity = Tensor | PointFunction


def checked_quantity(value: Any, name: str) -> Quantity:
    if callable(value):
        return value
    try:
        number = None if isinstance(value, str) or value is None else as_tensor(value)
    except (TypeError, ValueError):
        number = None
    if number is None or number.numel() != 1:
        raise ValueError(f"{name} must be a number or a function of points, not {value!r:.60}.")
    if not number.isfinite():
        raise ValueError(f"{name} is {number.item()}; give a finite number.")
    return number


def positive_quantity(value: Any, name: str) -> Quantity:
    quantity = checked_quantity(value, name)
    if isinstance(quantity, Tensor) and not quantity > 0:
        raise ValueError(f"{name} must be positive, not {quantity.item():g}.")
    return quantity


def values_at(quantity: Quantity, points: Tensor, name: str) -> Tensor:
    """[N] finite values at points [N, d]."""
    if isinstance(quantity, Tensor):
        return quantity.to(points).reshape(1).expand(len(points))
    if not len(points):
        return points.new_zeros(0)
    values = call_on_points(quantity, points, name)
    refuse(~values.isfinite(), points, f"{name} is NaN or infinite", "it must be finite there")
    return values


def has_jumps(quantity: PointFunction, inside: Tensor) -> bool:
    """Whether conductivity is discontinuous: bisect between points [N, d] of the solid."""

    def logarithm(points: Tensor) -> Tensor:
        return call_on_points(quantity, points, "conductivity").log().nan_to_num(0, 0, 0)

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
    return value if isinstance(value, str) else id(value)


def refuse(is_bad: Tensor, points: Tensor, cause: str, remedy: str) -> None:
    if is_bad.any():
        raise ValueError(f"{cause} at {point_text(points[is_bad][0])}; {remedy}.")


def point_text(point: Tensor) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point.tolist())})"


class ByLabel:
    """A value for each label of a scan. It is NaN away from the solid."""

    def __init__(self, scan: Geometry, values: Mapping[Any, Any]) -> None:
        if not isinstance(scan, Voxels):
            raise ValueError("conductivity per label needs a scan as the geometry.")
        self.labels = Labels(scan)
        self.values = {
            float(label): positive_quantity(value, f"The conductivity of label {label}")
            for label, value in values.items()
        }
        if missing := sorted(set(self.labels.distinct()) - set(self.values)):
            listed = ", ".join(f"{label:g}" for label in missing[:8])
            raise ValueError(
                f"conductivity has no value for the solid's labels {listed}; add them."
            )

    def __call__(self, points: Tensor) -> Tensor:
        labels = self.labels.at(points)
        result = torch.full_like(labels, torch.nan)
        for label, value in self.values.items():
            result = torch.where(labels == label, values_at(value, points, "conductivity"), result)
        return result
