"""`itd stress`, `itd modes`, `itd buckle`, `itd stiffness` and `itd compress`."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from geometry_models import Geometry

from ..api.modes import buckling_modes, vibration_modes
from ..api.stiffness import compression_test, effective_stiffness
from ..equations.elasticity.problem import Elasticity
from ..forms.weak_form import Problem
from ..solutions.modes import Modes
from ..study import elastic, samples
from ..study.outputs import check_used
from ..study.values import Scope
from ..study.words import split_commas
from .common import given, parameters, show, show_tensor, solve_options
from .solving import check_outputs, one_geometry, solve_each, write
from .status import DONE


def _support_or_load(kind: str, text: str) -> dict[str, Any]:
    names = elastic.SUPPORTS_AND_LOADS[kind][1]
    values, _, on = text.partition("@") if names else ("", "", text)
    parts, table = split_commas(values), {"type": kind, **({"on": on} if on else {})}
    if kind == "displacement":
        if len(parts) not in (2, 3):
            raise ValueError(f"--displacement takes X,Y[,Z][@ON], each a value or free: {text!r}.")
        pairs = zip(names, parts, strict=False)
        return {**table, **{axis: part for axis, part in pairs if part not in ("", "free")}}
    return {**table, **dict.fromkeys(names, parts if len(parts) > 1 else parts[0])}


def _material(text: str) -> dict[str, Any]:
    values, _, place = text.partition("@")
    pairs = [
        part.partition("=") for part in split_commas(values if "=" in values else f"name={values}")
    ]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError(
            f"--material takes a name or young=E,poisson=NU[,...], then @LABEL or @ON: {text!r}."
        )
    table = {name.strip(): value for name, _, value in pairs}
    return {**table, "label" if place.isdecimal() else "on": place} if place else table


def _problem(arguments: Namespace, part: Geometry | None = None) -> dict[str, Any]:
    table, shared = given(arguments, elastic.KEYS[2:]), given(arguments, elastic.MATERIAL_KEYS)
    for key in ("body_force", "gravity"):
        if key in table:
            table[key] = split_commas(table[key])
    if entries := shared.get("stiffness"):
        side = 6 if len(entries) > 9 else 3
        shared["stiffness"] = [entries[k : k + side] for k in range(0, len(entries), side)]
    parts = [_material(text) for text in arguments.material]
    if parts and shared:
        parts.append(shared)
    labels = [float(part["label"]) for part in parts if "label" in part]
    if labels and arguments.label is None and arguments.threshold is None:
        arguments.label = labels
    is_one = len(parts) == 1 and not {"on", "label"} & set(parts[0])
    table["material"] = parts[0] if is_one else parts or shared or None
    table["boundary"] = [
        _support_or_load(*pair) for pair in getattr(arguments, "conditions", None) or ()
    ]
    return elastic.elastic_arguments(
        {**table, "parameters": parameters(arguments)}, Scope(geometry=part)
    )


def _on_part(arguments: Namespace) -> tuple[Geometry, dict[str, Any], dict[str, Any]]:
    """The part, the problem and the options. A slip is found before the file is read."""
    _, options = _problem(arguments), solve_options(arguments)
    part = one_geometry(arguments)
    return part, _problem(arguments, part), options


def stress(arguments: Namespace) -> int:
    check_outputs(arguments, table := {"parameters": parameters(arguments)})
    _problem(arguments)  # as in _on_part

    def pose(part: Geometry) -> Problem:
        return check_used(Elasticity(part, **_problem(arguments, part)), table)

    return solve_each(arguments, pose, arguments.reaction, are_fluxes=False)


def _modes(arguments: Namespace, analysis: Callable[..., Modes]) -> int:
    check_outputs(arguments, {})
    part, problem, options = _on_part(arguments)
    found = analysis(Elasticity(part, **problem), arguments.count, **options)
    rows = found._rows() + found.report._rows() + write(found, arguments, None)
    show(arguments, found._summary(), rows)
    return DONE


def modes(arguments: Namespace) -> int:
    return _modes(arguments, vibration_modes)


def buckle(arguments: Namespace) -> int:
    return _modes(arguments, buckling_modes)


def stiffness(arguments: Namespace) -> int:
    part, problem, options = _on_part(arguments)
    found = effective_stiffness(part, problem["material"], plane=problem["plane"], **options)
    show_tensor(arguments, found.tensor, samples.stiffness_numbers(found), found.report)
    return DONE


def compress(arguments: Namespace) -> int:
    check_outputs(arguments, {})
    geometry, problem, options = _on_part(arguments)
    chosen = given(arguments, ("axis", "strain", "plane"))
    test = compression_test(
        geometry, problem["material"], **{"axis": geometry.dim - 1, **chosen}, **options
    )
    numbers = samples.compression_numbers(test)
    rows = [(name, f"{value:.6g}") for name, value in numbers.items()]
    if test.solution is None:
        show(
            arguments,
            {**numbers, "warnings": [samples.NO_PATH]},
            [*rows, ("warning", samples.NO_PATH)],
        )
    else:
        rows += test.solution.report._rows() + write(test.solution, arguments, None)
        show(arguments, {**test.solution.report.to_dict(), **numbers}, rows)
    return DONE
