"""The equation and its boundary conditions."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.tensors import PointFunction, as_tensor, call_on_points

FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")

#: A number, possibly a tensor that requires a gradient, or a function from points to [N].
Quantity = Tensor | PointFunction
Region = str | Geometry | None


def _quantity(value: Any, name: str) -> Quantity:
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


def _positive(value: Any, name: str) -> Quantity:
    quantity = _quantity(value, name)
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


def refuse(is_bad: Tensor, points: Tensor, cause: str, remedy: str) -> None:
    if is_bad.any():
        raise ValueError(f"{cause} at {point_text(points[is_bad][0])}; {remedy}.")


def point_text(point: Tensor) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point.tolist())})"


def checked_region(on: Any, dim: int | None = None) -> Region:
    faces = FACES[: 2 * (dim or 3)]
    if isinstance(on, Geometry):
        if dim not in (None, on.dim):
            raise ValueError(f"on is a {on.dim}D geometry, and the solid is {dim}D.")
    elif on is not None and not (isinstance(on, str) and on in faces):
        raise ValueError(f"on must be a geometry, None, or one of {', '.join(faces)}: {on!r:.60}.")
    return on


class Condition:
    def __init__(self, on: Region) -> None:
        self.on = checked_region(on)

    def __repr__(self) -> str:
        place = f"<{type(self.on).__name__}>" if isinstance(self.on, Geometry) else repr(self.on)
        return f"{type(self).__name__}(on={place})"


class Dirichlet(Condition):
    """u = value. `on` is a face of the bounds such as "xmin", a geometry, or None for the rest."""

    def __init__(self, value: Any, on: Region = None) -> None:
        super().__init__(on)
        self.value = _quantity(value, "The boundary value")


class Neumann(Condition):
    """`flux` enters through each unit of area."""

    def __init__(self, flux: Any, on: Region = None) -> None:
        super().__init__(on)
        self.flux = _quantity(flux, "Neumann's flux")


class Robin(Condition):
    """coefficient * (u - ambient) leaves through each unit of area."""

    def __init__(self, coefficient: Any, ambient: Any, on: Region = None) -> None:
        super().__init__(on)
        self.coefficient = _quantity(coefficient, "Robin's coefficient")
        self.ambient = _quantity(ambient, "Robin's ambient")
        if isinstance(self.coefficient, Tensor) and self.coefficient < 0:
            raise ValueError(f"Robin's coefficient must not be negative: {coefficient!r}.")


class ByLabel:
    """A value for each label of a scan. It is NaN in voxels of other labels."""

    def __init__(self, scan: Geometry, values: Mapping[Any, Any]) -> None:
        if not isinstance(scan, Voxels):
            raise ValueError("conductivity per label needs a scan as the geometry.")
        self.scan = scan
        self.values = {
            float(label): _positive(value, f"The conductivity of label {label}")
            for label, value in values.items()
        }
        if missing := sorted(set(scan._solid_values()) - set(self.values)):
            listed = ", ".join(f"{label:g}" for label in missing[:8])
            raise ValueError(
                f"conductivity has no value for the solid's labels {listed}; add them."
            )

    def __call__(self, points: Tensor) -> Tensor:
        labels = self.scan._nearest_values(points)
        result = torch.full_like(labels, torch.nan)
        for label, value in self.values.items():
            result = torch.where(labels == label, values_at(value, points, "conductivity"), result)
        return result


class Poisson:
    """-div(k grad u) = source in a geometry.

    `conductivity` is a number, a function, one of these per axis, or a mapping from labels.
    `boundary` is the value of u on the whole boundary, or a list of conditions: the first that
    matches wins, and unmatched boundary is insulated.
    """

    def __init__(
        self, geometry: Geometry, *, source: Any = 0, conductivity: Any = 1, boundary: Any = 0
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise ValueError(
                f"Poisson needs a geometry, not {geometry!r:.60}; geometry_models.load reads files."
            )
        self.geometry = geometry
        self.source = _quantity(source, "source")
        self.conductivity = _conductivities(conductivity, geometry)
        self.boundary = _conditions(boundary, geometry.dim)

    @property
    def _uniform_condition(self) -> Dirichlet | None:
        """The condition, if one Dirichlet condition covers the whole boundary."""
        first = self.boundary[0]
        return first if isinstance(first, Dirichlet) and first.on is None else None

    @property
    def _quantities(self) -> list[Quantity]:
        data = [value for c in self.boundary for name, value in vars(c).items() if name != "on"]
        return [self.source, *self.conductivity, *data]


def _conductivities(conductivity: Any, geometry: Geometry) -> tuple[Quantity, ...]:
    """One for all axes, or one per axis."""
    if isinstance(conductivity, Mapping):
        return (ByLabel(geometry, conductivity),)
    is_array = getattr(conductivity, "ndim", 0) == 1 and len(conductivity) > 1
    if not (is_array or isinstance(conductivity, list | tuple)):
        return (_positive(conductivity, "conductivity"),)
    if len(conductivity) != geometry.dim:
        raise ValueError(
            f"conductivity per axis needs {geometry.dim} values: {conductivity!r:.60}."
        )
    return tuple(_positive(value, "conductivity") for value in conductivity)


def _conditions(boundary: Any, dim: int) -> tuple[Condition, ...]:
    if isinstance(boundary, Condition):
        boundary = [boundary]
    if not isinstance(boundary, list | tuple):
        return (Dirichlet(boundary),)
    conditions: Sequence[Condition] = boundary
    for position, condition in enumerate(conditions):
        if not isinstance(condition, Condition):
            raise ValueError(f"boundary lists Dirichlet, Neumann or Robin, not {condition!r:.60}.")
        checked_region(condition.on, dim)
        for earlier in conditions[:position]:
            if earlier.on is None or earlier.on == condition.on:
                raise ValueError(
                    f"{condition!r} matches no boundary, since {earlier!r} comes before it and the "
                    "first match wins. Reorder the conditions, or remove one."
                )
    if all(isinstance(condition, Neumann) for condition in conditions):
        raise ValueError("Nothing fixes the level of u: add a Dirichlet or a Robin condition.")
    return tuple(conditions)
