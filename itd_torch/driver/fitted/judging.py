"""How good a solution on one grid is: against the grid before, and against the true boundary."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ...fields.fitted import FittedField
from ...problem.quantities import values_at
from ...solvers.result import Result
from ...space.level import Level, interior_places
from ...terms.bff.form import FixedProblem, Form
from ...terms.sums import Sums
from ..method import NO_SOURCE, Approximation
from .extent import Extent
from .plan import Plan
from .thin_features import Missed, find_missed

_POINTS = 1500


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


@dataclass
class OnGrid(Approximation):
    problem: FixedProblem
    extent: Extent
    plan: Plan
    step: float
    level: Level
    form: Form
    result: Result
    field: FittedField
    sums: Sums

    @cached_property
    def _samples(self) -> tuple[Tensor, Tensor]:
        """Points of the solid, and u there."""
        points = self.form.grid.world(interior_places(self.level.field, _POINTS))
        return points, self.field.values(points)

    @cached_property
    def size(self) -> float:
        """Of u, or of its rise over the boundary's level if that is less."""
        values = self._samples[1]
        whole = _rms(values)
        return max(min(_rms(values - self.field.ansatz.offset), whole), 1e-9 * whole, 1e-300)

    def change_since(self, before: "OnGrid") -> float:
        points, values = self._samples
        return _rms(values - before.field.values(points)) / self.size

    @cached_property
    def missed(self) -> Missed | None:
        step, solid = self.form.grid.unit / self.plan.samples, self.extent.opened
        if solid.voxel is not None and (step <= 1.01 * max(solid.voxel) or not solid.is_distance):
            return None
        return find_missed(self.extent, self.form.grid, self.level.field, step)

    @cached_property
    def harm(self) -> float:
        """The error that missed features may cause, which two grids that both miss them hide."""
        missed = self.missed
        if missed is None or not missed.gaps:
            return 0.0  # in a thin wall that is held on both sides, u is next to its boundary value
        # By the maximum principle, what u is off by on the true boundary bounds its error.
        wanted = values_at(self.problem.value, missed.gap_points, "The boundary value")
        off = _rms(self.field.values(missed.gap_points) - wanted)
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
        if (
            callable(self.problem.source)
            and not (self._samples[1] != self.field.ansatz.offset).any()
        ):
            found.append(NO_SOURCE)
        return found
