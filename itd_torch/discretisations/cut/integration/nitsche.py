"""Boundary conditions at a point of the surface, by Nitsche's method.

A condition says that flux n = supply - stiffness P (u - value), where P projects on the directions
that it acts on. With U = P (u - value), S = P (flux n - supply), and S(v) = P flux(v) n, it adds

    spring U v - consistency (S v + U S(v)) - compliance S S(v) - supply v

to the weak form. The three factors depend on the stiffness k and on the leaf's penalty g:

    condition          spring           consistency    compliance
    Robin, k <= g      k                0              0
    Robin, k > g       g k / (k + g)    k / (k + g)    1 / (k + g)
    Dirichlet          g                1              0

The middle row is that of Juntunen and Stenberg (2009), and passes into Nitsche's as k grows.

The penalty is 4 p^2 times the modulus times the leaf's boundary area over its volume, for splines
of order p. Unlike the textbook's, it is capped on slivers; `BoundaryZone` makes up for that.

A leaf is a connected part of the solid within a cell that is not split further. A zone is the part
of the surface on which one set of boundary conditions applies. The offsets are constants, one for
each load and component, that are subtracted from u before it is solved for.

Shapes: N points, T facets and n leaves; m components, d dimensions and R load cases. A jet has K =
    m (1 + d) entries: for each component of u, its value and then its derivatives.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take, totals
from geometry_models.support.tensors import FLUSH

from ....forms.quantities import number, raise_at_first, stacked_numbers, values_at
from ....forms.weak_form import AreaMoments, BoundaryCondition, Datum, Derivative, DerivativePair
from ....kernels.polynomials import small_products
from ..space.pieces import lengths
from .cells import Cells
from .facets import Facets
from .interior import Interior
from .records import Pattern, symmetric

#: Nitsche's penalty, in units of order^2 * modulus * area / volume.
_PENALTY = 4
#: A sliver's penalty is at most this many times that of the solid about it.
_SLIVER_PENALTY = 10
#: The void of a sliver with a capped penalty gets this relative stiffness, divided by the cube of
#: the penalty in units of modulus / cell size.
_SLIVER_VOID = 100
#: Two fixed directions count as one if the square of the sine between them is below this.
_PARALLEL = 1e-3
#: Smaller components of a unit normal are the rounding that clipping leaves, and are dropped.
_ROUNDING = 1e-7


class BoundaryZone:
    """The facets of one zone within some leaves, with their conditions and Nitsche's penalties."""

    def __init__(
        self,
        conditions: list[list[BoundaryCondition]],
        moments: list[AreaMoments | None],
        facets: Facets,
        cells: Cells,
        interior: Interior,
        offsets: Tensor,
        penalty_scale: float,
    ) -> None:
        """Each of the `conditions` is a list of its versions in the R load cases. It has the
        `moments` of its whole area if it spreads a total. The unknown is u less `offsets` [R, m].
        """
        self.conditions, self.moments = conditions, moments
        self.cells, self.interior, self.offsets = cells, interior, offsets
        self.corners, self.owners, self.simplices = facets
        #: The error that the Gauss rule on one simplex may add, as in `Accuracy`.
        self.rule = cells.accuracy.rule
        #: Whether the supplies are applied loads, which count as sources and not as outflow.
        self.combines = any(x[0].combines for x in conditions)
        area_vectors = cells.area_vectors(self.corners)
        self.areas = lengths(area_vectors)  # [T]
        self.normals = area_vectors / self.areas  # [d, T]
        exchanges = not self.combines and any(
            x.value or x.supply for versions in conditions for x in versions if not x.is_dirichlet
        )
        # An exchange is in proportion to the true area, which a rippled surface overstates.
        if exchanges and (wetted := cells.tree.surface.wetted) is not None:
            self.areas = self.areas * take(wetted, cells.facets(self.simplices))
        self.leaf_areas = totals(self.areas.detach(), self.owners, cells.count)

        # The penalty must outweigh the flux through the surface. The leaf's own energy bounds that
        # flux, with a constant in proportion to its area over its volume.
        element, volume = cells.element, cells.steps.prod()
        scale, inverse_step = _PENALTY * element.basis.order**2, 1 / cells.steps.min()
        # Surface over volume, of the leaf and of its neighbourhood. In units of 1 / step, each is
        # at least 2, and at most 1e12 and 1e3.
        needed, nearby = (
            (self.leaf_areas / x.clamp_min(1e-300)).clamp(2 * inverse_step, most * inverse_step)
            for x, most in ((cells.fragments.volumes * volume, 1e12), (cells.nearby_volumes, 1e3))
        )
        capped = needed.minimum(_SLIVER_PENALTY * nearby)
        self.penalties = penalty_scale * scale * interior.stiffness * capped  # [n]

        # On a sliver of width s, a smooth spline can then gain energy as s^3 and lose it as
        # penalty s^4, which a little stiffness in the void makes up for. A spline with kinks can
        # gain more, so for those the flux counts only in part.
        #: [n]: the share of the flux that counts in the consistency terms.
        self.flux_shares = torch.ones_like(needed) if element.is_smooth else capped / needed
        sliver_areas = self.leaf_areas / (inverse_step * volume) * (needed > capped)
        sliver_void = _SLIVER_VOID * penalty_scale * sliver_areas
        sliver_void = sliver_void * (inverse_step / (scale * capped)) ** 3 * element.is_smooth
        # Energy that inexact weights take from the solid is not there to bound the flux either.
        is_inexact = (self.leaf_areas > 0) & cells.is_slanted
        #: [n]: the stiffness to add throughout each cell, relative to the solid's.
        self.void_stiffness = sliver_void + penalty_scale * cells.accuracy.rule * is_inexact

    def behind(self, law: "ConditionAtPoints") -> Tensor:
        """[N, d]: a place behind each of the law's points, well within the solid."""
        cells = self.cells
        volumes = take(cells.fragments.volumes, law.owners) * cells.steps.prod()
        depths = (volumes / take(self.leaf_areas, law.owners)).clamp_min(0)
        depths = depths.minimum(cells.steps.min() / 2)
        return law.places.T - depths[:, None] * law.normals / cells.steps


def data_at(data: Sequence[Sequence[Datum]], components: int, points: Tensor) -> Tensor:
    """[N, R, m]: each load case's data at points [N, d]; or [1, R, m] if all are numbers. A load
    case with no data gets zeros."""
    if all(isinstance(datum.quantity, Tensor) for member in data for datum in member):
        nothing = [number(0)] * components
        quantities = [x for member in data for x in [q for q, _ in member] or nothing]
        return stacked_numbers(quantities, points).view(1, len(data), -1)
    zeros = [points.new_zeros(len(points))] * components
    rows = [[values_at(q, points, name) for q, name in member] or zeros for member in data]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


class ConditionAtPoints:
    """The factors and data of a zone's conditions at N points.

    `spring`, `consistency` and `compliance` are [N], `projector` is [N, m, m], and `value` and
    `supply` are [N, R, m]. The value is less the offsets. A first axis of length 1 stands for all
    points alike.
    """

    def __init__(self, zone: BoundaryZone, places: Tensor, facets: Tensor) -> None:
        """The points are at `places` [d, N], on the zone's `facets` [N]."""
        self.zone, self.places, self.facets = zone, places, facets
        cells, components = zone.cells, zone.offsets.shape[1]
        self.owners = take(zone.owners, facets)
        self.points = points = cells.world(places, self.owners)
        self.supply = sum(
            (self._supplied(*x) for x in zip(zone.conditions, zone.moments, strict=True)),
            torch.zeros_like(zone.offsets[None]),
        )
        self.identity = self.projector = points.new_ones(1, components).diag_embed()
        #: [1, m, K]: picks the values of u from a jet.
        self.value_rows = functional.pad(self.identity[..., None], (0, cells.dim)).flatten(2)
        self.spring = self.consistency = self.compliance = points.new_zeros(1)
        self.value = torch.zeros_like(zone.offsets[None])
        #: Whether any point has the terms in the flux, which a soft Robin condition lacks.
        self.is_stiff = False
        #: Dirichlet conditions, each with the points at which it contradicts those before it.
        self.contradictions: list[tuple[BoundaryCondition, Tensor]] = []
        restraints = [versions for versions in zone.conditions if versions[0].stiffness is not None]
        if not restraints:
            return
        condition = restraints[0][0]
        assert condition.stiffness is not None
        self.value = data_at([x.value for x in restraints[0]], components, points)
        if condition.is_dirichlet and (len(restraints) > 1 or condition.directions is not None):
            self._combine(restraints)
        self.value = self.value - zone.offsets
        penalties = take(zone.penalties, self.owners)
        flux_shares = take(zone.flux_shares, self.owners)
        if condition.is_dirichlet:
            self.spring, self.consistency, self.is_stiff = penalties, flux_shares, True
            return
        stiffnesses = [self._stiffness(versions[0]) for versions in restraints]
        self.spring = stiffness = sum(stiffnesses[1:], stiffnesses[0])
        if len(restraints) > 1:
            # Springs in parallel are one spring, towards the weighted mean of their values.
            values = [
                data_at([x.value for x in versions], components, points) for versions in restraints
            ]
            pulls = [k[:, None, None] * x for k, x in zip(stiffnesses, values, strict=True)]
            self.value = sum(pulls) / stiffness.clamp_min(1e-300)[:, None, None] - zone.offsets
        is_stiff = (
            (stiffness > penalties)
            & (flux_shares == 1)
            & (not any(x[0].is_plain_robin for x in restraints))
        )
        if is_stiff.any():
            self.compliance, self.is_stiff = is_stiff / (stiffness + penalties), True
            self.consistency = stiffness * self.compliance
            self.spring = torch.where(
                is_stiff, penalties * self.consistency, stiffness.minimum(penalties / flux_shares)
            )

    def _stiffness(self, condition: BoundaryCondition) -> Tensor:
        """[N or 1]: a Robin condition's stiffness. Raises if it is negative."""
        assert condition.stiffness is not None
        stiffness, points = data_at([[condition.stiffness]], 1, self.points)[:, 0, 0], self.points
        cause = f"{condition.stiffness.name} is negative"
        raise_at_first((stiffness < 0).expand(len(points)), points, cause, "it must not be")
        return stiffness

    @property
    def nonlinear_coefficients(self) -> Tensor:
        """[N, X]: the coefficients of the X conditions that have a `NonlinearFlux`."""
        data = [
            x[0].nonlinear_flux.coefficient for x in self.zone.conditions if x[0].nonlinear_flux
        ]
        return data_at([data], 0, self.points)[:, 0] if data else self.points[:1, :0]

    def _supplied(self, versions: list[BoundaryCondition], moments: AreaMoments | None) -> Tensor:
        """[N, R, m]: one condition's supply per unit of area."""
        condition, supplies = versions[0], [x.supply for x in versions]
        data = data_at(supplies, max(map(len, supplies)) or self.zone.offsets.shape[1], self.points)
        if condition.from_normals is not None:
            return condition.from_normals(data, self.normals)
        if condition.from_totals is not None and moments is not None:
            solids = take(self.zone.cells.by_solid.solids, self.owners)
            return condition.from_totals(data, self.points, moments.of(solids))
        return data

    def _combine(self, restraints: list[list[BoundaryCondition]]) -> None:
        """Make one projector and one value of several Dirichlet conditions, by Gram-Schmidt. Each
        fixed direction adds its part that is orthogonal to those before it."""
        axes = self.identity.unbind(1)
        projector, value = 0 * self.identity, torch.zeros_like(self.value[:1])
        # The axes come first, since they are exact.
        for versions in sorted(restraints, key=lambda x: x[0].directions == "normal"):
            prescribed = data_at([x.value for x in versions], len(axes), self.points)
            condition = versions[0]
            directions = (
                [self._smooth_normals()]
                if condition.directions == "normal"
                else [axes[axis] for axis in condition.directions or range(len(axes))]
            )
            for direction in (x[:, None] for x in directions):
                orthogonal = direction - small_products(direction, projector)
                size = orthogonal.square().sum(2, keepdim=True)
                miss = ((prescribed - value) * direction).sum(2, keepdim=True)
                # The values may differ by rounding, and by what the angle between the directions
                # explains.
                allowed = (1e-6 + 2 * size.sqrt()) * (prescribed.abs() + value.abs()).amax(2, True)
                self.contradictions.append(
                    (condition, ((size <= _PARALLEL) & (miss.abs() > allowed)).any(1)[:, 0])
                )
                step = orthogonal * (size > _PARALLEL) / size.clamp_min(_PARALLEL)
                projector, value = projector + step.mT * orthogonal, value + step * miss
        self.projector, self.value = projector, value

    def _smooth_normals(self) -> Tensor:
        """[N, d]: the normals of the smooth surface, with the derivatives of the facets' own. Fixed
        along each facet's own normal, a curved surface could not slide."""
        simplices, points = take(self.zone.simplices, self.facets), self.points.detach()
        normals, bounds = self.zone.cells.smooth_normals(points, simplices), self.zone.cells.bounds
        # Tracing bevels the edges of the bounds. Held along its normal, a bevel would be a pin.
        gaps = (points[:, None] - bounds).abs().amin(1)
        is_on_edge = (gaps < FLUSH * bounds.diff(dim=0).max()).sum(1, keepdim=True) > 1
        return (normals + (self.normals - self.normals.detach())) * ~is_on_edge

    @cached_property
    def normals(self) -> Tensor:
        """[N, d]: the unit normals of the facets."""
        return self.zone.normals.index_select(1, self.facets).T

    @cached_property
    def flux(self) -> Tensor:
        """[N, m, K]: the rows that give flux n from a jet."""
        tensors = self.zone.interior.tensor_at(self.zone.cells, self.places, self.owners)
        count, dim = self.value_rows.shape[1], len(self.places)
        tensors = functional.pad(tensors.view(-1, count, dim, count, dim), (1, 0)).flatten(3)
        if len(tensors) == 1:
            return torch.tensordot(self.normals, tensors[0], ([1], [1]))
        return (tensors * self.normals[:, None, :, None]).sum(2)

    @cached_property
    def projected_flux(self) -> Tensor:
        """[N, m, K]: P times `flux`, or zero if no point is stiff."""
        return small_products(self.projector, self.flux) if self.is_stiff else 0 * self.value_rows

    @cached_property
    def eigenflux(self) -> Tensor:
        """[N, R, m]: by how much the eigenstrains lower flux n."""
        cells, interior = self.zone.cells, self.zone.interior
        if not interior.eigenstrains.shape[2]:
            return torch.zeros_like(self.supply[:1])
        rows = self.flux.unflatten(2, (-1, cells.dim + 1))[..., 1:].flatten(2)
        return interior.eigenstrain_at(cells, self.places, self.owners) @ rows.mT

    @cached_property
    def projected_supply(self) -> Tensor:
        """[N, R, m]: the part of S that does not depend on u: S = `projected_flux` jet - this."""
        return small_products(self.supply + self.eigenflux * self.is_stiff, self.projector)

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """What leaves through each unit of area, as rows jet - constant. Returns the rows [N, m, K]
        and the constant [N, R, m]."""
        spring, consistency = self.spring[:, None, None], self.consistency[:, None, None]
        rows = (
            spring * small_products(self.projector, self.value_rows)
            - consistency * self.projected_flux
        )
        constant = (
            spring * small_products(self.value, self.projector)
            - consistency * self.projected_supply
        )
        return rows, constant + self.supply

    @property
    def smooth_outflow(self) -> tuple[Tensor, Tensor]:
        """`outflow`, but the plain flux where u is fixed. That is far smoother than the one with
        the penalty in it."""
        (rows, constant), consistency = self.outflow, self.consistency[:, None, None]
        plain = self.supply - self.projected_supply
        return (
            (1 - consistency) * rows - consistency * self.projected_flux,
            (1 - consistency) * constant + consistency * plain,
        )

    def matrix(self) -> tuple[list[Pattern], Tensor]:
        """The terms that the conditions add to the operator, and their coefficients [N, terms]."""
        interior = self.zone.interior
        is_alike = (
            len(self.projector) == 1 and interior.has_one_material and not self.compliance.any()
        )
        data = self.projector, interior.moduli, interior.tensors
        if is_alike and not any(x.requires_grad for x in data):
            return self._by_normal()
        pairs, coefficients = self._by_entry()
        return [symmetric(min(pair), max(pair), len(self.places)) for pair in pairs], coefficients

    def _by_normal(self) -> tuple[list[Pattern], Tensor]:
        """`matrix`, if the material and the projector are the same at all points. Then one term for
        the spring and one for each component of the normal are enough."""
        (projector,), dim = self.projector, len(self.places)
        values = [Derivative(c, None) for c in range(len(projector))]
        springs = zip(itertools.product(values, values), projector.flatten().tolist(), strict=True)
        patterns = [Pattern(tuple(DerivativePair(*pair, x) for pair, x in springs if x))]
        if not self.is_stiff:
            return patterns, self.spring[:, None]
        tensor = self.zone.interior.tensor_at(self.zone.cells, self.places, self.owners)[0]
        fluxes = projector @ tensor.view(len(values), -1)
        slopes = [Derivative(c, axis) for c in range(len(values)) for axis in range(dim)]
        for flux in fluxes.view(len(values), dim, -1).transpose(0, 1).flatten(1).tolist():
            entries = zip(itertools.product(values, slopes), flux, strict=True)
            terms = [
                DerivativePair(*both, -x) for pair, x in entries if x for both in (pair, pair[::-1])
            ]
            patterns.append(Pattern(tuple(terms)))
        normals = self.normals - self.normals.detach() * (self.normals.abs() < _ROUNDING)
        return patterns, torch.cat([self.spring[:, None], self.consistency[:, None] * normals], 1)

    def _by_entry(self) -> tuple[list[tuple[int, int]], Tensor]:
        """`matrix` in general: the entries of one triangle of the symmetric [K, K] that may not be
        zero, and their coefficients [N, entries]."""
        rows = self.outflow[0]
        count, size = rows.shape[1:]
        stride = size // count
        pairs = [
            (stride * c, k)
            for c in range(count)
            for k in range(size)
            if (self.is_stiff if k % stride else k >= stride * c)
        ]
        coefficients = rows.flatten(1)[
            :, [first // stride * size + second for first, second in pairs]
        ]
        if self.is_stiff and self.compliance.any():
            slopes = [k for k in range(size) if k % stride]
            more = list(itertools.combinations_with_replacement(slopes, 2))
            first, second = (self.projected_flux[..., list(x)] for x in zip(*more, strict=True))
            pairs += more
            coefficients = torch.cat(
                [coefficients, -self.compliance[:, None] * (first * second).sum(1)], 1
            )
        return pairs, coefficients

    def load(self) -> Tensor:
        """[N, R, K]: the right side, as factors of the test function's jet."""
        load = small_products(self.outflow[1], self.value_rows)
        if self.is_stiff:
            consistency = self.consistency[:, None, None]
            compliance = self.compliance[:, None, None]
            pulls = consistency * self.value + compliance * self.projected_supply
            load = load - small_products(pulls, self.projected_flux)
        return load
