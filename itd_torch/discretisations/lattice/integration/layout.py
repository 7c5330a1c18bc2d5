"""The kinds of cell that a problem has on a lattice, and where each is."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.analytic.blocks import FULL, Block, Key, has_cell
from geometry_models.support.tensors import call_on_points, clamped, grid_points
from geometry_models.surfaces.faces import FaceSet

from ....errors import HighRankError
from ....forms.regions import FACES
from ....forms.weak_form import WeakForm

#: A place among the runs of like cells along each axis.
Kind = tuple[int, ...]
#: What a wall asks of a facet: nothing, or that it lie in a plane or in a region.
Test = tuple[()] | tuple[str, float] | Key
_MOST_KINDS, _MOST_SHAPES = 4000, 48
_PROBES = 17
#: The share that the thickest cell of a kind has in all of them, so that all have its unknowns.
_EXTENSION = 1e-4


class Shape(NamedTuple):
    key: Key
    #: Where the thickness is graded, the rung of the ladder that it is at.
    rung: int | None


class Layout:
    def __init__(self, block: Block, form: WeakForm, tol: float, like: Tensor) -> None:
        self.block, self.form, self.like = block, form, like
        self.origin, self.period = block.origin.to(like), block.period.to(like)
        if any(isinstance(wall.on, FaceSet) for wall in form.conditions):
            raise HighRankError("a condition is on faces by number")
        regions = [wall.on for wall in form.conditions if isinstance(wall.on, Geometry)]
        #: Per axis, where each run begins, and the number of cells.
        self.starts = [self._starts(axis, [block.geometry, *regions]) for axis in range(3)]
        self.counts = tuple(len(starts) - 1 for starts in self.starts)
        if math.prod(self.counts) > _MOST_KINDS:
            raise HighRankError("its outline, or a condition's region, does not follow the cells")
        #: The ratio of the thicknesses between which graded cells are blended.
        self.ratio = 1 + 0.8 * tol**0.5
        every = itertools.product(*map(range, self.counts))
        keys = {kind: block.key(block.geometry, self.first_cell(kind)) for kind in every}
        #: The shapes of each kind that is not empty, the thickest last.
        self.kinds = {kind: self._shapes(kind, key) for kind, key in keys.items() if key}
        self.shapes = list(dict.fromkeys(itertools.chain(*self.kinds.values())))
        if len(self.shapes) > _MOST_SHAPES:
            raise HighRankError(f"its outline or grading makes {len(self.shapes)} different cells")

    def drop(self, shape: Shape) -> None:
        """One that has turned out to be empty."""
        self.shapes.remove(shape)
        kinds = {kind: [x for x in own if x != shape] for kind, own in self.kinds.items()}
        self.kinds = {kind: own for kind, own in kinds.items() if own}

    def _starts(self, axis: int, geometries: list[Geometry]) -> list[int]:
        """Cells beside a change are a kind of their own, since their faces may lie open."""
        count, found = self.block.counts[axis], set()
        for run in itertools.chain(*(self.block.changes(x, axis) for x in geometries)):
            found |= set(range(run.start - 1, run.stop + 1)[:_MOST_KINDS])
        return sorted(x for x in found | {0, 1, count - 1, count} if 0 <= x <= count)

    def first_cell(self, kind: Kind) -> list[int]:
        return [starts[k] for starts, k in zip(self.starts, kind, strict=True)]

    def lengths(self, kind: Kind) -> list[int]:
        return [x[k + 1] - x[k] for x, k in zip(self.starts, kind, strict=True)]

    def kinds_along(self, axis: int, index: Tensor) -> Tensor:
        return torch.searchsorted(index.new_tensor(self.starts[axis]), index + 1e-6) - 1

    def world(self, places: Tensor) -> Tensor:
        return self.origin + places * self.period

    def rungs_at(self, places: Tensor) -> Tensor:
        """[N]: the thickness at places [N, d] in cells, as a height on the ladder."""
        assert self.block.grading is not None
        points = self.world(places).clamp(*self.block.lattice.bounds.detach().to(places))
        thickness = call_on_points(self.block.grading, points, "thickness")
        if not (thickness.isfinite() & (thickness > 0)).all():
            raise HighRankError("its thickness is not positive everywhere")
        return (thickness / self.period.min()).log() / math.log(self.ratio)

    def thickness(self, rung: int | None) -> Tensor | None:
        return None if rung is None else self.block.period.min() * self.ratio**rung

    def _shapes(self, kind: Kind, key: Key) -> list[Shape]:
        if self.block.grading is None or not has_cell(key):
            return [Shape(key, None)]
        axes = [
            start + 0.5 + self.like.new_tensor(range(count)) * (length - 1) / max(1, count - 1)
            for start, length in zip(self.first_cell(kind), self.lengths(kind), strict=True)
            for count in [min(length, _PROBES)]
        ]
        low, high = self.rungs_at(grid_points(axes)).floor().aminmax()
        return [Shape(key, rung) for rung in range(int(low), int(high) + 2)]

    def shares(self, places: Sequence[Tensor]) -> dict[Shape, Tensor]:
        """Of each shape in the cells [Q, Q, Q] at these indices along the axes."""
        kinds = [self.kinds_along(axis, x) for axis, x in enumerate(places)]
        table = self._table[torch.meshgrid(*kinds, indexing="ij")]
        heights = 0 * table[..., 0]
        if self.block.grading is not None:
            heights = self.rungs_at(grid_points(places) + 0.5).view_as(heights)
        low, high, has = table[..., 0], table[..., 1], table[..., 2:].unbind(-1)
        heights = clamped(heights, low, high - 1e-9)
        below = heights.detach().floor()
        above = (self.ratio ** (heights - below) - 1) / (self.ratio - 1)
        return {
            shape: own
            if (k := shape.rung) is None
            else own
            * ((1 - above) * (below == k) + above * (below == k - 1) + _EXTENSION * (high == k))
            for shape, own in zip(self.shapes, has, strict=True)
        }

    @cached_property
    def _table(self) -> Tensor:
        """For each kind: its lowest and highest rung, and whether it has each shape."""
        rows = [
            [x[0].rung or 0, x[-1].rung or 0, *(shape in x for shape in self.shapes)]
            for kind in itertools.product(*map(range, self.counts))
            for x in [self.kinds.get(kind, [Shape(None, None)])]
        ]
        return self.like.new_tensor(rows).view(*self.counts, -1)

    def beyond(self, kind: Kind, face: int) -> list[Shape]:
        """The shapes of the cell across a face."""
        axis, step = face // 2, 2 * (face % 2) - 1
        is_run = self.lengths(kind)[axis] > 1
        return self.kinds.get(
            tuple(k + step * (a == axis and not is_run) for a, k in enumerate(kind)), []
        )

    def tests(self, kind: Kind) -> Iterator[tuple[int, Test]]:
        """The walls that may apply in a kind of cell, by their positions."""
        index = self.first_cell(kind)
        for position, wall in enumerate(self.form.conditions):
            if isinstance(wall.on, str):
                axis, end = divmod(FACES.index(wall.on), 2)
                if index[axis] == end * (self.block.counts[axis] - 1):
                    plane = self.block.span(self.block.geometry)[axis][end] - index[axis]
                    yield position, (wall.on, plane)
            elif wall.on is None:
                yield position, ()
            elif isinstance(wall.on, Geometry) and (
                key := self.block.key(wall.on, index, touches=True)
            ):
                yield position, () if key == FULL else key
