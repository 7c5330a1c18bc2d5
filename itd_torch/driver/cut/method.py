"""The method of cut cells, for any walls and materials."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.groups import grouped
from geometry_models.support.indexing import lookup

from ...fields.record import Record
from ...problem.regions import FACES
from ...problem.weak_form import WeakForm, unmatched
from ...progress import Progress
from ...report import Report
from ...settings import BSpline
from ...solutions.kinds import newly_solved
from ...space.cut.element import element_of
from ...terms.cut.marks import marks_of
from ...terms.cut.totals import Summation
from ..method import (
    NO_SOURCE,
    Approximation,
    DataLimitError,
    Estimate,
    Method,
    NotReachedError,
)
from ..options import Options
from .estimator import Assessment, marked, share_to_mark, stress_error
from .islands import left_out
from .peaks import PeakSearch
from .plan import bytes_needed
from .results import differentiable, field_of, sums_of
from .system import System

_MOST_LOADS = 64
#: Refinement that can reach less of the error than this has nothing left to do.
_LEAST_SHARE = 0.25
_MOST_STEPS = 60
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
        # A traced surface may be flattened where it only touches the bounds.
        named = [(k, wall) for k, wall in enumerate(form.walls) if isinstance(wall.on, str)]
        if named and not solid.has_facets:
            is_flat = solid.flat_faces(solid.bounds.detach().to(options.device, torch.float64))
            for position, wall in named:
                if not is_flat[FACES.index(str(wall.on))]:
                    raise unmatched(position, wall)
        self._system: System | None = None
        self.member = self._steps = 0
        self._peak = PeakSearch(options.tol) if form.stress else None
        #: The estimate that met `tol`. Later steps refine too little to tell a better one.
        self._met: Estimate | None = None

    @property
    def system(self) -> System:
        assert self._system is not None
        return self._system

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        for sharers in grouped(
            members, lambda m: (id(m.solid.geometry), m.form.operator, id(m._system))
        ):
            for start in range(0, len(sharers), _MOST_LOADS):
                yield sharers[start : start + _MOST_LOADS]

    @classmethod
    def solve(cls, batch: list[Self], progress: Progress) -> list[OnTree]:
        first, system = batch[0], batch[0]._system
        progress.begin("cut cells" if len(batch) == 1 else f"{len(batch)} problems, cut cells")
        for method in batch:
            method._system = None  # a failure leaves it half refined
        if system is None:
            system = first._new_system([m.form for m in batch], progress)
            for member, method in enumerate(batch):
                method.member = member
        assessments = system.solve(progress)
        return [method.approximation(system, assessments) for method in batch]

    def approximation(self, system: System, assessments: list[Assessment]) -> OnTree:
        """Its own, in a system that has just been solved."""
        self._system, k, solved = system, self.member, system.solved
        name, cells = type(system.solver).__name__, system.tree.grid.cells
        report = Report(name, system.reason, cells, self.options.tol, **solved.facts[k])
        report.depth, report.islands = len(system.tree.layers) - 1, system.islands.count
        own = assessments[k] if assessments else None
        if failure := system.failure(own.estimate.u if own else 0.0):
            return OnTree(report, 1.0, False, own, failure=failure)
        return OnTree(report, solved.errors[k], solved.converged[k], own)

    def _new_system(self, forms: list[WeakForm], progress: Progress) -> System:
        return System(forms, self.solid, self.element, self.options, progress)

    def estimate(self, now: OnTree, before: OnTree | None) -> Estimate:
        assert now.assessment is not None
        own, facets = now.assessment.estimate, self.system.tree.surface.error
        estimate = self._met or Estimate(own.u + facets, [flux + facets for flux in own.fluxes])
        if self._peak is None:
            return estimate
        system, self._met = self.system, estimate if estimate.worst <= self.options.tol else None
        self._peak.observe(system.sums, self.member, now.assessment.energies)
        if self._met is not None:
            self._peak.limit(self._obstacle())
        return replace(estimate, goes_on=not self._peak.is_over)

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
        if not self._fits(self._cells_to_split({})):
            return f"finer cells do not fit in {self.options.memory_gb:g} GB"
        return ""

    def refine(self, now: OnTree, estimate: Estimate) -> Method:
        assert now.assessment is not None
        system, options, self._steps = self.system, self.options, self._steps + 1
        if self._met is not None:
            system.wanted = self._cells_to_split({})
            return self
        surface = system.tree.surface
        if surface.error > 0.8 * options.tol and estimate.worst < 2 * surface.error:
            raise self._limit("The surface needs more facets than fit in memory_gb.")
        # Near the data's own uncertainty little is gained, at great cost on a large scan.
        count = sum(len(layer.fragments) for layer in system.tree.layers)
        if estimate.worst < surface.uncertainty * min(1 + count / _LARGE, _MOST_UNCERTAINTIES):
            raise DataLimitError
        shares = {d: x * (d < system.plan.deepest) for d, x in now.assessment.shares.items()}
        if sum(float(x.sum()) for x in shares.values()) < _LEAST_SHARE or self._steps > _MOST_STEPS:
            raise self._limit("The cells cannot be halved further.")
        is_dear = surface.uncertainty > 0 and count > _LARGE
        share = share_to_mark(estimate.worst, estimate.worst if is_dear else options.tol)
        while not self._fits(wanted := self._cells_to_split(marked(shares, share, self.solid.dim))):
            share *= 0.7
            if share < _LEAST_SHARE or system.is_uniform:
                raise self._limit(f"A finer grid does not fit in {options.memory_gb:g} GB.")
        system.wanted = wanted
        return self

    def _limit(self, cause: str) -> Exception:
        if self.solid.voxel is not None:
            return DataLimitError(cause)
        return NotReachedError(f"{cause} Raise tol or memory_gb, or fix cells.")

    def _cells_to_split(self, chosen: dict[int, Tensor]) -> list[Tensor]:
        """With those about the peak stress, and those that other members want."""
        system = self.system
        marks = [layer.fragments.parents[:0] for layer in system.tree.layers]
        for depth, is_marked in chosen.items():
            marks[depth] = system.form.layers[depth].interior.fragments[
                is_marked | system.is_uniform
            ]
        for depth, fragments in self._peak.marks.items() if self._peak else ():
            if depth < system.plan.deepest:
                marks[depth] = torch.cat([marks[depth], fragments])
        wanted = system.tree.closure(marks)
        return [
            torch.cat(keys).unique() for keys in zip(wanted, system.wanted or wanted, strict=True)
        ]

    def _fits(self, wanted: list[Tensor]) -> bool:
        system, count, cut = self.system, 0.0, 0.0
        for layer, keys in zip(system.tree.layers, wanted, strict=True):
            is_split = layer.is_leaf & lookup(keys, layer.keys)[1]
            # About half the children of a cut cell are void.
            children = (1 - 0.45 * layer.fragments.is_cut) * is_split * 2**self.solid.dim
            count += len(layer.fragments) + float(children.sum())
            cut += float((layer.fragments.is_cut * layer.is_leaf * children.clamp_min(1)).sum())
        sizes = self.form.components, len(system.forms)
        need = bytes_needed(count, cut, len(system.tree.surface.faces), system.element, *sizes)
        return system.copies * need <= self.options.memory

    def recover(self, error: Exception) -> Method:
        raise error

    def still_has(self, best: OnTree) -> bool:
        return self._system is not None

    @property
    def _sourced(self) -> slice:
        """The members that hold its source."""
        return slice(self.member, self.member + 1)

    def warnings(self, best: OnTree) -> list[str]:
        system, found = self.system, [*self.system.plan.notes]
        if missed := system.tree.surface.missed:
            found.append(
                f"The traced surface misses thin walls or gaps on {missed:.1%} of the boundary; "
                "more memory_gb would capture them."
            )
        found += left_out(system.islands.count, system.islands.share, self.form.null_space.lack)
        sources = (x.interior.sources[:, self._sourced] for x in system.form.layers.values())
        is_function = any(
            callable(x.quantity) for f in system.forms[self._sourced] for x in f.source
        )
        if is_function and not any(x.any() for x in sources):
            found.append(NO_SOURCE)
        return found

    def outcome(self, best: OnTree) -> Any:
        system, member, report = self.system, self.member, best.report
        summation, points = system.sums, system.tree.surface.vertices[:2]
        is_tracked = self.needs_gradient(points)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                summation, member = differentiable(system, member, points), 0
            record = self._record(summation, member, report)
        report.balance, energy = record.sums.balance(), record.sums.totals.energy
        if energy is not None and best.assessment is not None:
            report.stress_estimate = stress_error(best.assessment, float(energy.detach()))
        if self._peak is not None:
            report.peak_stress = asdict(self._peak.result(system.sums, self.member))
        return newly_solved(record)

    def _record(self, summation: Summation, member: int, report: Report) -> Record:
        system = self.system
        return Record(
            field_of(system, summation, member),
            sums_of(summation, member),
            report,
            self.options.dtype or torch.float64,
            self.solid.scan_frame,
            system.islands.is_bridged,
            self.form.equation,
            marks_of(system.form, self.form.walls),
        )
