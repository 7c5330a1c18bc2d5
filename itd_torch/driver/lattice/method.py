"""The two-scale method, whose cost does not grow with the number of a lattice's cells."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.analytic.blocks import Block
from geometry_models.solid import Solid
from geometry_models.support.tensors import uniform

from ...errors import ConvergenceError, HighRankError, IndefiniteError
from ...fields.record import Record
from ...problem.quantities import raw_values
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import PGD, BSpline, FullOrder
from ...solutions.kinds import newly_solved
from ...solvers.adjoint import correction
from ...solvers.two_scale import TwoScaleSolver
from ...space.cut.element import element_of
from ...space.grid import Grid
from ...space.lattice.axes import Axis, along_indices
from ...terms.lattice.data import CellData
from ...terms.lattice.layout import Layout
from ...terms.sums import Sums
from ..cut.heap import trim_heap
from ..cut.islands import left_out
from ..method import Approximation, Estimate, Method, NotReachedError
from ..options import Options
from .block import BlockForm, Sampled
from .peaks import Peak, peak_stress
from .period import (
    grid_at,
    grid_error,
    step_of,
)
from .ranks import FIRST_RANK, Segments, data_misfit, enriched, first_segments, tails
from .results import Results
from .shapes import CellShapes

#: Of `tol`: for the residual, for the cell's grid while ranks can still grow, and for a segment's
#: highest degrees, below which it gets no more.
_RESIDUAL_SHARE, _GRID_SHARE, _TAIL_SHARE = 0.6, 0.6, 0.15
#: What is left after ranks were raised, as a share of the change; and of a datum's misfit.
_LEFT, _MISFIT = 0.6, 0.5
#: The error of the energy counts so much, beside that of the field.
_ENERGY = 0.7
#: Of the energy that a field of its size has if it changes across the block.
_ROUNDING = 1e-6
_MOST_BOOST, _MOST_STEPS = 100, 16


@dataclass
class OnLattice(Approximation):
    axes: list[Axis]
    step: float  # of the cell's grid
    x: Tensor
    means: Tensor
    volumes: Tensor
    energy: float
    fluxes: Tensor
    mean_fluxes: Tensor


class TwoScale(Method):
    """Raises `HighRankError`, with the reason, for a problem that does not suit it."""

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks: bool, block: Block
    ) -> None:
        super().__init__(form, solid, options, tracks)
        self._check(block)
        self.element = element_of(options.basis or BSpline(2), 3, options.device)
        self.box = block.cell_box.to(options.device)
        self.layout = Layout(block, form, options.tol, self.box)
        self.data, self._boost, self._steps = CellData(self.layout), 1.0, 0
        modes = options.solver.modes if isinstance(options.solver, PGD) else None
        self._is_rank_fixed = modes is not None or options.cells is not None
        self._rank = max(modes - 3, 2) if modes else FIRST_RANK
        if options.cells is not None and not modes:
            self._rank = min(max(round(7 * (1e-2 / options.tol) ** 0.25), FIRST_RANK), 12)
        self._floor = self._model_error()
        if self._floor > options.tol / 2 and options.solver is None:
            raise HighRankError(
                "its thickness, or a function of points, changes too much within a cell"
            )
        self._grid = self._fixed_grid()
        self._block: BlockForm | None = None
        self._fluxes: Tensor | None = None
        self._segments: Segments = []
        self._last: OnLattice | None = None
        self._grid_error = 1.0
        self._coarser: OnLattice | None = None
        self._rank_error = math.inf
        self._peaks: list[Peak] = []

    def _check(self, block: Block) -> None:
        form, options = self.form, self.options
        stiffnesses = [x.datum for x in form.moduli] + [
            x.stiffness for x in form.walls if x.stiffness
        ]
        if varying := next((x for x in stiffnesses if callable(x.quantity)), None):
            raise HighRankError(f"{varying.name} is no single number")
        if options.box is not None or not isinstance(options.basis, BSpline | None):
            raise HighRankError("box and CHiDeNN do not apply to its cells")
        if self.tracks and block.outline_requires_grad():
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

    def _model_error(self) -> float:
        """A cell has the thickness of its middle, and polynomials for data."""
        layout, counts = self.layout, self.layout.block.counts
        places = uniform(4096, 3, seed=16, like=self.box) * self.box.new_tensor(counts)
        found = _MISFIT * max(
            (self.data.misfit(x, places) for x in self.data.functions), default=0.0
        )
        if layout.block.grading is not None:
            rungs = layout.rungs_at(places) - layout.rungs_at(places.floor() + 0.5)
            found += 2 * float(rungs.square().mean()) * math.log(layout.ratio) ** 2
        return found

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        return ([member] for member in members)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnLattice]:
        progress.begin("lattice")
        while True:
            try:
                return [batch[0]._solved(progress)]
            except IndefiniteError:
                batch[0]._boost, batch[0]._block = 4 * batch[0]._boost, None
            if batch[0]._boost > _MOST_BOOST:
                raise ConvergenceError(
                    "The lattice's operator is not positive definite. Try FullOrder()."
                )

    def _axes(self, segments: Segments) -> list[Axis]:
        return [Axis(own, self.box) for own in segments]

    @cached_property
    def _shapes(self) -> CellShapes:
        return CellShapes(self.data, self.element, self.options, self.tracks)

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
        block = self._shapes.block(self._grid, self._fluxes, self._boost, progress)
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
        trim_heap(1 << 30)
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

    def _change(self, now: OnLattice, before: OnLattice) -> float:
        pairs = zip(before.axes, now.axes, strict=True)
        old = along_indices(before.means, [old.cells.at(new.cells.places) for old, new in pairs])
        change, size = (
            float((x.square().sum(3) * now.volumes).sum()) for x in (now.means - old, now.means)
        )
        # A rigid motion has nothing but rounding for energy.
        moduli = (raw_values(q, self.box, name)[0] * x.max() for (q, name), x in self.form.moduli)
        stiffness = max(map(float, moduli))
        rounding = _ROUNDING * stiffness * size / float(self.solid.bounds.diff(dim=0).max()) ** 2
        energies = max(now.energy, before.energy, rounding, 1e-300)
        found = [
            (change / max(size, 1e-300)) ** 0.5,
            _ENERGY * abs(now.energy - before.energy) / energies,
        ]
        if len(now.fluxes) and energies > rounding:
            found.append(
                float(
                    (now.fluxes - before.fluxes).abs().max()
                    / now.fluxes.abs().max().clamp_min(1e-300)
                )
            )
        return max(found)

    def _left_by_grid(self, now: OnLattice, before: OnLattice | None) -> float:
        """Softened grids differ by chance as much as by their order, so one that is twice as coarse
        tells more than the last."""
        coarser, self._coarser = self._coarser, before and replace(before, x=before.x[:0].clone())
        if before is None:
            return 1.0
        change = self._change(now, before)
        found = grid_error([before.step, now.step], [change])
        return found if coarser is None else min(found, max(self._change(now, coarser), change))

    def estimate(self, now: OnLattice, before: OnLattice | None) -> Estimate:
        self._tails = tails(now.axes, now.means, now.volumes)
        largest, least = max(itertools.chain(*self._tails)), _TAIL_SHARE * self.options.tol
        if before is None or now.step != before.step:
            self._grid_error = self._left_by_grid(now, before)
        else:
            self._rank_error = _LEFT * self._change(now, before)
        if largest < least or self._is_rank_fixed:
            self._rank_error = min(self._rank_error, largest)
        self._misfit = _MISFIT * data_misfit(now.axes, self.data)
        others = self._shapes.error, max(self._floor, self._misfit)
        total = math.hypot(self._grid_error + min(self._rank_error, 1), *others)
        return Estimate(total, [total] * len(now.fluxes))

    def refine(self, now: OnLattice, estimate: Estimate) -> Method:
        tol, self._steps = self.options.tol, self._steps + 1
        assert self._grid is not None
        # Where a datum is missed, the field cannot tell which segments lack ranks.
        least = 0 if self._misfit > max(tol / 2, 1.5 * self._floor) else _TAIL_SHARE * tol
        richer = (
            self._segments if self._is_rank_fixed else enriched(self._segments, self._tails, least)
        )
        finer, can_grow = (
            grid_at(self._rung + 1, self.box, self.element.degree),
            richer != self._segments,
        )
        is_unknown = self._rank_error == math.inf
        wants_finer = (
            self._grid_error > (_GRID_SHARE * tol if is_unknown else self._rank_error) and least > 0
        )
        fits = self._need(finer, richer if is_unknown else self._segments) <= self.options.memory
        if self._floor > tol or self._steps > _MOST_STEPS:
            raise NotReachedError(
                "The data change too fast for two scales. Raise tol, or use FullOrder()."
            )
        if fits and (wants_finer or not can_grow):
            self._rung, self._grid, self._block = self._rung + 1, finer, None
        elif (
            can_grow
            and (is_unknown or self._grid_error < tol)
            and self._need(self._grid, richer) <= self.options.memory
        ):
            self._segments = richer
        else:
            raise NotReachedError(
                f"A finer cell, or higher ranks, do not fit in {self.options.memory_gb:g} GB. "
                "Raise tol or memory_gb."
            )
        return self

    def recover(self, error: Exception) -> Method:
        raise error

    def warnings(self, best: OnLattice) -> list[str]:
        assert self._results is not None
        islands = self._results.block.islands
        return left_out(islands.count, islands.share, self.form.null_space.lack)

    def outcome(self, best: OnLattice) -> Any:
        results, solver, report = self._results, self._solver, best.report
        assert results is not None
        assert solver is not None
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
                else min(1.0, report.error_estimate / _ENERGY) ** 0.5
            )
        return newly_solved(
            Record(
                field,
                sums,
                report,
                self.options.dtype or torch.float64,
                None,
                results.block.islands.is_bridged,
                self.form.equation,
            )
        )
