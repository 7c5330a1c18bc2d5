"""How good a solution on one grid is: against the grid before, and against the true boundary."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..problem.heat import Poisson
from ..problem.quantities import values_at
from ..settings import BSpline
from ..solution import Solution
from ..solvers.result import Result
from ..space.level import Level, interior_places
from ..terms.bff.form import Form
from ..terms.bff.mixed_form import MixedForm
from .plan import Plan
from .survey import Survey
from .thin_features import Missed, find_missed

_POINTS = 1500


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


@dataclass
class Attempt:
    """A solution on one grid."""

    problem: Poisson
    survey: Survey
    plan: Plan
    step: float
    level: Level
    form: Form
    result: Result
    solution: Solution
    notes: list[str] = field(default_factory=list)

    @cached_property
    def _samples(self) -> tuple[Tensor, Tensor]:
        """Points of the solid, and u there."""
        places = interior_places(self.level.field, _POINTS)
        points = self.form.grid.world(places[self.form.is_solved(places)])
        return points, self.solution._values(points)

    @cached_property
    def size(self) -> float:
        """Of u, or of its rise over the boundary's level if that is less."""
        values = self._samples[1]
        whole = _rms(values)
        return max(min(_rms(values - self.solution._ansatz.offset), whole), 1e-9 * whole, 1e-300)

    def change_since(self, before: "Attempt", watches_flux: bool) -> float:
        points, values = self._samples
        shared = before.form.is_solved(before.form.grid.places(points))
        if not shared.any():
            return 1.0
        change = _rms(values[shared] - before.solution._values(points[shared])) / self.size
        if watches_flux and isinstance(self.form, MixedForm) and self.form.is_bridged:
            inlet = self.problem.boundary[0].on
            earlier, later = (float(attempt.solution.flux(inlet)) for attempt in (before, self))
            change = max(change, abs(earlier / later - 1))
        return change

    @cached_property
    def missed(self) -> Missed | None:
        plan, unit, geometry = self.plan, self.form.grid.unit, self.survey.geometry
        step, voxel = unit / plan.samples, geometry._voxel
        if voxel is not None and (step <= 1.01 * max(voxel) or not geometry._is_distance):
            return None
        is_wide = plan.kind == "mixed" and plan.basis != BSpline(1)
        clearance = self.form.lines[0].width * unit if is_wide else 0.0
        return find_missed(self.survey, self.form.grid, self.level.field, step, clearance)

    def harm(self) -> float:
        """The error that missed features may cause, which two grids that both miss them hide."""
        missed, condition = self.missed, self.problem._uniform_condition
        if missed is None:
            return 0.0
        if condition is None:
            return min(1.0, 2 * (missed.walls + missed.gaps))
        if not missed.gaps:
            return 0.0  # in a thin wall that is held on both sides, u is next to its boundary value
        # By the maximum principle, what u is off by on the true boundary bounds its error.
        wanted = values_at(condition.value, missed.gap_points, "The boundary value")
        off = _rms(self.solution._values(missed.gap_points) - wanted)
        return min(1.0, 0.5 * off * missed.gaps**0.5 / self.size)

    def warnings(self) -> list[str]:
        found = []
        if (missed := self.missed) is not None:
            found += [
                f"The grid misses thin {name}, about {missed.width:.2g} wide, on {share:.1%} of "
                "the boundary; more cells would capture them."
                for name, share in (("walls", missed.walls), ("gaps", missed.gaps))
                if share
            ]
        if callable(self.problem.source) and not torch.any(
            self._samples[1] != self.solution._ansatz.offset
        ):
            found.append("The source is zero at every node; if it is a small spot, use more cells.")
        beta = (self.solution._ansatz.beta or 0) * self.form.grid.unit
        if self.plan.kind == "gauss" and beta > self.survey.depth / 4:
            found.append(
                "beta is not far below the depth of the solid. Gauss quadrature misses the kinks "
                "of a distance on its medial axis, which can cost percents on any grid; lower "
                "beta, or leave quadrature out."
            )
        return found + self.notes
