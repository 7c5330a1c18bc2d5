"""Weak forms that share an operator, integrated over the leaves of a tree.

This is what assembly is in other finite element codes, but its result is quadrature weights and
loads on each leaf, and no matrix. The leaves are taken a run at a time: their surface is divided
into zones by the boundary conditions, and then their inside and each zone are integrated. After a
refinement, only the new leaves are.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A zone is the part of the surface
on which one set of boundary conditions applies. The offsets are constants, one for each load and
component, that are subtracted from u before it is solved for.

Shapes: the n fragments of a layer, with W splines on each; m components, and R load cases, one for
    each form. A field is a dict from the depth of a layer to its coefficients [n, R, m, W].
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.family import Family
from geometry_models.support.indexing import take, totals
from geometry_models.support.tensors import at_once

from ....forms.quantities import nearest_to_zero
from ....forms.regions import Selection
from ....forms.weak_form import AreaMoments, WeakForm, aligned_conditions, unmatched
from ....kernels.polynomials import along_axes
from ....linalg.by_solid import BySolid
from ..space.element import Element
from ..space.layers import Leaves
from ..space.pieces import lengths
from ..space.splines import Splines
from ..space.tree import CellTree
from ..space.voxel_tree import VoxelTree
from .boundary import BoundaryFlux, BoundaryTerms, Patches, Residuals
from .by_piece import ByPiece
from .cells import Accuracy, Cells
from .facets import JOINTS, Facets, Zone, area_moments, divide
from .interior import Interior, integrate_interior
from .joints import Side, integrate_joints
from .nitsche import data_at
from .records import Pattern, Terms, Trials, Weights, add_to, mixture, plus_image
from .supplies import resolving
from .voxels import VoxelCells

#: The number of leaves and simplices that are integrated together, for a field of one component.
AT_ONCE = 25_000
#: The leaves of one depth in runs, each with the facets of its zones.
Divided = list[tuple[Cells, dict[Zone, Facets]]]


@dataclass
class LayerTerms:
    """All integrals over the leaves of one layer."""

    interior: Interior
    #: The terms of the operator, from the interior and the boundary.
    terms: dict[Pattern, Weights]
    #: The terms of the mass, which act on each component alike.
    masses: dict[Pattern, Weights]
    boundary_fluxes: dict[Zone, BoundaryFlux] = field(default_factory=dict)
    patches: dict[Zone, Patches] = field(default_factory=dict)
    residuals: dict[Zone, Residuals] = field(default_factory=dict)

    @property
    def _tables(self) -> list[dict]:
        return [self.terms, self.masses, self.boundary_fluxes, self.patches, self.residuals]

    def keep(self, is_leaf: Tensor) -> None:
        """Drop the rows of fragments that are leaves no longer."""
        self.interior = self.interior.on(is_leaf)
        for table in self._tables:
            table.update({key: rows.on(is_leaf) for key, rows in table.items()})

    def mixed(self, shares: Tensor, constants: int) -> "LayerTerms":
        """See `CutForm.mixed`. The first `constants` of the stress data are not loads, and stay as
        they are."""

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
                k: mixed(x, "given", "applied", "rest_energies", "loads")
                for k, x in self.boundary_fluxes.items()
            },
            patches={k: mixed(x, "given", "fixed_values") for k, x in self.patches.items()},
            residuals={k: mixed(x, "given") for k, x in self.residuals.items()},
        )

    def add(self, others: list["LayerTerms"]) -> None:
        """Append the rows of the others, and empty their tables to save memory."""
        self.interior = self.interior.followed_by([x.interior for x in others])
        for tables in zip(self._tables, *(x._tables for x in others), strict=True):
            for key in dict.fromkeys(key for table in tables for key in table):
                first, *rest = (table.pop(key) for table in tables if key in table)
                tables[0][key] = first.followed_by(rest)


class CutForm:
    """The integrals of weak forms that share an operator, on the leaves of a tree.

    tol: the relative error that the quadrature is to allow.
    penalty_scale: multiplies Nitsche's penalty.
    offsets: [R, m]. The unknown is u less these, so that accuracy does not depend on where the
        scale of u begins. By default they are taken from the boundary values.
    motion: [vertices, d], carries the derivatives of the surface.
    is_loaded: [facets]. A total load is spread over those that it marks; by default, over all.
    regions: those that divide the solid into the pieces of an assembly, if it is one.
    """

    def __init__(
        self,
        forms: list[WeakForm],
        family: Family,
        tree: CellTree,
        element: Element,
        tol: float,
        penalty_scale: float = 1.0,
        offsets: Tensor | None = None,
        motion: Tensor | None = None,
        is_loaded: Tensor | None = None,
        regions: Sequence[Geometry] = (),
    ) -> None:
        self.forms, self.family, self.tree, self.element = forms, family, tree, element
        self.tol, self.penalty_scale, self.motion = tol, penalty_scale, motion
        self.accuracy = Accuracy.of(tol, bool(forms[0].stress))
        self.components, self.bounds = forms[0].components, family.bounds.to(tree.grid.box)
        self.conditions, self.is_loaded = aligned_conditions(forms), is_loaded
        self.selections = [
            Selection(condition.on, self.bounds, is_fine=condition.from_totals is not None)
            for condition, *_ in self.conditions
        ]
        self.regions, self.pieces = regions, None
        if tree.surface.assembly is not None:
            self.pieces = ByPiece(forms, tree.surface, regions)
            self.pieces.refuse_unmatched()
        #: The integrals at each depth that has leaves.
        self.layers: dict[int, LayerTerms] = {}
        groups = [self._divided(leaves) for leaves in self._consumed(tree.fresh or tree.leaves())]
        self.moments = [
            self._checked_moments(position, groups) for position in range(len(self.conditions))
        ]
        self.offsets = self._default_offsets(groups) if offsets is None else offsets
        while groups:
            self._integrate(groups.pop(0))

    def reintegrated(
        self,
        forms: list[WeakForm],
        offsets: Tensor,
        penalty_scale: float,
        motion: Tensor | None = None,
    ) -> "CutForm":
        """Integrate these forms from scratch, on all the present leaves of the same tree."""
        space = self.family, self.tree, self.element, self.tol
        return CutForm(forms, *space, penalty_scale, offsets, motion, self.is_loaded, self.regions)

    def mixed(self, shares: Tensor) -> "CutForm":
        """A copy whose R' load cases are linear combinations of these, with the factors `shares`
        [R', R]."""
        mixed, stress = copy.copy(self), self.forms[0].stress
        mixed.forms, mixed.offsets = self.forms[:1] * len(shares), shares @ self.offsets
        constants = stress.constants if stress else 0
        mixed.layers = {depth: x.mixed(shares, constants) for depth, x in self.layers.items()}
        return mixed

    def follow_tree(self) -> None:
        """After the tree was split, drop the leaves that are gone and integrate the new ones."""
        for depth, terms in self.layers.items():
            terms.keep(self.tree.layers[depth].is_leaf)
        for leaves in self._consumed(self.tree.fresh):
            self._integrate(self._divided(leaves))
        self.layers = {d: x for d, x in sorted(self.layers.items()) if len(x.interior.fragments)}

    def _consumed(self, groups: list[Leaves]) -> Iterator[Leaves]:
        """Yield the groups and empty the list, so that each is freed once it is integrated."""
        self.tree.fresh = []
        while groups:
            yield groups.pop(0)

    def _divided(self, leaves: Leaves) -> Divided:
        """Divide the leaves into runs, and the surface of each run into zones."""
        layer, pieces = self.tree.layers[leaves.depth], self.pieces
        nearby = layer.nearby_volumes()
        kind = VoxelCells if isinstance(self.tree, VoxelTree) else Cells
        size = at_once(AT_ONCE, nearby) // self.components
        runs = [
            kind(self.tree, x, self.family, self.element, self.accuracy, self.motion, nearby)
            for x in leaves.parts(size, layer.pieces(leaves.index) if pieces else None)
        ]
        conditions = list(enumerate(versions[0] for versions in self.conditions))
        admitted = [
            [k for k, other in conditions if condition.combines or j in other.adds_to]
            for j, condition in conditions
        ]
        exposed = [pieces.confine(cells) if pieces else None for cells in runs]
        pairs = zip(runs, exposed, strict=True)
        return [(cells, divide(cells, self.selections, admitted, x)) for cells, x in pairs]

    def _integrate(self, divided: Divided) -> None:
        """Add these leaves to their layer's integrals. The list is emptied to save memory."""
        depth, runs, sides = divided[0][0].leaves.depth, [], []
        while divided:
            cells, zones = divided.pop(0)
            runs.append(self._integrals_on(cells, zones))
            sides += [Side(cells, runs[-1].interior)] if self.pieces else []
        if self.pieces:
            for joined in integrate_joints(sides, self.pieces, self.offsets, self.penalty_scale):
                add_to(runs[0].terms, joined.terms)
                add_to(runs[0].residuals, {JOINTS: joined.residuals})
        for run in runs:  # One refinement may split a new leaf again.
            run.keep(self.tree.layers[depth].is_leaf)
        if depth not in self.layers:
            self.layers[depth] = runs.pop(0)
        self.layers[depth].add(runs)

    def _integrals_on(self, cells: Cells, zones: dict[Zone, Facets]) -> LayerTerms:
        """The integrals over one run of leaves."""
        forms = self.pieces.forms[cells.piece] if self.pieces else self.forms
        integrals = LayerTerms(*integrate_interior(forms, cells, self.offsets))
        if self.pieces:
            integrals.interior.differs_by_leaf = cells.fragments.is_cut.new_ones(1).expand(
                cells.count
            )
        for zone, facets in zones.items():
            conditions = [self.conditions[k] for k in zone]
            moments = [self.moments[k] for k in zone]
            boundary = BoundaryTerms(
                conditions,
                moments,
                resolving(conditions, facets, cells),
                cells,
                integrals.interior,
                self.offsets,
                self.penalty_scale,
            )
            integrals.residuals[zone] = boundary.residuals()
            if zone:
                integrals.boundary_fluxes[zone] = boundary.flux(self.forms[0])
                add_to(integrals.terms, boundary.operator(self.forms[0]))
            if not all(versions[0].is_load for versions in conditions):
                integrals.patches[zone] = boundary.patches()
        return integrals

    def _checked_moments(self, position: int, groups: list[Divided]) -> AreaMoments | None:
        """The moments of a condition's area, if it spreads a total. Raises if the condition matches
        no boundary."""
        condition, pieces = self.conditions[position][0], []
        area = self.bounds.new_zeros(self.tree.solids)
        for cells, facets in _facets_of(position, groups):
            areas = lengths(cells.area_vectors(facets.corners))
            if condition.is_load and self.is_loaded is not None:
                areas = areas * take(self.is_loaded, cells.facets(facets.simplices))
            by_solid = cells.by_solid.select(facets.owners)
            area += by_solid.each(areas.detach())
            if condition.from_totals is not None:
                pieces.append((cells.world(facets.corners, facets.owners), areas, by_solid.solids))
        # An area below this is rounding, for a region of that size.
        least = (1e-6 * self.selections[position].size) ** (self.element.dim - 1)
        if condition.on is not None and area.min() <= least:
            raise unmatched(position, condition, self.is_loaded is not None)
        if not pieces:
            return None
        corners, areas, solids = map(torch.cat, zip(*pieces, strict=True))
        return area_moments(corners, areas, BySolid(solids, self.tree.solids))

    def _default_offsets(self, groups: list[Divided]) -> Tensor:
        """[R, m]: the number nearest to zero within the range of the Dirichlet and Robin values."""
        values = [
            data_at(
                [condition.value for condition in versions],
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
        """The right side: by depth, [n, R, m, W] on all fragments of the layer."""
        loads = {}
        for depth, layer in self.layers.items():
            count = len(self.tree.layers[depth].fragments)
            loads[depth] = totals(layer.interior.loads, layer.interior.fragments, count)
            for zone in layer.boundary_fluxes.values():
                loads[depth].index_add_(0, zone.fragments, zone.loads)
        return loads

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
        """The operator, or the mass, applied to a field fragment by fragment."""
        images = {}
        for depth, layer in self.layers.items():
            field = coefficients[depth]
            # The mass acts on each component as it does on each load case.
            field = field.flatten(1, 2)[:, :, None] if of_mass else field
            image = self.image(layer.masses if of_mass else layer.terms, depth, field)
            images[depth] = image.view_as(coefficients[depth])
        return images

    def image(self, terms: Terms, depth: int, field: Tensor) -> Tensor:
        """Some terms of the layer at `depth`, applied to its coefficients [n, R, m, W]."""
        steps = self.tree.layers[depth].steps
        trials_on = partial(_trials_on, field, self.element, steps)
        return plus_image(torch.zeros_like(field), terms, trials_on, self.element, steps)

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
            field, is_cut = coefficients[depth], self.tree.layers[depth].fragments.is_cut
            # Chunks of about 2^17 coefficients on a CPU, and at least 64 leaves, bound the memory.
            for leaves in layer.interior.chunks(
                max(64, at_once(1 << 17, field) // field[0].numel())
            ):
                values = element.at_nodes(take(field, leaves.fragments))
                are_cut = take(is_cut, leaves.fragments)
                parts.append(
                    element.integrals([(values, values)], leaves.weights, are_cut).sum((0, 1))
                )
        return torch.stack(parts).sum(0).clamp_min(0)

    def rest_energies(self) -> Tensor:
        """[solids R]: the energy of the boundary's springs and penalties at u = offsets."""
        parts = [
            self.tree.layers[depth].by_solid(x.fragments).sums(x.rest_energies)
            for depth, terms in self.layers.items()
            for x in terms.boundary_fluxes.values()
        ]
        return sum(parts, self.offsets.new_zeros(self.tree.solids * len(self.offsets)))

    def by_solid(self) -> BySolid:
        """The solid that each leaf belongs to, depth after depth."""
        layers = [
            self.tree.layers[d].by_solid(x.interior.fragments) for d, x in self.layers.items()
        ]
        return BySolid(torch.cat([x.solids for x in layers]), self.tree.solids)


def _facets_of(position: int, groups: list[Divided]) -> Iterator[tuple[Cells, Facets]]:
    """All facets on which the condition at this position applies, with their leaves."""
    for cells, zones in itertools.chain(*groups):
        yield from ((cells, facets) for zone, facets in zones.items() if position in zone)


def _trials_on(coefficients: Tensor, element: Element, steps: Tensor, fragments: Tensor) -> Trials:
    """The field with these coefficients [n, R, m, W], on some of its fragments."""
    chosen = take(coefficients, fragments)
    return lambda x: along_axes(chosen[:, :, x.component], element.tables(x.axis, steps))
