"""A datum with its unit, checked for its kind before the geometry is known.

Users give one as text such as "2 kN", as a quantity of pint, or as a pair of any datum and a unit,
such as (tensor, "kN").
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from geometry_models.support.tensors import PointFunction

from ...forms.quantities import Quantity, checked_quantity, checked_vector, value_at_low_parameters
from .kinds import KNOWN, TEMPERATURE, Kind
from .spelling import Unit, readings

#: A number at the start of a text.
NUMBER = re.compile(r"\s*[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
#: Components in brackets, and then their unit.
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]](.*)", re.DOTALL)


class Stated(NamedTuple):
    """A datum, and the text of its unit."""

    magnitude: Any
    unit: str


#: A user's datum once it is checked, and before it is converted.
Given = Quantity | Stated


def split(value: Any) -> tuple[Any, str | None]:
    """A user's value as its magnitude and its unit, which is None if it has none."""
    if isinstance(value, str):
        number = NUMBER.match(value)
        if number and (unit := value[number.end() :].strip()):
            return float(number[0]), unit
    elif hasattr(value, "unit_items"):  # a quantity of pint
        return value.magnitude, " ".join(f"{name}^{x:g}" for name, x in value.unit_items())
    elif isinstance(value, list | tuple) and len(value) == 2 and _is_unit(value[1]):
        return value[0], value[1]
    return value, None


def _is_unit(value: Any) -> bool:
    """Whether it is a unit alone, such as "kN" or "1/K", and not a component such as "2 kN"."""
    return isinstance(value, str) and not NUMBER.match(re.sub(r"^\s*1\s*/", "/", value))


def magnitude(value: Any) -> Any:
    """The value without its unit."""
    return split(value)[0]


def unit_of(text: str, kind: Kind, name: str) -> tuple[Unit, Kind]:
    """The unit, and `kind` or its form per thickness, whichever fits. `name` is for errors."""
    try:
        units = readings(text)
    except ValueError as error:
        raise ValueError(
            f"{name} has the unit {text!r:.60}, which cannot be read: {error}. It needs "
            f"{kind.name}, as in {kind.unit!r}."
        ) from None
    for wanted in (kind, kind.per_thickness) if kind.is_total else (kind,):
        for unit in units:
            if _fits(unit, wanted):
                return unit, wanted
    found = next((f", which is {x.name}" for x in KNOWN if _fits(units[0], x)), "")
    raise ValueError(f"{name} needs {kind.name}, as in {kind.unit!r}; it has {text!r}{found}.")


def _fits(unit: Unit, kind: Kind) -> bool:
    if kind is TEMPERATURE:
        return unit.zero is not None
    return unit.dimension == readings(kind.unit)[0].dimension


def checked(
    value: Any, kind: Kind, name: str, check: Callable[[Any, str], Quantity] = checked_quantity
) -> Given:
    """A user's datum of this kind, whose magnitude passes `check`."""
    bare, text = split(value)
    if text is None:
        return check(value, name)
    (unit, _), quantity = unit_of(text, kind, name), check(bare, name)
    least = value_at_low_parameters(quantity)
    if unit.zero is not None and least is not None and unit.size * least + unit.zero < -1e-9:
        raise ValueError(f"{name} is {least.item():g} {text}, which is below absolute zero.")
    return Stated(quantity, text)


def components(value: Any) -> Any:
    """A list with a unit for each component, if the user's vector has one unit for all."""
    if isinstance(value, str) and "," in value:
        bracketed = _BRACKETED.fullmatch(value)
        *parts, last = (bracketed[1] + bracketed[2] if bracketed else value).split(",")
        unit = split(last)[1]
        return [f"{x} {unit}" if unit and NUMBER.fullmatch(x.strip()) else x for x in parts] + [
            last
        ]
    bare, unit = split(value)
    if unit is not None and (isinstance(bare, list | tuple) or getattr(bare, "ndim", 0) == 1):
        return [Stated(x, unit) for x in bare]
    return value


def checked_components(value: Any, kind: Kind, name: str) -> list[Given] | PointFunction | Stated:
    """A user's vector: a datum for each component, or one function that returns them all."""
    value = components(value)
    if callable(magnitude(value)):
        return checked(value, kind, name)  # type: ignore[return-value]
    if isinstance(value, list | tuple) and split(value)[1] is None:
        return [checked(x, kind, f"Each component of {name}") for x in value]
    return checked_vector(magnitude(value), name)  # type: ignore[return-value]


def not_negative(value: Any, name: str) -> Quantity:
    """A `checked_quantity` that, if it is a number or a `Parameter`, is at least zero."""
    quantity = checked_quantity(value, name)
    if (least := value_at_low_parameters(quantity)) is not None and least < 0:
        raise ValueError(f"{name} must not be negative: {value!r}.")
    return quantity
