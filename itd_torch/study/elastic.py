"""From plain data to an elastic problem."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from geometry_models.surfaces.faces import FaceSet

from ..api.loading import load
from ..equations.catalogue import checked_name
from ..equations.elasticity.conditions import (
    Displacement,
    Fixed,
    Force,
    Moment,
    Pressure,
    Sliding,
    SupportOrLoad,
    Traction,
)
from ..equations.elasticity.materials import Material
from ..equations.elasticity.solution import ElasticSolution
from ..io.formats import SOLUTION
from ..solutions.base import Solution
from .places import region
from .settings import Kinds, condition
from .values import Scope, constant, field, fields
from .words import checked_table, one_of

KEYS = (
    "material", "boundary", "body_force", "gravity", "temperature", "reference_temperature",
    "plane", "parameters",
)  # fmt: skip
MATERIAL_KEYS = ("young", "poisson", "stiffness", "density", "expansion")
SUPPORTS_AND_LOADS: Kinds = {
    "fixed": (Fixed, ()),
    "displacement": (Displacement, ("x", "y", "z")),
    "sliding": (Sliding, ()),
    "force": (Force, ("total",)),
    "moment": (Moment, ("total",)),
    "traction": (Traction, ("vector",)),
    "pressure": (Pressure, ("value",)),
}


def _material(table: Any, scope: Scope, places: tuple[str, ...] = ()) -> Material | str:
    given = {"name": table} if isinstance(table, str) else table
    checked_table(given, ("name", *MATERIAL_KEYS, *places), "a material")
    if "name" in given:
        if twice := [key for key in MATERIAL_KEYS if key in given]:
            raise ValueError(f"A material by name has its own {twice[0]}; give one of the two.")
        return checked_name(str(given["name"]))
    return Material(
        **{
            key: value if key == "stiffness" else field(value, scope)
            for key, value in given.items()
            if key not in places
        }
    )


def materials(given: Any, scope: Scope) -> Material | str | dict[Any, Material | str]:
    """A name or a table; or a list of tables, each with its `label` or its region `on`."""
    if given is None:
        raise ValueError("Elasticity needs a material: give its name, or young and poisson.")
    if not isinstance(given, list):
        return _material(given, scope)
    found: dict[Any, Material | str] = {}
    for table in given:
        table = {"name": table} if isinstance(table, str) else table
        material = _material(table, scope, ("label", "on"))
        key = constant(table["label"]) if "label" in table else region(table.get("on"), scope)
        if isinstance(key, FaceSet):
            raise ValueError("A material fills a body(N) or a region; a face has no volume.")
        if key in found:
            raise ValueError(
                "Two materials are given for one place; give each a label or a region."
            )
        found[key] = material
    return found


def temperature_file(given: Any, folder: Path) -> Path | None:
    return folder / given if isinstance(given, str) and given.lower().endswith(SOLUTION) else None


def _temperature(given: Any, scope: Scope) -> Any:
    if (path := temperature_file(given, scope.folder)) is None:
        return field(given, scope)
    if isinstance(solution := load(path), ElasticSolution):
        raise ValueError(f"{path} holds a displacement; temperature needs a heat solution.")
    if not isinstance(solution, Solution):
        raise ValueError(
            f"{path} holds a family of solutions. Save one of them first, with `itd export --at`."
        )
    return solution


def elastic_arguments(table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """The keywords of `Elasticity`."""
    if not isinstance(given := table.get("boundary", []), list):
        raise ValueError("boundary must be a list of supports and loads.")
    scope = scope.with_parameters(table.get("parameters", {}))
    boundary: list[SupportOrLoad] = [condition(x, scope, SUPPORTS_AND_LOADS) for x in given]
    found = {"material": materials(table.get("material"), scope), "boundary": boundary}
    for key in ("body_force", "gravity", "reference_temperature"):
        if key in table:
            found[key] = fields(table[key], scope)
    if "temperature" in table:
        found["temperature"] = _temperature(table["temperature"], scope)
    return {
        **found,
        "plane": one_of(table.get("plane", "stress"), ("stress", "strain"), "The plane"),
    }
