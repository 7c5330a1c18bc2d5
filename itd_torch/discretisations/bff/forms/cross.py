"""The form on a grid too large to visit, whose fields come by cross approximation.

The fields are those of `lattice.py`, evaluated on a few fibres only. The integrals of u are sums of
products of Tucker and separated arrays, and so need no visit of the grid either.

A member is one of the problems that are solved together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ....linalg.lowrank.arrays import Array, Modes, Tucker
from ....linalg.lowrank.cross import Cross
from ..field import FittedField
from ..level import LowRank, interior_places
from ..tables import as_rows
from ..windows import Window
from .base import Fields, Form, PartialTotals
from .lattice import Lattice, Recorded
from .nodes import Fibres

#: The largest u is sought among this many random points of the solid.
_POINTS_FOR_MAX = 4000


@dataclass(eq=False)
class CrossForm(Form):
    """The form of one solid whose level set is in Tucker form. Only PGD can solve it."""

    low_rank: LowRank

    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        raise NotImplementedError("The fields are never held in full; use compressed_fields.")

    def compressed_fields(
        self, gamma: float, tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        """The coefficient fields and then the loads, each to its own relative tolerance, and their
        largest relative errors. The total sources are found on the same fibres, and kept."""
        members, count = range(len(self.problems)), len(tolerances)

        def fields(lattice: Lattice) -> list[Tensor]:
            sources = [_indicator(lattice) * lattice.source(member) for member in members]
            return [*lattice.coefficients(gamma), *map(lattice.load, members), *sources]

        of_sources = [self.low_rank.tol] * len(members)
        tuckers, errors = self._approximate(fields, [*tolerances, *of_sources])
        self._total_sources = [_sum(tucker) * self.steps.prod() for tucker in tuckers[count:]]
        return tuckers[:count], errors[:count]

    def _approximate(
        self, fields: Callable[[Lattice], list[Tensor]], tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        """The cross approximation of any fields that can be worked out from the lattice."""

        def evaluate(index: list[Tensor], axis: int | None) -> list[Tensor]:
            return fields(Lattice(self, Fibres(self.grid, self.per_cell, index, axis), Recorded()))

        counts = [n * self.per_cell for n in self.grid.cells]
        cross = Cross(evaluate, counts, self.low_rank.landmarks, self.low_rank.max_rank)
        return cross.approximate(tolerances)

    def _partial_totals(self, member: int, v: Array) -> Iterator[PartialTotals]:
        assert isinstance(v, Modes)
        ansatz = self.ansatzes[member]

        def phi_and_g(lattice: Lattice) -> list[Tensor]:
            g = _indicator(lattice) * ansatz.offset
            if ansatz.data is not None:
                data = lattice.nodes.centre(lattice.nodes.halo(ansatz.data))
                g = g + (_indicator(lattice) - lattice.phi) * data
            return [lattice.phi, g, _indicator(lattice)]

        (phi, g, solid), _ = self._approximate(phi_and_g, [self.low_rank.tol] * 3)
        at_nodes = [as_rows(t).apply(x) for t, x in zip(self.tables(), v.factors, strict=True)]
        integral = (phi.inner(at_nodes) + _sum(g)) * self.steps.prod()
        largest = FittedField(ansatz, v).at(interior_places(ansatz.level, _POINTS_FOR_MAX)[0]).max()
        yield integral, self._total_sources[member], largest, _sum(solid) * self.steps.prod()


def _indicator(lattice: Lattice) -> Tensor:
    """A smooth stand-in for the solid's indicator function, whose rank is low as that of Phi is.
    Across the boundary layer, it has the same integral as the true one."""
    return lattice.phi * (3 - 2 * lattice.phi)


def _sum(tucker: Tucker) -> Tensor:
    return tucker.inner([torch.ones_like(factor[:, :1]) for factor in tucker.factors])
