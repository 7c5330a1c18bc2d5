"""How good a solution on one grid is: against the grid before, and against the true boundary."""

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
from ...linalg.pgd.result import Result
from ..extent import Extent
from .field import FittedField
from .forms.base import DirichletProblem, Form
from .level import Level, interior_places
from .plan import Plan
from .thin_features import Missed, find_missed

_POINTS = 1500


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()


def _rises(fields: Sequence[FittedField], places: Tensor) -> Tensor:
    """[B, N]: each field less its offset, at its own places [B, N, d]."""

    def kind(k: int) -> Hashable:
        field, ansatz = fields[k], fields[k].ansatz
        is_plain = ansatz.data is ansatz.custom is None and isinstance(ansatz.level.array, Dense)
        return (id(ansatz.lines), isinstance(field.v, Dense)) if is_plain else id(field)

    found = places.new_empty(places.shape[:2])
    for group in grouped(range(len(fields)), kind):
        level = Sampled.stack([fields[k].ansatz.level for k in group])
        ansatz = replace(fields[group[0]].ansatz, level=level, offset=0.0)
        stack = FittedField(ansatz, stack_of([fields[k].v for k in group]))
        members = numbers(len(group), places).repeat_interleave(places.shape[1])
        found[group] = stack.at(places[group].flatten(0, 1), members).view(len(group), -1)
    return found


class Judgement(NamedTuple):
    #: Of u, or of its rise over the boundary's level if that is less.
    size: float
    #: Since the grid before, relative to that size.
    change: float
    is_flat: bool


@dataclass
class Judge:
    """Of the solutions on a stack of solids, solid after solid. All are judged at once."""

    extents: list[Extent]
    form: Form
    samples: int  # of the level along a cell
    fields: list[FittedField]
    earlier: list[FittedField | None]

    @cached_property
    def judgements(self) -> list[Judgement]:
        places = interior_places(self.form.ansatzes[0].level, _POINTS)
        places = places.repeat_interleave(len(self.form.problems), 0)
        rises, offsets = _rises(self.fields, places), self._offsets(self.fields)
        whole = _rms(rises + offsets)
        sizes = _rms(rises).minimum(whole).maximum(1e-9 * whole).clamp_min(1e-300)
        changes, earlier = torch.zeros_like(sizes), self.earlier
        if any(earlier):
            fields = [x or own for x, own in zip(earlier, self.fields, strict=True)]
            changes = _rms(rises - _rises(fields, places) + (offsets - self._offsets(fields)))
        self.earlier = []
        columns = [x.tolist() for x in (sizes, changes / sizes, ~rises.any(1))]
        return list(map(Judgement, *columns))

    def _offsets(self, fields: Sequence[FittedField]) -> Tensor:
        return stacked([as_tensor(x.ansatz.offset) for x in fields], self.form.grid.box)

    @cached_property
    def missed(self) -> list[Missed | None]:
        step, solid = self.form.grid.unit / self.samples, self.extents[0].opened
        if solid.voxel is not None and (step <= 1.01 * max(solid.voxel) or not solid.is_distance):
            return [None] * len(self.extents)
        return find_missed(self.extents, self.form.grid, self.form.ansatzes[0].level, step)


@dataclass
class OnGrid(Approximation):
    problem: DirichletProblem
    plan: Plan
    step: float
    level: Level
    result: Result
    field: FittedField
    sums: Sums
    judge: Judge
    position: int  # among the judge's

    @property
    def judgement(self) -> Judgement:
        return self.judge.judgements[self.position]

    @property
    def missed(self) -> Missed | None:
        return self.judge.missed[self.position // len(self.judge.form.problems)]

    @cached_property
    def missed_feature_error(self) -> float:
        """The error that missed features may cause, which two grids that both miss them hide."""
        missed = self.missed
        if missed is None or not missed.gaps:
            return 0.0  # in a thin wall that is held on both sides, u is next to its boundary value
        # By the maximum principle, what u is off by on the true boundary bounds its error.
        wanted = values_at(self.problem.value, missed.gap_points, "The boundary value")
        off = float(_rms(self.field.values(missed.gap_points) - wanted))
        return min(1.0, 0.5 * off * missed.gaps**0.5 / self.judgement.size)

    def warnings(self) -> list[str]:
        found = []
        if (missed := self.missed) is not None:
            found += [
                f"The grid misses thin {name}, about {missed.width:.2g} wide, on {share:.1%} of "
                "the boundary; more cells would capture them."
                for name, share in (("walls", missed.walls), ("gaps", missed.gaps))
                if share
            ]
        if callable(self.problem.source) and self.judgement.is_flat:
            found.append(NO_SOURCE)
        return found
