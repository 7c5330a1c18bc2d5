"""Plans a solve: the facets of the surface, the first grid, its greatest depth, and its memory.

The first grid should be coarse, since refinement is local and finds its own way, but fine enough
for the first estimate to mean something. Its step shrinks until there are enough active cells for
the tolerance and the facets, and until it is short enough for the solid's thickness; or until
memory or a cap on the cells stops it. A scan's cells are a power of two in voxels. A user's `cells`
fix the grid, which is then not refined.

An active cell is one that holds solid. A solid's thickness is twice its volume over its area.

A fragment is a connected part of the solid within one cell.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.core.tracing import SHARE
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting, Surface

from ...adaptivity.ladders import FIRST_TRACED
from ...adaptivity.method import EMPTY
from ...adaptivity.options import Options
from ...fields.grid import Grid
from ...forms.regions import FACES
from ...forms.voxel_data import modulus_voxel
from ...forms.weak_form import WeakForm, unmatched
from ...kernels.products import mass_entries
from ...settings import BSpline
from .divided import Divided
from .space.element import Element, element_of

#: By dimension, the active cells that the first grid aims at, for quadratics and tol = 1e-2.
_FIRST_CELLS = {2: 150, 3: 600}
#: The most active cells of the first grid, for quadratics.
_MOST_FIRST_CELLS = 60_000
#: The first grid aims at no more facets than this in an active cell, since each refinement clips
#: them again.
_FACETS_A_CELL = 30
#: The longest first step at tol = 1e-2, in thicknesses, by whether the default boundary condition
#: is Dirichlet. Then u is a parabola across the solid, which a curved surface bends in each cell.
_LONGEST_STEP = {False: 2.2, True: 0.97}
#: With the same key, the largest factor by which that limit may multiply the number of cells. It is
#: capped because a flat plate needs no such step.
_MOST_FOR_THICKNESS = {False: 5, True: 25}
#: The first step of a family's solid is its longest side over a power of this, so that many solids
#: get the same grid and can share a tree.
_RUNG = math.sqrt(2)
#: A level function's first grid has this many cells on its longest side, times a power of two.
_COARSEST_FITTED = 8
#: That grid is not used if its cells would be over this many times longer than wide.
_MOST_STRETCH = 1.5
#: By dimension, the most cells along a side that a surface is fitted to. On more, it costs less to
#: clip a coarser surface than to evaluate the level.
_FINEST_FITTED = {2: 256, 3: 64}
#: The slope of u at the surface is taken to be up to this many times u over the thickness.
_STEEPNESS = 5
#: By dimension, the factor by which facets are more accurate for a stress, which feels their kinks.
_FINER_FOR_STRESS = {2: 50, 3: 4}
#: The bits that the key of a cell may take on one solid's grid. The rest of 63 count the solids.
_KEY_BITS = 54
#: The most times that a cell is halved.
_DEEPEST = 22
#: By how many cells the grid of an assembly begins lower and ends higher. They are irrational.
_MARGINS = -math.sqrt(2) / 20, math.sqrt(3) / 15
#: The measured memory of a facet's polygons, simplices and points while its cells are integrated.
_FACET_BYTES = 900


def accuracy_of(options: Options, element: Element) -> float:
    """The relative error that facets and quadrature are to allow. A fixed grid sets its own."""
    if options.cells is None:
        return options.tol
    most = max(options.cells) if isinstance(options.cells, tuple) else options.cells
    # The order of the grid's own error, h^(p + 1), kept between a tenth of `tol` and 1%.
    return min(max(2 / most ** (element.basis.order + 1), options.tol / 10), 1e-2)


def surfaces_of(
    family: Family,
    element: Element,
    options: Options,
    attempt: int,
    keeps_stress: bool,
    cells: tuple[int, ...] | None = None,
) -> list[Surface]:
    """The surface of each solid of the family, fitted to these `cells` where it can be.

    A later `attempt` is less exact, and less likely to pass through itself: from 2 on the surface
    is traced from the level function, and odd attempts do not restore creases.
    """
    solid, traced, sharpens = family.members[0], attempt >= FIRST_TRACED, attempt % 2 == 0
    # The facets may take 60% of the memory.
    accuracy, most = accuracy_of(options, element), int(0.6 * options.memory / _FACET_BYTES)
    if traced or not solid.has_facets:  # tracing is dear
        accuracy = max(accuracy, options.tol / 2)
    if keeps_stress and solid.voxel is None and (solid.has_facets or solid.dim == 2):
        accuracy /= _FINER_FOR_STRESS[solid.dim]
    # Moving the surface by s changes u by its slope times s. So the facets' mean distance from the
    # true surface may be this share of the thickness. Surfaces that miss it are made again.
    allowed, finer = accuracy / _STEEPNESS, {}
    facetting = Facetting(accuracy, most, options.device, sharpens, 1.5 * allowed, cells)
    surfaces = family.surfaces([facetting] * len(family.members), traced)
    for k, surface in enumerate(surfaces):
        if not len(surface.faces):
            raise GeometryError(EMPTY)
        overshoot = surface.roughness / (allowed * surface.measures.thickness)
        if overshoot > 1 and not surface.is_traced:
            # Ask for what the surface has achieved, with a slack of 1.5, tightened by the
            # overshoot.
            tol = accuracy * min(1.0, surface.error / (SHARE * accuracy) * 1.5) / overshoot
            finer[k] = facetting._replace(tol=tol)
    refined = family.among([*finer]).surfaces([*finer.values()], traced) if finer else []
    return [refined.pop(0) if k in finer else surface for k, surface in enumerate(surfaces)]


def _cells_to_fit(family: Family, options: Options) -> tuple[int, ...] | None:
    """The coarsest grid on the bounds of a level function, whose planes its surface should be
    traced on. None for other solids, and where no such grid suits."""
    if not family.members[0].family or options.box is not None:
        return None
    sides = family.bounds.diff(dim=0)[0].tolist()
    if (cells := options.fixed_cells(sides)) is not None:
        return cells if max(cells) <= _FINEST_FITTED[len(sides)] else None
    counts = [_COARSEST_FITTED * side / max(sides) for side in sides]
    cells = tuple(max(1, round(count)) for count in counts)
    stretches = [count / n for count, n in zip(counts, cells, strict=True)]
    return cells if max(stretches) <= _MOST_STRETCH * min(stretches) else None


def bytes_needed(
    fragments: float,
    cut: float,
    facets: int,
    element: Element,
    components: int,
    loads: int,
    terms: float = 2,
) -> float:
    """An estimate of the peak memory of a static solve, in bytes.

    fragments, cut: the number of all fragments, and of those that hold a part of the surface.
    facets: the number of facets of the surface.
    components, loads: the numbers of components of u, and of load cases.
    terms: the sets of weights on a cut cell. There is one for its inside, and one for a boundary
        condition, or 1 + d for a Dirichlet condition on a slanted surface.
    """
    word, dim = torch.float64.itemsize, element.dim
    weights, splines = element.points**dim * word, element.width**dim
    # A cut cell's mass matrix is kept in both precisions.
    masses = 1.5 * mass_entries(element.degree + 1, dim, element.nodes.device) * word
    # Each load case has a few copies of its field on every fragment, and the solver's vectors.
    fields = loads * components * (5 * splines + 20) * word
    # The weights, with a copy while they grow; and the indices of splines and neighbours.
    per_fragment = 1.5 * weights + 3 * (splines + 8 * dim) * word + fields
    # A cut cell keeps samples of the boundary's residual.
    samples = 4 * element.degree * (components**2 * (dim + 1) / 2 + loads * components + 8) * word
    # Large facets fall into a few pieces a cell.
    for_surface = (
        cut * (terms * (weights + masses) + samples) + max(facets, 2 * dim * cut) * _FACET_BYTES
    )
    return fragments * per_fragment + for_surface


@dataclass
class Plan:
    """The element and the first grid for one solid."""

    element: Element
    grid: Grid
    #: [2, d]: a box about the solid. The grid may reach past it, to keep its cells cubic or on the
    #: voxels.
    box: Tensor
    #: The most times that a cell may be halved.
    deepest: int
    #: Warnings for the report.
    notes: list[str] = field(default_factory=list)
    #: Whether the facets were traced on the planes of this grid, so that they need no clipping.
    is_fitted: bool = False
    #: The bytes that a solve on the first grid takes.
    need: float = 0.0
    #: Multiplies the error that an iterative solver may leave.
    solver_slack: float = 1.0

    @property
    def kind(self) -> Hashable:
        """Equal for solids that can stand side by side."""
        corners = self.grid.box.flatten().tolist()
        return self.element, self.grid.cells, self.is_fitted, *corners, *self.notes


class Planner:
    """Chooses the `Plan` for one solid. It works on the CPU, where its plans' tensors are too."""

    def __init__(
        self,
        surface: Surface,
        solid: Solid,
        element: Element,
        options: Options,
        forms: list[WeakForm],
    ) -> None:
        self.surface, self.solid, self.element, self.options = surface, solid, element, options
        self.form, self.loads, self.measures = forms[0], len(forms), surface.measures
        #: Whether a Dirichlet condition holds wherever no other is given.
        self.is_dirichlet = any(
            condition.on is None and condition.is_dirichlet for condition in self.form.conditions
        )
        bounds = solid.bounds.detach()
        box = options.box_about(bounds).cpu()
        if options.box is not None:  # The grid still ends at the solid's flat faces.
            box = bounds.where(
                box.new_tensor(solid.flat_faces(surface.vertices)).view(-1, 2).T > 0, box
            )
        lower, upper = box.new_tensor(self.measures.corners)
        self.box = torch.stack([box[0].minimum(lower), box[1].maximum(upper)])
        self.sides: list[float] = (self.box[1] - self.box[0]).tolist()

    def plan(self) -> Plan:
        plan = self._planned()
        steps = [side / n for side, n in zip(self.sides, plan.grid.cells, strict=True)]
        plan.is_fitted |= self.surface.lattice is not None
        if self.surface.assembly is not None:
            plan = _off_joints(plan, len(self.surface.assembly.volumes))
        return replace(plan, need=self._need(steps, plan.element))

    def _planned(self) -> Plan:
        if (cells := self.options.fixed_cells(self.sides)) is not None:
            return self._as_asked(cells)
        step = self._first_step()
        if self.solid.voxel is not None:
            return self._on_voxels(step, self.solid.voxel)
        # A side much shorter than a cell gets one that reaches past it.
        steps = [side / round(side / step) if side > 0.7 * step else step for side in self.sides]
        lower = self.box[0]
        if self.surface.lattice is not None:
            steps = self._on_lattice(step, self.surface.lattice)
        elif (voxel := modulus_voxel(self.form)) is not None:
            lower, steps = self._on_faces(step, *voxel)
        deepest = _KEY_BITS // self.solid.dim - math.ceil(math.log2(max(self.sides) / step + 1))
        return Plan(self.element, self._grid(lower, steps), self.box, min(deepest, _DEEPEST))

    def _counts(self, steps: list[float]) -> tuple[float, float]:
        """About how many cells with these sides are active, and how many are cut."""
        # Less 1e-6, so that rounding adds no cell to a side that takes a whole number of them.
        total = math.prod(math.ceil(a / b - 1e-6) for a, b in zip(self.sides, steps, strict=True))
        return self.measures.cells(steps, total)

    def _need(self, steps: list[float], element: Element) -> float:
        """The bytes that a solve on cells with these sides takes."""
        active, cut = self._counts(steps)
        sizes = self.form.components, self.loads, 2 + element.dim * self.is_dirichlet
        return bytes_needed(active, cut, len(self.surface.faces), element, *sizes)

    def _grid(self, lower: Tensor, steps: list[float]) -> Grid:
        """The grid from the corner `lower`, with just enough such cells to cover the box."""
        sizes = lower.new_tensor(steps)
        # Less 1e-6, so that rounding adds no cell.
        counts = ((self.box[1] - lower) / sizes - 1e-6).ceil()
        upper = (lower + counts * sizes).maximum(self.box[1])
        return Grid(torch.stack([lower, upper]), tuple(counts.long().tolist()))

    def _as_asked(self, cells: tuple[int, ...]) -> Plan:
        """The plan for the user's `cells`. If they do not fit in memory and no basis was asked for,
        it tries linear splines, half the cells, and both: the cells may have been chosen for a far
        lighter basis."""
        options, needs = self.options, []
        choices = [(cells, self.element)]
        if options.basis is None:
            linear = element_of(BSpline(1), self.solid.dim, options.device)
            halved = tuple(math.ceil(n / 2) for n in cells)
            choices += [(cells, linear), (halved, self.element), (halved, linear)]
        for counts, element in choices:
            needs.append(
                self._need([a / n for a, n in zip(self.sides, counts, strict=True)], element)
            )
            if needs[-1] <= options.memory:
                note = (
                    f"The cells that were asked for need {needs[0] / 1e9:.3g} GB, so splines of "
                    f"order {element.degree} on {' x '.join(map(str, counts))} were used. Raise "
                    "memory_gb to have them."
                )
                return Plan(element, Grid(self.box, counts), self.box, 0, [note] * (len(needs) > 1))
        raise options.too_large(cells, needs[0])

    def _first_step(self) -> float:
        """The side of the first grid's cells."""
        # The constants are for quadratic splines, 3 cells wide, and a `tol` of 1%. `looseness` is
        # `tol` in that unit, and `scale` allows for other widths.
        dim, looseness = self.solid.dim, min(self.options.tol, 3e-2) / 1e-2
        scale = (3 / self.element.width) ** dim
        wanted = _FIRST_CELLS[dim] / max(looseness, 3e-2) ** 0.5
        wanted = max(wanted, len(self.surface.faces) / _FACETS_A_CELL) * scale
        most = min(_MOST_FIRST_CELLS * scale, _MOST_FOR_THICKNESS[self.is_dirichlet] * wanted)
        longest = _LONGEST_STEP[self.is_dirichlet] * self.measures.thickness
        longest *= looseness ** (1 / 3)
        step = max(self.sides) / 2
        # Refine by 5% at a time, while the grid takes under 80% of the memory.
        while self._need([step / 1.05] * dim, self.element) < 0.8 * self.options.memory:
            count = self._counts([step] * dim)[0]
            if count >= most or (count >= wanted and step <= longest):
                break
            step /= 1.05
        rung = max(self.sides) / _RUNG ** round(math.log(max(self.sides) / step, _RUNG))
        fits = self._need([rung] * dim, self.element) < 0.8 * self.options.memory
        return rung if self.solid.family and fits else step

    def _on_lattice(self, step: float, lattice: tuple[int, ...]) -> list[float]:
        """The sides of the cells, near `step`, of a grid that shares its planes with the `lattice`
        of a fitted surface."""
        # A network's coarsest grid takes longer to refine to 1% than the next takes to solve. And
        # a batch of its shapes then falls into fewer trees.
        least = int(self.solid.is_costly and self.options.tol <= 1e-2)
        power = max(least, round(math.log2(max(self.sides) / step / _COARSEST_FITTED)))
        sizes = [x / n * max(lattice) for x, n in zip(self.sides, lattice, strict=True)]
        choices = [[x / (_COARSEST_FITTED << k) for x in sizes] for k in range(power, -1, -1)]
        fitting = (x for x in choices if self._need(x, self.element) < 0.8 * self.options.memory)
        return next(fitting, choices[-1])

    def _on_faces(self, step: float, corner: Tensor, sides: Tensor) -> tuple[Tensor, list[float]]:
        """The lower corner and the cells' sides, near `step`, of a grid that shares its planes with
        a `Field`. Its refinement then ends in cells of one modulus each. One of the field's voxels
        has this `corner` [d] and these `sides` [d]."""
        steps = sides * (step / sides).log2().round().exp2()
        if self._need(steps.tolist(), self.element) > self.options.memory:
            steps = 2 * steps
        units, lower = sides.minimum(steps), self.box[0]
        # A corner that is on a plane but for rounding stays where it is.
        below = corner + ((lower - corner) / units + 1e-4).floor() * units
        return below.where(below < lower - 1e-4 * units, lower), steps.tolist()

    def _on_voxels(self, step: float, sizes: tuple[float, ...]) -> Plan:
        """The plan for a scan whose voxels have these `sizes`. A cell is a power of two in voxels,
        near `step`."""
        dim, node = self.solid.dim, self.surface.node
        voxel, count = math.prod(sizes) ** (1 / dim), self.measures.volume / math.prod(sizes)
        # Past the finest cell, refinement would resolve the noise of the scan at great cost.
        finest = self.element.degree * voxel * (1 if count > 1e5 else 0.5 if count > 1e4 else 0.25)
        steps = [size * 2 ** round(math.log2(max(step, finest) / size)) for size in sizes]
        while self._need(steps, self.element) > self.options.memory and max(steps) < max(
            self.sides
        ):
            steps = [2 * size for size in steps]
        deepest = max(0, round(math.log2(math.prod(steps) ** (1 / dim) / finest)))
        # Planes through the voxels' centres cut no facet. Materials need them on the voxels' faces.
        is_uniform = not any(callable(modulus.datum.quantity) for modulus in self.form.moduli)
        is_coarse = all(a >= b * 2**deepest for a, b in zip(steps, sizes, strict=True))
        if node is None or not (is_uniform and is_coarse):
            return Plan(self.element, self._grid(self.box[0], steps), self.box, deepest)
        node = node.cpu()
        spacing = node.new_tensor(sizes)
        # The grid begins on a plane through that node, at least a quarter cell below the box.
        lower = node + ((self.box[0] - node) / spacing - 0.25).floor() * spacing
        return Plan(self.element, self._grid(lower, steps), self.box, deepest, is_fitted=True)


def _off_joints(plan: Plan, pieces: int) -> Plan:
    """The plan for an assembly. Its grid reaches a little past the solid, so that no joint lies in
    one of the planes: its two sides would be in different cells."""
    grid = plan.grid
    margins = grid.box.new_tensor(_MARGINS)[:, None] * grid.sides / grid.box.new_tensor(grid.cells)
    # The keys of cells must count the pieces too.
    deepest = (_KEY_BITS + 8 - pieces.bit_length()) // grid.dim - max(grid.cells).bit_length()
    return replace(
        plan, grid=Grid(grid.box + margins, grid.cells), deepest=min(plan.deepest, deepest)
    )


class PreparedSolid(NamedTuple):
    """A solid with its surface and its plan, ready to be cut and integrated."""

    solid: Solid
    surface: Surface
    plan: Plan


def prepare_solids(
    family: Family, forms: list[WeakForm], element: Element, options: Options, attempt: int = 0
) -> list[PreparedSolid]:
    """Make the surface and the plan of each solid. `attempt` is that of `surfaces_of`. Raises if a
    condition names a face of the bounds on which nothing flat lies."""
    # A traced surface may be flat where the solid only touches its bounds, so the geometry itself
    # is asked.
    conditions = (pair for form in reversed(forms) for pair in enumerate(form.conditions))
    named = [*{x.on: (k, x) for k, x in conditions if isinstance(x.on, str)}.values()]
    if named and not family.members[0].has_facets:
        like = family.bounds.to(options.device, torch.float64)
        are_flat = family.flat_faces(
            like, [FACES.index(str(condition.on)) for _, condition in named]
        )
        for (position, condition), is_flat in zip(named, are_flat, strict=True):
            if not is_flat:
                raise unmatched(position, condition)
    cells = None if isinstance(family, Divided) else _cells_to_fit(family, options)
    surfaces = surfaces_of(family, element, options, attempt, bool(forms[0].stress), cells)
    return [
        PreparedSolid(solid, surface, Planner(surface, solid, element, options, forms).plan())
        for solid, surface in zip(family.members, surfaces, strict=True)
    ]
