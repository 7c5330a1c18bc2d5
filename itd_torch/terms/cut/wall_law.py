"""What a wall adds at a point. Held and stiff ones go by Nitsche's method.

With U = P (u - value) and S = P (flux n - supply), a wall adds to the weak form

    spring U v - hold (S v + U S(v)) - give S S(v) - supply v.

A soft wall has only its own spring. For a stiff one the three factors are those of Juntunen and
Stenberg (2009), which pass into Nitsche's as the stiffness grows.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from ...problem.quantities import refuse, values_at
from ...problem.weak_form import Datum, Wall
from ...space.cut.indexing import take, where
from .cells import Cells
from .interior import Interior


class WallOnLeaves(Protocol):
    walls: list[Wall]  # its versions in the problems that share the operator
    cells: Cells
    interior: Interior
    offsets: Tensor  # [R, m]
    owners: Tensor  # [T], of its facets
    normals: Tensor  # [d, T]
    penalties: Tensor  # [n]
    trust: Tensor  # [n]: how much of its flux counts


def data_at(data: Sequence[Sequence[Datum]], components: int, points: Tensor) -> Tensor:
    """[N, R, m]; or [1, R, m] if all are numbers."""
    is_uniform = all(isinstance(datum.quantity, Tensor) for member in data for datum in member)
    points = points[:1] if is_uniform else points
    zeros = [points.new_zeros(len(points))] * components
    rows = [[values_at(q, points, name) for q, name in member] or zeros for member in data]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


class Law:
    """A wall's factors and data at N points. A first axis of 1 stands for all points alike."""

    def __init__(self, terms: WallOnLeaves, places: Tensor, simplices: Tensor) -> None:
        self.terms, self.places, self.simplices = terms, places, simplices
        cells, walls, count = terms.cells, terms.walls, terms.offsets.shape[1]
        self.owners, wall = take(terms.owners, simplices), walls[0]
        points = cells.world(places, self.owners)
        self.supply = data_at([w.supply for w in walls], count, points)
        self.value = data_at([w.value for w in walls], count, points) - terms.offsets
        self.projector = torch.eye(count, dtype=points.dtype, device=points.device)[None]
        #: [1, m, K]: picks the values from a jet.
        self.values = functional.pad(self.projector[..., None], (0, cells.dim)).flatten(2)
        if wall.directions is not None:
            self.projector = wall.directions(self.normals)
        self.spring = self.hold = self.give = points.new_zeros(1)
        self.is_stiff = False
        if wall.stiffness is None:
            return
        penalties, trust = take(terms.penalties, self.owners), take(terms.trust, self.owners)
        if wall.is_held:
            self.spring, self.hold, self.is_stiff = penalties, trust, True
            return
        self.spring = own = data_at([[wall.stiffness]], 1, points)[:, 0, 0]
        refuse(
            (own < 0).expand(len(points)),
            points,
            f"{wall.stiffness.name} is negative",
            "it must not be",
        )
        is_stiff = (own > penalties) & (trust == 1)
        if is_stiff.any():
            self.give, self.is_stiff = is_stiff / (own + penalties), True
            self.hold = own * self.give
            self.spring = torch.where(
                is_stiff, penalties * self.hold, own.minimum(penalties / trust)
            )

    @cached_property
    def normals(self) -> Tensor:
        return self.terms.normals.index_select(1, self.simplices).T

    @cached_property
    def flux(self) -> Tensor:
        """[N, m, K]: gives flux n from a jet."""
        tensors = self.terms.interior.tensor_at(self.terms.cells, self.places, self.owners)
        count, dim = self.values.shape[1], len(self.places)
        rows = (
            tensors.view(-1, count, dim, count, dim) * self.normals[:, None, :, None, None]
        ).sum(2)
        return functional.pad(rows, (1, 0)).flatten(2)

    @cached_property
    def projected_flux(self) -> Tensor:
        return _product(self.projector, self.flux) if self.is_stiff else 0 * self.values

    @property
    def projected_supply(self) -> Tensor:
        return _product(self.supply, self.projector)

    def outflow(self) -> tuple[Tensor, Tensor]:
        """What leaves per area, as rows [N, m, K] on the jet less what is given [N, R, m]."""
        spring, hold = self.spring[:, None, None], self.hold[:, None, None]
        rows = spring * _product(self.projector, self.values) - hold * self.projected_flux
        given = spring * _product(self.value, self.projector) - hold * self.projected_supply
        return rows, given + self.supply

    def matrix(self) -> Tensor:
        """[N, K, K]."""
        found = _product(self.values.mT, self.outflow()[0])
        if self.is_stiff:
            pulls = (
                self.hold[:, None, None] * self.values
                + self.give[:, None, None] * self.projected_flux
            )
            found = found - _product(self.projected_flux.mT, pulls)
        return found

    def load(self) -> Tensor:
        """[N, R, K]."""
        found = _product(self.outflow()[1], self.values)
        if self.is_stiff:
            pulls = self.hold[:, None, None] * self.value + self.give[:, None, None] * self.supply
            found = found - _product(pulls, self.projected_flux)
        return found

    def possible(self) -> Tensor:
        """The entries of matrix and load that may have a derivative, though they are zero."""
        is_used = (self.values[0].sum(0) > 0) | self.is_stiff
        matrix = (is_used[:, None] & is_used).triu()
        return where(torch.cat([matrix.flatten(), is_used.repeat(self.value.shape[1])]))


def _product(first: Tensor, second: Tensor) -> Tensor:
    """Of many tiny matrices, for which broadcasting beats a batched product."""
    if first.shape[2] == 1:
        return first * second
    return (first[..., None] * second[:, None]).sum(2)
