"""Integrates the boundary conditions of one zone of the surface.

`nitsche` gives a condition's terms at a point. Here they are taken at Gauss points on the facets,
and turned into weights at the leaves' own Gauss points. So the operator treats a boundary term just
as it does one of the interior.

The facets are not needed afterwards, for three tables are kept:

- `BoundaryFlux` has the exact outflow of the discrete equations from each leaf.
- `Patches` has a rough outflow through each facet, by which that is shared out among them.
- `Residuals` has samples of how far the condition is missed, for the error estimate.

A leaf is a connected part of the solid within a cell that is not split further. A zone is the part
of the surface on which one set of boundary conditions applies. The offsets are constants, one for
each load and component, that are subtracted from u before it is solved for.

Shapes: n leaves with Q Gauss points and W splines each, S points or facets, m components, d
    dimensions and R load cases. A jet has K = m (1 + d) entries: each component's value and
    derivatives.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.groups import grouped
from geometry_models.support.indexing import numbers, take, totals, where

from ....forms.quantities import point_text
from ....forms.weak_form import WeakForm
from ....kernels.moments import Points, points_along, points_on
from ....kernels.polynomials import along_axes, small_products
from ..space.element import Element
from .nitsche import BoundaryZone, ConditionAtPoints
from .records import Pattern, Records, Terms, Weights, add_to, pattern_of
from .weights import surface_weights

#: The residual is sampled at this many points of each leaf, times the degree of the basis.
_SAMPLES_A_LEAF = 4
#: A residual r of the flux stands for an error in energy of this times r^2 step / modulus an area.
NEUMANN_FACTOR = 0.05
#: In a fixed direction, it stands for this times r^2 / penalty.
_DIRICHLET_FACTOR = 0.08
#: A zone is narrow in a leaf if it has less than this share of the leaf's surface.
_NARROW = 0.4
#: A sliding support leaves a rigid motion free if the square of the motion's normal part is below
#: this times the facet's `Creases.tilts`, since the normal itself is that uncertain.
_SLIP = 0.1
#: Dirichlet conditions may disagree on a square whose side is this share of the solid's size.
#: Regions that only touch overlap by less.
_SEAM = 4e-3


@dataclass
class Functionals(Records):
    """Affine functions of u, each at one place in a leaf: `rows` times the jet, less `given`."""

    places: Tensor  # [S, d]
    rows: Tensor  # [S, m, K]
    given: Tensor  # [S, R, m]

    def values(self, element: Element, coefficients: Tensor, steps: Tensor) -> Tensor:
        """[S, R, m], for the coefficients [n, R, m, W] on all fragments of their layer."""
        jets = element.at(coefficients, self.places.T, steps, self.fragments)
        return small_products(jets.movedim(-1, 0).flatten(2), self.rows.mT) - self.given


@dataclass
class Residuals(Functionals):
    """The residual of the boundary condition, flux n + outflow, at a few points of each leaf."""

    #: [S]: the factors that turn its squares into an estimate of the error's energy.
    weights: Tensor
    #: [S, d]: a place behind each point, well within the solid.
    depths: Tensor
    #: [S, X]: the coefficients of the X conditions that have a `NonlinearFlux`.
    nonlinear_coefficients: Tensor


@dataclass
class Patches(Functionals):
    """What leaves through each facet, by the midpoint rule."""

    corners: Tensor  # [S, d, d], in the world
    areas: Tensor  # [S]
    #: [S, R, m]: the value of u if a Dirichlet condition fixes all its components, and else NaN.
    fixed_values: Tensor


@dataclass
class BoundaryFlux(Records):
    """Integrals over a zone within each leaf. What leaves through it in the discrete equations is
    `rows` times the leaf's coefficients, less `given`."""

    rows: Tensor  # [n, m, m W]
    given: Tensor  # [n, R, m]
    #: [n, R, m]: the applied loads, which count as sources and not as outflow.
    applied: Tensor
    #: [n, Z, Z]: the Gram matrix of the supports on the Z fields of the null space, positive on
    #: those that they restrain. Islands are found on the first grid, so deeper leaves have zeros.
    restraints: Tensor
    #: [n, R]: the energy of the springs and penalties when u equals its offsets.
    rest_energies: Tensor
    #: [n, X, Q]: the quadrature weights of the X conditions that have a `NonlinearFlux`.
    nonlinear_weights: Tensor
    #: [n, R, m, W]: what the conditions add to the right side.
    loads: Tensor


class BoundaryTerms(BoundaryZone):
    """The integrals over one zone of the surface, within some leaves."""

    @cached_property
    def _tilts(self) -> Tensor:
        """For each facet, the squared angle by which a sliding support's normal may be off."""
        if not any(x[0].directions == "normal" for x in self.conditions):
            return torch.zeros_like(self.areas)
        return take(self.cells.tree.creases.tilts, self.cells.facets(self.simplices))

    @property
    def varies(self) -> bool:
        """Whether the factors or the data may change within a facet."""
        conditions = [condition for x in self.conditions for condition in x]
        interior = self.interior
        return (
            max(interior.moduli.shape[2], interior.eigenstrains.shape[3]) > 1
            or any(callable(x.quantity) for condition in conditions for x in condition.data)
            or any(condition.from_totals for condition in conditions)
            or bool(self._tilts.max() > 1e-10)
        )

    @cached_property
    def at_middles(self) -> ConditionAtPoints:
        """The conditions at the centroid of each facet."""
        return ConditionAtPoints(self, self.corners.mean(1), numbers(len(self.owners), self.owners))

    def _void_terms(self, form: WeakForm) -> dict[Pattern, Weights]:
        """The stiffness in the void that keeps Nitsche's method stable."""
        rows, cells = where(self.void_stiffness > 0), self.cells
        weights = (
            take(self.void_stiffness, rows)[:, None] * cells.element.whole * cells.steps.prod()
        )
        values = take(self.interior.moduli, rows).unbind(1)
        return {
            pattern_of(modulus.tensor): Weights(take(cells.index, rows), coefficient * weights)
            for modulus, coefficient in zip(form.moduli, values, strict=True)
        }

    def _refuse_contradictions(self) -> None:
        """Raise if Dirichlet conditions fix one direction at different values."""
        law, size = self.at_middles, self.cells.tree.grid.sides.max()
        for condition, is_contradicted in law.contradictions:
            areas = self.areas * is_contradicted
            if areas.sum() > (_SEAM * size) ** 2 * size ** (self.cells.dim - 3):
                others = [
                    x[0].name
                    for x in self.conditions
                    if x[0].is_dirichlet and x[0] is not condition
                ]
                raise ValueError(
                    f"{condition.name} contradicts {' and '.join(others)} at "
                    f"{point_text(law.points[areas.argmax()])}: they hold one direction at "
                    "different values. Make them agree, or keep their regions apart."
                )

    def _restraints(
        self, form: WeakForm, law: ConditionAtPoints, at: Points, rows: Tensor
    ) -> Tensor:
        """[P, Z, Z]: the integrand of `BoundaryFlux.restraints` at the P points `at`, which are
        the `rows` of the law."""
        points = self.cells.world(at.places.detach(), take(self.owners, at.simplices))
        values = null_space_at(form, points, self.cells.bounds)
        projector, spring = (
            take(x.detach(), rows) if len(x) > 1 else x.detach()
            for x in (law.projector, law.spring)
        )
        # Supports whose direction is exact outweigh those where it is in doubt.
        doubt = _SLIP * take(self._tilts, at.simplices)[:, None, None] + 1e-9
        # The terms 1e-9 and 1e-7 keep the weight finite where there is no doubt at all.
        projector = (
            (projector - doubt * law.identity) * (spring > 0)[:, None, None] / (doubt + 1e-7)
        )
        if values.shape[1:] == (1, 1):
            return values.square() * projector
        return values @ projector @ values.mT

    @cached_property
    def _quadrature(self) -> "_Quadrature":
        return _Quadrature(self)

    @cached_property
    def _wall_weights(self) -> dict[Pattern, Tensor]:
        """The weights [n, Q] of the conditions' terms, on the leaves that the zone touches."""
        patterns, matrix = self._quadrature.law.matrix()
        used, columns = self._quadrature.integrated(matrix)
        pairs = zip(used, columns.unbind(1), strict=True)
        return _significant({patterns[entry]: x for entry, x in pairs if patterns[entry].terms})

    def operator(self, form: WeakForm) -> Terms:
        """The zone's terms of the operator."""
        rule = self._quadrature
        terms = self._void_terms(form) if rule.law.is_stiff else {}
        add_to(terms, {key: Weights(rule.index, x) for key, x in self._wall_weights.items()})
        return terms

    def flux(self, form: WeakForm) -> BoundaryFlux:
        """The zone's other integrals. Raises if its conditions contradict each other."""
        cells, element, rule = self.cells, self.cells.element, self._quadrature
        self._refuse_contradictions()
        law, index, integrated = rule.law, rule.index, rule.integrated
        at, weights, rows, load = rule.at, rule.weights, rule.rows, law.load()
        (cases, components), jet_size = self.offsets.shape, load.shape[2]
        axes = [None, *range(cells.dim)]
        outflow_rows = weights.new_zeros(
            len(index), components, components, element.width**cells.dim
        )
        loads = weights.new_zeros(len(index), cases, *outflow_rows.shape[2:])
        given = weights.new_zeros(len(index), cases, components)

        def tested(values: Tensor, axis: int | None) -> Tensor:
            return along_axes(values, [table.T for table in element.tables(axis, cells.steps)])

        # The splines add up to 1, so the operator's terms in the test function's value are also
        # what leaves the leaf.
        for pattern, values in self._wall_weights.items():
            by_axis = cache(partial(tested, values))
            for test, trial, factor in (x for x in pattern.terms if x.test.axis is None):
                outflow_rows[:, test.component, trial.component] += factor * by_axis(trial.axis)
        # The right side, for one entry of the test function's jet at a time.
        used, columns = integrated(load.flatten(1))
        for group in grouped(enumerate(used), lambda pair: pair[1] % jet_size):
            component, place = divmod(group[0][1] % jet_size, len(axes))
            values = columns[:, [k for k, _ in group]]
            chosen = [entry // jet_size for _, entry in group]
            loads[:, chosen, component] += tested(values, axes[place])
            if axes[place] is None:
                given[:, chosen, component] += values.sum(2)
        # The sums that the balance, the estimate and the search for islands need.
        areas = totals(weights, rows, len(law.owners))[:, None]
        squared_values = (law.value[:, :, None] * law.projector[:, None]).sum(3).square().sum(2)
        applied, rest_energies = (
            totals(x, take(rule.ranks, law.owners), len(index))
            for x in (
                areas[..., None] * law.supply * self.combines,
                (areas * law.spring[:, None] * squared_values).detach(),
            )
        )
        restraints = weights.new_zeros(len(index), *[len(form.null_space.fields)] * 2)
        if not cells.leaves.depth and law.spring.any():
            at_points = self._restraints(form, law, at, rows) * weights.detach()[:, None, None]
            restraints = totals(at_points, rule.owners, len(index))
        nonlinear = law.nonlinear_coefficients
        nonlinear_weights = weights.new_zeros(len(index), nonlinear.shape[1], len(element.places))
        used, columns = integrated(nonlinear)
        nonlinear_weights[:, used] = columns
        sums = given - applied, applied, restraints, rest_energies, nonlinear_weights
        return BoundaryFlux(index, outflow_rows.flatten(2), *sums, loads)

    def patches(self) -> Patches:
        """The rough outflow through each facet."""
        law = self.at_middles
        rows, given = law.smooth_outflow
        given = given - law.supply * self.combines
        is_fixed = any(x[0].is_dirichlet and x[0].directions is None for x in self.conditions)
        fixed_values = law.value + self.offsets if is_fixed else law.value * torch.nan
        areas = self.areas[:, None, None]
        return Patches(
            take(self.cells.index, self.owners),
            law.places.T,
            rows * areas,
            given * areas,
            self.cells.world(self.corners, self.owners).detach(),
            self.areas.detach(),
            fixed_values.expand(len(areas), -1, -1),
        )

    @cached_property
    @torch.no_grad()
    def at_samples(self) -> ConditionAtPoints:
        """The conditions at a few points of each leaf, spread over its facets by their area."""
        cells, order = self.cells, self.owners.sort(stable=True)[1]
        touched, count = where(self.leaf_areas > 0), _SAMPLES_A_LEAF * cells.element.degree
        ends = (take(self.areas / take(self.leaf_areas, self.owners), order)).cumsum(0)
        ordinals = numbers(count * len(touched), order).to(ends)
        chosen = torch.searchsorted(ends, (ordinals + 0.5) / count).clamp_max(len(ends) - 1)
        simplices = take(order, chosen)
        # Two irrational strides scatter the points within their facets, and none is at a corner.
        ordinals = ordinals.clamp_min(0.5)
        along, across = (ordinals * 0.7548776662).frac(), (ordinals * 0.5698402910).frac()
        root = along.sqrt()
        barycentric = (
            [1 - along, along] if cells.dim == 2 else [1 - root, root * across, root * (1 - across)]
        )
        places = (self.corners[..., simplices] * torch.stack(barycentric)).sum(1)
        return ConditionAtPoints(self, places, simplices)

    @torch.no_grad()
    def residuals(self) -> Residuals:
        """The residual at the samples."""
        cells, law = self.cells, self.at_samples
        rows, given = law.outflow
        rows, given = rows + law.flux, given + law.eigenflux
        areas = take(self.leaf_areas, law.owners)
        weights = NEUMANN_FACTOR * cells.steps.min() / take(self.interior.stiffness, law.owners)
        if law.is_stiff:
            fixed_weights = weights.where(
                law.consistency == 0, _DIRICHLET_FACTOR / take(self.penalties, law.owners)
            )
            # On a zone that is narrower than the leaf, the penalty's pull is a load like any other.
            surface_areas = totals(
                cells.area_vectors(cells.surface.corners).norm(dim=0), cells.owners, cells.count
            )
            fixed_weights = fixed_weights.lerp(
                weights, (1 - areas / (_NARROW * take(surface_areas, law.owners))).clamp(0, 1)
            )
            # There is one weight for all directions, so the fixed ones are scaled in the rows.
            shrinking = (1 - (fixed_weights / weights).sqrt())[:, None, None] * law.projector
            rows, given = rows - shrinking @ rows, given - given @ shrinking
        return Residuals(
            take(cells.index, law.owners),
            law.places.T,
            rows.float(),  # the bulk of what a cut leaf keeps, and only for an estimate
            given.expand(len(areas), -1, -1),
            weights * areas / (_SAMPLES_A_LEAF * cells.element.degree),
            self.behind(law),
            law.nonlinear_coefficients.expand(len(areas), -1),
        )


class _Quadrature:
    """Gauss points on the facets of a zone, and the conditions there."""

    def __init__(self, zone: BoundaryTerms) -> None:
        cells, self.element = zone.cells, zone.cells.element
        # The weights on the facets are positive, so this rule cannot make the operator indefinite
        # and may be coarser than that of the volume.
        sizes, error = zone.areas * cells.steps.min() / cells.steps.prod(), 30 * zone.rule
        counts = points_along(zone.corners, sizes, self.element.degree, error)
        if zone.offsets.shape[1] > 1:  # one point could neither apply nor resist a moment
            counts = counts.maximum(1 + (zone.areas > 0.01 * take(zone.leaf_areas, zone.owners)))
        self.at = at = points_on(zone.corners, zone.owners, counts)
        self.weights = take(zone.areas, at.simplices) * at.shares
        #: The law has a row for each point, or for each facet. `rows` are those of the points.
        self.law, self.rows = (
            (ConditionAtPoints(zone, at.places, at.simplices), numbers(len(at.shares), at.shares))
            if zone.varies
            else (zone.at_middles, at.simplices)
        )
        is_touched = zone.leaf_areas > 0
        #: The n fragments that the zone touches; and the position among them of each of the run's
        #: leaves, and of each point.
        self.index, self.ranks = cells.index[is_touched], is_touched.cumsum(0) - 1
        self.owners = take(self.ranks, take(zone.owners, at.simplices))

    def _on_leaves(self, channels: Tensor) -> Tensor:
        return surface_weights(self.element, self.at.places, channels, self.owners, len(self.index))

    @cached_property
    def _area_weights(self) -> Tensor:
        return self._on_leaves(self.weights[None])

    def integrated(self, entries: Tensor) -> tuple[list[int], Tensor]:
        """Of entries [rows of the law, k], the U columns that are not zero or may have a
        derivative; and the weights [n, U, Q] that integrate with each as a factor."""
        used = where((entries != 0).any(0) | entries.requires_grad)
        if not len(used):
            return [], self.weights.new_zeros(len(self.index), 0, len(self.element.places))
        # Entries that are the same multiple of the area at every point share their weights.
        if len(entries) == 1:
            return used.tolist(), self._area_weights * entries[0, used, None]
        channels = take(entries.T, used).index_select(1, self.rows) * self.weights
        return used.tolist(), self._on_leaves(channels)


def null_space_at(form: WeakForm, points: Tensor, bounds: Tensor) -> Tensor:
    """[N, Z, m]: the fields of the null space at points [N, d] of a solid within `bounds`."""
    arms = functional.pad((points - bounds.mean(0)) / bounds.diff(dim=0).max(), (1, 0), value=1)
    return torch.tensordot(arms, form.null_space.fields.to(arms), ([1], [2]))


def _significant(terms: dict[Pattern, Tensor]) -> dict[Pattern, Tensor]:
    """The terms, less those that are mere rounding, as a surface along the axes leaves in its other
    directions. Each is compared with the largest that has as many derivatives."""
    if not terms or any(x.requires_grad for x in terms.values()):
        return terms
    sizes = torch.stack([x.abs().sum(1) for x in terms.values()])
    orders = sizes.new_tensor([sum(x.axis is not None for x in key.terms[0][:2]) for key in terms])
    largest = (sizes * (orders[:, None] == orders)[..., None]).amax(1)
    is_kept = ((sizes / largest.clamp_min(1e-300)).sum(1) > 1e-7 * sizes.shape[1]).tolist()
    return {pair: x for (pair, x), kept in zip(terms.items(), is_kept, strict=True) if kept}
