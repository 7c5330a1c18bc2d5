"""A fixed-boundary form on a grid too large to visit, whose fields come by cross approximation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..lowrank.arrays import Array, Modes, Tucker
from ..lowrank.contraction import Contraction
from ..lowrank.cross import Cross
from ..problem import Poisson
from .ansatz import Ansatz
from .fixed_form import FixedForm, Network
from .form import Totals
from .level import LowRank, interior_places
from .sites import Picked
from .tables import as_rows


class CrossForm(FixedForm):
    def __init__(
        self,
        problems: list[Poisson],
        ansatzes: list[Ansatz],
        per_cell: int,
        dtype: torch.dtype,
        low_rank: LowRank,
    ) -> None:
        super().__init__(problems, ansatzes, per_cell, dtype)
        self.low_rank = low_rank

    def _approximate(
        self, fields: Callable[[Network], list[Tensor]], tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        def evaluate(nodes: list[Tensor], axis: int | None) -> list[Tensor]:
            return fields(Network(self, Picked(self.counts, nodes, axis)))

        cross = Cross(evaluate, self.counts, self.low_rank.landmarks, self.low_rank.most)
        return cross.approximate(tolerances)

    def compressed_fields(
        self, gamma: float, tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        """The coefficients, then the loads."""
        members = range(len(self.problems))
        return self._approximate(
            lambda network: [*network.coefficients(gamma), *map(network.load, members)], tolerances
        )

    def totals(self, member: int, v: Array) -> Totals:
        assert isinstance(v, Modes)
        ansatz = self.ansatzes[member]

        def integrands(network: Network) -> list[Tensor]:
            # This has the indicator's integral across the boundary layer, and the rank of Phi.
            solid = network.phi * (3 - 2 * network.phi)
            known = solid * ansatz.offset
            if ansatz.data is not None:
                data = network.sites.centre(network.sites.raw(ansatz.data))
                known = known + (solid - network.phi) * data
            return [network.phi, known, solid * network.source(member)]

        (phi, known, source), _ = self._approximate(integrands, [self.low_rank.tol] * 3)
        nodal = [
            as_rows(t).apply(factor) for t, factor in zip(self.tables(), v.factors, strict=True)
        ]
        ones = [torch.ones_like(factor[:, :1]) for factor in nodal]
        volume, unit = self.node_volume * self.grid.unit**self.grid.dim, self.grid.unit
        places = interior_places(ansatz.level, 4000)
        rows = [line.rows(x) for line, x in zip(self.lines, places.T, strict=True)]
        return Totals(
            (_inner(phi, nodal) + _inner(known, ones)) * volume,
            _inner(source, ones) * volume / unit**2,
            ansatz.combine(v.at(rows), lambda field: field.at(places)).max(),
        )

    def outflow(self, member: int, v: Array) -> None:
        return None


def _inner(tucker: Tucker, modes: list[Tensor]) -> Tensor:
    vectors = [(mode.T @ f)[None] for f, mode in zip(tucker.factors, modes, strict=True)]
    return (Contraction(tucker.core[None])(vectors, 0) * vectors[0]).sum()
