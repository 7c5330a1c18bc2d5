"""Solves a batch of problems, each on one uniform grid, and shares all the work that can be shared.

- A task is one problem on one grid. Tasks on one solid and grid share its sampled level set.
- A job is the tasks that have the same operator, and differ in their loads alone.
- A stack is the jobs that differ in their solid alone. One `Form` serves them, whose arrays have a
  first axis for the solids.
- Stacks with the same basis and solver, and of about one size, go into one call of that solver.

A member is one of the problems that are solved together.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from geometry_models.family import Family
from geometry_models.support.groups import grouped, runs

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
from .estimator import GridSolution, StackEstimator
from .field import FittedField
from .forms.base import DirichletProblem, Form
from .level import Level, cross_level, sample_levels
from .plan import Plan
from .solvers.full_order import solve_full_order
from .solvers.separated import separable

#: In full order, each further load takes this share of the memory of its operator.
_LOAD_SHARE = 0.08
#: The most integration sites in a stack on a CPU. With eight times as many, it takes twice as long.
_STACK_SITES = 6e5


@dataclass(eq=False)
class Task:
    """One problem on one grid."""

    problem: DirichletProblem
    #: Equal for problems whose weak forms have the same left-hand side.
    operator: Hashable
    extent: Extent
    plan: Plan
    #: The solution on the grid before, if there was one.
    coarser: FittedField | None


#: Tasks with one operator on one solid.
Job = list[Task]
#: Jobs that differ in their solid alone, and so have equally many tasks.
Stack = list[Job]


def batches(tasks: Sequence[Task], memory: float) -> Iterator[list[int]]:
    """Split tasks into batches that share a solver and fit in `memory` bytes; as positions."""
    positions = {task: k for k, task in enumerate(tasks)}
    for jobs in _jobs_by_solver(tasks):
        batch: list[int] = []
        used = 0.0
        for job in jobs:
            plan = job[0].plan
            per_load = plan.kept_bytes * (1 if isinstance(plan.solver, PGD) else _LOAD_SHARE)
            for part in runs(job, 1 + (memory - plan.bytes) / per_load):
                cost = plan.kept_bytes + per_load * (len(part) - 1)
                # What the batch keeps is counted with a margin of one half.
                if batch and 1.5 * (used + cost) + plan.scratch_bytes > memory:
                    yield batch
                    batch, used = [], 0.0
                batch += [positions[task] for task in part]
                used += cost
        yield batch


def solve_tasks(tasks: Sequence[Task], options: Options, progress: Progress) -> list[GridSolution]:
    """The solution of each task."""
    with progress.timing("geometry"):
        levels = _levels(tasks, options)
    solutions: dict[Task, GridSolution] = {}
    for jobs in _jobs_by_solver(tasks):
        stacks = _stacks(jobs, options)
        with progress.timing("assembly"):
            forms = [_form(stack, levels, options) for stack in stacks]
        results = itertools.chain(*_solve(stacks, forms, options.solver_tol, progress))
        for stack, form in zip(stacks, forms, strict=True):
            solutions.update(_solutions(stack, form, levels, results, options.tol))
    return [solutions[task] for task in tasks]


def field_and_sums(
    form: Form, solid: int, member: int, level: Sampled, v: Array
) -> tuple[FittedField, Sums]:
    """u, and its integrals and fluxes on demand, for one solid and one problem of a form.

    `level` is that of the solid alone, and `v` the solution for it.
    """
    alone = cache(lambda: form.alone(solid))
    sums = Sums(lambda: alone().totals(member, v), lambda: alone().outflow(member, v))
    ansatz = replace(form.ansatzes[member], level=level)
    return FittedField(ansatz, v, torch.is_grad_enabled()), sums


def _jobs_by_solver(tasks: Sequence[Task]) -> list[list[Job]]:
    """Group the tasks into jobs, and the jobs by the call of a solver that they can share."""

    def solver(job: Job) -> Hashable:
        plan = job[0].plan
        columns = 0 if isinstance(plan.solver, PGD) else len(job)
        # All are padded to the largest, so their grids should be within a factor of two.
        size = (max(plan.cells) - 1 | 31).bit_length()
        return len(plan.cells), plan.basis, plan.per_cell, plan.dtype, plan.solver, columns, size

    return grouped(grouped(tasks, lambda x: (id(x.extent), x.plan, x.operator)), solver)


def _most_in_a_stack(task: Task, options: Options) -> float:
    """How many solids may be sampled or integrated at once, on the grid of this task."""
    plan = task.plan
    if plan.cross_rank or options.quadrature or isinstance(options.bff, CustomBFF):
        return 1
    sites = math.prod(plan.cells) * plan.per_cell ** len(plan.cells)
    in_cache = _STACK_SITES / sites if task.extent.box.device.type == "cpu" else math.inf
    return min(in_cache, options.memory / 3 / plan.scratch_bytes)


def _levels(tasks: Sequence[Task], options: Options) -> dict[Task, Level]:
    """Sample each solid once on each of its grids, and the solids of one family together."""

    def family(sharers: list[Task]) -> Hashable:
        extent = sharers[0].extent
        return extent.solid.family, extent.solid.is_distance, extent.corners, sharers[0].plan

    levels: dict[Task, Level] = {}
    for alike in grouped(grouped(tasks, lambda x: (id(x.extent), x.plan)), family):
        plan, grid = alike[0][0].plan, Grid(alike[0][0].extent.box, alike[0][0].plan.cells)
        for run in runs(alike, _most_in_a_stack(alike[0][0], options)):
            solids = [sharers[0].extent.opened for sharers in run]
            if (low_rank := low_rank_of(plan, run[0][0].extent, grid, options)) is None:
                sampled = sample_levels(Family(solids), grid, plan.samples, plan.dtype)
            else:
                sampled = [cross_level(solids[0], grid, plan.samples, plan.dtype, low_rank)]
            levels |= {task: x for sharers, x in zip(run, sampled, strict=True) for task in sharers}
    return levels


def _stacks(jobs: list[Job], options: Options) -> list[Stack]:
    """Group the jobs that differ in their solid alone."""

    def kind(job: Job) -> Hashable:
        # Boundary values that vary are lifted into each solid separately.
        if any(callable(task.problem.value) for task in job):
            return id(job)
        data = [identity_of(x) for task in job for x in (task.problem.source, task.problem.value)]
        task, solid = job[0], job[0].extent.solid
        return task.extent.corners, task.plan, task.operator, solid.voxel, solid.is_distance, *data

    groups = grouped(jobs, kind)
    return [x for alike in groups for x in runs(alike, _most_in_a_stack(alike[0][0], options))]


def _form(stack: Stack, levels: dict[Task, Level], options: Options) -> Form:
    plan, extent = stack[0][0].plan, stack[0][0].extent
    level = Sampled.stack([levels[job[0]].field for job in stack])
    problems = [task.problem for task in stack[0]]
    return build_form(problems, plan, extent, Grid(extent.box, plan.cells), level, options)


def _solve(
    stacks: list[Stack], forms: list[Form], tol: float, progress: Progress
) -> list[list[Result]]:
    """Call the solver. The results have a list for each job, stack after stack."""
    jobs = list(itertools.chain(*stacks))
    solver = jobs[0][0].plan.solver
    with progress.timing("assembly"):
        guesses = dict(itertools.chain(*map(_first_guesses, stacks, forms)))
    if isinstance(solver, PGD):
        modes = [[guesses.get(task) for task in job] for job in jobs]
        return solve_pgd(list(map(separable, forms)), modes, solver, tol, progress)
    starts = None
    if len(guesses) == sum(map(len, jobs)):
        starts = [
            torch.stack([guesses[x] for job in stack for x in job]).unflatten(0, (len(stack), -1))
            for stack in stacks
        ]
    return solve_full_order(forms, starts, solver, tol, progress)


def _first_guesses(stack: Stack, form: Form) -> Iterator[tuple[Task, Any]]:
    """The coarser solutions v, interpolated at the middles of the new basis functions.

    For full order, each is a tensor. For PGD, each is `Modes`, and one in full order gives none.
    """
    solved = [(task, task.coarser) for job in stack for task in job if task.coarser is not None]
    for group in grouped(solved, lambda x: (id(x[1].ansatz.lines), isinstance(x[1].v, Dense))):
        tasks, fields = zip(*group, strict=True)
        rows = fields[0].ansatz.rows([x.centres(form.grid.box).clamp(0, 1) for x in form.lines])
        if not isinstance(tasks[0].plan.solver, PGD):
            arrays = Dense(torch.stack([field.v.full() for field in fields]))
            yield from zip(tasks, arrays.on(rows), strict=True)
        elif isinstance(fields[0].v, Modes):
            by_axis = map(stack_padded, zip(*(field.v.factors for field in fields), strict=True))
            moved = [row.apply(x, 1).unbind() for row, x in zip(rows, by_axis, strict=True)]
            for task, field, *factors in zip(tasks, fields, *moved, strict=True):
                yield task, Modes([x[:, : field.v.factors[0].shape[1]] for x in factors])


def _solutions(
    stack: Stack, form: Form, levels: dict[Task, Level], results: Iterator[Result], tol: float
) -> Iterator[tuple[Task, GridSolution]]:
    """Take the result of each task of a stack from `results`, and make it a solution."""
    tasks = list(itertools.chain(*stack))
    extents, plan = [job[0].extent for job in stack], tasks[0].plan
    estimator = StackEstimator(extents, form, plan.samples, [], [task.coarser for task in tasks])
    for position, (task, result) in enumerate(zip(tasks, results, strict=False)):
        solid, member = divmod(position, len(form.problems))
        field, sums = field_and_sums(form, solid, member, levels[task].field, result.v)
        estimator.fields.append(field)
        name = type(plan.solver).__name__
        solution = GridSolution(
            Report(name, task.plan.reason, plan.cells, tol, **result.report_entries),
            result.error,
            result.converged,
            problem=task.problem,
            plan=task.plan,
            level=levels[task],
            solve_again=result.solve_again,
            field=field,
            sums=sums,
            estimator=estimator,
            position=position,
        )
        yield task, solution
