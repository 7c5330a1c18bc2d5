"""From a problem's table to the keyword arguments of its equation.

The table is plain data: a study's [problem], or the same made from a command's flags. Its values
may be formulas and its places words, which `values.py` and `places.py` turn into objects.
"""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from geometry_models import Geometry
from geometry_models.support.materials import checked_name, is_named
from geometry_models.surfaces.faces import FaceSet

from ..api.loading import load
from ..equations.elasticity import conditions as elastic
from ..equations.elasticity.problem import DIRECTION
from ..equations.elasticity.solution import ElasticSolution
from ..equations.heat.conditions import Dirichlet, Neumann, Power, Radiation, Robin
from ..equations.interface import Interface
from ..equations.material import Material
from ..equations.units.stated import Stated
from ..io.formats import SOLUTION
from ..solutions.base import Solution
from .places import region
from .values import Scope, constant, data, datum
from .words import checked_table, one_of

#: By the `type` of a boundary condition: its class, and the names of its arguments before `on`.
Conditions = dict[str, tuple[type, tuple[str, ...]]]
#: The boundary conditions of heat.
HEAT_CONDITIONS: Conditions = {
    "dirichlet": (Dirichlet, ("value",)),
    "neumann": (Neumann, ("flux",)),
    "robin": (Robin, ("coefficient", "ambient")),
    "radiation": (Radiation, ("coefficient", "ambient")),
    "power": (Power, ("total",)),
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
#: The keys that describe a material, in place of a name.
MATERIAL_KEYS = (
    "young",
    "poisson",
    "stiffness",
    "density",
    "expansion",
    "conductivity",
    "capacity",
    "strength",
)
#: The keys of a problem that may be lists of tables, each with its place.
LISTED_KEYS = ("boundary", "material", "source", "conductivity", "capacity")
#: The keys by which such a table names a part of the solid.
_PLACE_KEYS = ("label", "on")


def heat_arguments(table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The keywords of `Heat` if the table has a duration, and otherwise those of `Poisson`."""
    if "material" in table and (twice := [x for x in ("conductivity", "capacity") if x in table]):
        raise ValueError(f"The material has its own {twice[0]}; give one of the two.")
    scope = scope.of_problem(table)
    boundary = table.get("boundary", 0)
    is_listed = isinstance(boundary, list) and not any(isinstance(x, list) for x in boundary[:1])
    keywords = {
        "source": _by_part(table.get("source", 0), scope, datum),
        "conductivity": _materials(table["material"], scope)
        if "material" in table
        else _by_part(table.get("conductivity", 1), scope, _thermal_property),
        "boundary": [_condition(x, scope, HEAT_CONDITIONS) for x in boundary]
        if is_listed
        else datum(boundary, scope),
    }
    if "duration" in table:
        keywords["duration"] = duration(table["duration"])
        if "initial" in table:
            keywords["initial"] = datum(table["initial"], scope)
        if "capacity" in table:
            keywords["capacity"] = _by_part(table["capacity"], scope, _thermal_property)
    elif unused := [key for key in ("capacity", "initial") if key in table]:
        raise ValueError(f"{unused[0]} goes with a problem in time; give a duration.")
    return keywords


def duration(value: Any) -> Any:
    """A duration: a number, which may have a unit."""
    given = datum(value, Scope())
    return given if isinstance(given, Stated) else constant(value)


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
            is_direction = key == "gravity" and DIRECTION.fullmatch(str(table[key]))
            keywords[key] = table[key] if is_direction else data(table[key], scope)
    if "temperature" in table:
        keywords["temperature"] = _temperature(table["temperature"], scope)
    return keywords


def _condition(table: Any, scope: Scope, known: Conditions) -> Any:
    """A boundary condition from a table with its `type`, its values and perhaps its place `on`."""
    kind = one_of(
        table.get("type") if isinstance(table, dict) else table,
        [*known, "interface"],
        "The condition's type",
    )
    if kind == "interface":
        return _interface(table, scope)
    make, names = known[kind]
    checked_table(
        table, ("type", "on", *names, *["surface"] * (make is Power)), f"a {kind} condition"
    )
    parameters = inspect.signature(make).parameters
    needed = [name for name in names if parameters[name].default is inspect.Parameter.empty]
    if missing := [name for name in needed if name not in table]:
        raise ValueError(f"A {kind} condition needs {' and '.join(missing)}.")
    values = {name: data(table[name], scope) for name in names if name in table}
    if "surface" in table:
        if not isinstance(table["surface"], bool):
            raise ValueError("A power's surface must be true or false.")
        values["surface"] = table["surface"]
    return make(**values, on=region(table.get("on"), scope))


def _interface(table: Any, scope: Scope) -> Interface:
    """From a table with the places `a` and perhaps `b`, and a conductance or a stiffness."""
    laws = "conductance", "stiffness"
    checked_table(table, ("type", "a", "b", *laws), "an interface")
    if "a" not in table:
        raise ValueError('An interface needs a, its first body, as in a = "body(Pin)".')
    a, b = (_volume(table.get(side), scope, "An interface joins") for side in "ab")
    assert a is not None
    return Interface(a, b, **{law: datum(table[law], scope) for law in laws if law in table})


def _volume(on: Any, scope: Scope, user: str) -> Geometry | None:
    """A place that has a volume. `user` begins the error's sentence."""
    if isinstance(place := region(on, scope), FaceSet | str):
        raise ValueError(f"{user} a body(...) or a region; a face has no volume.")
    return place


def _thermal_property(value: Any, scope: Scope) -> Any:
    """A conductivity or a capacity: a value, one for each axis, or a material's name. Rows of
    numbers give it over the temperature u."""
    is_variable = value in [*scope.scans, *(name for name, *_ in scope.parameters)]
    return value if is_named(value) and not is_variable else data(value, scope, table_over="u")


def _by_part(value: Any, scope: Scope, read: Callable[[Any, Scope], Any]) -> Any:
    """What `read` makes of a value. Or a mapping to that, from a table by a scan's labels, or from
    a list of tables with a `value` and a `label` or a region `on` each."""
    if isinstance(value, dict):
        try:
            labels = [float(label) for label in value]
        except ValueError:
            raise ValueError(
                f"A value per label needs numbers as labels, not {list(value)}."
            ) from None
        return {label: read(x, scope) for label, x in zip(labels, value.values(), strict=True)}
    if not isinstance(value, list) or not any(isinstance(x, dict) for x in value):
        return read(value, scope)
    for table in value:
        if "value" not in checked_table(table, ("value", *_PLACE_KEYS), "a value for a place"):
            raise ValueError('Each place needs a value, as in {on = "body(Pin)", value = 2}.')
    return _placed(value, [read(table["value"], scope) for table in value], scope, "value")


def _placed(tables: list[Any], values: list[Any], scope: Scope, what: str) -> dict[Any, Any]:
    """The values by the `label` or the region `on` of their tables; None stands for the rest."""
    places = [
        constant(x["label"]) if "label" in x else _volume(x.get("on"), scope, f"A {what} fills")
        for x in tables
    ]
    if len(set(places)) < len(places):
        raise ValueError(f"Two {what}s are given for one place; give each a label or a region.")
    return dict(zip(places, values, strict=True))


def _materials(value: Any, scope: Scope) -> Material | str | dict[Any, Material | str]:
    """From a name or a table; or from a list of them, each with its `label` or its region `on`."""
    if value is None:
        raise ValueError("Elasticity needs a material: give its name, or young and poisson.")
    if not isinstance(value, list):
        return _material(value, scope)
    tables = [{"name": entry} if isinstance(entry, str) else entry for entry in value]
    return _placed(tables, [_material(x, scope, _PLACE_KEYS) for x in tables], scope, "material")


def _material(value: Any, scope: Scope, place_keys: tuple[str, ...] = ()) -> Material | str:
    """One material, from its name or its table. The table may also hold `place_keys`."""
    table = {"name": value} if isinstance(value, str) else value
    checked_table(table, ("name", *MATERIAL_KEYS, *place_keys), "a material")
    stated = [key for key in MATERIAL_KEYS if key in table]
    if "name" not in table:
        return Material(
            **{
                key: table[key]
                if key == "stiffness"
                else data(table[key], scope, "u" if key == "conductivity" else "t")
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
        return datum(value, scope)
    if isinstance(solution := load(path), ElasticSolution):
        raise ValueError(f"{path} holds a displacement; temperature needs a heat solution.")
    if not isinstance(solution, Solution):
        raise ValueError(
            f"{path} holds a family of solutions. Save one of them first, with `itd export --at`."
        )
    return solution
