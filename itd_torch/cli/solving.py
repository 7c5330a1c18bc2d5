"""The commands that solve a problem, and `itd export`, which writes a saved result.

`analyse` runs every type of problem in `study/problems.py`. Whatever can be checked is checked
before the geometry is read, since reading and solving may take minutes.
"""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.neural.layout import is_experiment
from geometry_models.solid import Solid

from ..api.loading import load
from ..api.solve import solve
from ..errors import ConvergenceError
from ..io.formats import SOLUTION, check_target, suffix_of, tagged
from ..report import Rows
from ..solutions.result import Request, Result
from ..solutions.separated import SeparatedSolution
from ..study import lattices
from ..study.outputs import check_arrays, check_output, read_request
from ..study.problems import check_fields, problem_type
from ..study.settings import LOAD_KEYS
from ..study.values import Scope
from ..study.words import as_list
from .common import Printout, flags, load_options, solve_options
from .status import BAD_INPUT, DONE, NOT_CONVERGED, complain
from .tables import output_table, problem_table


def analyse(arguments: Namespace) -> Printout:
    """Solve on each shape that FILE holds, write the files, and report.

    In a batch, a shape that fails does not stop the others. If it only missed the tolerance, its
    best solution is reported, but not written.
    """
    table = _checked_problem(arguments)
    kind, options = problem_type(table), solve_options(arguments)
    shapes = _geometries(arguments) if kind.is_batched else {None: one_geometry(arguments)}
    loaded: dict[str, gm.Field] = {}
    scopes = [Scope(geometry=geometry, loaded=loaded) for geometry in shapes.values()]
    request = read_request(output_table(arguments), scopes[0])
    options["fluxes"] = [request.places[on] for on in arguments.fluxes]
    outcomes = [kind.start(table, scope, options) for scope in scopes]
    if kind.is_batched:
        outcomes = solve(outcomes, errors="return", **options)

    rows: Rows = []
    entries, failures = [], []
    for index, (name, outcome) in enumerate(zip(shapes, outcomes, strict=True)):
        entry: dict[str, Any] = {} if name is None else {"shape": name}
        rows += entry.items()
        result: Any = outcome
        if isinstance(outcome, Exception):
            if not isinstance(outcome, ValueError | ConvergenceError):
                raise outcome
            failures.append(NOT_CONVERGED if isinstance(outcome, ConvergenceError) else BAD_INPUT)
            complain(f"error: {name or arguments.file}: {outcome}")
            entry.update(converged=False, error=str(outcome))
            result = getattr(outcome, "solution", None)
        if result is not None:
            summary = result._summary(request)
            entry |= summary.data
            rows += summary.rows
        if result is outcome:
            # Names that are not safe in a file's name could become equal once they are made so.
            tag = name if name is None or re.fullmatch(r"[\w-]+", name) else f"{index}-{name}"
            rows += _write(result, arguments.output, request, tag)
        entries.append(entry)
    return Printout(entries[0] if None in shapes else entries, rows, min(failures, default=DONE))


def conductivity(arguments: Namespace) -> Printout:
    """`itd conductivity`, which runs its test once for each axis unless the sample is periodic."""
    if arguments.periodic:
        if arguments.output or arguments.axis is not None:
            raise ValueError(
                "--periodic finds the whole tensor, and no field: leave out -o and --axis."
            )
        return analyse(arguments)
    table, options = _checked_problem(arguments), solve_options(arguments)
    geometry, request = one_geometry(arguments), read_request(output_table(arguments))
    axes = as_list(table.get("axis", list(range(geometry.dim))))
    entries, rows = [], [("warning", note) for note in Solid(geometry).notes]
    for axis in axes:
        result = problem_type(table).start(
            table | {"axis": axis}, Scope(geometry=geometry), options
        )
        entries.append(result.summary.data)
        rows += result.summary.rows
        rows += _write(result, arguments.output, request, "xyz"[axis] if len(axes) > 1 else None)
    # The axes repeat each other's warnings, which are shown once and last.
    rows = sorted(dict.fromkeys(rows), key=lambda row: row[0] == "warning")
    return Printout(entries if len(entries) > 1 else entries[0], rows)


def export(arguments: Namespace) -> Printout:
    """`itd export`."""
    _check_targets(arguments)
    request = read_request(output_table(arguments))
    check_arrays(output_table(arguments), arguments.output)
    result = load(arguments.file, device=arguments.device)
    if not isinstance(result, SeparatedSolution):
        check_output({"at": output_table(arguments)["at"]}, problem={}, paths=[])
    return Printout(result._summary(request).data, _write(result, arguments.output, request))


def _checked_problem(arguments: Namespace) -> dict[str, Any]:
    """The problem's table, checked with the outputs as far as can be without the geometry."""
    table = problem_table(arguments)
    check_output(output_table(arguments), table, arguments.output)
    check_fields(table, output_table(arguments))
    _check_targets(arguments)
    keywords = problem_type(table).read(table, Scope())
    # Except in `itd solve`, the labels that are given materials make up the solid by default.
    by_place = [value for value in keywords.values() if isinstance(value, dict)]
    labels = [place for value in by_place for place in value if isinstance(place, float)]
    if labels and arguments.command != "solve" and not flags(arguments, ("label", "threshold")):
        arguments.label = labels
    return table


def _check_targets(arguments: Namespace) -> None:
    """Refuse an output that cannot be written, or that would overwrite the input."""
    for path in arguments.output:
        check_target(path)
        if path.exists() and arguments.file.exists() and path.samefile(arguments.file):
            raise ValueError(f"{path} is the input; choose another name for the output.")


def _geometries(arguments: Namespace) -> dict[str | None, gm.Geometry]:
    """What FILE stands for: all shapes of a model by their names, or one geometry under None."""
    table = flags(arguments, lattices.KEYS)
    if str(arguments.file) in lattices.NAMES and not arguments.file.exists():
        table.update(flags(arguments, ("units",)), lattice=str(arguments.file))
        return {None: lattices.built(None, table, Path())}
    return {name: lattices.built(x, table, Path()) for name, x in _in_file(arguments).items()}


def _in_file(arguments: Namespace) -> dict[str | None, gm.Geometry]:
    """As `_geometries`, for a file or a model's folder, before it is tiled."""
    if not is_experiment(arguments.file):
        return {None: gm.load(arguments.file, **load_options(arguments))}
    if unused := set(flags(arguments, LOAD_KEYS)) - {"shape"}:
        raise ValueError(
            f"--{unused.pop().replace('_', '-')} applies to scans, and this is a shape model."
        )
    model = gm.DeepSDF.load(arguments.file)
    if arguments.shape in (None, "all"):
        return {name: model.shape(index) for index, name in enumerate(model.names)}
    return {None: model.shape(arguments.shape)}


def one_geometry(arguments: Namespace) -> gm.Geometry:
    """What FILE stands for, in a command that takes a single geometry."""
    geometry, *others = _geometries(arguments).values()
    if others:
        raise ValueError("Choose one of the model's shapes with --shape.")
    return geometry


def _write(result: Result, paths: list[Path], request: Request, tag: str | None = None) -> Rows:
    """Write the result to each path, with the `tag` in its name. Returns a row for each file."""
    targets = [path if tag is None else tagged(path, tag) for path in paths]
    # The solution itself comes first, so that it is kept if a picture of it is refused.
    targets.sort(key=lambda path: suffix_of(path) not in SOLUTION)
    return [("wrote", str(file)) for path in targets for file in result._write(path, request)]
