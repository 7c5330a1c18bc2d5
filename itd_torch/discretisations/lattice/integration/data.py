"""Data that differ from cell to cell, as sums of polynomials within a cell."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.tensors import grid_points

from ....errors import HighRankError
from ....forms.quantities import nearest_to_zero, number, raw_values
from ....forms.weak_form import AreaMoments, Datum, WeakForm
from ...cut.space.element import nodal_polynomials
from .layout import Layout

#: In blocks with fewer cells along a side, data are quadratic within a cell, and otherwise linear.
_FEW = 16
#: Where a datum stands: a field of the form or of a wall, the wall, and the component.
Entry = tuple[str, int | None, int]


class CellData:
    """The first of `forms` has all data that are numbers. Each other has one polynomial in the
    place of one function, and nothing else."""

    def __init__(self, layout: Layout) -> None:
        form, self.layout = layout.form, layout
        self.count = 3 if min(layout.block.counts) < _FEW else 2
        self.nodes = grid_points([layout.like.new_tensor(range(self.count)) / (self.count - 1)] * 3)
        given: dict[Entry, Datum] = {("source", None, c): x for c, x in enumerate(form.source)}
        strains: dict[Entry, Datum] = {
            ("eigenstrains", None, e): x.datum for e, x in enumerate(form.eigenstrains)
        }
        for position, wall in enumerate(form.conditions):
            for name in ("value", "supply"):
                given |= {(name, position, c): x for c, x in enumerate(getattr(wall, name))}
        totals = {k for k, wall in enumerate(form.conditions) if wall.from_totals}
        self.varying = {
            **{key: x for key, x in given.items() if callable(x.quantity) or key[1] in totals},
            **{
                key: x
                for key, x in strains.items()
                if callable(q := x.quantity) or q.requires_grad or q != 0
            },
        }
        self.forms = [
            self._with({k: x.quantity for k, x in given.items() if k not in self.varying})
        ]
        for entry, node in itertools.product(self.varying, range(len(self.nodes))):
            self.forms.append(self._with({entry: partial(self._polynomial, node)}))

    def _polynomial(self, node: int, points: Tensor) -> Tensor:
        lower = self.layout.block.cell_box[0].to(points)
        return nodal_polynomials((points - lower) / self.layout.period, self.count)[node]

    def _with(self, quantities: dict) -> WeakForm:
        form = self.layout.form

        def data(name: str, wall: int | None, given: Sequence[Datum]) -> tuple[Datum, ...]:
            return tuple(
                Datum(quantities.get((name, wall, c), number(0)), x.name)
                for c, x in enumerate(given)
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
        """The forms that hold this kind of datum."""
        size = len(self.nodes)
        starts = [1 + k * size for k, entry in enumerate(self.varying) if entry[0] == name]
        return [start + node for start in starts for node in range(size)]

    def _asked(self, datum: Datum, points: Tensor) -> Tensor:
        found = raw_values(datum.quantity, points, datum.name)
        if not found.isfinite().all():
            raise HighRankError(f"{datum.name} is not finite throughout the cells")
        return found

    def factors(self, cells: Tensor, moments: Callable[[int], AreaMoments]) -> Tensor:
        """[N, R]: of each form, in the cells at indices [N, d]."""
        points = self.layout.world(cells[:, None] + self.nodes).flatten(0, 1)
        columns = [torch.ones_like(cells[:, :1])]
        for (_, position, component), datum in self.varying.items():
            wall = None if position is None else self.layout.form.conditions[position]
            if position is not None and wall is not None and wall.from_totals is not None:
                given = torch.stack([self._asked(x, points) for x in wall.supply], 1)
                values = wall.from_totals(given[:, None], points, moments(position))[
                    :, 0, component
                ]
            else:
                values = self._asked(datum, points)
            columns.append(values.view(len(cells), -1))
        return torch.cat(columns, 1)

    @property
    def functions(self) -> list[Callable[[Tensor], Tensor]]:
        """Those of the user, of places in cells."""
        given = [x for x in self.varying.values() if callable(x.quantity)]
        return [lambda places, x=x: self._asked(x, self.layout.world(places)) for x in given]  # type: ignore[misc]

    def misfit(self, function: Callable[[Tensor], Tensor], places: Tensor) -> float:
        """The relative error of one of them at places [N, d], as polynomials within each cell."""
        cells, exact = places.floor(), function(places)
        nodal = function((cells[:, None] + self.nodes).flatten(0, 1)).view(len(cells), -1)
        found = (nodal * nodal_polynomials(places - cells, self.count).T).sum(1)
        return float((found - exact).norm() / exact.norm().clamp_min(1e-300))

    @torch.no_grad()
    def offsets(self) -> Tensor:
        """[R, m]: as `CutForm` has them. The first form alone has any."""
        form, like = self.layout.form, self.layout.like
        points = self.layout.world(self.nodes * like.new_tensor(self.layout.block.counts))
        zeros = [points[:, 0] * 0] * form.components
        values = [
            torch.stack([self._asked(x, points) for x in wall.value] or zeros, 1)
            for wall in form.conditions
            if wall.stiffness is not None
        ]
        found = like.new_zeros(len(self.forms), form.components)
        found[0] = nearest_to_zero(torch.cat(values or [found]))
        return found
