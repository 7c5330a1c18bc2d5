"""From plain data, as study files and the command line give it, to the objects of the library."""

import difflib
import inspect
import re
from collections.abc import Collection, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch

import geometry_models as gm

from ..driver.options import Options
from ..problem.conditions import Dirichlet, Neumann, Radiation, Robin
from ..problem.heat import Heat, Poisson
from ..problem.regions import FACES, Region
from ..settings import PGD, BSpline, CHiDeNN, ExponentialBFF, FullOrder
from .values import Scope, constant, field, fields, is_table

LOAD_KEYS = (
    "threshold", "label", "spacing", "side", "crop", "smooth", "min_island", "series", "channel",
    "key", "shape", "voxel_type", "max_voxels",
)  # fmt: skip
SOLVE_KEYS = (
    "tol",
    "cells",
    "solver",
    "modes",
    "basis",
    "order",
    "beta",
    "device",
    "dtype",
    "memory_gb",
)
#: By the name of a condition, its class and the arguments before `on`.
Kinds = dict[str, tuple[type, tuple[str, ...]]]
CONDITIONS: Kinds = {
    "dirichlet": (Dirichlet, ("value",)),
    "neumann": (Neumann, ("flux",)),
    "robin": (Robin, ("coefficient", "ambient")),
    "radiation": (Radiation, ("coefficient", "ambient")),
}
_SHAPE = re.compile(r"(box|sphere)\((.*)\)")


def one_of(value: Any, known: Collection[str], what: str) -> str:
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, 1, 0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}."
    raise ValueError(f"{what} {value!r:.60} is unknown; {hint}")


def checked_table(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys and values.")
    for key in table:
        one_of(key, known, f"In {where}, the key")
    return table


def split_commas(text: str) -> list[str]:
    """At the commas outside parentheses."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def region_file(on: Any, folder: Path) -> Path | None:
    is_file = (
        isinstance(on, str) and on not in FACES and not _SHAPE.fullmatch(on.strip()) and "." in on
    )
    return folder / on if is_file else None


def region(on: Any, scope: Scope) -> Region:
    """A face, `box(x0, y0, z0, x1, y1, z1)`, `sphere(x, y, z, r)`, or a geometry's file."""
    if on is None:
        return None
    if (path := region_file(on, scope.folder)) is not None:
        return gm.load(path)
    if not (isinstance(on, str) and (match := _SHAPE.fullmatch(on.strip()))):
        return one_of(on, [*FACES, "box(...)", "sphere(...)"], "The place")
    return _shape(match[1], match[2])


def window(text: Any) -> gm.Geometry | None:
    if text is not None and not (isinstance(text, str) and _SHAPE.fullmatch(text.strip())):
        raise ValueError(f"The window must be box(X0,Y0,Z0,X1,Y1,Z1), not {text!r:.60}.")
    return found if isinstance(found := region(text, Scope()), gm.Geometry) else None


@lru_cache(256)
def _shape(kind: str, text: str) -> gm.Geometry:
    numbers = [constant(part) for part in split_commas(text)]
    if kind == "sphere":
        return gm.Sphere(numbers[:-1], numbers[-1])
    return gm.Box(numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :])


def condition(table: Any, scope: Scope, kinds: Kinds = CONDITIONS) -> Any:
    kind = one_of(
        table.get("type") if isinstance(table, dict) else table, kinds, "The condition's type"
    )
    make, names = kinds[kind]
    checked_table(table, ("type", "on", *names), f"a {kind} condition")
    parameters = inspect.signature(make).parameters
    needed = [name for name in names if parameters[name].default is inspect.Parameter.empty]
    if missing := [name for name in needed if name not in table]:
        raise ValueError(f"A {kind} condition needs {' and '.join(missing)}.")
    given = {name: fields(table[name], scope) for name in names if name in table}
    return make(**given, on=region(table.get("on"), scope))


def conductivity(value: Any, scope: Scope) -> Any:
    if isinstance(value, dict):
        try:
            labels = [float(label) for label in value]
        except ValueError:
            raise ValueError(
                f"A value per label needs numbers as labels, not {list(value)}."
            ) from None
        return dict(zip(labels, (field(x, scope) for x in value.values()), strict=True))
    return fields(value, scope, tabled="u")


def conduction(table: Mapping[str, Any], scope: Scope) -> partial[Poisson] | partial[Heat]:
    """It takes a geometry. With a duration, the problem is one in time."""
    boundary, scope = table.get("boundary", 0), scope.with_parameters(table.get("parameters", {}))
    found = {
        "source": field(table.get("source", 0), scope),
        "conductivity": conductivity(table.get("conductivity", 1), scope),
        "boundary": [condition(c, scope) for c in boundary]
        if isinstance(boundary, list) and not is_table(boundary)
        else field(boundary, scope),
    }
    if "duration" not in table:
        if unused := [key for key in ("capacity", "initial") if key in table]:
            raise ValueError(f"{unused[0]} goes with a problem in time; give a duration.")
        return partial(Poisson, **found)
    found["capacity"] = conductivity(table.get("capacity", 1), scope)
    found["initial"] = field(table.get("initial", 0), scope)
    return partial(Heat, duration=constant(table["duration"]), **found)


def solve_arguments(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `solve`, checked. Whether the device exists is left to the solve."""
    arguments = {key: table[key] for key in ("tol", "cells", "memory_gb") if key in table}
    solver = one_of(
        str(table.get("solver", "auto")).lower(), ("auto", "pgd", "fullorder"), "The solver"
    )
    if solver == "pgd":
        arguments["solver"] = PGD(modes=table.get("modes"))
    elif "modes" in table:
        raise ValueError("modes goes with the solver pgd.")
    elif solver == "fullorder":
        arguments["solver"] = FullOrder()
    if "basis" in table or "order" in table:
        name = one_of(
            str(table.get("basis", "bspline")).lower(), ("bspline", "chidenn"), "The basis"
        )
        arguments["basis"] = (BSpline if name == "bspline" else CHiDeNN)(table.get("order", 2))
    if "beta" in table:
        arguments["bff"] = ExponentialBFF(table["beta"])
    if "dtype" in table:
        arguments["dtype"] = getattr(
            torch, one_of(table["dtype"], ("float32", "float64"), "The dtype")
        )
    Options(**arguments)
    if "device" in table:
        if not re.fullmatch(r"cpu|cuda(:\d+)?", str(table["device"])):
            raise ValueError(
                f"device {table['device']!r} is unknown; use 'cpu', 'cuda' or 'cuda:N'."
            )
        arguments["device"] = table["device"]
    return arguments
