"""The shapes of a lattice's cell on one grid, and their response to a uniform gradient.

That response is the cell problem of homogenisation. For a field v with a uniform gradient, it is
v + w, where w is periodic and solves K w = -K v, and so leaves the least energy.

A fragment is a connected part of the solid within one cell of the fine grid on a period.

Letters: R fields, m components, d dimensions, L places in a cell's vector, W splines on a fragment.
"""

import itertools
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

#: The longest step of a first grid at a tolerance of 1e-2, in mean thicknesses of the solid.
_THICKNESSES = 1.8
#: The level's normals are compared this far to either side of an edge, in thicknesses.
_BESIDE = 0.02
#: The level has a kink at an edge if the cosine between those normals is below this.
_KINK = 0.9
#: Edges hardly count if their length times the thickness is below this share of the surface's area.
_FEW_EDGES = 0.01


class FacettedCell:
    """The solid within one period, with facets that are found once and serve every grid.

    `keeps_stress` says whether the facets must be fine enough for the stress.
    """

    def __init__(
        self, solid: Solid, element: Element, options: Options, keeps_stress: bool
    ) -> None:
        self.solid, self.element, self._options = solid, element, replace(options, cells=None)
        self._keeps_stress, self._attempt = keeps_stress, -1
        self.surface = on_first_sound_surface(self._surface_number)

    def _surface_number(self, attempt: int) -> Surface:
        """The surface with this number in `on_first_sound_surface`. The last one is kept."""
        if attempt != self._attempt:
            (self.surface,) = surfaces_of(
                Family([self.solid]), self.element, self._options, attempt, self._keeps_stress
            )
            self._attempt = attempt
        return self.surface

    @cached_property
    def has_edges(self) -> bool:
        """Whether sharp inner edges govern its convergence.

        An edge counts only if the level has a kink there, since traced facets have false edges.
        """
        (ends, across), measures = Creases(self.surface).sharp_inner_edges(), self.surface.measures
        if not len(ends):
            return False
        box, reach = self.solid.bounds.to(ends), _BESIDE * measures.thickness
        level = self.solid.within(box).near_field().level
        shifts = reach * functional.normalize(across, dim=1)
        middles = ends.mean(1).clamp(box[0] + 2 * reach, box[1] - 2 * reach)
        # The finite differences span a tenth of the shift, so each stays on its own side.
        first, second = (
            value_and_gradient(level, middles + x, 0.1 * reach)[1] for x in (shifts, -shifts)
        )
        lengths = ends.diff(dim=1).norm(dim=2).prod(1)
        is_kink = functional.cosine_similarity(first, second) < _KINK
        return (
            float(lengths @ is_kink.to(lengths)) * measures.thickness > _FEW_EDGES * measures.area
        )

    def tree(self, grid: Grid) -> Tree:
        """Cut the grid by the surface, or by the next one if that turns out to be tangled."""
        return on_first_sound_surface(
            lambda attempt: Tree([self._surface_number(attempt)], grid), self._attempt
        )

    def integrated(
        self, forms: list[WeakForm], tree: Tree, tol: float, penalty_scale: float = 1.0
    ) -> CellForm:
        """The forms' integrals on one of its trees. Under autograd, they follow the surface."""
        moves = torch.is_grad_enabled() and self.solid.requires_grad(self.surface.vertices[:2])
        motion = self.solid.motion(self.surface) if moves else None
        return CellForm(forms, self.solid, tree, self.element, tol, penalty_scale, motion)

    def first_grid(self, box: Tensor, tol: float) -> int:
        """The number in `grid_at` of the coarsest grid that is worth a solve at this tolerance."""
        # The constant is for a `tol` of 1%, and the step goes as the cube root of `tol`.
        step = _THICKNESSES * self.surface.measures.thickness * (tol / 1e-2) ** (1 / 3)
        least = 1 if box.shape[1] == 3 else 3
        return next(
            k for k in itertools.count(least) if grid_at(k, box, 1).unit <= step or k > least + 4
        )

    def fragments_on(self, grid: Grid) -> tuple[float, float]:
        """About how many fragments it has on a grid, and how many of them are cut."""
        steps = [side / n for side, n in zip(grid.sides.tolist(), grid.cells, strict=True)]
        return self.surface.measures.cells(steps, grid.count())

    def bytes_on(self, grid: Grid, components: int, loads: int) -> float:
        """About how much memory its integrals and its matrix take on a grid."""
        (count, cut), element = self.fragments_on(grid), self.element
        # A fragment brings about one spline, whose rows have a value and an index for each
        # neighbour. The matrix is held in two precisions, and once more while it is made.
        matrix = count * (2 * element.width - 1) ** element.dim * components**2 * 12
        integrals = bytes_needed(
            count, cut, len(self.surface.faces) // 2, element, components, loads
        )
        # A stored entry takes 12 bytes. The factors 2.5 and 1.5 allow for working copies.
        return 2.5 * matrix + 1.5 * integrals


def grid_at(number: int, box: Tensor, order: int) -> Grid:
    """The grid with this number in a sequence that has 4, 6, 8, 12, 16, ... boxes along the longest
    side. All can be halved often for multigrid, and each is twice as fine as the last but one."""
    sides, doublings = box.diff(dim=0)[0].tolist(), number // 2
    counts = [max(round((4 + number % 2 * 2) * x / max(sides)), 1) << doublings for x in sides]
    return Grid(box, tuple(max(n, order, 2) for n in counts))


def step_of(grid: Grid) -> float:
    """The step along the longest side. It falls from grid to grid, as a short side's may not."""
    return float(grid.sides.max()) / grid.cells[int(grid.sides.argmax())]


class Period:
    """Several shapes of cell on one grid, with one numbering of their unknowns at each level.

    `forms` has the weak forms of each shape. `penalty_scale` multiplies Nitsche's penalty.
    """

    def __init__(
        self,
        cells: Sequence[FacettedCell],
        grid: Grid,
        forms: Sequence[list[WeakForm]],
        tol: float,
        penalty_scale: float,
        progress: Progress,
    ) -> None:
        self.grid, self.element, self.components = grid, cells[0].element, forms[0][0].components
        self.cells, self._tol, self._penalty_scale = cells, tol, penalty_scale
        with progress.timing("geometry"):
            self._trees = [cell.tree(grid) for cell in cells]
        # Multigrid halves the grid while its counts are even and stay large enough for the splines.
        halvings = next(
            k
            for k in itertools.count()
            if any(n >> k & 1 or n >> k + 1 < max(2, self.element.degree) for n in grid.cells)
        )
        with progress.timing("assembly"):
            self.forms = self.integrated(forms)
            self.splines = [
                Splines(tree, self.element, self.components, tree.layers[0].is_leaf, halvings)
                for tree in self._trees
            ]
            #: The slots of each level, the coarsest first.
            self.levels = slots_by_level(self.splines, grid.cells, [x.contacts for x in self.forms])
            self.prolongations = [
                prolongation(self.splines, position, *pair)
                for position, pair in enumerate(itertools.pairwise(self.levels), 1)
            ]
        self.slots = self.levels[-1]

    def integrated(self, forms: Sequence[list[WeakForm]]) -> list[CellForm]:
        """Integrate each shape's forms on its tree."""
        return [
            cell.integrated(its_forms, tree, self._tol, self._penalty_scale)
            for cell, its_forms, tree in zip(self.cells, forms, self._trees, strict=True)
        ]

    def places(self, shape: int, fragments: Tensor) -> Tensor:
        """[n, m W]: where the unknowns on these fragments [n] of a shape are in a cell's vector."""
        functions = take(self.splines[shape].levels[-1].functions, fragments)
        return self.slots.unknowns(take(self.slots.places[shape], functions)).mT.flatten(1)

    def linear_fields(self) -> Tensor:
        """[1 + d, m, L m]: each component at 1, and then rising by 1 a cell along each axis."""
        box = self.grid.box
        # Splines reproduce a linear field from its values at their Greville points.
        greville = (self.slots.index - (self.element.width - 2) / 2).to(box)
        values = functional.pad(greville / box.new_tensor(self.grid.cells) - 0.5, (1, 0), value=1).T
        return (values[:, None, :, None] * box.new_ones(self.components).diag()[:, None]).flatten(2)

    def strained(self, gradients: Tensor) -> Tensor:
        """[R, L m]: the fields with these uniform gradients [R, m, d]."""
        return torch.einsum("rca,a,acl->rl", gradients, self.grid.sides, self.linear_fields()[1:])

    def operator(self, terms: Sequence[CellTerm]) -> TwoScaleOperator:
        """The operator of these terms on periodic fields."""
        return TwoScaleOperator([Axis([], self.grid.box)] * self.grid.dim, self.levels, terms)

    def relaxed(
        self,
        terms: Sequence[CellTerm],
        fields: Tensor,
        target: float,
        max_iterations: int,
        progress: Progress,
    ) -> tuple[Tensor, Iterated]:
        """Add to each of the fields [R, L m] the periodic one that leaves it the least energy.

        `target` is the relative error in the energy norm. Also returns how CG did.
        """
        operator = self.operator(terms)
        images = operator.images(fields[:, None])
        unrelaxed, loads = (images[:, 0] * fields).sum(1), -operator.gathered(images)
        energy = energy_from(unrelaxed, loads)
        # A mechanism has no energy to measure the residual against, so that gets a floor.
        solved = conjugate_gradients(
            operator,
            cell_cycle(operator, self.prolongations),
            loads,
            None,
            # The small share of the unrelaxed energy is a floor, for a response that has none.
            lambda x, residual: energy(x, residual) + 1e-4 * target**0.5 * unrelaxed.abs().max(),
            target,
            max_iterations,
            progress,
        )
        if not solved.is_definite:
            raise IndefiniteError
        return fields + operator.spread(solved.x)[:, 0], solved
