"""The weak form as solvers see it: d stiffness terms, a mass term and a load, summed over sites.

    a(w, v) = sum over sites of (sum over axes a of S[a] D[a]w D[a]v) + M w v
    f(w)    = sum over sites of F w

The integration sites form a tensor grid, with `per_cell` of them along a cell. The coefficient
fields S[a], M and F include the weights of integration. They stand for Phi^2 + gamma, -Phi lap(Phi)
and Phi (lap(g) + b). The basis functions and their derivatives D[a] are given at the sites by 1D
tables. Lengths are in the grid's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....fields.sums import Outflow, Totals
from ....forms.quantities import Quantity
from ....forms.weak_form import Derivative, DerivativePair, WeakForm
from ....linalg.lowrank.arrays import Array
from ..ansatz import Ansatz
from ..tables import as_rows, pairs, singles
from ..windows import Window, slabs
from .spread import spread


class DirichletProblem(NamedTuple):
    """-div(conductivity grad(u)) = source in the solid, and u = value on its whole boundary."""

    conductivity: tuple[Quantity, ...]  # one for all axes, or one for each
    source: Quantity
    value: Quantity

    @staticmethod
    def of(form: WeakForm) -> "DirichletProblem | None":
        """The problem that a weak form states, or None if it is not of this kind."""
        if form.components > 1 or form.reactions or form.mass or form.eigenstrains or form.stress:
            return None
        condition = next(iter(form.conditions), None)
        if condition is None or condition.on is not None or not condition.is_dirichlet:
            return None
        tensors = torch.stack([term.tensor[0, :, 0] for term in form.moduli])
        identity = tensors.new_ones(tensors.shape[1]).diag()
        if not (tensors.equal(identity[None]) or tensors.equal(identity.diag_embed())):
            return None
        conductivity = tuple(modulus.datum.quantity for modulus in form.moduli)
        return DirichletProblem(conductivity, form.source[0].quantity, condition.value[0].quantity)


class Fields(NamedTuple):
    """The coefficient fields at the sites of one window."""

    coefficients: list[Tensor]  # S[a] for each axis, then M
    loads: Iterable[Tensor]  # F for each problem, each made only when it is reached


#: Over a part of the solid, in the grid's units: the integrals of u and of the source, the
#: largest u, and the volume.
PartialTotals = tuple[Tensor, Tensor, Tensor, Tensor]


@dataclass(eq=False)
class Form(ABC):
    """One operator, with a load for each of the problems that share it, its members.

    If the level set is a stack, there is such an operator for each of its solids, and each field
    has a first axis for them.
    """

    problems: list[DirichletProblem]
    #: One for each problem. They differ only in their boundary data.
    ansatzes: list[Ansatz]
    per_cell: int
    dtype: torch.dtype

    #: The least conductivity, which scales every stabilisation.
    softest = 1.0

    def __post_init__(self) -> None:
        self.grid, self.lines = self.ansatzes[0].grid, self.ansatzes[0].lines
        axes = [*range(self.grid.dim), None]
        #: The derivatives of w and v that each coefficient field multiplies.
        self.terms = [DerivativePair(Derivative(0, axis), Derivative(0, axis)) for axis in axes]
        #: The boxes of cells that are integrated, one at a time.
        self.windows = slabs(self.grid.cells, self.per_cell)

    @abstractmethod
    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        """The fields at the sites of a window, with the void stabilised by `gamma`.

        The stiffness gains gamma (1 - Phi)^2, and the mass gamma (1 - Phi)^4 / (4 beta^2).
        """

    @abstractmethod
    def _partial_totals(self, member: int, v: Array) -> Iterable[PartialTotals]:
        """The totals of one problem's solution over parts that make up the solid."""

    def totals(self, member: int, v: Array) -> Totals:
        """The integral of u, the total source and the largest u, in the world's units."""
        integral, source, largest, volume = map(
            torch.stack, zip(*self._partial_totals(member, v), strict=True)
        )
        unit, dim = self.grid.unit, self.grid.dim
        return Totals(
            integral.sum() * unit**dim,
            source.sum() * unit ** (dim - 2),
            largest.max(),
            volume=volume.sum().double() * unit**dim,
        )

    def outflow(self, member: int, v: Array) -> Outflow | None:
        """What leaves through each bit of the boundary, or None if the form cannot list that."""
        return None

    @property
    def solids(self) -> int:
        return self.ansatzes[0].level.members

    def as_stack(self, field: Tensor) -> Tensor:
        """A field with a first axis for the solids, even if there is only one."""
        return field if field.ndim > self.grid.dim else field[None]

    def alone(self, solid: int) -> "Form":
        """The form of one solid of the stack."""
        return self

    def complete(self, v: Tensor) -> Tensor:
        """Extend v by one layer into the coefficients that a solver left out as zeros. Their
        functions are zero at every site in the solid, but may reach into it between the sites."""
        return spread(v, v != 0, 1, self.grid.dim)

    @cached_property
    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        """For each axis, the tables [cells, q, w] of the values and of the derivatives. By default
        these are values at the lattice's nodes, and differences along the edges that follow."""
        offsets = self.grid.box.new_tensor(range(self.per_cell + 1)) / self.per_cell
        tables = [line.table(offsets) for line in self.lines]
        return [(table[:, :-1], table.diff(dim=1)) for table in tables]

    def tables(self, axis: int | None = None) -> list[Tensor]:
        """Each axis's table for the derivative along `axis`; or, with None, for the values."""
        return [both[a == axis] for a, both in enumerate(self._tables)]

    @cached_property
    def _weights(self) -> list[list[tuple[Tensor, Tensor]]]:
        """The `singles` and `pairs` of each of the tables."""
        return [
            [(singles(x).to(self.dtype), pairs(x).to(self.dtype)) for x in both]
            for both in self._tables
        ]

    def singles(self, axis: int | None, window: Window) -> list[Tensor]:
        """The `singles` of `tables(axis)`, for the functions that live on a window."""
        by_axis = enumerate(zip(self._weights, self.functions(window), strict=True))
        return [both[a == axis][0][functions] for a, (both, functions) in by_axis]

    def pairs(self, axis: int, is_derived: bool, window: Window) -> Tensor:
        """The `pairs` of one axis's values or derivatives, for the functions on a window."""
        return self._weights[axis][is_derived][1][self.functions(window)[axis]]

    def evaluate(self, v: Array, window: Window, axis: int | None = None) -> Tensor:
        """v, or its derivative along an axis, at the sites of a window."""
        return v.on(list(map(as_rows, self.tables(axis), window))).to(self.dtype)

    def functions(self, window: Window) -> Window:
        """The basis functions that live on the cells of a window."""
        return tuple(slice(cells.start, cells.stop + self.lines[0].width - 1) for cells in window)

    @cached_property
    def steps(self) -> Tensor:
        """[d]: the spacing of the lattice's nodes."""
        return self.grid.steps(self.per_cell).to(self.dtype)
