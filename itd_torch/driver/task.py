"""One problem on its way from a coarse grid to an accepted solution."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..discrete.form import Form
from ..discrete.level import Level, interior_places
from ..discrete.mixed_form import MixedForm
from ..errors import ConvergenceError, HighRankError, UnresolvedError, UnseenError
from ..lowrank.arrays import Array, Dense, Modes
from ..problem import Poisson, values_at
from ..report import Report
from ..settings import PGD, BSpline
from ..solution import Ledger, ScanFrame, Solution
from ..solvers.result import Result
from . import adjoint
from .build import build_form
from .options import Options
from .plan import Kind, Plan, make_plan
from .refinement import RATIO, Ladder, extrapolated
from .survey import Survey
from .thin_features import Missed, find_missed

_PROBES = 1500
_MOST_BLIND_STEPS = 3
#: A floating piece with fewer nodes is a splinter of a sharp edge.
_SPLINTER = 8


@dataclass
class Attempt:
    """A solution on one grid."""

    plan: Plan
    step: float
    level: Level
    form: Form
    member: int
    result: Result
    solution: Solution
    notes: list[str] = field(default_factory=list)


class Task:
    def __init__(
        self, problem: Poisson, kind: Kind, survey: Survey, options: Options, tracks: bool
    ) -> None:
        self.problem, self.kind, self.survey, self.options = problem, kind, survey, options
        self.needs_gradient = tracks and adjoint.needs_gradient(problem, survey)
        if self.needs_gradient and kind == "gauss":
            raise ValueError(
                "Gradients need the default quadrature; or solve under torch.no_grad()."
            )
        self.ladder = Ladder(kind, survey, options)
        self.step = self.ladder.first
        self.obstacle = "gradients need its fields in full" if self.needs_gradient else None
        self.best: Attempt | None = None
        self.outcome: Solution | Exception | None = None
        self.timings: Counter[str] = Counter()
        self.history: list[dict[str, Any]] = []
        self._blind_steps = 0
        if options.cells is not None:
            self._refuse_unless_it_fits()
        elif self.ladder.voxels is not None:
            self._refuse_unless_it_fits(self.ladder.voxel)
        else:
            # Two grids make an estimate, so the second must fit as well.
            while not self._fits(self.step / RATIO) and self.step < max(self.ladder.sides) / 3:
                self.step *= 1.1

    def plan(self, step: float | None = None) -> Plan:
        cells = self.ladder.cells(step or self.step)
        return make_plan(self.kind, cells, self.survey, self.options, self.obstacle)

    def _fits(self, step: float) -> bool:
        return self.plan(step).bytes <= self.options.memory

    def _refuse_unless_it_fits(self, step: float | None = None) -> None:
        plan = self.plan(step)
        if plan.bytes > self.options.memory:
            why = f" PGD cannot keep to low rank, since {self.obstacle}." if self.obstacle else ""
            raise ValueError(
                f"{' x '.join(map(str, plan.cells))} cells need about {plan.bytes / 1e9:.3g} GB, and the "
                f"limit is {self.options.memory_gb:g} GB.{why} Use fewer cells, or raise memory_gb."
            )

    def first_guess(self, form: Form) -> Array | None:
        """The coarser solution, in the new basis."""
        if self.best is None:
            return None
        v, lines = self.best.solution._v, self.best.form.lines
        rows = [
            old.rows(new.centres(form.grid.box).clamp(0, 1))
            for old, new in zip(lines, form.lines, strict=True)
        ]
        if isinstance(self.plan().solver, PGD):
            modes = self.best.result.v
            return (
                Modes([r.apply(f) for r, f in zip(rows, modes.factors, strict=True)])
                if isinstance(modes, Modes)
                else None
            )
        return Dense(v.on(rows))

    def fail(self, error: Exception) -> None:
        """Go another way if there is one."""
        was_low_rank = self.plan().cross_rank > 0
        if isinstance(error, HighRankError) or (
            was_low_rank and isinstance(error, ConvergenceError)
        ):
            self.obstacle = str(error).rstrip(".")
            try:
                self._refuse_unless_it_fits()
            except ValueError as refusal:
                self._stop(str(refusal)) if self.best else self._end(refusal)
        elif isinstance(error, UnresolvedError):
            self._blind_steps += 1
            may_refine = self.options.cells is None and not self.ladder.is_last(self.step)
            if (
                may_refine
                and self._blind_steps <= _MOST_BLIND_STEPS
                and self.plan(self.step / 2).bytes < min(self.options.memory, 1e9)
            ) or (not self.ladder.is_trusted(self.step) and may_refine):
                self.step /= 2
            else:
                cells = " x ".join(map(str, self.plan().cells))
                remedy = (
                    "Check where it is given, or"
                    if isinstance(error, UnseenError)
                    else "The solid is too thin for them:"
                )
                self._end(type(error)(f"{error}, on {cells} cells. {remedy} use more cells."))
        else:
            if isinstance(error, ConvergenceError) and self.best is not None:
                error.solution = self.best.solution
                self.best.solution.report.converged = False
            self._end(error)

    def _end(self, outcome: Solution | Exception) -> None:
        self.outcome, self.best = outcome, None

    def accept(self, plan: Plan, level: Level, form: Form, member: int, result: Result) -> None:
        """Judge a solution, and end or choose the next grid."""
        tol, before = self.options.tol, self.best
        if not result.converged and plan.cross_rank and self.options.solver is None:
            self.fail(
                HighRankError(f"{result.facts['modes']} modes leave an error of {result.error:.1g}")
            )
            return
        report = Report(type(plan.solver).__name__, plan.reason, plan.cells, tol, **result.facts)
        solution = self._solution(form, member, result.v, report)
        self.best = now = Attempt(plan, self.step, level, form, member, result, solution)
        missed = self._missed(now)
        estimate = result.error
        if self.options.cells is None:
            places = interior_places(level.field, _PROBES)
            points = form.grid.world(places[form.is_solved(places)])
            change = math.inf if before is None else self._change(before, now, points)
            ratio = RATIO if before is None else before.step / now.step
            estimate = min(1.0, max(extrapolated(change, ratio, self.kind), result.error))
            harm = self._harm(missed, now, points)
            estimate = max(estimate, harm)
        report.error_estimate = estimate
        self.history.append({"cells": list(plan.cells), "error_estimate": estimate})

        if before is not None and self._rejoins_voxels(before, now):
            self.best = before
            before.solution.report.error_estimate = min(1.0, estimate + change)
            self._finish_at_voxels()
        elif not result.converged:
            remedy = (
                "max_modes, or use FullOrder" if isinstance(plan.solver, PGD) else "max_iterations"
            )
            self._stop(
                f"The solver stopped at an error of {result.error:.1e}. Raise tol or {remedy}."
            )
        elif self.options.cells is not None or (
            estimate <= tol and before and self.ladder.is_trusted(self.step)
        ):
            self._finish()
        elif self.ladder.is_last(self.step):
            self._finish_at_voxels()
        else:
            needed = (
                missed.width / 1.5 * (1 if plan.per_cell == 1 else 2)
                if missed and harm > tol
                else None
            )
            self._refine(None if before is None else estimate, needed)

    def _rejoins_voxels(self, before: Attempt, now: Attempt) -> bool:
        """Between voxel centres, pores that meet at an edge can merge. The voxels have the say."""
        if self.ladder.voxels is None or not self.ladder.is_trusted(before.step):
            return False
        assert isinstance(before.form, MixedForm) and isinstance(now.form, MixedForm)
        return before.form.piece_count != now.form.piece_count

    def _refine(self, estimate: float | None, needed: float | None) -> None:
        assert self.best is not None
        step = self.ladder.after(self.step, estimate)
        # Even at third order, the tolerance takes this step.
        hopeful = self.step * (self.options.tol / (estimate or self.options.tol)) ** (1 / 3)
        is_hopeless = (
            needed is None
            and len(self.history) > 2
            and not self._fits(max(hopeful, self.ladder.finest))
        )
        if needed is not None and estimate is not None:
            is_hopeless = not self._fits(max(1.5 * needed, self.ladder.finest))
        while not self._fits(step) and self.ladder.voxels is None and self.step / step > 1.2:
            step *= 1.03
        if self._fits(step) and not is_hopeless:
            self.step = step
        elif self.step / self.best.plan.per_cell <= self.ladder.voxel and estimate is not None:
            self._finish_at_voxels()
        else:
            self._stop(
                f"A grid that meets it does not fit in {self.options.memory_gb:g} GB. Raise tol or "
                "memory_gb, or fix cells."
            )

    def _solution(self, form: Form, member: int, v: Array, report: Report) -> Solution:
        v = form.complete(v)
        ledger = Ledger(lambda: form.totals(member, v), lambda: form.outflow(member, v))
        frame = ScanFrame.of(self.problem.geometry)
        return Solution(
            form.ansatzes[member], v, ledger, report, self.options.dtype or torch.float64, frame
        )

    def _size(self, attempt: Attempt, values: Tensor) -> float:
        """Of u, or of its rise over the boundary's level if that is less."""
        rise = (values - attempt.form.ansatzes[attempt.member].offset).square().mean().sqrt()
        whole = values.square().mean().sqrt()
        return max(float(torch.minimum(rise, whole)), 1e-9 * float(whole), 1e-300)

    def _change(self, before: Attempt, now: Attempt, points: Tensor) -> float:
        kept = points[before.form.is_solved(before.form.grid.places(points))]
        if not len(kept):
            return 1.0
        old, new = (attempt.solution._values(kept) for attempt in (before, now))
        change = float((new - old).square().mean().sqrt()) / self._size(now, new)
        if self.options.watches_flux and isinstance(now.form, MixedForm) and now.form.is_bridged:
            earlier, later = (
                float(a.solution.flux(self.problem.boundary[0].on)) for a in (before, now)
            )
            change = max(change, abs(earlier / later - 1))
        return change

    def _missed(self, attempt: Attempt) -> Missed | None:
        plan, grid, geometry = attempt.plan, attempt.form.grid, self.survey.geometry
        step = grid.unit / plan.samples
        if geometry._voxel is not None and (
            step <= 1.01 * max(geometry._voxel) or not geometry._is_distance
        ):
            return None
        is_wide = plan.kind == "mixed" and plan.basis != BSpline(1)
        clearance = attempt.form.lines[0].width * grid.unit if is_wide else 0.0
        missed = find_missed(self.survey, attempt.form.ansatzes[attempt.member], step, clearance)
        for name, share in (("walls", missed.walls), ("gaps", missed.gaps)) if missed else ():
            if missed and share:
                attempt.notes.append(
                    f"The grid misses thin {name}, about {missed.width:.2g} wide, on {share:.1%} of "
                    "the boundary; more cells would capture them."
                )
        return missed

    def _harm(self, missed: Missed | None, attempt: Attempt, points: Tensor) -> float:
        """The error that missed features may cause, which two grids that both miss them hide."""
        condition = self.problem._uniform_condition
        if missed is None:
            return 0.0
        if condition is None:
            return min(1.0, 2 * (missed.walls + missed.gaps))
        if not missed.gaps:
            return 0.0  # in a thin wall that is held on both sides, u is next to its boundary value
        # By the maximum principle, what u is off by on the true boundary bounds its error.
        off = attempt.solution._values(missed.gap_points) - values_at(
            condition.value, missed.gap_points, "boundary"
        )
        size = self._size(attempt, attempt.solution._values(points))
        return min(1.0, 0.5 * float((off.square().mean() * missed.gaps).sqrt()) / size)

    def _finish_at_voxels(self) -> None:
        assert self.best is not None
        report = self.best.solution.report
        report.data_limited = True
        self.best.notes.append(
            f"The scan's voxels are the limit: the grid is as fine as the data, and the error "
            f"estimate is {report.error_estimate:.1e} where tol is {report.tol:g}."
        )
        self._finish()

    def _stop(self, remedy: str) -> None:
        assert self.best is not None
        report, notes = self.best.solution.report, self.best.notes
        message = f"tol={report.tol:g} was not reached: the error estimate is {report.error_estimate:.1e}."
        self._finish(ConvergenceError(" ".join([message, *notes, remedy])))

    def _finish(self, error: ConvergenceError | None = None) -> None:
        assert self.best is not None
        best, solution = self.best, self.best.solution
        report = solution.report
        report.converged, report.levels = error is None, self.history
        report.warnings = [*self.problem.geometry._notes, *best.notes]
        report.timings = dict(self.timings)
        if isinstance(best.form, MixedForm):
            if (islands := best.form.islands) is not None:
                is_allowed = self.problem.geometry._voxel is not None or self.options.watches_flux
                if not is_allowed and islands.largest >= _SPLINTER and error is None:
                    raise ValueError(
                        f"Nothing fixes the level of u in the piece of the solid at {islands.place}. "
                        "Give it a Dirichlet or Robin condition, or remove it."
                    )
                report.islands = islands.count
                report.warnings.append(
                    f"Left out {islands.count} floating islands ({islands.share:.2%} of the volume), "
                    "which no Dirichlet or Robin condition reaches."
                )
            solution._is_bridged = best.form.is_bridged
        if self.needs_gradient:
            solution = self._differentiable(best)
        if isinstance(best.form, MixedForm):
            report.balance = solution._balance()
        if error is not None:
            error.solution = solution
        self._end(error or solution)

    def _differentiable(self, best: Attempt) -> Solution:
        assert best.result.solve_again is not None
        with torch.enable_grad():
            grid, level = adjoint.moving_level(best.level, best.plan, self.survey)
            form = build_form([self.problem], best.plan, self.survey, grid, level, self.options)
            v = adjoint.attach(form, best.result.v, best.result.solve_again)
            solution = self._solution(form, 0, v, best.solution.report)
        solution._ledger.tracks_gradients, solution._is_bridged = True, best.solution._is_bridged
        return solution
