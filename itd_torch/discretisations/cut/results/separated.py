"""A family of solutions, as modes in space times functions of time or of parameters."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from ....fields.history import History
from ....fields.ranges import Ranges
from ....fields.record import Record
from ....fields.sums import FacetOutflow, Sums, Totals
from ....forms.voigt import von_mises
from ....report import Report
from ..space.element import element_of, polynomials_at
from .field import PiecewiseField
from .totals import size_of

#: The leaves that are searched closely for a largest value.
_SEARCHED = 300


@dataclass
class SpatialModes:
    """Each has a row for each of the first so many functions; the others add nothing to it."""

    coefficients: Tensor  # [J, n, m, W]
    marks: Tensor  # [J, n, m]: the value at one spot of each leaf
    held: Tensor  # [J, H, m]: the values that walls hold
    amounts: Tensor  # [J, S, m]: what leaves through each facet
    sources: Tensor  # [J, m]
    integrals: Tensor  # [J, m]
    stress_powers: Tensor | None = None  # [J, n, S, (degree + 1)^d]
    stress_marks: Tensor | None = None  # [J, n, S]
    #: [J, 2, J']: the work and the energy, when it is multiplied by the first functions again.
    energies: Tensor | None = None


@dataclass
class Spots:
    """Places within the solid, among which a largest value is sought."""

    leaves: Tensor  # [N]
    places: Tensor  # [N, d]
    #: [n]: leaves that are on no wall that holds u; and those large enough to trust their stress.
    is_free: Tensor
    is_sturdy: Tensor

    def on_highest(self, heights: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        highest = heights.detach().where(counts, -torch.inf).topk(min(_SEARCHED, len(counts)))[1]
        rows = where(
            take(counts & torch.zeros_like(counts).index_fill_(0, highest, True), self.leaves)
        )
        return take(self.leaves, rows), take(self.places, rows).to(heights)


def summed(weights: Tensor, modes: Tensor) -> Tensor:
    return torch.tensordot(weights[..., : len(modes)], modes, 1)


@dataclass
class Separated:
    #: Any one of the family, for all that they share.
    sample: Record
    modes: SpatialModes
    spots: Spots
    axis: History | Ranges

    @property
    def field(self) -> PiecewiseField:
        assert isinstance(self.sample.field, PiecewiseField)
        return self.sample.field

    def record(self, weights: Tensor, report: Report) -> Record:
        modes, shared = self.modes, self.sample.sums.outflow
        assert isinstance(shared, FacetOutflow)
        stresses = None if modes.stress_powers is None else summed(weights, modes.stress_powers)
        field = self.field.with_values(summed(weights, modes.coefficients), stresses)
        outflow = replace(shared, amounts=summed(weights, modes.amounts).squeeze(1))
        integral, source = (summed(weights, x).squeeze(0) for x in (modes.integrals, modes.sources))
        if isinstance(self.axis, History):  # what is stored counts as a sink
            source = outflow.amounts.sum()
        totals = Totals(integral, source, self.largest(weights))
        if modes.energies is not None:
            work, energy = summed(weights, summed(weights, modes.energies).T)
            totals = totals._replace(work=work, energy=energy)
            report.peak_stress = self._peak(field, weights, report.peak_stress)
        sums = Sums(lambda: totals, lambda: outflow)
        sums.settle()
        return replace(self.sample, field=field, sums=sums, report=report)

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        """[T, N] or [T, N, m], for weights [T, J]."""
        modes = self.modes.coefficients.transpose(0, 1)
        leaves, places = self.field.located(points)
        element = element_of(self.field.basis, points.shape[1], points.device)
        found = element.at(take(modes, leaves), places.T)[:, :, 0].mT
        return self.field.temperatures(summed(weights, found).squeeze(2))

    def largest(self, weights: Tensor) -> Tensor:
        field = self.field
        marks, held = (size_of(summed(weights, x).T) for x in (self.modes.marks, self.modes.held))
        leaves, places = self.spots.on_highest(marks, self.spots.is_free)
        element = element_of(field.basis, places.shape[1], places.device)
        searched, rows = leaves.unique(return_inverse=True)
        own = summed(weights, self.modes.coefficients.index_select(1, searched))
        found = size_of(element.at(take(own, rows), places.T)[:, 0])
        return field.temperatures(torch.cat([found, held]).max())

    @torch.no_grad()
    def _peak(self, field: PiecewiseField, weights: Tensor, known: Any) -> dict[str, Any]:
        """`known` is what holds at the ends of the ranges."""
        assert field.stress_powers is not None
        assert self.modes.stress_marks is not None
        marks = von_mises(summed(weights, self.modes.stress_marks))
        leaves, places = self.spots.on_highest(marks, self.spots.is_sturdy)
        value, top = von_mises(polynomials_at(take(field.stress_powers, leaves), places)).max(0)
        location = field.world(leaves[top], places[top]).tolist()
        is_settled = known["status"] == "settled"
        return {
            **known,
            "location": location,
            "value": float(value) if is_settled else None,
            "history": [],
        }
