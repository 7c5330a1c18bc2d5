"""The first grid for a surface, how deep it may be refined, and the memory that it takes."""

import itertools
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.core.tracing import SHARE
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting, Surface

from ...problem.weak_form import WeakForm
from ...settings import BSpline
from ...space.cut.element import Element, element_of
from ...space.grid import Grid
from ..method import EMPTY
from ..options import Options

#: Active cells of the first grid, at a tolerance of 1e-2 and for quadratics, by dimension.
_FIRST_CELLS = {2: 150, 3: 600}
_MOST_FIRST_CELLS = 60_000
#: Each refinement clips the facets again, so a surface with many starts on a finer grid.
_FACETS_A_CELL = 30
#: The longest first step, in mean thicknesses of the solid.
_THICKNESSES = 2.2
_ROUGHNESS = 5
LAST_ATTEMPT = 2
#: Keys of cells must fit in 63 bits.
_KEY_BITS = 58
#: Measured: a facet's polygons, pieces and points, while its cells are integrated.
_FACET_BYTES = 900


def accuracy_of(options: Options, element: Element) -> float:
    """The relative error that facets and quadrature are to allow. A fixed grid sets its own."""
    if options.cells is None:
        return options.tol
    most = max(options.cells) if isinstance(options.cells, tuple) else options.cells
    return min(max(2 / most ** (element.basis.order + 1), options.tol / 10), 1e-2)


def surface_of(solid: Solid, element: Element, options: Options, attempt: int) -> Surface:
    """Each further `attempt` is less exact, and less likely to pass through itself."""
    traced, sharpens = attempt > 0, attempt < LAST_ATTEMPT
    accuracy, most = accuracy_of(options, element), int(0.6 * options.memory / _FACET_BYTES)
    surface = solid.surface(Facetting(accuracy, most, options.device, sharpens), traced=traced)
    if not len(surface.faces):
        raise GeometryError(EMPTY)
    # u may rise within half the thickness, so the walls' places matter by that measure.
    excess = _ROUGHNESS * surface.roughness / (accuracy * surface.measures.thickness)
    if excess > 1:
        finer = accuracy * min(1.0, surface.error / (SHARE * accuracy) * 1.5) / excess
        surface = solid.surface(Facetting(finer, most, options.device, sharpens), traced=traced)
    return surface


def bytes_needed(
    fragments: float, cut: float, facets: int, element: Element, components: int, loads: int
) -> float:
    """For so many fragments, of which `cut` hold a part of the surface."""
    double, dim = torch.float64.itemsize, element.dim
    weights = element.points**dim * double
    # The cell's weights, those of two terms, and a copy while they grow; and its loads.
    own = 4 * weights + 3 * loads * components * element.width**dim * double
    # A fragment brings about 1.5 splines, each with a row in the stencil and one in the matrix.
    row = (2 * element.width - 1) ** dim * components**2 * (double + torch.int32.itemsize)
    splines = 1.5 * (2 * row + 12 * loads * components * double)
    # A held wall has a term for each derivative, and large facets fall into a few pieces a cell.
    walls = cut * (dim + 1) * components**2 * weights + max(facets, 2 * dim * cut) * _FACET_BYTES
    return fragments * (own + splines) + walls


@dataclass
class Plan:
    element: Element
    grid: Grid
    #: About the solid. The grid may reach past it, to keep its cells cubic or on the voxels.
    box: Tensor
    deepest: int
    thickness: float
    notes: list[str] = field(default_factory=list)
    is_fitted: bool = False


def make_plan(
    surface: Surface, solid: Solid, element: Element, options: Options, forms: list[WeakForm]
) -> Plan:
    form, loads = forms[0], len(forms)
    bounds, dim = solid.bounds.detach().to(surface.vertices), solid.dim
    box = options.box_about(bounds)
    if options.box is not None:  # the grid still ends at flat boundary
        box = bounds.where(box.new_tensor(solid.flat_faces(box)).view(-1, 2).T > 0, box)
    box = torch.stack(
        [box[0].minimum(surface.vertices.amin(0)), box[1].maximum(surface.vertices.amax(0))]
    )
    sides, facets, measures = (box[1] - box[0]).tolist(), len(surface.faces), surface.measures
    volume, thickness = measures.volume, measures.thickness

    def cut(steps: list[float]) -> float:
        return sum(a * b for a, b in zip(steps, measures.shadows, strict=True)) / math.prod(steps)

    def active(steps: list[float]) -> float:
        counts = (math.ceil(side / step - 1e-6) for side, step in zip(sides, steps, strict=True))
        return min(math.prod(counts), volume / math.prod(steps) + cut(steps) / 2)

    def need(steps: list[float], element: Element = element) -> float:
        count = active(steps)
        return bytes_needed(
            count, min(count, 0.7 * cut(steps)), facets, element, form.components, loads
        )

    if (cells := options.fixed_cells(sides)) is not None:
        # A grid that was chosen for a first-order lattice, as it was in release 1, must still do.
        linear = element_of(BSpline(1), dim, options.device)
        elements = [element] if options.basis else [element, linear]
        halved = tuple(math.ceil(n / 2) for n in cells)
        needs = []
        for counts, choice in itertools.product([cells, halved][: len(elements)], elements):
            needs.append(need([side / n for side, n in zip(sides, counts, strict=True)], choice))
            if needs[-1] <= options.memory:
                note = (
                    f"The cells that were asked for need {needs[0] / 1e9:.3g} GB, so splines of "
                    f"order {choice.degree} on {' x '.join(map(str, counts))} were used. Raise "
                    "memory_gb to have them."
                )
                return Plan(choice, Grid(box, counts), box, 0, thickness, [note] * (len(needs) > 1))
        raise options.too_large(cells, needs[0])

    scale = (3 / element.width) ** dim
    wanted = _FIRST_CELLS[dim] * (1e-2 / min(max(options.tol, 3e-4), 3e-2)) ** 0.5
    wanted = max(wanted, facets / _FACETS_A_CELL) * scale
    # Between held walls u is a parabola, which a curved wall bends within each cell.
    is_held = form.walls[-1].on is None and form.walls[-1].is_held
    thicknesses = (
        _THICKNESSES * (min(options.tol, 3e-2) / 1e-2) ** (1 / 3) / (2.55 if is_held else 1)
    )
    step = max(sides) / 2
    while (
        need([step / 1.05] * dim) < options.memory
        and (count := active([step] * dim)) < _MOST_FIRST_CELLS * scale
    ):
        if count >= wanted and step <= thicknesses * thickness:
            break
        step /= 1.05
    deepest = _KEY_BITS // dim - math.ceil(math.log2(max(sides) / step + 1))
    # A side much shorter than a cell gets one that reaches past it.
    steps = [side / round(side / step) if side > 0.7 * step else step for side in sides]
    if solid.voxel is not None:
        voxel = math.prod(solid.voxel) ** (1 / dim)
        # Past the finest cell, refinement would resolve the noise of the scan at great cost.
        finest = (
            element.degree
            * voxel
            * (1 if volume > 1e5 * voxel**dim else 0.5 if volume > 1e4 * voxel**dim else 0.25)
        )
        steps = [size * 2 ** round(math.log2(max(step, finest) / size)) for size in solid.voxel]
        while need(steps) > options.memory and max(steps) < max(sides):
            steps = [2 * size for size in steps]
        deepest = max(0, round(math.log2(math.prod(steps) ** (1 / dim) / finest)))
    # Planes through the voxels' centres cut no facet. Materials need them on the voxels' faces.
    lower, is_fitted = box[0], False
    if (
        solid.voxel is not None
        and surface.node is not None
        and not any(callable(m.datum.quantity) for m in form.moduli)
    ):
        is_fitted = all(
            step >= size * 2**deepest for step, size in zip(steps, solid.voxel, strict=True)
        )
        if is_fitted:
            sizes = box.new_tensor(solid.voxel)
            lower = surface.node + ((lower - surface.node) / sizes - 0.25).floor() * sizes
    counts = ((box[1] - lower) / box.new_tensor(steps) - 1e-6).ceil()
    upper = (lower + counts * box.new_tensor(steps)).maximum(box[1])
    grid = Grid(torch.stack([lower, upper]), tuple(counts.long().tolist()))
    return Plan(element, grid, box, min(deepest, 22), thickness, is_fitted=is_fitted)
