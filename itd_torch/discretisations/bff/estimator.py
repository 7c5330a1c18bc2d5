"""What the error estimate is made from: the change of u since the grid before, and thin features.

The change is a root mean square over random points of the solid, and `grids.extrapolated` turns it
into an error. Two grids can agree and yet both miss a thin gap. The true boundary has points in
that gap, and by the maximum principle the error of u at those points bounds its error elsewhere.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.groups import grouped
from geometry_models.support.indexing import numbers
from geometry_models.support.tensors import as_tensor, stacked

from ...adaptivity.method import NO_SOURCE, Approximation
from ...fields.grid import Sampled
from ...fields.sums import Sums
from ...forms.quantities import values_at
from ...linalg.lowrank.arrays import Dense, stack_of
from ...linalg.pgd.result import Again
from ..extent import Extent
from .field import FittedField
from .forms.base import DirichletProblem, Form
from .level import Level, interior_places
from .plan import Plan
from .thin_features import MissedFeatures, find_missed

#: The number of random points of a solid at which two solutions are compared.
_POINTS = 1500


class Comparison(NamedTuple):
    """A solution against that on the grid before."""

    #: The root mean square of u, or of its rise over the boundary's offset if that is less.
    size: float
    #: The root mean square of the difference, relative to that size. It is 0 on a first grid.
    change: float
    #: Whether u equals its offset at every point.
    is_constant: bool


@dataclass
class StackEstimator:
    """Examines all solutions of one stack at once, when the first of them is asked about.

    The solutions are listed solid after solid, with one for each problem of the form.
    """

    extents: list[Extent]  # for each solid
    form: Form
    #: The samples of the level set along a cell.
    samples: int
    fields: list[FittedField]
    #: The solutions on the grid before, until they have been compared.
    coarser: list[FittedField | None]

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """One for each solution."""
        places = interior_places(self.form.ansatzes[0].level, _POINTS)
        places = places.repeat_interleave(len(self.form.problems), 0)
        rises, offsets = _rises_and_offsets(self.fields, places)
        whole = _rms(rises + offsets)
        sizes = _rms(rises).minimum(whole).maximum(1e-9 * whole).clamp_min(1e-300)
        changes = torch.zeros_like(sizes)
        if any(self.coarser):
            fields = [old or new for old, new in zip(self.coarser, self.fields, strict=True)]
            old_rises, old_offsets = _rises_and_offsets(fields, places)
            changes = _rms(rises - old_rises + (offsets - old_offsets))
        self.coarser = []  # frees them
        return list(map(Comparison, *(x.tolist() for x in (sizes, changes / sizes, ~rises.any(1)))))

    @cached_property
    def missed(self) -> list[MissedFeatures | None]:
        """For each solid, the thin features that the grid misses, if any."""
        step, solid = self.form.grid.unit / self.samples, self.extents[0].opened
        # A scan has nothing finer than its voxels, and only a distance shows what lies between.
        if solid.voxel is not None and (step <= 1.01 * max(solid.voxel) or not solid.is_distance):
            return [None] * len(self.extents)
        return find_missed(self.extents, self.form.grid, self.form.ansatzes[0].level, step)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()


def _rises_and_offsets(fields: Sequence[FittedField], places: Tensor) -> tuple[Tensor, Tensor]:
    """Each field less its offset at its own places [B, N, d], as [B, N]; and the offsets [B, 1].

    They are kept apart, since a large offset would round a small rise away.
    """

    def kind(k: int) -> Hashable:
        ansatz = fields[k].ansatz
        can_stack = ansatz.data is ansatz.custom is None and isinstance(ansatz.level.array, Dense)
        return (id(ansatz.lines), isinstance(fields[k].v, Dense)) if can_stack else id(fields[k])

    rises = places.new_empty(places.shape[:2])
    for group in grouped(range(len(fields)), kind):
        level = Sampled.stack([fields[k].ansatz.level for k in group])
        ansatz = replace(fields[group[0]].ansatz, level=level, offset=0.0)
        stack = FittedField(ansatz, stack_of([fields[k].v for k in group]))
        members = numbers(len(group), places).repeat_interleave(places.shape[1])
        rises[group] = stack.at(places[group].flatten(0, 1), members).view(len(group), -1)
    return rises, stacked([as_tensor(field.ansatz.offset) for field in fields], places)


@dataclass
class GridSolution(Approximation):
    """The solution of one problem on one grid."""

    problem: DirichletProblem
    plan: Plan
    level: Level
    #: Solves the same operator for another load, as the adjoint needs.
    solve_again: Again | None
    field: FittedField
    sums: Sums
    estimator: StackEstimator
    #: Its position among the estimator's solutions.
    position: int

    @property
    def comparison(self) -> Comparison:
        return self.estimator.comparisons[self.position]

    @property
    def missed(self) -> MissedFeatures | None:
        return self.estimator.missed[self.position // len(self.estimator.form.problems)]

    @cached_property
    def missed_feature_error(self) -> float:
        """The relative error that missed gaps may cause. A missed wall causes next to none, since u
        is close to its boundary value throughout the wall."""
        missed = self.missed
        if missed is None or not missed.gaps:
            return 0.0
        exact = values_at(self.problem.value, missed.gap_points, "The boundary value")
        error = float(_rms(self.field.values(missed.gap_points) - exact))
        return min(1.0, 0.5 * error * missed.gaps**0.5 / self.comparison.size)

    def warnings(self) -> list[str]:
        """What the user should know of missed features, or of a source that no node sees."""
        warnings = []
        if (missed := self.missed) is not None:
            warnings += [
                f"The grid misses thin {name}, about {missed.width:.2g} wide, on {share:.1%} of "
                "the boundary; more cells would capture them."
                for name, share in (("walls", missed.walls), ("gaps", missed.gaps))
                if share
            ]
        if callable(self.problem.source) and self.comparison.is_constant:
            warnings.append(NO_SOURCE)
        return warnings
