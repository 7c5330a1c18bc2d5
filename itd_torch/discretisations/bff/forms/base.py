"""Terms on a tensor grid of sites: for each, a coefficient field and 1D tables."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....fields.sums import Outflow, Totals
from ....forms.quantities import Quantity
from ....forms.weak_form import Derivative, DerivativePair, WeakForm
from ....linalg.lowrank.arrays import Array, Rows
from ..ansatz import Ansatz
from ..tables import as_rows, pairs, singles
from ..windows import Window, slabs
from .materials import spread


class DirichletProblem(NamedTuple):
    """The weak forms that a BFF can take: one component, held on all of the boundary."""

    conductivity: tuple[Quantity, ...]  # one for all axes, or one for each
    source: Quantity
    value: Quantity

    @staticmethod
    def of(form: WeakForm) -> "DirichletProblem | None":
        """None for any other form."""
        if form.components > 1 or form.reactions or form.mass or form.eigenstrains or form.stress:
            return None
        if (
            not form.conditions
            or (wall := form.conditions[0]).on is not None
            or not wall.is_dirichlet
        ):
            return None
        tensors = torch.stack([term.tensor[0, :, 0] for term in form.moduli])
        axes = tensors.new_ones(tensors.shape[1]).diag()
        if not (tensors.equal(axes[None]) or tensors.equal(axes.diag_embed())):
            return None
        conductivity = tuple(modulus.datum.quantity for modulus in form.moduli)
        return DirichletProblem(conductivity, form.source[0].quantity, wall.value[0].quantity)


class Fields(NamedTuple):
    coefficients: list[Tensor]  # one per term
    loads: Iterable[Tensor]  # one per problem


class Form(ABC):
    """One operator, with a load for each of the problems that share it.

    If the level is a stack, there is one such operator for each of its solids, and each field has
    a first axis for them.
    """

    #: The least conductivity, which scales every stabilisation.
    softest = 1.0

    def __init__(
        self,
        problems: list[DirichletProblem],
        ansatzes: list[Ansatz],
        per_cell: int,
        dtype: torch.dtype,
    ) -> None:
        self.problems, self.ansatzes, self.per_cell, self.dtype = (
            problems,
            ansatzes,
            per_cell,
            dtype,
        )
        self.grid, self.lines = ansatzes[0].grid, ansatzes[0].lines
        axes = [*range(self.grid.dim), None]
        self.terms = [DerivativePair(Derivative(0, axis), Derivative(0, axis)) for axis in axes]
        #: The cells that are integrated, a box at a time.
        self.windows = slabs(self.grid.cells, per_cell)

    @abstractmethod
    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        """At the sites of the window's cells, with the void stabilised by `gamma`."""

    @abstractmethod
    def totals(self, member: int, v: Array) -> Totals: ...

    @abstractmethod
    def outflow(self, member: int, v: Array) -> Outflow | None:
        """None where the boundary is too large to list."""

    @property
    def solids(self) -> int:
        return self.ansatzes[0].level.members

    def as_stack(self, field: Tensor) -> Tensor:
        return field if field.ndim > self.grid.dim else field[None]

    def alone(self, solid: int) -> "Form":
        """That of one solid of the stack."""
        return self

    def complete(self, v: Tensor) -> Tensor:
        """Carry v on to the unknowns that were left out, which still reach between nodes."""
        return spread(v, v != 0, 1, self.grid.dim)[0]

    @cached_property
    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        """Per axis, values at the lattice's nodes and differences along its edges."""
        offsets = self.grid.box.new_tensor(range(self.per_cell + 1)) / self.per_cell
        tables = [line.table(offsets) for line in self.lines]
        return [(table[:, :-1], table.diff(dim=1)) for table in tables]

    def tables(self, axis: int | None = None, window: Window | None = None) -> list[Tensor]:
        """Those of the derivative along an axis, or of the values."""
        found = [pair[a == axis] for a, pair in enumerate(self._tables)]
        return (
            found if window is None else [x[cells] for x, cells in zip(found, window, strict=True)]
        )

    @cached_property
    def _weights(self) -> list[list[tuple[Tensor, Tensor]]]:
        """The `singles` and `pairs` of each of the tables."""
        return [
            [(singles(x).to(self.dtype), pairs(x).to(self.dtype)) for x in both]
            for both in self._tables
        ]

    def singles(self, axis: int | None, window: Window) -> list[Tensor]:
        """Per axis, for the functions on a window: of a derivative, or of the values."""
        own = enumerate(zip(self._weights, self.functions(window), strict=True))
        return [both[a == axis][0][functions] for a, (both, functions) in own]

    def pairs(self, axis: int, is_derived: bool, window: Window) -> Tensor:
        return self._weights[axis][is_derived][1][self.functions(window)[axis]]

    def evaluate(self, v: Array, window: Window, axis: int | None = None) -> Tensor:
        rows = zip(map(as_rows, self.tables(axis, window)), window, strict=True)
        return v.on([Rows(x.first + cells.start, x.weights) for x, cells in rows]).to(self.dtype)

    def functions(self, window: Window) -> Window:
        """Those that live on a window."""
        return tuple(slice(cells.start, cells.stop + self.lines[0].width - 1) for cells in window)

    @cached_property
    def steps(self) -> Tensor:
        return self.grid.steps(self.per_cell).to(self.dtype)

    @property
    def node_volume(self) -> Tensor:
        return self.steps.prod()

    @property
    def edge_conductances(self) -> Tensor:
        """[d], at unit conductivity."""
        return self.node_volume / self.steps**2
