"""The integrals over one shape of cell: its inside, and each part of its surface apart.

They are those of the cut cells, on a uniform grid over one period. The parts stay apart because a
boundary condition applies to a patch in only some of the cells that have this shape.

A fragment is a connected part of the solid within one cell of the fine grid on a period. A zone is
the part of the surface on which one set of boundary conditions applies. The offsets are constants,
one for each load and component, that are subtracted from u before it is solved for.

Letters: n fragments, R forms (see `data`), m components, W splines on a fragment.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import cell_keys, numbers, take, totals, where

from ....forms.regions import FACES, Selection
from ....forms.weak_form import AreaMoments, WeakForm
from ....linalg.by_solid import BySolid
from ...cut.integration.boundary import BoundaryFlux, BoundaryTerms
from ...cut.integration.cells import Accuracy, Cells
from ...cut.integration.facets import Facets, Zone, area_moments, divide
from ...cut.integration.form import AT_ONCE
from ...cut.integration.interior import Interior, integrate_interior
from ...cut.integration.records import Pattern, Terms, Weights, add_to
from ...cut.space.element import Element
from ...cut.space.tree import Tree
from ..space.slots import Contacts

#: Solid that covers less than this share of a face of the grid touches no neighbour there.
_LEAST_CONTACT = 1e-6
#: Some of a cell's surface: facets, each lot with the number of the chunk that it lies in.
Patch = list[tuple[int, Facets]]


@dataclass
class Piece:
    """The integrals over a cell's inside, or over a patch with the conditions that apply there."""

    terms: Terms
    fragments: Tensor  # [n]
    loads: Tensor  # [n, R, m, W]
    #: The rest is for a patch alone. These are the positions of its boundary conditions.
    conditions: Zone = ()
    boundary_fluxes: BoundaryFlux | None = None
    #: The corners [T, d, d], the areas [T] and the fragments [T] of its facets.
    facets: tuple[Tensor, ...] = ()

    def terms_on(self, is_kept: Tensor) -> Terms:
        """The terms on those of the cell's fragments that are marked."""
        kept = {pattern: weights.on(is_kept) for pattern, weights in self.terms.items()}
        return {pattern: weights for pattern, weights in kept.items() if len(weights.fragments)}

    def moments(self, is_kept: Tensor) -> AreaMoments:
        """The area moments of the patch, on those of the cell's fragments that are marked."""
        corners, areas, owners = self.facets
        areas = areas * take(is_kept, owners) + 1e-300
        return area_moments(corners, areas, BySolid.one(areas)).of(owners)


class CellForm:
    """Weak forms that share an operator, on a tree of one layer whose grid spans the period.

    `penalty_scale` multiplies Nitsche's penalty. `motion` [vertices, d] carries the derivatives of
    the surface.
    """

    def __init__(
        self,
        forms: list[WeakForm],
        solid: Solid,
        tree: Tree,
        element: Element,
        tol: float,
        penalty_scale: float,
        motion: Tensor | None,
    ) -> None:
        self.forms, self.solid, self.tree, self.penalty_scale = forms, solid, tree, penalty_scale
        (leaves,), self.layer = tree.fresh, tree.layers[0]
        accuracy, nearby = Accuracy.of(tol, bool(forms[0].stress)), self.layer.nearby_volumes()
        #: The fragments, in chunks that are integrated together.
        self.chunks = [
            Cells(tree, x, Family([solid]), element, accuracy, motion, nearby)
            for x in leaves.parts(AT_ONCE // forms[0].components)
        ]
        self.interiors, terms = list[Interior](), dict[Pattern, Weights]()
        for cells in self.chunks:
            interior, more, _ = integrate_interior(forms, cells)
            # Only the loads are needed, and the sources take much memory.
            interior.sources = interior.sources[:, :0].clone()
            self.interiors.append(interior)
            add_to(terms, more)
        self.inside = Piece(terms, leaves.index, torch.cat([x.loads for x in self.interiors]))
        self._zones: dict[Hashable, dict[Zone, Patch]] = {}

    @cached_property
    def bodies(self) -> tuple[Tensor, int]:
        """The connected body [n] that each fragment is in, and the number of bodies."""
        return self.tree.bodies()

    @cached_property
    def _faces(self) -> list[Tensor]:
        """For each chunk, the face of the period that each of its facets lies on, or -1."""
        faces = [torch.full_like(cells.owners, -1) for cells in self.chunks]
        for cells, labels in zip(self.chunks, faces, strict=True):
            corners = cells.world(cells.surface.corners, cells.owners)
            for face, name in enumerate(FACES[: 2 * cells.dim]):
                division = Selection(name, self.tree.grid.box).divide(corners, self.tree.deviations)
                labels.masked_fill_(division.is_inside, face)
        return faces

    @cached_property
    def contacts(self) -> Contacts:
        """Where its solid lies on the faces of the period."""
        contacts, fragments = Contacts([], []), self.layer.fragments
        for face in range(2 * self.tree.grid.dim):
            axis, areas = face // 2, torch.zeros_like(fragments.volumes)
            for cells, faces in zip(self.chunks, self._faces, strict=True):
                outward = cells.surface.normals[axis] * (faces == face) * (2 * (face % 2) - 1)
                areas += totals(outward, take(cells.index, cells.owners), len(areas))
            contacts.fragments.append(where(areas > _LEAST_CONTACT))
            boxes = take(fragments.cells, contacts.fragments[-1])
            is_in_face = numbers(boxes.shape[1], boxes) != axis
            contacts.keys.append(cell_keys(boxes * is_in_face, self.layer.counts))
        return contacts

    def zones(
        self, face: int, makers: dict[Hashable, Callable[[], Selection]]
    ) -> dict[Zone, Patch]:
        """Divide the surface on a face of the period, or within the period for -1, into patches.

        A patch's zone lists the positions of the selections that hold it. `makers` make those, by
        their names, and are called only if this division is new.
        """
        if (key := (face, *makers)) not in self._zones:
            patches = self._zones[key] = {}
            selections = [make() for make in makers.values()]
            may_overlap = [range(len(selections))] * len(selections)
            for chunk, (cells, faces) in enumerate(zip(self.chunks, self._faces, strict=True)):
                if len(chosen := where(faces == face)):
                    divided = divide(cells, selections, may_overlap, chosen)
                    for zone, facets in divided.items():
                        patches.setdefault(zone, []).append((chunk, facets))
        return self._zones[key]

    def on_patch(self, patch: Patch, positions: Zone, offsets: Tensor) -> Piece:
        """Integrate the boundary conditions at these `positions`, for u less `offsets` [R, m]."""
        conditions = [[form.conditions[k] for form in self.forms] for k in positions]
        terms, fluxes, geometry = dict[Pattern, Weights](), [], []
        for chunk, facets in patch:
            cells = self.chunks[chunk]
            boundary = BoundaryTerms(
                conditions,
                [None] * len(conditions),
                facets,
                cells,
                self.interiors[chunk],
                offsets,
                self.penalty_scale,
            )
            fluxes.append(boundary.flux(self.forms[0]))
            add_to(terms, boundary.operator(self.forms[0]))
            corners = cells.world(facets.corners, facets.owners)
            geometry.append((corners, boundary.areas, take(cells.index, facets.owners)))
        joined = fluxes[0].followed_by(fluxes[1:])
        columns = tuple(map(torch.cat, zip(*geometry, strict=True)))
        return Piece(terms, joined.fragments, joined.loads, positions, joined, columns)
