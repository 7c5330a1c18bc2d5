"""The two-scale method, whose cost does not grow with the number of a lattice's cells.

The coefficient of slot s in the cell (i, j, k) has the Tucker form

    u[i, j, k, s] = sum over a, b, c of X_a(i) Y_b(j) Z_c(k) core[a, b, c, s].

Unlike in PGD proper, the factors are not sought: they are piecewise polynomials in the index
(`space.axes`), and the core is the Galerkin solution for them. Within a cell, the slots are splines
on a grid of cut cells, whose excess stiffness is corrected (`softening`). No separation of scales
is assumed, so boundary layers are resolved, and at full rank this is the plain method of cut cells.

Each step of the adaptive loop either refines the cell's grid or raises the ranks (`ranks`),
whichever has the larger error (`estimator`).
"""

import math
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.analytic.blocks import Block
from geometry_models.solid import Solid

from ...adaptivity.heap import trim_heap
from ...adaptivity.ladders import with_enough_penalty
from ...adaptivity.method import NO_SOURCE, Estimate, Method, NotReachedError
from ...adaptivity.options import Options
from ...adaptivity.peaks import PeakReading, unsearched_peak
from ...errors import HighRankError
from ...fields.grid import Grid
from ...fields.marks import outlined
from ...fields.record import Record
from ...fields.sums import Sums
from ...forms.weak_form import WeakForm
from ...linalg.adjoint import correction
from ...progress import Progress
from ...report import Report
from ...settings import PGD, BSpline, FullOrder
from ..cut.islands import island_warnings
from ..cut.space.element import element_of
from .block import BlockForm, Sampled
from .estimator import ENERGY_SHARE, Errors, OnLattice
from .integration.data import CellData
from .integration.layout import Layout
from .period import grid_at, step_of
from .ranks import FIRST_RANK, Segments, enriched, first_segments
from .results import Results
from .shapes import CellShapes
from .solver import FINAL_LOCAL_ERROR, TwoScaleSolver
from .space.axes import Axis, resampled

#: CG aims at this share of `tol`.
_RESIDUAL_SHARE = 0.6
#: Until the ranks' error is known, the cell's grid is refined while its error exceeds this share of
#: `tol`.
_GRID_SHARE = 0.6
#: The most refinements of one problem.
_MOST_STEPS = 16


class TwoScale(Method):
    """One problem on a `block` of cells.

    Raises `HighRankError`, with the reason, for a problem that does not suit the method.
    """

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool, block: Block
    ) -> None:
        super().__init__(form, solid, options, tracks_gradients)
        self._check(block)
        self.element = element_of(options.basis or BSpline(2), 3, options.device)
        self.box = block.cell_box.to(options.device)
        self.layout = Layout(block, form, options.tol, self.box)
        self.data, self._penalty_scale, self._steps = CellData(self.layout), 1.0, 0
        #: The rank along an axis if the user has fixed it. Three owners at the ends are single.
        self._modes = options.solver.modes if isinstance(options.solver, PGD) else None
        self._errors = Errors(self.data, options.tol)
        if self._errors.model > options.tol * (0.5 if options.solver is None else 1):
            raise HighRankError("its thickness, or a function, changes too much within a cell")
        #: The cell's grid and the segments for the next solve. The first solve may choose them.
        self._grid = self._fixed_grid()
        self._segments: Segments = []
        #: The problem on that grid, once it is built; and the mean fluxes that it was softened for.
        self._block: BlockForm | None = None
        self._fluxes: Tensor | None = None
        self._last: OnLattice | None = None
        self._peaks: list[PeakReading] = []

    def _check(self, block: Block) -> None:
        """Refuse what would make the operator differ from cell to cell, or is not implemented."""
        form, options = self.form, self.options
        stiffnesses = [x.datum for x in form.moduli] + [
            x.stiffness for x in form.conditions if x.stiffness
        ]
        if varying := next((x for x in stiffnesses if callable(x.quantity)), None):
            raise HighRankError(f"{varying.name} is no single number")
        if form.reactions:
            raise HighRankError("its equation has a reaction term")
        if options.box is not None or not isinstance(options.basis, BSpline | None):
            raise HighRankError("box and CHiDeNN do not apply to its cells")
        if self.tracks_gradients and block.outline_requires_grad():
            raise HighRankError("gradients are wanted of its outline or period")

    def _fixed_grid(self) -> Grid | None:
        """The cell's grid, if the user has fixed that of the whole block."""
        counts = self.layout.block.counts
        sides = (self.layout.period * self.box.new_tensor(counts)).tolist()
        if (cells := self.options.fixed_cells(sides)) is None:
            return None
        if any(
            n % count or n < max(4, self.element.degree) * count
            for n, count in zip(cells, counts, strict=True)
        ):
            raise HighRankError("cells is no multiple of four or more of its periods")
        return Grid(self.box, tuple(n // count for n, count in zip(cells, counts, strict=True)))

    def _whole_grid(self, grid: Grid) -> tuple[int, ...]:
        """The counts of the grid over the whole block, which the user is told."""
        return tuple(n * k for n, k in zip(grid.cells, self.layout.block.counts, strict=True))

    @cached_property
    def _shapes(self) -> CellShapes:
        return CellShapes(self.data, self.element, self.options, self.tracks_gradients)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnLattice]:
        progress.begin("lattice")
        (method,) = batch
        return [with_enough_penalty(partial(method._at_ranks, progress), method._penalty_scale)]

    def _at_ranks(self, progress: Progress, penalty_scale: float) -> OnLattice:
        """Solve once. On a fixed grid the adaptive loop refines nothing, so the ranks rise here."""
        if penalty_scale != self._penalty_scale:
            self._penalty_scale, self._block = penalty_scale, None
        errors, tol = self._errors, self.options.tol
        while True:
            errors.look_at(now := self._solved(progress))
            if self.options.cells is None:
                return now
            error, richer = max(errors.largest_tail, errors.misfit, errors.model), self._richer()
            if error <= tol / 2 or richer == self._segments or not self._fits(self._grid, richer):
                is_done = now.converged and (error <= tol or self._modes is not None)
                return replace(now, error=max(now.error, error), converged=is_done)
            self._segments = richer

    def _new_block(self, progress: Progress) -> BlockForm:
        """Build the problem on a new grid. The first time, choose the grid and the segments too."""
        if self._grid is None:
            with progress.timing("geometry"):
                self._grid_number = self._shapes.first_grid()
            self._grid = grid_at(self._grid_number, self.box, self.element.degree)
        rank = max(self._modes - 3, 2) if self._modes else FIRST_RANK
        segments = self._segments or first_segments(self.layout.starts, rank)
        need = 0 if self._last else self._shapes.bytes_needed(self._grid, segments)
        if need > self.options.memory:
            raise self.options.too_large(self._whole_grid(self._grid), need)
        self._fluxes = self._last.mean_fluxes if self._last else None
        block = self._shapes.block(self._grid, self._fluxes, self._penalty_scale, progress)
        with progress.timing("assembly"):
            terms = Sampled(block, [Axis(x, self.box) for x in segments]).operator.terms
        with progress.timing("solver"):
            self._responses, decay = block.responses(terms, progress)
        self._segments = self._segments or first_segments(self.layout.starts, rank, decay)
        return block

    def _solved(self, progress: Progress) -> OnLattice:
        """Solve on the present grid and segments."""
        # The last solve's memory is freed before this one takes its own.
        self._results: Results | None = None
        self._solver: TwoScaleSolver | None = None
        trim_heap()
        on_same_grid = self._last if self._block else None
        block = self._block = self._block or self._new_block(progress)
        axes, start = [Axis(x, self.box) for x in self._segments], None
        with progress.timing("assembly"):
            sampled = Sampled(block, axes)
            loads, operator = sampled.loads(), sampled.operator
        if on_same_grid is not None:
            nodes = [x.owners for x in on_same_grid.axes]
            core = on_same_grid.x.view(*map(len, nodes), -1)
            start = resampled(core, nodes, [x.owners.places for x in axes]).view(-1, 1)
        # However loose `tol` is, the solver works as if it were at most 3%.
        target = _RESIDUAL_SHARE * min(self.options.tol, 3e-2)
        with progress.timing("solver"):
            self._solver = TwoScaleSolver(
                operator,
                block.period.prolongations,
                self._responses,
                target,
                FullOrder().max_iterations // 4,
            )
            solved = self._solver(loads, start, progress)
        results = self._results = Results(sampled, solved.x)
        report = Report(
            "PGD",
            f"a lattice of {' x '.join(map(str, self.layout.block.counts))} cells, on two scales",
            self._whole_grid(block.period.grid),
            self.options.tol,
            iterations=solved.iterations,
            ranks={"u": list(operator.shape)},
            modes=max(operator.shape[:3]),
            unknowns=len(solved.x),
            islands=block.islands.count,
        )
        if self.form.stress is not None:
            self._peaks.append(results.peak()[0])
        self._last = OnLattice(
            report,
            error=float(solved.errors),
            converged=float(solved.errors) <= target,
            axes=axes,
            step=step_of(block.period.grid),
            x=solved.x,
            means=results.means,
            volumes=results.volumes,
            energy=float(results.energy),
            fluxes=results.fluxes(self.options.fluxes),
            mean_fluxes=results.mean_fluxes(),
        )
        return self._last

    def _richer(self) -> Segments:
        """The next segments, which are the present ones if no rank should or may rise."""
        if self._modes is not None:
            return self._segments
        return enriched(self._segments, self._errors.tails, self._errors.least_tail)

    def _fits(self, grid: Grid | None, segments: Segments) -> bool:
        return grid is not None and self._shapes.bytes_needed(grid, segments) <= self.options.memory

    def estimate(self, now: OnLattice, before: OnLattice | None) -> Estimate:
        errors = self._errors
        errors.compare(now, before, self._richer() != self._segments)
        total = math.hypot(
            errors.grid + min(errors.ranks, 1), self._shapes.error, max(errors.model, errors.misfit)
        )
        return Estimate(total, [total] * len(now.fluxes))

    def refine(self, now: OnLattice, estimate: Estimate) -> Method:
        errors, tol, self._steps = self._errors, self.options.tol, self._steps + 1
        richer, finer = (
            self._richer(),
            grid_at(self._grid_number + 1, self.box, self.element.degree),
        )
        can_grow, ranks_unknown = richer != self._segments, errors.ranks == math.inf
        # While the ranks miss a datum, a finer grid cannot help.
        wants_finer = errors.least_tail > 0 and errors.grid > (
            _GRID_SHARE * tol if ranks_unknown else errors.ranks
        )
        lasting = math.hypot(self._shapes.error, errors.model, 0 if can_grow else errors.ranks)
        if self._steps <= _MOST_STEPS and (ranks_unknown or lasting <= max(tol, errors.grid)):
            if (wants_finer or not can_grow) and self._fits(
                finer, richer if ranks_unknown else self._segments
            ):
                self._grid_number, self._grid, self._block = self._grid_number + 1, finer, None
                return self
            if can_grow and (ranks_unknown or errors.grid < tol) and self._fits(self._grid, richer):
                self._segments = richer
                return self
        if self._modes is not None and errors.ranks > errors.grid:
            raise NotReachedError("The ranks are too low. Raise the modes, or leave them out.")
        raise NotReachedError(
            f"A finer cell, or higher ranks, do not fit in {self.options.memory_gb:g} GB. "
            "Raise tol or memory_gb."
        )

    def warnings(self, best: OnLattice) -> list[str]:
        assert self._results is not None
        islands = self._results.block.islands
        notes = island_warnings(
            islands.count, islands.share, self.form.null_space.missing_restraint
        )
        sources = self._results.sampled.factors[:, self.data.members("source")]
        return notes + [NO_SOURCE] * (sources.numel() > 0 and not sources.any())

    def outcome(self, best: OnLattice) -> Any:
        assert self._results is not None and self._solver is not None
        sampled, solver, report = self._results.sampled, self._solver, best.report
        # CG goes on until the few cells at the edges, which have the largest stress, are solved.
        last = solver(sampled.loads(), best.x, Progress(False), FINAL_LOCAL_ERROR)
        best.x, report.iterations = last.x, (report.iterations or 0) + last.iterations
        results = Results(sampled, last.x)
        if self.form.stress is not None:
            self._peaks[-1], cause = results.peak()
            report.peak_stress = asdict(unsearched_peak(self._peaks, cause))
            if self.options.cells is None:
                report.stress_estimate = min(1.0, report.error_estimate / ENERGY_SHARE) ** 0.5
        is_tracked = self.needs_gradient(self.box.mean(0, keepdim=True))
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                forms = self._shapes.forms(results.period.grid, self._fluxes)
                sampled = Sampled(results.block.tracked(forms), best.axes)
                residual = sampled.loads() - sampled.operator(best.x)
                adjoint = correction(residual, lambda load: solver(load, None, Progress(False)).x)
                results = Results(sampled, best.x + adjoint)
            field = results.field()
            sums = Sums(lambda: results.totals(field), results.outflow)
            sums.settle()
        report.balance = sums.balance()
        return self.form.result._solved(
            Record(
                field,
                sums,
                report,
                self.options.dtype or torch.float64,
                self.solid.scan_frame,
                self.form.result._kind,
                results.block.islands.is_bridged,
                outlined(self.form.conditions, field.box.detach()),
                data=self.form.shown,
            )
        )
