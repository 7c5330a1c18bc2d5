"""`itd solve`, `itd conductivity` and `itd export`."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.neural.layout import is_experiment
from geometry_models.solid import Solid

from ..api.conductivity import effective_conductivity
from ..api.loading import load
from ..api.solve import solve as solve_problems
from ..errors import ConvergenceError
from ..forms.weak_form import Problem
from ..io.formats import SOLUTION, check_target, suffix_of
from ..solutions.modes import Modes
from ..study import lattices, settings
from ..study.outputs import Outcome, check_used, tagged
from ..study.places import region
from ..study.values import Scope
from ..study.words import split_commas
from .common import (
    given,
    load_options,
    output_of,
    parameters,
    show,
    show_tensor,
    solve_options,
    summary,
)
from .status import BAD_INPUT, DONE, NOT_CONVERGED, complain


def _condition(kind: str, text: str) -> dict[str, str]:
    values, _, on = text.partition("@")
    parts, names = split_commas(values), settings.CONDITIONS[kind][1]
    if len(parts) != len(names):
        raise ValueError(f"--{kind} takes {','.join(names).upper()}[@ON], not {text!r}.")
    return {"type": kind, **dict(zip(names, parts, strict=True)), **({"on": on} if on else {})}


def _conductivity(text: str | None) -> Any:
    parts = split_commas(text or "1")
    if all(re.match(r"[^:a-zA-Z]+:", part) for part in parts):
        return dict(part.split(":", 1) for part in parts)
    return parts if len(parts) > 1 else parts[0]


def _problem(arguments: Namespace) -> dict[str, Any]:
    if arguments.conditions and arguments.boundary is not None:
        raise ValueError(
            "Give --boundary or conditions, not both; --dirichlet VALUE covers the rest."
        )
    boundary = [_condition(*pair) for pair in arguments.conditions or ()] or arguments.boundary
    table = {
        "source": arguments.source if arguments.source is not None else int(boundary is None),
        "boundary": 0 if boundary is None else boundary,
        "parameters": parameters(arguments),
        **given(arguments, ("duration", "initial", "material")),
    }
    by_label = given(arguments, ("conductivity", "capacity"))
    return {**table, **{key: _conductivity(text) for key, text in by_label.items()}}


def check_outputs(arguments: Namespace, problem: dict[str, Any] | None) -> None:
    """`problem` is None if it is not known yet."""
    output = output_of(arguments)
    if problem is not None:
        output.check(problem, arguments.output)
    for path in arguments.output:
        check_target(path)
        if path.exists() and arguments.file.exists() and path.samefile(arguments.file):
            raise ValueError(f"{path} is the input; choose another name for the output.")


def _geometries(arguments: Namespace) -> dict[str | None, gm.Geometry]:
    """By name, or under None if there is just one."""
    table = given(arguments, lattices.KEYS)
    if str(arguments.file) in lattices.NAMES and not arguments.file.exists():
        table.update(given(arguments, ("units",)), lattice=str(arguments.file))
        return {None: lattices.built(None, table, Path())}
    return {name: lattices.built(x, table, Path()) for name, x in _in_file(arguments).items()}


def _in_file(arguments: Namespace) -> dict[str | None, gm.Geometry]:
    if not is_experiment(arguments.file):
        return {None: gm.load(arguments.file, **load_options(arguments))}
    if unused := set(given(arguments, settings.LOAD_KEYS)) - {"shape"}:
        raise ValueError(
            f"--{unused.pop().replace('_', '-')} applies to scans, and this is a shape model."
        )
    model = gm.DeepSDF.load(arguments.file)
    if arguments.shape in (None, "all"):
        return {name: model.shape(index) for index, name in enumerate(model.names)}
    return {None: model.shape(arguments.shape)}


def one_geometry(arguments: Namespace) -> gm.Geometry:
    geometry, *others = _geometries(arguments).values()
    if others:
        raise ValueError("Choose one of the model's shapes with --shape.")
    return geometry


def write(outcome: Outcome, arguments: Namespace, tag: str | None) -> list[tuple[str, str]]:
    paths = [path if tag is None else tagged(path, tag) for path in arguments.output]
    # The solution itself comes first, so that it is kept if a picture of it is refused.
    paths.sort(key=lambda path: suffix_of(path) not in SOLUTION)
    return [("wrote", str(x)) for path in paths for x in output_of(arguments).write(outcome, path)]


def solve(arguments: Namespace) -> int:
    check_outputs(arguments, table := _problem(arguments))
    settings.conduction(table, Scope())  # a slip is found before the file is read

    def pose(part: gm.Geometry) -> Problem:
        return check_used(settings.conduction(table, Scope(geometry=part))(part), table)

    return solve_each(arguments, pose, arguments.flux, are_fluxes=True)


def solve_each(
    arguments: Namespace,
    pose: Callable[[gm.Geometry], Problem],
    reported: list[str],
    are_fluxes: bool,
) -> int:
    """On each shape that the file holds. What passes through the `reported` places is shown."""
    options, geometries = solve_options(arguments), _geometries(arguments)
    scope = Scope(geometry=next(iter(geometries.values())))
    places = {on: region(on, scope) for on in reported}
    fluxes = list(places.values()) if are_fluxes else []
    problems = list(map(pose, geometries.values()))
    outcomes = solve_problems(problems, errors="return", fluxes=fluxes, **options)
    rows: list[tuple[str, str]] = []
    data, codes = [], set()
    for index, (name, outcome) in enumerate(zip(geometries, outcomes, strict=True)):
        solution = getattr(outcome, "solution", None) if isinstance(outcome, Exception) else outcome
        entry: dict[str, Any] = {} if name is None else {"shape": name}
        rows += entry.items()
        if isinstance(outcome, Exception):
            if not isinstance(outcome, ValueError | ConvergenceError):
                raise outcome
            codes.add(NOT_CONVERGED if isinstance(outcome, ConvergenceError) else BAD_INPUT)
            complain(f"error: {name or arguments.file}: {outcome}")
            entry.update(converged=False, error=str(outcome))
        if solution is not None:
            numbers, lines = summary(solution, output_of(arguments), places)
            entry.update(numbers)
            rows += lines
        if not isinstance(outcome, Exception):
            tag = (
                None
                if name is None
                else name
                if re.fullmatch(r"[\w-]+", name)
                else f"{index}-{name}"
            )
            rows += write(outcome, arguments, tag)
        data.append(entry)
    if rows:
        show(arguments, data[0] if None in geometries else data, rows)
    return min(codes, default=DONE)


def conductivity(arguments: Namespace) -> int:
    check_outputs(arguments, {})
    k, options = (
        settings.conductivity(_conductivity(arguments.conductivity), Scope()),
        solve_options(arguments),
    )
    if isinstance(k, dict) and arguments.label is None and arguments.threshold is None:
        arguments.label = list(k)
    geometry = one_geometry(arguments)
    if arguments.periodic:
        if arguments.output or arguments.axis is not None:
            raise ValueError(
                "--periodic finds the whole tensor, and no field: leave out -o and --axis."
            )
        found = effective_conductivity(geometry, conductivity=k, periodic=True, **options)
        assert found.tensor is not None
        assert found.report is not None
        show_tensor(
            arguments, found.tensor, {"volume_fraction": found.volume_fraction}, found.report
        )
        return DONE
    axes = (
        [arguments.axis]
        if isinstance(arguments.axis, int)
        else arguments.axis or range(geometry.dim)
    )
    data, rows, notes = [], [], dict.fromkeys(Solid(geometry).notes)
    for axis in axes:
        result = effective_conductivity(geometry, axis, conductivity=k, **options)
        numbers = {
            name: getattr(result, name) for name in ("value", "tortuosity", "volume_fraction")
        }
        text = ", ".join(f"{name.replace('_', ' ')} {value:.5g}" for name, value in numbers.items())
        solution = result.solution
        data.append({"axis": axis, **numbers, "report": solution and solution.report.to_dict()})
        rows.append(
            (
                f"axis {axis}",
                text
                + (f", error estimate {solution.report.error_estimate:.1e}" if solution else ""),
            )
        )
        if solution is None:
            notes[
                f"The solid does not reach both ends of axis {axis}, so there is no field to write."
            ] = None
        else:
            notes.update(dict.fromkeys(solution.report.warnings))
            rows += write(solution, arguments, "xyz"[axis] if len(axes) > 1 else None)
    show(
        arguments, data if len(data) > 1 else data[0], rows + [("warning", note) for note in notes]
    )
    return DONE


def export(arguments: Namespace) -> int:
    check_outputs(arguments, None)
    solution = load(arguments.file, device=arguments.device)
    is_modes = isinstance(solution, Modes)
    data = solution._summary() if is_modes else summary(solution, output_of(arguments), {})[0]
    show(arguments, data, write(solution, arguments, None))
    return DONE
