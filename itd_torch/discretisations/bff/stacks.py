"""A batch on uniform grids: what can share a level set, an operator, a stack or a solver, does."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.support.groups import grouped, runs
from geometry_models.support.tensors import at_once

from ...adaptivity.options import Options
from ...fields.grid import Grid, Sampled
from ...fields.sums import Sums
from ...forms.quantities import identity_of
from ...linalg.lowrank.arrays import Array, Dense, Modes, stack_padded
from ...linalg.pgd.result import Result
from ...linalg.pgd.solver import solve_pgd
from ...progress import Progress
from ...report import Report
from ...settings import PGD, CustomBFF
from ..extent import Extent
from .build import build_form, low_rank_of
from .estimator import Judge, OnGrid
from .field import FittedField
from .forms.base import DirichletProblem, Form
from .level import Level, cross_level, sample_levels
from .plan import Plan
from .solvers.full_order import solve_full_order
from .solvers.separated import separable

#: Of an operator's memory, for each further load.
_LOAD_SHARE = 0.08
#: Lattice nodes in a stack. With eight times as many, a CPU took twice as long.
_SITES = 6e5


@dataclass(eq=False)
class Task:
    """One problem on one grid."""

    problem: DirichletProblem
    operator: Hashable
    extent: Extent
    plan: Plan
    step: float
    last: OnGrid | None


#: Tasks with one operator.
Job = list[Task]


def _jobs(tasks: Sequence[Task]) -> list[list[Job]]:
    """By the solver that they can share."""

    def solver(job: Job) -> Hashable:
        plan = job[0].plan
        columns = 0 if isinstance(plan.solver, PGD) else len(job)
        # Members are padded to the largest, so they should be of a size.
        size = (max(plan.cells) - 1 | 31).bit_length()
        return len(plan.cells), plan.basis, plan.per_cell, plan.dtype, plan.solver, columns, size

    return grouped(grouped(tasks, lambda x: (id(x.extent), x.plan, x.operator)), solver)


def batches(tasks: Sequence[Task], memory: float) -> Iterator[list[int]]:
    """The positions of those that fit in memory together."""
    positions = {task: k for k, task in enumerate(tasks)}
    for jobs in _jobs(tasks):
        chunk: list[int] = []
        used = 0.0
        for job in jobs:
            plan = job[0].plan
            share = plan.kept_bytes * (1 if isinstance(plan.solver, PGD) else _LOAD_SHARE)
            for part in runs(job, 1 + (memory - plan.bytes) / share):
                cost = plan.kept_bytes + share * (len(part) - 1)
                if chunk and 1.5 * (used + cost) + plan.scratch_bytes > memory:
                    yield chunk
                    chunk, used = [], 0.0
                chunk += map(positions.__getitem__, part)
                used += cost
        yield chunk


def _most_in_a_stack(task: Task, options: Options) -> float:
    plan = task.plan
    if plan.cross_rank or options.quadrature or isinstance(options.bff, CustomBFF):
        return 1
    sites = math.prod(plan.cells) * plan.per_cell ** len(plan.cells)
    return min(at_once(_SITES, task.extent.box) / sites, options.memory / 3 / plan.scratch_bytes)


def _levels(tasks: Sequence[Task], options: Options) -> dict[Task, Level]:
    def own(task: Task) -> Hashable:
        return id(task.extent), task.plan

    def family(task: Task) -> Hashable:
        solid = task.extent.solid
        return solid.family, solid.is_distance, task.extent.corners, task.plan.kind

    found: dict[Hashable, Level] = {}
    for alike in grouped({own(task): task for task in tasks}.values(), family):
        plan = alike[0].plan
        grid = Grid(alike[0].extent.box, plan.cells)
        for stack in runs(alike, _most_in_a_stack(alike[0], options)):
            solids, sampling = [x.extent.opened for x in stack], (grid, plan.samples, plan.dtype)
            if (low_rank := low_rank_of(plan, stack[0].extent, grid, options)) is None:
                levels = sample_levels(Family(solids), *sampling)
            else:
                levels = [cross_level(solids[0], *sampling, low_rank)]
            found.update(zip(map(own, stack), levels, strict=True))
    return {task: found[own(task)] for task in tasks}


def _stacks(jobs: list[Job], options: Options) -> list[list[Job]]:
    """Jobs that differ in their solid alone."""

    def kind(job: Job) -> Hashable:
        first = job[0]
        if any(callable(task.problem.value) for task in job):  # it is lifted into each solid
            return id(job)
        data = [identity_of(x) for task in job for x in (task.problem.source, task.problem.value)]
        solid = first.extent.solid
        return (
            first.extent.corners,
            first.plan.kind,
            first.operator,
            solid.voxel,
            solid.is_distance,
            *data,
        )

    groups = grouped(jobs, kind)
    return [x for alike in groups for x in runs(alike, _most_in_a_stack(alike[0][0], options))]


def _guesses(tasks: Sequence[Task], form: Form, as_modes: bool) -> list[Array | None]:
    """The coarser solutions, in the new basis."""
    found: dict[Task, Array] = {}
    known = [(x, x.last.field) for x in tasks if x.last is not None]
    for group in grouped(known, lambda x: (id(x[1].ansatz.lines), isinstance(x[1].v, Dense))):
        lines = zip(group[0][1].ansatz.lines, form.lines, strict=True)
        rows = [old.rows(new.centres(form.grid.box).clamp(0, 1)) for old, new in lines]
        members, arrays = [task for task, _ in group], [field.v for _, field in group]
        modes = [x.factors for x in arrays if isinstance(x, Modes)]
        if not as_modes:
            stack = torch.stack([x.values if isinstance(x, Dense) else x.full() for x in arrays])
            found.update(zip(members, map(Dense, Dense(stack).on(rows)), strict=True))
        elif modes:
            stacks = map(stack_padded, zip(*modes, strict=True))
            moved = [row.apply(x, 1).unbind() for row, x in zip(rows, stacks, strict=True)]
            for task, own, *factors in zip(members, modes, *moved, strict=True):
                found[task] = Modes([x[:, : own[0].shape[1]] for x in factors])
    return [found.get(task) for task in tasks]


def results_of(
    form: Form, solid: int, member: int, level: Sampled, v: Array
) -> tuple[FittedField, Sums]:
    alone = cache(lambda: form.alone(solid))
    sums = Sums(lambda: alone().totals(member, v), lambda: alone().outflow(member, v))
    ansatz = replace(form.ansatzes[member], level=level)
    return FittedField(ansatz, v, torch.is_grad_enabled()), sums


def solve_tasks(tasks: Sequence[Task], options: Options, progress: Progress) -> list[OnGrid]:
    with progress.timing("geometry"):
        levels = _levels(tasks, options)
    found: dict[Task, OnGrid] = {}
    for jobs in _jobs(tasks):
        stacks = _stacks(jobs, options)
        with progress.timing("assembly"):
            forms = [_form(stack, levels, options) for stack in stacks]
        results = iter(_results(stacks, forms, options, progress))
        for stack, form in zip(stacks, forms, strict=True):
            judge = Judge([job[0].extent for job in stack], form, stack[0][0].plan.samples, [], [])
            for solid, job in enumerate(stack):
                for member, (task, result) in enumerate(zip(job, next(results), strict=True)):
                    own = results_of(form, solid, member, levels[task].field, result.v)
                    found[task] = _on_grid(task, levels[task], result, *own, judge, options.tol)
    return [found[task] for task in tasks]


def _form(stack: list[Job], levels: dict[Task, Level], options: Options) -> Form:
    plan, extent = stack[0][0].plan, stack[0][0].extent
    level = Sampled.stack([levels[job[0]].field for job in stack])
    problems = [task.problem for task in stack[0]]
    return build_form(problems, plan, extent, Grid(extent.box, plan.cells), level, options)


def _results(
    stacks: list[list[Job]], forms: list[Form], options: Options, progress: Progress
) -> list[list[Result]]:
    """For each job."""
    solver, tol = stacks[0][0][0].plan.solver, options.solver_tol
    with progress.timing("assembly"):
        guesses = [
            _guesses([task for job in stack for task in job], form, isinstance(solver, PGD))
            for stack, form in zip(stacks, forms, strict=True)
        ]
    if isinstance(solver, PGD):
        modes = iter([x if isinstance(x, Modes) else None for row in guesses for x in row])
        rows = [[next(modes) for _ in job] for stack in stacks for job in stack]
        return solve_pgd(list(map(separable, forms)), rows, solver, tol, progress)
    starts: list[Tensor] | None = None
    if all(map(all, guesses)):
        dense = [torch.stack([x.values for x in row if isinstance(x, Dense)]) for row in guesses]
        starts = [x.unflatten(0, (len(stack), -1)) for x, stack in zip(dense, stacks, strict=True)]
    return solve_full_order(forms, starts, solver, tol, progress)


def _on_grid(
    task: Task,
    level: Level,
    result: Result,
    field: FittedField,
    sums: Sums,
    judge: Judge,
    tol: float,
) -> OnGrid:
    plan = task.plan
    report = Report(type(plan.solver).__name__, plan.reason, plan.cells, tol, **result.facts)
    judge.fields.append(field)
    judge.earlier.append(task.last.field if task.last else None)
    given = task.problem, plan, task.step, level, result, field, sums
    return OnGrid(report, result.error, result.converged, *given, judge, len(judge.fields) - 1)
