"""The terms of a problem whose whole boundary is fixed, slab by slab."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from ...lowrank.arrays import Array
from ...problem.heat import Poisson
from ...space.ansatz import Ansatz
from .form import Fields, Form, Outflow, Totals
from .lattice import Lattice, Recorded
from .nodes import Slab


class FixedForm(Form):
    def __init__(
        self, problems: list[Poisson], ansatzes: list[Ansatz], per_cell: int, dtype: torch.dtype
    ) -> None:
        super().__init__(ansatzes, per_cell, dtype)
        self.problems = problems
        self._recorded: dict[int, Recorded] = defaultdict(Recorded)
        self.counts = [n * per_cell for n in self.grid.cells]

    def _lattice(self, cells: slice) -> Lattice:
        start, stop = cells.start * self.per_cell, cells.stop * self.per_cell
        return Lattice(
            self, Slab(self.counts, start, stop, self.grid.box.device), self._recorded[start]
        )

    def _solved_lattices(self, v: Array) -> Iterator[tuple[Lattice, Tensor]]:
        return ((self._lattice(cells), self.evaluate(v, cells)) for cells in self.slabs())

    def fields(self, cells: slice, gamma: float = 0.0) -> Fields:
        lattice = self._lattice(cells)
        return Fields(lattice.coefficients(gamma), map(lattice.load, range(len(self.problems))))

    def _total_source(self, member: int) -> Tensor:
        return torch.stack(
            [recorded.total_sources[member] for recorded in self._recorded.values()]
        ).sum()

    def totals(self, member: int, v: Array) -> Totals:
        parts = [
            torch.stack(
                [lattice.integral(member, values), lattice.largest(member, values).double()]
            )
            for lattice, values in self._solved_lattices(v)
        ]
        (integral, largest), unit, dim = torch.stack(parts).T, self.grid.unit, self.grid.dim
        source = self._total_source(member) * unit ** (dim - 2)
        return Totals(integral.sum() * unit**dim, source, largest.max())

    def outflow(self, member: int, v: Array) -> Outflow | None:
        found = (lattice.outflow(member, values) for lattice, values in self._solved_lattices(v))
        (parts, areas), source = zip(*found, strict=True), self._total_source(member)
        places, reaches, faces, amounts = (torch.cat(column) for column in zip(*parts, strict=True))
        amounts, area = amounts.double(), torch.cat(areas).double()
        # The residual of the equations, tested with 1, is what these sums still miss.
        amounts = amounts + (source - amounts.sum()) * area / area.sum()
        return Outflow(places, reaches, faces, amounts * self.grid.unit ** (self.grid.dim - 2))
