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
from .boundary import Drains, Patches, Residuals, WallTerms
from .cells import Accuracy, Cells
from .facets import Facets, divide
from .interior import Interior, integrate_interior
from .records import Pattern, Weights, add_to
from .wall_law import data_at

#: Leaves and simplices that are integrated together.
_AT_ONCE = 25_000
_JOINS = 6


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

    def add(self, others: list["LayerTerms"]) -> None:
        """Takes their records from them, so that none is held twice for long."""
        self.interior = self.interior.followed_by([x.interior for x in others])
        for tables in zip(self._tables, *(x._tables for x in others), strict=True):
            for key in dict.fromkeys(key for table in tables for key in table):
                first, *rest = (table.pop(key) for table in tables if key in table)
                tables[0][key] = first.followed_by(rest)


class CutForm:
    """It is a form for u less `offsets` [R, m], so that accuracy does not depend on where the
    scale of u begins. `boost` scales Nitsche's penalty; `motion` gives the surface derivatives."""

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
        self.accuracy, self.boost, self.motion = Accuracy.of(tol), boost, motion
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
        self.tree.fresh = []
        walls = [list(versions) for versions in zip(*(f.walls for f in self.forms), strict=True)]
        while groups:
            depth = groups[0].depth
            given = (
                self.solid,
                self.element,
                self.accuracy,
                self.motion,
                self.tree.layers[depth].nearby_volumes(),
            )
            parts = [Cells(self.tree, part, *given) for part in groups.pop(0).parts(_AT_ONCE)]
            divided = [(cells, divide(cells, self.selections)) for cells in parts]
            del parts
            if self._offsets is None:
                self._offsets = self._first_look(walls, divided)
            # Joined in a few goes: small arrays that are freed late do not go back to the system.
            step = -(-len(divided) // _JOINS)
            while divided:
                found = [self._on(walls, *divided.pop(0)) for _ in divided[:step]]
                if depth not in self.layers:
                    self.layers[depth] = found.pop(0)
                self.layers[depth].add(found)

    def _on(self, walls: list[list[Wall]], cells: Cells, parts: list[Facets]) -> LayerTerms:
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

    def _first_look(
        self, walls: list[list[Wall]], divided: list[tuple[Cells, list[Facets]]]
    ) -> Tensor:
        """Refuse a wall that is nowhere. Returns the offsets."""
        values, least = [], 1e-12 * self.selections[0].size ** (self.element.dim - 1)
        for position, versions in enumerate(walls):
            wall, area = versions[0], 0.0
            for cells, facets in ((cells, parts[position]) for cells, parts in divided):
                area += float(cells.area_vectors(facets.corners).norm(dim=0).sum())
                if wall.stiffness is not None:
                    points = cells.world(facets.corners.mean(1), facets.owners)
                    values.append(data_at([w.value for w in versions], self.components, points))
            if wall.on is not None and area <= least:
                raise UnmatchedError(
                    f"Condition {position}, {wall.name}, matches no boundary. Check where it is "
                    "given."
                )
        if not sum(map(len, values)):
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
