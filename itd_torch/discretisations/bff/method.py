"""The body-fitted method in the adaptive loop: ever finer uniform grids, until `tol` holds.

A grid is named by its step, the length of a cell in the world. The error on a grid is estimated
from the change of u since the grid before, so two or more are solved unless `cells` is fixed.

A member is one of the problems that are solved together.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Any, Self

import torch

from geometry_models.support.groups import grouped

from ...adaptivity.extrapolation import first_order_error
from ...adaptivity.method import DataLimitError, Estimate, Method, NotReachedError, relative_flux
from ...adaptivity.options import Options
from ...errors import ConvergenceError, HighRankError, UnresolvedError
from ...fields.marks import outlined
from ...fields.record import Record
from ...fields.sums import PointOutflow, Sums
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...settings import PGD
from ..extent import Extent
from .estimator import GridSolution
from .field import FittedField
from .forms.base import DirichletProblem
from .gradients import tracked_solutions
from .grids import RATIO, Grids
from .plan import Plan, make_plan
from .stacks import Task, batches, solve_tasks

#: The most times that the step is halved because the grid does not see the solid at all.
_MOST_HALVINGS = 3
#: A solid that fills less than this share of its box is thin.
_THIN_FILL = 0.15
#: A thin solid whose first grid has more cells than this goes to cut cells, which need not resolve
#: the thickness of its walls.
_THIN_CELLS = 1.65e5


class BodyFitted(Method):
    """One problem that `DirichletProblem.of` accepts, and the grid that it is solved on next."""

    def __init__(
        self,
        form: WeakForm,
        extent: Extent,
        options: Options,
        tracks_gradients: bool,
        cut_cells: Callable[[], Method],
    ) -> None:
        """`cut_cells` makes the method that takes over if the solid is thin."""
        super().__init__(form, extent.solid, options, tracks_gradients)
        problem = DirichletProblem.of(form)
        assert problem is not None
        self.problem, self.extent, self.cut_cells = problem, extent, cut_cells
        self._operator = form.operator
        #: Whether autograd is on, and the problem depends on a tensor that requires a gradient.
        self.is_tracked = self.needs_gradient(extent.inside[:2])
        if self.is_tracked and options.quadrature is not None:
            raise ValueError(
                "Gradients need the default quadrature; or solve under torch.no_grad()."
            )
        self.grids = Grids(extent, options)
        self.step = self.grids.first
        #: The solution on the grid before, and the steps of all grids that were refined.
        self.coarser: FittedField | None = None
        self.coarser_steps: list[float] = []
        #: Why cross approximation is ruled out, if it is.
        self.obstacle = "gradients need its fields in full" if self.is_tracked else None
        self._halvings = 0
        #: Gives the field and the sums on the last grid with their gradients.
        self._tracked: Callable[[], tuple[FittedField, Sums]] | None = None

    def suited(self) -> Method:
        """The method to begin with: this one on a first grid that fits in memory, or cut cells."""
        options = self.options
        is_free = not any((options.cells, options.bff, options.quadrature, options.basis))
        is_thin = self.extent.fill < _THIN_FILL and math.prod(self.plan().cells) > _THIN_CELLS
        if is_free and is_thin and not isinstance(options.solver, PGD) and self.solid.has_facets:
            return self.cut_cells()
        if options.cells is not None and not self._fits(self.step):
            raise self._too_large()
        # Two grids make an estimate, so the second must fit as well.
        while (
            options.cells is None
            and not self._fits(self.step / RATIO)
            and self.step < max(self.grids.sides) / 3
        ):
            # Coarsen by 10% at a time.
            self.step *= 1.1
        return self

    def plan(self, step: float | None = None) -> Plan:
        """The plan for the grid with this step; by default, for the current grid."""
        cells = self.grids.cells(step or self.step)
        return make_plan(cells, self.extent, self.options, self.obstacle)

    def _fits(self, step: float) -> bool:
        return self.plan(step).bytes <= self.options.memory

    def _too_large(self) -> ValueError:
        """The error that refuses the current grid for lack of memory."""
        why = f" PGD cannot keep to low rank, since {self.obstacle}." if self.obstacle else ""
        return self.options.too_large(self.plan().cells, self.plan().bytes, why)

    def _task(self) -> Task:
        return Task(self.problem, self._operator, self.extent, self.plan(), self.coarser)

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        """The groups that are solved together. Problems on one geometry are first put on the finest
        of their grids, so that they keep sharing their set-up."""
        for sharers in grouped(members, lambda member: id(member.extent)):
            step = min(member.step for member in sharers)
            for member in sharers:
                member.step = step
        # Members that climb one ladder wait for those below them, so each grid is solved once.
        lowest = max((x.step for x in members if x.grids.has_rungs), default=0)
        members = [x for x in members if not x.grids.has_rungs or x.step > 0.99 * lowest]
        for positions in batches([x._task() for x in members], members[0].options.memory):
            yield [members[k] for k in positions]

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[GridSolution]:
        """Solve each on its current grid. If PGD was not asked for and fails to converge, this
        raises `HighRankError`, from which `recover` goes on in full order."""
        cells = " x ".join(map(str, batch[0].plan().cells)) + " cells"
        progress.begin(cells if len(batch) == 1 else f"{len(batch)} problems, {cells}")
        solutions = solve_tasks([x._task() for x in batch], batch[0].options, progress)
        for member, now in zip(batch, solutions, strict=True):
            if not now.converged and now.plan.cross_rank and member.options.solver is None:
                raise HighRankError(f"{now.report.modes} modes leave an error of {now.error:.1g}")
            if not member.is_tracked:
                now.solve_again = None  # frees the operator
        tracked = [(x, now) for x, now in zip(batch, solutions, strict=True) if x.is_tracked]
        for group in grouped(tracked, lambda pair: pair[0]._graph_key(pair[1])):
            members, found = zip(*group, strict=True)
            extents = [x.extent for x in members]
            together = cache(partial(tracked_solutions, found, extents, batch[0].options))
            for k, member in enumerate(members):
                member._tracked = partial(lambda shared, row: shared()[row], together, k)
        return solutions

    def _graph_key(self, now: GridSolution) -> Hashable:
        """Equal for members that can share their graph: those of one stack that seem to end on this
        grid, and that need gradients by their level alone."""
        ends = self.options.cells is not None or self._error(now) <= self.options.tol
        is_apart = self.solid.bounds.requires_grad or self.data_need_gradient(
            self.extent.inside[:2]
        )
        if is_apart or not ends:
            return id(self)
        return id(now.estimator), now.position % len(now.estimator.form.problems)

    def _error(self, now: GridSolution) -> float:
        """The relative error of u, from its change since the grid before."""
        if not self.coarser_steps:
            return 1.0
        ratio = self.coarser_steps[-1] / self.step
        return max(first_order_error(now.comparison.change, ratio), now.missed_feature_error)

    def estimate(self, now: GridSolution, before: GridSolution | None) -> Estimate:
        """The relative errors of u and of the requested fluxes, by Richardson extrapolation."""
        if before is None:
            return Estimate(1.0)
        ratio, box = self.coarser_steps[-1] / self.step, now.field.box
        flux_errors = []
        for on in self.options.fluxes:
            flux, earlier = (float(x.sums.flux(on, box)) for x in (now, before))
            outflow = now.sums.outflow
            noise = outflow.noise(on, box) if isinstance(outflow, PointOutflow) else 0.0
            error = max(first_order_error(abs(flux - earlier), ratio), noise)
            flux_errors.append(relative_flux(error, flux, now.sums.passing))
        return Estimate(self._error(now), flux_errors)

    def refine(self, now: GridSolution, estimate: Estimate) -> Method:
        """Go on to a finer grid, unless none that fits in memory can be hoped to meet `tol`."""
        if self.grids.is_last(self.step):
            raise DataLimitError
        tol, error = self.options.tol, None if self.coarser is None else estimate.worst
        self.coarser = now.field
        self.coarser_steps.append(self.step)
        # Even at third order, meeting the tolerance takes a step this short.
        needed = self.step * (tol / (error or tol)) ** (1 / 3)
        is_hopeless = len(self.coarser_steps) > 2 and not self._fits(max(needed, self.grids.finest))
        if error is not None and now.missed_feature_error > tol and now.missed:
            needed = now.missed.width * now.plan.samples  # puts a sample into the missed gap
            is_hopeless = not self._fits(max(needed, self.grids.finest))
        step = self.grids.after(self.step, error)
        # Coarsen by 3% at a time until it fits, as long as it still refines by a ratio of 1.2.
        while not self._fits(step) and self.step / step > 1.2:
            step *= 1.03
        if self._fits(step) and not is_hopeless:
            self.step = step
            return self
        if self.step / now.plan.per_cell <= self.grids.voxel and error is not None:
            raise DataLimitError("A finer grid would gain a little, and needs more memory_gb.")
        raise NotReachedError(
            f"A grid that meets it does not fit in {self.options.memory_gb:g} GB. Raise tol or "
            "memory_gb, or fix cells."
        )

    def recover(self, error: Exception) -> Method:
        """After a failed solve: give up cross approximation, or halve a step that sees no solid."""
        if isinstance(error, HighRankError | ConvergenceError) and self.plan().cross_rank:
            self.obstacle = str(error).rstrip(".")
            if self._fits(self.step):
                return self
            raise self._too_large() if self.coarser is None else NotReachedError(self._too_large())
        if isinstance(error, UnresolvedError):
            self._halvings += 1
            may_refine = self.options.cells is None and not self.grids.is_last(self.step)
            # The step is halved only while the grid takes under 1 GB.
            is_cheap = self.plan(self.step / 2).bytes < min(self.options.memory, 1e9)
            if may_refine and is_cheap and self._halvings <= _MOST_HALVINGS:
                self.step /= 2
                return self
            cells = " x ".join(map(str, self.plan().cells))
            raise UnresolvedError(f"{error}, on {cells} cells. Use more cells.")
        raise NotReachedError(error) if isinstance(error, ConvergenceError) else error

    def warnings(self, best: GridSolution) -> list[str]:
        warnings, ansatz = best.warnings(), best.field.ansatz
        beta = (ansatz.beta or 0) * ansatz.grid.unit
        if self.options.quadrature is not None and beta > self.extent.depth / 4:
            warnings.append(
                "beta is not far below the depth of the solid. Gauss quadrature misses the kinks "
                "of a distance on its medial axis, which can cost percents on any grid; lower "
                "beta, or leave quadrature out."
            )
        return warnings

    def outcome(self, best: GridSolution) -> Any:
        """The user's solution. For gradients, its form is built once more under autograd."""
        field, sums = best.field, best.sums
        if self._tracked is not None:
            field, sums = self._tracked()
        elif self.options.quadrature is not None:
            sums.settle()  # Gauss's sums evaluate the geometry, which the user may change later
        dtype, result = self.options.dtype or torch.float64, self.form.result
        marks = outlined(self.form.conditions, field.box)
        return result._solved(
            Record(
                field,
                sums,
                best.report,
                dtype,
                self.solid.scan_frame,
                result._kind,
                marks=marks,
                data=self.form.shown,
            )
        )
