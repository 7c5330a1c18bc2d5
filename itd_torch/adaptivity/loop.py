"""The adaptive loop: solve, estimate and refine, until each problem has met `tol` or cannot.

Each problem is a `Run` of a `Method`. In a round, the methods group themselves into batches, each
batch is solved once, and every member then ends or refines. A batch that holds its grid in memory
goes on at once, so that no two do. An exception that ends a run becomes its outcome, so that one
bad problem does not cost the others.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

from geometry_models.support.groups import grouped
from geometry_models.support.precision import full_precision

from ..errors import ConvergenceError
from ..progress import Progress
from .failures import lacks_memory, may_be_one_members
from .heap import keeping_freed_memory
from .method import Approximation, DataLimitError, Estimate, Method, NotReachedError

_UNEXPLAINED = "Its batch failed, though each member could be solved apart:"
_STARTED = "; begun from `start`"
_NOT_STARTED = "; `start` was not used, which takes a static solve on cut cells and the same grid"
_OUT_OF_MEMORY = "The device ran out of memory; lower memory_gb to what it has free."
#: What a round gives one problem. It is None if the problem is to wait for a later round.
Found = Approximation | Exception | None


@dataclass
class Run:
    """The state of one problem. `best` is its last approximation, and `levels` lists its grids."""

    method: Method
    best: Approximation | None = None
    outcome: Any = None
    #: Why a batch that it was in had to be halved, if one had.
    batch_failure: str = ""
    #: The members of that batch, unless it only lacked memory.
    suspects: list["Run"] = field(default_factory=list, repr=False, compare=False)
    levels: list[dict[str, Any]] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=lambda: defaultdict(float))


@contextmanager
def solving(is_shown: bool) -> Iterator[Progress]:
    """The context of a whole solve: no autograd, no reduced precision, and a progress bar."""
    with (
        closing(Progress(is_shown)) as progress,
        torch.no_grad(),
        full_precision(),
        keeping_freed_memory(),
    ):
        yield progress


def converge(methods: list[Method], progress: Progress) -> list[Any]:
    """For each method, the outcome that the user gets, or the exception that ended it."""
    runs = [Run(method) for method in methods]
    while pending := {id(run.method): run for run in runs if run.outcome is None}:
        for kind in grouped([run.method for run in pending.values()], type):
            for batch in list(kind[0].batches(kind)):
                _follow_through([pending[id(method)] for method in batch], progress)
    for run in runs:
        if run.suspects and not any(isinstance(x.outcome, Exception) for x in run.suspects):
            assert run.outcome is not None
            run.outcome.report.warnings.append(f"{_UNEXPLAINED} {run.batch_failure}")
    return [run.outcome for run in runs if run.outcome is not None]


def _follow_through(runs: list[Run], progress: Progress) -> None:
    """One round of a batch, and all further rounds of the members that then hold a grid."""
    batches = [runs]
    while batches:
        _advance(batch := batches.pop(), progress)
        going = {id(x.method): x for x in batch if x.outcome is None and x.method.holds_grid}
        if methods := [x.method for x in going.values()]:
            batches += [[going[id(x)] for x in each] for each in methods[0].batches(methods)]


def _solved(runs: list[Run], progress: Progress) -> Iterator[tuple[Run, Found]]:
    """A batch is halved until a member's failure stands alone, or until it fits in memory. Any
    other exception is a fault of the code, and ends the whole solve."""
    found: list[Found] = []
    try:
        found = runs[0].method.solve([run.method for run in runs], progress)
    except Exception as error:
        if not (lacks_memory(error) or may_be_one_members(error)):
            raise
        # Only its text is kept for a batch, since the traceback holds on to the batch's memory.
        found, cause = [error] if len(runs) == 1 else [], f"{type(error).__name__}: {error}"
        suspects = [] if lacks_memory(error) else runs
    if not found:
        for run in runs:
            run.batch_failure, run.suspects = cause, suspects
        for half in (runs[: len(runs) // 2], runs[len(runs) // 2 :]):
            yield from _solved(half, progress)
        return
    for run in runs:
        for stage, time in progress.timings.items():
            run.timings[stage] += time / len(runs)
    yield from zip(runs, found, strict=True)


def _advance(runs: list[Run], progress: Progress) -> None:
    """One round of one batch."""
    kind, unfinished = type(runs[0].method), []
    for run, found in _solved(runs, progress):
        if found is None:
            continue
        with _ending_on_error(run):
            if lacks_memory(found):
                raise NotReachedError(_OUT_OF_MEMORY)
            if isinstance(found, Exception):
                _follow(run, run.method.recover(found))
            elif (estimate := _judged(run, found)) is None:
                run.outcome = _solution(run)
            else:
                unfinished.append((run, found, estimate))
    kind.prepare([(run.method, now, estimate) for run, now, estimate in unfinished])
    for run, now, estimate in unfinished:
        with _ending_on_error(run):
            _follow(run, run.method.refine(now, estimate))
    for run in runs:
        if run.outcome is not None:
            run.method.release()  # The caller's list still holds the method.
            del run.method, run.best


def _follow(run: Run, following: Method) -> None:
    """Another method cannot use this one's last approximation."""
    following.start = run.method.start
    run.method, run.best = following, run.best if following is run.method else None


def _judged(run: Run, now: Approximation) -> Estimate | None:
    """Records a new approximation. Returns the estimate, or None if the run is done."""
    method, options, report = run.method, run.method.options, now.report
    estimate = Estimate(0) if method.is_fixed else method.estimate(now, run.best)
    estimate.u = min(1.0, max(estimate.u, now.error))
    report.error_estimate, report.flux_estimates, run.best = estimate.u, estimate.fluxes, now
    run.levels.append(
        {
            "cells": list(report.cells),
            "unknowns": report.unknowns,
            "iterations": report.iterations,
            "error_estimate": estimate.u,
            "is_fixed": method.is_fixed,
        }
    )
    if estimate.extrapolation:
        run.levels[-1]["extrapolation"] = estimate.extrapolation
    if not now.converged:
        remedy = "the modes, or use FullOrder" if report.modes else "max_iterations"
        raise NotReachedError(f"The solver stopped at {now.error:.1e}. Raise tol or {remedy}.")
    is_met = method.is_fixed or (estimate.worst <= options.tol and not estimate.goes_on)
    return None if is_met else estimate


@contextmanager
def _ending_on_error(run: Run) -> Iterator[None]:
    """Turns whatever is raised within into the run's outcome."""
    try:
        try:
            yield
        except DataLimitError as limit:
            run.outcome = solution = _solution(run)
            solution.report.data_limited = True
            solution.report.warnings += limit.args
            solution.report.warnings.append(
                "The scan's voxels are the limit: the grid is as fine as the data, and the error "
                f"estimate is {_worst(solution):.1e} where tol is {solution.report.tol:g}."
            )
        except NotReachedError as remedy:
            run.outcome = _missed(run, str(remedy))
    except Exception as error:  # One bad member must not cost the others.
        run.outcome = error


def _worst(solution: Any) -> float:
    return max([solution.report.error_estimate, *solution.report.flux_estimates])


def _solution(run: Run) -> Any:
    """The outcome of its last approximation, with the report completed."""
    assert run.best is not None
    report = run.best.report
    report.converged, report.levels, report.timings = True, run.levels, dict(run.timings)
    notes = *run.method.solid.notes, *run.method.form.notes
    report.warnings = [*notes, *run.method.warnings(run.best)]
    if run.batch_failure:
        report.reason += f"; its batch was halved after {run.batch_failure:.100}"
    if run.method.start is not None:
        report.reason += _STARTED if run.method.is_started else _NOT_STARTED
    report.units = run.method.form.units
    return run.method.outcome(run.best)


def _missed(run: Run, remedy: str) -> ConvergenceError:
    """The error for a missed tolerance. It carries the best solution, if there still is one."""
    if run.best is None or not run.method.still_has(run.best):
        return ConvergenceError(remedy)
    solution = _solution(run)
    report = solution.report
    report.converged = False
    missed = f"tol={report.tol:g} was not reached: the error estimate is {_worst(solution):.1e}."
    causes = report.warnings[len(run.method.solid.notes) :]
    return ConvergenceError(run.best.failure or " ".join([missed, *causes, remedy]), solution)
