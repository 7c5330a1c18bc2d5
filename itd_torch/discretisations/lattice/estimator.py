"""The error of a solution on two scales: of the cell's grid, of the ranks, and of the data."""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from geometry_models.support.tensors import uniform

from ...adaptivity.method import Approximation
from ...forms.quantities import raw_values
from .integration.data import CellData
from .period import grid_error
from .ranks import data_misfit, tails
from .space.axes import Axis, along_indices

#: Of `tol`: a segment whose highest degrees hold less needs no more.
TAIL_SHARE = 0.15
#: What is left after ranks were raised, as a share of the change; and of a datum's misfit.
_LEFT, _MISFIT = 0.6, 0.5
#: The error of the energy counts so much, beside that of the field.
ENERGY_SHARE = 0.7
#: Of the energy that a field of its size has if it changes across the block.
_ROUNDING = 1e-6


@dataclass
class OnLattice(Approximation):
    axes: list[Axis]
    step: float  # of the cell's grid
    x: Tensor
    means: Tensor
    volumes: Tensor
    energy: float
    fluxes: Tensor
    mean_fluxes: Tensor


class Errors:
    """All are relative. That of the `ranks` is infinite until it is known."""

    def __init__(self, data: CellData, tol: float) -> None:
        self.data, self.layout, self.tol = data, data.layout, tol
        self.grid, self.ranks, self.misfit, self.model = 1.0, math.inf, 0.0, self._of_model()
        self.tails: list[list[float]] = []
        self._coarser: OnLattice | None = None

    def _of_model(self) -> float:
        """A cell has the thickness of its middle, and polynomials for data."""
        layout, like = self.layout, self.layout.like
        places = uniform(4096, 3, seed=16, like=like) * like.new_tensor(layout.block.counts)
        misfits = (self.data.misfit(function, places) for function in self.data.functions)
        found = _MISFIT * max(misfits, default=0.0)
        if layout.block.grading is not None:
            rungs = layout.rungs_at(places) - layout.rungs_at(places.floor() + 0.5)
            found += 2 * float(rungs.square().mean()) * math.log(layout.ratio) ** 2
        return found

    @property
    def largest_tail(self) -> float:
        return max(itertools.chain(*self.tails))

    @property
    def least_tail(self) -> float:
        """That earns a segment more ranks. Where a datum is missed, the field cannot tell which."""
        return 0 if self.misfit > max(self.tol / 2, 1.5 * self.model) else TAIL_SHARE * self.tol

    def look_at(self, now: OnLattice) -> None:
        self.tails = tails(now.axes, now.means, now.volumes)
        self.misfit = _MISFIT * data_misfit(now.axes, self.data)

    def compare(self, now: OnLattice, before: OnLattice | None, can_grow: bool) -> None:
        if before is not None and now.step == before.step:
            self.ranks = _LEFT * self._change(now, before)
        elif before is not None:
            change = self._change(now, before)
            self.grid = grid_error([before.step, now.step], [change])
            # Softened grids differ by chance too, so one that is twice as coarse tells more.
            if self._coarser is not None:
                self.grid = min(self.grid, max(self._change(now, self._coarser), change))
            self._coarser = replace(before, x=before.x[:0].clone())
        if not can_grow:
            self.ranks = min(self.ranks, self.largest_tail)

    def _change(self, now: OnLattice, before: OnLattice) -> float:
        layout, pairs = self.layout, zip(before.axes, now.axes, strict=True)
        old = along_indices(before.means, [old.cells.at(new.cells.places) for old, new in pairs])
        change, size = (
            float((x.square().sum(3) * now.volumes).sum()) for x in (now.means - old, now.means)
        )
        # A rigid motion has nothing but rounding for energy.
        moduli = (
            raw_values(q, layout.like, name)[0] * x.max() for (q, name), x in layout.form.moduli
        )
        length = float(layout.block.geometry.bounds.detach().diff(dim=0).max())
        rounding = _ROUNDING * max(map(float, moduli)) * size / length**2
        energy = max(now.energy, before.energy, rounding, 1e-300)
        found = [
            (change / max(size, 1e-300)) ** 0.5,
            ENERGY_SHARE * abs(now.energy - before.energy) / energy,
        ]
        if len(now.fluxes) and energy > rounding:
            largest = now.fluxes.abs().max().clamp_min(1e-300)
            found.append(float((now.fluxes - before.fluxes).abs().max() / largest))
        return max(found)
