"""What a wall adds at a point. Held and stiff ones go by Nitsche's method.

With U = P (u - value) and S = P (flux n - supply), a wall adds to the weak form

    spring U v - hold (S v + U S(v)) - give S S(v) - supply v.

A soft wall has only its own spring. For a stiff one the three factors are those of Juntunen and
Stenberg (2009), which pass into Nitsche's as the stiffness grows.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take

from ....forms.quantities import constants, number, refuse, values_at
from ....forms.weak_form import AreaMoments, BoundaryCondition, Datum, Derivative, DerivativePair
from ....kernels.polynomials import small_products
from .cells import Cells
from .interior import Interior
from .records import Pattern, symmetric

#: The square of the sine below which two held directions are one.
_PARALLEL = 1e-3
#: A smaller component of a normal is what clipping leaves on a wall along the axes.
_ROUNDING = 1e-7


class WallOnLeaves(Protocol):
    #: The walls that apply, each in its versions in the problems that share the operator.
    walls: list[list[BoundaryCondition]]
    moments: list[AreaMoments | None]  # of each
    cells: Cells
    interior: Interior
    offsets: Tensor  # [R, m]
    owners: Tensor  # [T], of its facets
    simplices: Tensor  # [T], that each is a part of
    normals: Tensor  # [d, T]
    penalties: Tensor  # [n]
    trust: Tensor  # [n]: how much of its flux counts


def data_at(data: Sequence[Sequence[Datum]], components: int, points: Tensor) -> Tensor:
    """[N, R, m]; or [1, R, m] if all are numbers."""
    if all(isinstance(datum.quantity, Tensor) for member in data for datum in member):
        nothing = [number(0)] * components
        every = [x for member in data for x in [q for q, _ in member] or nothing]
        return constants(every, points).view(1, len(data), -1)
    zeros = [points.new_zeros(len(points))] * components
    rows = [[values_at(q, points, name) for q, name in member] or zeros for member in data]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


class Law:
    """A wall's factors and data at N points. A first axis of 1 stands for all points alike."""

    def __init__(self, terms: WallOnLeaves, places: Tensor, simplices: Tensor) -> None:
        self.terms, self.places, self.simplices = terms, places, simplices
        cells, count = terms.cells, terms.offsets.shape[1]
        self.owners = take(terms.owners, simplices)
        self.points = points = cells.world(places, self.owners)
        self.supply = sum(
            (self._supplied(*x) for x in zip(terms.walls, terms.moments, strict=True)),
            torch.zeros_like(terms.offsets[None]),
        )
        self.identity = self.projector = points.new_ones(1, count).diag_embed()
        #: [1, m, K]: picks the values from a jet.
        self.values = functional.pad(self.identity[..., None], (0, cells.dim)).flatten(2)
        self.spring = self.hold = self.give = points.new_zeros(1)
        self.value, self.is_stiff = torch.zeros_like(terms.offsets[None]), False
        #: Where each wall that holds u contradicts those before it.
        self.contradictions: list[tuple[BoundaryCondition, Tensor]] = []
        springs = [walls for walls in terms.walls if walls[0].stiffness is not None]
        if not springs:
            return
        wall = springs[0][0]
        assert wall.stiffness is not None
        self.value = data_at([w.value for w in springs[0]], count, points)
        if wall.is_dirichlet and (len(springs) > 1 or wall.directions is not None):
            self._combine(springs)
        self.value = self.value - terms.offsets
        penalties, trust = take(terms.penalties, self.owners), take(terms.trust, self.owners)
        if wall.is_dirichlet:
            self.spring, self.hold, self.is_stiff = penalties, trust, True
            return
        each = [self._stiffness(walls[0]) for walls in springs]
        self.spring = own = sum(each[1:], each[0])
        if len(springs) > 1:
            values = [data_at([w.value for w in walls], count, points) for walls in springs]
            pulls = [k[:, None, None] * x for k, x in zip(each, values, strict=True)]
            self.value = sum(pulls) / own.clamp_min(1e-300)[:, None, None] - terms.offsets
        is_stiff = (
            (own > penalties) & (trust == 1) & (not any(x[0].is_plain_robin for x in springs))
        )
        if is_stiff.any():
            self.give, self.is_stiff = is_stiff / (own + penalties), True
            self.hold = own * self.give
            self.spring = torch.where(
                is_stiff, penalties * self.hold, own.minimum(penalties / trust)
            )

    def _stiffness(self, wall: BoundaryCondition) -> Tensor:
        assert wall.stiffness is not None
        found, points = data_at([[wall.stiffness]], 1, self.points)[:, 0, 0], self.points
        cause = f"{wall.stiffness.name} is negative"
        refuse((found < 0).expand(len(points)), points, cause, "it must not be")
        return found

    @property
    def excesses(self) -> Tensor:
        """[N, X]: the coefficients of those walls that have an excess."""
        data = [x[0].excess.coefficient for x in self.terms.walls if x[0].excess]
        return data_at([data], 0, self.points)[:, 0] if data else self.points[:1, :0]

    def _supplied(self, walls: list[BoundaryCondition], moments: AreaMoments | None) -> Tensor:
        wall, given = walls[0], [w.supply for w in walls]
        found = data_at(given, max(map(len, given)) or self.terms.offsets.shape[1], self.points)
        if wall.from_normals is not None:
            return wall.from_normals(found, self.normals)
        if wall.from_totals is not None and moments is not None:
            solids = take(self.terms.cells.by_solid.solids, self.owners)
            return wall.from_totals(found, self.points, moments.of(solids))
        return found

    def _combine(self, springs: list[list[BoundaryCondition]]) -> None:
        """Each held direction adds what is new of it to the projector, and to the value."""
        axes = self.identity.unbind(1)
        projector, value = 0 * self.identity, torch.zeros_like(self.value[:1])
        # The axes come first, since they are exact.
        for walls in sorted(springs, key=lambda x: x[0].directions == "normal"):
            given, chosen = data_at([w.value for w in walls], len(axes), self.points), walls[0]
            directions = (
                [self._smooth_normals()]
                if chosen.directions == "normal"
                else [axes[axis] for axis in chosen.directions or range(len(axes))]
            )
            for direction in (x[:, None] for x in directions):
                new = direction - small_products(direction, projector)
                size = new.square().sum(2, keepdim=True)
                miss = ((given - value) * direction).sum(2, keepdim=True)
                allowed = (1e-6 + 2 * size.sqrt()) * (given.abs() + value.abs()).amax(2, True)
                self.contradictions.append(
                    (chosen, ((size <= _PARALLEL) & (miss.abs() > allowed)).any(1)[:, 0])
                )
                step = new * (size > _PARALLEL) / size.clamp_min(_PARALLEL)
                projector, value = projector + step.mT * new, value + step * miss
        self.projector, self.value = projector, value

    def _smooth_normals(self) -> Tensor:
        """Held along each facet's own normal, a curved wall could not slide."""
        simplices = take(self.terms.simplices, self.simplices)
        found = self.terms.cells.smooth_normals(self.points.detach(), simplices)
        return found + (self.normals - self.normals.detach())

    @cached_property
    def normals(self) -> Tensor:
        return self.terms.normals.index_select(1, self.simplices).T

    @cached_property
    def flux(self) -> Tensor:
        """[N, m, K]: gives flux n from a jet."""
        tensors = self.terms.interior.tensor_at(self.terms.cells, self.places, self.owners)
        count, dim = self.values.shape[1], len(self.places)
        tensors = functional.pad(tensors.view(-1, count, dim, count, dim), (1, 0)).flatten(3)
        if len(tensors) == 1:
            return torch.tensordot(self.normals, tensors[0], ([1], [1]))
        return (tensors * self.normals[:, None, :, None]).sum(2)

    @cached_property
    def projected_flux(self) -> Tensor:
        return small_products(self.projector, self.flux) if self.is_stiff else 0 * self.values

    @cached_property
    def eigenflux(self) -> Tensor:
        """[N, R, m]: by how much the eigenstrains lower flux n."""
        cells, interior = self.terms.cells, self.terms.interior
        if not interior.eigenstrains.shape[2]:
            return torch.zeros_like(self.supply[:1])
        rows = self.flux.unflatten(2, (-1, cells.dim + 1))[..., 1:].flatten(2)
        return interior.eigenstrain_at(cells, self.places, self.owners) @ rows.mT

    @cached_property
    def projected_supply(self) -> Tensor:
        """What the projected flux of the whole jet is to be."""
        return small_products(self.supply + self.eigenflux * self.is_stiff, self.projector)

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """What leaves per area, as rows [N, m, K] on the jet less what is given [N, R, m]."""
        spring, hold = self.spring[:, None, None], self.hold[:, None, None]
        rows = spring * small_products(self.projector, self.values) - hold * self.projected_flux
        given = spring * small_products(self.value, self.projector) - hold * self.projected_supply
        return rows, given + self.supply

    def matrix(self) -> tuple[list[Pattern], Tensor]:
        """The wall's terms, and their coefficients [N, terms]."""
        interior = self.terms.interior
        is_alike = len(self.projector) == interior.moduli.shape[2] == 1 and not self.give.any()
        data = self.projector, interior.moduli, interior.tensors
        if is_alike and not any(x.requires_grad for x in data):
            return self._by_normal()
        pairs, coefficients = self._by_entry()
        return [symmetric(min(pair), max(pair), len(self.places)) for pair in pairs], coefficients

    def _by_normal(self) -> tuple[list[Pattern], Tensor]:
        """Where the material and the held directions are the same at all points, a term for the
        spring and one for each component of the normal hold all the entries."""
        (projector,), dim = self.projector, len(self.places)
        values = [Derivative(c, None) for c in range(len(projector))]
        springs = zip(itertools.product(values, values), projector.flatten().tolist(), strict=True)
        patterns = [Pattern(tuple(DerivativePair(*pair, x) for pair, x in springs if x))]
        if not self.is_stiff:
            return patterns, self.spring[:, None]
        tensor = self.terms.interior.tensor_at(self.terms.cells, self.places, self.owners)[0]
        fluxes = projector @ tensor.view(len(values), -1)
        slopes = [Derivative(c, axis) for c in range(len(values)) for axis in range(dim)]
        for flux in fluxes.view(len(values), dim, -1).transpose(0, 1).flatten(1).tolist():
            entries = zip(itertools.product(values, slopes), flux, strict=True)
            terms = [
                DerivativePair(*both, -x) for pair, x in entries if x for both in (pair, pair[::-1])
            ]
            patterns.append(Pattern(tuple(terms)))
        normals = self.normals - self.normals.detach() * (self.normals.abs() < _ROUNDING)
        return patterns, torch.cat([self.spring[:, None], self.hold[:, None] * normals], 1)

    def _by_entry(self) -> tuple[list[tuple[int, int]], Tensor]:
        """Those entries of the symmetric [K, K] that it may have, and their values [N, entries]."""
        rows = self.outflow[0]
        count, size = rows.shape[1:]
        stride = size // count
        pairs = [
            (stride * c, k)
            for c in range(count)
            for k in range(size)
            if (self.is_stiff if k % stride else k >= stride * c)
        ]
        found = rows.flatten(1)[:, [first // stride * size + second for first, second in pairs]]
        if self.is_stiff and self.give.any():
            slopes = [k for k in range(size) if k % stride]
            more = list(itertools.combinations_with_replacement(slopes, 2))
            first, second = (self.projected_flux[..., list(x)] for x in zip(*more, strict=True))
            pairs += more
            found = torch.cat([found, -self.give[:, None] * (first * second).sum(1)], 1)
        return pairs, found

    def load(self) -> Tensor:
        """[N, R, K]."""
        found = small_products(self.outflow[1], self.values)
        if self.is_stiff:
            hold, give = self.hold[:, None, None], self.give[:, None, None]
            pulls = hold * self.value + give * self.projected_supply
            found = found - small_products(pulls, self.projected_flux)
        return found
