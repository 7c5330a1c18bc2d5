"""Weak forms that share an operator, integrated over the leaves of a tree."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from geometry_models.solid import Solid

from ...errors import UnmatchedError
from ...problem.quantities import nearest_to_zero
from ...problem.regions import Selection
from ...problem.weak_form import Wall, WeakForm
from ...space.cut.element import Element, along_axes
from ...space.cut.indexing import take, totals, where
from ...space.cut.tree import Leaves, Tree
from .boundary import Drains, Facets, Patches, Residuals, WallTerms, data_at, divide
from .cells import Accuracy, Cells
from .interior import Interior, integrate_interior
from .records import Pattern, Weights, add_to


@dataclass
class LayerTerms:
    """Of a layer's leaves. Keys that are numbers are the positions of walls."""

    interior: Interior
    terms: dict[Pattern, Weights]
    drains: dict[int, Drains] = field(default_factory=dict)
    patches: dict[int, Patches] = field(default_factory=dict)
    residuals: dict[int, Residuals] = field(default_factory=dict)

    @property
    def _tables(self) -> list[dict]:
        return [self.terms, self.drains, self.patches, self.residuals]

    def keep(self, is_leaf: Tensor) -> None:
        self.interior = self.interior.on(is_leaf)
        for table in self._tables:
            table.update({key: rows.on(is_leaf) for key, rows in table.items()})

    def add(self, other: "LayerTerms") -> None:
        self.interior = self.interior + other.interior
        for table, more in zip(self._tables, other._tables, strict=True):
            add_to(table, more)


class CutForm:
    """It is a form for u less `offsets` [R, m], so that accuracy does not depend on where the scale
    of u begins. `boost` scales Nitsche's penalty; with `motion`, the surface carries derivatives."""

    def __init__(
        self,
        forms: list[WeakForm],
        solid: Solid,
        tree: Tree,
        element: Element,
        tol: float,
        boost: float = 1.0,
        offsets: Tensor | None = None,
        motion: Tensor | None = None,
    ) -> None:
        self.forms, self.solid, self.tree, self.element = forms, solid, tree, element
        self.tol = tol
        self.accuracy, self.boost, self.motion = Accuracy.of(element, tol), boost, motion
        self.components, self.bounds = forms[0].components, solid.bounds.detach().to(tree.grid.box)
        deviation = tree.surface.deviation
        self.selections = [Selection(wall.on, self.bounds, deviation) for wall in forms[0].walls]
        self.layers: dict[int, LayerTerms] = {}
        self._offsets = offsets
        self._integrate(tree.fresh or tree.leaves())

    @property
    def offsets(self) -> Tensor:
        assert self._offsets is not None
        return self._offsets

    def anew(
        self, forms: list[WeakForm], offsets: Tensor, boost: float, motion: Tensor | None = None
    ) -> "CutForm":
        """On all the leaves that the tree has now."""
        return CutForm(forms, self.solid, self.tree, self.element, self.tol, boost, offsets, motion)

    def follow_tree(self) -> None:
        """After it was split."""
        self._integrate(self.tree.fresh)
        for depth, terms in self.layers.items():
            terms.keep(self.tree.layers[depth].is_leaf)
        self.layers = {d: x for d, x in sorted(self.layers.items()) if len(x.interior.fragments)}

    def _integrate(self, groups: list[Leaves]) -> None:
        for leaves in groups:
            cells = Cells(self.tree, leaves, self.solid, self.element, self.accuracy, self.motion)
            found = self._on(cells)
            if leaves.depth in self.layers:
                self.layers[leaves.depth].add(found)
            else:
                self.layers[leaves.depth] = found
        self.tree.fresh = []

    def _on(self, cells: Cells) -> LayerTerms:
        parts = divide(cells, self.selections)
        walls = [list(versions) for versions in zip(*(f.walls for f in self.forms), strict=True)]
        if self._offsets is None:
            self._offsets = self._first_look(cells, walls, parts)
        found = LayerTerms(*integrate_interior(self.forms, cells))
        interior = found.interior
        for position, facets in enumerate(parts):
            if not len(facets.owners):
                continue
            versions = (
                walls[position] if position < len(walls) else [Wall(None, "")] * len(self.forms)
            )
            wall = WallTerms(versions, facets, cells, interior, self.offsets, self.boost)
            found.residuals[position] = wall.residuals()
            if position < len(walls):
                terms, loads, found.drains[position] = wall.integrate(self.forms[0].moduli)
                add_to(found.terms, terms)
                found.patches[position] = wall.patches()
                interior.loads = interior.loads.index_add(0, where(wall.leaf_areas > 0), loads)
        return found

    def _first_look(self, cells: Cells, walls: list[list[Wall]], parts: list[Facets]) -> Tensor:
        """Refuse a wall that is nowhere. Returns the offsets."""
        values, least = [], 1e-12 * self.selections[0].size ** (cells.dim - 1)
        for position, (versions, facets) in enumerate(zip(walls, parts, strict=False)):
            wall = versions[0]
            if (
                wall.on is not None
                and cells.area_vectors(facets.corners).norm(dim=0).sum() <= least
            ):
                raise UnmatchedError(
                    f"Condition {position}, {wall.name}, matches no boundary. Check where it is given."
                )
            if wall.stiffness is not None and len(facets.owners):
                points = cells.world(facets.corners.mean(1), facets.owners)
                values.append(data_at([w.value for w in versions], self.components, points))
        if not values:
            return self.bounds.new_zeros(len(self.forms), self.components)
        return nearest_to_zero(torch.cat(values))

    def loads(self) -> dict[int, Tensor]:
        """By depth, [n, R, m, W] on all fragments of the layer."""
        return {
            depth: totals(
                x.interior.loads, x.interior.fragments, len(self.tree.layers[depth].fragments)
            )
            for depth, x in self.layers.items()
        }

    def residuals(self, coefficients: dict[int, Tensor]) -> dict[int, Tensor]:
        """The loads, less the operator's image of these coefficients, fragment by fragment."""
        found = self.loads()
        for depth, layer in self.layers.items():
            steps, own = self.tree.layers[depth].steps, coefficients[depth]
            for pattern, weights in layer.terms.items():
                given = take(own, weights.fragments)
                image = torch.zeros_like(given)
                for test, trial, factor in pattern:
                    tables = self.element.tables(trial.axis, steps)
                    values = (
                        along_axes(given[:, :, trial.component], tables) * weights.values[:, None]
                    )
                    tables = [table.T for table in self.element.tables(test.axis, steps)]
                    image[:, :, test.component] += factor * along_axes(values, tables)
                found[depth] = found[depth].index_add(0, weights.fragments, image, alpha=-1)
        return found

    def rest_energies(self) -> Tensor:
        """[R]: at u = offsets."""
        parts = [d.rest.sum(0) for terms in self.layers.values() for d in terms.drains.values()]
        return torch.stack(parts).sum(0)
