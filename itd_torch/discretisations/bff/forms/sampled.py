"""The terms of a problem whose whole boundary is fixed, window by window."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ....fields.sums import Outflow, PointOutflow, Totals
from ....linalg.lowrank.arrays import Array
from ..ansatz import Ansatz
from ..windows import Window
from .base import DirichletProblem, Fields, Form
from .lattice import Lattice, Recorded
from .nodes import Block


class FixedForm(Form):
    def __init__(
        self,
        problems: list[DirichletProblem],
        ansatzes: list[Ansatz],
        per_cell: int,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(problems, ansatzes, per_cell, dtype)
        self._recorded: dict[tuple[int, ...], Recorded] = defaultdict(Recorded)
        self.counts = [n * per_cell for n in self.grid.cells]

    def alone(self, solid: int) -> Form:
        if self.solids == 1:
            return self
        found, level = copy.copy(self), self.ansatzes[0].level.member(solid)
        found.ansatzes = [replace(ansatz, level=level) for ansatz in self.ansatzes]
        found._recorded = {key: x.of(solid) for key, x in self._recorded.items()}
        return found

    def _lattice(self, window: Window) -> Lattice:
        ranges = [(cells.start * self.per_cell, cells.stop * self.per_cell) for cells in window]
        recorded = self._recorded[tuple(cells.start for cells in window)]
        return Lattice(self, Block(self.counts, ranges, self.grid.box.device), recorded)

    def _solved_lattices(self, v: Array) -> Iterator[tuple[Lattice, Tensor]]:
        return ((self._lattice(window), self.evaluate(v, window)) for window in self.windows)

    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        lattice = self._lattice(window)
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
        places, reaches, faces, amounts, area = map(torch.cat, zip(*found, strict=True))
        amounts, area, source = amounts.double(), area.double(), self._total_source(member)
        # The residual of the equations, tested with 1, is what these sums still miss.
        amounts = amounts + (source - amounts.sum()) * area / area.sum()
        return PointOutflow(places, reaches, faces, amounts * self.grid.unit ** (self.grid.dim - 2))
