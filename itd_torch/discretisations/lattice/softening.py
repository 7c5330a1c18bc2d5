"""A cell's grid is too stiff, and at the sharp joints of struts no affordable one is near enough.
So the lattice's modulus is lowered until the cell on its grid is as stiff as the true cell."""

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
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ..cut.space.element import Element
from .integration.layout import Layout
from .period import FacettedCell
from .periodic import Homogenisation, OnPeriod, inverse

#: Of `tol`, for the true cell's tensor.
_SHARE = 0.75


class Softening:
    """`cells` are the lattice's own, by their rungs: the thinnest and the thickest. `others` share
    their unknowns in the block."""

    def __init__(
        self,
        layout: Layout,
        cells: dict[int | None, FacettedCell],
        others: Sequence[FacettedCell],
        element: Element,
        options: Options,
        tracks_gradients: bool,
    ) -> None:
        options = replace(options, tol=_SHARE * options.tol, solver=None)
        form = replace(
            layout.form,
            source=tuple(x._replace(quantity=number(0)) for x in layout.form.source),
            eigenstrains=[],
        )
        self.layout, self.others, self.error = layout, others, 0.0
        self.methods = {
            rung: Homogenisation(form, cell, element, options, False)
            for rung, cell in cells.items()
        }
        for method in self.methods.values():
            (found,) = converge([method], Progress(False))
            if isinstance(found, ConvergenceError) and found.solution is not None:
                found = found.solution
            if isinstance(found, Exception):
                raise found
            method.tracks_gradients, self.error = (
                tracks_gradients,
                max(self.error, found.report.error_estimate),
            )

    @torch.no_grad()
    def _on(self, method: Homogenisation, grid: Grid) -> OnPeriod:
        return method.on(grid, Progress(False), [x for x in self.others if x is not method.cell])

    def _factor(self, method: Homogenisation, grid: Grid, fluxes: Tensor | None) -> Tensor:
        found = self._on(method, grid)
        if not found.is_kept.any():
            return number(1)
        coarse, true = (inverse(x) for x in (method.tensor_of(found), method.limit()))
        weights = found.tensor
        if fluxes is not None and fluxes.any():
            loads = method.gradients.flatten(1)
            weights = loads @ fluxes @ loads.T
        return (
            ((weights * coarse).sum() / (weights * true).sum().clamp_min(1e-300))
            .clamp(0.3, 1.1)
            .cpu()
        )

    def _between(self, ends: list[Tensor], rung: int | None) -> Tensor:
        low, high = (list(self.methods)[k] or 0 for k in (0, -1))
        return ends[0].lerp(ends[-1], ((rung or 0) - low) / max(1, high - low))

    def ratios(self, grid: Grid, fluxes: Tensor | None) -> dict[int, Tensor]:
        """One modulus cannot suit all strains. By the position of each of the lattice's own shapes,
        [R, R]: the true cell's tensor over that of the softened grid."""
        ends = [
            inverse(self._on(x, grid).tensor) @ x.limit() / self._factor(x, grid, fluxes)
            for x in self.methods.values()
        ]
        shapes = enumerate(self.layout.shapes)
        return {k: self._between(ends, rung) for k, (key, rung) in shapes if key == CELL}

    def forms(
        self, forms: Sequence[WeakForm], grid: Grid, fluxes: Tensor | None
    ) -> list[list[WeakForm]]:
        """For each shape. `fluxes` [m d, m d] sums the squares of the cells' mean fluxes, as far as
        they are known: the two cells then agree in energy under those."""
        factors = [self._factor(method, grid, fluxes) for method in self.methods.values()]
        found = []
        for key, rung in self.layout.shapes:
            value = self._between(factors, rung) if has_cell(key) else number(1)
            factor: Quantity = value
            if has_cell(key) and key != CELL and (rest := without_cell(key)):
                factor = partial(_outside, Solid(self.layout.block.region(rest)), grid, value)
            moduli = [
                x._replace(
                    datum=x.datum._replace(quantity=combined(torch.mul, x.datum.quantity, factor))
                )
                for x in forms[0].moduli
            ]
            found.append([replace(form, terms=moduli) for form in forms])
        return found


def _outside(solid: Solid, grid: Grid, factor: Tensor, points: Tensor) -> Tensor:
    """What is solid without the lattice keeps its modulus. That is one number in each of the grid's
    cells, since a jump within one would be dear."""
    counts = points.new_tensor(grid.cells)
    cells = (grid.places(points) * counts).floor().clamp_min(0).minimum(counts - 1)
    shares = (0.5 + solid.level(grid.world((cells + 0.5) / counts)) / grid.unit).clamp(0, 1)
    return 1 + (factor.to(points) - 1) * shares
