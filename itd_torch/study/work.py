"""Solving one batch of a study's cases, in this process or on a worker.

A case that fails gets a record with the cause, and the others go on.
"""

import json
import time
import warnings
from functools import cache
from typing import Any

import torch

import geometry_models as gm

from ..api.solve import solve
from ..errors import ConvergenceError
from ..solutions.result import Result
from . import lattices
from .cases import Case
from .outputs import read_request
from .places import region
from .problems import problem_type
from .records import is_finished, record_path, write_record
from .settings import LOAD_KEYS, solve_arguments
from .values import Scope


def batch_key(case: Case) -> str:
    """Cases with one key may form a batch. They share their geometry or shape model, their type
    of problem and the options of `solve`."""
    settings = case.settings
    shared = [
        case.path,
        settings["geometry"],
        settings["solve"],
        settings["problem"].get("type"),
        settings["output"]["fluxes"],
    ]
    return json.dumps(shared, sort_keys=True, default=str)


def run_batch(cases: list[Case], device: str | None = None) -> int:
    """Solve those cases that are not finished, and write the files and the record of each.

    device: the worker's GPU, which is used unless the study names the CPU or a particular GPU.
    Returns the number of cases.
    """
    todo = [case for case in cases if not is_finished(case)]
    for case in todo:
        record_path(case).unlink(missing_ok=True)  # its files are about to change
    if todo:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore", gm.GeometryWarning)  # they are in each report
            _solve(todo, device)
    return len(cases)


def _load_source(case: Case) -> gm.DeepSDF | gm.Geometry | None:
    """The shape model or the geometry in the case's file; None for a lattice by name."""
    table = case.settings["geometry"]
    if case.path is None:
        return None
    if case.shape is None:
        return gm.load(case.path, **{key: x for key, x in table.items() if key in LOAD_KEYS})
    if "units" in table:
        raise ValueError("units goes with a mesh or a scan, and this is a shape model.")
    return gm.DeepSDF.load(case.path)


def _solve(cases: list[Case], device: str | None) -> None:
    """Solve cases with one `batch_key`: as one batch if their type allows it, else one by one."""
    first, start = cases[0], time.perf_counter()
    kind = problem_type(first.settings["problem"])
    loaded: dict[str, gm.Field] = {}

    @cache
    def scope_of(shape: str) -> Scope:
        """`shape` is `Case.shape` as JSON. Equal shapes get one geometry, and so share its work."""
        cell = source.shape(json.loads(shape)) if isinstance(source, gm.DeepSDF) else source
        geometry = lattices.built(cell, first.settings["geometry"], first.base)
        return Scope(first.base, geometry=geometry, loaded=loaded)

    try:
        # In float64 the numbers do not depend on how many threads a machine has.
        options = {"dtype": torch.float64, **solve_arguments(first.settings["solve"])}
        if device is not None and options.get("device", "cuda") == "cuda":
            options["device"] = device
        source = _load_source(first)
        scope = scope_of(json.dumps(first.shape))
        options["fluxes"] = [region(on, scope) for on in first.settings["output"]["fluxes"]]
    except Exception as error:
        for case in cases:
            record_failure(case, error)
        return

    batch = []
    for case in cases:
        try:
            scope, case_start = scope_of(json.dumps(case.shape)), time.perf_counter()
            started = kind.start(case.settings["problem"], scope, options)
            if kind.is_batched:
                batch.append((case, scope, started))
            else:
                _record(case, scope, started, time.perf_counter() - case_start)
        except Exception as error:
            record_failure(case, error)
    try:
        outcomes = solve([problem for *_, problem in batch], errors="return", **options)
    except Exception as error:  # The whole batch failed, as on a missing device. Others may not.
        outcomes = [error] * len(batch)
    seconds_each = (time.perf_counter() - start) / len(cases)
    for (case, scope, _), outcome in zip(batch, outcomes, strict=True):
        _record(case, scope, outcome, seconds_each)


def _record(case: Case, scope: Scope, outcome: Result | Exception, seconds: float) -> None:
    """Write the case's files, and then its record, which marks it as finished."""
    if isinstance(outcome, Exception):
        record_failure(case, outcome)
        return
    try:
        request = read_request(case.settings["output"], scope)
        row = {**outcome._summary(request).columns, "status": "ok", "time": round(seconds, 3)}
        files = [
            file.name
            for extension in case.settings["output"]["files"]
            for file in outcome._write(case.folder / f"{case.stem}.{extension}", request)
        ]
        write_record(case, row, files, is_final=True)
    except Exception as error:
        record_failure(case, error)


def record_failure(case: Case, error: BaseException) -> None:
    """Record why a case failed. Bad input and a missed tolerance would fail again, so they are
    final; anything else, a missing device too, is tried again by the next run."""
    row: dict[str, Any] = {"status": "failed", "message": str(error) or type(error).__name__}
    if isinstance(error, ConvergenceError):
        row["status"] = "not converged"
        if error.solution is not None:
            row["error_estimate"] = error.solution.report.error_estimate
    is_final = isinstance(error, ValueError | ConvergenceError) and "device" not in row["message"]
    write_record(case, row, [], is_final)
