"""From a number, a formula or a table of rows to the datum that a problem takes.

The variables of a formula decide what it becomes: a function of points with x, y and z, `InTime`
with t, `OfTemperature` with u, and a datum over parameters with their names. The name of a scan
is a function of points too. Any of them may end in a unit, as in "20 + 5*sin(t) degC".
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models import Field, Geometry

from ..equations.units.spelling import MAX_LENGTH, readings
from ..equations.units.stated import NUMBER, Stated, components
from ..forms.quantities import Quantity, combined, number
from ..forms.varying import Curve, OfTemperature, Parameter, Product, in_time
from . import scans
from .formula import RESERVED, Call, Expression, evaluate, parse, separated, variables
from .tables import Rows, read_table
from .words import split_commas

#: The name of a table's file, and perhaps the rest of a formula, as in "power.csv / 256".
_TABLE = re.compile(r"\s*(.+?\.(?:csv|tsv|txt))([-+*/\s].*)?", re.IGNORECASE | re.DOTALL)
#: The variables of formulas: the coordinates, the time and the temperature.
_VARIABLES = ("x", "y", "z", "t", "u")
#: The name, the low end and the high end of each parameter.
Ranges = tuple[tuple[str, float, float], ...]


class Scope(NamedTuple):
    """What the words of a problem refer to."""

    #: The folder from which the paths of files start.
    folder: Path = Path()
    #: The parameters that formulas may name.
    parameters: Ranges = ()
    #: The part whose faces and bodies are meant; None while words are only being checked.
    geometry: Geometry | None = None
    #: The scans that formulas may name beside the geometry's own, as `scans.entries` gives them.
    scans: Mapping[str, Mapping[str, Any]] = MappingProxyType({})
    #: The scans that were read so far. Scopes may share it, so that each file is read once.
    loaded: dict[str, Field] | None = None

    def of_problem(self, problem: Mapping[str, Any]) -> "Scope":
        """This scope with the parameters and the scans that a problem's table names."""
        scope = self.with_parameters(problem.get("parameters", {}))
        named = scans.entries(problem.get("scans", {}))
        for name, entry in named.items():
            if name in (*_VARIABLES, *RESERVED, *(x[0] for x in scope.parameters)):
                raise ValueError(f"{name} has its own meaning in formulas; rename the scan.")
            if not (path := self.folder / entry["path"]).exists():
                raise ValueError(f"{path}: no such scan. Check the path.")
        return scope._replace(scans=named, loaded={} if self.loaded is None else self.loaded)

    def scan(self, name: str) -> Quantity:
        """The values of the scan of this name. With no geometry it is 1, to check a problem by."""
        if self.geometry is None:
            return _ones
        if name not in self.scans:
            return scans.own(self.geometry)
        assert self.loaded is not None
        return scans.named(self.scans[name], self.folder, self.geometry, self.loaded)

    def with_parameters(self, table: Any) -> "Scope":
        """This scope with the parameters of a table, which has [low, high] by name."""
        if not isinstance(table, dict):
            raise ValueError("parameters must be a table, as in {k = [0.1, 1]}.")
        ranges = []
        for name, ends in table.items():
            if name in (*_VARIABLES, *RESERVED):
                raise ValueError(f"{name} has its own meaning in formulas; rename the parameter.")
            if not isinstance(ends, list) or len(ends) != 2:
                raise ValueError(f"The parameter {name!r:.40} needs a low and a high end.")
            parameter = Parameter(name, *map(constant, ends))
            ranges.append((name, parameter.low, parameter.high))
        return self._replace(parameters=tuple(ranges))


def table_file(value: Any, folder: Path) -> Path | None:
    """The file of the table that a value names, if it names one."""
    match = _TABLE.fullmatch(value) if isinstance(value, str) else None
    return match and folder / match[1]


def constant(value: Any) -> Any:
    """A number, from a number or a formula without variables."""
    if callable(datum := field(value, Scope())):
        raise ValueError(f"{value!r:.60} must be a number.")
    return datum


def field(value: Any, scope: Scope, table_over: str = "t") -> Any:
    """The datum for a number, a formula, a list of rows, or the name of a file of rows.

    table_over: the variable in the first column of such rows, "t" or "u".
    """
    if is_table(value):
        rows = tuple(tuple(map(constant, x)) for x in value)
        return _quantity("table", scope, rows, table_over)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{value!r:.60} must be a number, a formula or a table.")
    if not isinstance(value, str):
        return value
    if match := _TABLE.fullmatch(value):
        rows = read_table(scope.folder / match[1])
        return _quantity(f"table {match[2] or ''}", scope, rows, table_over, match[1])
    return _quantity(value, scope, (), "")


def datum(value: Any, scope: Scope, table_over: str = "t") -> Any:
    """As `field`, for a value that may end in a unit. A list has one as [list, unit]."""
    if isinstance(value, list) and list(map(type, value)) == [list, str]:
        return components(Stated(data(value[0], scope, table_over), value[1]))
    try:
        return field(value, scope, table_over)
    except ValueError as refusal:
        if not isinstance(value, str):
            raise
        hint = ""
        for formula, unit in _endings(value):
            if unit in (name for name, *_ in scope.parameters):
                hint = f" {unit} is a parameter: put * before it, or spell the unit out."
                continue
            try:
                magnitude = field(formula, scope, table_over)
            except ValueError:
                continue
            try:
                readings(unit)
            except ValueError as error:
                if unit[:1].isalpha() and unit not in _VARIABLES:
                    hint = f" If {unit!r} is a unit: {error}."
                continue
            return Stated(magnitude, unit)
        raise ValueError(f"{refusal}{hint}") from None


def _endings(text: str) -> list[tuple[str, str]]:
    """The ways to part a text into a formula and a unit: after a first number, or at a blank."""
    number = NUMBER.match(text)
    places = [number.end()] if number else []
    places += [x.start() for x in re.finditer(r"\s(?=[^-+*\s])", text)]
    return [(text[:k], text[k:].strip()) for k in places if 0 < len(text) - k <= MAX_LENGTH]


def data(value: Any, scope: Scope, table_over: str = "t") -> Any:
    """As `datum`, but a vector gives a list. It is a list; or a text with commas, in which a unit
    after the last component serves for all that have none."""
    if (
        isinstance(value, str)
        and len(parts := split_commas(value)) > 1
        and not _is_file(value, scope)
    ):
        *first, last = (datum(part, scope, table_over) for part in parts)
        if isinstance(last, Stated):
            first = [x if isinstance(x, Stated) else Stated(x, last.unit) for x in first]
        return [*first, last]
    if isinstance(value, list) and not any(isinstance(x, list) for x in value[:1]):
        return [datum(part, scope, table_over) for part in value]
    return datum(value, scope, table_over)


def _is_file(text: str, scope: Scope) -> bool:
    """Whether it names a table's file, whose name may hold commas."""
    return (path := table_file(text, scope.folder)) is not None and path.is_file()


def is_table(value: Any) -> bool:
    """Whether the value is a list of rows."""
    return isinstance(value, list) and bool(value) and all(isinstance(x, list) for x in value)


def _quantity(text: str, scope: Scope, rows: Rows, table_over: str, title: str = "InTime") -> Any:
    """The datum of a formula, in which the word "table" stands for the curve through `rows`.
    `title` is what messages call its course in time."""
    words = set(re.findall(r"[A-Za-z_]\w*", text)) - {x[0] for x in scope.parameters}
    known = dict.fromkeys([scans.GREY, *scope.scans])
    operands = tuple((name, scope.scan(name) if name in words else _ones) for name in known)
    # A formula that holds a scan is not cached, since the cache would keep the scan in memory.
    build = _cached_datum if words.isdisjoint(known) else _datum
    return build(text, scope.parameters, operands, rows, table_over, title)


def _datum(
    text: str,
    ranges: Ranges,
    of_scans: tuple[tuple[str, Quantity], ...],
    rows: Rows,
    table_over: str,
    title: str,
) -> Any:
    """As `_quantity`, with the function of points for each name of a scan."""
    parameters = {x[0]: Parameter(*x) for x in ranges}
    operands: dict[str, Quantity] = {**dict(of_scans), **parameters}
    names: dict[str, Expression] = {name: name for name in (*_VARIABLES, *operands)}
    knots = number(0)[None][:0]
    if rows:
        table = Curve.of(rows, "InTime" if table_over == "t" else "OfTemperature")
        names["table"], knots = Call(table.function, (table_over,)), table.knots
    try:
        expression = parse(text, names)
        if "u" in (used := variables(expression)):
            if used != {"u"}:
                raise ValueError("a conductivity in u can hold no other variable")
            return OfTemperature(_function(expression, "u"))
        if "t" in used:
            if used & set(parameters):
                raise ValueError("parameters go with steady problems, and it holds t")
            products = [
                Product(Curve(_function(signal, "t"), title, knots), _in_space(profile, operands))
                for signal, profile in separated(expression, "t")
            ]
            return in_time(*products)
    except ValueError as error:
        raise ValueError(f"The formula {text!r:.80} is refused: {error}.") from None
    return expression if isinstance(expression, float) else _in_space(expression, operands)


#: The cache gives equal formulas one object, by which a batch sees that they share an operator.
_cached_datum = lru_cache(256)(_datum)


def _function(expression: Expression, name: str) -> Callable[[Tensor], Tensor]:
    """The expression as a function of its one variable, `name`."""
    return lambda at: torch.broadcast_to(evaluate(expression, {name: at}, at), at.shape)


@dataclass(frozen=True)
class _Operation:
    """An expression as a function of its variables, in this order. Equal ones compare equal."""

    expression: Expression
    names: tuple[str, ...]

    def __call__(self, *values: Tensor) -> Tensor:
        return evaluate(self.expression, dict(zip(self.names, values, strict=True)), values[0])


def _in_space(expression: Expression, named: Mapping[str, Quantity]) -> Quantity:
    """The expression as a datum over the coordinates, and the `named` parameters and scans."""
    if isinstance(expression, float):
        return number(expression)
    names = tuple(sorted(variables(expression)))
    operands = [named.get(name) or _coordinate(name) for name in names]
    if isinstance(expression, str):
        return operands[0]
    return combined(_Operation(expression, names), *operands)


def _ones(points: Tensor) -> Tensor:
    return torch.ones_like(points[:, 0])


@cache
def _coordinate(name: str) -> Quantity:
    """The function that takes points [N, d] to their x, y or z."""

    def values(points: Tensor) -> Tensor:
        if "xyz".index(name) >= points.shape[1]:
            raise ValueError("A formula uses z, and the geometry is 2D; use x and y.")
        return points[:, "xyz".index(name)]

    return values
