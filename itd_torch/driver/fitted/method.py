"""The body-fitted method: what can share a level set, an operator or a batch, does."""

import math
from collections.abc import Callable, Hashable, Iterator

import torch

from ...errors import ConvergenceError, HighRankError, UnresolvedError
from ...fields.fitted import FittedField
from ...fields.record import Record
from ...lowrank.arrays import Array, Dense, Modes
from ...operators.separated import separable
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import PGD
from ...solutions.base import Solution
from ...solutions.kinds import newly_solved
from ...solvers.full_order import solve_full_order
from ...solvers.pgd import solve_pgd
from ...solvers.result import Result
from ...space.grid import Grid
from ...space.level import Level, cross_level, sample_levels
from ...terms.bff.form import FixedProblem, Form
from ...terms.marks import outlined
from ...terms.sums import PointOutflow, Sums
from ..method import DataLimitError, Estimate, Method, NotReachedError, grouped, relative_flux
from ..options import Options
from . import gradients
from .build import build_form, low_rank_of
from .extent import Extent
from .grids import RATIO, Grids, extrapolated
from .judging import OnGrid
from .plan import Plan, make_plan

_MOST_BLIND_STEPS = 3
#: A solid that fills less of a larger grid than this is all wall, which cut cells need not resolve.
_THIN_FILL, _THIN_CELLS = 0.15, 5e5
#: Of an operator's memory, for each further load.
_LOAD_SHARE = 0.08


class BodyFitted(Method):
    def __init__(
        self,
        form: WeakForm,
        extent: Extent,
        options: Options,
        tracks: bool,
        cut_cells: Callable[[], Method],
    ) -> None:
        super().__init__(form, extent.solid, options, tracks)
        problem = FixedProblem.of(form)
        assert problem is not None
        self.problem, self.extent, self.cut_cells = problem, extent, cut_cells
        self.is_tracked = self.needs_gradient(extent.inside[:2])
        if self.is_tracked and options.quadrature is not None:
            raise ValueError(
                "Gradients need the default quadrature; or solve under torch.no_grad()."
            )
        self.grids = Grids(extent, options)
        self.step = self.grids.first
        self.last: OnGrid | None = None
        #: Why the low-rank path is closed, if it is.
        self.obstacle = "gradients need its fields in full" if self.is_tracked else None
        self._solves = self._blind_steps = 0

    def suited(self) -> Method:
        """Itself on a first grid that fits; or cut cells, for a thin solid in a large box."""
        options, plan = self.options, self.plan()
        is_free = not any((options.cells, options.bff, options.quadrature, options.basis))
        is_thin = self.extent.fill < _THIN_FILL and math.prod(plan.cells) > _THIN_CELLS
        if is_free and is_thin and not isinstance(options.solver, PGD) and self.solid.has_facets:
            return self.cut_cells()
        if options.cells is not None:
            self._refuse_unless_it_fits()
        # Two grids make an estimate, so the second must fit as well.
        while (
            options.cells is None
            and not self._fits(self.step / RATIO)
            and self.step < max(self.grids.sides) / 3
        ):
            self.step *= 1.1
        return self

    def plan(self, step: float | None = None) -> Plan:
        return make_plan(
            self.grids.cells(step or self.step), self.extent, self.options, self.obstacle
        )

    def _fits(self, step: float) -> bool:
        return self.plan(step).bytes <= self.options.memory

    def _refuse_unless_it_fits(self) -> None:
        if (plan := self.plan()).bytes > self.options.memory:
            why = f" PGD cannot keep to low rank, since {self.obstacle}." if self.obstacle else ""
            raise self.options.too_large(plan.cells, plan.bytes, why)

    def _operator(self) -> Hashable:
        return id(self.extent), self.plan(), self.form.operator

    @classmethod
    def batches(cls, members: "Job") -> Iterator["Job"]:
        for sharers in grouped(members, lambda member: id(member.extent)):
            # Problems on one geometry refine in step, so that they keep sharing their set-up.
            step = min(member.step for member in sharers)
            for member in sharers:
                member.step = step
        for jobs in grouped(grouped(members, cls._operator), _batch):
            for chunk in _chunks(jobs):
                yield [member for job in chunk for member in job]

    @classmethod
    def solve(cls, batch: "Job", progress: Progress) -> list[OnGrid]:
        grids = " x ".join(map(str, batch[0].plan().cells))
        progress.begin(
            f"{grids} cells" if len(batch) == 1 else f"{len(batch)} problems, {grids} cells"
        )
        found: dict[int, OnGrid] = {}
        for jobs in grouped(grouped(batch, cls._operator), _batch):
            found |= _solve(jobs, progress)
        return [found[id(member)] for member in batch]

    def first_guess(self, form: Form) -> Array | None:
        """The coarser solution, in the new basis."""
        if self.last is None:
            return None
        lines = zip(self.last.form.lines, form.lines, strict=True)
        rows = [old.rows(new.centres(form.grid.box).clamp(0, 1)) for old, new in lines]
        if not isinstance(self.plan().solver, PGD):
            return Dense(self.last.field.v.on(rows))
        if not isinstance(modes := self.last.result.v, Modes):
            return None
        return Modes([row.apply(x) for row, x in zip(rows, modes.factors, strict=True)])

    def approximation(self, level: Level, form: Form, member: int, result: Result) -> OnGrid:
        plan = self.plan()
        if not result.converged and plan.cross_rank and self.options.solver is None:
            raise HighRankError(
                f"{result.facts['modes']} modes leave an error of {result.error:.1g}"
            )
        if not self.is_tracked:
            result.solve_again = None  # frees the operator
        report = Report(
            type(plan.solver).__name__, plan.reason, plan.cells, self.options.tol, **result.facts
        )
        given = self.problem, self.extent, plan, self.step, level, form, result
        return OnGrid(
            report, result.error, result.converged, *given, *_results(form, member, result.v)
        )

    def estimate(self, now: OnGrid, before: OnGrid | None) -> Estimate:
        if before is None:
            return Estimate(1.0)
        ratio, box = before.step / now.step, now.field.box
        estimate = Estimate(max(extrapolated(now.change_since(before), ratio), now.harm))
        for on in self.options.fluxes:
            flux, earlier = (float(x.sums.flux(on, box)) for x in (now, before))
            outflow = now.sums.outflow
            noise = outflow.noise(on, box) if isinstance(outflow, PointOutflow) else 0.0
            error = max(extrapolated(abs(flux - earlier), ratio), noise)
            estimate.fluxes.append(relative_flux(error, flux, now.sums.passing))
        return estimate

    def refine(self, now: OnGrid, estimate: Estimate) -> Method:
        if self.grids.is_last(self.step):
            raise DataLimitError
        tol, known = self.options.tol, None if self.last is None else estimate.worst
        self.last, self._solves = now, self._solves + 1
        step = self.grids.after(self.step, known)
        # Even at third order, the tolerance takes this step.
        hopeful = self.step * (tol / (known or tol)) ** (1 / 3)
        is_hopeless = self._solves > 2 and not self._fits(max(hopeful, self.grids.finest))
        if known is not None and now.harm > tol and now.missed:
            is_hopeless = not self._fits(
                max(now.missed.width * now.plan.samples, self.grids.finest)
            )
        while not self._fits(step) and self.step / step > 1.2:
            step *= 1.03
        if self._fits(step) and not is_hopeless:
            self.step = step
            return self
        if self.step / now.plan.per_cell <= self.grids.voxel and known is not None:
            raise DataLimitError("A finer grid would gain a little, and needs more memory_gb.")
        raise NotReachedError(
            f"A grid that meets it does not fit in {self.options.memory_gb:g} GB. Raise tol or "
            "memory_gb, or fix cells."
        )

    def recover(self, error: Exception) -> Method:
        if isinstance(error, HighRankError | ConvergenceError) and self.plan().cross_rank:
            self.obstacle = str(error).rstrip(".")
            try:
                self._refuse_unless_it_fits()
            except ValueError as refusal:
                raise refusal if self.last is None else NotReachedError(refusal) from None
            return self
        if isinstance(error, UnresolvedError):
            self._blind_steps += 1
            may_refine = self.options.cells is None and not self.grids.is_last(self.step)
            is_cheap = self.plan(self.step / 2).bytes < min(self.options.memory, 1e9)
            if may_refine and is_cheap and self._blind_steps <= _MOST_BLIND_STEPS:
                self.step /= 2
                return self
            cells = " x ".join(map(str, self.plan().cells))
            raise UnresolvedError(f"{error}, on {cells} cells. Use more cells.")
        raise NotReachedError(error) if isinstance(error, ConvergenceError) else error

    def warnings(self, best: OnGrid) -> list[str]:
        found, beta = best.warnings(), (best.field.ansatz.beta or 0) * best.form.grid.unit
        if self.options.quadrature is not None and beta > self.extent.depth / 4:
            found.append(
                "beta is not far below the depth of the solid. Gauss quadrature misses the kinks "
                "of a distance on its medial axis, which can cost percents on any grid; lower "
                "beta, or leave quadrature out."
            )
        return found

    def outcome(self, best: OnGrid) -> Solution:
        return newly_solved(self._record(best))

    def _record(self, best: OnGrid) -> Record:
        field, sums = best.field, best.sums
        if self.is_tracked:
            assert best.result.solve_again is not None
            with torch.enable_grad():
                grid, level = gradients.moving_level(best.level, best.plan, self.extent)
                form = build_form([self.problem], best.plan, self.extent, grid, level, self.options)
                field, sums = _results(
                    form, 0, gradients.attach(form, best.result.v, best.result.solve_again)
                )
        elif self.options.quadrature is not None:
            sums.settle()  # they ask the geometry, which may change later
        dtype, marks = self.options.dtype or torch.float64, outlined(self.form.walls, field.box)
        return Record(field, sums, best.report, dtype, self.solid.scan_frame, marks=marks)


#: Problems with one operator.
Job = list[BodyFitted]


def _results(form: Form, member: int, v: Array) -> tuple[FittedField, Sums]:
    v = form.complete(v)
    sums = Sums(lambda: form.totals(member, v), lambda: form.outflow(member, v))
    return FittedField(form.ansatzes[member], v, torch.is_grad_enabled()), sums


def _batch(job: Job) -> Hashable:
    plan = job[0].plan()
    columns = 0 if isinstance(plan.solver, PGD) else len(job)
    # Members are padded to the largest, so they should be of a size.
    size = max(plan.cells).bit_length()
    return len(plan.cells), plan.basis, plan.per_cell, plan.dtype, plan.solver, columns, size


def _chunks(jobs: list[Job]) -> Iterator[list[Job]]:
    chunk: list[Job] = []
    used, memory = 0.0, jobs[0][0].options.memory
    for job in jobs:
        plan = job[0].plan()
        share = plan.kept_bytes * (1 if isinstance(plan.solver, PGD) else _LOAD_SHARE)
        most = max(1, 1 + int((memory - plan.bytes) / share))
        for start in range(0, len(job), most):
            part = job[start : start + most]
            cost = plan.kept_bytes + share * (len(part) - 1)
            if chunk and 1.5 * (used + cost) + plan.scratch_bytes > memory:
                yield chunk
                chunk, used = [], 0.0
            chunk.append(part)
            used += cost
    yield chunk


def _levels(jobs: list[Job]) -> list[Level]:
    def key(member: BodyFitted) -> Hashable:
        return id(member.extent), member.plan()

    def family(member: BodyFitted) -> Hashable:
        plan = member.plan()
        return (
            member.solid.family,
            *member.extent.box.flatten().tolist(),
            plan.cells,
            plan.cross_rank,
        )

    found: dict[Hashable, Level] = {}
    for members in grouped({key(job[0]): job[0] for job in jobs}.values(), family):
        plan = members[0].plan()
        grid, levels = Grid(members[0].extent.box, plan.cells), []
        if not plan.cross_rank:
            levels = sample_levels(
                [m.extent.opened for m in members], grid, plan.samples, plan.dtype
            )
        for member in members:
            if (low_rank := low_rank_of(plan, member.extent, grid, member.options)) is not None:
                levels.append(
                    cross_level(member.extent.opened, grid, plan.samples, plan.dtype, low_rank)
                )
        found.update(zip(map(key, members), levels, strict=True))
    return [found[key(job[0])] for job in jobs]


def _solve(jobs: list[Job], progress: Progress) -> dict[int, OnGrid]:
    options, solver = jobs[0][0].options, jobs[0][0].plan().solver
    with progress.timing("geometry"):
        levels = _levels(jobs)
    with progress.timing("assembly"):
        forms = []
        for job, level in zip(jobs, levels, strict=True):
            plan, extent, problems = (
                job[0].plan(),
                job[0].extent,
                [member.problem for member in job],
            )
            forms.append(
                build_form(
                    problems, plan, extent, Grid(extent.box, plan.cells), level.field, options
                )
            )
        guesses = [
            [m.first_guess(form) for m in job] for job, form in zip(jobs, forms, strict=True)
        ]
    if isinstance(solver, PGD):
        modes = [[g if isinstance(g, Modes) else None for g in row] for row in guesses]
        results = solve_pgd(
            list(map(separable, forms)), modes, solver, options.solver_tol, progress
        )
    else:
        dense = [[g.values for g in row if isinstance(g, Dense)] for row in guesses]
        has_all = sum(map(len, dense)) == sum(map(len, jobs))
        starts = [torch.stack(row) for row in dense] if has_all else None
        results = solve_full_order(forms, starts, solver, options.solver_tol, progress)
    return {
        id(member): member.approximation(level, form, position, result)
        for job, level, form, row in zip(jobs, levels, forms, results, strict=True)
        for position, (member, result) in enumerate(zip(job, row, strict=True))
    }
