"""The kinds of cell that a problem has on a lattice, and where each is.

Each axis is divided into runs of cells within which neither the solid nor the region of any
boundary condition changes. A kind is a product of three runs. Its solid is named by a key of
`Block`, so that kinds with equal keys share their integrals.

A graded thickness is taken from a ladder, whose rung k is the shortest period times ratio^k. A
cell's operator is interpolated linearly in the thickness between the two nearest rungs.
"""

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

#: The number of a kind's run along each axis.
Kind = tuple[int, ...]
#: Where within a cell a boundary condition applies: everywhere; in a plane of the bounds, given by
#: its name and its place in the cell from 0 to 1; or in the region with a key.
Test = tuple[()] | tuple[str, float] | Key
#: A lattice with more kinds of cell is not solved on two scales.
_MOST_KINDS = 4000
#: A lattice with more shapes is not solved on two scales, since each must be integrated.
_MOST_SHAPES = 48
#: The most cells along each axis of a kind at which its range of thickness is probed.
_PROBES = 17
#: The share that a kind's thickest shape has in all its cells, so that no unknown lacks stiffness.
_EXTENSION = 1e-4


class Shape(NamedTuple):
    """The solid within one cell."""

    key: Key
    #: The rung of its thickness, or None if that is not graded.
    rung: int | None


class Layout:
    """Raises `HighRankError` if the cells are too diverse. `like` gives the device and dtype."""

    def __init__(self, block: Block, form: WeakForm, tol: float, like: Tensor) -> None:
        self.block, self.form, self.like = block, form, like
        self.origin, self.period = block.origin.to(like), block.period.to(like)
        self.bounds = block.geometry.bounds.detach().to(like)
        if any(isinstance(x.on, FaceSet) for x in form.conditions):
            raise HighRankError("a condition is on faces by number")
        regions = [x.on for x in form.conditions if isinstance(x.on, Geometry)]
        #: Per axis, the first cell of each run, and then the number of cells.
        self.starts = [self._starts(axis, [block.geometry, *regions]) for axis in range(3)]
        #: The number of runs along each axis.
        self.counts = tuple(len(starts) - 1 for starts in self.starts)
        if math.prod(self.counts) > _MOST_KINDS:
            raise HighRankError("its outline, or a condition's region, does not follow the cells")
        #: The ratio of the thicknesses at neighbouring rungs.
        self.ratio = 1 + 0.8 * tol**0.5
        every = itertools.product(*map(range, self.counts))
        keys = {kind: block.key(block.geometry, self.first_cell(kind)) for kind in every}
        #: The shapes of each kind that is not empty, the thickest last.
        self.kinds = {kind: self._shapes(kind, key) for kind, key in keys.items() if key}
        #: All distinct shapes. Elsewhere a shape's number is its position here.
        self.shapes = list(dict.fromkeys(itertools.chain(*self.kinds.values())))
        if len(self.shapes) > _MOST_SHAPES:
            raise HighRankError(f"its outline or grading makes {len(self.shapes)} different cells")

    def drop(self, shape: Shape) -> None:
        """Forget a shape that has turned out to be empty."""
        self.shapes.remove(shape)
        kinds = {kind: [x for x in shapes if x != shape] for kind, shapes in self.kinds.items()}
        self.kinds = {kind: shapes for kind, shapes in kinds.items() if shapes}

    def _starts(self, axis: int, geometries: list[Geometry]) -> list[int]:
        """Each cell at or beside a change is a run of its own, since its faces may lie open."""
        count, starts = self.block.counts[axis], set()
        for run in itertools.chain(*(self.block.changes(x, axis) for x in geometries)):
            starts |= set(range(run.start - 1, run.stop + 1)[:_MOST_KINDS])
        return sorted(x for x in starts | {0, 1, count - 1, count} if 0 <= x <= count)

    def first_cell(self, kind: Kind) -> list[int]:
        """The index of a kind's lowest cell."""
        return [starts[k] for starts, k in zip(self.starts, kind, strict=True)]

    def lengths(self, kind: Kind) -> list[int]:
        """A kind's number of cells along each axis."""
        return [x[k + 1] - x[k] for x, k in zip(self.starts, kind, strict=True)]

    def kinds_at(self, indices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The kinds of a grid of cells with these indices per axis, as an index into a table."""
        pairs = zip(self.starts, indices, strict=True)
        # The 1e-6 puts an index that is the start of a run into that run.
        runs = [torch.searchsorted(x.new_tensor(starts), x + 1e-6) - 1 for starts, x in pairs]
        return torch.meshgrid(*runs, indexing="ij")

    def world(self, places: Tensor) -> Tensor:
        """The points at places [..., 3], which are measured in cells from the origin."""
        return self.origin + places * self.period

    def rungs_at(self, places: Tensor) -> Tensor:
        """[N]: the thickness at places [N, 3], in cells, as a fractional rung."""
        assert self.block.grading is not None
        points = self.world(places).clamp(*self.block.lattice.bounds.detach().to(places))
        thickness = call_on_points(self.block.grading, points, "thickness")
        if not (thickness.isfinite() & (thickness > 0)).all():
            raise HighRankError("its thickness is not positive everywhere")
        return (thickness / self.period.min()).log() / math.log(self.ratio)

    def thickness(self, rung: int | None) -> Tensor | None:
        """The thickness at a rung, or None for the lattice's own uniform one."""
        return None if rung is None else self.block.period.min() * self.ratio**rung

    def _shapes(self, kind: Kind, key: Key) -> list[Shape]:
        """The shapes whose thicknesses span those of a kind's cells, the thickest last."""
        if self.block.grading is None or not has_cell(key):
            return [Shape(key, None)]
        axes = [
            start + 0.5 + self.like.new_tensor(range(count)) * (length - 1) / max(1, count - 1)
            for start, length in zip(self.first_cell(kind), self.lengths(kind), strict=True)
            for count in [min(length, _PROBES)]
        ]
        low, high = self.rungs_at(grid_points(axes)).floor().aminmax()
        return [Shape(key, rung) for rung in range(int(low), int(high) + 2)]

    def shares(self, indices: Sequence[Tensor]) -> Tensor:
        """[shapes, Q, Q, Q]: each shape's share in a grid of cells with these indices per axis."""
        lowest, highest, *has_shapes = self._table[self.kinds_at(indices)].unbind(-1)
        rungs = torch.zeros_like(lowest)
        if self.block.grading is not None:
            rungs = self.rungs_at(grid_points(indices) + 0.5).view_as(rungs)
        # Just below the highest rung, so that there is always one above to interpolate with.
        rungs = clamped(rungs, lowest, highest - 1e-9)
        below = rungs.detach().floor()
        upper_share = (self.ratio ** (rungs - below) - 1) / (self.ratio - 1)

        def blend(rung: int) -> Tensor:
            share = (1 - upper_share) * (below == rung) + upper_share * (below == rung - 1)
            return share + _EXTENSION * (highest == rung)

        pairs = zip(has_shapes, self.shapes, strict=True)
        return torch.stack([has if x.rung is None else has * blend(x.rung) for has, x in pairs])

    @cached_property
    def _table(self) -> Tensor:
        """[runs..., 2 + shapes]: a kind's lowest and highest rung, and which shapes it has."""
        rows = [
            [x[0].rung or 0, x[-1].rung or 0, *(shape in x for shape in self.shapes)]
            for kind in itertools.product(*map(range, self.counts))
            for x in [self.kinds.get(kind, [Shape(None, None)])]
        ]
        return self.like.new_tensor(rows).view(*self.counts, -1)

    def beyond(self, kind: Kind, face: int) -> list[Shape]:
        """The shapes of the cell across a face. Within a long run, that is of the same kind."""
        axis, step = face // 2, 2 * (face % 2) - 1
        is_run = self.lengths(kind)[axis] > 1
        return self.kinds.get(
            tuple(k + step * (a == axis and not is_run) for a, k in enumerate(kind)), []
        )

    def tests(self, kind: Kind) -> Iterator[tuple[int, Test]]:
        """The boundary conditions that may apply in a kind: each one's position, and where."""
        index = self.first_cell(kind)
        for position, condition in enumerate(self.form.conditions):
            if isinstance(condition.on, str):
                axis, end = divmod(FACES.index(condition.on), 2)
                if index[axis] == end * (self.block.counts[axis] - 1):
                    plane = self.block.span(self.block.geometry)[axis][end] - index[axis]
                    yield position, (condition.on, plane)
            elif condition.on is None:
                yield position, ()
            elif isinstance(condition.on, Geometry) and (
                key := self.block.key(condition.on, index, touches=True)
            ):
                yield position, () if key == FULL else key
