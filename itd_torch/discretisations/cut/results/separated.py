"""A family of solutions in separated form: u(x, t) = sum over j of weight[j](t) mode[j](x).

Here t is time, or a set of parameters. All that is linear in u, such as fluxes, integrals and
stresses, is tabulated for each mode (see `tabulation`). So any one solution of the family is a
weighted sum, and needs no tree. A largest value is not linear: it is sought in the leaves that are
highest at one marked spot each.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: J weights, n leaves with W splines each, m components and d dimensions.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from ....adaptivity.peaks import peak_in_family
from ....fields.history import History
from ....fields.ranges import Ranges
from ....fields.record import Record
from ....fields.sums import FacetOutflow, Sums, Totals
from ....forms.voigt import von_mises
from ....report import Report
from ..space.element import element_of, polynomials_at
from .field import PiecewiseField
from .totals import size_of

#: The number of leaves that are searched closely for a largest value.
_SEARCHED = 300


@dataclass
class SpatialModes:
    """What is tabulated for each mode. A table may have fewer rows than there are weights, and the
    later weights then add nothing to it. The fields' names are those in stored files."""

    coefficients: Tensor  # [J, n, m, W]
    #: [J, n, m]: the value at the marked spot of each leaf.
    marks: Tensor
    #: [J, H, m]: the values on the H facets where a Dirichlet condition fixes u.
    held: Tensor
    #: [J, facets, m]: what leaves through each facet.
    amounts: Tensor
    #: [J, m] each: the integrals of the source, and of u.
    sources: Tensor
    integrals: Tensor
    #: [J, n, S, (degree + 1)^d]: the S components of the stress, as polynomials in powers.
    stress_powers: Tensor | None = None
    #: [J, n, S]: the stress at the marked spot of each leaf.
    stress_marks: Tensor | None = None
    #: [J, 2, J']: the work and the energy, as quadratic forms in the weights.
    energies: Tensor | None = None


@dataclass
class Spots:
    """N places within the solid, among which a largest value is sought."""

    leaves: Tensor  # [N]
    places: Tensor  # [N, d]
    #: [n]: the leaves that have no facet on which u is fixed.
    is_free: Tensor
    #: [n]: the leaves that are no slivers, so that their stress can be trusted.
    is_sturdy: Tensor

    def on_highest(self, heights: Tensor, is_eligible: Tensor) -> tuple[Tensor, Tensor]:
        """The leaves and places of the spots in those eligible leaves [n] that have the largest
        `heights` [n]."""
        highest = (
            heights.detach()
            .where(is_eligible, -torch.inf)
            .topk(min(_SEARCHED, len(is_eligible)))[1]
        )
        rows = where(
            take(
                is_eligible & torch.zeros_like(is_eligible).index_fill_(0, highest, True),
                self.leaves,
            )
        )
        return take(self.leaves, rows), take(self.places, rows).to(heights)


def summed(weights: Tensor, modes: Tensor) -> Tensor:
    """The sum of modes [J, ...] with the first J of the weights [..., J or more]."""
    return torch.tensordot(weights[..., : len(modes)], modes, 1)


@dataclass
class Separated:
    """The modes of a family, and the `axis` that gives their weights at a time or at parameters."""

    #: Any one solution of the family, for all that they share.
    sample: Record
    modes: SpatialModes
    spots: Spots
    axis: History | Ranges

    @property
    def field(self) -> PiecewiseField:
        """The field of the sample, whose leaves the whole family has."""
        assert isinstance(self.sample.field, PiecewiseField)
        return self.sample.field

    def record(self, weights: Tensor, report: Report) -> Record:
        """The solution with these weights [J]. Its peak stress is written into the `report`."""
        modes, shared = self.modes, self.sample.sums.outflow
        assert isinstance(shared, FacetOutflow)
        stresses = None if modes.stress_powers is None else summed(weights, modes.stress_powers)
        field = self.field.with_values(summed(weights, modes.coefficients), stresses)
        outflow = replace(shared, amounts=summed(weights, modes.amounts).squeeze(1))
        integral, source = (summed(weights, x).squeeze(0) for x in (modes.integrals, modes.sources))
        if isinstance(self.axis, History):  # Heat that is being stored counts as a sink.
            source = outflow.amounts.sum()
        totals = Totals(
            integral, source, self.largest(weights), volume=self.sample.sums.totals.volume
        )
        if modes.energies is not None:
            work, energy = summed(weights, summed(weights, modes.energies).T)
            totals = totals._replace(work=work, energy=energy)
            report.peak_stress = self._peak(field, weights, report.peak_stress)
        sums = Sums.known(totals, outflow)
        return replace(self.sample, field=field, sums=sums, report=report)

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        """u at points [N, d] for T sets of weights [T, J]: [T, N], or [T, N, m] for a vector."""
        modes = self.modes.coefficients.transpose(0, 1)
        leaves, places = self.field.located(points)
        element = element_of(self.field.basis, points.shape[1], points.device)
        at_points = element.at(take(modes, leaves), places.T)[:, :, 0].mT
        return self.field.temperatures(summed(weights, at_points).squeeze(2))

    def largest(self, weights: Tensor) -> Tensor:
        """The largest value, or the largest length of a vector, for these weights [J]."""
        field = self.field
        marks, held = (size_of(summed(weights, x).T) for x in (self.modes.marks, self.modes.held))
        leaves, places = self.spots.on_highest(marks, self.spots.is_free)
        element = element_of(field.basis, places.shape[1], places.device)
        searched, rows = leaves.unique(return_inverse=True)
        coefficients = summed(weights, self.modes.coefficients.index_select(1, searched))
        sizes = size_of(element.at(take(coefficients, rows), places.T)[:, 0])
        return field.temperatures(torch.cat([sizes, held]).max())

    @torch.no_grad()
    def _peak(self, field: PiecewiseField, weights: Tensor, known: Any) -> dict[str, Any]:
        """The report's peak stress for these weights. `known` is that at the ends of the
        parameters' ranges, whose verdict it keeps: it has a value only if that has settled."""
        assert field.stress_powers is not None
        assert self.modes.stress_marks is not None
        marks = von_mises(summed(weights, self.modes.stress_marks))
        leaves, places = self.spots.on_highest(marks, self.spots.is_sturdy)
        value, top = von_mises(polynomials_at(take(field.stress_powers, leaves), places)).max(0)
        return peak_in_family(known, float(value), field.world(leaves[top], places[top]).tolist())
