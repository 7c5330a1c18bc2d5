"""The terms and loads of a wall, and what is kept of it for fluxes and the estimate."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.groups import grouped
from geometry_models.support.indexing import numbers, take, totals, where

from ....forms.quantities import point_text
from ....forms.weak_form import AreaMoments, BoundaryCondition, WeakForm
from ....kernels.moments import Points, points_along, points_on
from ....kernels.polynomials import along_axes, small_products
from ..space.element import Element
from .cells import Cells
from .facets import Facets
from .interior import Interior
from .nitsche import Law
from .records import Pattern, Records, Terms, Weights, add_to, pattern_of
from .weights import surface_weights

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
#: Of the surface in a leaf.
_NARROW = 0.4
#: Of the square of a facet's tilt from the smooth wall: a motion that it stops by less is free.
_SLIP = 0.1
#: Of the solid's size, along each side: supports that only touch overlap by less.
_SEAM = 4e-3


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
    excesses: Tensor  # [S, X]: the coefficients of those walls that have one


@dataclass
class Patches(Functionals):
    """Roughly what leaves through each facet of a wall."""

    corners: Tensor  # [S, d, d], in the world
    areas: Tensor
    held: Tensor  # [S, R, m]: the value that u is held at, or NaN


@dataclass
class BoundaryFlux(Records):
    """Exactly what leaves each leaf through a wall: rows . coefficients - given."""

    rows: Tensor  # [n, m, m W]
    given: Tensor  # [n, R, m]
    applied: Tensor  # [n, R, m]: the loads, which are no part of that
    #: [n, Z, Z]: positive on those fields without energy that the wall restrains. Loose
    #: pieces are found on the first grid, so deeper leaves have zeros.
    restraints: Tensor
    rest: Tensor  # [n, R]: the wall's energy at u = 0
    excesses: Tensor  # [n, X, Q]: the weights of those walls that have one
    loads: Tensor  # [n, R, m, W]: what the wall adds to the right side


class BoundaryTerms:
    """One zone of the surface on some leaves. `walls` are those that apply, each in its versions in
    the problems that share the operator."""

    def __init__(
        self,
        walls: list[list[BoundaryCondition]],
        moments: list[AreaMoments | None],
        facets: Facets,
        cells: Cells,
        interior: Interior,
        offsets: Tensor,
        penalty_scale: float,
    ) -> None:
        self.walls, self.cells, self.interior, self.offsets = walls, cells, interior, offsets
        self.corners, self.owners, self.simplices = facets
        self.moments, self.combines = moments, any(x[0].combines for x in walls)
        vectors = cells.area_vectors(self.corners)
        self.areas = (vectors.square().sum(0) + 1e-300).sqrt()
        self.normals = vectors / self.areas
        exchanges = not self.combines and any(
            wall.value or wall.supply for x in walls for wall in x if not wall.is_dirichlet
        )
        if exchanges and (wetted := cells.tree.surface.wetted) is not None:
            self.areas = self.areas * take(wetted, cells.facets(self.simplices))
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
        self.penalties = penalty_scale * scale * self.stiffness * taken
        # A sliver gets less. A smooth spline on it, of width s, can then gain s^3 where it loses
        # penalty s^4, which a little stiffness in the void makes up for. One with kinks can gain
        # more, so there the wall's flux counts only in part.
        self.trust = torch.ones_like(own) if element.is_smooth else taken / own
        shares = self.leaf_areas / (least * cells.steps.prod()) * (own > taken)
        self.props = (
            _PROP * penalty_scale * shares * (least / (scale * taken)) ** 3 * element.is_smooth
        )
        # What the rule has taken from the solid's energy is no longer there to bound the flux.
        self.props += (
            penalty_scale * cells.accuracy.rule * ((self.leaf_areas > 0) & cells.is_slanted)
        )

    @cached_property
    def _tilts(self) -> Tensor:
        """[T]: how far the held direction may be off, squared."""
        if not any(x[0].directions == "normal" for x in self.walls):
            return torch.zeros_like(self.areas)
        return take(self.cells.tree.creases.tilts, self.cells.facets(self.simplices))

    @property
    def _varies(self) -> bool:
        """Whether the law may change within a facet."""
        walls, interior = [wall for x in self.walls for wall in x], self.interior
        return (
            max(interior.moduli.shape[2], interior.eigenstrains.shape[3]) > 1
            or any(callable(x.quantity) for wall in walls for x in wall.data)
            or any(wall.from_totals for wall in walls)
            or bool(self._tilts.max() > 1e-10)
        )

    @cached_property
    def _at_middles(self) -> Law:
        return Law(self, self.corners.mean(1), numbers(len(self.owners), self.owners))

    def _propped(self, form: WeakForm) -> dict[Pattern, Weights]:
        """More stiffness in the void of the leaves that a wall holds."""
        rows, cells = where(self.props > 0), self.cells
        weights = take(self.props, rows)[:, None] * cells.element.whole * cells.steps.prod()
        values = take(self.interior.moduli, rows).unbind(1)
        return {
            pattern_of(modulus.tensor): Weights(take(cells.index, rows), own * weights)
            for modulus, own in zip(form.moduli, values, strict=True)
        }

    def _refuse_contradictions(self) -> None:
        law, size = self._at_middles, self.cells.tree.grid.sides.max()
        for wall, is_contradicted in law.contradictions:
            areas = self.areas * is_contradicted
            if areas.sum() > (_SEAM * size) ** 2 * size ** (self.cells.dim - 3):
                others = [x[0].name for x in self.walls if x[0].is_dirichlet and x[0] is not wall]
                raise ValueError(
                    f"{wall.name} contradicts {' and '.join(others)} at "
                    f"{point_text(law.points[areas.argmax()])}: they hold one direction at "
                    "different values. Make them agree, or keep their regions apart."
                )

    def _restraints(self, form: WeakForm, law: Law, at: Points, rows: Tensor) -> Tensor:
        """[P, Z, Z] at the points, whose rows in the law are `rows`."""
        bounds, fields = self.cells.bounds, form.null_space.fields
        points = self.cells.world(at.places.detach(), take(self.owners, at.simplices))
        arms = functional.pad((points - bounds.mean(0)) / bounds.diff(dim=0).max(), (1, 0), value=1)
        values = torch.tensordot(arms, fields.to(arms), ([1], [2]))
        projector, spring = (
            take(x.detach(), rows) if len(x) > 1 else x.detach()
            for x in (law.projector, law.spring)
        )
        # Walls whose direction is exact outweigh those where it is in doubt.
        doubt = _SLIP * take(self._tilts, at.simplices)[:, None, None] + 1e-9
        projector = (
            (projector - doubt * law.identity) * (spring > 0)[:, None, None] / (doubt + 1e-7)
        )
        if values.shape[1:] == (1, 1):
            return values.square() * projector
        return values @ projector @ values.mT

    def integrate(self, form: WeakForm) -> tuple[Terms, BoundaryFlux]:
        cells, element = self.cells, self.cells.element
        self._refuse_contradictions()
        # These weights are positive, so an error of the rule cannot make the operator indefinite.
        sizes, error = self.areas * cells.steps.min() / cells.steps.prod(), 30 * cells.accuracy.rule
        counts = points_along(self.corners, sizes, element.degree, error)
        if len(form.null_space.fields) > 1:  # one point could neither apply nor resist a moment
            counts = counts.maximum(1 + (self.areas > 0.01 * take(self.leaf_areas, self.owners)))
        at = points_on(self.corners, self.owners, counts)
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
        (patterns, matrix), load = law.matrix(), law.load()
        (members, count), size = self.offsets.shape, load.shape[2]

        def integrated(entries: Tensor) -> tuple[list[int], Tensor]:
            """The U columns that are not zero, or may have a derivative; and their weights
            [n, U, Q]."""
            used = where((entries != 0).any(0) | entries.requires_grad)
            if not len(used):
                return [], weights.new_zeros(len(index), 0, len(element.places))
            # Entries that are the same multiple of the area at every point share their weights.
            if len(entries) == 1:
                return used.tolist(), unit() * entries[0, used, None]
            channels = take(entries.T, used).index_select(1, rows) * weights
            return used.tolist(), surface_weights(element, at.places, channels, owners, len(index))

        unit = cache(lambda: surface_weights(element, at.places, weights[None], owners, len(index)))
        terms = self._propped(form) if law.is_stiff else {}
        jets = [None, *range(cells.dim)]
        drain = weights.new_zeros(len(index), count, count, element.width**cells.dim)
        loads = weights.new_zeros(len(index), members, *drain.shape[2:])
        given = weights.new_zeros(len(index), members, count)

        def tested(values: Tensor, axis: int | None) -> Tensor:
            return along_axes(values, [table.T for table in element.tables(axis, cells.steps)])

        used, columns = integrated(matrix)
        found = {patterns[entry]: x for entry, x in zip(used, columns.unbind(1), strict=True)}
        for pattern, values in _significant(found).items():
            add_to(terms, {pattern: Weights(index, values)})
            by_axis = cache(partial(tested, values))
            for test, trial, factor in (x for x in pattern.terms if x.test.axis is None):
                drain[:, test.component, trial.component] += factor * by_axis(trial.axis)
        used, columns = integrated(load.flatten(1))
        for group in grouped(enumerate(used), lambda pair: pair[1] % size):
            component, place = divmod(group[0][1] % size, len(jets))
            values = columns[:, [k for k, _ in group]]
            chosen = [entry // size for _, entry in group]
            loads[:, chosen, component] += tested(values, jets[place])
            if jets[place] is None:
                given[:, chosen, component] += values.sum(2)
        areas = totals(weights, rows, len(law.owners))[:, None]
        held = (law.value[:, :, None] * law.projector[:, None]).sum(3).square().sum(2)
        applied, rest = (
            totals(x, take(is_touched.cumsum(0) - 1, law.owners), len(index))
            for x in (
                areas[..., None] * law.supply * self.combines,
                (areas * law.spring[:, None] * held).detach(),
            )
        )
        restraints = weights.new_zeros(len(index), *[len(form.null_space.fields)] * 2)
        if not cells.leaves.depth and law.spring.any():
            each = self._restraints(form, law, at, rows) * weights.detach()[:, None, None]
            restraints = totals(each, owners, len(index))
        excesses = weights.new_zeros(len(index), law.excesses.shape[1], len(element.places))
        used, columns = integrated(law.excesses)
        excesses[:, used] = columns
        sums = given - applied, applied, restraints, rest, excesses
        return terms, BoundaryFlux(index, drain.flatten(2), *sums, loads)

    def patches(self) -> Patches:
        law = self._at_middles
        # Where u is held, the flux is far smoother than what the penalty adds to it.
        (rows, given), hold = law.outflow, law.hold[:, None, None]
        rows = (1 - hold) * rows - hold * law.projected_flux
        given = (1 - hold) * given + hold * (law.supply - law.projected_supply)
        given = given - law.supply * self.combines
        is_fixed = any(x[0].is_dirichlet and x[0].directions is None for x in self.walls)
        held = law.value + self.offsets if is_fixed else law.value * torch.nan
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
        rows, given = law.outflow
        rows, given = rows + law.flux, given + law.eigenflux
        areas = take(self.leaf_areas, law.owners)
        weights = _FREE_SHARE * cells.steps.min() / take(self.stiffness, law.owners)
        if law.is_stiff:
            held = weights.where(law.hold == 0, _HELD_SHARE / take(self.penalties, law.owners))
            # On a wall that is narrower than the leaf, the penalty's pull is a load like any other.
            whole = totals(
                cells.area_vectors(cells.surface.corners).norm(dim=0), cells.owners, cells.count
            )
            held = held.lerp(weights, (1 - areas / (_NARROW * take(whole, law.owners))).clamp(0, 1))
            shrinking = (1 - (held / weights).sqrt())[:, None, None] * law.projector
            rows, given = rows - shrinking @ rows, given - given @ shrinking
        depths = (
            (take(cells.fragments.volumes, law.owners) * cells.steps.prod() / areas)
            .clamp_min(0)
            .minimum(cells.steps.min() / 2)
        )
        return Residuals(
            take(cells.index, law.owners),
            places.T,
            rows.float(),  # the bulk of what a cut leaf keeps, and only for an estimate
            given.expand(len(areas), -1, -1),
            weights * areas / count,
            places.T - depths[:, None] * law.normals / cells.steps,
            law.excesses.expand(len(areas), -1),
        )


def _significant(terms: dict[Pattern, Tensor]) -> dict[Pattern, Tensor]:
    """Without the rounding that a wall along the axes leaves in its other directions."""
    if not terms or any(x.requires_grad for x in terms.values()):
        return terms
    sizes = torch.stack([x.abs().sum(1) for x in terms.values()])
    orders = sizes.new_tensor([sum(x.axis is not None for x in key.terms[0][:2]) for key in terms])
    largest = (sizes * (orders[:, None] == orders)[..., None]).amax(1)
    is_kept = ((sizes / largest.clamp_min(1e-300)).sum(1) > 1e-7 * sizes.shape[1]).tolist()
    return {pair: x for (pair, x), kept in zip(terms.items(), is_kept, strict=True) if kept}


def evaluated(
    functionals: Functionals, element: Element, coefficients: Tensor, steps: Tensor
) -> Tensor:
    """[S, R, m], for a layer's coefficients [n, R, m, W]."""
    jets = element.at(coefficients, functionals.places.T, steps, functionals.fragments)
    jets = jets.movedim(-1, 0).flatten(2)
    return small_products(jets, functionals.rows.mT) - functionals.given
