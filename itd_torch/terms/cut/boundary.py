"""The terms and loads of the walls. Held and stiff ones go by Nitsche's method.

With U = P (u - value) and S = P (flux n - supply), a wall adds to the weak form

    spring U v - hold (S v + U S(v)) - give S S(v) - supply v.

A soft wall has only its own spring. For a stiff one the three factors are those of Juntunen and
Stenberg (2009), which pass into Nitsche's as the stiffness grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.probes import value_and_gradient

from ...problem.quantities import refuse, values_at
from ...problem.regions import Selection
from ...problem.weak_form import Datum, Modulus, Wall
from ...space.cut.element import along_axes
from ...space.cut.indexing import numbers, take, totals, where
from .cells import Cells
from .interior import Interior
from .moments import points_along, points_on, surface_weights
from .records import Pattern, Records, Weights, pattern_of, symmetric

#: A sliver's penalty is at most this many times that of the solid about it.
_SLIVER_PENALTY = 10
_PENALTY = 4
_PROP = 100
#: For each of the degree of the basis.
_SAMPLES_A_LEAF = 4
#: The energy that a residual r leaves: these times r^2 h / modulus, or r^2 / penalty where held.
_FREE_SHARE, _HELD_SHARE = 0.05, 0.05


@dataclass
class Functionals(Records):
    """rows . jet - given, where the jet is that of u at a place in a leaf."""

    places: Tensor  # [S, d]
    rows: Tensor  # [S, m, K]
    given: Tensor  # [S, R, m]


@dataclass
class Residuals(Functionals):
    """By how much the wall's condition is missed, at a few points of each leaf."""

    weights: Tensor  # [S], of the square
    #: [S, d]: a place in the middle of the solid behind the point.
    depths: Tensor


@dataclass
class Patches(Functionals):
    """Roughly what leaves through each facet of a wall."""

    corners: Tensor  # [S, d, d], in the world
    areas: Tensor
    held: Tensor  # [S, R, m]: the value that u is held at, or NaN


@dataclass
class Drains(Records):
    """Exactly what leaves each leaf through a wall: rows . coefficients - given."""

    rows: Tensor  # [n, m, m W]
    given: Tensor  # [n, R, m]
    springs: Tensor  # [n], above zero where the wall fixes the level of u
    rest: Tensor  # [n, R]: the wall's energy at u = 0


class Facets(NamedTuple):
    corners: Tensor  # [axis, corner, T], within their cells
    owners: Tensor
    simplices: Tensor  # that each is a part of


def divide(cells: Cells, selections: Sequence[Selection]) -> list[Facets]:
    """The facets of each wall, and then the rest."""
    simplices = numbers(len(cells.owners), cells.owners)
    corners, found = cells.world(cells.surface.corners, cells.owners), []
    edges = torch.full_like(corners[..., 0], -1, dtype=torch.int16)
    for position, selection in enumerate(selections):
        division = selection.divide(corners)
        if division.corners is not corners:
            # A corner that an earlier region's edge made stays on that edge.
            is_same = (
                division.corners[:, :, None] == take(corners, division.parents)[:, None]
            ).all(3)
            kept = take(edges, division.parents)[:, None].where(is_same, -1).amax(2)
            edges = kept.masked_fill(division.is_on_edge, position)
            simplices = take(simplices, division.parents)
        parts = division.corners, simplices
        inside, outside = where(division.is_inside), where(~division.is_inside)
        found.append([take(x, inside) for x in (*parts, edges)])
        corners, simplices, edges = (take(x, outside) for x in (*parts, edges))
    facets = []
    found.append([corners, simplices, edges])
    for corners, simplices, edges in found:
        owners = take(cells.owners, simplices)
        if cells.motion is not None:
            corners = corners + _displacements(cells, selections, corners, simplices, edges)
        facets.append(Facets(cells.local(corners, owners), owners, simplices))
    return facets


def _displacements(
    cells: Cells, selections: Sequence[Selection], corners: Tensor, simplices: Tensor, edges: Tensor
) -> Tensor:
    """A region stays where it is, so corners on its edge slide along the moving surface."""
    moves = cells.displacements(corners, simplices)
    for position, selection in enumerate(selections):
        facet, corner = (edges == position).nonzero().unbind(1)
        if len(facet):
            with torch.no_grad():
                slopes = value_and_gradient(
                    selection.level, corners[facet, corner], 1e-6 * selection.size
                )[1]
            normals = cells.area_vectors(cells.surface.corners[..., simplices[facet]]).T
            normals = functional.normalize(normals, dim=1, eps=1e-300)
            along = slopes - normals * (normals * slopes).sum(1, keepdim=True)
            slip = (slopes * moves[facet, corner]).sum(1) / along.square().sum(1).clamp_min(1e-2)
            moves = moves.index_put((facet, corner), -slip[:, None] * along, accumulate=True)
    return moves


def data_at(data: Sequence[Sequence[Datum]], components: int, points: Tensor) -> Tensor:
    """[N, R, m]; or [1, R, m] if all are numbers."""
    is_uniform = all(isinstance(datum.quantity, Tensor) for member in data for datum in member)
    points = points[:1] if is_uniform else points
    zeros = [points.new_zeros(len(points))] * components
    rows = [[values_at(q, points, name) for q, name in member] or zeros for member in data]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


class WallTerms:
    """One wall on some leaves. `walls` are its versions in the problems that share the operator."""

    def __init__(
        self,
        walls: list[Wall],
        facets: Facets,
        cells: Cells,
        interior: Interior,
        offsets: Tensor,
        boost: float,
    ) -> None:
        self.walls, self.cells, self.interior, self.offsets = walls, cells, interior, offsets
        self.corners, self.owners, simplices = facets
        vectors = cells.area_vectors(self.corners)
        self.areas = (vectors.square().sum(0) + 1e-300).sqrt()
        self.normals = vectors / self.areas
        exchanges = not walls[0].is_held and any(wall.value or wall.supply for wall in walls)
        if exchanges and (wetted := cells.tree.surface.wetted) is not None:
            self.areas = self.areas * take(wetted, cells.facets(simplices))
        self.leaf_areas = totals(self.areas.detach(), self.owners, cells.count)
        self.stiffness, element = interior.stiffness, cells.element
        # The penalty outweighs the flux through the wall, which the leaf's own energy bounds.
        scale, least = _PENALTY * element.basis.order**2, 1 / cells.steps.min()
        own, nearby = (
            (self.leaf_areas / volumes.clamp_min(1e-300)).clamp(2 * least, most * least)
            for volumes, most in (
                (cells.fragments.volumes * cells.steps.prod(), 1e12),
                (cells.nearby_volumes, 1e3),
            )
        )
        taken = own.minimum(_SLIVER_PENALTY * nearby)
        self.penalties = boost * scale * self.stiffness * taken
        # A sliver gets less. A smooth spline on it, of width s, can then gain s^3 where it loses
        # penalty s^4, which a little stiffness in the void makes up for. One with kinks can gain
        # more, so there the wall's flux counts only in part.
        self.trust = torch.ones_like(own) if element.is_smooth else taken / own
        shares = self.leaf_areas / (least * cells.steps.prod()) * (own > taken)
        self.props = _PROP * boost * shares * (least / (scale * taken)) ** 3 * element.is_smooth
        # What the rule has taken from the solid's energy is no longer there to bound the flux.
        self.props += boost * cells.accuracy.rule * ((self.leaf_areas > 0) & cells.is_slanted)

    @property
    def _varies(self) -> bool:
        """Whether the wall's law may change within a facet."""
        data = [x for wall in self.walls for x in (wall.stiffness, *wall.value, *wall.supply) if x]
        return self.interior.moduli.shape[2] > 1 or any(callable(x.quantity) for x in data)

    @cached_property
    def _at_middles(self) -> "_Law":
        return _Law(self, self.corners.mean(1), numbers(len(self.owners), self.owners))

    def _propped(self, moduli: list[Modulus]) -> dict[Pattern, Weights]:
        """More stiffness in the void of the leaves that a wall holds."""
        rows, cells = where(self.props > 0), self.cells
        weights = take(self.props, rows)[:, None] * cells.element.whole * cells.steps.prod()
        values = take(self.interior.moduli, rows).unbind(1)
        return {
            pattern_of(modulus.tensor): Weights(take(cells.index, rows), own * weights)
            for modulus, own in zip(moduli, values, strict=True)
        }

    def integrate(self, moduli: list[Modulus]) -> tuple[dict[Pattern, Weights], Tensor, Drains]:
        """The terms, the loads [n, R, m, W] of the drains' leaves, and the drains."""
        cells, element = self.cells, self.cells.element
        # These weights are positive, so an error of the rule cannot make the operator indefinite.
        sizes, error = self.areas * cells.steps.min() / cells.steps.prod(), 30 * cells.accuracy.rule
        at = points_on(
            self.corners, self.owners, points_along(self.corners, sizes, element.degree, error)
        )
        weights, rows = take(self.areas, at.simplices) * at.shares, at.simplices
        if self._varies:
            law, rows = _Law(self, at.places, at.simplices), numbers(len(weights), weights)
        else:
            law = self._at_middles
        is_touched = self.leaf_areas > 0
        index, owners = (
            cells.index[is_touched],
            take(is_touched.cumsum(0) - 1, take(self.owners, at.simplices)),
        )
        matrix, load = law.matrix(), law.load()
        count, size, members = self.offsets.shape[1], matrix.shape[2], len(self.walls)
        # Entries that are the same multiple of the area at every point share their weights.
        length = max(len(matrix), len(load))
        entries = torch.cat([x.expand(length, -1, -1) for x in (matrix.triu(), load)], 1).flatten(1)
        used = where((entries != 0).any(0)) if not entries.requires_grad else law.possible()
        if len(entries) == 1:
            unit = surface_weights(element, at.places, weights[None], owners, len(index))
            found = unit * entries[0, used, None]
        else:
            channels = torch.stack([take(row, rows) for row in entries.T[used]]) * weights
            found = surface_weights(element, at.places, channels, owners, len(index))
        terms = self._propped(moduli) if law.is_stiff else {}
        jets = [None, *range(cells.dim)]
        drain = found.new_zeros(len(index), count, count, element.width**cells.dim)
        loads = found.new_zeros(len(index), members, *drain.shape[2:])
        given = found.new_zeros(len(index), members, count)

        def tested(values: Tensor, entry: int) -> Tensor:
            tables = element.tables(jets[entry % len(jets)], cells.steps)
            return along_axes(values, [table.T for table in tables])

        for values, entry in zip(found.unbind(1), used.tolist(), strict=True):
            first, second = divmod(entry, size)
            if first < size:
                terms[symmetric(first, second, cells.dim)] = Weights(index, values)
                for test, trial in {(first, second), (second, first)}:
                    if test % len(jets) == 0:
                        drain[:, test // len(jets), trial // len(jets)] += tested(values, trial)
            else:
                loads[:, first - size, second // len(jets)] += tested(values, second)
                if second % len(jets) == 0:
                    given[:, first - size, second // len(jets)] += values.sum(1)
        springs = law.spring.detach() * totals(weights.detach(), rows, len(law.owners))
        rest, owners = (
            springs[:, None] * law.value.detach().square().sum(2),
            take(is_touched.cumsum(0) - 1, law.owners),
        )
        sums = (totals(x, owners, len(index)) for x in (springs, rest))
        return terms, loads, Drains(index, drain.flatten(2), given, *sums)

    def patches(self) -> Patches:
        law = self._at_middles
        # Where u is held, the flux is far smoother than what the penalty adds to it.
        (rows, given), hold = law.outflow(), law.hold[:, None, None]
        rows = (1 - hold) * rows - hold * law.projected_flux
        given = (1 - hold) * given + hold * (law.supply - law.projected_supply)
        held = law.value + self.offsets if self.walls[0].is_held else law.value * torch.nan
        areas = self.areas[:, None, None]
        return Patches(
            take(self.cells.index, self.owners),
            law.places.T,
            rows * areas,
            given * areas,
            self.cells.world(self.corners, self.owners).detach(),
            self.areas.detach(),
            held.expand(len(areas), -1, -1),
        )

    @torch.no_grad()
    def residuals(self) -> Residuals:
        """At points that are spread over each leaf's facets by their area."""
        cells, order = self.cells, self.owners.sort(stable=True)[1]
        touched, count = where(self.leaf_areas > 0), _SAMPLES_A_LEAF * cells.element.degree
        ends = (take(self.areas / take(self.leaf_areas, self.owners), order)).cumsum(0)
        marks = numbers(count * len(touched), order).to(ends)
        chosen = torch.searchsorted(ends, (marks + 0.5) / count).clamp_max(len(ends) - 1)
        simplices = take(order, chosen)
        # Two irrational strides scatter the points within their facets.
        along, across = (marks * 0.7548776662).frac(), (marks * 0.5698402910).frac()
        root = along.sqrt()
        shares = (
            [1 - along, along] if cells.dim == 2 else [1 - root, root * across, root * (1 - across)]
        )
        places = (self.corners[..., simplices] * torch.stack(shares)).sum(1)
        law = _Law(self, places, simplices)
        rows, given = law.outflow()
        areas = take(self.leaf_areas, law.owners)
        weights = _FREE_SHARE * cells.steps.min() / take(self.stiffness, law.owners)
        if law.is_stiff:
            weights = weights.where(law.hold == 0, _HELD_SHARE / take(self.penalties, law.owners))
        depths = (
            (take(cells.fragments.volumes, law.owners) * cells.steps.prod() / areas)
            .clamp_min(0)
            .minimum(cells.steps.min() / 2)
        )
        return Residuals(
            take(cells.index, law.owners),
            places.T,
            rows + law.flux,
            given.expand(len(areas), -1, -1),
            weights * areas / count,
            places.T - depths[:, None] * law.normals / cells.steps,
        )


class _Law:
    """A wall's factors and data at N points. A first axis of 1 stands for all points alike."""

    def __init__(self, terms: WallTerms, places: Tensor, simplices: Tensor) -> None:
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
