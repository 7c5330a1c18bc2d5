"""From a problem's table to the keyword arguments of its equation.

The table is plain data: a study's [problem], or the same made from a command's flags. Its values
may be formulas and its places words, which `values.py` and `places.py` turn into objects.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from geometry_models.surfaces.faces import FaceSet

from ..api.loading import load
from ..equations.catalogue import checked_name, is_named
from ..equations.elasticity import conditions as elastic
from ..equations.elasticity.solution import ElasticSolution
from ..equations.heat.conditions import Dirichlet, Neumann, Radiation, Robin
from ..equations.material import Material
from ..io.formats import SOLUTION
from ..solutions.base import Solution
from .places import region
from .values import Scope, constant, field, fields, is_table
from .words import checked_table, one_of

#: By the `type` of a boundary condition: its class, and the names of its arguments before `on`.
Conditions = dict[str, tuple[type, tuple[str, ...]]]
#: The boundary conditions of heat.
HEAT_CONDITIONS: Conditions = {
    "dirichlet": (Dirichlet, ("value",)),
    "neumann": (Neumann, ("flux",)),
    "robin": (Robin, ("coefficient", "ambient")),
    "radiation": (Radiation, ("coefficient", "ambient")),
}
#: The boundary conditions of elasticity.
SUPPORTS_AND_LOADS: Conditions = {
    "fixed": (elastic.Fixed, ()),
    "displacement": (elastic.Displacement, ("x", "y", "z")),
    "sliding": (elastic.Sliding, ()),
    "force": (elastic.Force, ("total",)),
    "moment": (elastic.Moment, ("total",)),
    "traction": (elastic.Traction, ("vector",)),
    "pressure": (elastic.Pressure, ("value",)),
}
#: The keys that describe an elastic material, in place of a name.
MATERIAL_KEYS = ("young", "poisson", "stiffness", "density", "expansion")


def heat_arguments(table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The keywords of `Heat` if the table has a duration, and otherwise those of `Poisson`."""
    if "material" in table:
        if twice := [key for key in ("conductivity", "capacity") if key in table]:
            raise ValueError(f"The material has its own {twice[0]}; give one of the two.")
        table = {**table, "conductivity": checked_name(str(table["material"]))}
    scope = scope.of_problem(table)
    boundary = table.get("boundary", 0)
    keywords = {
        "source": field(table.get("source", 0), scope),
        "conductivity": _thermal_property(table.get("conductivity", 1), scope),
        "boundary": [_condition(x, scope, HEAT_CONDITIONS) for x in boundary]
        if isinstance(boundary, list) and not is_table(boundary)
        else field(boundary, scope),
    }
    if "duration" in table:
        keywords["duration"] = constant(table["duration"])
        keywords["initial"] = field(table.get("initial", 0), scope)
        if "capacity" in table:
            keywords["capacity"] = _thermal_property(table["capacity"], scope)
    elif unused := [key for key in ("capacity", "initial") if key in table]:
        raise ValueError(f"{unused[0]} goes with a problem in time; give a duration.")
    return keywords


def elastic_arguments(table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The keywords of `Elasticity`."""
    if not isinstance(boundary := table.get("boundary", []), list):
        raise ValueError("boundary must be a list of supports and loads.")
    scope = scope.of_problem(table)
    keywords = {
        "boundary": [_condition(x, scope, SUPPORTS_AND_LOADS) for x in boundary],
        "material": _materials(table.get("material"), scope),
        "plane": one_of(table.get("plane", "stress"), ("stress", "strain"), "The plane"),
    }
    for key in ("body_force", "gravity", "reference_temperature"):
        if key in table:
            keywords[key] = fields(table[key], scope)
    if "temperature" in table:
        keywords["temperature"] = _temperature(table["temperature"], scope)
    return keywords


def _condition(table: Any, scope: Scope, known: Conditions) -> Any:
    """A boundary condition from a table with its `type`, its values and perhaps its place `on`."""
    kind = one_of(
        table.get("type") if isinstance(table, dict) else table, known, "The condition's type"
    )
    make, names = known[kind]
    checked_table(table, ("type", "on", *names), f"a {kind} condition")
    parameters = inspect.signature(make).parameters
    needed = [name for name in names if parameters[name].default is inspect.Parameter.empty]
    if missing := [name for name in needed if name not in table]:
        raise ValueError(f"A {kind} condition needs {' and '.join(missing)}.")
    values = {name: fields(table[name], scope) for name in names if name in table}
    return make(**values, on=region(table.get("on"), scope))


def _thermal_property(value: Any, scope: Scope) -> Any:
    """A conductivity or a capacity: a value, one for each axis, a material's name, or a table of
    values or names by a scan's labels. Rows of numbers give it over the temperature u."""
    if isinstance(value, dict):
        try:
            labels = [float(label) for label in value]
        except ValueError:
            raise ValueError(
                f"A value per label needs numbers as labels, not {list(value)}."
            ) from None
        values = (x if is_named(x) else field(x, scope) for x in value.values())
        return dict(zip(labels, values, strict=True))
    is_variable = value in [*scope.scans, *(name for name, *_ in scope.parameters)]
    return value if is_named(value) and not is_variable else fields(value, scope, table_over="u")


def _materials(value: Any, scope: Scope) -> Material | str | dict[Any, Material | str]:
    """From a name or a table; or from a list of them, each with its `label` or its region `on`."""
    if value is None:
        raise ValueError("Elasticity needs a material: give its name, or young and poisson.")
    if not isinstance(value, list):
        return _material(value, scope)
    by_place: dict[Any, Material | str] = {}
    for entry in value:
        table = {"name": entry} if isinstance(entry, str) else entry
        material = _material(table, scope, ("label", "on"))
        place = constant(table["label"]) if "label" in table else region(table.get("on"), scope)
        if isinstance(place, FaceSet):
            raise ValueError("A material fills a body(N) or a region; a face has no volume.")
        if place in by_place:
            raise ValueError(
                "Two materials are given for one place; give each a label or a region."
            )
        by_place[place] = material
    return by_place


def _material(value: Any, scope: Scope, place_keys: tuple[str, ...] = ()) -> Material | str:
    """One material, from its name or its table. The table may also hold `place_keys`."""
    table = {"name": value} if isinstance(value, str) else value
    checked_table(table, ("name", *MATERIAL_KEYS, *place_keys), "a material")
    stated = [key for key in MATERIAL_KEYS if key in table]
    if "name" not in table:
        return Material(
            **{
                key: table[key] if key == "stiffness" else field(table[key], scope)
                for key in stated
            }
        )
    if stated:
        raise ValueError(f"A material by name has its own {stated[0]}; give one of the two.")
    return checked_name(str(table["name"]))


def temperature_file(value: Any, folder: Path) -> Path | None:
    """The saved solution that a `temperature` names, or None if it is a number or a formula."""
    return folder / value if isinstance(value, str) and value.lower().endswith(SOLUTION) else None


def _temperature(value: Any, scope: Scope) -> Any:
    """The temperature that strains a solid: a number, a formula, or a saved heat solution."""
    if (path := temperature_file(value, scope.folder)) is None:
        return field(value, scope)
    if isinstance(solution := load(path), ElasticSolution):
        raise ValueError(f"{path} holds a displacement; temperature needs a heat solution.")
    if not isinstance(solution, Solution):
        raise ValueError(
            f"{path} holds a family of solutions. Save one of them first, with `itd export --at`."
        )
    return solution
