"""From plain data, as study files and the command line give it, to the objects of the library."""

import inspect
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ..adaptivity.options import Options
from ..equations.catalogue import checked_name, is_named
from ..equations.heat.conditions import Dirichlet, Neumann, Radiation, Robin
from ..equations.heat.problems import Heat, Poisson
from ..settings import PGD, BSpline, CHiDeNN, ExponentialBFF, FullOrder
from .places import region
from .values import Scope, constant, field, fields, is_table
from .words import checked_table, one_of

LOAD_KEYS = (
    "threshold", "label", "spacing", "side", "crop", "smooth", "min_island", "series", "channel",
    "key", "shape", "voxel_type", "max_voxels", "units",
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
        values = (x if is_named(x) else field(x, scope) for x in value.values())
        return dict(zip(labels, values, strict=True))
    is_parameter = value in [name for name, *_ in scope.parameters]
    return value if is_named(value) and not is_parameter else fields(value, scope, tabled="u")


def conduction(table: Mapping[str, Any], scope: Scope) -> partial[Poisson] | partial[Heat]:
    """It takes a geometry. With a duration, the problem is one in time."""
    if "material" in table:
        if twice := [key for key in ("conductivity", "capacity") if key in table]:
            raise ValueError(f"The material has its own {twice[0]}; give one of the two.")
        table = {**table, "conductivity": checked_name(str(table["material"]))}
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
    if "capacity" in table:
        found["capacity"] = conductivity(table["capacity"], scope)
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
