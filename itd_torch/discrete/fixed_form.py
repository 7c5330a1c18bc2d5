"""The terms of a problem whose whole boundary is fixed, slab by slab."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from ..lowrank.arrays import Array
from ..problem import Poisson
from .ansatz import Ansatz
from .form import Fields, Form, Outflow, Totals
from .network import Network, Seen
from .sites import Slab


class FixedForm(Form):
    def __init__(
        self, problems: list[Poisson], ansatzes: list[Ansatz], per_cell: int, dtype: torch.dtype
    ) -> None:
        super().__init__(ansatzes, per_cell, dtype)
        self.problems = problems
        self._seen: dict[int, Seen] = defaultdict(Seen)
        self.counts = [n * per_cell for n in self.grid.cells]

    def _network(self, cells: slice) -> Network:
        start, stop = cells.start * self.per_cell, cells.stop * self.per_cell
        return Network(
            self, Slab(self.counts, start, stop, self.grid.box.device), self._seen[start]
        )

    def _solved_networks(self, v: Array) -> Iterator[tuple[Network, Tensor]]:
        return ((self._network(cells), self.evaluate(v, cells)) for cells in self.slabs())

    def fields(self, cells: slice, gamma: float = 0.0) -> Fields:
        network = self._network(cells)
        return Fields(network.coefficients(gamma), map(network.load, range(len(self.problems))))

    def _total_source(self, member: int) -> Tensor:
        return torch.stack([seen.total_sources[member] for seen in self._seen.values()]).sum()

    def totals(self, member: int, v: Array) -> Totals:
        parts = [
            torch.stack(
                [network.integral(member, values), network.largest(member, values).double()]
            )
            for network, values in self._solved_networks(v)
        ]
        (integral, largest), unit, dim = torch.stack(parts).T, self.grid.unit, self.grid.dim
        source = self._total_source(member) * unit ** (dim - 2)
        return Totals(integral.sum() * unit**dim, source, largest.max())

    def outflow(self, member: int, v: Array) -> Outflow | None:
        found = (network.outflow(member, values) for network, values in self._solved_networks(v))
        (parts, areas), source = zip(*found, strict=True), self._total_source(member)
        places, reaches, faces, amounts = (torch.cat(column) for column in zip(*parts, strict=True))
        amounts, area = amounts.double(), torch.cat(areas).double()
        # The residual of the equations, tested with 1, is what these sums still miss.
        amounts = amounts + (source - amounts.sum()) * area / area.sum()
        return Outflow(places, reaches, faces, amounts * self.grid.unit ** (self.grid.dim - 2))
