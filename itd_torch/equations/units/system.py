"""The units of one problem: its data converted to them, and warnings about those left bare.

They are newtons, watts, joules, seconds and the part's unit of length. Temperatures are in kelvin
if all that carry a unit are, and otherwise in degrees Celsius.
"""

from collections.abc import Iterable
from typing import Any

import torch

from geometry_models.support.materials import metres_in

from ...forms.quantities import (
    Quantity,
    combined,
    components_of,
    number,
    value_at_low_parameters,
)
from ...forms.varying import InTime, OfTemperature, linear_in
from .kinds import ACCELERATION, TEMPERATURE, Kind
from .stated import Stated, split, unit_of

CELSIUS = "\N{DEGREE SIGN}C"
#: Zero degrees Celsius, in kelvin.
_FREEZING = 273.15
#: A bare temperature above this looks like one in kelvin, and one below it like one in Celsius.
_DIVIDE = 200
#: Radiation to surroundings up to this many kelvin is taken to be to outer space.
_SPACE = 5
#: A number this many times outside its usual range gets a warning, even if no unit explains it.
_FAR = 100


class Units:
    """Converts the data of one problem. They are known only once a datum or a material fixes them.

    length, dim: the geometry's unit, and its dimensions.
    temperatures: all of the problem's, by the names that messages give them.
    radiates: whether any condition does, in which case bare temperatures are in kelvin.
    """

    def __init__(
        self,
        length: str | None,
        dim: int,
        temperatures: Iterable[tuple[str, Any]] = (),
        radiates: bool = False,
    ) -> None:
        self.dim, self._length, self._radiates = dim, length, radiates
        self._are_fixed = False
        #: Warnings that hold once the units are known. A dict keeps each once, and in order.
        self._notes: dict[str, None] = {}
        #: The bare numbers that have a usual range, by their names and identities.
        self._bare: dict[tuple[str, int], tuple[Kind, list[Quantity]]] = {}
        given = [(name, *split(value)) for name, value in temperatures]
        scales = {unit_of(unit, TEMPERATURE, name)[0] for name, _, unit in given if unit}
        is_absolute = all(x.zero == 0 and x.size == 1 for x in scales)
        #: "K" or `CELSIUS`; or None if nothing shows which.
        self.scale = ("K" if is_absolute else CELSIUS) if scales or radiates else None
        #: Whether any temperature is given in another scale than that.
        self.is_rescaled = not is_absolute and any(x.zero != _FREEZING for x in scales)
        is_plain = is_absolute or not (radiates or self.is_rescaled)
        for name, value, unit in given:
            if unit is None:
                self._review_temperature(name, value, is_plain, bool(scales))

    def _review_temperature(self, name: str, value: Any, is_plain: bool, has_scale: bool) -> None:
        """Refuses a bare temperature unless the others leave it one plain meaning, and warns of
        one that looks meant in the other scale."""
        if not is_plain:
            raise ValueError(
                f"{name} has no unit, and the other temperatures leave open which it has. Give it "
                "one, as in '25 degC' or (function, 'K')."
            )
        least = value_at_low_parameters(value)
        if least is None:
            if has_scale:
                self.note(f"{name} has no unit, and is taken in {self.scale}.")
        elif self.scale == CELSIUS and least > _DIVIDE:
            self.note(
                f"{name} is {least.item():g} with no unit, and is taken in {CELSIUS}. If kelvin is "
                f"meant, write '{least.item():g} K'."
            )
        elif self.scale == "K" and least < _DIVIDE and (has_scale or least > _SPACE):
            cause = ", as radiation needs" * self._radiates
            self.note(
                f"{name} is {least.item():g} with no unit, and is taken in kelvin{cause}. If "
                f"Celsius is meant, write '{least.item():g} degC'."
            )

    @property
    def absolute_zero(self) -> float:
        """In the problem's scale of temperature."""
        return -_FREEZING if self.scale == CELSIUS else 0.0

    def note(self, warning: str) -> None:
        """Adds a warning, which is given if the units turn out to be known."""
        self._notes[warning] = None

    def from_si(self, value: float, kind: Kind, user: str) -> float:
        """A number in SI units, in the problem's. `user` is what errors say that it belongs to."""
        self._are_fixed = True
        return value / metres_in(self._length, user) ** kind.power

    def convert(self, given: Any, kind: Kind, name: str) -> Quantity:
        """A `checked` datum in the problem's units."""
        value, text = split(given)
        if text is None:
            self._keep([value], kind, name, id(value))
            return value
        unit, fitting = unit_of(text, kind, name)
        factor = self.from_si(unit.size, fitting, f"{name}, which is in {text},")
        if fitting is not kind and self.dim != 2:
            raise ValueError(f"{name} needs {kind.name}, as the solid is 3D; it has {text!r}.")
        if fitting.is_total and self.dim == 2:
            self.note(
                f"{name} is taken over a thickness of 1 {self._length}, as the solid is 2D. For "
                f"another, give it per thickness, as in '{text}/{self._length}'."
            )
        shift = unit.zero + self.absolute_zero if unit.zero is not None else 0
        return _affine(value, factor, shift)

    def vector(self, given: Any, count: int, kind: Kind, name: str) -> list[Quantity]:
        """The `count` components of `checked_components`, in the problem's units."""
        value, text = split(given)
        parts: list[Any] = components_of(value, count, name)
        if text is not None:
            parts = [Stated(x, text) for x in parts]
        if not any(isinstance(x, Stated) for x in parts):
            self._keep(parts, kind, name, id(given))
            return parts
        return [self.convert(x, kind._replace(usual=None), name) for x in parts]

    def _keep(self, parts: list[Quantity], kind: Kind, name: str, identity: int) -> None:
        if kind.usual is not None and self._length is not None:
            self._bare[name, identity] = kind, parts

    def names(self, *quantities: str) -> dict[str, str] | None:
        """The units of length and of these quantities, or None if nothing has fixed them."""
        if not self._are_fixed or (length := self._length) is None:
            return None
        known = {
            "length": length,
            "force": "N",
            "stress": {"m": "Pa", "mm": "MPa"}.get(length, f"N/{length}^2"),
            "energy": f"N {length}",
            "frequency": "Hz",
            "power": "W",
            "temperature": self.scale or f"K or {CELSIUS}",
            "time": "s",
        }
        return {name: known[name] for name in ("length", *quantities)}

    def warnings(self) -> list[str]:
        """About all that was converted so far. There are none while the units are the user's."""
        if not self._are_fixed:
            return []
        doubts = (self._doubt(name, *entry) for (name, _), entry in self._bare.items())
        return list(dict.fromkeys([*self._notes, *filter(None, doubts)]))

    def _doubt(self, name: str, kind: Kind, parts: list[Quantity]) -> str | None:
        """A warning, if a bare number or the length of a bare vector is implausible."""
        assert kind.usual is not None
        numbers = [x.item() for x in map(value_at_low_parameters, parts) if x is not None]
        if len(numbers) < len(parts) or not (size := sum(x * x for x in numbers) ** 0.5):
            return None
        (low, high), in_si = kind.usual, size / self.from_si(1, kind, name)
        guess = next((unit for unit, x in kind.guesses if low <= size * x <= high), None)
        if low <= in_si <= high or (guess is None and low / _FAR <= in_si <= high * _FAR):
            return None
        text = ", ".join(f"{x:g}" for x in numbers)
        remedy = f"If {guess} is meant, write '{text} {guess}'." if guess else "Give it its unit."
        if kind is ACCELERATION:
            remedy += " For the weight, a direction such as '-z' is enough."
        return (
            f"{name} is {text} with no unit, which on a part in {self._length} means {in_si:.3g} "
            f"{kind.unit}. {remedy}"
        )


def _affine(value: Quantity, factor: float, shift: float) -> Quantity:
    """factor * value + shift, for a value that may follow time or the temperature."""
    if factor != 1 and isinstance(value, OfTemperature):
        value = value._scaled(factor)
    elif factor != 1:
        value = linear_in([value], lambda x: combined(torch.mul, x[0], number(factor)))
    if not shift:
        return value
    return value + shift if isinstance(value, InTime) else combined(torch.add, value, number(shift))
