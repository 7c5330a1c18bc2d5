"""A fixed-boundary form on a grid too large to visit, whose fields come by cross approximation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..lowrank.arrays import Array, Modes, Tucker
from ..lowrank.contraction import Contraction
from ..lowrank.cross import Cross
from ..problem import Poisson
from .ansatz import Ansatz
from .fixed_form import FixedForm
from .form import Totals
from .level import LowRank, interior_places
from .network import Network, Seen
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
            return fields(Network(self, Picked(self.counts, nodes, axis), Seen()))

        cross = Cross(evaluate, self.counts, self.low_rank.landmarks, self.low_rank.most)
        return cross.approximate(tolerances)

    def compressed_fields(
        self, gamma: float, tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        """The coefficients, then the loads."""
        members = range(len(self.problems))

        def fields(network: Network) -> list[Tensor]:
            sources = [_indicator(network) * network.source(member) for member in members]
            return [*network.coefficients(gamma), *map(network.load, members), *sources]

        count = len(tolerances)
        tuckers, errors = self._approximate(
            fields, [*tolerances, *[self.low_rank.tol] * len(members)]
        )
        self._sources = [_total(tucker) * self.node_volume for tucker in tuckers[count:]]
        return tuckers[:count], errors[:count]

    def totals(self, member: int, v: Array) -> Totals:
        assert isinstance(v, Modes)
        ansatz, unit, dim = self.ansatzes[member], self.grid.unit, self.grid.dim

        def integrands(network: Network) -> list[Tensor]:
            known = _indicator(network) * ansatz.offset
            if ansatz.data is not None:
                data = network.sites.centre(network.sites.raw(ansatz.data))
                known = known + (_indicator(network) - network.phi) * data
            return [network.phi, known]

        (phi, known), _ = self._approximate(integrands, [self.low_rank.tol] * 2)
        nodal = [as_rows(t).apply(x) for t, x in zip(self.tables(), v.factors, strict=True)]
        places = interior_places(ansatz.level, 4000)
        rows = [line.rows(x) for line, x in zip(self.lines, places.T, strict=True)]
        return Totals(
            (_inner(phi, nodal) + _total(known)) * self.node_volume * unit**dim,
            self._sources[member] * unit ** (dim - 2),
            ansatz.combine(v.at(rows), lambda field: field.at(places)).max(),
        )

    def outflow(self, member: int, v: Array) -> None:
        return None


def _indicator(network: Network) -> Tensor:
    """It has the true indicator's integral across the boundary layer, and the rank of Phi."""
    return network.phi * (3 - 2 * network.phi)


def _total(tucker: Tucker) -> Tensor:
    return _inner(tucker, [torch.ones_like(factor[:, :1]) for factor in tucker.factors])


def _inner(tucker: Tucker, modes: list[Tensor]) -> Tensor:
    vectors = [(mode.T @ f)[None] for f, mode in zip(tucker.factors, modes, strict=True)]
    return (Contraction(tucker.core[None])(vectors, 0) * vectors[0]).sum()
