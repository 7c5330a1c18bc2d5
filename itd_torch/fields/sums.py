"""What is added up over a solved field: its integrals, and what leaves through its boundary.

The outflow is kept as S amounts, each at a point or through a facet. So the flux or the reaction on
any part of the boundary can be asked for afterwards, and from a saved file. For a displacement, the
outflow is the force that the solid exerts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.solid import Solid
from geometry_models.support.precision import full_precision
from geometry_models.surfaces.faces import FaceSet
from geometry_models.surfaces.surface import area_normals

from ..forms.regions import FACES, Region, Selection
from ..linalg.by_solid import BySolid


class Totals(NamedTuple):
    """Numbers that belong to the whole solid."""

    #: The integral of u: one number, or [m] for a field of m components.
    integral: Tensor
    #: All that arises in the solid, and so must leave it: one number, or [m].
    source: Tensor
    #: The largest value of u, or of its length if it has several components.
    largest: Tensor
    #: The integral of flux : gradient, if the stress is kept.
    work: Tensor | None = None
    #: The same with the eigenstrains taken from the gradient: twice the strain energy.
    energy: Tensor | None = None
    #: The volume that was integrated over, which leaves out islands. Older files lack it.
    volume: Tensor | None = None


@dataclass
class PointOutflow:
    """The outflow at points, for a boundary that is known only from samples of its level."""

    places: Tensor  # [S, d], from 0 to 1 across the box
    reaches: Tensor  # [S, d], along the normal, as long as the place is uncertain
    faces: Tensor  # [S], the face of the box that each lies on, or -1
    amounts: Tensor  # [S]

    @torch.no_grad()
    def shares(self, on: Region, box: Tensor) -> Tensor:
        """[S]: the share of each amount that leaves through `on`. Each is all or nothing."""
        if on is None or isinstance(on, str):
            return self.faces == (self.faces if on is None else FACES.index(on))
        if isinstance(on, FaceSet):
            points, reaches = self._in_world(box)
            sides = functional.one_hot(self.faces.long().clamp_min(0) // 2, 3)
            normals = functional.normalize(reaches).where(self.faces[:, None] < 0, sides)
            return on.holds(points, normals, float(reaches.norm(dim=1).max()))
        levels = self._levels(Solid(on), box)
        # The slack is along the normal alone: a region whose surface is the boundary holds it, and
        # one that cuts across the boundary gains nothing.
        return levels[0] <= (levels[1:] - levels[0]).abs().amax(0)

    @torch.no_grad()
    def noise(self, on: Region, box: Tensor) -> float:
        """The random error of the flux through `on`.

        Each point stands for a patch of boundary, which the region's edge takes or leaves whole.
        """
        if on is None or isinstance(on, str):
            return 0.0
        points, reaches = self._in_world(box)
        reaches = reaches.norm(dim=1)
        if isinstance(on, FaceSet):
            return float(self.amounts[on.is_near_edge(points, 4 * float(reaches.max()))].norm()) / 2
        levels = self._levels(Solid(on), box)
        # The region cuts across the boundary where its level changes by under 90% of a reach, to
        # either side. Such points count if they are within four reaches of its edge.
        is_across = (levels[1:] - levels[0]).abs().amax(0) < 0.9 * reaches
        return float(self.amounts[is_across & (levels[0].abs() < 4 * reaches)].norm()) / 2

    def _in_world(self, box: Tensor) -> tuple[Tensor, Tensor]:
        """The places and the reaches, in the geometry's frame."""
        return box[0] + self.places * (box[1] - box[0]), self.reaches * (box[1] - box[0])

    def _levels(self, region: Solid, box: Tensor) -> Tensor:
        """[3, S]: the region's level at each place, and one reach to either side of it."""
        points, reaches = self._in_world(box)
        return region.level(torch.cat([points, points - reaches, points + reaches])).view(3, -1)


@dataclass
class FacetOutflow:
    """The outflow through the facets that boundary conditions act on."""

    corners: Tensor  # [S, d, d], in the geometry's frame
    bounds: Tensor  # [2, d], of the geometry: "xmin" and the like are its sides
    deviation: Tensor  # how far the facets may lie from the true boundary: one number, or [S]
    amounts: Tensor  # [S], or [S, m]

    @torch.no_grad()
    def shares(self, on: Region, box: Tensor) -> Tensor:
        """[S]: the share of each facet's area that lies in `on`."""
        division = Selection(on, self.bounds).divide(self.corners, self.deviation)
        areas = area_normals(division.corners).norm(dim=1) + 1e-300
        whole, inside = (
            areas.new_zeros(len(self.corners)).index_add_(0, division.parents, x)
            for x in (areas, areas * division.is_inside)
        )
        return inside / whole


Outflow = PointOutflow | FacetOutflow


class Sums:
    """The totals and the outflow of a solution, each worked out when it is first asked for.

    They get gradients if autograd was on when this was made. An outflow too large to list is None.
    """

    def __init__(self, totals: Callable[[], Totals], outflow: Callable[[], Outflow | None]) -> None:
        self._totals, self._outflow = totals, outflow
        self.tracks_gradients = torch.is_grad_enabled()

    @staticmethod
    def known(totals: Totals, outflow: Outflow | None) -> "Sums":
        """From values that are worked out already."""
        sums = Sums(lambda: totals, lambda: outflow)
        sums.settle()
        return sums

    @cached_property
    def totals(self) -> Totals:
        with torch.set_grad_enabled(self.tracks_gradients), full_precision():
            return self._totals()

    @cached_property
    def outflow(self) -> Outflow | None:
        with torch.set_grad_enabled(self.tracks_gradients), full_precision():
            return self._outflow()

    def settle(self) -> None:
        """Works everything out, and lets go of the functions and of all that they hold."""
        self.__dict__ = self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("totals", "outflow", "tracks_gradients")}

    @full_precision()
    def flux(self, on: Region, box: Tensor) -> Tensor:
        """What leaves through `on`, or through the whole boundary. `box` is that of the field."""
        if on is None:
            return self.totals.source
        if self.outflow is None:
            raise ValueError(
                "This solution knows its total flux only, since it was found by cross "
                "approximation or Gauss quadrature. For a part of the boundary, solve with "
                "FullOrder()."
            )
        return self.outflow.shares(on, box.detach()).to(self.outflow.amounts) @ self.outflow.amounts

    @property
    def passing(self) -> float:
        """All that enters or arises, which is all that leaves."""
        if self.outflow is None:
            return abs(float(self.totals.source))
        balance = self.balance()
        return max(balance["inflow"], balance["outflow"])

    def balance(self) -> dict[str, float]:
        """The report's `balance`."""
        assert self.outflow is not None
        amounts = self.outflow.amounts[:, None]
        return balances(amounts, self.totals.source[None], BySolid.one(amounts))[0]


def balances(amounts: Tensor, sources: Tensor, rows: BySolid) -> list[dict[str, float]]:
    """The report's `balance` for each member of a batch: each solid, under each of R loads.

    amounts: [S, R], what leaves. sources: [members]. Forces have a last axis more, and the entries
    are then the lengths of their sums.
    """
    amounts, sources = amounts.detach(), sources.detach()
    entering, leaving = (rows.sums(x.clamp_min(0)) for x in (-amounts, amounts))
    columns = torch.stack([entering, leaving, sources, sources + entering - leaving], 1)
    return [
        balance_of(lost, inflow=inflow, outflow=outflow, source=source)
        for inflow, outflow, source, lost in (
            columns.norm(dim=2) if sources.ndim > 1 else columns
        ).tolist()
    ]


def balance_of(lost: float, **totals: float) -> dict[str, float]:
    """The totals, and as their "imbalance" what is `lost` between them over the largest."""
    return {**totals, "imbalance": abs(lost) / max(1e-300, *map(abs, totals.values()))}
