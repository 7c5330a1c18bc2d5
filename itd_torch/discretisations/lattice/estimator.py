"""The error of a solution on two scales, from how it changes between solves.

Each solve has either a finer grid in the cell or higher ranks than the one before, so its change
tells the error of one of the two. A change is the largest relative one among the cells' means of u,
the energy, and the fluxes that were asked for. The errors of the data are known without a solve.
"""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from ...adaptivity.extrapolation import grid_error
from ...adaptivity.method import Approximation
from ...forms.quantities import raw_values
from .integration.data import CellData
from .ranks import tails
from .space.axes import Axis, resampled

#: A segment needs no higher rank once its tail is below this share of `tol`.
_TAIL_SHARE = 0.15
#: After the ranks were raised, their error is taken as this share of the change.
_LEFT = 0.6
#: A relative change of the energy counts by this factor, beside one of the field.
ENERGY_SHARE = 0.7
#: An energy is mere rounding below this share of what u would have if it varied across the block.
_ROUNDING = 1e-6


@dataclass
class OnLattice(Approximation):
    """A solution on one grid and at some ranks, with Q sample cells along each axis."""

    axes: list[Axis]
    step: float  # of the cell's grid
    x: Tensor  # the core, as one column
    means: Tensor  # [Q, Q, Q, m], of u less its offset
    volumes: Tensor  # [Q, Q, Q], of the solid that each sample cell stands for
    energy: float
    fluxes: Tensor  # those that the user asked for
    mean_fluxes: Tensor  # [m d, m d], from `Results.mean_fluxes`


class Errors:
    """The parts of the relative error, as far as the solves so far have shown them."""

    def __init__(self, data: CellData, tol: float) -> None:
        self.data, self.layout, self.tol = data, data.layout, tol
        #: The errors of the cell's grid and of the ranks. The latter is infinite until it is known.
        self.grid, self.ranks = 1.0, math.inf
        #: The errors of the data: between the sample cells, which higher ranks lower, and within a
        #: cell, which nothing does.
        self.misfit, self.model = 0.0, data.error_within_cells()
        self.tails: list[list[float]] = []
        self._coarser: OnLattice | None = None

    @property
    def largest_tail(self) -> float:
        return max(itertools.chain(*self.tails))

    @property
    def least_tail(self) -> float:
        """The tail from which on a segment is enriched. If the ranks miss a datum, the field cannot
        tell where, so all are."""
        # A datum counts as missed if its misfit is over half of `tol`, and over 1.5 times
        # the error of the data within the cells.
        return 0 if self.misfit > max(self.tol / 2, 1.5 * self.model) else _TAIL_SHARE * self.tol

    def look_at(self, now: OnLattice) -> None:
        """Update what a single solve tells."""
        self.tails = tails(now.axes, now.means, now.volumes)
        self.misfit = self.data.error_between_cells(now.axes)

    def compare(self, now: OnLattice, before: OnLattice | None, can_grow: bool) -> None:
        """Update what the change between two solves tells. `can_grow`: whether any rank would."""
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
        layout = self.layout
        earlier = resampled(
            before.means, [x.cells for x in before.axes], [x.cells.places for x in now.axes]
        )
        change, size = (
            float((x.square().sum(3) * now.volumes).sum()) for x in (now.means - earlier, now.means)
        )
        # A rigid motion has nothing but rounding for energy.
        moduli = (
            raw_values(q, layout.like, name)[0] * x.max() for (q, name), x in layout.form.moduli
        )
        length = float(layout.bounds.diff(dim=0).max())
        rounding = _ROUNDING * max(map(float, moduli)) * size / length**2
        energy = max(now.energy, before.energy, rounding, 1e-300)
        changes = [
            (change / max(size, 1e-300)) ** 0.5,
            ENERGY_SHARE * abs(now.energy - before.energy) / energy,
        ]
        if len(now.fluxes) and energy > rounding:
            largest = now.fluxes.abs().max().clamp_min(1e-300)
            changes.append(float((now.fluxes - before.fluxes).abs().max() / largest))
        return max(changes)
