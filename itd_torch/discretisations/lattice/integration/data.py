"""Data that differ from cell to cell, as sums of polynomials within a cell.

A source, a boundary value or an eigenstrain f is interpolated at 2^3 or 3^3 nodes x_k of each cell:

    f(x) = sum over k of f(x_k) l_k(x).

The Lagrange polynomials l_k are the same in all cells, so each one's load is integrated only once,
as a form of its own. A cell's load is the sum of those R forms' loads, with the factors f(x_k).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.tensors import grid_points, uniform

from ....errors import HighRankError
from ....forms.quantities import nearest_to_zero, number, raw_values
from ....forms.weak_form import AreaMoments, Datum, WeakForm
from ...cut.space.element import nodal_polynomials
from ..space.axes import Axis, factors_at
from .layout import Layout

#: In blocks with fewer cells along a side, data are quadratic within a cell, and otherwise linear.
_FEW = 16
#: The number of random places at which an interpolation is checked.
_PROBES = 4096
#: Where a datum stands: the name of its field, the position of its boundary condition if it is in
#: one, and its component.
Entry = tuple[str, int | None, int]


class CellData:
    """The first of `forms` has all the data that are numbers. Each other form has one polynomial
    in the place of one varying datum, and no other load."""

    def __init__(self, layout: Layout) -> None:
        form, self.layout = layout.form, layout
        #: The number of nodes along each axis, and their places [count^3, 3] in a cell.
        self.count = 3 if min(layout.block.counts) < _FEW else 2
        self.nodes = grid_points([layout.like.new_tensor(range(self.count)) / (self.count - 1)] * 3)
        loads: dict[Entry, Datum] = {("source", None, c): x for c, x in enumerate(form.source)}
        for (k, condition), name in itertools.product(
            enumerate(form.conditions), ("value", "supply")
        ):
            loads |= {(name, k, c): x for c, x in enumerate(getattr(condition, name))}
        # A total, such as a moment, is spread unevenly though it is given as a number.
        totals = {k for k, condition in enumerate(form.conditions) if condition.from_totals}
        self.varying = {
            key: x for key, x in loads.items() if callable(x.quantity) or key[1] in totals
        }
        # Even uniform eigenstrains get their own forms, for the stress needs their factors.
        self.varying |= {
            ("eigenstrains", None, k): datum
            for k, (datum, _) in enumerate(form.eigenstrains)
            if callable(datum.quantity) or datum.quantity.requires_grad or datum.quantity != 0
        }
        self.forms = [
            self._with({key: x.quantity for key, x in loads.items() if key not in self.varying})
        ]
        for entry, node in itertools.product(self.varying, range(len(self.nodes))):
            self.forms.append(self._with({entry: partial(self._polynomial, node)}))

    def _polynomial(self, node: int, points: Tensor) -> Tensor:
        """[N]: a node's Lagrange polynomial, at points [N, 3] in the lattice's first cell."""
        lower = self.layout.block.cell_box[0].to(points)
        return nodal_polynomials((points - lower) / self.layout.period, self.count)[node]

    def _with(self, quantities: dict) -> WeakForm:
        """The form with these quantities at their entries, and zero for all other loads."""
        form = self.layout.form

        def data(name: str, position: int | None, originals: Sequence[Datum]) -> tuple[Datum, ...]:
            return tuple(
                Datum(quantities.get((name, position, c), number(0)), x.name)
                for c, x in enumerate(originals)
            )

        strains = data("eigenstrains", None, [x.datum for x in form.eigenstrains])
        return replace(
            form,
            source=data("source", None, form.source),
            eigenstrains=[
                x._replace(datum=y) for x, y in zip(form.eigenstrains, strains, strict=True)
            ],
            conditions=[
                replace(
                    x,
                    value=data("value", k, x.value),
                    supply=data("supply", k, x.supply),
                    from_totals=None,
                )
                for k, x in enumerate(form.conditions)
            ],
        )

    def members(self, name: str) -> list[int]:
        """The numbers of the forms that hold the data of a field, such as "source"."""
        size = len(self.nodes)
        starts = [1 + k * size for k, entry in enumerate(self.varying) if entry[0] == name]
        return [start + node for start in starts for node in range(size)]

    def _values(self, datum: Datum, places: Tensor) -> Tensor:
        """[N]: a datum at places [N, 3], which are measured in cells."""
        values = raw_values(datum.quantity, self.layout.world(places), datum.name)
        if not values.isfinite().all():
            raise HighRankError(f"{datum.name} is not finite throughout the cells")
        return values

    def factors(self, cells: Tensor, moments: Callable[[int], AreaMoments]) -> Tensor:
        """[N, R]: the factor on each form, in the cells at the indices [N, 3].

        `moments` gives the area moments of all the surface under the condition at a position.
        """
        places = (cells[:, None] + self.nodes).flatten(0, 1)
        columns, conditions = [torch.ones_like(cells[:, :1])], self.layout.form.conditions
        for (_, k, component), datum in self.varying.items():
            if k is not None and (spread := conditions[k].from_totals):
                totals = torch.stack([self._values(x, places) for x in conditions[k].supply], 1)
                values = spread(totals[:, None], self.layout.world(places), moments(k))[
                    :, 0, component
                ]
            else:
                values = self._values(datum, places)
            columns.append(values.view(len(cells), -1))
        return torch.cat(columns, 1)

    def _probes(self, seed: int) -> tuple[Tensor, list[Callable[[Tensor], Tensor]]]:
        """Random places [N, 3] in the block, and the user's functions as functions of places."""
        like, counts = self.layout.like, self.layout.block.counts
        places = uniform(_PROBES, 3, seed=seed, like=like) * like.new_tensor(counts)
        return places, [
            partial(self._values, x) for x in self.varying.values() if callable(x.quantity)
        ]

    def error_within_cells(self) -> float:
        """The relative error of u that no refinement removes.

        It comes of taking data as polynomials within a cell, and the thickness as its middle's.
        """
        layout, (places, functions), error = self.layout, self._probes(seed=16), 0.0
        cells = places.floor()
        polynomials = nodal_polynomials(places - cells, self.count).T
        for function in functions:
            nodal = function((cells[:, None] + self.nodes).flatten(0, 1)).view_as(polynomials)
            error = max(error, _effect((nodal * polynomials).sum(1), function(places)))
        if layout.block.grading is not None:
            rungs = layout.rungs_at(places) - layout.rungs_at(cells + 0.5)
            error += 2 * float(rungs.square().mean()) * math.log(layout.ratio) ** 2
        return error

    def error_between_cells(self, axes: Sequence[Axis]) -> float:
        """The relative error of u from knowing the data and thickness at the sample cells alone."""
        layout, (places, functions) = self.layout, self._probes(seed=15)
        if layout.block.grading is not None:
            functions.append(lambda places: layout.ratio ** layout.rungs_at(places))
        cells, samples = places.floor(), grid_points([x.cells.places for x in axes])
        factors = factors_at([x.cells for x in axes], cells)
        errors = (_effect(factors @ f(samples + 0.5), f(cells + 0.5)) for f in functions)
        return max(errors, default=0.0)

    @torch.no_grad()
    def offsets(self) -> Tensor:
        """[R, m]: the level that is taken off u, so that accuracy does not depend on where its
        scale begins. It is the prescribed value nearest to zero, and only the first form has it."""
        form, like = self.layout.form, self.layout.like
        places = self.nodes * like.new_tensor(self.layout.block.counts)
        zeros = [places[:, 0] * 0] * form.components
        values = [
            torch.stack([self._values(x, places) for x in condition.value] or zeros, 1)
            for condition in form.conditions
            if condition.stiffness is not None
        ]
        offsets = like.new_zeros(len(self.forms), form.components)
        offsets[0] = nearest_to_zero(torch.cat(values or [offsets]))
        return offsets


def _effect(interpolated: Tensor, exact: Tensor) -> float:
    """The relative error of u that a datum's interpolation causes: half of the datum's own."""
    return 0.5 * float((interpolated - exact).norm() / exact.norm().clamp_min(1e-300))
