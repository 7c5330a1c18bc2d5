"""A field on a lattice, in Tucker form over the indices of its cells.

To evaluate it at a point: find the point's cell and that cell's shape, contract the core with the
factors into the cell's vector, and sum the splines of the shape's leaf that holds the point.

Letters: R factors and Q sample cells along an axis, N slots, L places in a cell's vector,
m components, S components of the stress, P points.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import any_of, cell_keys, numbers, take, where
from geometry_models.support.tensors import CHUNK, grid_points, uniform

from ...fields.grid import Grid
from ..cut.results.field import PiecewiseField
from ..cut.space.element import element_of, nodal_polynomials
from .space.axes import Axis, Segment, factors_at

#: A point this near to a face, in periods, may belong to the cell on either side.
_SEAM = 1e-6
#: The most numbers in the cells' vectors that are formed at a time.
_ENTRIES = 1 << 22
#: The most cells at which the factors' products are formed at a time.
_CELLS = 4096
#: A grid shows the lattice only if it has this many points along a period.
_LEAST_POINTS = 6


class _Located(NamedTuple):
    """Where some points are in the lattice."""

    cells: Tensor  # [P, 3], the indices of their cells
    shapes: Tensor  # [P], the numbers of those cells' shapes, or -1 for a missing cell
    offsets: Tensor  # [P, 3], from those cells' lower corners


@dataclass
class LatticeField:
    """The solution on two scales. Its attributes' names are those in a saved file."""

    segments: list[list[Segment]]  # along each axis
    #: Each shape, in the lattice's first cell. Its coefficients are places in a cell's vector.
    shapes: list[PiecewiseField]
    box: Tensor  # [2, 3], about the solid
    origin: Tensor  # [3], the lower corner of the cell with the index zero
    core: Tensor  # [R, R, R, N, m], of u less the offset
    offset: Tensor  # [m]
    #: [L]: the owner of each place, from 0 to 7 with a bit for each axis; and its slot.
    owners: Tensor
    slots: Tensor
    #: [Q, Q, Q, T]: the shapes that each sample cell may have, from thin to thick; or -1.
    choices: Tensor
    #: [Q, Q, Q]: its position among those choices, which is fractional for a blend.
    rungs: Tensor
    #: [Q, Q, Q, leaves of all shapes]: whether each leaf is on no island.
    is_kept: Tensor
    #: [leaves of all shapes]: the factor by which the modulus was softened.
    scales: Tensor
    #: [shapes, 2, 6 or 0, L m]: amounts A and fields F. The part F^T A v of a cell's vector v
    #: bears no stress.
    reliefs: Tensor
    #: [shapes, n, n, n]: each shape's level, negative inside, on an even grid from face to face.
    levels: Tensor
    #: [3 m, S]: from the gradient to the stress.
    stiffness: Tensor
    #: [Q, Q, Q, k^3 or 0, S]: the stress that eigenstrains take off, at even nodes in a cell.
    eigenstress: Tensor

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties are left out.
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def axes(self) -> list[Axis]:
        return [Axis(segments, self.origin) for segments in self.segments]

    @property
    def counts(self) -> list[int]:
        """The number of cells along each axis."""
        return [segments[-1].start for segments in self.segments]

    @property
    def period(self) -> Tensor:
        return self.shapes[0].grid_box.diff(dim=0)[0]

    @property
    def resolution(self) -> tuple[int, ...]:
        """The counts of a grid over the whole box that is as fine as the cell's."""
        cells = (
            self.box.diff(dim=0)[0] / self.period * self.period.new_tensor(self.shapes[0].counts)
        )
        return tuple(cells.round().long().clamp_min(2).tolist())

    def _samples(self, cells: Tensor) -> tuple[Tensor, ...]:
        """For cells [P, 3], the index of a sample cell of the same kind."""
        return tuple(
            torch.searchsorted(x.cells.owners, x.cells.segment_of(index.contiguous()))
            for x, index in zip(self.axes, cells.T, strict=True)
        )

    def _interpolated(self, values: Tensor, cells: Tensor) -> Tensor:
        """From `values` [Q, Q, Q, ...] in the sample cells to [P, ...] in cells [P, 3]."""
        factors = factors_at([axis.cells for axis in self.axes], cells)
        return torch.tensordot(factors, values.flatten(0, 2), 1)

    def _distinct(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct ones among cells [P, 3], and each cell's row among them."""
        keys, rows = cell_keys(cells.long(), self.counts).unique(return_inverse=True)
        return take(cells, any_of(rows, len(keys))), rows

    def _shapes_of(self, cells: Tensor) -> Tensor:
        """[P]: the shape of each cell [P, 3]. A blended cell has the nearest one."""
        cells, rows = self._distinct(cells)
        choices, rungs = self.choices[self._samples(cells)], torch.zeros_like(cells[:, 0])
        if choices.shape[1] > 1:
            rungs = torch.cat([self._interpolated(self.rungs, x) for x in cells.split(_CELLS)])
        rungs = rungs.round().long().clamp(0, choices.shape[1] - 1)
        return take(choices.gather(1, rungs[:, None])[:, 0], rows)

    def _in(self, cells: Tensor, points: Tensor) -> _Located:
        """Points [P, 3], taken to lie in these cells."""
        return _Located(cells, self._shapes_of(cells), points - (self.origin + cells * self.period))

    def _located(self, points: Tensor) -> _Located:
        """Find the cells of points [P, 3]. On a face, that is the one with solid there."""
        places = (points.detach() - self.origin) / self.period
        last = places.new_tensor(self.counts) - 1
        cells = places.floor().clamp_min(0).minimum(last)
        if len(seams := where(((places - places.round()).abs() < _SEAM).any(1))):
            nudges = places.new_tensor(list(itertools.product((-_SEAM, _SEAM), repeat=3)))
            about = (take(places, seams)[:, None] + nudges).floor().clamp_min(0).minimum(last)
            # Of the eight cells about a point on a seam, that with the lowest level takes it.
            repeated = take(points.detach(), seams).repeat_interleave(8, 0)
            levels = self._levels(self._in(about.flatten(0, 1), repeated))
            cells[seams] = about[numbers(len(seams), seams), levels.view(-1, 8).argmin(1)]
        return self._in(cells, points)

    def _by_shape(self, located: _Located) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each shape with any points: its number, their rows, and them in the first cell."""
        for shape, field in enumerate(self.shapes):
            if len(rows := where(located.shapes == shape)):
                yield shape, rows, take(located.offsets, rows) + field.grid_box[0]

    def _first_leaf(self, shape: int) -> int:
        """The number of a shape's first leaf, among the leaves of all shapes."""
        return sum(len(x.cells) for x in self.shapes[:shape])

    def _levels(self, located: _Located) -> Tensor:
        """[P]: the level of the solid, roughly. In a missing cell it is small and positive."""
        places = (2 * located.offsets / self.period - 1).flip(1)
        levels = torch.full_like(places[:, 0], float(self.period.min()) / self.levels.shape[1])
        for shape, rows, _ in self._by_shape(located):
            levels[rows] = functional.grid_sample(
                self.levels[shape, None, None].to(places),
                take(places, rows)[None, None, None],
                padding_mode="border",
                align_corners=True,
            ).flatten()
        return levels

    def _vectors(self, cells: Tensor, of_stress: bool) -> Tensor:
        """[C, L, m]: the vectors of cells [C, 3]; or the part of them that bears stress."""
        parts, core, nodes = [], self.core.flatten(0, 2), [axis.owners for axis in self.axes]
        for owner, shift in enumerate(itertools.product((0, 1), repeat=3)):
            used = core.index_select(1, self.slots[self.owners == owner]) if owner else core
            factors = factors_at(nodes, cells + cells.new_tensor(shift))
            parts.append(torch.tensordot(factors, used, 1))
        vectors = torch.cat(parts, 1).flatten(1)
        if of_stress:
            shapes = self._shapes_of(cells)[:, None]
            for shape, (amounts, reliefs) in enumerate(self.reliefs):
                vectors = vectors - (vectors @ amounts.T * (shapes == shape)) @ reliefs
        return vectors.view(len(cells), len(self.slots), -1)

    def _jets(self, located: _Located, of_stress: bool = False) -> tuple[Tensor, Tensor]:
        """The value less the offset and the derivatives [P, m, 4], and the `scales` [P].

        Both are zero in a missing cell.
        """
        first, (cells, shapes, offsets) = self.shapes[0], located
        element = element_of(first.basis, 3, offsets.device)
        splines = shapes.new_zeros(len(shapes), element.width**3)
        places, scales = torch.zeros_like(offsets), torch.zeros_like(offsets[:, 0])
        for shape, rows, points in self._by_shape(located):
            leaves, within = self.shapes[shape].located(points)
            splines[rows] = take(self.shapes[shape].coefficients[:, 0], leaves)
            places = places.index_copy(0, rows, within)
            scales = scales.index_copy(0, rows, take(self.scales, self._first_leaf(shape) + leaves))
        steps = (self.period / offsets.new_tensor(first.counts))[:, None]
        jets, (cells, numbered) = (
            offsets.new_zeros(len(shapes), len(self.offset), 4),
            self._distinct(cells),
        )
        size = max(1, _ENTRIES // (len(self.slots) * len(self.offset)))
        for start in range(0, len(cells), size):
            vectors = self._vectors(cells[start : start + size], of_stress).flatten(0, 1)
            is_here = (numbered >= start) & (numbered < start + size) & (shapes >= 0)
            # Chunks of 8,192 points bound the memory.
            for rows in where(is_here).split(1 << 13):
                index = (take(numbered, rows)[:, None] - start) * len(self.slots) + take(
                    splines, rows
                )
                values = element.at(take(vectors, index).mT, take(places, rows).T, steps)
                jets.index_copy_(0, rows, values.movedim(-1, 0))
        return jets, scales

    def _chunks(self, points: Tensor) -> Iterator[_Located]:
        return map(self._located, points.split(CHUNK))

    def values(self, points: Tensor) -> Tensor:
        """[P] or [P, m], at points [P, 3]."""
        values = torch.cat([self._jets(x)[0][..., 0] for x in self._chunks(points)])
        return (values + self.offset).squeeze(1)

    def gradients(self, points: Tensor) -> Tensor:
        """[P, 3] or [P, m, 3], at points [P, 3]."""
        return torch.cat([self._jets(x)[0][..., 1:] for x in self._chunks(points)]).squeeze(1)

    def stresses(self, points: Tensor) -> Tensor:
        """[P, S], at points [P, 3]."""
        return torch.cat([self._stresses(x) for x in self._chunks(points)])

    def _stresses(self, located: _Located) -> Tensor:
        jets, scales = self._jets(located, of_stress=True)
        stresses = jets[..., 1:].flatten(1) @ self.stiffness
        if count := round(self.eigenstress.shape[3] ** (1 / 3)):
            polynomials = nodal_polynomials(located.offsets / self.period, count).T[..., None]
            chunks = zip(located.cells.split(_CELLS), polynomials.split(_CELLS), strict=True)
            stresses = stresses - torch.cat(
                [(self._interpolated(self.eigenstress, cells) * x).sum(1) for cells, x in chunks]
            )
        return stresses * scales[:, None]

    def _unless_on_island(self, located: _Located, is_wanted: Tensor) -> Tensor:
        """[P]: whether each point `is_wanted`, and lies in a cell but on no island."""
        located = located._replace(shapes=located.shapes.where(is_wanted, -1))
        is_kept = located.shapes >= 0
        for shape, rows, points in self._by_shape(located):
            field = self.shapes[shape]
            table = self.is_kept.narrow(3, self._first_leaf(shape), len(field.cells))
            # Locating points is costly, and most shapes have no islands.
            if not table[(self.choices == shape).any(3)].all():
                samples = self._samples(take(located.cells, rows))
                is_kept[rows] = table[*samples, field.located(points)[0]]
        return is_kept

    def is_solved(self, points: Tensor, reach: float) -> Tensor:
        """[P]: whether each point is within `reach` periods of the solid, and on no island."""
        located = self._located(points)
        return self._unless_on_island(located, self._levels(located) < reach * self.period.min())

    def probes(self, count: int) -> Tensor:
        """Some points of the solid, in the cells at the block's corners and middles."""
        cells = grid_points([self.origin.new_tensor([0, n // 2, n - 1]) for n in self.counts])
        points = cells[:, None] + uniform(count // 4, 3, seed=17, like=cells)
        points = self.origin + points.flatten(0, 1) * self.period
        return points[self.is_solved(points, reach=0)]

    def contains(self, points: Tensor) -> Tensor:
        """[P]: whether each point is within the facets of the solid, and on no island."""
        located, (lower, upper) = self._located(points), self.shapes[0].grid_box
        # A shape's surface is closed at the faces of the period, where the lattice goes on.
        inset = 10 * _SEAM * self.period
        is_inside = ((points > self.box[0]) & (points < self.box[1])).all(1)
        for shape, rows, moved in self._by_shape(located):
            is_inside[rows] &= self.shapes[shape].contains(
                moved.clamp(lower + inset, upper - inset)
            )
        return self._unless_on_island(located, is_inside)

    def distances(self, points: Tensor) -> Tensor:
        """[N]: about how far each point of the box is from the surface, negative inside."""
        return self._levels(self._located(points))

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The values and the level on a grid, whose `axes` run from 0 to 1 across the box.

        Islands count as outside. Far from the solid the values are zero.
        """
        world = Grid(self.box, self.resolution).world_axes(axes)
        steps = [float(axis.diff().abs().sum()) / max(1, len(axis) - 1) for axis in world]
        if any(
            _LEAST_POINTS * step > side
            for step, side in zip(steps, self.period.tolist(), strict=True)
        ):
            raise ValueError(
                "The lattice has too many cells to show. Give a window of about ten a side, as "
                "window=[lower, upper], or --window 'box(...)'."
            )
        points = grid_points(world)
        level = self._levels(located := self._located(points))
        level = level.where(self._unless_on_island(located, level < 0), level.abs())
        # 1.8 steps exceed a cell's diagonal, so all corners of a cell that holds solid are near.
        near = where(level <= 1.8 * max(steps))
        values, shape = self.values(take(points, near)), [len(x) for x in world]
        on_grid = values.new_zeros(len(points), *values.shape[1:]).index_copy_(0, near, values)
        return on_grid.unflatten(0, shape), level.view(shape)

    def facets(self) -> None:
        """A lattice keeps no surface of its whole solid, so exports trace the level from `on`."""
        return None
