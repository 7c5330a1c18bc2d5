"""Solving one batch of cases, in this process or on a worker."""

import json
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import geometry_models as gm

from ..api.conductivity import effective_conductivity
from ..api.modes import buckling_modes, vibration_modes
from ..api.solve import solve
from ..api.stiffness import compression_test, effective_stiffness
from ..equations.elasticity.problem import Elasticity
from ..errors import ConvergenceError
from ..forms.weak_form import Problem
from ..report import Report
from ..solutions.base import Solution
from ..solutions.modes import Modes
from ..solutions.separated import SeparatedSolution
from . import lattices, samples
from .cases import Case, reported_places
from .elastic import elastic_arguments
from .outputs import Outcome, Output, check_used
from .places import region
from .records import is_finished, record_path, write_record
from .settings import LOAD_KEYS, conduction, conductivity, solve_arguments


def batch_key(case: Case) -> str:
    """Cases with one key share their geometry, or their shape model, and the solve's settings."""
    settings = case.settings
    parts = [case.path, settings["geometry"], settings["solve"], settings["problem"].get("type")]
    parts.append(settings["output"]["fluxes"])
    return json.dumps(parts, sort_keys=True, default=str)


def run_batch(cases: list[Case], device: str | None = None) -> int:
    """Each case's record is written as soon as its files are. Returns the number of cases."""
    todo = [case for case in cases if not is_finished(case)]
    for case in todo:
        record_path(case).unlink(missing_ok=True)  # its files are about to change
    if todo:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore", gm.GeometryWarning)  # they are in each report
            _solve(todo, device)
    return len(cases)


def _source(case: Case) -> gm.DeepSDF | gm.Geometry | None:
    if case.path is None:
        return None
    if case.shape is not None:
        if "units" in case.settings["geometry"]:
            raise ValueError("units goes with a mesh or a scan, and this is a shape model.")
        return gm.DeepSDF.load(case.path)
    return gm.load(
        case.path, **{k: x for k, x in case.settings["geometry"].items() if k in LOAD_KEYS}
    )


def _solve(cases: list[Case], device: str | None) -> None:
    first, start = cases[0], time.perf_counter()

    @cache
    def geometry(shape: str) -> gm.Geometry:
        cell = source.shape(json.loads(shape)) if isinstance(source, gm.DeepSDF) else source
        return lattices.built(cell, first.settings["geometry"], first.base)

    try:
        # In float64 the numbers do not depend on how many threads a machine has.
        options = {"dtype": torch.float64, **solve_arguments(first.settings["solve"])}
        if device is not None and options.get("device", "cuda") == "cuda":
            options["device"] = device
        source = _source(first)
        scope = first.scope(geometry(json.dumps(first.shape)))
        options["fluxes"] = [region(on, scope) for on in first.settings["output"]["fluxes"]]
    except Exception as error:
        for case in cases:
            record_failure(case, error)
        return

    problems: list[tuple[Case, Problem]] = []
    for case in cases:
        try:
            solid, table = geometry(json.dumps(case.shape)), case.settings["problem"]
            if table.get("type") in _TESTS:
                _TESTS[table["type"]](case, solid, options)
            elif table.get("type") == "elasticity":
                problem = Elasticity(solid, **elastic_arguments(table, case.scope(solid)))
                problems.append((case, check_used(problem, table)))
            else:
                problems.append(
                    (case, check_used(conduction(table, case.scope(solid))(solid), table))
                )
        except Exception as error:
            record_failure(case, error)
    try:
        outcomes = solve([problem for _, problem in problems], errors="return", **options)
    except ValueError as error:  # the device is missing here
        outcomes = [error] * len(problems)
    share = (time.perf_counter() - start) / len(cases)
    for (case, posed), outcome in zip(problems, outcomes, strict=True):
        _record(case, posed.geometry, outcome, {"time": round(share, 3)})


def _sample(case: Case, geometry: gm.Geometry, options: dict[str, Any]) -> None:
    table, start = case.settings["problem"], time.perf_counter()
    k = conductivity(table.get("conductivity", 1), case.scope(geometry))
    chosen = {key: table[key] for key in ("axis", "periodic") if key in table}
    result = effective_conductivity(geometry, conductivity=k, **chosen, **options)
    row = {
        "conductivity": result.value,
        "tortuosity": result.tortuosity,
        "volume_fraction": result.volume_fraction,
    }
    row["time"] = round(time.perf_counter() - start, 3)
    if result.tensor is not None and result.report is not None:
        _finish(case, result.report, {**row, **samples.entries("k", result.tensor)})
    elif result.solution is None:
        write_record(
            case,
            {**row, "status": "ok", "message": "The solid does not reach both ends."},
            [],
            True,
        )
    else:
        _record(case, geometry, result.solution, row)


def _homogenise(case: Case, geometry: gm.Geometry, options: dict[str, Any]) -> None:
    given, start = (
        elastic_arguments(case.settings["problem"], case.scope(geometry)),
        time.perf_counter(),
    )
    found = effective_stiffness(geometry, given["material"], plane=given["plane"], **options)
    row = {**samples.stiffness_numbers(found), **samples.entries("C", found.tensor)}
    _finish(case, found.report, {**row, "time": round(time.perf_counter() - start, 3)})


def _compress(case: Case, geometry: gm.Geometry, options: dict[str, Any]) -> None:
    table, start = case.settings["problem"], time.perf_counter()
    chosen = {
        "axis": geometry.dim - 1,
        **{k: table[k] for k in ("axis", "strain", "plane") if k in table},
    }
    test = compression_test(
        geometry, elastic_arguments(table, case.scope(geometry))["material"], **chosen, **options
    )
    row = {**samples.compression_numbers(test), "time": round(time.perf_counter() - start, 3)}
    if test.solution is None:
        write_record(case, {**row, "status": "ok", "message": samples.NO_PATH}, [], True)
    else:
        _record(case, geometry, test.solution, row)


def _modes(
    analysis: Callable[..., Modes], case: Case, geometry: gm.Geometry, options: dict[str, Any]
) -> None:
    table, start = case.settings["problem"], time.perf_counter()
    problem = Elasticity(geometry, **elastic_arguments(table, case.scope(geometry)))
    modes = analysis(problem, **{key: table[key] for key in table if key == "count"}, **options)
    row = {**modes._numbers(), "time": round(time.perf_counter() - start, 3)}
    _finish(case, modes.report, row, modes)


#: The types of problem that are no part of a batch.
_TESTS: dict[str, Callable[..., None]] = {
    "conductivity": _sample,
    "stiffness": _homogenise,
    "compression": _compress,
    "vibration": partial(_modes, vibration_modes),
    "buckling": partial(_modes, buckling_modes),
}


def _finish(
    case: Case,
    report: Report,
    row: dict[str, Any],
    outcome: Outcome | None = None,
) -> None:
    output, files = case.settings["output"], []
    if (peak := report.peak_stress) is not None:
        row.update(max_stress=peak["value"], max_stress_status=peak["status"])
        row.update(zip((f"max_stress_{axis}" for axis in "xyz"), peak["location"], strict=False))
        row.update(stress_estimate=report.stress_estimate)
    row.update(status="ok", error_estimate=report.error_estimate, solver=report.solver)
    row.update(cells="x".join(map(str, report.cells)), message=" ".join(report.warnings))
    if report.units:
        row["units"] = ", ".join(f"{name} {unit}" for name, unit in report.units.items())
    for kind in output["files"] if outcome else ():
        assert outcome is not None
        files += [
            x.name for x in Output(output).write(outcome, case.folder / f"{case.stem}.{kind}")
        ]
    write_record(case, row, files, True)


def _record(
    case: Case,
    geometry: gm.Geometry,
    outcome: Solution | SeparatedSolution | Exception,
    row: dict[str, Any],
) -> None:
    if isinstance(outcome, Exception):
        record_failure(case, outcome)
        return
    try:
        places = {
            on: region(on, case.scope(geometry)) for on in reported_places(case.settings["output"])
        }
        output = Output(case.settings["output"])
        numbers = output.numbers(outcome, places)
        _finish(case, output.chosen(outcome).report, {**row, **numbers}, outcome)
    except Exception as error:
        record_failure(case, error)


def record_failure(case: Case, error: BaseException) -> None:
    """Bad input and missed tolerances would fail again; anything else is tried again next time."""
    row: dict[str, Any] = {"status": "failed", "message": str(error) or type(error).__name__}
    if isinstance(error, ConvergenceError):
        row["status"] = "not converged"
        if error.solution is not None:
            row["error_estimate"] = error.solution.report.error_estimate
    is_final = isinstance(error, ValueError | ConvergenceError) and "device" not in row["message"]
    write_record(case, row, [], is_final)
