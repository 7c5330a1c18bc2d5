"""The facetted shapes of a lattice's cells, and from them its discrete problem on any grid."""

import math
from functools import cached_property

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.analytic.blocks import CELL, has_cell
from geometry_models.solid import Solid

from ...adaptivity.method import EMPTY
from ...adaptivity.options import IslandPolicy, Options
from ...fields.grid import Grid
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ..cut.space.element import Element
from .block import BlockForm
from .integration.data import CellData
from .integration.layout import Shape
from .period import FacettedCell, Period, grid_at
from .ranks import Segments
from .softening import Softening
from .space.axes import Axis

#: The bytes that are set aside for the dense inverses of the multigrid's coarsest level.
_INVERSE_BYTES = 4e8


class CellShapes:
    """What all grids of one lattice share: the shapes' surfaces, and the true cell's stiffness.

    Shapes that turn out to be empty are dropped from the layout. In all methods, `fluxes` is as in
    `Softening`.
    """

    def __init__(
        self, data: CellData, element: Element, options: Options, tracks_gradients: bool
    ) -> None:
        self.data, self.element, self.options = data, element, options
        self.tracks_gradients = tracks_gradients
        layout = self.layout = data.layout
        self.box = layout.block.cell_box.to(options.device)
        #: The lattice's plain cell at each rung. It remembers its surface for all shapes of it.
        self._plain = {x.rung: layout.block.cell(layout.thickness(x.rung)) for x in layout.shapes}
        self.cells: dict[Shape, FacettedCell] = {}
        for shape in list(layout.shapes):
            try:
                self.cells[shape] = self._facetted(shape)
            except GeometryError as error:
                if str(error) != EMPTY or len(layout.shapes) == 1:
                    raise
                layout.drop(shape)

    def _facetted(self, shape: Shape) -> FacettedCell:
        solid = Solid(self.layout.block.solid(shape.key, self._plain[shape.rung]))
        return FacettedCell(solid, self.element, self.options, bool(self.layout.form.stress))

    def first_grid(self) -> int:
        """The number in `grid_at` of the first grid, which suits the most common cell."""
        common = max(self.layout.kinds, key=lambda kind: math.prod(self.layout.lengths(kind)))
        return self.cells[self.layout.kinds[common][0]].first_grid(self.box, self.options.tol)

    @cached_property
    def softening(self) -> Softening | None:
        """None if the user has fixed the cells, or if no shape holds any of the lattice."""
        shapes = sorted(self.cells, key=lambda shape: shape.rung or 0)
        rungs = [shape.rung for shape in shapes if has_cell(shape.key)]
        if not rungs or self.options.cells is not None:
            return None
        # Faults in the supports show on any grid, and should not wait for the cell's tensor.
        coarse = grid_at(0, self.box, self.element.degree)
        self._block([self.data.forms] * len(shapes), coarse, 1.0, Progress(False))
        ends = [Shape(CELL, rung) for rung in dict.fromkeys((rungs[0], rungs[-1]))]
        plain = {shape.rung: self.cells.get(shape) or self._facetted(shape) for shape in ends}
        thickest = list({shape.key: self.cells[shape] for shape in shapes}.values())
        return Softening(self.layout, plain, thickest, self.options, self.tracks_gradients)

    @property
    def error(self) -> float:
        """The relative error of the facets and the true cell, which no finer grid removes."""
        facets = (cell.surface.error for cell in self.cells.values())
        return max(self.softening.error if self.softening else 0, *facets)

    def forms(self, grid: Grid, fluxes: Tensor | None) -> list[list[WeakForm]]:
        """The weak forms of each shape, softened for this grid."""
        if self.softening is None:
            return [self.data.forms] * len(self.cells)
        return self.softening.forms(self.data.forms, grid, fluxes)

    def block(
        self, grid: Grid, fluxes: Tensor | None, penalty_scale: float, progress: Progress
    ) -> BlockForm:
        """The discrete problem on a grid, with the whole correction of `Softening`."""
        with progress.timing("solver"):
            forms = self.forms(grid, fluxes)
        block = self._block(forms, grid, penalty_scale, progress)
        if self.softening is not None and self.layout.form.stress is not None:
            with progress.timing("solver"):
                for shape, ratio in self.softening.ratios(grid, fluxes).items():
                    block.relieve(shape, ratio, progress)
        return block

    def _block(
        self, forms: list[list[WeakForm]], grid: Grid, penalty_scale: float, progress: Progress
    ) -> BlockForm:
        cells = list(self.cells.values())
        period = Period(cells, grid, forms, self.options.tol, penalty_scale, progress)
        policy = self.options.islands.on_scan(any(x.solid.voxel for x in cells))
        with progress.timing("assembly"):
            return BlockForm(self.data, period, policy >= IslandPolicy.UNTOUCHED)

    def bytes_needed(self, grid: Grid, segments: Segments) -> float:
        """About how much memory a solve takes on this grid and at these ranks."""
        components, cells = self.layout.form.components, self.cells.values()
        axes = [Axis(along, self.box) for along in segments]
        shapes = sum(x.bytes_on(grid, components, len(self.data.forms)) for x in cells)
        # Splines outnumber the cells that carry them: by about 1.5, or 1.3 on a full grid.
        slots = min(1.5 * max(x.fragments_on(grid)[0] for x in cells), 1.3 * grid.count())
        # CG holds seven vectors, and the operator the cells' vectors, which are half as long again.
        vectors = 14 * math.prod(len(axis.owners) for axis in axes) * slots * components
        homogenised = 2 * (math.prod(axis.smooth.shape[1] for axis in axes) * components) ** 2
        return 0.4 * shapes + (vectors + homogenised) * torch.float64.itemsize + _INVERSE_BYTES
