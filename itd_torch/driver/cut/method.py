"""The method of cut cells, for any walls and materials."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.support.groups import grouped, runs
from geometry_models.support.indexing import take
from geometry_models.support.tensors import at_once
from geometry_models.surfaces.surface import Surface

from ...fields.piecewise import PiecewiseField
from ...fields.record import Record
from ...kernels.twins import fallback_on
from ...problem.quantities import identity_of
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import PGD, BSpline
from ...solutions.kinds import newly_solved
from ...space.cut.element import element_of
from ...space.cut.tree import TangledSolidsError
from ...terms.sums import Sums
from ..method import (
    NO_SOURCE,
    Approximation,
    DataLimitError,
    Estimate,
    Method,
    NotReachedError,
)
from ..options import Options
from .estimator import Assessment, share_to_mark, stress_error
from .extrapolation import extrapolated
from .islands import left_out
from .peaks import PeakSearch
from .plan import Draft, drafts_of
from .results import Results, differentiable
from .step import Step, Wish
from .system import System

_MOST_MEMBERS = 64
#: Of the solids in one system.
_FACETS = 2.5e5
#: Of the memory, for the first grids of solids that are to be refined side by side.
_FIRST_SHARE = 0.4
_MOST_STEPS = 60
#: From within this many times `tol`, one more refinement will do without extrapolation.
_FAR_FROM_TOL = 2.5
#: With each so many fragments a scan's estimate may be one more of its uncertainties, up to these.
_LARGE, _MOST_UNCERTAINTIES = 1e5, 3


@dataclass
class OnTree(Approximation):
    assessment: Assessment | None


class CutCells(Method):
    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks: bool, jumps: bool
    ) -> None:
        """`jumps` says whether a modulus does."""
        super().__init__(form, solid, options, tracks)
        # A smooth basis cannot follow the kink at a jump, nor gain on features of a few voxels.
        basis = options.basis or BSpline(1 if jumps or solid.is_rough else 2)
        self.element = element_of(basis, solid.dim, options.device)
        self._system: System | None = None
        self._step: Step | None = None
        #: Kept if it is one of several solids, for a batch that fails is halved and begun again.
        self._draft: Draft | None = None
        self.member = self._steps = 0
        #: How many problems are loads on its operator, itself included.
        self._sharers = 1
        self._operator = form.operator
        #: Whether it is to share its system with no other solid.
        self.is_alone = False
        self._attempt = 0
        self._peak = PeakSearch(options.tol) if form.stress else None
        #: The estimate that met `tol`. Later steps refine too little to tell a better one.
        self._met: Estimate | None = None
        #: The sums on the grid before, if u may be extrapolated; and the factor, once it is.
        self._earlier_sums: Sums | None = None
        self._extrapolation = 0.0

    @property
    def system(self) -> System:
        assert self._system is not None
        return self._system

    @property
    def step(self) -> Step:
        assert self._step is not None
        return self._step

    @property
    def _solid(self) -> int:
        """Its number in the system."""
        return self.member // len(self.system.forms)

    @property
    def _surface(self) -> Surface:
        return self.system.drafts[self._solid].surface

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
            *(x.kind for x in self.form.walls),
            *loads,
        )

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        yield from grouped([x for x in members if x._system], lambda x: id(x._system))
        new = [x for x in members if x._system is None]
        sharers = grouped(new, lambda x: (id(x.solid.geometry), x._operator))
        siblings = grouped([x[0] for x in sharers if len(x) == 1], cls._siblings)
        for group in (*(x for x in sharers if len(x) > 1), *siblings):
            yield from runs(group, _MOST_MEMBERS)

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnTree | Exception]:
        progress.begin("cut cells" if len(batch) == 1 else f"{len(batch)} problems, cut cells")
        system, found = batch[0]._system, dict[int, Step]()
        for method in batch:
            method._system = method._step = None  # a failure leaves it half refined
        if system is not None and len(batch) < batch[0]._sharers:
            system.keep_loads([x.member for x in batch])
            cls._share_loads(batch)
        for own, members in [(system, batch)] if system else cls._systems(batch, progress):
            own.open = {x.member // len(own.forms) for x in members}
            step = Step(own, own.solve(progress))
            found |= {id(x): step for x in members if x.member // len(own.forms) in own.open}
        return [x.approximation(found[id(x)]) if id(x) in found else TangledError() for x in batch]

    @staticmethod
    def _share_loads(batch: Sequence["CutCells"]) -> None:
        for member, method in enumerate(batch):
            method.member, method._sharers = member, len(batch)

    @classmethod
    def _systems(cls, batch: list[Self], progress: Progress) -> Iterator[tuple[System, list[Self]]]:
        first, options = batch[0], batch[0].options
        if not first._draft and all(x.solid.geometry is first.solid.geometry for x in batch):
            cls._share_loads(batch)
            yield first._new_system([x.form for x in batch], progress), batch
            return
        # The backward pass of each must free a graph of its own.
        middle = first.solid.bounds.detach().to(options.device).mean(0, keepdim=True)
        are_tracked = [x.needs_gradient(middle) for x in batch]
        with progress.timing("geometry"):
            if new := [x for x in batch if x._draft is None]:
                found = drafts_of(
                    Family([x.solid for x in new]), [first.form], first.element, options
                )
                for method, draft in zip(new, found, strict=True):
                    method._draft = draft
        drafts = [x._draft for x in batch if x._draft]

        def kind(k: int) -> Hashable:
            return k if are_tracked[k] else (drafts[k].plan.kind,)

        for alike in grouped(range(len(batch)), kind):
            room = options.memory * (1 if options.cells else _FIRST_SHARE)
            most = min(
                room / max(drafts[k].plan.need for k in alike),
                at_once(_FACETS, middle) / max(len(drafts[k].surface.faces) for k in alike),
            )
            for group in runs(alike, most):
                yield from cls._side_by_side([batch[k] for k in group], progress)

    @classmethod
    def _side_by_side(
        cls, members: list[Self], progress: Progress
    ) -> Iterator[tuple[System, list[Self]]]:
        """Without those whose surface is tangled."""
        while members:
            first, drafts = members[0], [x._draft for x in members if x._draft]
            given = [first.form], first.solid, first.element, first.options, progress
            try:
                system = System(*given, drafts=drafts, attempt=first._attempt)
            except TangledSolidsError as error:
                members = [x for k, x in enumerate(members) if k not in error.solids]
                continue
            for member, method in enumerate(members):
                method.member = member
            yield system, members
            return

    def approximation(self, step: Step) -> OnTree:
        """Its own, in a system that has just been solved."""
        self._step, self._system, system = step, step.system, step.system
        k, solved, assessments = self.member, system.solved, step.assessments
        name, cells = type(system.solver).__name__, system.tree.grid.cells
        report = Report(
            name,
            system.reason + fallback_on(self.options.device),
            cells,
            self.options.tol,
            **solved.facts[k],
        )
        report.depth, report.islands = (
            len(system.tree.layers) - 1,
            system.islands.counts[self._solid],
        )
        own = assessments[k] if assessments else None
        if failure := system.failure(own.estimate.u if own else 0.0):
            return OnTree(report, 1.0, False, own, failure=failure)
        return OnTree(report, solved.errors[k], solved.converged[k], own)

    def _new_system(self, forms: list[WeakForm], progress: Progress) -> System:
        return System(forms, self.solid, self.element, self.options, progress)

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
        return self._of_limit(estimate) or estimate

    def _of_limit(self, estimate: Estimate) -> Estimate | None:
        """That of the extrapolated solution, if it meets `tol` and the plain one does not."""
        earlier, self._earlier_sums, tol = self._earlier_sums, None, self.options.tol
        # The adjoint gives the derivatives of one grid's solution, and not those of the limit.
        if (
            not self.system.limits
            or estimate.u <= tol
            or self.needs_gradient(self._surface.vertices[:2])
        ):
            return None
        factor, error = self.system.limits[self.member]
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
        if self.system.is_uniform:
            return "this basis or solver cannot refine locally"
        if self._peak.depth >= self.system.plan.deepest:
            return "the cells there are as fine as " + (
                "the scan" if self.solid.voxel else "can be"
            )
        if not self.step.peaks_fit:
            return f"finer cells do not fit in {self.options.memory_gb:g} GB"
        return ""

    def _wish(self, now: OnTree, estimate: Estimate) -> Wish:
        assert now.assessment is not None
        is_dear = self._surface.uncertainty > 0 and self.step.fragments > _LARGE
        share = share_to_mark(estimate.worst, estimate.worst if is_dear else self.options.tol)
        seeks_peak = None if self._peak is None else not self._peak.is_over
        return Wish(self.member, now.assessment.shares, share * (self._met is None), seeks_peak)

    @classmethod
    def prepare(cls, wishes: Sequence[tuple[Any, Any, Estimate]]) -> None:
        for sharers in grouped(wishes, lambda wish: id(wish[0].step)):
            sharers[0][0].step.wishes = [x._wish(now, estimate) for x, now, estimate in sharers]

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
            return self._alone(attempt=0)  # with all the memory it may get further
        if step.refinement.wanted is None:
            raise self._limit(f"A finer grid does not fit in {options.memory_gb:g} GB.")
        self.system.wanted = step.refinement.wanted
        return self

    def _alone(self, attempt: int) -> Method:
        alone = CutCells(self.form, self.solid, self.options, self.tracks, False)
        alone.element, alone._draft = self.element, self._draft
        alone.is_alone, alone._attempt = True, attempt
        return alone

    def _limit(self, cause: str) -> Exception:
        if self.solid.voxel is not None:
            return DataLimitError(cause)
        return NotReachedError(f"{cause} Raise tol or memory_gb, or fix cells.")

    def recover(self, error: Exception) -> Method:
        if isinstance(error, TangledError) and self._draft and not self.is_alone:
            return self._alone(attempt=1)
        raise error

    def still_has(self, best: OnTree) -> bool:
        return self._system is not None

    @property
    def _sourced(self) -> slice:
        """The members that hold its source."""
        column = self.member % len(self.system.forms)
        return slice(column, column + 1)

    def warnings(self, best: OnTree) -> list[str]:
        system, found = self.system, [*self.system.plan.notes]
        if missed := self._surface.missed:
            found.append(
                f"The traced surface misses thin walls or gaps on {missed:.1%} of the boundary; "
                "more memory_gb would capture them."
            )
        found += left_out(
            system.islands.counts[self._solid],
            system.islands.shares[self._solid],
            self.form.null_space.lack,
        )
        is_function = any(
            callable(x.quantity) for f in system.forms[self._sourced] for x in f.source
        )
        if is_function and not any(self.step.are_sourced[self._solid][self._sourced]):
            found.append(NO_SOURCE)
        return found

    def outcome(self, best: OnTree) -> Any:
        system, results, member, report = self.system, self.step.results, self.member, best.report
        points = self._surface.vertices[:2]
        is_tracked = system.tree.solids == 1 and self.needs_gradient(points)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                results, member = Results(system, differentiable(system, member, points)), 0
            record = self._record(results, member, report)
        if self._extrapolation:
            self._extrapolate(record)
        report.balance = results.balances[member]
        if results.energies and best.assessment is not None:
            report.stress_estimate = stress_error(best.assessment, results.energies[member])
        if self._peak is not None:
            report.peak_stress = asdict(self._peak.result(self.step.readings, self.member))
            record.motion = results.motions[member]
        return newly_solved(record)

    def _extrapolate(self, record: Record) -> None:
        """The stress stays that of the last grid: where cells were just halved, the change of u is
        local, and multiplying it would only add error."""
        system, field, column = self.system, record.field, slice(self.member, self.member + 1)
        assert (
            isinstance(field, PiecewiseField) and self._earlier_sums and system.change is not None
        )
        changes = system.operator.splines.on_fragments(system.change[:, column])
        leaves = self.step.results.leaves.items()
        change = torch.cat([take(changes[depth][:, 0], own) for depth, own in leaves])
        record.field = replace(
            field, coefficients=field.coefficients + self._extrapolation * change
        )
        record.sums = extrapolated(record.sums, self._earlier_sums, self._extrapolation)

    def _record(self, results: Results, member: int, report: Report) -> Record:
        return Record(
            results.fields[member],
            results.sums[member],
            report,
            self.options.dtype or torch.float64,
            self.solid.scan_frame,
            self.system.islands.are_bridged[self._solid],
            self.form.equation,
            results.marks[member],
        )
