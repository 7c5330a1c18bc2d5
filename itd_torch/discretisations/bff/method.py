"""The body-fitted method, on ever finer uniform grids."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch

from geometry_models.support.groups import grouped

from ...adaptivity.method import DataLimitError, Estimate, Method, NotReachedError, relative_flux
from ...adaptivity.options import Options
from ...errors import ConvergenceError, HighRankError, UnresolvedError
from ...fields.marks import outlined
from ...fields.record import Record
from ...fields.sums import PointOutflow
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...settings import PGD
from ..extent import Extent
from . import gradients
from .build import build_form
from .estimator import OnGrid
from .forms.base import DirichletProblem
from .grids import RATIO, Grids, extrapolated
from .plan import Plan, make_plan
from .stacks import Task, batches, results_of, solve_tasks

_MOST_BLIND_STEPS = 3
#: A solid that fills less of a larger grid than this is all wall, which cut cells need not resolve.
_THIN_FILL, _THIN_CELLS = 0.15, 1.65e5


class BodyFitted(Method):
    def __init__(
        self,
        form: WeakForm,
        extent: Extent,
        options: Options,
        tracks_gradients: bool,
        cut_cells: Callable[[], Method],
    ) -> None:
        super().__init__(form, extent.solid, options, tracks_gradients)
        problem = DirichletProblem.of(form)
        assert problem is not None
        self.problem, self.extent, self.cut_cells = problem, extent, cut_cells
        self._operator = form.operator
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

    def task(self) -> Task:
        return Task(self.problem, self._operator, self.extent, self.plan(), self.step, self.last)

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        for sharers in grouped(members, lambda member: id(member.extent)):
            # Problems on one geometry refine in step, so that they keep sharing their set-up.
            step = min(member.step for member in sharers)
            for member in sharers:
                member.step = step
        for positions in batches([x.task() for x in members], members[0].options.memory):
            yield [members[k] for k in positions]

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnGrid]:
        grids = " x ".join(map(str, batch[0].plan().cells))
        progress.begin(
            f"{grids} cells" if len(batch) == 1 else f"{len(batch)} problems, {grids} cells"
        )
        found = solve_tasks([x.task() for x in batch], batch[0].options, progress)
        for member, now in zip(batch, found, strict=True):
            if not now.converged and now.plan.cross_rank and member.options.solver is None:
                raise HighRankError(f"{now.report.modes} modes leave an error of {now.error:.1g}")
            if not member.is_tracked:
                now.result.solve_again = None  # frees the operator
        return found

    def estimate(self, now: OnGrid, before: OnGrid | None) -> Estimate:
        if before is None:
            return Estimate(1.0)
        ratio, box = before.step / now.step, now.field.box
        estimate = Estimate(
            max(extrapolated(now.judgement.change, ratio), now.missed_feature_error)
        )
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
        if known is not None and now.missed_feature_error > tol and now.missed:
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
        found, beta = best.warnings(), (best.field.ansatz.beta or 0) * best.field.ansatz.grid.unit
        if self.options.quadrature is not None and beta > self.extent.depth / 4:
            found.append(
                "beta is not far below the depth of the solid. Gauss quadrature misses the kinks "
                "of a distance on its medial axis, which can cost percents on any grid; lower "
                "beta, or leave quadrature out."
            )
        return found

    def outcome(self, best: OnGrid) -> Any:
        return self.form.result._solved(self._record(best))

    def _record(self, best: OnGrid) -> Record:
        field, sums = best.field, best.sums
        if self.is_tracked:
            assert best.result.solve_again is not None
            with torch.enable_grad():
                grid, level = gradients.moving_level(best.level, best.plan, self.extent)
                form = build_form([self.problem], best.plan, self.extent, grid, level, self.options)
                v = gradients.attach(form, best.result.v, best.result.solve_again)
                field, sums = results_of(form, 0, 0, level, v)
        elif self.options.quadrature is not None:
            sums.settle()  # they ask the geometry, which may change later
        dtype, marks = (
            self.options.dtype or torch.float64,
            outlined(self.form.conditions, field.box),
        )
        frame, kind = self.solid.scan_frame, self.form.result._kind
        return Record(field, sums, best.report, dtype, frame, kind, marks=marks)
