"""What solvers are given: terms, each a coefficient field with a derivative per axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...lowrank.arrays import Array, Dense, Rows
from ...space.ansatz import Ansatz
from ...space.tables import as_rows
from .materials import spread

#: For each axis, whether the term differentiates trial and test function along it.
Term = tuple[bool, ...]
_SLAB_SITES = 1 << 20


class Fields(NamedTuple):
    coefficients: list[Tensor]  # one per term
    loads: Iterable[Tensor]  # one per problem


class Outflow(NamedTuple):
    """What leaves the solid, at points of its boundary."""

    places: Tensor  # [S, d], in box coordinates
    reaches: Tensor  # [S, d], along the normal, as long as the place is uncertain
    faces: Tensor  # [S], the face of the box that each lies on, or -1
    amounts: Tensor  # [S]


class Totals(NamedTuple):
    integral: Tensor
    source: Tensor
    largest: Tensor


class Form(ABC):
    """One operator, with a load for each of the problems that share it."""

    #: Whether the unknowns are the lattice's own nodes, so that the coefficients are the stencil.
    is_nodal = False
    #: Whether v is free on part of the boundary, so that a stiff void would draw heat from it.
    has_open_walls = False
    #: The least conductivity, which scales every stabilisation.
    softest = 1.0
    #: The energy of v = 0, against which a residual is measured where boundary values drive u.
    rest_energy = 0.0

    def __init__(self, ansatzes: list[Ansatz], per_cell: int, dtype: torch.dtype) -> None:
        self.ansatzes, self.per_cell, self.dtype = ansatzes, per_cell, dtype
        self.grid, self.lines = ansatzes[0].grid, ansatzes[0].lines
        axes = range(self.grid.dim)
        self.terms: list[Term] = [tuple(a == b for a in axes) for b in (*axes, None)]

    @abstractmethod
    def fields(self, cells: slice, gamma: float = 0.0) -> Fields:
        """At the sites of a range of cells along axis 0, with the void stabilised by `gamma`."""

    @abstractmethod
    def totals(self, member: int, v: Array) -> Totals: ...

    @abstractmethod
    def outflow(self, member: int, v: Array) -> Outflow | None:
        """None where the boundary is too large to list."""

    def is_solved(self, places: Tensor) -> Tensor:
        """False in pieces of the solid that were left out."""
        return torch.ones_like(places[:, 0], dtype=torch.bool)

    def complete(self, v: Array) -> Array:
        """Carry v on to the unknowns that were left out, which still reach between nodes."""
        return Dense(spread(v.values, v.values != 0, 1)[0]) if isinstance(v, Dense) else v

    @cached_property
    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        """Per axis, values at the lattice's nodes and differences along its edges."""
        offsets = self.grid.box.new_tensor(range(self.per_cell + 1)) / self.per_cell
        tables = [line.table(offsets) for line in self.lines]
        return [(table[:, :-1], table.diff(dim=1)) for table in tables]

    def tables(self, term: Term | None = None, cells: slice = slice(None)) -> list[Tensor]:
        """Those of a term, or of the load."""
        first, *rest = (
            pair[term is not None and term[axis]] for axis, pair in enumerate(self._tables)
        )
        return [first[cells], *rest]

    def slabs(self) -> Iterator[slice]:
        count = self.grid.cells[0]
        step = max(2, _SLAB_SITES * count // self.grid.count(self.per_cell))
        step = math.ceil(count / math.ceil(count / step))
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def evaluate(self, v: Array, cells: slice = slice(None), term: Term | None = None) -> Tensor:
        first, *rest = map(as_rows, self.tables(term, cells))
        return v.on([Rows(first.first + (cells.start or 0), first.weights), *rest]).to(self.dtype)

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
