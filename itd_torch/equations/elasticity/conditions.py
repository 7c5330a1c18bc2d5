"""Supports and loads on the boundary of an elastic solid."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ...forms.quantities import (
    Quantity,
    checked_quantity,
    checked_vector,
    components_of,
    lowest,
    number,
)
from ...forms.regions import Place, checked_region, region_text
from ...forms.weak_form import AreaMoments, BoundaryCondition, Datum, held


class SupportOrLoad(ABC):
    """`on` is a side such as "xmin", faces, a geometry, or None for all the boundary."""

    def __init__(self, on: Place) -> None:
        self.on = checked_region(on)

    @abstractmethod
    def _weak_condition(self, dim: int) -> BoundaryCondition: ...

    def _data(self, quantities: list[Quantity]) -> tuple[Datum, ...]:
        return tuple(Datum(x, f"The value of {self!r}") for x in quantities)

    def _support(self, **law: Any) -> BoundaryCondition:
        return BoundaryCondition(self.on, repr(self), held(repr(self)), combines=True, **law)

    def _load(self, data: list[Quantity], **law: Any) -> BoundaryCondition:
        return BoundaryCondition(self.on, repr(self), supply=self._data(data), combines=True, **law)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on={region_text(self.on)})"


class Fixed(SupportOrLoad):
    """No displacement."""

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        return self._support()


class Displacement(SupportOrLoad):
    """Holds the components that are given, each at a number or a function of points."""

    def __init__(self, x: Any = None, y: Any = None, z: Any = None, on: Place = None) -> None:
        super().__init__(on)
        self.x, self.y, self.z = (
            None if value is None else checked_quantity(value, f"Displacement's {name}")
            for name, value in zip("xyz", (x, y, z), strict=True)
        )
        if x is None and y is None and z is None:
            raise ValueError("Displacement holds nothing: give x, y or z.")

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        if dim == 2 and self.z is not None:
            raise ValueError(f"{self!r} holds z, and the solid is 2D; give x or y.")
        given = [self.x, self.y, self.z][:dim]
        axes = tuple(axis for axis, value in enumerate(given) if value is not None)
        values = self._data([number(0) if value is None else value for value in given])
        return self._support(value=values, directions=axes if len(axes) < dim else None)


class Sliding(SupportOrLoad):
    """No displacement along the normal, and no friction: also a plane of symmetry."""

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        return self._support(directions="normal")


class Traction(SupportOrLoad):
    """A force on each unit of area."""

    def __init__(self, vector: Any, on: Place) -> None:
        super().__init__(on)
        self.vector = checked_vector(vector, "Traction's vector")

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        return self._load(components_of(self.vector, dim, f"The vector of {self!r}"))


class Pressure(SupportOrLoad):
    """Pushes inward."""

    def __init__(self, value: Any, on: Place) -> None:
        super().__init__(on)
        self.value = checked_quantity(value, "Pressure's value")

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        return self._load([self.value], from_normals=_pushing)


class Force(SupportOrLoad):
    """Spread evenly over the area. In 2D it is per unit of thickness."""

    def __init__(self, total: Any, on: Place) -> None:
        super().__init__(on)
        self.total = _checked_total(total, "Force")

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        total = components_of(self.total, dim, f"The total of {self!r}")
        return self._load(total, from_totals=_evenly)


class Moment(SupportOrLoad):
    """About the centroid of the area, by tractions that grow with the distance from it. In 2D it
    is one number, and turns from x towards y."""

    def __init__(self, total: Any, on: Place) -> None:
        super().__init__(on)
        is_number = not isinstance(total, list | tuple) and getattr(total, "ndim", 0) == 0
        self.total = _checked_total([total] if is_number else total, "Moment")

    def _weak_condition(self, dim: int) -> BoundaryCondition:
        total = components_of(self.total, 2 * dim - 3, f"The total of {self!r}")
        return self._load(total, from_totals=_turning)


def _checked_total(total: Any, kind: str) -> list[Quantity]:
    parts = checked_vector(total, f"{kind}'s total")
    if callable(parts) or any(lowest(x) is None for x in parts):
        raise ValueError(f"{kind}'s total must be numbers; for a load that varies, use Traction.")
    return parts


def _pushing(pressures: Tensor, normals: Tensor) -> Tensor:
    return -pressures * normals[:, None]


def _evenly(forces: Tensor, points: Tensor, moments: AreaMoments) -> Tensor:
    return forces / moments.area[..., None, None]


def _turning(totals: Tensor, points: Tensor, moments: AreaMoments) -> Tensor:
    arms = (points - moments.centroid)[:, None]
    polar = moments.second.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    if points.shape[1] == 2:
        return totals / polar * arms.flip(2) * arms.new_tensor([-1, 1])
    inertia = polar * points.new_ones(3).diag() - moments.second
    return torch.linalg.cross(totals @ torch.linalg.inv(inertia), arms)
