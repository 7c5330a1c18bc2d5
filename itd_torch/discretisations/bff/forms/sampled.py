"""The body-fitted weak form with its coefficient fields evaluated at every quadrature node.

The grid is visited one box of cells at a time, a "window", which bounds the memory.

A member is one of the problems that are solved together.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ....fields.sums import Outflow, PointOutflow
from ....linalg.lowrank.arrays import Array
from ..windows import Window
from .base import Fields, Form, PartialTotals
from .lattice import Lattice, Recorded
from .nodes import Block


class SampledForm(Form):
    """A form whose level set is sampled in full, and may be a stack."""

    def __post_init__(self) -> None:
        super().__post_init__()
        #: The problems' data in each window, by its first cell.
        self._recorded: dict[tuple[int, ...], Recorded] = defaultdict(Recorded)

    def alone(self, solid: int) -> "SampledForm":
        if self.solids == 1:
            return self
        form, level = copy.copy(self), self.ansatzes[0].level.member(solid)
        form.ansatzes = [replace(ansatz, level=level) for ansatz in self.ansatzes]
        form._recorded = {corner: x.of(solid) for corner, x in self._recorded.items()}
        return form

    @property
    def total_sources(self) -> list[Tensor]:
        """What the windows have recorded of each problem's total source."""
        return [x for window in self._recorded.values() for x in window.total_sources.values()]

    @total_sources.setter
    def total_sources(self, totals: list[Tensor]) -> None:
        remaining = iter(totals)
        for window in self._recorded.values():
            window.total_sources = {member: next(remaining) for member in window.total_sources}

    def _lattice(self, window: Window) -> Lattice:
        recorded = self._recorded[tuple(cells.start for cells in window)]
        return Lattice(self, Block(self.grid, self.per_cell, window), recorded)

    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        lattice = self._lattice(window)
        return Fields(lattice.coefficients(gamma), map(lattice.load, range(len(self.problems))))

    def _partial_totals(self, member: int, v: Array) -> Iterator[PartialTotals]:
        return (self._lattice(x).totals(member, self.evaluate(v, x)) for x in self.windows)

    def outflow(self, member: int, v: Array) -> Outflow:
        """The flux through each edge that the boundary cuts, corrected to balance the source."""
        parts = (self._lattice(x).outflow(member, self.evaluate(v, x)) for x in self.windows)
        places, reaches, faces, amounts, areas = map(torch.cat, zip(*parts, strict=True))
        source = torch.stack([x.total_sources[member] for x in self._recorded.values()]).sum()
        # The residual of the equations, tested with 1, is what these sums still miss.
        amounts = amounts + (source - amounts.sum()) * areas / areas.sum()
        return PointOutflow(places, reaches, faces, amounts * self.grid.unit ** (self.grid.dim - 2))
