"""The cells of a lattice on one grid, and their response to a uniform gradient."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.probes import value_and_gradient
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import take
from geometry_models.surfaces.surface import Surface

from ...adaptivity.ladders import on_first_sound_surface
from ...adaptivity.options import Options
from ...errors import IndefiniteError
from ...fields.grid import Grid
from ...forms.weak_form import WeakForm
from ...linalg.krylov import Iterated, conjugate_gradients, energy_from
from ...progress import Progress
from ..cut.plan import bytes_needed, surfaces_of
from ..cut.space.creases import Creases
from ..cut.space.element import Element
from ..cut.space.splines import Splines
from ..cut.space.tree import Tree
from .integration.cell import CellForm
from .operator import CellTerm, TwoScaleOperator
from .solver import cell_cycle
from .space.axes import Axis
from .space.slots import prolongation, slots_by_level

#: The longest first step at a tolerance of 1e-2, in mean thicknesses of the solid.
_THICKNESSES = 1.8
#: The order of convergence that is assumed at first, and the range in which one is believed.
_ORDER, _LEAST_ORDER, _MOST_ORDER = 1.3, 1.0, 4.0
#: At this share of the thickness beside an edge, the normals' cosine is below that.
_BESIDE, _KINK = 0.02, 0.9
#: Of the area, over the thickness: edges that are shorter in all hardly count.
_FEW_EDGES = 0.01


class FacettedCell:
    """Its surface is found once, and serves every grid."""

    def __init__(
        self, solid: Solid, element: Element, options: Options, keeps_stress: bool
    ) -> None:
        self.solid, self._asked = solid, (element, replace(options, cells=None))
        self._keeps_stress, self._attempt = keeps_stress, -1
        self.surface = on_first_sound_surface(self._surface_number)

    def _surface_number(self, attempt: int) -> Surface:
        if attempt != self._attempt:
            given = Family([self.solid]), *self._asked, attempt, self._keeps_stress
            (self.surface,), self._attempt = surfaces_of(*given), attempt
        return self.surface

    @cached_property
    def has_edges(self) -> bool:
        """Whether sharp inner edges govern its convergence. The level must have a kink there, for
        traced facets have false ones."""
        (ends, across), measures = Creases(self.surface).sharp_inner_edges(), self.surface.measures
        if not len(ends):
            return False
        box, reach = self.solid.bounds.to(ends), _BESIDE * measures.thickness
        level, shifts = (
            self.solid.within(box).near_field().level,
            reach * functional.normalize(across, dim=1),
        )
        middles = ends.mean(1).clamp(box[0] + 2 * reach, box[1] - 2 * reach)
        first, second = (
            value_and_gradient(level, middles + x, 0.1 * reach)[1] for x in (shifts, -shifts)
        )
        lengths = ends.diff(dim=1).norm(dim=2).prod(1)
        is_kink = functional.cosine_similarity(first, second) < _KINK
        return (
            float(lengths @ is_kink.to(lengths)) * measures.thickness > _FEW_EDGES * measures.area
        )

    def motion(self) -> Tensor | None:
        moves = torch.is_grad_enabled() and self.solid.requires_grad(self.surface.vertices[:2])
        return self.solid.motion(self.surface) if moves else None

    def tree(self, grid: Grid) -> Tree:
        return on_first_sound_surface(
            lambda attempt: Tree([self._surface_number(attempt)], grid), self._attempt
        )


def grid_at(rung: int, box: Tensor, order: int) -> Grid:
    """With 4, 6, 8, 12, 16, ... cells along the longest side, so that all can be halved often."""
    sides, doublings = box.diff(dim=0)[0].tolist(), rung // 2
    counts = [max(round((4 + rung % 2 * 2) * x / max(sides)), 1) << doublings for x in sides]
    return Grid(box, tuple(max(n, order, 2) for n in counts))


def step_of(grid: Grid) -> float:
    """Along the longest side. It falls from rung to rung, as that of a short side may not."""
    return float(grid.sides.max()) / grid.cells[int(grid.sides.argmax())]


def first_rung(cell: FacettedCell, box: Tensor, tol: float) -> int:
    step = _THICKNESSES * cell.surface.measures.thickness * (tol / 1e-2) ** (1 / 3)
    least = 1 if box.shape[1] == 3 else 3
    return next(
        k for k in itertools.count(least) if grid_at(k, box, 1).unit <= step or k > least + 4
    )


def fragments_on(cell: FacettedCell, grid: Grid) -> tuple[float, float]:
    """About how many there are, and how many of them are cut."""
    steps = [side / n for side, n in zip(grid.sides.tolist(), grid.cells, strict=True)]
    return cell.surface.measures.cells(steps, grid.count())


def bytes_of(
    cell: FacettedCell, grid: Grid, element: Element, components: int, loads: int
) -> float:
    """Its matrix is held in two precisions, and once more while it is made."""
    (count, cut), facets = fragments_on(cell, grid), len(cell.surface.faces) // 2
    # A fragment brings about one spline, whose rows have a value and an index for each neighbour.
    matrix = count * (2 * element.width - 1) ** element.dim * components**2 * 12
    return 2.5 * matrix + 1.5 * bytes_needed(count, cut, facets, element, components, loads)


def fitted_order(steps: Sequence[float], changes: Sequence[float]) -> float:
    """Of convergence, on the last three of some grids."""
    (a, b, c), orders = (
        steps[-3:],
        (_LEAST_ORDER + k * (_MOST_ORDER - _LEAST_ORDER) / 300 for k in range(301)),
    )
    fits = (q for q in orders if changes[-2] * (b**q - c**q) >= changes[-1] * (a**q - b**q))
    return max(fits, default=_LEAST_ORDER)


def grid_error(steps: Sequence[float], changes: Sequence[float]) -> float:
    """What is left on the last of some grids, from the changes between them."""
    if not changes:
        return 1.0
    order, change = _ORDER, changes[-1]
    if len(changes) > 1:
        order = fitted_order(steps, changes)
        a, b, c = (step**order for step in steps[-3:])
        change = max(change, 0.5 * changes[-2] * (b - c) / (a - b))  # one may be small by chance
    return change / ((steps[-2] / steps[-1]) ** order - 1)


class Period:
    """The splines of all its shapes share one numbering."""

    def __init__(
        self,
        cells: Sequence[FacettedCell],
        grid: Grid,
        forms: Sequence[list[WeakForm]],
        element: Element,
        tol: float,
        penalty_scale: float,
        progress: Progress,
    ) -> None:
        self.grid, self.element, self.components = grid, element, forms[0][0].components
        self.cells, self._given = cells, (element, tol, penalty_scale)
        with progress.timing("geometry"):
            self._trees = [(cell, cell.tree(grid)) for cell in cells]
        halvings = next(
            k
            for k in itertools.count()
            if any(n >> k & 1 or n >> k + 1 < max(2, element.degree) for n in grid.cells)
        )
        with progress.timing("assembly"):
            self.forms = self.integrated(forms)
            self.splines = [
                Splines(tree, element, self.components, tree.layers[0].is_leaf, halvings)
                for _, tree in self._trees
            ]
            self.levels = slots_by_level(self.splines, grid.cells, [x.contacts for x in self.forms])
            self.prolongations = [
                prolongation(self.splines, position, *pair)
                for position, pair in enumerate(itertools.pairwise(self.levels), 1)
            ]
        self.slots = self.levels[-1]

    def integrated(self, forms: Sequence[list[WeakForm]]) -> list[CellForm]:
        """Those of each shape."""
        pairs = zip(forms, self._trees, strict=True)
        return [
            CellForm(own, cell.solid, tree, *self._given, cell.motion())
            for own, (cell, tree) in pairs
        ]

    def places(self, shape: int, fragments: Tensor) -> Tensor:
        """[n, m W]: where the functions of these fragments are in a cell's vector."""
        functions = take(self.splines[shape].levels[-1].functions, fragments)
        return self.slots.unknowns(take(self.slots.places[shape], functions)).mT.flatten(1)

    def linear_fields(self) -> Tensor:
        """[1 + d, m, L m]: each component at 1, and rising by 1 a cell along each axis."""
        box, index = self.grid.box, self.slots.index
        places = (index - (self.element.width - 2) / 2).to(box) / box.new_tensor(
            self.grid.cells
        ) - 0.5
        values = torch.cat([torch.ones_like(places[:, :1]), places], 1).T
        return (values[:, None, :, None] * box.new_ones(self.components).diag()[:, None]).flatten(2)

    def strained(self, gradients: Tensor) -> Tensor:
        """[R, L m]: the fields with these uniform gradients [R, m, d]."""
        return torch.einsum("rca,a,acl->rl", gradients, self.grid.sides, self.linear_fields()[1:])

    def operator(self, terms: Sequence[CellTerm]) -> TwoScaleOperator:
        """On periodic fields."""
        return TwoScaleOperator([Axis([], self.grid.box)] * self.grid.dim, self.levels, terms)

    def relaxed(
        self,
        terms: Sequence[CellTerm],
        fields: Tensor,
        target: float,
        most: int,
        progress: Progress,
    ) -> tuple[Tensor, Iterated]:
        """Fields [R, L m], each with the periodic one added that leaves it the least energy."""
        operator = self.operator(terms)
        images = operator.images(fields[:, None])
        rest, loads = (images[:, 0] * fields).sum(1), -operator.gathered(images)
        exact = energy_from(rest, loads)
        # A mechanism has no energy to measure against.
        found = conjugate_gradients(
            operator,
            cell_cycle(operator, self.prolongations),
            loads,
            None,
            lambda x, residual: exact(x, residual) + 1e-4 * math.sqrt(target) * rest.abs().max(),
            target,
            most,
            progress,
        )
        if not found.is_definite:
            raise IndefiniteError
        return fields + operator.spread(found.x)[:, 0], found
