"""One round of solves: what can share a level set, an operator or a batch, does."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..lowrank.arrays import Dense, Modes
from ..progress import Progress
from ..settings import PGD
from ..solvers.full_order import solve_full_order
from ..solvers.pgd import solve_pgd
from ..solvers.result import Result
from ..space.grid import Grid
from ..space.level import Level, cross_level, sample_levels
from ..terms.bff.form import Form
from .build import build_form, low_rank_of
from .plan import Plan
from .task import Task

Item = TypeVar("Item")
#: Tasks with one operator.
Job = list[Task]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _same(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        return ("number", value.item())
    return value if isinstance(value, str) else id(value)


def _family(task: Task) -> Hashable:
    return id(task.problem.geometry._family), task.kind, tuple(task.survey.box.flatten().tolist())


def _operator(task: Task) -> Hashable:
    problem = task.problem
    conditions = [(type(c), *map(_same, vars(c).values())) for c in problem.boundary]
    boundary = tuple(conditions) if task.kind == "mixed" else None
    return id(task.survey), task.plan(), tuple(map(_same, problem.conductivity)), boundary


def _batch(job: Job) -> Hashable:
    plan = job[0].plan()
    columns = 0 if isinstance(plan.solver, PGD) else len(job)
    # Members are padded to the largest, so they should be of a size.
    size = max(plan.cells).bit_length()
    return (
        plan.kind,
        len(plan.cells),
        plan.basis,
        plan.per_cell,
        plan.dtype,
        plan.solver,
        columns,
        size,
    )


def _chunks(jobs: list[Job], memory: float) -> Iterator[list[Job]]:
    chunk: list[Job] = []
    used = 0.0
    for job in jobs:
        plan = job[0].plan()
        share = plan.kept_bytes * (1 if isinstance(plan.solver, PGD) else 0.08)
        most = max(1, 1 + int((memory - plan.bytes) / share))
        for start in range(0, len(job), most):
            part = job[start : start + most]
            cost = plan.kept_bytes + share * (len(part) - 1)
            differs = (
                bool(chunk) and len(part) != len(chunk[0]) and not isinstance(plan.solver, PGD)
            )
            if chunk and (differs or 1.5 * (used + cost) + plan.scratch_bytes > memory):
                yield chunk
                chunk, used = [], 0.0
            chunk.append(part)
            used += cost
    yield chunk


def run_round(tasks: list[Task], progress: Progress) -> None:
    for sharers in grouped(tasks, lambda task: id(task.survey)):
        # Problems on one geometry refine in step, so that they keep sharing their set-up.
        step = min(task.step for task in sharers)
        for task in sharers:
            task.step = step
    for jobs in grouped(grouped(tasks, _operator), _batch):
        for chunk in _chunks(jobs, tasks[0].options.memory):
            _run_or_split(chunk, progress)


def _run_or_split(jobs: list[Job], progress: Progress) -> None:
    """Halve a batch that fails, until the fault stands alone."""
    try:
        solved = _run(jobs, progress)
    except Exception as error:  # A user's function may raise anything.
        if len(jobs) == 1 and len(jobs[0]) == 1:
            jobs[0][0].fail(_explained(error))
            return
    else:
        for task, plan, level, form, member, result in solved:
            try:
                task.accept(plan, level, form, member, result)
            except Exception as error:
                task.fail(error)
        return
    if len(jobs) > 1:
        halves = [jobs[: len(jobs) // 2], jobs[len(jobs) // 2 :]]
    else:
        halves = [[jobs[0][: len(jobs[0]) // 2]], [jobs[0][len(jobs[0]) // 2 :]]]
    for half in halves:
        _run_or_split(half, progress)


def _explained(error: Exception) -> Exception:
    if isinstance(error, torch.OutOfMemoryError):
        return ConvergenceError(
            "The device ran out of memory; lower memory_gb to what it has free."
        )
    return error


def _levels(jobs: list[Job]) -> dict[tuple[int, Plan], Level]:
    """By survey and plan."""
    found = {}
    leaders = [
        group[0] for group in grouped((job[0] for job in jobs), lambda t: (id(t.survey), t.plan()))
    ]
    for family in grouped(
        leaders, lambda task: (_family(task), task.plan().cells, task.plan().cross_rank)
    ):
        plan, first = family[0].plan(), family[0]
        grid = Grid(first.survey.box, plan.cells)
        if plan.cross_rank:
            levels = []
            for task in family:
                low_rank = low_rank_of(plan, task.survey, grid, task.options)
                assert low_rank is not None
                levels.append(
                    cross_level(task.survey.geometry, grid, plan.samples, plan.dtype, low_rank)
                )
        else:
            levels = sample_levels(
                [task.survey.geometry for task in family], grid, plan.samples, plan.dtype
            )
        found.update(
            {(id(t.survey), t.plan()): level for t, level in zip(family, levels, strict=True)}
        )
    return found


def _run(jobs: list[Job], progress: Progress) -> list[tuple[Task, Plan, Level, Form, int, Result]]:
    plans, options, count = [job[0].plan() for job in jobs], jobs[0][0].options, sum(map(len, jobs))
    grids = " x ".join(map(str, plans[0].cells))
    progress.begin(f"{grids} cells" if count == 1 else f"{count} problems, {grids} cells")
    with progress.timing("geometry"):
        found = _levels(jobs)
        levels = [found[id(job[0].survey), plan] for job, plan in zip(jobs, plans, strict=True)]
    with progress.timing("assembly"):
        forms = [
            build_form(
                [t.problem for t in job],
                plan,
                job[0].survey,
                Grid(job[0].survey.box, plan.cells),
                level.field,
                options,
            )
            for job, plan, level in zip(jobs, plans, levels, strict=True)
        ]
        guesses = [
            [task.first_guess(form) for task in job] for job, form in zip(jobs, forms, strict=True)
        ]
    solver = plans[0].solver
    # On a ladder of grids the solver's error must not pass for the grid's.
    tol = options.tol * (1 if options.cells is not None else 0.6)
    if isinstance(solver, PGD):
        modes = [[g if isinstance(g, Modes) else None for g in row] for row in guesses]
        results = solve_pgd(forms, modes, solver, tol, progress)
    else:
        dense = [[g.values for g in row if isinstance(g, Dense)] for row in guesses]
        starts = [torch.stack(row) for row in dense] if sum(map(len, dense)) == count else None
        results = solve_full_order(forms, starts, solver, tol, progress)
    solved = []
    for job, plan, level, form, row in zip(jobs, plans, levels, forms, results, strict=True):
        for member, (task, result) in enumerate(zip(job, row, strict=True)):
            for stage, time in progress.timings.items():
                task.timings[stage] += time / count
            if not task.needs_gradient:
                result.solve_again = None  # frees the operator
            solved.append((task, plan, level, form, member, result))
    return solved
