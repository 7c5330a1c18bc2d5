"""A correction that gives the cell on a coarse grid the stiffness of the true cell.

A cell's grid is too stiff, and at the sharp joints of struts no affordable one is near enough. So
the true effective tensor C is found first, on a single period. Let C_h be that on the block's grid,
and W the sum of the squares of the cells' mean fluxes. The lattice's moduli are multiplied by

    f = (W : C_h^-1) / (W : C^-1),

so that both cells have the same energy under those fluxes. In elasticity one factor cannot suit all
strains, and `BlockForm.relieve` makes up the remaining ratio (f C_h)^-1 C.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.analytic.blocks import CELL, has_cell, without_cell
from geometry_models.solid import Solid

from ...adaptivity.loop import converge
from ...adaptivity.options import Options
from ...errors import ConvergenceError
from ...fields.grid import Grid
from ...forms.quantities import Quantity, combined, number
from ...forms.weak_form import Term, WeakForm
from ...progress import Progress
from .integration.layout import Layout
from .period import FacettedCell
from .periodic import Homogenisation, OnPeriod, inverse

#: The true cell's tensor is found to this share of `tol`.
_SHARE = 0.75


class Softening:
    """The correction of one lattice, for any grid.

    `cells` are the lattice's plain cells by their rungs: the thinnest and the thickest, between
    which all is interpolated. `others` are the shapes that share their unknowns in the block.
    In all methods, `fluxes` [m d, m d] is W. Before a first solve it is None, and C_h stands in.
    """

    def __init__(
        self,
        layout: Layout,
        cells: dict[int | None, FacettedCell],
        others: Sequence[FacettedCell],
        options: Options,
        tracks_gradients: bool,
    ) -> None:
        self.layout, self.others = layout, others
        #: The largest relative error of the true tensors.
        self.error = 0.0
        options = replace(options, tol=_SHARE * options.tol, solver=None)
        form = replace(
            layout.form,
            source=tuple(x._replace(quantity=number(0)) for x in layout.form.source),
            eigenstrains=[],
        )
        self.methods = {rung: Homogenisation(form, x, options, False) for rung, x in cells.items()}
        for method in self.methods.values():
            (outcome,) = converge([method], Progress(False))
            # A tensor that misses its tolerance still serves, and its error is counted.
            if isinstance(outcome, ConvergenceError) and outcome.solution is not None:
                outcome = outcome.solution
            if isinstance(outcome, Exception):
                raise outcome
            method.tracks_gradients = tracks_gradients
            self.error = max(self.error, outcome.report.error_estimate)

    @torch.no_grad()
    def _on(self, method: Homogenisation, grid: Grid) -> OnPeriod:
        """A cell's solution on the block's grid, whose tensor is C_h."""
        return method.on(grid, Progress(False), [x for x in self.others if x is not method.cell])

    def _factor(self, method: Homogenisation, grid: Grid, fluxes: Tensor | None) -> Tensor:
        """The factor f of one cell, held between 0.3 and 1.1."""
        on_grid = self._on(method, grid)
        if not on_grid.is_kept.any():
            return number(1)
        weights, gradients = on_grid.tensor, method.gradients.flatten(1)
        if fluxes is not None and fluxes.any():
            weights = gradients @ fluxes @ gradients.T
        coarse, true = (
            (weights * inverse(x)).sum() for x in (method.tensor_of(on_grid), method.limit())
        )
        return (coarse / true.clamp_min(1e-300)).clamp(0.3, 1.1).cpu()

    def _between(self, ends: list[Tensor], rung: int | None) -> Tensor:
        """Interpolate to a rung, from the values at the thinnest and the thickest cell."""
        low, high = (list(self.methods)[k] or 0 for k in (0, -1))
        return ends[0].lerp(ends[-1], ((rung or 0) - low) / max(1, high - low))

    def ratios(self, grid: Grid, fluxes: Tensor | None) -> dict[int, Tensor]:
        """The remaining ratio [R, R] of each plain shape of the lattice, by the shape's number."""
        ends = [
            inverse(self._on(x, grid).tensor) @ x.limit() / self._factor(x, grid, fluxes)
            for x in self.methods.values()
        ]
        shapes = enumerate(self.layout.shapes)
        return {k: self._between(ends, rung) for k, (key, rung) in shapes if key == CELL}

    def forms(
        self, forms: Sequence[WeakForm], grid: Grid, fluxes: Tensor | None
    ) -> list[list[WeakForm]]:
        """For each shape, the `forms` with softened moduli."""
        factors = [self._factor(method, grid, fluxes) for method in self.methods.values()]
        by_shape = []
        for key, rung in self.layout.shapes:
            value = self._between(factors, rung) if has_cell(key) else number(1)
            factor: Quantity = value
            if has_cell(key) and (rest := without_cell(key)):
                factor = partial(_only_outside, Solid(self.layout.block.region(rest)), grid, value)
            moduli = [
                Term(datum._replace(quantity=combined(torch.mul, datum.quantity, factor)), tensor)
                for datum, tensor in forms[0].moduli
            ]
            by_shape.append([replace(form, terms=moduli) for form in forms])
        return by_shape


def _only_outside(solid: Solid, grid: Grid, factor: Tensor, points: Tensor) -> Tensor:
    """[N]: `factor` outside a solid such as a face sheet, and 1 within it.

    It is constant in each box of the grid, since a jump within one would be costly to integrate.
    """
    counts = points.new_tensor(grid.cells)
    cells = (grid.places(points) * counts).floor().clamp_min(0).minimum(counts - 1)
    shares = (0.5 + solid.level(grid.world((cells + 0.5) / counts)) / grid.unit).clamp(0, 1)
    return 1 + (factor.to(points) - 1) * shares
