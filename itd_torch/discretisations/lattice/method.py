"""The two-scale method, whose cost does not grow with the number of a lattice's cells."""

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
from ..cut.islands import left_out
from ..cut.space.element import element_of
from .block import BlockForm, Sampled
from .estimator import ENERGY_SHARE, Errors, OnLattice
from .integration.data import CellData
from .integration.layout import Layout
from .peaks import Peak, peak_stress
from .period import grid_at, step_of
from .ranks import FIRST_RANK, Segments, enriched, first_segments
from .results import Results
from .shapes import CellShapes
from .solver import FINAL_LOCAL_ERROR, TwoScaleSolver
from .space.axes import Axis, along_indices

#: Of `tol`: for the residual, and for the cell's grid while ranks can still grow.
_RESIDUAL_SHARE, _GRID_SHARE = 0.6, 0.6
_MOST_STEPS = 16


class TwoScale(Method):
    """Raises `HighRankError`, with the reason, for a problem that does not suit it."""

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool, block: Block
    ) -> None:
        super().__init__(form, solid, options, tracks_gradients)
        self._check(block)
        self.element = element_of(options.basis or BSpline(2), 3, options.device)
        self.box = block.cell_box.to(options.device)
        self.layout = Layout(block, form, options.tol, self.box)
        self.data, self._penalty_scale, self._steps = CellData(self.layout), 1.0, 0
        modes = options.solver.modes if isinstance(options.solver, PGD) else None
        self._is_rank_fixed, self._rank = (
            modes is not None,
            max(modes - 3, 2) if modes else FIRST_RANK,
        )
        self._errors = Errors(self.data, options.tol)
        if self._errors.model > options.tol * (0.5 if options.solver is None else 1):
            raise HighRankError("its thickness, or a function, changes too much within a cell")
        self._grid = self._fixed_grid()
        self._block: BlockForm | None = None
        self._fluxes: Tensor | None = None
        self._segments: Segments = []
        self._last: OnLattice | None = None
        self._peaks: list[Peak] = []

    def _check(self, block: Block) -> None:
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

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnLattice]:
        progress.begin("lattice")
        (method,) = batch
        return [with_enough_penalty(partial(method._at_ranks, progress), method._penalty_scale)]

    def _axes(self, segments: Segments) -> list[Axis]:
        return [Axis(own, self.box) for own in segments]

    @cached_property
    def _shapes(self) -> CellShapes:
        return CellShapes(self.data, self.element, self.options, self.tracks_gradients)

    def _need(self, grid: Grid, segments: Segments) -> float:
        return self._shapes.bytes_needed(grid, self._axes(segments))

    def _begin(self, progress: Progress) -> BlockForm:
        """On a new grid."""
        if self._grid is None:
            with progress.timing("geometry"):
                self._rung = self._shapes.first_rung
            self._grid = grid_at(self._rung, self.box, self.element.degree)
        segments = self._segments or first_segments(self.layout.starts, self._rank)
        if self._last is None and (need := self._need(self._grid, segments)) > self.options.memory:
            raise self.options.too_large(self._report_cells(), need)
        self._fluxes = self._last.mean_fluxes if self._last else None
        block = self._shapes.block(self._grid, self._fluxes, self._penalty_scale, progress)
        with progress.timing("assembly"):
            terms = Sampled(block, self._axes(segments)).operator.terms
        with progress.timing("solver"):
            self._responses, decay = block.responses(terms, progress)
        self._segments = self._segments or first_segments(self.layout.starts, self._rank, decay)
        return block

    def _report_cells(self) -> tuple[int, ...]:
        assert self._grid is not None
        return tuple(
            n * count for n, count in zip(self._grid.cells, self.layout.block.counts, strict=True)
        )

    def _solved(self, progress: Progress) -> OnLattice:
        self._results: Results | None = None
        self._solver: TwoScaleSolver | None = None
        trim_heap()
        is_new = self._block is None
        block = self._block = self._block or self._begin(progress)
        axes, start, last = self._axes(self._segments), None, self._last
        with progress.timing("assembly"):
            sampled = Sampled(block, axes)
            loads, operator = sampled.loads(), sampled.operator
        if last is not None and not is_new:
            cores = last.x.view(*(len(x.owners) for x in last.axes), -1)
            pairs = zip(last.axes, axes, strict=True)
            start = along_indices(
                cores, [old.owners.at(new.owners.places) for old, new in pairs]
            ).view(-1, 1)
        target = _RESIDUAL_SHARE * min(self.options.tol, 3e-2)
        with progress.timing("solver"):
            limits = target, FullOrder().max_iterations // 4
            self._solver = TwoScaleSolver(
                operator, block.period.prolongations, self._responses, *limits
            )
            found = self._solver(loads, start, progress)
        results = self._results = Results(sampled, found.x)
        reason = (
            f"a lattice of {' x '.join(map(str, self.layout.block.counts))} cells, on two scales"
        )
        report = Report(
            "PGD", reason, self._report_cells(), self.options.tol, iterations=found.iterations
        )
        report.ranks, report.modes = {"u": list(operator.shape)}, max(operator.shape[:3])
        report.unknowns, report.islands = len(found.x), block.islands.count
        fluxes, step, error = loads[:0, 0], step_of(block.period.grid), float(found.errors)
        if self.options.fluxes:
            outflow = results.outflow()
            fluxes = torch.stack(
                [outflow.shares(on, outflow.bounds) @ outflow.amounts for on in self.options.fluxes]
            )
        if self.form.stress is not None:
            self._peaks.append(results.peak())
        state = (
            axes,
            step,
            found.x,
            results.means,
            results.volumes,
            float(results.energy),
            fluxes,
            results.mean_fluxes(),
        )
        self._last = OnLattice(report, error, error <= target, *state)
        return self._last

    def _richer(self) -> Segments:
        if self._is_rank_fixed:
            return self._segments
        return enriched(self._segments, self._errors.tails, self._errors.least_tail)

    def _fits(self, grid: Grid | None, segments: Segments) -> bool:
        return grid is not None and self._need(grid, segments) <= self.options.memory

    def _at_ranks(self, progress: Progress, penalty_scale: float) -> OnLattice:
        """On a fixed grid nothing is refined later, so the ranks rise here."""
        if penalty_scale != self._penalty_scale:
            self._penalty_scale, self._block = penalty_scale, None
        errors, tol = self._errors, self.options.tol
        while True:
            errors.look_at(now := self._solved(progress))
            if self.options.cells is None:
                return now
            error, richer = max(errors.largest_tail, errors.misfit, errors.model), self._richer()
            if error <= tol / 2 or richer == self._segments or not self._fits(self._grid, richer):
                is_done = now.converged and (error <= tol or self._is_rank_fixed)
                return replace(now, error=max(now.error, error), converged=is_done)
            self._segments = richer

    def estimate(self, now: OnLattice, before: OnLattice | None) -> Estimate:
        errors = self._errors
        errors.compare(now, before, self._richer() != self._segments)
        others = self._shapes.error, max(errors.model, errors.misfit)
        total = math.hypot(errors.grid + min(errors.ranks, 1), *others)
        return Estimate(total, [total] * len(now.fluxes))

    def refine(self, now: OnLattice, estimate: Estimate) -> Method:
        errors, tol, self._steps = self._errors, self.options.tol, self._steps + 1
        richer, finer = self._richer(), grid_at(self._rung + 1, self.box, self.element.degree)
        can_grow, is_unknown = richer != self._segments, errors.ranks == math.inf
        wants_finer = errors.least_tail > 0 and errors.grid > (
            _GRID_SHARE * tol if is_unknown else errors.ranks
        )
        lasting = math.hypot(self._shapes.error, errors.model, 0 if can_grow else errors.ranks)
        is_futile = self._steps > _MOST_STEPS or (
            lasting > max(tol, errors.grid) and not is_unknown
        )
        if not is_futile:
            if (wants_finer or not can_grow) and self._fits(
                finer, richer if is_unknown else self._segments
            ):
                self._rung, self._grid, self._block = self._rung + 1, finer, None
                return self
            if can_grow and (is_unknown or errors.grid < tol) and self._fits(self._grid, richer):
                self._segments = richer
                return self
        if self._is_rank_fixed and errors.ranks > errors.grid:
            raise NotReachedError("The ranks are too low. Raise the modes, or leave them out.")
        raise NotReachedError(
            f"A finer cell, or higher ranks, do not fit in {self.options.memory_gb:g} GB. "
            "Raise tol or memory_gb."
        )

    def warnings(self, best: OnLattice) -> list[str]:
        assert self._results is not None
        islands = self._results.block.islands
        found = left_out(islands.count, islands.share, self.form.null_space.lack)
        sources = self._results.sampled.factors[:, self.data.members("source")]
        return found + [NO_SOURCE] * (sources.numel() > 0 and not sources.any())

    def outcome(self, best: OnLattice) -> Any:
        results, solver, report = self._results, self._solver, best.report
        assert results is not None
        assert solver is not None
        last = solver(results.sampled.loads(), best.x, Progress(False), FINAL_LOCAL_ERROR)
        best.x, report.iterations = last.x, (report.iterations or 0) + last.iterations
        results = Results(results.sampled, last.x)
        if self._peaks:
            self._peaks[-1] = results.peak()
        is_tracked = self.needs_gradient(self.box.mean(0, keepdim=True))
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                sampled = Sampled(
                    results.block.tracked(self._shapes.forms(results.period.grid, self._fluxes)),
                    best.axes,
                )
                residual = sampled.loads() - sampled.operator(best.x)
                again = correction(residual, lambda load: solver(load, None, Progress(False)).x)
                results = Results(sampled, best.x + again)
            field = results.field()
            sums = Sums(lambda: results.totals(field), results.outflow)
            sums.settle()
        report.balance = sums.balance()
        if self.form.stress is not None:
            report.peak_stress = asdict(peak_stress(self._peaks))
            report.stress_estimate = (
                None
                if self.options.cells is not None
                else min(1.0, report.error_estimate / ENERGY_SHARE) ** 0.5
            )
        return self.form.result._solved(
            Record(
                field,
                sums,
                report,
                self.options.dtype or torch.float64,
                None,
                self.form.result._kind,
                results.block.islands.is_bridged,
                outlined(self.form.conditions, field.box.detach()),
            )
        )
