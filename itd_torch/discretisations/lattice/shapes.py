"""The different cells of a lattice, and its problem on any grid for them."""

import math
from functools import cached_property

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.analytic.blocks import CELL, has_cell
from geometry_models.solid import Solid

from ...adaptivity.method import EMPTY
from ...adaptivity.options import Options
from ...fields.grid import Grid
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ..cut.space.element import Element
from .block import BlockForm
from .integration.data import CellData
from .integration.layout import Shape
from .period import FacettedCell, Period, bytes_of, first_rung, fragments_on, grid_at
from .softening import Softening
from .space.axes import Axis

#: For the dense inverses of the coarsest level.
_PLACE_BYTES = 4e8


class CellShapes:
    def __init__(
        self, data: CellData, element: Element, options: Options, tracks_gradients: bool
    ) -> None:
        self.data, self.layout, self.element, self.options, self.tracks_gradients = (
            data,
            data.layout,
            element,
            options,
            tracks_gradients,
        )
        layout, self.box = self.layout, data.layout.block.cell_box.to(options.device)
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

    @property
    def first_rung(self) -> int:
        """Of the grids, by the cell that is most common."""
        common = max(self.layout.kinds, key=lambda kind: math.prod(self.layout.lengths(kind)))
        return first_rung(self.cells[self.layout.kinds[common][0]], self.box, self.options.tol)

    @cached_property
    def softening(self) -> Softening | None:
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
        return Softening(
            self.layout, plain, thickest, self.element, self.options, self.tracks_gradients
        )

    @property
    def error(self) -> float:
        """That of the cells themselves, which no grid of the block removes."""
        facets = (cell.surface.error for cell in self.cells.values())
        return max(self.softening.error if self.softening else 0, *facets)

    def forms(self, grid: Grid, fluxes: Tensor | None) -> list[list[WeakForm]]:
        if self.softening is None:
            return [self.data.forms] * len(self.cells)
        return self.softening.forms(self.data.forms, grid, fluxes)

    def block(
        self, grid: Grid, fluxes: Tensor | None, penalty_scale: float, progress: Progress
    ) -> BlockForm:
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
        period = Period(cells, grid, forms, self.element, self.options.tol, penalty_scale, progress)
        with progress.timing("assembly"):
            return BlockForm(
                self.data, period, self.options.drops_islands or any(x.solid.voxel for x in cells)
            )

    def bytes_needed(self, grid: Grid, axes: list[Axis]) -> float:
        count, double, cells = (
            self.layout.form.components,
            torch.float64.itemsize,
            self.cells.values(),
        )
        own = sum(bytes_of(x, grid, self.element, count, len(self.data.forms)) for x in cells)
        slots = min(1.5 * max(fragments_on(cell, grid)[0] for cell in cells), 1.3 * grid.count())
        # Conjugate gradients hold seven vectors, and the cells' own are half as long again.
        vectors = 14 * math.prod(len(axis.owners) for axis in axes) * slots * count * double
        smooth = math.prod(axis.smooth.shape[1] for axis in axes) * count
        return 0.4 * own + vectors + 2 * smooth**2 * double + _PLACE_BYTES
