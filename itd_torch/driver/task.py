"""One problem on its way from a coarse grid to an accepted solution."""

from collections import defaultdict
from typing import Any

import torch

from ..errors import ConvergenceError, HighRankError, UnresolvedError, UnseenError
from ..lowrank.arrays import Array, Dense, Modes
from ..problem.heat import Poisson
from ..report import Report
from ..settings import PGD
from ..solution import Ledger, ScanFrame, Solution
from ..solvers.result import Result
from ..space.level import Level
from ..terms.bff.form import Form
from ..terms.bff.mixed_form import MixedForm
from . import adjoint
from .build import build_form
from .judgement import Attempt
from .options import Options
from .plan import Kind, Plan, make_plan
from .refinement import RATIO, Ladder, extrapolated
from .survey import Survey

_MOST_BLIND_STEPS = 3
#: A floating piece with fewer nodes is a splinter of a sharp edge.
_SPLINTER = 8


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
        self.timings: dict[str, float] = defaultdict(float)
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
                f"{' x '.join(map(str, plan.cells))} cells need about {plan.bytes / 1e9:.3g} GB, "
                f"and the limit is {self.options.memory_gb:g} GB.{why} Use fewer cells, or raise "
                "memory_gb."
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
            if not isinstance(modes, Modes):
                return None
            return Modes([row.apply(x) for row, x in zip(rows, modes.factors, strict=True)])
        return Dense(v.on(rows))

    def fail(self, error: Exception) -> None:
        """Go another way if there is one."""
        if isinstance(error, HighRankError | ConvergenceError) and self.plan().cross_rank:
            self._leave_low_rank(str(error).rstrip("."))
        elif isinstance(error, UnresolvedError):
            self._look_closer(error)
        elif isinstance(error, ConvergenceError) and self.best is not None:
            self._finish(error)
        else:
            self._end(error)

    def _leave_low_rank(self, obstacle: str) -> None:
        self.obstacle = obstacle
        try:
            self._refuse_unless_it_fits()
        except ValueError as refusal:
            if self.best is None:
                self._end(refusal)
            else:
                self._stop(str(refusal))

    def _look_closer(self, error: UnresolvedError) -> None:
        self._blind_steps += 1
        may_refine = self.options.cells is None and not self.ladder.is_last(self.step)
        is_cheap = self.plan(self.step / 2).bytes < min(self.options.memory, 1e9)
        is_worth_it = is_cheap and self._blind_steps <= _MOST_BLIND_STEPS
        if may_refine and (is_worth_it or not self.ladder.is_trusted(self.step)):
            self.step /= 2
            return
        cells = " x ".join(map(str, self.plan().cells))
        remedy = "Check where it is given, or use" if isinstance(error, UnseenError) else "Use"
        self._end(type(error)(f"{error}, on {cells} cells. {remedy} more cells."))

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
        now = Attempt(self.problem, self.survey, plan, self.step, level, form, result, solution)
        self.best, is_fixed = now, self.options.cells is not None
        estimate, change, harm = result.error if is_fixed else 1.0, 0.0, 0.0
        if before is not None:
            change, harm = now.change_since(before, self.options.watches_flux), now.harm()
            of_grid = extrapolated(change, before.step / now.step, self.kind)
            estimate = min(1.0, max(of_grid, result.error, harm))
        report.error_estimate = estimate
        self.history.append({"cells": list(plan.cells), "error_estimate": estimate})

        if before is not None and self._rejoins_voxels(before, now):
            self.best = before
            before.solution.report.error_estimate = min(1.0, estimate + change)
            self._finish_at_voxels()
        elif not result.converged:
            is_pgd = isinstance(plan.solver, PGD)
            remedy = "the modes, or use FullOrder" if is_pgd else "max_iterations"
            self._stop(f"The solver stopped at {result.error:.1e}. Raise tol or {remedy}.")
        elif is_fixed or (estimate <= tol and self.ladder.is_trusted(self.step)):
            self._finish()
        elif self.ladder.is_last(self.step):
            self._finish_at_voxels()
        else:
            needed = now.missed.width * plan.samples if harm > tol and now.missed else None
            self._refine(None if before is None else estimate, needed)

    def _rejoins_voxels(self, before: Attempt, now: Attempt) -> bool:
        """Between voxel centres, pores that meet at an edge can merge. The voxels have the say."""
        if self.ladder.voxels is None or not self.ladder.is_trusted(before.step):
            return False
        assert isinstance(before.form, MixedForm) and isinstance(now.form, MixedForm)
        return before.form.piece_count != now.form.piece_count

    def _refine(self, estimate: float | None, needed: float | None) -> None:
        """`needed` is the step at which missed features would be seen."""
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
            is_hopeless = not self._fits(max(needed, self.ladder.finest))
        while not self._fits(step) and self.ladder.voxels is None and self.step / step > 1.2:
            step *= 1.03
        if self._fits(step) and not is_hopeless:
            self.step = step
        elif self.step / self.best.plan.per_cell <= self.ladder.voxel and estimate is not None:
            self.best.notes.append("A finer grid would gain a little, and needs more memory_gb.")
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
        report = self.best.solution.report
        missed = f"tol={report.tol:g} was not reached"
        estimate = f"the error estimate is {report.error_estimate:.1e}"
        self._finish(
            ConvergenceError(" ".join([f"{missed}: {estimate}.", *self.best.warnings(), remedy]))
        )

    def _finish(self, error: ConvergenceError | None = None) -> None:
        assert self.best is not None
        best, solution = self.best, self.best.solution
        report = solution.report
        report.converged, report.levels = error is None, self.history
        report.warnings = [*self.problem.geometry._notes, *best.warnings()]
        report.timings = dict(self.timings)
        if isinstance(best.form, MixedForm):
            if (islands := best.form.islands) is not None:
                is_allowed = self.problem.geometry._voxel is not None or self.options.watches_flux
                if not is_allowed and islands.largest >= _SPLINTER and error is None:
                    raise ValueError(
                        "Nothing fixes the level of u in the piece of the solid at "
                        f"{islands.place}. Give it a Dirichlet or Robin condition, or remove it."
                    )
                report.islands = islands.count
                report.warnings.append(
                    f"Left out {islands.count} floating islands ({islands.share:.2%} of the "
                    "volume), which no Dirichlet or Robin condition reaches."
                )
            solution._is_bridged = best.form.is_bridged
        if self.needs_gradient:
            solution = self._differentiable(best)
        if isinstance(best.form, MixedForm):
            report.balance = solution._balance()
        elif self.kind == "gauss":
            solution._ledger.settle()  # its sums ask the geometry, which may change later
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
