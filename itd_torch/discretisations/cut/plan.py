"""The first grid for a surface, how deep it may be refined, and the memory that it takes."""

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

from ...adaptivity.method import EMPTY
from ...adaptivity.options import Options
from ...fields.grid import Grid
from ...forms.regions import FACES
from ...forms.weak_form import WeakForm, unmatched
from ...kernels.products import mass_entries
from ...settings import BSpline
from .space.element import Element, element_of

#: Active cells of the first grid, at a tolerance of 1e-2 and for quadratics, by dimension.
_FIRST_CELLS = {2: 150, 3: 600}
_MOST_FIRST_CELLS = 60_000
#: Each refinement clips the facets again, so a surface with many starts on a finer grid.
_FACETS_A_CELL = 30
#: The longest first step at a tolerance of 1e-2, in mean thicknesses of the solid. Between held
#: walls u is a parabola, which a curved wall bends within each cell, so they get the second.
_THICKNESSES = 2.2, 0.97
#: A flat plate needs no such step, so it may multiply the cells by this much at most.
_MOST_FOR_THICKNESS = 5, 25
#: The first steps of a family's solids are powers of this apart, so that they share few trees.
_RUNG = math.sqrt(2)
#: The slope of u at a wall may be this many times its size over the thickness.
_ROUGHNESS = 5
#: The stress at a wall feels the kinks between its facets.
_FINER_FOR_STRESS = {2: 50, 3: 4}
#: Keys of cells must fit in 63 bits, with those of many solids.
_KEY_BITS, _DEEPEST = 54, 22
#: Measured: a facet's polygons, pieces and points, while its cells are integrated.
_FACET_BYTES = 900


def accuracy_of(options: Options, element: Element) -> float:
    """The relative error that facets and quadrature are to allow. A fixed grid sets its own."""
    if options.cells is None:
        return options.tol
    most = max(options.cells) if isinstance(options.cells, tuple) else options.cells
    return min(max(2 / most ** (element.basis.order + 1), options.tol / 10), 1e-2)


def surfaces_of(
    family: Family, element: Element, options: Options, attempt: int, keeps_stress: bool
) -> list[Surface]:
    """Each further `attempt` is less exact, and less likely to pass through itself."""
    solid, traced, sharpens = family.members[0], attempt > 1, attempt % 2 == 0
    accuracy, most = accuracy_of(options, element), int(0.6 * options.memory / _FACET_BYTES)
    if traced or not solid.has_facets:  # tracing is dear
        accuracy = max(accuracy, options.tol / 2)
    if keeps_stress and solid.voxel is None and (solid.has_facets or solid.dim == 2):
        accuracy /= _FINER_FOR_STRESS[solid.dim]
    # u may rise within half the thickness, so the walls' places matter by that measure.
    allowed, finer = accuracy / _ROUGHNESS, {}
    facetting = Facetting(accuracy, most, options.device, sharpens, 1.5 * allowed)
    found = family.surfaces([facetting] * len(family.members), traced)
    for k, surface in enumerate(found):
        if not len(surface.faces):
            raise GeometryError(EMPTY)
        excess = surface.roughness / (allowed * surface.measures.thickness)
        if excess > 1 and not surface.is_traced:
            tol = accuracy * min(1.0, surface.error / (SHARE * accuracy) * 1.5) / excess
            finer[k] = facetting._replace(tol=tol)
    again = family.among([*finer]).surfaces([*finer.values()], traced) if finer else []
    return [again.pop(0) if k in finer else surface for k, surface in enumerate(found)]


def bytes_needed(
    fragments: float,
    cut: float,
    facets: int,
    element: Element,
    components: int,
    loads: int,
    terms: float = 2,
) -> float:
    """For so many fragments, of which `cut` hold a part of the surface. Each of those has so many
    `terms`: its inside, and one for a wall, or 1 + d for a wall that is held and slanted."""
    double, dim = torch.float64.itemsize, element.dim
    weights, splines = element.points**dim * double, element.width**dim
    # A cut cell's mass matrix is kept in both precisions.
    masses = 1.5 * mass_entries(element.degree + 1, dim, element.nodes.device) * double
    # Each load has its field on every fragment a few times, its stress, and the solver's vectors.
    fields = loads * components * (5 * splines + 20) * double
    # The weights, with a copy while they grow; and the numbers of its splines and its neighbours.
    own = 1.5 * weights + 3 * (splines + 8 * dim) * double + fields
    # A cut cell keeps samples of its wall's residual.
    samples = 4 * element.degree * (components**2 * (dim + 1) / 2 + loads * components + 8) * double
    # Large facets fall into a few pieces a cell.
    walls = cut * (terms * (weights + masses) + samples) + max(facets, 2 * dim * cut) * _FACET_BYTES
    return fragments * own + walls


@dataclass
class Plan:
    element: Element
    grid: Grid
    #: About the solid. The grid may reach past it, to keep its cells cubic or on the voxels.
    box: Tensor
    deepest: int
    notes: list[str] = field(default_factory=list)
    is_fitted: bool = False
    #: The memory for its first grid.
    need: float = 0.0

    @property
    def kind(self) -> Hashable:
        """Equal for solids that can stand side by side."""
        return self.element, self.grid.cells, *self.grid.box.flatten().tolist(), *self.notes


class Planner:
    """It works on the host, and so do its plans."""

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
        self.is_dirichlet = any(
            wall.on is None and wall.is_dirichlet for wall in self.form.conditions
        )
        bounds = solid.bounds.detach()
        box = options.box_about(bounds).cpu()
        if options.box is not None:  # the grid still ends at flat boundary
            box = bounds.where(
                box.new_tensor(solid.flat_faces(surface.vertices)).view(-1, 2).T > 0, box
            )
        lower, upper = box.new_tensor(self.measures.corners)
        self.box = torch.stack([box[0].minimum(lower), box[1].maximum(upper)])
        self.sides: list[float] = (self.box[1] - self.box[0]).tolist()

    def plan(self) -> Plan:
        plan = self._planned()
        steps = [side / n for side, n in zip(self.sides, plan.grid.cells, strict=True)]
        return replace(plan, need=self._need(steps, plan.element))

    def _planned(self) -> Plan:
        if (cells := self.options.fixed_cells(self.sides)) is not None:
            return self._as_asked(cells)
        step = self._first_step()
        if self.solid.voxel is not None:
            return self._on_voxels(step, self.solid.voxel)
        # A side much shorter than a cell gets one that reaches past it.
        steps = [side / round(side / step) if side > 0.7 * step else step for side in self.sides]
        deepest = _KEY_BITS // self.solid.dim - math.ceil(math.log2(max(self.sides) / step + 1))
        return Plan(self.element, self._grid(self.box[0], steps), self.box, min(deepest, _DEEPEST))

    def _counts(self, steps: list[float]) -> tuple[float, float]:
        every = math.prod(math.ceil(a / b - 1e-6) for a, b in zip(self.sides, steps, strict=True))
        return self.measures.cells(steps, every)

    def _need(self, steps: list[float], element: Element) -> float:
        active, cut = self._counts(steps)
        sizes = self.form.components, self.loads, 2 + element.dim * self.is_dirichlet
        return bytes_needed(active, cut, len(self.surface.faces), element, *sizes)

    def _grid(self, lower: Tensor, steps: list[float]) -> Grid:
        sizes = lower.new_tensor(steps)
        counts = ((self.box[1] - lower) / sizes - 1e-6).ceil()
        upper = (lower + counts * sizes).maximum(self.box[1])
        return Grid(torch.stack([lower, upper]), tuple(counts.long().tolist()))

    def _as_asked(self, cells: tuple[int, ...]) -> Plan:
        """Programs may have cells that were chosen for a far lighter basis, and must still run."""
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
        dim, looseness = self.solid.dim, min(self.options.tol, 3e-2) / 1e-2
        scale = (3 / self.element.width) ** dim
        wanted = _FIRST_CELLS[dim] / max(looseness, 3e-2) ** 0.5
        wanted = max(wanted, len(self.surface.faces) / _FACETS_A_CELL) * scale
        most = min(_MOST_FIRST_CELLS * scale, _MOST_FOR_THICKNESS[self.is_dirichlet] * wanted)
        longest = _THICKNESSES[self.is_dirichlet] * self.measures.thickness
        longest *= looseness ** (1 / 3)
        step = max(self.sides) / 2
        while self._need([step / 1.05] * dim, self.element) < 0.8 * self.options.memory:
            count = self._counts([step] * dim)[0]
            if count >= most or (count >= wanted and step <= longest):
                break
            step /= 1.05
        rung = max(self.sides) / _RUNG ** round(math.log(max(self.sides) / step, _RUNG))
        fits = self._need([rung] * dim, self.element) < 0.8 * self.options.memory
        return rung if self.solid.family and fits else step

    def _on_voxels(self, step: float, sizes: tuple[float, ...]) -> Plan:
        """Cells are a power of two in voxels."""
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
        lower = node + ((self.box[0] - node) / spacing - 0.25).floor() * spacing
        return Plan(self.element, self._grid(lower, steps), self.box, deepest, is_fitted=True)


class PreparedSolid(NamedTuple):
    """A solid, ready to be integrated."""

    solid: Solid
    surface: Surface
    plan: Plan


def prepare_solids(
    family: Family, forms: list[WeakForm], element: Element, options: Options, attempt: int = 0
) -> list[PreparedSolid]:
    # A traced surface may be flattened where it only touches the bounds.
    walls = (pair for form in reversed(forms) for pair in enumerate(form.conditions))
    named = [*{x.on: (k, x) for k, x in walls if isinstance(x.on, str)}.values()]
    if named and not family.members[0].has_facets:
        like = family.bounds.to(options.device, torch.float64)
        are_flat = family.flat_faces(like, [FACES.index(str(wall.on)) for _, wall in named])
        for (position, wall), is_flat in zip(named, are_flat, strict=True):
            if not is_flat:
                raise unmatched(position, wall)
    surfaces = surfaces_of(family, element, options, attempt, bool(forms[0].stress))
    return [
        PreparedSolid(solid, surface, Planner(surface, solid, element, options, forms).plan())
        for solid, surface in zip(family.members, surfaces, strict=True)
    ]
