"""Boundary conditions of the heat equation."""

from typing import Any

from torch import Tensor

from geometry_models import Geometry

from .quantities import checked_quantity
from .regions import Region, checked_region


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
        self.value = checked_quantity(value, "The boundary value")


class Neumann(Condition):
    """`flux` enters through each unit of area."""

    def __init__(self, flux: Any, on: Region = None) -> None:
        super().__init__(on)
        self.flux = checked_quantity(flux, "Neumann's flux")


class Robin(Condition):
    """coefficient * (u - ambient) leaves through each unit of area."""

    def __init__(self, coefficient: Any, ambient: Any, on: Region = None) -> None:
        super().__init__(on)
        self.coefficient = checked_quantity(coefficient, "Robin's coefficient")
        self.ambient = checked_quantity(ambient, "Robin's ambient")
        if isinstance(self.coefficient, Tensor) and self.coefficient < 0:
            raise ValueError(f"Robin's coefficient must not be negative: {coefficient!r}.")
