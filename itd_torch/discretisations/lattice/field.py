"""A field on a lattice, in Tucker form over the indices of its cells."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import any_of, cell_keys, take, where
from geometry_models.support.tensors import CHUNK, grid_points, uniform

from ...fields.grid import Grid
from ..cut.results.field import PiecewiseField
from ..cut.space.element import element_of, nodal_polynomials
from .space.axes import Axis, Segment, factors_at

#: In periods: a point this near to a face may belong to the cell on either side.
_SEAM = 1e-6
_ENTRIES = 1 << 22
#: Along a period, for a grid to show it.
_LEAST_POINTS = 6


@dataclass
class LatticeField:
    segments: list[list[Segment]]
    #: Each is a cell in the place of the first. Its coefficients are places in a cell's vector.
    shapes: list[PiecewiseField]
    box: Tensor
    origin: Tensor  # of the cells
    core: Tensor  # [R, R, R, N, m], without the offset
    offset: Tensor  # [m]
    #: [L]: the owner, of eight, and the slot of each place.
    owners: Tensor
    slots: Tensor
    #: [Q, Q, Q, T]: the shapes that cells may have, or -1; and [Q, Q, Q] which of them each has.
    choices: Tensor
    rungs: Tensor
    #: [Q, Q, Q, leaves of all shapes]: those that are on no island.
    is_kept: Tensor
    #: [leaves of all shapes]: a factor on the stress.
    scales: Tensor
    #: [shapes, 2, R, L m]: from a cell's vector, how much of R fields bears no stress; and those.
    reliefs: Tensor
    #: [shapes, n, n, n]: each one's level on an even grid from face to face.
    levels: Tensor
    #: The components of the stress, from the gradient [m d, S], and from each of the polynomials
    #: within a cell [Q, Q, Q, k^d, S] that make up the eigenstrains.
    stiffness: Tensor
    eigenstress: Tensor

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def axes(self) -> list[Axis]:
        return [Axis(segments, self.origin) for segments in self.segments]

    @property
    def counts(self) -> list[int]:
        return [segments[-1].start for segments in self.segments]

    @property
    def period(self) -> Tensor:
        return self.shapes[0].grid_box.diff(dim=0)[0]

    @property
    def resolution(self) -> tuple[int, ...]:
        cells = (
            self.box.diff(dim=0)[0] / self.period * self.period.new_tensor(self.shapes[0].counts)
        )
        return tuple(cells.round().long().clamp_min(2).tolist())

    def _in_cells(self, cells: Tensor) -> list[Tensor]:
        return [axis.cells.at(index) for axis, index in zip(self.axes, cells.T, strict=True)]

    def _samples(self, cells: Tensor) -> tuple[Tensor, ...]:
        """For cells [N, d], those of the Q along each axis that are of their kind."""
        return tuple(
            torch.searchsorted(x.cells.owners, x.cells.segment_of(index.contiguous()))
            for x, index in zip(self.axes, cells.T, strict=True)
        )

    def _distinct(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        keys, rows = cell_keys(cells.long(), self.counts).unique(return_inverse=True)
        return take(cells, any_of(rows, len(keys))), rows

    def _shapes_of(self, cells: Tensor) -> Tensor:
        cells, rows = self._distinct(cells)
        choices, rungs = self.choices[self._samples(cells)], torch.zeros_like(cells[:, 0])
        if choices.shape[1] > 1:
            rungs = torch.cat(
                [factors_at(self._in_cells(x)) @ self.rungs.flatten() for x in cells.split(4096)]
            )
        rungs = rungs.round().long().clamp(0, choices.shape[1] - 1)
        return take(choices.gather(1, rungs[:, None])[:, 0], rows)

    def _levels(self, shapes: Tensor, places: Tensor) -> Tensor:
        found = torch.full_like(places[:, 0], float(self.period.min()) / self.levels.shape[1])
        for shape, level in enumerate(self.levels):
            rows = where(shapes == shape)
            grid = 2 * take(places, rows).flip(1)[None, None, None] - 1
            own = functional.grid_sample(
                level[None, None].to(grid), grid, padding_mode="border", align_corners=True
            )
            found.index_copy_(0, rows, own.flatten())
        return found

    @torch.no_grad()
    def _cells(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The cell [N, d] of each point, and its shape. On a face, the one with solid there."""
        places, last = (points - self.origin) / self.period, points.new_tensor(self.counts) - 1
        cells = places.floor().clamp_min(0).minimum(last)
        seams = where(((places - places.round()).abs() < _SEAM).any(1))
        if len(seams):
            nudges = points.new_tensor(list(itertools.product((-_SEAM, _SEAM), repeat=3)))
            own = take(places, seams)[:, None]
            about = (own + nudges).floor().clamp_min(0).minimum(last)
            levels = self._levels(self._shapes_of(about.flatten(0, 1)), (own - about).flatten(0, 1))
            cells[seams] = about.take_along_dim(levels.view(-1, 8, 1).argmin(1, keepdim=True), 1)[
                :, 0
            ]
        return cells, self._shapes_of(cells)

    def _in_first(self, points: Tensor, cells: Tensor) -> Tensor:
        return points - (self.origin + cells * self.period) + self.shapes[0].grid_box[0]

    def _vectors(self, cells: Tensor) -> Tensor:
        """[C, L, m]."""
        parts, core = [], self.core.flatten(0, 2)
        for owner, steps in enumerate(itertools.product((0, 1), repeat=3)):
            rows = [
                x.owners.at(index + k)
                for x, index, k in zip(self.axes, cells.T, steps, strict=True)
            ]
            own = core.index_select(1, self.slots[self.owners == owner]) if owner else core
            parts.append(torch.tensordot(factors_at(rows), own, 1))
        return torch.cat(parts, 1)

    def _stressed(self, vectors: Tensor, shapes: Tensor) -> Tensor:
        found = vectors.flatten(1)
        for shape, (amounts, given) in enumerate(self.reliefs):
            found = found - (found @ amounts.T * (shapes == shape)[:, None]) @ given
        return found.view_as(vectors)

    def _jets(self, points: Tensor, of_stress: bool = False) -> tuple[Tensor, Tensor]:
        """[N, m, 1 + d], and the scales [N]. Both are zero in a missing cell."""
        first, (cells, shapes) = self.shapes[0], self._cells(points)
        element, points = element_of(first.basis, 3, points.device), self._in_first(points, cells)
        functions, places = (
            shapes.new_zeros(len(points), element.width**3),
            torch.zeros_like(points),
        )
        scales, by_shape = (
            torch.zeros_like(points[:, 0]),
            self.scales.split([len(x.cells) for x in self.shapes]),
        )
        for shape, field in enumerate(self.shapes):
            if len(rows := where(shapes == shape)):
                leaves, own = field.located(take(points, rows))
                scales = scales.index_copy(0, rows, take(by_shape[shape], leaves))
                functions[rows], places = (
                    take(field.coefficients[:, 0], leaves),
                    places.index_copy(0, rows, own),
                )
        steps = (self.period / points.new_tensor(first.counts))[:, None]
        found, (cells, rows) = (
            points.new_zeros(len(points), len(self.offset), 4),
            self._distinct(cells),
        )
        size = max(1, _ENTRIES // (len(self.slots) * len(self.offset)))
        for start in range(0, len(cells), size):
            vectors = self._vectors(cells[start : start + size])
            if of_stress:
                vectors = self._stressed(vectors, self._shapes_of(cells[start : start + size]))
            vectors = vectors.flatten(0, 1)
            for own in where((rows >= start) & (rows < start + size) & (shapes >= 0)).split(
                1 << 13
            ):
                index = (take(rows, own)[:, None] - start) * len(self.slots) + take(functions, own)
                jets = element.at(take(vectors, index).mT, take(places, own).T, steps)
                found.index_copy_(0, own, jets.movedim(-1, 0))
        return found, scales

    def values(self, points: Tensor) -> Tensor:
        return (
            torch.cat([self._jets(x)[0][..., 0] for x in points.split(CHUNK)]) + self.offset
        ).squeeze(1)

    def gradients(self, points: Tensor) -> Tensor:
        return torch.cat([self._jets(x)[0][..., 1:] for x in points.split(CHUNK)]).squeeze(1)

    def stresses(self, points: Tensor) -> Tensor:
        """[N, S]."""
        jets, scales = map(
            torch.cat,
            zip(*(self._jets(x, of_stress=True) for x in points.split(CHUNK)), strict=True),
        )
        found = jets[..., 1:].flatten(1) @ self.stiffness
        if self.eigenstress.shape[3]:
            found = found - torch.cat([self._eigenstresses(x) for x in points.split(4096)])
        return found * scales[:, None]

    def _eigenstresses(self, points: Tensor) -> Tensor:
        cells, count = self._cells(points)[0], round(self.eigenstress.shape[3] ** (1 / 3))
        nodal = torch.tensordot(
            factors_at(self._in_cells(cells)), self.eigenstress.flatten(0, 2), 1
        )
        return (
            nodal
            * nodal_polynomials((points - self.origin) / self.period - cells, count).T[..., None]
        ).sum(1)

    def _is_kept(self, points: Tensor, cells: Tensor, shapes: Tensor) -> Tensor:
        found, start, points = shapes >= 0, 0, self._in_first(points, cells)
        for shape, field in enumerate(self.shapes):
            is_kept = self.is_kept[..., start : (start := start + len(field.cells))]
            has_shape = (self.choices == shape).any(3)
            if len(rows := where(shapes == shape)) and not is_kept[has_shape].all():
                found[rows] = is_kept[
                    *self._samples(take(cells, rows)), field.located(take(points, rows))[0]
                ]
        return found

    def is_solved(self, points: Tensor, reach: float) -> Tensor:
        """[N]: whether each is within so many periods of the solid, and on no island."""
        cells, shapes = self._cells(points)
        level = self._levels(shapes, (points - self.origin) / self.period - cells)
        return (level < reach * self.period.min()) & self._is_kept(points, cells, shapes)

    def probes(self, count: int) -> Tensor:
        """Some points of the solid, in a few of its cells."""
        cells = grid_points([self.origin.new_tensor([0, n // 2, n - 1]) for n in self.counts])
        points = cells[:, None] + uniform(count // 4, 3, seed=17, like=cells)
        points = self.origin + points.flatten(0, 1) * self.period
        return points[self.is_solved(points, reach=0)]

    def contains(self, points: Tensor) -> Tensor:
        cells, shapes = self._cells(points)
        lower, upper = self.shapes[0].grid_box
        inset = 10 * _SEAM * self.period
        local = self._in_first(points, cells).clamp(lower + inset, upper - inset)
        found = torch.zeros_like(shapes, dtype=torch.bool)
        for shape, field in enumerate(self.shapes):
            if len(rows := where(shapes == shape)):
                found[rows] = field.contains(take(local, rows))
        is_within = ((points > self.box[0]) & (points < self.box[1])).all(1)
        return found & is_within & self._is_kept(points, cells, shapes.where(found, -1))

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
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
        cells, shapes = self._cells(points)
        level = self._levels(shapes, (points - self.origin) / self.period - cells)
        inside = where(level < 0)
        level[inside] *= 2 * self._is_kept(*(take(x, inside) for x in (points, cells, shapes))) - 1
        near = where(level <= 1.8 * max(steps))
        values, shape = self.values(take(points, near)), [len(x) for x in world]
        found = values.new_zeros(len(points), *values.shape[1:]).index_copy_(0, near, values)
        return found.unflatten(0, shape), level.view(shape)

    def facets(self) -> None:
        return None
