"""The kinds of quantity that problems take.

A bare number is in newtons, watts, joules, seconds, degrees and the part's unit of length. Mass is
then force times time^2 over length: tonnes, with millimetres.
"""

from typing import NamedTuple

#: The acceleration of gravity, in m/s^2.
STANDARD_GRAVITY = 9.80665
#: Stefan's constant, in W/(m^2 K^4).
_STEFAN = 5.670374419e-8


class Kind(NamedTuple):
    """One kind of quantity."""

    #: What errors call it.
    name: str
    #: Its SI unit.
    unit: str
    #: The power of the part's unit of length in the unit of a bare number.
    power: int = 0
    #: In SI units, the range of the values that are met in practice.
    usual: tuple[float, float] | None = None
    #: The units in which a number outside that range is likely meant, each with its size in SI.
    guesses: tuple[tuple[str, float], ...] = ()
    #: Whether it is a total, which for a 2D solid is one per unit of thickness.
    is_total: bool = False

    @property
    def per_thickness(self) -> "Kind":
        return Kind(f"{self.name} per thickness", f"{self.unit}/m", self.power - 1)


TEMPERATURE = Kind("a temperature", "K")
TIME = Kind("a time", "s")
LENGTH = Kind("a length", "m", 1)
POWER = Kind("a power", "W", is_total=True)
HEAT_FLUX = Kind("a power per area", "W/m^2", -2)
HEAT_SOURCE = Kind("a power per volume", "W/m^3", -3)
CONDUCTIVITY = Kind(
    "a conductivity", "W/(m K)", -1, (0.01, 500), (("W/(m K)", 1), ("W/(mm K)", 1e3))
)
CAPACITY = Kind(
    "a heat capacity per volume",
    "J/(m^3 K)",
    -3,
    (1e3, 1e7),
    (("J/(m^3 K)", 1), ("J/(mm^3 K)", 1e9)),
)
FILM_COEFFICIENT = Kind(
    "a heat transfer coefficient",
    "W/(m^2 K)",
    -2,
    (0.5, 1e4),
    (("W/(m^2 K)", 1), ("W/(mm^2 K)", 1e6)),
)
CONDUCTANCE = FILM_COEFFICIENT._replace(name="a conductance per area", usual=(10, 1e6))
RADIATION_COEFFICIENT = Kind(
    "an emissivity times Stefan's constant",
    "W/(m^2 K^4)",
    -2,
    (0.01 * _STEFAN, 1.01 * _STEFAN),
    (("W/(m^2 K^4)", 1), ("W/(mm^2 K^4)", 1e6), ("sigma", _STEFAN)),
)
FORCE = Kind("a force", "N", is_total=True)
MOMENT = Kind("a moment", "N m", 1, is_total=True)
STRESS = Kind("a stress or a pressure", "Pa", -2)
MODULUS = STRESS._replace(usual=(5e5, 1.3e12), guesses=(("Pa", 1), ("MPa", 1e6), ("GPa", 1e9)))
FORCE_PER_VOLUME = Kind("a force per volume", "N/m^3", -3)
JOINT_STIFFNESS = Kind("a stiffness per area", "N/m^3", -3)
DENSITY = Kind(
    "a density", "kg/m^3", -4, (10, 25e3), (("kg/m^3", 1), ("g/cm^3", 1e3), ("kg/mm^3", 1e9))
)
EXPANSION = Kind("a strain per degree", "1/K")
ACCELERATION = Kind(
    "an acceleration",
    "m/s^2",
    1,
    (4, 300),
    (("m/s^2", 1), ("mm/s^2", 1e-3), ("g", STANDARD_GRAVITY)),
)

#: The kinds by which an error names a unit that was given in the wrong place.
KNOWN = (
    TEMPERATURE, TIME, LENGTH, POWER, HEAT_FLUX, HEAT_SOURCE, CONDUCTIVITY, CAPACITY,
    FILM_COEFFICIENT, FORCE, MOMENT, STRESS, FORCE_PER_VOLUME, DENSITY, EXPANSION, ACCELERATION,
    Kind("a mass", "kg"), Kind("a specific heat", "J/(kg K)"),
    Kind("a thermal resistance per area", "m^2 K/W"), Kind("a force per length", "N/m"),
)  # fmt: skip
