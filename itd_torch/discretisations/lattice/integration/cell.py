"""The integrals over one cell of a lattice: its inside, and each part of its surface apart."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import cell_keys, numbers, take, totals, where

from ....forms.regions import FACES, Region, Selection
from ....forms.weak_form import AreaMoments, WeakForm
from ....linalg.by_solid import BySolid
from ...cut.integration.boundary import BoundaryFlux, BoundaryTerms
from ...cut.integration.cells import Accuracy, Cells
from ...cut.integration.facets import Facets, Zone, area_moments, divide
from ...cut.integration.form import AT_ONCE
from ...cut.integration.interior import Interior, integrate_interior
from ...cut.integration.records import Pattern, Weights, add_to
from ...cut.space.element import Element
from ...cut.space.tree import Tree
from ..space.slots import Contacts

#: Of a face of a grid's cell: solid that covers less of it touches nothing.
_LEAST_CONTACT = 1e-6
#: Facets, for each of the parts in which the leaves are integrated.
Patch = list[tuple[int, Facets]]


@dataclass
class Piece:
    """A cell's inside, or a patch of its surface with the walls that apply there."""

    terms: dict[Pattern, Weights]
    fragments: Tensor
    loads: Tensor  # [n, R, m, W]
    walls: Zone = ()
    boundary_fluxes: BoundaryFlux | None = None
    #: Of its facets: the corners [T, d, d], the areas, and the fragments.
    facets: tuple[Tensor, ...] = ()

    def moments(self, is_kept: Tensor) -> AreaMoments:
        corners, areas, owners = self.facets
        areas = areas * take(is_kept, owners) + 1e-300
        return area_moments(corners, areas, BySolid.one(areas)).of(owners)


class CellForm:
    """On a tree of one layer, whose grid spans the period."""

    def __init__(
        self,
        forms: list[WeakForm],
        solid: Solid,
        tree: Tree,
        element: Element,
        tol: float,
        penalty_scale: float = 1.0,
        motion: Tensor | None = None,
    ) -> None:
        self.forms, self.solid, self.tree, self.penalty_scale = forms, solid, tree, penalty_scale
        (leaves,), self.layer = tree.fresh, tree.layers[0]
        accuracy, nearby = Accuracy.of(tol, bool(forms[0].stress)), self.layer.nearby_volumes()
        self.parts = [
            Cells(tree, x, Family([solid]), element, accuracy, motion, nearby)
            for x in leaves.parts(AT_ONCE // forms[0].components)
        ]
        self.interiors, terms = list[Interior](), dict[Pattern, Weights]()
        for cells in self.parts:
            interior, own, _ = integrate_interior(forms, cells)
            interior.sources = interior.sources[:, :0].clone()
            self.interiors.append(interior)
            add_to(terms, own)
        self.inside = Piece(terms, leaves.index, torch.cat([x.loads for x in self.interiors]))
        self._zones: dict[Hashable, dict[Zone, Patch]] = {}

    @cached_property
    def bodies(self) -> tuple[Tensor, int]:
        return self.tree.bodies()

    def selection(self, on: Region, box: Tensor | None = None) -> Selection:
        return Selection(on, self.tree.grid.box if box is None else box)

    @cached_property
    def _sides(self) -> list[Tensor]:
        """For each part, the face of the period that each simplex lies on, or -1."""
        found = []
        for cells in self.parts:
            corners = cells.world(cells.surface.corners, cells.owners)
            found.append(torch.full_like(cells.owners, -1))
            for face, name in enumerate(FACES[: 2 * cells.dim]):
                division = self.selection(name).divide(corners, self.tree.deviations)
                found[-1].masked_fill_(division.is_inside, face)
        return found

    @cached_property
    def contacts(self) -> Contacts:
        found, fragments = Contacts([], []), self.layer.fragments
        for face in range(2 * self.tree.grid.dim):
            axis, areas = face // 2, torch.zeros_like(fragments.volumes)
            for cells, sides in zip(self.parts, self._sides, strict=True):
                shadows = cells.surface.normals[axis] * (sides == face) * (2 * (face % 2) - 1)
                areas += totals(shadows, take(cells.index, cells.owners), len(areas))
            found.fragments.append(where(areas > _LEAST_CONTACT))
            across = take(fragments.cells, found.fragments[-1])
            found.keys.append(
                cell_keys(across * (numbers(across.shape[1], across) != axis), self.layer.counts)
            )
        return found

    def zones(self, face: int, tests: dict[Hashable, Selection]) -> dict[Zone, Patch]:
        """The surface on a face of the period, or within it for -1, by the tests that it passes."""
        if (key := (face, *tests)) not in self._zones:
            found = self._zones[key] = {}
            for part, (cells, sides) in enumerate(zip(self.parts, self._sides, strict=True)):
                chosen = where(sides == face)
                divided = (
                    divide(cells, list(tests.values()), [range(len(tests))] * len(tests), chosen)
                    if len(chosen)
                    else {}
                )
                for zone, facets in divided.items():
                    found.setdefault(zone, []).append((part, facets))
        return self._zones[key]

    def wall(self, patch: Patch, positions: Zone, offsets: Tensor) -> Piece:
        walls = [[form.conditions[k] for form in self.forms] for k in positions]
        terms, boundary_fluxes, facets = dict[Pattern, Weights](), [], []
        for part, own in patch:
            cells, interior = self.parts[part], self.interiors[part]
            wall = BoundaryTerms(
                walls, [None] * len(walls), own, cells, interior, offsets, self.penalty_scale
            )
            more, drain = wall.integrate(self.forms[0])
            add_to(terms, more)
            boundary_fluxes.append(drain)
            corners = cells.world(own.corners, own.owners)
            facets.append((corners, wall.areas, take(cells.index, own.owners)))
        joined = boundary_fluxes[0].followed_by(boundary_fluxes[1:])
        columns = tuple(map(torch.cat, zip(*facets, strict=True)))
        return Piece(terms, joined.fragments, joined.loads, positions, joined, columns)

    @property
    def anchors(self) -> Tensor:
        """[n, d]: a point of each fragment, at its surface if it has any."""
        return torch.cat([cells.anchors for cells in self.parts])
