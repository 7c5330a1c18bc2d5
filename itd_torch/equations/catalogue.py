"""Common materials by name, in newtons, seconds, watts, kelvin and a part's unit of length.

The figures are those of FreeCAD's material cards; docs/parts.md has the table and the credit.
"""

import difflib
from typing import NamedTuple

from geometry_models import Geometry
from geometry_models.support.units import METRES

from .material import Material


class Properties(NamedTuple):
    """Those of one isotropic material."""

    young: float
    poisson: float
    density: float
    #: The heat capacity per volume.
    capacity: float
    conductivity: float
    expansion: float


#: The properties of each material in SI units, near room temperature.
CATALOGUE = {
    "steel": Properties(210e9, 0.3, 7900, 7900 * 590, 43, 12e-6),
    "aluminium": Properties(68.9e9, 0.33, 2700, 2700 * 896, 167, 23.6e-6),
    "copper": Properties(119e9, 0.343, 8960, 8960 * 385, 398, 16.5e-6),
    "titanium": Properties(114e9, 0.33, 4430, 4430 * 553, 6.7, 8.6e-6),
    "pla": Properties(3.64e9, 0.36, 1240, 1240 * 1800, 0.13, 41e-6),
    "abs": Properties(2.3e9, 0.37, 1060, 1060 * 2050, 0.158, 93e-6),
    "nylon": Properties(2.93e9, 0.39, 1150, 1150 * 1670, 0.262, 82e-6),
}
#: Further names by which a material may be asked for.
_OTHER_NAMES = {"aluminum": "aluminium", "pa6": "nylon", "ti-6al-4v": "titanium"}
#: The power of the metre in each property's unit, with mass as force times time^2 over length.
_POWERS = -2, 0, -4, -3, -1, 0


def _key(name: str) -> str:
    word = name.strip().lower()
    return _OTHER_NAMES.get(word, word)


def is_named(value: object) -> bool:
    """Whether it is the name of a material, in any case."""
    return isinstance(value, str) and _key(value) in CATALOGUE


def checked_name(name: str) -> str:
    """The key in `CATALOGUE` of a user's name."""
    if not is_named(name):
        nearest = difflib.get_close_matches(_key(name), CATALOGUE, 1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(CATALOGUE)}."
        raise ValueError(f"The material {name!r:.40} is unknown; {hint}")
    return _key(name)


class Catalogue:
    """The materials in one geometry's unit of length.

    It remembers whether any was looked up, since only then are the units of a result known.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._length, self._is_used = geometry.units, False

    def __getitem__(self, name: str) -> Material:
        in_si = CATALOGUE[checked_name(name)]
        self._is_used = True
        if self._length is None:
            raise ValueError(
                f"The material {_key(name)} needs the unit of length, and the geometry declares "
                "none. Give it with --units mm, as units in a study, or by geometry.in_units('mm')."
            )
        metres = METRES[self._length]
        scaled = Properties(*(x / metres**k for x, k in zip(in_si, _POWERS, strict=True)))
        return Material(**scaled._asdict())

    def units(self, *quantities: str) -> dict[str, str] | None:
        """The units of length and of these quantities; or None if no material was looked up."""
        if not self._is_used or (length := self._length) is None:
            return None
        known = {
            "length": length,
            "force": "N",
            "stress": {"m": "Pa", "mm": "MPa"}.get(length, f"N/{length}^2"),
            "energy": f"N {length}",
            "frequency": "Hz",
            "power": "W",
            "temperature": "K or \N{DEGREE SIGN}C",
            "time": "s",
        }
        return {name: known[name] for name in ("length", *quantities)}
