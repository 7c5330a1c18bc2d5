"""The types of problem that studies and the command can run, in one table: `TYPES`.

An entry says how to read a problem's table, and what to run on it. What comes out is a `Result`,
which reports and writes itself. So a new analysis is one more entry here, and a command for it is
one more entry in `cli/parser.py`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import geometry_models as gm
from geometry_models.support.tensors import check_count, check_positive

from ..api.modes import buckling_modes, vibration_modes
from ..equations.elasticity.problem import Elasticity
from ..equations.heat.conditions import Power
from ..equations.heat.problems import Heat, Poisson
from ..equations.material import Material
from ..forms.dependence import parameters_of
from . import samples
from .arguments import elastic_arguments, heat_arguments
from .values import Scope
from .words import as_list, one_of

#: The fields of a temperature.
_HEAT_FIELDS = ("u", "gradient", "conductivity")
#: The fields of an elastic solution.
_ELASTIC_FIELDS = (
    "u", "displacement", "gradient", "stress", "strain", "von_mises", "strain_energy", "modulus",
    "temperature", "principal_strains", *(f"principal_strain_{k}" for k in (1, 2, 3)),
)  # fmt: skip


class ProblemType(NamedTuple):
    """How one type of problem is read and run."""

    #: Turns the problem's table into the keyword arguments of its equation.
    read: Callable[[Mapping[str, Any], Scope], dict[str, Any]]
    #: The keys of the table that state the equation. Only keywords of these names are passed on.
    keys: tuple[str, ...]
    #: The class of problem, which takes the geometry and the keywords. If it is None, `analyse`
    #: takes those in place of a problem.
    pose: Callable[..., Any] | None = None
    #: From the problem, the `settings` and the options of `solve` to a `Result`. If it is None,
    #: the problem is left to `solve`, which takes a whole batch.
    analyse: Callable[..., Any] | None = None
    #: The keys of the table that are passed to `analyse` as they are.
    settings: tuple[str, ...] = ()
    #: The columns that a study's table has for this type, even if every case fails.
    columns: tuple[str, ...] = ()
    #: The fields that a study's `output.field` may choose from.
    fields: tuple[str, ...] = _HEAT_FIELDS

    @property
    def is_batched(self) -> bool:
        """Whether `start` only poses the problem, and leaves it to `solve`."""
        return self.analyse is None

    def start(self, table: Mapping[str, Any], scope: Scope, options: dict[str, Any]) -> Any:
        """Pose the problem on the scope's geometry, and run its analysis with `solve`'s `options`.

        Returns the `Result`; or, if the type `is_batched`, the problem for `solve`.
        """
        keywords = {key: x for key, x in self.read(table, scope).items() if key in self.keys}
        subject: Any = scope.geometry
        if self.pose is not None:
            subject, keywords = self.pose(scope.geometry, **keywords), {}
            _check_parameters_used(subject, table)
        if self.analyse is None:
            return subject
        settings = {key: table[key] for key in self.settings if key in table}
        return self.analyse(subject, **keywords, **settings, **options)


#: The keys that steady heat and heat in time share.
_CONDUCTION = ("source", "conductivity", "boundary", "material")
#: The keys of an elastic solid on its supports.
_STRUCTURE = ("material", "boundary", "plane")
#: The keys of the loads that act within an elastic solid.
_BODY_LOADS = ("body_force", "gravity", "temperature", "reference_temperature")
#: The columns that every solved temperature fills.
_HEAT_COLUMNS = ("integral", "max")

#: Each type of problem, by its name in a study's `problem.type`.
TYPES = {
    "poisson": ProblemType(
        heat_arguments, (*_CONDUCTION, "parameters"), pose=Poisson, columns=_HEAT_COLUMNS
    ),
    "heat": ProblemType(
        heat_arguments,
        (*_CONDUCTION, "duration", "capacity", "initial"),
        pose=Heat,
        columns=_HEAT_COLUMNS,
    ),
    "conductivity": ProblemType(
        heat_arguments,
        ("conductivity",),
        analyse=samples.conductivity,
        settings=("axis", "periodic"),
        columns=("conductivity", "tortuosity", "volume_fraction", *_HEAT_COLUMNS),
    ),
    "stiffness": ProblemType(
        elastic_arguments, ("material", "plane"), analyse=samples.stiffness, fields=_ELASTIC_FIELDS
    ),
    "compression": ProblemType(
        elastic_arguments,
        ("material", "plane"),
        analyse=samples.compression,
        settings=("axis", "strain", "platens"),
        fields=_ELASTIC_FIELDS,
    ),
    "elasticity": ProblemType(
        elastic_arguments,
        (*_STRUCTURE, *_BODY_LOADS, "parameters"),
        pose=Elasticity,
        fields=_ELASTIC_FIELDS,
    ),
    "vibration": ProblemType(
        elastic_arguments,
        _STRUCTURE,
        pose=Elasticity,
        analyse=vibration_modes,
        settings=("count",),
        fields=_ELASTIC_FIELDS,
    ),
    "buckling": ProblemType(
        elastic_arguments,
        (*_STRUCTURE, *_BODY_LOADS),
        pose=Elasticity,
        analyse=buckling_modes,
        settings=("count",),
        fields=_ELASTIC_FIELDS,
    ),
}
#: Every key that some type takes.
PROBLEM_KEYS = (
    "scans",
    *dict.fromkeys(key for x in TYPES.values() for key in (*x.keys, *x.settings)),
)


def problem_type(table: Mapping[str, Any]) -> ProblemType:
    """The entry that a problem's table names by its `type`."""
    return TYPES[one_of(table.get("type", "poisson"), TYPES, "The problem's type")]


def check_problem(table: Mapping[str, Any], output: Mapping[str, Any], scope: Scope) -> None:
    """Check a study's [problem] without a geometry, and that its [output] suits the type."""
    kind, name = problem_type(table), table.get("type", "poisson")
    known = "type", "scans", *kind.keys, *kind.settings
    if foreign := [key for key in table if key not in known]:
        raise ValueError(f"problem.{foreign[0]} does not apply to the type {name}.")
    check_count(table.get("count", 1), "problem.count")
    check_count(table.get("axis", 0), "problem.axis", 0, 2)
    check_positive(table.get("strain", 0.01), "problem.strain", below=1)
    one_of(table.get("platens", "scan"), ("scan", "solid"), "The choice of platens")
    if not isinstance(table.get("periodic", False), bool):
        raise ValueError("problem.periodic must be true or false.")
    if "duration" in kind.keys and "duration" not in table:
        raise ValueError(f"The type {name} needs a duration; a steady problem's type is poisson.")
    keywords = kind.read(table, scope)
    check_fields(table, output)
    if kind.read is elastic_arguments:
        if output["fluxes"]:
            raise ValueError("output.fluxes goes with heat; for elasticity, list output.reactions.")
    elif "reactions" in output:
        raise ValueError("output.reactions goes with elasticity.")
    if kind.read is heat_arguments:
        _pose_on_a_box(kind.pose or Poisson, keywords)


def check_fields(table: Mapping[str, Any], output: Mapping[str, Any]) -> None:
    """Refuse a field that no solution of this type of problem has."""
    for name in as_list(output.get("field", [])):
        one_of(name, problem_type(table).fields, "The field")


def _pose_on_a_box(pose: Callable[..., Any], keywords: dict[str, Any]) -> None:
    """Let the class of a heat problem check its data, with a box in place of the geometry.

    The box has no labels or bodies. So the values by part or by axis are tried one at a time, a
    material is replaced by 1, and a `Power` within a body is spread over all of it.
    """
    boundary = keywords["boundary"]
    regions = [getattr(x, side, None) for x in as_list(boundary) for side in ("on", "a")]
    # Only in 2D may a total be given per thickness, so that is tried unless something is 3D.
    is_3d = any(on in ("zmin", "zmax") or getattr(on, "dim", 2) == 3 for on in regions)
    dim = 3 if is_3d else 2
    if isinstance(boundary, list):
        boundary = [
            Power(x.total, None) if isinstance(x, Power) and not x.surface else x for x in boundary
        ]
    choices = {
        key: [
            1 if isinstance(x, str | Material) else x
            for entry in (value.values() if isinstance(value, dict) else [value])
            for x in as_list(entry)
        ]
        or [1]
        for key, value in keywords.items()
        if key in ("source", "conductivity", "capacity")
    }
    box = gm.Box([0] * dim, [1] * dim).in_units("mm")
    for k in range(max(map(len, choices.values()))):
        trial = {key: values[k % len(values)] for key, values in choices.items()}
        pose(box, **keywords | trial | {"boundary": boundary})


def _check_parameters_used(problem: Any, table: Mapping[str, Any]) -> None:
    """Refuse a parameter that no formula names, since it is most likely a slip."""
    if names := set(table.get("parameters", ())):
        for name in names - {x.name for x in parameters_of(problem._weak_form().data)}:
            raise ValueError(f"No value uses the parameter {name}; put it in a formula.")
