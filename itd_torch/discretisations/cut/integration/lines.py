"""Integrates functions with jumps or narrow peaks over leaves, along lines.

1. Each leaf is probed, on a grid that hits every blob and on diagonals that cross every layer. It
   is rough if the polynomial through its Gauss points misses a probe.
2. A rough leaf gets parallel lines, along the axis on which the data change most. Each line is
   sampled densely and broken where the data change, and the place of a jump is found by bisection.
   The midpoints of the stretches between the breaks make a quadrature rule. It is exact along the
   line, however thin a layer is.
3. Across the lines the rule is a plain lattice, whose error shows in how much neighbouring lines
   differ. Leaves get four times as many lines until the total over all of them has settled.

A leaf is a connected part of the solid within a cell that is not split further. A place is a point
in a cell's own coordinates, from 0 to 1.

Shapes: r leaves with L lines and Q Gauss points each, J data, P stretches and d dimensions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import extremes, numbers, take, totals, where
from geometry_models.support.tensors import at_once, grid_points

from ....forms.jumps.rough import Features
from ....forms.jumps.segments import Segments, normals
from ....forms.quantities import raw_values
from ....forms.weak_form import Datum
from ....kernels.polynomials import outer
from ..space.tables import Table
from .cells import Cells
from .samples import Samples
from .weights import surface_weights

#: A leaf is rough if the polynomial misses a probe by more than this share of the largest value.
_ROUGH = 0.02
#: Samples keep this share of a cell from its faces, where a jump belongs to neither side.
_INSET = 1e-7
#: A line is broken wherever the logarithm of a datum passes a multiple of this.
_CHANGE = 0.08
#: In data of any sign, changes below this share of their mean size in all leaves are ignored.
_FAINT = 0.01
#: A line has at least this many stretches, which locate the solid's surface and the data's moments.
_STRETCHES = 4
#: The halvings that tell a jump from a slope, and the further ones that locate it.
_BISECTIONS = 3, 11
#: The fewest and the most lines in a leaf.
_FEWEST, _MOST = 16, 4096
#: No more lines are added once they would take this many samples in all leaves together.
_BUDGET = 1 << 22
#: The samples that are taken at a time.
_CHUNK = 1 << 19
#: A leaf's stretches are gathered in so many slabs along the normal, times so many ranges of value.
_BINS = 8
#: A leaf's normal is the mean of those at this many jumps.
_NORMALS = 4
#: If that mean is shorter than this, the jumps are no stack of layers.
_PARALLEL = 0.95
#: The golden ratio's fractional part, the stride that spreads points most evenly.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass
class Traced(Table):
    """The integrals over r rough leaves, each divided by the leaf's volume."""

    #: [r]: the numbers of those leaves.
    rows: Tensor
    means: Tensor  # [r, J, 1]
    #: [r, J, Q]: weights at the Gauss points that integrate with each datum, less that of its
    #: values in the leaf which is nearest to zero.
    excess: Tensor
    #: [r]: the likely error of the mean; for positive data, relative to it.
    errors: Tensor
    #: [r]: whether the data are nowhere steep on the lines, which may then have missed a blob.
    are_blank: Tensor
    #: The columns of `Samples`.
    points: Tensor
    values: Tensor
    shares: Tensor
    normals: Tensor

    @property
    def samples(self) -> Samples:
        return Samples(self.rows, self.points, self.values, self.shares, self.normals)

    def shifts(self, weights: Tensor) -> Tensor:
        """[r, J, Q]: what to add to the leaves' `weights` [r, Q] times the means, so that the sum
        integrates with the data themselves. For positive data that sum is still definite."""
        return (
            self.excess * weights.sum(1)[:, None, None]
            - self.excess.sum(2, True) * weights[:, None]
        )


class _Rule(NamedTuple):
    """The stretches of all lines of some leaves, line after line."""

    lines: Tensor  # [P]
    places: Tensor  # [P, d]
    lengths: Tensor  # [P]
    #: Short segments across the jumps and the steep slopes, and the line of each.
    jumps: Segments
    jump_lines: Tensor


class _Tracer:
    """Some data on a run of leaves."""

    def __init__(
        self, data: Sequence[Datum], cells: Cells, features: Features, are_positive: bool
    ) -> None:
        self.data, self.cells, self.features = data, cells, features
        self.are_positive, self.side = are_positive, float(cells.steps.max())
        #: The places of the samples along a line.
        self.along = self._evenly(max(2 * _STRETCHES, math.ceil(self.side / features.step)))
        #: The size below which data of any sign are faint, once they have been probed.
        self.faint = cells.steps.new_tensor(1e-300)

    def _evenly(self, intervals: int) -> Tensor:
        return (
            numbers(intervals + 1, self.cells.index) / self.cells.steps.new_tensor(intervals)
        ) * (1 - 2 * _INSET) + _INSET

    def _world(self, rows: Tensor, places: Tensor) -> Tensor:
        """[r, k, d]: the points at places [r or 1, k, d] in the leaves `rows`."""
        return torch.addcmul(take(self.cells.lower, rows)[:, None], places, self.cells.steps)

    def _raw(self, points: Tensor) -> Tensor:
        """[..., J]: the data at points [..., d]. They are NaN where they are not valid."""
        flat = points.reshape(-1, self.cells.dim).clamp(*self.cells.bounds)
        values = torch.stack([raw_values(x, flat, name) for x, name in self.data], 1)
        is_valid = (values > 0) & (values < torch.inf) if self.are_positive else values.isfinite()
        return values.where(is_valid, torch.nan).view(*points.shape[:-1], len(self.data))

    def _logarithms(self, values: Tensor) -> Tensor:
        """Logarithms, or for data of any sign their like. They are zero for NaN."""
        scaled = values.log() if self.are_positive else (values / self.faint).asinh()
        return scaled.nan_to_num(0, 0, 0)

    def _logs_at(self, points: Tensor) -> Tensor:
        return self._logarithms(self._raw(points))

    def rough_leaves(self) -> tuple[Tensor, Tensor]:
        """The numbers [r] of the rough leaves, and whether each is near one of the tiny spots."""
        cells, element, spacing = self.cells, self.cells.element, self.features.spacing
        grid = grid_points([self._evenly(math.ceil(x / spacing)) for x in cells.steps.tolist()])
        # A plane that cuts a cell parts two opposite corners.
        corners = grid_points([self.along.new_tensor([0, 1])] * cells.dim)[: 2 ** (cells.dim - 1)]
        along = self._evenly(math.ceil(self.side / self.features.step))[:, None, None]
        probes = torch.cat([grid, (corners - along).abs().flatten(0, 1)])
        table = outer([element.interpolants(row) for row in probes.T])
        places, parts = torch.cat([element.places, probes])[None], []
        for rows in self._chunks(numbers(cells.count, cells.index), places.shape[1]):
            values = self._raw(self._world(rows, places)).mT
            misses = values[..., : len(table)] @ table - values[..., len(table) :]
            sizes = values.nan_to_num(0).abs()
            parts.append((misses.abs().amax(2), sizes.amax(2), sizes.mean((1, 2))))
        misses, sizes, means = map(torch.cat, zip(*parts, strict=True))
        if not self.are_positive:
            self.faint = self.faint.maximum(_FAINT * means.mean())
        is_smooth = (misses <= (_ROUGH * sizes).maximum(self.faint)).all(1)
        offsets = (cells.lower + cells.steps / 2)[:, None] - self.features.spots.to(cells.lower)
        is_near = (offsets.abs() < cells.steps / 2 + spacing).all(2).any(1)
        rows = where(~is_smooth | is_near)
        return rows, take(is_near, rows)

    def _chunks(self, rows: Tensor, samples: int) -> tuple[Tensor, ...]:
        return rows.split(max(1, at_once(_CHUNK, rows) // samples))

    def _lines(self, axes: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The places [r, L, d] at which `count` lines begin, and the unit vectors [r, 1, d] of the
        `axes` [r]. The lines lie symmetrically about the cell's middle."""
        dim, offsets = self.cells.dim, numbers(count, axes).to(self.along) - (count - 1) / 2
        columns = [0 * offsets, offsets / count + 0.5, (offsets * _GOLDEN + 0.5) % 1]
        first = torch.stack(columns[:dim], 1)
        starts = torch.stack([first.roll(axis, 1) for axis in range(dim)])
        return take(starts, axes), take(first.new_ones(dim).diag(), axes)[:, None]

    def _sampled(self, rows: Tensor, axes: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The points [r L, samples, d] of `count` lines in each leaf, and the logarithms there."""
        starts, directions = self._lines(axes, count)
        moves = (directions * self.cells.steps)[:, :, None] * self.along[:, None]
        points = (self._world(rows, starts)[:, :, None] + moves).flatten(0, 1)
        return points, self._logs_at(points)

    def steepest_axes(self, rows: Tensor) -> Tensor:
        """[r]: the axis along which the data change most on a few lines."""
        count, dim, parts = 2**self.cells.dim, self.cells.dim, []
        for chunk in self._chunks(rows, dim * count * len(self.along)):
            axes = numbers(dim, rows).repeat(len(chunk))
            logs = self._sampled(chunk.repeat_interleave(dim), axes, count)[1]
            changes = logs.diff(dim=1).abs().view(len(chunk), dim, -1).sum(2)
            parts.append((changes / self.cells.steps).argmax(1))
        return torch.cat(parts)

    def _rule(self, rows: Tensor, axes: Tensor, count: int) -> _Rule:
        points, logs = self._sampled(rows, axes, count)
        intervals = len(self.along) - 1
        is_break = ((logs / _CHANGE).round().diff(dim=1) != 0).any(2)
        # The further breaks are shifted from line to line, so that their errors cancel.
        shifts = (numbers(len(points), rows) * _GOLDEN * intervals).long()
        ranks = (numbers(intervals, rows) + shifts[:, None]) * _STRETCHES % intervals
        lines, gaps = (is_break | (ranks < _STRETCHES)).nonzero().unbind(1)
        breaks = take(self.along, gaps) + (self.along[1] - self.along[0]) / 2
        first = lines * (intervals + 1) + gaps
        wide = Segments(*(take(x.flatten(0, 1), first + k) for x in (points, logs) for k in (0, 1)))
        steep = where(wide.changes > _CHANGE)
        jumps = wide.select(steep).bisected(self._logs_at, _BISECTIONS[0])
        sharp = where(jumps.changes > 0.5 * take(wide.changes, steep))
        located = jumps.select(sharp).bisected(self._logs_at, _BISECTIONS[1])
        jumps = Segments(*(x.index_copy(0, sharp, y) for x, y in zip(jumps, located, strict=True)))
        sharp = take(steep, sharp)
        moves = (located.middles - take(wide.middles, sharp)) / self.cells.steps
        breaks = breaks.index_add(0, sharp, moves.sum(1))
        # Each break ends a stretch, and so does each line's end.
        sizes = lines.bincount(minlength=len(points)) + 1
        every = numbers(len(points), rows).repeat_interleave(sizes)
        slots = numbers(len(lines), rows) + lines
        ends = breaks.new_ones(len(every)).index_copy(0, slots, breaks)
        begins = breaks.new_zeros(len(every)).index_copy(0, slots + 1, breaks)
        starts, directions = self._lines(axes, count)
        middles = (begins + ends)[:, None] / 2 * take(directions[:, 0], every // count)
        places = take(starts.flatten(0, 1), every) + middles
        return _Rule(every, places, ends - begins, jumps, take(lines, steep))

    def _normals(self, jumps: Segments, owners: Tensor, count: int) -> Tensor:
        """[count, d]: the mean normal of the `jumps` in each leaf, or zero if they have none.
        `owners` [N] are their leaves, in rising order."""
        sizes = owners.bincount(minlength=count)
        seen = where(sizes > 0)
        shares = (numbers(_NORMALS, owners) + 0.5) / _NORMALS
        chosen = (
            take(sizes.cumsum(0) - sizes, seen)[:, None]
            + (take(sizes, seen)[:, None] * shares).long()
        )
        found = jumps.near.new_zeros(count, self.cells.dim)
        if not (self.are_positive and len(seen)):
            return found
        reach = self.side / (len(self.along) - 1) / 2
        each = normals(self._logs_at, jumps.select(chosen.flatten()), reach, sum(_BISECTIONS))
        each = each.view(len(seen), _NORMALS, -1)
        total = each.sum(1)
        are_parallel = total.norm(dim=1) > _PARALLEL * each.norm(dim=2).sum(1)
        return found.index_copy(0, seen, functional.normalize(total, dim=1) * are_parallel[:, None])

    def integrated(self, rows: Tensor, axes: Tensor, count: int) -> Traced:
        """The leaves `rows`, by `count` lines along the `axes` [r]. Those are left out whose solid
        no line meets."""
        chunks = self._chunks(numbers(len(rows), rows), count * len(self.along))
        first, *rest = (self._integrated(take(rows, x), take(axes, x), count) for x in chunks)
        return first.followed_by(rest)

    def _integrated(self, rows: Tensor, axes: Tensor, count: int) -> Traced:
        cells, size = self.cells, len(rows)
        with torch.no_grad():
            rule = self._rule(rows, axes, count)
            leaves = take(rows, rule.lines // count)
            points = take(cells.lower, leaves) + rule.places * cells.steps
            values = self._raw(points)
            is_inside = values.isfinite().all(1)
            partial = where(is_inside & (take(cells.fragments.volumes, leaves) < 1 - 1e-6))
            solids = take(cells.by_solid.solids, take(leaves, partial))
            is_inside[partial] = cells.levels.of(solids)(take(points, partial)) < 0
            found = self._normals(rule.jumps, rule.jump_lines // count, size)
        kept = where(is_inside)
        lines, places, lengths, points = (take(x, kept) for x in (*rule[:3], points))
        # Only valid points are evaluated for gradients, which a NaN would spoil.
        values = self._raw(points) if torch.is_grad_enabled() else take(values, kept)
        owners = lines // count
        volumes = totals(lengths, owners, size)
        shares = lengths / take(volumes, owners)
        means = totals(shares[:, None] * values, owners, size)
        ranges = ([extremes(x, owners, size, k) for x in values.T] for k in ("amin", "amax"))
        low, high = (torch.stack(x, 1) for x in ranges)
        above = values - take(low.where(low > 0, high.where(high < 0, 0)), owners)
        excess = surface_weights(cells.element, places.T, shares * above.T, owners, size)
        errors = self._errors(values.detach(), shares, lines, size, count)
        are_blank = (rule.jump_lines // count).bincount(minlength=size) == 0
        binned = self._binned(points, values, shares, owners, found)
        traced = Traced(rows, means[..., None], excess, errors, are_blank, *binned, found)
        return traced.select(where(volumes > 0))

    def _errors(
        self, values: Tensor, shares: Tensor, lines: Tensor, size: int, count: int
    ) -> Tensor:
        """[r]: the likely errors of the means, as in stratified sampling: from the differences
        between neighbouring lines. A modulus also counts by its reciprocal."""
        values = torch.cat([values, 1 / values], 1) if self.are_positive else values
        means = totals(shares[:, None] * values, lines // count, size)
        by_line = totals(
            shares[:, None] * (values - take(means, lines // count)), lines, size * count
        )
        by_line = by_line.view(size, count, -1)
        # In the golden lattice, the nearest lines are two successive Fibonacci numbers apart.
        lags = [1, 1]
        while self.cells.dim == 3 and lags[1] ** 2 < count:
            lags = [lags[1], sum(lags)]
        squares = [(by_line[:, k:] - by_line[:, :-k]).square().sum(1) for k in lags]
        errors = (torch.stack(squares).mean(0) / 8).sqrt()
        return (errors / means.clamp_min(1e-300) if self.are_positive else errors).amax(1)

    def _binned(
        self, points: Tensor, values: Tensor, shares: Tensor, owners: Tensor, found: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The points, values and shares of `Samples`. Each sample is the mean of the stretches
        that lie at about one depth along the normal `found` [r, d], and have about one value."""
        size = len(found)
        if not self.are_positive:  # Only moduli make laminates.
            return found[:, None][:, :0], values.new_zeros(size, len(self.data), 0), found[:, :0]

        def ranges(x: Tensor) -> tuple[Tensor, Tensor]:
            low, high = (extremes(x, owners, size, kind) for kind in ("amin", "amax"))
            return (x - take(low, owners)) / take(high - low, owners).clamp_min(1e-12), high - low

        pairs = map(ranges, values.detach().log().T)
        levels, spans = (torch.stack(x, 1) for x in zip(*pairs, strict=True))
        levels = levels.gather(1, take(spans.argmax(1), owners)[:, None])[:, 0]
        depths = ranges((points * take(found, owners)).sum(1))[0]
        slabs, classes = ((x * _BINS).long().clamp_max(_BINS - 1) for x in (depths, levels))
        bins = (owners * _BINS + slabs) * _BINS + classes
        columns = torch.cat([torch.ones_like(points[:, :1]), points, values], 1) * shares[:, None]
        sums = totals(columns, bins, size * _BINS**2).view(size, _BINS**2, -1)
        means = sums[..., 1:] / sums[..., :1].where(sums[..., :1] > 0, 1)
        return means[..., : self.cells.dim], means[..., self.cells.dim :].mT, sums[..., 0]


def traced(
    data: Sequence[Datum], cells: Cells, features: Features, are_positive: bool
) -> Traced | None:
    """The integrals of the `data` over those leaves in which they are rough, if there are any."""
    tracer = _Tracer(data, cells, features, are_positive)
    with torch.no_grad():
        rows, is_near_spot = tracer.rough_leaves()
        if not len(rows):
            return None
        axes = tracer.steepest_axes(rows)
    # So many lines are as dense as the probes, and meet whatever those have met.
    dense = min(_MOST, round((tracer.side / features.spacing) ** (cells.dim - 1)))
    # The number of lines that each leaf is to get next; zero once it is done.
    counts = torch.full_like(rows, _FEWEST).masked_fill(is_near_spot, _MOST)
    found, count = None, _FEWEST
    while counts.any() and count <= _MOST:
        if len(due := where((counts > 0) & (counts <= count))):
            new = tracer.integrated(take(rows, due), take(axes, due), count)
            found = found.select(where(~torch.isin(found.rows, new.rows))) + new if found else new
            counts[due] = 0
            unsettled = _unsettled(found, cells, features.error, are_positive)
            if 4 * count * len(unsettled) * len(tracer.along) <= _BUDGET:
                counts[torch.isin(rows, unsettled) & (counts == 0)] = 4 * count
            if count < dense:
                counts[torch.isin(rows, new.rows[new.are_blank])] = dense
        count *= 4
    return found if found and len(found.rows) else None


def _unsettled(found: Traced, cells: Cells, error: float, are_relative: bool) -> Tensor:
    """The leaves with the larger errors, unless all together are within this relative `error`."""
    volumes = take(cells.fragments.volumes, found.rows).clamp_min(0)
    sizes = volumes if are_relative else volumes * found.means.detach().abs().amax((1, 2))
    squares, allowed = (found.errors * volumes).square(), (error * sizes.sum()).square()
    return found.rows[(squares * len(squares) > allowed) & (squares.sum() > allowed)]
