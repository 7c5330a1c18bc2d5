"""One problem on cut cells, as the adaptive loop sees it.

Problems that differ in their loads, or in a solid of one family, share a tree. Each is then a
member of one `GridSequence`, with its own estimate, and leaves once that meets `tol`.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch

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
from .batching import side_by_side
from .estimation.estimator import Assessment, share_to_mark, stress_error
from .gradients import differentiable
from .islands import island_warnings
from .outputs import Results
from .plan import PreparedSolid, prepare_solids
from .results.field import PiecewiseField
from .results.totals import DiscreteSolution
from .space.element import element_of
from .step import MarkingRequest, Step
from .system import System

#: The most problems in one tree, and the most refinements of one problem.
_MOST_MEMBERS, _MOST_STEPS = 64, 60
#: From within this many times `tol`, one more refinement will do without extrapolation.
_FAR_FROM_TOL = 2.5
#: Refinement of a scan ends at its own uncertainty. For each `_LARGE` fragments it ends at one more
#: multiple of that, up to `_MOST_UNCERTAINTIES`.
_LARGE, _MOST_UNCERTAINTIES = 1e5, 3


@dataclass
class OnTree(Approximation):
    #: None on fixed cells, where nothing is estimated.
    assessment: Assessment | None


class CutCells(Method):
    """`analysis` says what is solved on each grid."""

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
        super().__init__(form, solid, options, tracks_gradients)
        # A smooth basis cannot follow the kink at a jump, nor gain on features of a few voxels.
        basis = options.basis or BSpline(1 if jumps or solid.is_rough else 2)
        self.element = element_of(basis, solid.dim, options.device)
        self.analysis = analysis
        self._sequence: GridSequence | None = None
        self._step: Step | None = None
        #: Its surface and first grid, kept in a family so that a halved batch need not trace again.
        self._prepared: PreparedSolid | None = None
        #: Its number among the members of its system, and how often it has been refined.
        self.member = self._steps = 0
        #: How many problems are loads on its operator, itself included.
        self._sharers = 1
        self._operator = form.operator
        #: Whether it is to share its system with no other solid.
        self.is_alone = False
        #: The number of the first surface to try.
        self._attempt = 0
        self._peak = PeakSearch(options.tol) if form.stress and analysis.seeks_peak else None
        #: The estimate that met `tol`. Later steps refine too little to tell a better one.
        self._met: Estimate | None = None
        #: The totals and fluxes on the grid before, which are kept while u may be extrapolated.
        self._earlier_sums: Sums | None = None
        #: The multiple of its last change that is added to u.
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

    def _siblings(self) -> Hashable:
        """Equal for problems that differ in their solid alone, and can stand side by side."""
        solid, is_pgd = self.solid, isinstance(self.options.solver, PGD)
        if (
            self.is_alone
            or is_pgd
            or solid.voxel
            or not self.element.subdivides
            or not solid.family
        ):
            return id(self)
        loads = [identity_of(datum.quantity) for datum in self.form.loads]
        return (
            solid.family,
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
            yield from runs(group, _MOST_MEMBERS)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnTree | Exception]:
        progress.begin("cut cells" if len(batch) == 1 else f"{len(batch)} problems, cut cells")
        sequence, found = batch[0]._sequence, dict[int, OnTree]()
        for method in batch:
            method.release()
        if sequence is not None and len(batch) < batch[0]._sharers:
            sequence.keep_loads([x.member for x in batch])
            cls._share_loads(batch)
        for own, members in [(sequence, batch)] if sequence else cls._begin(batch, progress):
            system = own.system
            system.open = {x.member // len(system.forms) for x in members}
            step = own.advance(progress)
            solved = (x for x in members if x.member // len(system.forms) in system.open)
            found |= {id(x): x.approximation(own, step) for x in solved}
        return [found.get(id(x)) or TangledError() for x in batch]

    def release(self) -> None:
        """Lets go of the last grid. If the next solve fails, it begins again from the first."""
        self._sequence = self._step = None

    @staticmethod
    def _share_loads(batch: Sequence["CutCells"]) -> None:
        for member, method in enumerate(batch):
            method.member, method._sharers = member, len(batch)

    @classmethod
    def _begin(
        cls, batch: list[Self], progress: Progress
    ) -> Iterator[tuple[GridSequence, list[Self]]]:
        """On the first grid: loads on one solid, or else the solids of a family."""
        first, options = batch[0], batch[0].options
        if not first._prepared and all(x.solid.geometry is first.solid.geometry for x in batch):
            cls._share_loads(batch)
            forms = first.analysis.columns([x.form for x in batch])
            system = System(
                forms, first.solid, first.element, options, progress, first.analysis.offsets
            )
            yield GridSequence(system, first.analysis), batch
            return
        with progress.timing("geometry"):
            if new := [x for x in batch if x._prepared is None]:
                given = Family([x.solid for x in new]), [first.form], first.element, options
                for method, own in zip(new, prepare_solids(*given), strict=True):
                    method._prepared = own
        solids = [x._prepared for x in batch if x._prepared]

        def system_of(group: list[int]) -> System:
            leader = batch[group[0]]
            given = [leader.form], leader.solid, leader.element, options, progress
            return System(*given, prepared=[solids[k] for k in group], attempt=leader._attempt)

        middle = first.solid.bounds.detach().to(options.device).mean(0, keepdim=True)
        are_tracked = [x.needs_gradient(middle) for x in batch]
        for system, group in side_by_side(solids, are_tracked, options, middle, system_of):
            for member, k in enumerate(group):
                batch[k].member = member
            yield GridSequence(system, batch[group[0]].analysis), [batch[k] for k in group]

    def approximation(self, sequence: GridSequence, step: Step) -> OnTree:
        """Takes its part of a step that has just been solved."""
        self._sequence, self._step, self.analysis = sequence, step, sequence.analysis
        k, solved, tree = self.member, step.answer.solved, step.system.tree
        reason = self.analysis.reason + fallback_on(self.options.device)
        name = type(self.analysis.solver).__name__
        report = Report(name, reason, tree.grid.cells, self.options.tol, **solved.report_entries[k])
        report.depth, report.islands = len(tree.layers) - 1, self.system.islands.counts[self._solid]
        own = step.assessments[k] if step.assessments else None
        if failure := self.analysis.failure(step.answer, own.estimate.u if own else 0.0):
            return OnTree(report, 1.0, False, own, failure=failure)
        return OnTree(report, solved.errors[k], solved.converged[k], own)

    def estimate(self, now: OnTree, before: OnTree | None) -> Estimate:
        assert now.assessment is not None
        own, facets = now.assessment.estimate, self._surface.error
        estimate = self._met or Estimate(own.u + facets, [flux + facets for flux in own.fluxes])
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
        found = replace(estimate, u=error + self._surface.error, extrapolation=factor)
        if earlier is not None and found.worst <= tol and not found.goes_on:
            self._earlier_sums, self._extrapolation = earlier, factor
            return found
        if estimate.u > _FAR_FROM_TOL * tol:
            self._earlier_sums = self.step.results.sums[self.member]
        return None

    def reopen(self) -> None:
        """Refine for the error again, though the estimate had met `tol`."""
        self._met = None

    def _obstacle(self) -> str:
        """What keeps the cells at the peak stress from being split, if anything does."""
        assert self._peak is not None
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
        """Which share of its error it wants refined. A large scan takes the smallest steps."""
        assert now.assessment is not None
        is_large_scan = self._surface.uncertainty > 0 and self.step.fragments > _LARGE
        share = share_to_mark(estimate.worst, estimate.worst if is_large_scan else self.options.tol)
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
            if surface.error > 0.8 * options.tol and estimate.worst < 2 * surface.error:
                raise self._limit("The surface needs more facets than fit in memory_gb.")
            # Near the data's own uncertainty little is gained, at great cost on a large scan.
            most = min(1 + step.fragments / _LARGE, _MOST_UNCERTAINTIES)
            if estimate.worst < surface.uncertainty * most:
                raise DataLimitError
            if self.member in step.refinement.exhausted or self._steps > _MOST_STEPS:
                raise self._limit("The cells cannot be halved further.")
        if step.refinement.is_cramped and self.system.tree.solids > 1:
            return self._alone(attempt=0)  # With all the memory, it may get further.
        if step.refinement.wanted is None:
            raise self._limit(f"A finer grid does not fit in {options.memory_gb:g} GB.")
        self.system.tree.wanted = step.refinement.wanted
        return self

    def _alone(self, attempt: int) -> Method:
        """The same problem begun again on a tree of its own, from the surface of that number."""
        alone = CutCells(
            self.form, self.solid, self.options, self.tracks_gradients, False, self.analysis
        )
        alone.element, alone._prepared = self.element, self._prepared
        alone.is_alone, alone._attempt = True, attempt
        return alone

    def _limit(self, cause: str) -> Exception:
        """For a grid that cannot be refined. A scan then ends with a warning, and no error."""
        if self.solid.voxel is not None:
            return DataLimitError(cause)
        return NotReachedError(f"{cause} Raise tol or memory_gb, or fix cells.")

    def recover(self, error: Exception) -> Method:
        if isinstance(error, TangledError) and self._prepared and not self.is_alone:
            return self._alone(attempt=1)
        raise error

    def still_has(self, best: OnTree) -> bool:
        return self._step is not None

    def warnings(self, best: OnTree) -> list[str]:
        system, found = self.system, [*self.system.plan.notes]
        if missed := self._surface.missed:
            found.append(
                f"The traced surface misses thin walls or gaps on {missed:.1%} of the boundary; "
                "more memory_gb would capture them."
            )
        found += island_warnings(
            system.islands.counts[self._solid],
            system.islands.shares[self._solid],
            self.form.null_space.missing_restraint,
        )
        columns = self.analysis.source_columns(self.member % len(system.forms))
        is_function = any(callable(x.quantity) for f in system.forms[columns] for x in f.source)
        if is_function and not any(self.step.source_counts[self._solid][columns]):
            found.append(NO_SOURCE)
        return found + self.analysis.warnings(self.step.answer)

    def outcome(self, best: OnTree) -> Any:
        return self.analysis.outcome(self, best.report)

    def records(self, report: Report, solution: DiscreteSolution | None = None) -> list[Record]:
        results = self.step.results if solution is None else Results(self.system, solution)
        return [self._record(results, column, report) for column in range(results.columns)]

    def record(self, report: Report) -> Record:
        step, results, member = self.step, self.step.results, self.member
        is_tracked = self.system.tree.solids == 1 and self.needs_gradient(self.system.probes)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                given = step.problem, step.answer, member, self.analysis.corrections
                results, member = Results(self.system, differentiable(*given)), 0
            record = self._record(results, member, report)
        if self._extrapolation:
            self._extrapolate(record)
        report.balance = results.balances[member]
        if results.energies and step.assessments:
            report.stress_estimate = stress_error(
                step.assessments[self.member], results.energies[member]
            )
        if self._peak is not None:
            report.peak_stress = asdict(self._peak.result(self.step.readings, self.member))
            record.motion = results.motions[member]
        return record

    def _extrapolate(self, record: Record) -> None:
        """The stress stays that of the last grid: where cells were just halved, the change of u is
        local, and multiplying it would only add error."""
        field, last_change = record.field, self.step.history.change
        assert isinstance(field, PiecewiseField) and self._earlier_sums and last_change
        changes = last_change[0].on_fragments(last_change[1][:, self.member, None])
        leaves = self.step.results.leaves.items()
        change = torch.cat([take(changes[depth][:, 0], own) for depth, own in leaves])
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
        )
