"""Boundary conditions of the heat equation.

A value, a flux or an ambient temperature is a number, a function from points [N, d] to [N], a
`Parameter`, or in `Heat` an `InTime`. At each point the first condition that matches applies.
Any datum may carry its unit, as in "25 degC".
"""

from dataclasses import replace
from typing import Any, ClassVar

from geometry_models import Geometry

from ...forms.quantities import identity_of, value_at_low_parameters
from ...forms.regions import Place
from ...forms.varying import InTime
from ...forms.weak_form import BoundaryCondition, infinite_stiffness
from ..conditions import Condition, evenly
from ..units import kinds
from ..units.stated import Given, Stated, checked, magnitude, not_negative
from ..units.system import Units


class ThermalCondition(Condition):
    """The base of the conditions that `Poisson` and `Heat` take."""

    _choices = "Dirichlet, Neumann, Robin, Radiation, Power or Interface"

    def _temperatures(self) -> list[tuple[str, Given]]:
        """Those among its data, each with its name."""
        return []


class Dirichlet(ThermalCondition):
    """A fixed temperature: u = value.

    value: a number, a function from points [N, d] to [N], a `Parameter`, or in `Heat` an `InTime`.
    on: a side of the bounds from "xmin" to "zmax", some of `part.faces`, a geometry for the
        boundary within it, or None for all that no earlier condition has taken.

        boundary = [itd.Dirichlet(80, on="zmin"), itd.Dirichlet(20)]
    """

    def __init__(self, value: Any, on: Place = None) -> None:
        super().__init__(on)
        self.value = checked(value, kinds.TEMPERATURE, "The boundary value")

    def _temperatures(self) -> list[tuple[str, Given]]:
        return [(self._name("value"), self.value)]

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        value = self._data("value", units, kinds.TEMPERATURE, self.value)
        return BoundaryCondition(self.on, repr(self), infinite_stiffness(repr(self)), value)


class Neumann(ThermalCondition):
    """A given heat flux: k du/dn = flux, with the outward normal n.

    flux: the power that enters through each unit of area, such as W/mm^2; 0 insulates. It takes the
        same forms as the value of `Dirichlet`.
    on: as for `Dirichlet`.

        chip = itd.Neumann(20 / 16**2, on=gm.Box([-8, -8, -1], [8, 8, 1]))  # 20 W on 16 x 16 mm
    """

    def __init__(self, flux: Any, on: Place = None) -> None:
        super().__init__(on)
        self.flux = checked(flux, kinds.HEAT_FLUX, "Neumann's flux")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        supply = self._data("flux", units, kinds.HEAT_FLUX, self.flux)
        return BoundaryCondition(self.on, repr(self), supply=supply)


class Power(ThermalCondition):
    """Heat per time, spread evenly over a face or within a body.

    total: the power, such as watts; in 2D, per unit of thickness. It is a number, a `Parameter`, or
        in `Heat` an `InTime`. A negative one cools.
    on: a side such as "xmin" or some of `part.faces`, for their area. Or a body or any other
        geometry, for the volume of the solid within it; or None for the whole volume.
    surface: if True, a geometry or None names the boundary there, as in `Neumann`.
    Within a volume it adds to the source. On an area it is a `Neumann`: it takes that area from a
    condition whose `on` is None, in either order. A `Robin`, a `Radiation` or another `Power` with
    the very same `on` acts there too.

        boundary = [itd.Power("30 W", on=part.body("Heater")), itd.Robin("10 W/m2K", "25 C")]
    """

    def __init__(self, total: Any, on: Place, *, surface: bool = False) -> None:
        super().__init__(on)
        self.total = checked(total, kinds.POWER, "Power's total")
        bare = magnitude(self.total)
        parts = [x.profile for x in bare._products] if isinstance(bare, InTime) else [bare]
        if any(value_at_low_parameters(x) is None for x in parts):
            raise ValueError(
                "Power's total must be a number; for heat that varies in space, use Neumann or the "
                "source."
            )
        self.surface = bool(surface) or not isinstance(self.on, Geometry | None)

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        supply = self._data("total", units, kinds.POWER, self.total)
        return BoundaryCondition(self.on, repr(self), supply=supply, from_totals=evenly)


class Exchange(ThermalCondition):
    """The base of the conditions that exchange heat with surroundings at `ambient`."""

    #: That of the coefficient.
    _kind: ClassVar[kinds.Kind]

    def __init__(self, coefficient: Any, ambient: Any, on: Place = None) -> None:
        super().__init__(on)
        title = type(self).__name__
        self.coefficient = checked(coefficient, self._kind, f"{title}'s coefficient", not_negative)
        self.ambient = checked(ambient, kinds.TEMPERATURE, f"{title}'s ambient")

    def _temperatures(self) -> list[tuple[str, Given]]:
        return [(self._name("ambient"), self.ambient)]

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        (stiffness,) = self._data("coefficient", units, self._kind, self.coefficient)
        ambient = self._data("ambient", units, kinds.TEMPERATURE, self.ambient)
        return BoundaryCondition(self.on, repr(self), stiffness, ambient)


class Robin(Exchange):
    """Convection: coefficient * (u - ambient) leaves through each unit of area.

    coefficient: the heat transfer coefficient, in power per area and degree. It is a number that is
        not negative, a function from points [N, d] to [N], or a `Parameter`.
    ambient: the temperature of the surroundings, in the same forms as the value of `Dirichlet`.
    on: as for `Dirichlet`.

        air = itd.Robin("10 W/(m^2 K)", "25 degC")  # Robin(1e-5, 25) on a part in millimetres
    """

    _kind = kinds.FILM_COEFFICIENT


class Radiation(Exchange):
    """Thermal radiation: coefficient * (u^4 - ambient^4) leaves through each unit of area.

    coefficient: the emissivity times Stefan's constant, which is 5.67e-8 W/(m^2 K^4) or 5.67e-14
        W/(mm^2 K^4). It is a number, a function from points [N, d] to [N], or as "0.8 sigma".
    ambient: the temperature of the surroundings. It, and all other temperatures of the problem,
        must be absolute or carry its unit. In `Heat` it may be an `InTime` that is the same at all
        points.
    on: as for `Dirichlet`. But radiation adds to a `Robin` on the same boundary, and to a `Neumann`
        with the very same `on`.

        boundary = [itd.Robin(10, 300), itd.Radiation(0.8 * 5.67e-8, 300)]
    """

    _kind = kinds.RADIATION_COEFFICIENT

    def __init__(self, coefficient: Any, ambient: Any, on: Place = None) -> None:
        super().__init__(coefficient, ambient, on)
        least = None if isinstance(self.ambient, Stated) else value_at_low_parameters(self.ambient)
        if least is not None and least < 0:
            raise ValueError(
                f"Radiation's ambient is {least.item():g}, and it needs absolute temperatures. "
                "Give all of them in kelvin, or with their units, as in '-10 degC'."
            )

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        return replace(super()._weak_condition(units), radiates=True)


def adds_to(one: Condition, other: Condition) -> bool:
    """Whether both apply where they overlap. Otherwise the first match wins."""
    types = {type(one), type(other)}
    if identity_of(one.on) != identity_of(other.on):
        return types == {Radiation, Robin}
    is_powered = Power in types and types <= {Power, Robin, Radiation}
    return is_powered or types in ({Radiation, Robin}, {Radiation, Neumann})
