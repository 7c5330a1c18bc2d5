"""Boundary conditions of the heat equation."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from .quantities import checked_quantity
from .regions import Region, checked_region, region_text
from .weak_form import Datum, Wall, held


class Condition(ABC):
    def __init__(self, on: Region) -> None:
        self.on = checked_region(on)

    @abstractmethod
    def _wall(self) -> Wall: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on={region_text(self.on)})"


class Dirichlet(Condition):
    """u = value. `on` is a face of the bounds such as "xmin", a geometry, or None for the rest."""

    def __init__(self, value: Any, on: Region = None) -> None:
        super().__init__(on)
        self.value = checked_quantity(value, "The boundary value")

    def _wall(self) -> Wall:
        value = Datum(self.value, f"The value of {self!r}")
        return Wall(self.on, repr(self), held(repr(self)), value=(value,))


class Neumann(Condition):
    """`flux` enters through each unit of area."""

    def __init__(self, flux: Any, on: Region = None) -> None:
        super().__init__(on)
        self.flux = checked_quantity(flux, "Neumann's flux")

    def _wall(self) -> Wall:
        return Wall(self.on, repr(self), supply=(Datum(self.flux, f"The flux of {self!r}"),))


class Robin(Condition):
    """coefficient * (u - ambient) leaves through each unit of area."""

    def __init__(self, coefficient: Any, ambient: Any, on: Region = None) -> None:
        super().__init__(on)
        self.coefficient = checked_quantity(coefficient, "Robin's coefficient")
        self.ambient = checked_quantity(ambient, "Robin's ambient")
        if isinstance(self.coefficient, Tensor) and self.coefficient < 0:
            raise ValueError(f"Robin's coefficient must not be negative: {coefficient!r}.")

    def _wall(self) -> Wall:
        coefficient = Datum(self.coefficient, f"The coefficient of {self!r}")
        return Wall(
            self.on, repr(self), coefficient, (Datum(self.ambient, f"The ambient of {self!r}"),)
        )
