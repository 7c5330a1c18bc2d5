"""Common materials by name, in SI units near room temperature.

docs/parts.md has the table, with the grade and the source of each.
"""

import difflib
import re
from typing import NamedTuple

from .errors import GeometryError
from .units import METRES


class Properties(NamedTuple):
    """Those of one isotropic material. One that bears no load has None for the elastic ones."""

    young: float | None
    poisson: float | None
    density: float
    #: The heat capacity per volume.
    capacity: float
    conductivity: float
    expansion: float
    #: The yield stress; or the stress at which it breaks, if it does not yield.
    strength: float | None


#: The properties of each material.
CATALOGUE = {
    "steel": Properties(210e9, 0.3, 7900, 7900 * 590, 43, 12e-6, 235e6),
    "stainless steel": Properties(193e9, 0.29, 8000, 8000 * 500, 16.2, 17.3e-6, 215e6),
    "aluminium": Properties(68.9e9, 0.33, 2700, 2700 * 896, 167, 23.6e-6, 276e6),
    "copper": Properties(119e9, 0.343, 8960, 8960 * 385, 398, 16.5e-6, 33.3e6),
    "brass": Properties(97e9, 0.31, 8490, 8490 * 380, 115, 20.5e-6, 124e6),
    "titanium": Properties(114e9, 0.33, 4430, 4430 * 553, 6.7, 8.6e-6, 910e6),
    "pla": Properties(3.64e9, 0.36, 1240, 1240 * 1800, 0.13, 41e-6, 35.9e6),
    "petg": Properties(2.2e9, 0.36, 1300, 1300 * 1200, 0.29, 68e-6, 53e6),
    "abs": Properties(2.3e9, 0.37, 1060, 1060 * 2050, 0.158, 93e-6, 44.1e6),
    "nylon": Properties(2.93e9, 0.39, 1150, 1150 * 1670, 0.262, 82e-6, 70.5e6),
    "fr4": Properties(24e9, 0.136, 1850, 1850 * 977, 0.29, 14e-6, 345e6),
    "thermal paste": Properties(None, None, 2500, 4e6, 4, 0, None),
}
#: Further names by which a material may be asked for.
_OTHER_NAMES = {
    "aluminum": "aluminium",
    "pa6": "nylon",
    "ti 6al 4v": "titanium",
    "stainless": "stainless steel",
    "pet g": "petg",
    "fr 4": "fr4",
    "paste": "thermal paste",
    "thermal grease": "thermal paste",
}


def _key(name: str) -> str:
    words = re.sub(r"[\s_-]+", " ", name.strip().lower())
    return _OTHER_NAMES.get(words, words)


def is_named(value: object) -> bool:
    """Whether it is the name of a material, in any case, and with "-" or "_" for a space."""
    return isinstance(value, str) and _key(value) in CATALOGUE


def checked_name(name: str) -> str:
    """The key in `CATALOGUE` of a user's name."""
    if not is_named(name):
        nearest = difflib.get_close_matches(_key(name)[:40], CATALOGUE, 1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(CATALOGUE)}."
        raise GeometryError(f"The material {name!r:.40} is unknown; {hint}")
    return _key(name)


def metres_in(unit: str | None, user: str) -> float:
    """The length of a geometry's unit in metres. `user` is what needs it, for the error."""
    if unit is None:
        raise GeometryError(
            f"{user} needs the unit of length, and the geometry declares none. Give it with "
            "--units mm, as units in a study, or by geometry.in_units('mm')."
        )
    return METRES[unit]


def density_of(name: str, unit: str | None) -> float:
    """A material's density in a unit of length, with mass as newtons times s^2 over that length.
    With millimetres it is in t/mm^3."""
    key = checked_name(name)
    return CATALOGUE[key].density * metres_in(unit, f"The material {key}") ** 4
