"""From a number, a formula or a table to what a problem takes."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry

from ..forms.quantities import Quantity, combined, number
from ..forms.varying import Curve, OfTemperature, Parameter, Product, in_time
from .formula import RESERVED, Call, Expression, evaluate, parse, separated, variables
from .tables import Rows, read_table

_TABLE = re.compile(r"\s*(.+?\.(?:csv|tsv|txt))\s*([-+*/].*)?", re.IGNORECASE | re.DOTALL)
_VARIABLES = ("x", "y", "z", "t", "u")
Ranges = tuple[tuple[str, float, float], ...]


class Scope(NamedTuple):
    """What the words of a problem refer to."""

    folder: Path = Path()
    parameters: Ranges = ()
    geometry: Geometry | None = None

    def with_parameters(self, table: Any) -> "Scope":
        """`table` has [low, high] by name."""
        if not isinstance(table, dict):
            raise ValueError("parameters must be a table, as in {k = [0.1, 1]}.")
        found = []
        for name, ends in table.items():
            if name in (*_VARIABLES, *RESERVED):
                raise ValueError(f"{name} has its own meaning in formulas; rename the parameter.")
            if not isinstance(ends, list) or len(ends) != 2:
                raise ValueError(f"The parameter {name!r:.40} needs a low and a high end.")
            own = Parameter(name, *map(constant, ends))
            found.append((name, own.low, own.high))
        return self._replace(parameters=tuple(found))


def table_file(value: Any, folder: Path) -> Path | None:
    match = _TABLE.fullmatch(value) if isinstance(value, str) else None
    return match and folder / match[1]


def constant(value: Any) -> Any:
    if callable(found := field(value, Scope())):
        raise ValueError(f"{value!r:.60} must be a number.")
    return found


def field(value: Any, scope: Scope, tabled: str = "t") -> Any:
    """A table, in a file or as a list of rows, is one over the variable `tabled`."""
    if is_table(value):
        return _quantity("table", (), tuple(tuple(map(constant, x)) for x in value), tabled)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{value!r:.60} must be a number, a formula or a table.")
    if not isinstance(value, str):
        return value
    if match := _TABLE.fullmatch(value):
        rows = read_table(scope.folder / match[1])
        return _quantity(f"table {match[2] or ''}", scope.parameters, rows, tabled)
    return _quantity(value, scope.parameters, (), "")


def fields(value: Any, scope: Scope, tabled: str = "t") -> Any:
    """One, or a list of them."""
    if isinstance(value, list) and not is_table(value):
        return [field(part, scope, tabled) for part in value]
    return field(value, scope, tabled)


def is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, list) for x in value)


@lru_cache(256)
def _quantity(text: str, ranges: Ranges, rows: Rows, tabled: str) -> Any:
    """Equal texts give one object, by which problems are seen to share an operator."""
    parameters = {x[0]: Parameter(*x) for x in ranges}
    names: dict[str, Expression] = {name: name for name in (*_VARIABLES, *parameters)}
    knots = number(0)[None][:0]
    if rows:
        table = Curve.of(rows, "InTime" if tabled == "t" else "OfTemperature")
        names["table"], knots = Call(table.function, (tabled,)), table.knots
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
                Product(Curve(_function(signal, "t"), "InTime", knots), _in_space(profile, {}))
                for signal, profile in separated(expression, "t")
            ]
            return in_time(*products)
    except ValueError as error:
        raise ValueError(f"The formula {text!r:.80} is refused: {error}.") from None
    return expression if isinstance(expression, float) else _in_space(expression, parameters)


def _function(expression: Expression, name: str) -> Callable[[Tensor], Tensor]:
    return lambda at: torch.broadcast_to(evaluate(expression, {name: at}, at), at.shape)


def _in_space(expression: Expression, parameters: dict[str, Parameter]) -> Quantity:
    if isinstance(expression, float):
        return number(expression)
    names = sorted(variables(expression))
    operands = [parameters.get(name) or _coordinate(name) for name in names]
    if isinstance(expression, str):
        return operands[0]

    def operation(*values: Tensor) -> Tensor:
        return evaluate(expression, dict(zip(names, values, strict=True)), values[0])

    return combined(operation, *operands)


def _coordinate(name: str) -> Quantity:
    def values(points: Tensor) -> Tensor:
        if "xyz".index(name) >= points.shape[1]:
            raise ValueError("A formula uses z, and the geometry is 2D; use x and y.")
        return points[:, "xyz".index(name)]

    return values
