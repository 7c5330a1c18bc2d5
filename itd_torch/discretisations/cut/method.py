"""The cut-cell method, as the adaptive loop drives it: solve, estimate, mark and refine.

Problems that differ only in their loads, or in a solid of one family, share a tree of cells. Each
is then a member of one `GridSequence`. It has its own error estimate, and drops out once that meets
`tol`. The estimate is the grid's error plus that of the facets which stand for the surface.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.support.groups import grouped, runs
from geometry_models.support.indexing import take
from geometry_models.surfaces.surface import Surface

from ...adaptivity.extrapolation import extrapolated_sums
from ...adaptivity.method import (
    NO_SOURCE,
    Approximation,
    DataLimitError,
    Estimate,
    Method,
    NotReachedError,
)
from ...adaptivity.options import Options
from ...adaptivity.peaks import PeakSearch
from ...fields.record import Record
from ...fields.sums import Sums
from ...forms.quantities import identity_of
from ...forms.weak_form import WeakForm
from ...kernels.twins import fallback_on
from ...progress import Progress
from ...report import Report
from ...settings import PGD, BSpline
from .analysis import Analysis, GridSequence
from .batching import first_group
from .divided import dividing_regions, explanation
from .estimation.estimator import Assessment, share_to_mark, stress_error
from .gradients import TrackedSolids, differentiable
from .islands import island_warnings
from .outputs import Results
from .plan import PreparedSolid, prepare_solids
from .restart import split_before
from .results.field import PiecewiseField
from .results.totals import DiscreteSolution
from .space.element import element_of
from .step import MarkingRequest, Step
from .system import System
from .voxel_plan import fixed_to_voxels

#: The most problems that share one tree.
_MOST_MEMBERS = 64
#: The most refinements of one problem.
_MOST_STEPS = 60
#: Extrapolation is prepared only for an error above this multiple of `tol`. Below it, one more
#: refinement will do.
_FAR_FROM_TOL = 2.5
#: A grid that was begun from an earlier one is too fine if its error is below this share of `tol`.
_WASTEFUL = 0.5
#: A scan counts as large from this many fragments on.
_LARGE = 1e5
#: Refinement of a scan ends once the estimate is below the uncertainty of the scan's own surface,
#: times 1 + n / `_LARGE`, for the fewer of its fragments and facets. This limits that factor.
_MOST_UNCERTAINTIES = 3


@dataclass
class OnTree(Approximation):
    """The solution of one problem on one grid, as the adaptive loop keeps it."""

    #: None on fixed cells, where nothing is estimated.
    assessment: Assessment | None


class CutCells(Method):
    """The state of one problem between the steps of the adaptive loop.

    `analysis` says what is solved on each grid: a static problem, eigenvalues, and so on.
    """

    def __init__(
        self,
        form: WeakForm,
        solid: Solid,
        options: Options,
        tracks_gradients: bool,
        jumps: bool,
        analysis: Analysis,
    ) -> None:
        """jumps: True if a coefficient of the flux is discontinuous."""
        super().__init__(form, solid, fixed_to_voxels(solid, form, options), tracks_gradients)
        # A smooth basis cannot follow the kink at a jump, nor gain on features of a few voxels.
        basis = options.basis or BSpline(1 if jumps or solid.is_rough else 2)
        self.element = element_of(basis, solid.dim, options.device)
        self.analysis = analysis
        self._sequence: GridSequence | None = None
        self._step: Step | None = None
        #: The surface and first grid of a solid of a family. They are kept so that a batch which
        #: is divided need not find them again.
        self._prepared: PreparedSolid | None = None
        #: This problem's number among its system's members, and how often it has been refined.
        self.member = self._steps = 0
        #: How many problems, this one included, are load cases of the same operator.
        self._sharers = 1
        self._operator = form.operator
        #: The most problems that may share its tree.
        self._most_members = _MOST_MEMBERS
        #: Which version of the surface is tried first. Later ones are less exact, and more robust.
        self._attempt = 0
        self._peak = PeakSearch(options.tol) if form.stress and analysis.seeks_peak else None
        #: The estimate that met `tol`. Later steps refine too little to tell a better one.
        self._met: Estimate | None = None
        #: The number of fragments at each depth, one refinement before `tol` was met.
        self._grid_before: list[int] = []
        #: The totals and fluxes on the grid before, which are kept while u may be extrapolated.
        self._earlier_sums: Sums | None = None
        #: Extrapolation adds to u this multiple of its change in the last refinement.
        self._extrapolation = 0.0

    @property
    def system(self) -> System:
        return self.step.system

    @property
    def step(self) -> Step:
        assert self._step is not None
        return self._step

    @property
    def _solid(self) -> int:
        """The number of its solid in the system."""
        return self.member // len(self.system.forms)

    @property
    def _surface(self) -> Surface:
        return self.system.prepared[self._solid].surface

    def needs_gradient(self, points: Tensor, forms: Sequence[WeakForm] = ()) -> bool:
        """The joints of an assembly move with its regions, so those count as its shape."""
        regions = dividing_regions([self.form], self.solid) if self.tracks_gradients else []
        with torch.enable_grad():
            moves = any(Solid(x).requires_grad(points) for x in regions)
        return moves or super().needs_gradient(points, forms)

    def _siblings(self) -> Hashable:
        """Equal for problems that differ in their solid alone, and can stand side by side."""
        solid, is_pgd = self.solid, isinstance(self.options.solver, PGD)
        is_alone = is_pgd or solid.voxel or dividing_regions([self.form], solid)
        if is_alone or not self.element.subdivides or not solid.family:
            return id(self)
        loads = [identity_of(datum.quantity) for datum in self.form.loads]
        return (
            solid.family,
            self._most_members,
            self.element,
            self._operator,
            *(x.kind for x in self.form.conditions),
            *loads,
        )

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        yield from grouped([x for x in members if x._sequence], lambda x: id(x._sequence))
        new = [x for x in members if x._sequence is None]
        yield from ([x] for x in new if not x.analysis.is_batched)
        new = [x for x in new if x.analysis.is_batched]
        sharers = grouped(new, lambda x: (id(x.solid.geometry), x._operator))
        siblings = grouped([x[0] for x in sharers if len(x) == 1], cls._siblings)
        for group in (*(x for x in sharers if len(x) > 1), *siblings):
            yield from runs(group, group[0]._most_members)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnTree | Exception | None]:
        progress.begin("cut cells" if len(batch) == 1 else f"{len(batch)} problems, cut cells")
        sequence = batch[0]._sequence
        for method in batch:
            method.release()
        if sequence is not None and len(batch) < batch[0]._sharers:
            sequence.keep_loads([x.member for x in batch])
            cls._share_loads(batch)
        grids, members, waiting = (sequence, batch, []) if sequence else cls._begin(batch, progress)
        outcomes: dict[int, OnTree | None] = dict.fromkeys(map(id, waiting))
        if grids is not None:
            system = grids.system
            system.open = {x.member // len(system.forms) for x in members}
            step = grids.advance(progress)
            solved = (x for x in members if x.member // len(system.forms) in system.open)
            outcomes |= {id(x): x.approximation(grids, step) for x in solved}
        return [outcomes.get(id(x), TangledError()) for x in batch]

    @property
    def holds_grid(self) -> bool:
        return self._sequence is not None

    def release(self) -> None:
        """Lets go of the last grid. If the next solve fails, it begins again from the first."""
        self._sequence = self._step = None

    @staticmethod
    def _share_loads(batch: Sequence["CutCells"]) -> None:
        """Number these problems as the load cases of one operator."""
        for member, method in enumerate(batch):
            method.member, method._sharers = member, len(batch)

    @classmethod
    def _begin(
        cls, batch: list[Self], progress: Progress
    ) -> tuple[GridSequence | None, list[Self], list[Self]]:
        """Build a first grid. Returns it, its problems, and those that are to wait for another.
        The batch is either several loads on one solid, or the solids of a family."""
        first, options = batch[0], batch[0].options
        if not first._prepared and all(x.solid.geometry is first.solid.geometry for x in batch):
            cls._share_loads(batch)
            forms = first.analysis.columns([x.form for x in batch])
            system = System(
                forms, first.solid, first.element, options, progress, first.analysis.offsets
            )
            return GridSequence(system, first.analysis, [x.start for x in batch]), batch, []
        with progress.timing("geometry"):
            if new := [x for x in batch if x._prepared is None]:
                arguments = Family([x.solid for x in new]), [first.form], first.element, options
                for method, prepared in zip(new, prepare_solids(*arguments), strict=True):
                    method._prepared = prepared
        solids = [x._prepared for x in batch if x._prepared]

        def system_of(group: list[int]) -> System:
            leader = batch[group[0]]
            arguments = [leader.form], leader.solid, leader.element, options, progress
            return System(*arguments, prepared=[solids[k] for k in group], attempt=leader._attempt)

        middle = first.solid.bounds.detach().to(options.device).mean(0, keepdim=True)
        tracking = [x.needs_gradient(middle) for x in batch], first.data_need_gradient(middle)
        found, *positions = first_group(solids, *tracking, options, middle, system_of)
        members, waiting = ([batch[k] for k in each] for each in positions)
        for member, method in enumerate(members):
            method.member = member
        starts = [x.start for x in members]
        grids = None if found is None else GridSequence(found, members[0].analysis, starts)
        return grids, members, waiting

    def approximation(self, sequence: GridSequence, step: Step) -> OnTree:
        """Take this problem's part of a step that has just been solved."""
        self._sequence, self._step, self.analysis = sequence, step, sequence.analysis
        self.is_started = sequence.is_started
        if self._met is None:
            self._grid_before = sequence.counts[-2] if sequence.counts[1:] else []
        k, solved, tree = self.member, step.answer.solved, step.system.tree
        reason = tree.explained(self.analysis.reason) + explanation(self.form, tree.surface)
        reason += fallback_on(self.options.device)
        name = type(self.analysis.solver).__name__
        report = Report(name, reason, tree.grid.cells, self.options.tol, **solved.report_entries[k])
        report.depth, report.islands = len(tree.layers) - 1, self.system.islands.counts[self._solid]
        assessment = step.assessments[k] if step.assessments else None
        if failure := self.analysis.failure(
            step.answer, assessment.estimate.u if assessment else 0.0
        ):
            return OnTree(report, 1.0, False, assessment, failure=failure)
        return OnTree(report, solved.errors[k], solved.converged[k], assessment)

    def estimate(self, now: OnTree, before: OnTree | None) -> Estimate:
        assert now.assessment is not None
        of_grid, of_facets = now.assessment.estimate, self._surface.error
        estimate = self._met or Estimate(
            of_grid.u + of_facets, [flux + of_facets for flux in of_grid.fluxes]
        )
        if self._peak is not None:
            self._met = estimate if estimate.worst <= self.options.tol else None
            self._peak.observe(self.step.readings, self.member)
            if self._met is not None:
                self._peak.limit(self._obstacle())
            estimate = replace(estimate, goes_on=not self._peak.is_over)
        return self._extrapolated_estimate(estimate) or estimate

    def _extrapolated_estimate(self, estimate: Estimate) -> Estimate | None:
        """The estimate of the extrapolated solution, if it meets `tol` and the plain does not."""
        earlier, self._earlier_sums, tol = self._earlier_sums, None, self.options.tol
        # The adjoint gives the derivatives of one grid's solution, and not those of the limit.
        if (
            not self.step.history.limits
            or estimate.u <= tol
            or self.needs_gradient(self._surface.vertices[:2])
        ):
            return None
        factor, error = self.step.history.limits[self.member]
        error += self.step.assessments[self.member].estimate.unresolved
        extrapolated = replace(estimate, u=error + self._surface.error, extrapolation=factor)
        if earlier is not None and extrapolated.worst <= tol and not extrapolated.goes_on:
            self._earlier_sums, self._extrapolation = earlier, factor
            return extrapolated
        if estimate.u > _FAR_FROM_TOL * tol:
            self._earlier_sums = self.step.results.sums[self.member]
        return None

    def reopen(self) -> None:
        """Refine for the error again, though the estimate had met `tol`."""
        self._met = None

    def _obstacle(self) -> str:
        """What keeps the cells at the peak stress from being split, if anything does."""
        assert self._peak is not None
        if self.is_started:
            return "a solve from `start` does not refine for it"
        if self.step.is_uniform:
            return "this basis or solver cannot refine locally"
        if self._peak.depth >= self.system.plan.deepest:
            return "the cells there are as fine as " + (
                "the scan" if self.solid.voxel else "can be"
            )
        if not self.step.peaks_fit:
            return f"finer cells do not fit in {self.options.memory_gb:g} GB"
        return ""

    def _request(self, now: OnTree, estimate: Estimate) -> MarkingRequest:
        """The fraction of this problem's error to refine. A large scan takes the smallest steps."""
        assert now.assessment is not None
        is_large_scan = self._surface.uncertainty > 0 and self.step.fragments > _LARGE
        # The grid from `start` has no estimate yet, but was one step from `tol` before.
        is_near = self.is_started and not self._steps and now.assessment.estimate.u == 1
        goal = estimate.worst if is_large_scan or is_near else self.options.tol
        share = share_to_mark(estimate.worst, goal, is_sure=self._steps > 1 and not is_large_scan)
        seeks_peak = None if self._peak is None else not self._peak.is_over
        return MarkingRequest(
            self.member, now.assessment.shares, share * (self._met is None), seeks_peak
        )

    @classmethod
    def prepare(cls, requests: Sequence[tuple[Any, Any, Estimate]]) -> None:
        for sharers in grouped(requests, lambda request: id(request[0].step)):
            sharers[0][0].step.requests = [
                x._request(now, estimate) for x, now, estimate in sharers
            ]

    def refine(self, now: OnTree, estimate: Estimate) -> Method:
        step, options, self._steps = self.step, self.options, self._steps + 1
        if self._met is None:
            surface = self._surface
            # Finer cells cannot help if the facets take 80% of `tol`, and over half of the
            # estimate.
            if surface.error > 0.8 * options.tol and estimate.worst < 2 * surface.error:
                raise self._limit("The surface needs more facets than fit in memory_gb.")
            # Near the data's own uncertainty little is gained, at great cost on a large scan.
            most = min(1 + min(step.fragments, len(surface.faces)) / _LARGE, _MOST_UNCERTAINTIES)
            if estimate.worst < surface.uncertainty * most:
                raise DataLimitError
            if self.member in step.refinement.exhausted or self._steps > _MOST_STEPS:
                raise self._limit("The cells cannot be halved further.")
        if step.refinement.is_cramped and self.system.tree.solids > 1:
            # With more of the memory it may get further.
            return self._again(max(1, self.system.tree.solids // 3), attempt=0)
        if step.refinement.wanted is None:
            raise self._limit(f"A finer grid does not fit in {options.memory_gb:g} GB.")
        self.system.tree.wanted = step.refinement.wanted
        return self

    def _again(self, most_members: int, attempt: int) -> Method:
        """The same problem begun again with fewer siblings, from the surface of that number."""
        again = CutCells(
            self.form, self.solid, self.options, self.tracks_gradients, False, self.analysis
        )
        again.element, again._prepared = self.element, self._prepared
        again._most_members, again._attempt = most_members, attempt
        return again

    def _limit(self, cause: str) -> Exception:
        """The exception for a grid that cannot be refined. For a scan it becomes a warning."""
        if self.solid.voxel is not None:
            return DataLimitError(cause)
        return NotReachedError(f"{cause} Raise tol or memory_gb, or fix cells.")

    def recover(self, error: Exception) -> Method:
        if isinstance(error, TangledError) and self._prepared and self._most_members > 1:
            return self._again(1, attempt=1)
        raise error

    def still_has(self, best: OnTree) -> bool:
        return self._step is not None

    def warnings(self, best: OnTree) -> list[str]:
        system, messages = self.system, [*self.system.plan.notes]
        if missed := self._surface.missed:
            messages.append(
                f"The traced surface misses thin walls or gaps on {missed:.1%} of the boundary; "
                "more memory_gb would capture them."
            )
        messages += island_warnings(
            system.islands.counts[self._solid],
            system.islands.shares[self._solid],
            self.form.null_space.missing_restraint,
        )
        columns = self.analysis.source_columns(self.member % len(system.forms))
        is_function = any(callable(x.quantity) for f in system.forms[columns] for x in f.source)
        if is_function and not any(self.step.source_counts[self._solid][columns]):
            messages.append(NO_SOURCE)
        return messages + self.analysis.warnings(self.step.answer)

    def outcome(self, best: OnTree) -> Any:
        return self.analysis.outcome(self, best.report)

    def records(self, report: Report, solution: DiscreteSolution | None = None) -> list[Record]:
        results = self.step.results if solution is None else Results(self.system, solution)
        return [self._record(results, column, report) for column in range(results.columns)]

    def record(self, report: Report) -> Record:
        step, is_tracked = self.step, self.needs_gradient(self.system.probes)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                results, member, record = self._tracked(report)
            else:
                results, member = step.results, self.member
                record = self._record(results, member, report)
        if self._extrapolation:
            self._extrapolate(record)
        # Split cells pile up from one `start` to the next, so a grid that has grown far too fine is
        # not handed on.
        if not (self.is_started and report.error_estimate < _WASTEFUL * self.options.tol):
            record.splits = [
                x[self._solid] for x in split_before(self.system.tree, self._grid_before)
            ]
        report.balance = results.balances[member]
        if results.energies and step.assessments:
            report.stress_estimate = stress_error(
                step.assessments[self.member], results.energies[member]
            )
        if self._peak is not None:
            report.peak_stress = asdict(self._peak.result(self.step.readings, self.member))
            record.motion = results.motions[member]
        return record

    def _tracked(self, report: Report) -> tuple[Results, int, Record]:
        """The results with derivatives, this problem's number among them, and its record."""
        step, member, corrections = self.step, self.member, self.analysis.corrections
        if self.system.tree.solids == 1:
            solution = differentiable(step.problem, step.answer, member, corrections)
            results = Results(self.system, solution)
            return results, 0, self._record(results, 0, report)
        sequence = self._sequence
        assert sequence is not None
        shared = sequence.tracked or TrackedSolids(step.problem, step.answer, corrections)
        sequence.tracked, results = shared, shared.results
        return results, member, shared.released(member, self._record(results, member, report))

    def _extrapolate(self, record: Record) -> None:
        """Extrapolate the record's field and sums towards their limit, in place.

        The stress stays that of the last grid: where cells were just halved, the change of u is
        local, and multiplying it would only add error.
        """
        field, last_change = record.field, self.step.history.change
        assert isinstance(field, PiecewiseField) and self._earlier_sums and last_change
        changes = last_change[0].on_fragments(last_change[1][:, self.member, None])
        leaves = self.step.results.leaves.items()
        change = torch.cat([take(changes[depth][:, 0], rows) for depth, rows in leaves])
        record.field = replace(
            field, coefficients=field.coefficients + self._extrapolation * change
        )
        record.sums = extrapolated_sums(record.sums, self._earlier_sums, self._extrapolation)

    def _record(self, results: Results, member: int, report: Report) -> Record:
        return Record(
            results.fields[member],
            results.sums[member],
            report,
            self.options.dtype or torch.float64,
            self.solid.scan_frame,
            self.form.result._kind,
            self.system.islands.are_bridged[self._solid],
            results.marks[member],
            data=self.form.shown,
        )
