"""Boundary conditions of the heat equation."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from ...forms.quantities import checked_quantity, lowest
from ...forms.regions import Place, checked_region, region_text
from ...forms.weak_form import BoundaryCondition, Datum, held


class Condition(ABC):
    def __init__(self, on: Place) -> None:
        self.on = checked_region(on)

    @abstractmethod
    def _weak_condition(self) -> BoundaryCondition: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on={region_text(self.on)})"


class Dirichlet(Condition):
    """u = value. `on` is a side such as "xmin", faces, a geometry, or None for the rest."""

    def __init__(self, value: Any, on: Place = None) -> None:
        super().__init__(on)
        self.value = checked_quantity(value, "The boundary value")

    def _weak_condition(self) -> BoundaryCondition:
        value = Datum(self.value, f"The value of {self!r}")
        return BoundaryCondition(self.on, repr(self), held(repr(self)), value=(value,))


class Neumann(Condition):
    """`flux` enters through each unit of area."""

    def __init__(self, flux: Any, on: Place = None) -> None:
        super().__init__(on)
        self.flux = checked_quantity(flux, "Neumann's flux")

    def _weak_condition(self) -> BoundaryCondition:
        return BoundaryCondition(
            self.on, repr(self), supply=(Datum(self.flux, f"The flux of {self!r}"),)
        )


class Exchange(Condition):
    """With surroundings that are at the `ambient` temperature."""

    def __init__(self, coefficient: Any, ambient: Any, on: Place = None) -> None:
        super().__init__(on)
        kind = type(self).__name__
        self.coefficient = checked_quantity(coefficient, f"{kind}'s coefficient")
        self.ambient = checked_quantity(ambient, f"{kind}'s ambient")
        if (least := lowest(self.coefficient)) is not None and least < 0:
            raise ValueError(f"{kind}'s coefficient must not be negative: {coefficient!r}.")

    def _weak_condition(self) -> BoundaryCondition:
        coefficient = Datum(self.coefficient, f"The coefficient of {self!r}")
        return BoundaryCondition(
            self.on, repr(self), coefficient, (Datum(self.ambient, f"The ambient of {self!r}"),)
        )


class Robin(Exchange):
    """coefficient * (u - ambient) leaves through each unit of area."""


class Radiation(Exchange):
    """coefficient * (u^4 - ambient^4) leaves through each unit of area. The coefficient is the
    emissivity times Stefan's constant, and temperatures are absolute."""

    def __init__(self, coefficient: Any, ambient: Any, on: Place = None) -> None:
        super().__init__(coefficient, ambient, on)
        if (least := lowest(self.ambient)) is not None and least < 0:
            raise ValueError(
                f"Radiation's ambient is {least.item():g}, and it needs absolute temperatures. "
                "Give all of them in kelvin."
            )

    def _weak_condition(self) -> BoundaryCondition:
        return replace(super()._weak_condition(), radiates=True)


def adds_to(one: Condition, other: Condition) -> bool:
    """Radiation does, to a Robin condition, and to a flux that is given on the very same place."""
    kinds = {type(one), type(other)}
    return kinds == {Radiation, Robin} or (kinds == {Radiation, Neumann} and one.on == other.on)
