"""A fixed-boundary form on a grid too large to visit, whose fields come by cross approximation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ....fields.sums import Totals
from ....linalg.lowrank.arrays import Array, Modes, Tucker
from ....linalg.lowrank.contraction import Contraction
from ....linalg.lowrank.cross import Cross
from ..ansatz import Ansatz
from ..level import LowRank, interior_places
from ..tables import as_rows
from .base import DirichletProblem
from .lattice import Lattice, Recorded
from .nodes import Picked
from .sampled import FixedForm


class CrossForm(FixedForm):
    def __init__(
        self,
        problems: list[DirichletProblem],
        ansatzes: list[Ansatz],
        per_cell: int,
        dtype: torch.dtype,
        low_rank: LowRank,
    ) -> None:
        super().__init__(problems, ansatzes, per_cell, dtype)
        self.low_rank = low_rank

    def _approximate(
        self, fields: Callable[[Lattice], list[Tensor]], tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        def evaluate(nodes: list[Tensor], axis: int | None) -> list[Tensor]:
            return fields(Lattice(self, Picked(self.counts, nodes, axis), Recorded()))

        cross = Cross(evaluate, self.counts, self.low_rank.landmarks, self.low_rank.most)
        return cross.approximate(tolerances)

    def compressed_fields(
        self, gamma: float, tolerances: Sequence[float]
    ) -> tuple[list[Tucker], list[float]]:
        """The coefficients, then the loads."""
        members = range(len(self.problems))

        def fields(lattice: Lattice) -> list[Tensor]:
            sources = [_indicator(lattice) * lattice.source(member) for member in members]
            return [*lattice.coefficients(gamma), *map(lattice.load, members), *sources]

        count = len(tolerances)
        tuckers, errors = self._approximate(
            fields, [*tolerances, *[self.low_rank.tol] * len(members)]
        )
        self._sources = [_total(tucker) * self.node_volume for tucker in tuckers[count:]]
        return tuckers[:count], errors[:count]

    def totals(self, member: int, v: Array) -> Totals:
        assert isinstance(v, Modes)
        ansatz, unit, dim = self.ansatzes[member], self.grid.unit, self.grid.dim

        def integrands(lattice: Lattice) -> list[Tensor]:
            known = _indicator(lattice) * ansatz.offset
            if ansatz.data is not None:
                data = lattice.sites.centre(lattice.sites.raw(ansatz.data))
                known = known + (_indicator(lattice) - lattice.phi) * data
            return [lattice.phi, known]

        (phi, known), _ = self._approximate(integrands, [self.low_rank.tol] * 2)
        nodal = [as_rows(t).apply(x) for t, x in zip(self.tables(), v.factors, strict=True)]
        places = interior_places(ansatz.level, 4000)[0]
        rows = [line.rows(x) for line, x in zip(self.lines, places.T, strict=True)]
        return Totals(
            (_inner(phi, nodal) + _total(known)) * self.node_volume * unit**dim,
            self._sources[member] * unit ** (dim - 2),
            ansatz.combine(v.at(rows), lambda field: field.at(places)).max(),
        )

    def outflow(self, member: int, v: Array) -> None:
        return None


def _indicator(lattice: Lattice) -> Tensor:
    """It has the true indicator's integral across the boundary layer, and the rank of Phi."""
    return lattice.phi * (3 - 2 * lattice.phi)


def _total(tucker: Tucker) -> Tensor:
    return _inner(tucker, [torch.ones_like(factor[:, :1]) for factor in tucker.factors])


def _inner(tucker: Tucker, modes: list[Tensor]) -> Tensor:
    vectors = [(mode.T @ f)[None] for f, mode in zip(tucker.factors, modes, strict=True)]
    return (Contraction(tucker.core[None])(vectors, 0) * vectors[0]).sum()
