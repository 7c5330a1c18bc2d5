"""From the text of a unit, as engineers write it, to its size and its dimension.

Pint knows the units, but its parser evaluates arithmetic and reads "W/mK" as watts per millikelvin
and "C" as coulombs. So the text is read here, and pint is asked only about single names. All that
follows a slash divides, as in "W/m2 K", and symbols may touch, as in "kNm".
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

#: The text of a unit may have at most this many characters.
MAX_LENGTH = 80
#: No symbol's power may be larger than this.
_MOST_POWER = 9
#: The symbols that may touch each other, and that pint reads as engineers do.
_PLAIN = (
    "nm um mm cm dm m km in ft mg g kg t lb ms s min h hr mN N daN kN MN lbf kgf kip Pa kPa MPa "
    "GPa psi ksi bar mJ J kJ MJ Btu BTU uW mW W kW MW K degC degF degR"
)
#: Pint's name for each symbol that may touch another.
_SYMBOLS = {x: x for x in _PLAIN.split()} | {
    "C": "degC",
    "F": "degF",
    "degK": "K",
    "Celsius": "degC",
    "Fahrenheit": "degF",
    "Kelvin": "K",
    "mil": "thou",
    "Msi": "megapsi",
}
_SYMBOL = re.compile("|".join(sorted(_SYMBOLS, key=len, reverse=True)))
#: A word or a closing bracket, with its power; or an opening bracket, a slash or a product's sign.
_TOKEN = re.compile(r"\s*(?:([A-Za-z_]+|\))(?:\^\((-?\d)\)|\^?(-?\d))?|([(/*.-]))")
#: What other characters stand for. The first two are read as a degree sign.
_REPLACEMENTS = {
    "\N{MASCULINE ORDINAL INDICATOR}": "deg",
    "\N{DEGREE CELSIUS}": "degC",
    "\N{DEGREE FAHRENHEIT}": "degF",
    "\N{DEGREE SIGN}": "deg",
    "\N{MICRO SIGN}": "u",
    "\N{GREEK SMALL LETTER MU}": "u",
    "\N{SUPERSCRIPT MINUS}": "-",
    "\N{MINUS SIGN}": "-",
    "\N{MIDDLE DOT}": "*",
    "\N{DOT OPERATOR}": "*",
    "**": "^",
}
#: Pint's names of the scales of temperature.
_SCALES = "kelvin", "degree_Celsius", "degree_Fahrenheit", "degree_Rankine"
#: Engineers also write "lb" for the force, and "g" for the acceleration of gravity.
_OTHER_READINGS = {"pound": "force_pound"}, {"gram": "standard_gravity"}


class Unit(NamedTuple):
    """x of it are size * x + zero in SI units."""

    size: float
    #: The power of each base dimension that it has.
    dimension: frozenset[tuple[str, float]]
    #: In kelvin, if it is a scale of temperature; otherwise None.
    zero: float | None


@cache
def _registry() -> Any:
    import pint  # It takes half a second, which data without units must not pay.

    return pint.UnitRegistry()


@lru_cache(256)
def readings(text: str) -> tuple[Unit, ...]:
    """What the text may mean, the likeliest first. The message of a `ValueError` is a clause."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    text = re.sub(r"deg +(?=[CFKR]\b)", "deg", unicodedata.normalize("NFKC", text)).strip()
    powers = _powers(re.sub(r"^1 *(?=/)", "", text))
    others = (x for x in _OTHER_READINGS if not powers.keys().isdisjoint(x))
    return tuple(_unit(powers, names) for names in ({}, *others))


def _powers(text: str) -> Counter[str]:
    """The power of each of pint's units in the text."""
    # Each bracket that is open has its powers so far, and whether a slash has been passed.
    groups, signs = [Counter[str]()], [1]
    position, follows_factor = 0, False
    while position < len(text):
        if (token := _TOKEN.match(text, position)) is None:
            raise ValueError(f"{text[position:].strip()!r:.20} cannot stand there")
        word, power, mark = token[1], int(token[2] or token[3] or 1), token[4]
        is_misplaced = not follows_factor and (word == ")" or mark in ("*", ".", "-"))
        if is_misplaced or (word == ")" and len(groups) == 1):
            raise ValueError(f"{token[0].strip()!r} cannot stand there")
        position, follows_factor = token.end(), mark is None
        if mark == "(":
            groups.append(Counter())
            signs.append(1)
        elif mark == "/":
            signs[-1] = -1
        elif word == ")":
            inner, _ = groups.pop(), signs.pop()
            groups[-1].update({name: signs[-1] * power * x for name, x in inner.items()})
        elif word:
            *names, last = _names(word)
            for name, exponent in (*((name, 1) for name in names), (last, power)):
                groups[-1][name] += signs[-1] * exponent
    if len(groups) > 1 or not follows_factor:
        raise ValueError("it is incomplete")
    if max(map(abs, groups[0].values())) > _MOST_POWER:
        raise ValueError(f"it has a power above {_MOST_POWER}")
    return groups[0]


def _names(word: str) -> list[str]:
    """Pint's names for the symbols that make up a word, or for the word itself."""
    symbols = _SYMBOL.findall(word)
    parts = [_SYMBOLS[x] for x in symbols] if "".join(symbols) == word else [word]
    try:
        return [_registry().get_name(part) for part in parts]
    except (AttributeError, TypeError):  # Pint's errors derive from these.
        raise ValueError(f"{word!r:.30} is unknown, and capitals count") from None


def _unit(powers: Mapping[str, int], other_names: Mapping[str, str]) -> Unit:
    registry, size, dimension = _registry(), 1.0, Counter[str]()
    for name, power in powers.items():
        unit = registry.Unit(other_names.get(name, name))
        # Within a product a degree is a difference, which this finds for any scale.
        low, high = (registry.Quantity(x, unit).to_base_units().magnitude for x in (0.0, 1.0))
        if low and name not in _SCALES:
            raise ValueError(f"{name} is no multiple of an SI unit")
        size *= math.prod([high - low if power > 0 else 1 / (high - low)] * abs(power))
        dimension.update({base: power * x for base, x in unit.dimensionality.items()})
    if not 0 < size < math.inf:
        raise ValueError("it is too large or too small")
    zero = None
    if list(powers.values()) == [1] and (name := next(iter(powers))) in _SCALES:
        zero = registry.Quantity(0.0, name).to("kelvin").magnitude
    return Unit(size, frozenset(x for x in dimension.items() if x[1]), zero)
