"""Weak forms that share an operator, integrated over the leaves of a tree."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.support.indexing import take, totals
from geometry_models.support.tensors import at_once

from ....forms.quantities import nearest_to_zero
from ....forms.regions import Selection
from ....forms.weak_form import AreaMoments, Derivative, WeakForm, aligned_conditions, unmatched
from ....kernels.polynomials import along_axes
from ....linalg.by_solid import BySolid
from ..space.element import Element
from ..space.splines import Splines
from ..space.tree import Leaves, Tree
from .boundary import BoundaryFlux, BoundaryTerms, Patches, Residuals
from .cells import Accuracy, Cells
from .facets import Facets, Zone, area_moments, divide
from .interior import Interior, integrate_interior
from .nitsche import data_at
from .records import Pattern, Tables, Weights, add_to, image_of, mixture

#: Leaves and simplices that are integrated together, for each component.
AT_ONCE = 25_000
#: Leaves of one depth, in parts, each with its surface.
Divided = list[tuple[Cells, dict[Zone, Facets]]]


@dataclass
class LayerTerms:
    """Of a layer's leaves."""

    interior: Interior
    terms: dict[Pattern, Weights]
    #: Those of the inertia, which act on each component alike.
    masses: dict[Pattern, Weights]
    boundary_fluxes: dict[Zone, BoundaryFlux] = field(default_factory=dict)
    patches: dict[Zone, Patches] = field(default_factory=dict)
    residuals: dict[Zone, Residuals] = field(default_factory=dict)

    @property
    def _tables(self) -> list[dict]:
        return [self.terms, self.masses, self.boundary_fluxes, self.patches, self.residuals]

    def keep(self, is_leaf: Tensor) -> None:
        self.interior = self.interior.on(is_leaf)
        for table in self._tables:
            table.update({key: rows.on(is_leaf) for key, rows in table.items()})

    def mixed(self, shares: Tensor, constants: int) -> "LayerTerms":
        def mixed(records: Any, *names: str) -> Any:
            return replace(records, **{x: mixture(shares, getattr(records, x)) for x in names})

        def repeated(values: Tensor) -> Tensor:
            return values[:, :1].expand(-1, len(shares), -1, -1)

        interior = mixed(self.interior, "sources", "loads", "eigenstrains", "stress_data")
        interior.eigentensors = repeated(interior.eigentensors)
        interior.stress_data[:, :, :constants] = self.interior.stress_data[:, :1, :constants]
        return replace(
            self,
            interior=interior,
            boundary_fluxes={
                k: mixed(x, "given", "applied", "rest", "loads")
                for k, x in self.boundary_fluxes.items()
            },
            patches={k: mixed(x, "given", "held") for k, x in self.patches.items()},
            residuals={k: mixed(x, "given") for k, x in self.residuals.items()},
        )

    def add(self, others: list["LayerTerms"]) -> None:
        """Takes their records from them, so that none is held twice for long."""
        self.interior = self.interior.followed_by([x.interior for x in others])
        for tables in zip(self._tables, *(x._tables for x in others), strict=True):
            for key in dict.fromkeys(key for table in tables for key in table):
                first, *rest = (table.pop(key) for table in tables if key in table)
                tables[0][key] = first.followed_by(rest)


class CutForm:
    """The integrals of weak forms that share an operator, on the leaves of a tree.

    The unknown is u less `offsets` [R, m], so that accuracy does not depend on where the scale of u
    begins. `penalty_scale` multiplies Nitsche's penalty. `motion` [vertices, d] carries the
    derivatives of the surface. A total load is spread over the facets that `is_loaded` marks.
    """

    def __init__(
        self,
        forms: list[WeakForm],
        family: Family,
        tree: Tree,
        element: Element,
        tol: float,
        penalty_scale: float = 1.0,
        offsets: Tensor | None = None,
        motion: Tensor | None = None,
        is_loaded: Tensor | None = None,
    ) -> None:
        self.forms, self.family, self.tree, self.element = forms, family, tree, element
        self.tol = tol
        self.accuracy, self.penalty_scale, self.motion = (
            Accuracy.of(tol, bool(forms[0].stress)),
            penalty_scale,
            motion,
        )
        self.components, self.bounds = forms[0].components, family.bounds.to(tree.grid.box)
        self.conditions, self.is_loaded = aligned_conditions(forms), is_loaded
        self.selections = [
            Selection(wall.on, self.bounds, is_fine=wall.from_totals is not None)
            for wall, *_ in self.conditions
        ]
        self.layers: dict[int, LayerTerms] = {}
        groups = [self._divided(leaves) for leaves in self._taken(tree.fresh or tree.leaves())]
        self.moments = [self._look_at(position, groups) for position in range(len(self.conditions))]
        self.offsets = self._level(groups) if offsets is None else offsets
        while groups:
            self._integrate(groups.pop(0))

    def anew(
        self,
        forms: list[WeakForm],
        offsets: Tensor,
        penalty_scale: float,
        motion: Tensor | None = None,
    ) -> "CutForm":
        """On all the leaves that the tree has now."""
        space = self.family, self.tree, self.element, self.tol
        return CutForm(forms, *space, penalty_scale, offsets, motion, self.is_loaded)

    def mixed(self, shares: Tensor) -> "CutForm":
        """With members whose loads are these sums [R', R] of its own."""
        found, stress = copy.copy(self), self.forms[0].stress
        found.forms, found.offsets = self.forms[:1] * len(shares), shares @ self.offsets
        constants = stress.constants if stress else 0
        found.layers = {depth: x.mixed(shares, constants) for depth, x in self.layers.items()}
        return found

    def follow_tree(self) -> None:
        """After it was split."""
        for depth, terms in self.layers.items():
            terms.keep(self.tree.layers[depth].is_leaf)
        for leaves in self._taken(self.tree.fresh):
            self._integrate(self._divided(leaves))
        self.layers = {d: x for d, x in sorted(self.layers.items()) if len(x.interior.fragments)}

    def _taken(self, groups: list[Leaves]) -> Iterator[Leaves]:
        """Each is let go of once it is used."""
        self.tree.fresh = []
        while groups:
            yield groups.pop(0)

    def _divided(self, leaves: Leaves) -> Divided:
        nearby = self.tree.layers[leaves.depth].nearby_volumes()
        given = self.family, self.element, self.accuracy, self.motion, nearby
        most = at_once(AT_ONCE, nearby) // self.components
        parts = [Cells(self.tree, x, *given) for x in leaves.parts(most)]
        walls = list(enumerate(wall for wall, *_ in self.conditions))
        admitted = [[k for k, x in walls if own.combines or j in x.beside] for j, own in walls]
        return [(cells, divide(cells, self.selections, admitted)) for cells in parts]

    def _integrate(self, divided: Divided) -> None:
        depth, found = divided[0][0].leaves.depth, []
        while divided:
            found.append(self._on(*divided.pop(0)))
            # One refinement may split a new leaf again.
            found[-1].keep(self.tree.layers[depth].is_leaf)
        if depth not in self.layers:
            self.layers[depth] = found.pop(0)
        self.layers[depth].add(found)

    def _on(self, cells: Cells, zones: dict[Zone, Facets]) -> LayerTerms:
        found = LayerTerms(*integrate_interior(self.forms, cells, self.offsets))
        interior = found.interior
        for zone, facets in zones.items():
            walls, moments = [self.conditions[k] for k in zone], [self.moments[k] for k in zone]
            wall = BoundaryTerms(
                walls, moments, facets, cells, interior, self.offsets, self.penalty_scale
            )
            found.residuals[zone] = wall.residuals()
            if zone:
                terms, found.boundary_fluxes[zone] = wall.integrate(self.forms[0])
                add_to(found.terms, terms)
            if not all(versions[0].is_load for versions in walls):
                found.patches[zone] = wall.patches()
        return found

    def _look_at(self, position: int, groups: list[Divided]) -> AreaMoments | None:
        """Refuse a wall that is nowhere. Returns its moments, if it spreads a total."""
        wall, pieces = self.conditions[position][0], []
        area = self.bounds.new_zeros(self.tree.solids)
        for cells, facets in _facets_of(position, groups):
            areas = (cells.area_vectors(facets.corners).square().sum(0) + 1e-300).sqrt()
            if wall.is_load and self.is_loaded is not None:
                areas = areas * take(self.is_loaded, cells.facets(facets.simplices))
            by_solid = cells.by_solid.select(facets.owners)
            area += by_solid.each(areas.detach())
            if wall.from_totals is not None:
                pieces.append((cells.world(facets.corners, facets.owners), areas, by_solid.solids))
        least = 1e-12 * self.selections[position].size ** (self.element.dim - 1)
        if wall.on is not None and area.min() <= least:
            raise unmatched(position, wall, self.is_loaded is not None)
        if not pieces:
            return None
        corners, areas, solids = map(torch.cat, zip(*pieces, strict=True))
        return area_moments(corners, areas, BySolid(solids, self.tree.solids))

    def _level(self, groups: list[Divided]) -> Tensor:
        """The offsets."""
        values = [
            data_at(
                [wall.value for wall in versions],
                self.components,
                cells.world(facets.corners.mean(1), facets.owners),
            )
            for position, versions in enumerate(self.conditions)
            if versions[0].stiffness is not None
            for cells, facets in _facets_of(position, groups)
        ]
        if not values:
            return self.bounds.new_zeros(len(self.forms), self.components)
        return nearest_to_zero(torch.cat(values))

    def loads(self) -> dict[int, Tensor]:
        """By depth, [n, R, m, W] on all fragments of the layer."""
        found = {}
        for depth, x in self.layers.items():
            total = totals(
                x.interior.loads, x.interior.fragments, len(self.tree.layers[depth].fragments)
            )
            for boundary_fluxes in x.boundary_fluxes.values():
                total.index_add_(0, boundary_fluxes.fragments, boundary_fluxes.loads)
            found[depth] = total
        return found

    def load_vector(self, splines: Splines) -> Tensor:
        """[N m, R]: the same as `splines.tested(self.loads())`, from the loaded fragments alone."""
        parts = []
        for depth, layer in self.layers.items():
            interior = layer.interior.unless_zero("loads")
            parts.append((depth, interior.fragments, interior.loads))
            parts += [(depth, x.fragments, x.loads) for x in layer.boundary_fluxes.values()]
        return splines.summed(parts)

    def residuals(self, coefficients: dict[int, Tensor]) -> dict[int, Tensor]:
        """The loads, less the operator's image of these coefficients, fragment by fragment."""
        images = self.images(coefficients)
        return {depth: loads - images[depth] for depth, loads in self.loads().items()}

    def images(self, coefficients: dict[int, Tensor], of_mass: bool = False) -> dict[int, Tensor]:
        """Under the operator, or under the inertia."""
        found = {}
        for depth, layer in self.layers.items():
            own = coefficients[depth].flatten(1, 2)[:, :, None] if of_mass else coefficients[depth]
            tables = partial(self.element.tables, steps=self.tree.layers[depth].steps)
            images = [*torch.zeros_like(own).unbind(2)]
            for pattern, weights in (layer.masses if of_mass else layer.terms).items():
                weights = weights.at_points(self.element)
                trials = partial(_at_nodes, take(own, weights.fragments), tables)
                for component, image in image_of(pattern, weights.values, trials, tables):
                    images[component] = images[component].index_add(0, weights.fragments, image)
            found[depth] = torch.stack(images, 2).view_as(coefficients[depth])
        return found

    def rayleigh_quotients(self, coefficients: dict[int, Tensor]) -> Tensor:
        """[R]: u . K u over u . M u."""
        stiffness, mass = (
            torch.cat([(coefficients[depth] * x).sum((2, 3)) for depth, x in images.items()]).sum(0)
            for images in (self.images(coefficients), self.images(coefficients, of_mass=True))
        )
        return stiffness / mass

    def squares(self, coefficients: dict[int, Tensor]) -> Tensor:
        """[R]: the integral of each field's square."""
        parts, element = [], self.element
        for depth, layer in self.layers.items():
            own, is_cut = coefficients[depth], self.tree.layers[depth].fragments.is_cut
            for leaves in layer.interior.chunks(max(64, at_once(1 << 17, own) // own[0].numel())):
                values = element.at_nodes(take(own, leaves.fragments))
                given = leaves.weights, take(is_cut, leaves.fragments)
                parts.append(element.integrals([(values, values)], *given).sum((0, 1)))
        return torch.stack(parts).sum(0).clamp_min(0)

    def rest_energies(self) -> Tensor:
        """[members]: at u = offsets."""
        parts = [
            self.tree.layers[depth].by_solid(x.fragments).sums(x.rest)
            for depth, terms in self.layers.items()
            for x in terms.boundary_fluxes.values()
        ]
        return sum(parts, self.offsets.new_zeros(self.tree.solids * len(self.offsets)))

    def by_solid(self) -> BySolid:
        """Of all leaves, depth after depth."""
        found = [self.tree.layers[d].by_solid(x.interior.fragments) for d, x in self.layers.items()]
        return BySolid(torch.cat([x.solids for x in found]), self.tree.solids)


def _facets_of(position: int, groups: list[Divided]) -> Iterator[tuple[Cells, Facets]]:
    for cells, zones in itertools.chain(*groups):
        yield from ((cells, facets) for zone, facets in zones.items() if position in zone)


def _at_nodes(coefficients: Tensor, tables: Tables, trial: Derivative) -> Tensor:
    return along_axes(coefficients[:, :, trial.component], tables(trial.axis))
