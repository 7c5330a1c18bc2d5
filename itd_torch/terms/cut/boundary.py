"""The terms and loads of a wall, and what is kept of it for fluxes and the estimate."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...problem.weak_form import Modulus, Wall
from ...space.cut.element import along_axes
from ...space.cut.indexing import numbers, take, totals, where
from .cells import Cells
from .facets import Facets
from .interior import Interior
from .moments import points_along, points_on, surface_weights
from .records import Pattern, Records, Weights, pattern_of, symmetric
from .wall_law import Law

#: A sliver's penalty is at most this many times that of the solid about it.
_SLIVER_PENALTY = 10
#: Nitsche's penalty, in order^2 modulus area / volume.
_PENALTY = 4
#: A held sliver's void has this stiffness, over the cube of its penalty in cells.
_PROP = 100
#: For each of the degree of the basis.
_SAMPLES_A_LEAF = 4
#: The energy that a residual r leaves: these times r^2 h / modulus, or r^2 / penalty where held.
_FREE_SHARE, _HELD_SHARE = 0.05, 0.08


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
    def _at_middles(self) -> Law:
        return Law(self, self.corners.mean(1), numbers(len(self.owners), self.owners))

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
            law, rows = Law(self, at.places, at.simplices), numbers(len(weights), weights)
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
        law = Law(self, places, simplices)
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
