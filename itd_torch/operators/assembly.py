"""The matrix of one level of splines, by sum factorisation over the whole level.

A spline's row is a stencil with a slot for each offset. Along one axis, the Gauss points of the
cells under the spline sum to those offsets; so after the last axis the weights have become the
stencils, and no cell's own matrix is ever formed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    batches,
    cell_keys,
    equal_pairs,
    numbers,
    scrambled,
    take,
    totals,
    where,
)
from geometry_models.support.tensors import at_once

from ..space.cut.element import Element
from ..space.cut.splines import Level
from ..space.sparse import from_rows, multiply
from ..terms.cut.records import Pattern, Weights
from .blocks import BlockMatrix

#: Of the stencils that are made at once.
_ENTRIES = 1 << 21
_FRAGMENTS = 2048
#: The axes of the test function's derivative and of the trial function's.
Axes = tuple[int | None, int | None]


class LevelMatrix(NamedTuple):
    """Entries between two splines that are not in use are left out."""

    inner: BlockMatrix  # between those in use
    inward: BlockMatrix  # to those from the others
    outward: BlockMatrix
    diagonal: Tensor  # [N m, 1]

    def plus(self, other: "LevelMatrix", factor: float) -> "LevelMatrix":
        inner, inward, outward = (
            x.plus(y, factor) for x, y in zip(self[:3], other[:3], strict=True)
        )
        return LevelMatrix(inner, inward, outward, self.diagonal + factor * other.diagonal)

    def on_used(self, vectors: Tensor) -> Tensor:
        """The image on the splines in use."""
        return self.inner(vectors) + self.inward(vectors)

    def of_used(self, vectors: Tensor) -> Tensor:
        """The image of what is on the splines in use."""
        return self.inner(vectors) + self.outward(vectors)


class _Stencils:
    """Two pieces of a spline may meet a third at one offset. Fragments that disagree so get
    different colours, and a spline has a row for each colour among its fragments."""

    def __init__(self, level: Level, element: Element) -> None:
        self.level, width, dim = level, element.width, element.dim
        local = torch.cartesian_prod(*[numbers(width, level.functions)] * dim)
        self.part = at_once(_FRAGMENTS, local)
        self.size = (2 * width - 1) ** dim
        #: [W, W]: the slot of each trial function in the row of each test function.
        self.slots = cell_keys(local - local[:, None] + width - 1, [2 * width - 1] * dim)
        self.colours = self._colours()
        self.palette = int(self.colours.max()) + 1
        keys, rows = (level.functions * self.palette + self.colours[:, None]).unique(
            return_inverse=True
        )
        # Rows go slab by slab along the first axis, for slabs share no work.
        self.slabs, order = take(level.index[:, 0], keys // self.palette).sort(stable=True)
        self.keys, self.ranks = keys, order.argsort()
        self.splines, rows = take(keys, order) // self.palette, take(self.ranks, rows)
        self.columns = keys.new_full((len(keys), self.size), -1, dtype=torch.int32)
        for own, functions in zip(
            rows.split(self.part), level.functions.split(self.part), strict=True
        ):
            others = functions.int()[:, None].expand(-1, len(local), -1)
            self.columns.view(-1).scatter_(0, self._places(own).flatten(), others.flatten())

    def _places(self, rows: Tensor) -> Tensor:
        return rows[..., None] * self.size + self.slots

    def _colours(self) -> Tensor:
        level = self.level
        is_split, colours = torch.zeros_like(level.is_used), torch.zeros_like(level.cells[:, 0])
        spans = (level.index.amax(0) + 1).tolist()
        is_split[torch.cat(equal_pairs(cell_keys(level.index, spans)))] = True
        pending = where(take(is_split, level.functions).any(1))
        # In their own order each would lose to the one before it, all along a lattice.
        pending = take(pending, scrambled(pending).argsort())
        while len(pending):
            functions = take(level.functions, pending)
            splines, rows = functions.unique(return_inverse=True)
            parts = numbers(len(pending), pending).split(self.part)
            # The first fragment to claim a slot has it, so each colour takes at least one.
            claims = pending.new_full((len(splines) * self.size,), 1 << 62)
            for part in parts:
                bids = (part[:, None] << 32 | take(rows, part))[:, None].expand(
                    -1, rows.shape[1], -1
                )
                claims.scatter_reduce_(
                    0, self._places(take(rows, part)).flatten(), bids.flatten(), "amin"
                )
            claims = claims.int()
            lose = [
                (take(claims, self._places(own)) != own.int()[:, None]).flatten(1).any(1)
                for own in rows.split(self.part)
            ]
            pending = pending[torch.cat(lose)]
            colours[pending] += 1
        return colours

    def gatherings(self, fragments: Tensor, first: int, last: int) -> tuple[list[Tensor], Tensor]:
        """For the rows in these slabs: per axis, the matrix that lines up what lies under each
        spline; and the rows that result."""
        level, palette, found = self.level, self.palette, []
        groups, colours = fragments, take(self.colours, fragments)
        for axis, joins in enumerate(level.joins):
            width = joins.shape[1]
            keys = (take(joins, groups) * palette + colours[:, None]).flatten()
            chosen = numbers(len(keys), keys)
            if not axis:
                slabs = take(level.cells[:, 0], fragments)[:, None] + numbers(width, keys)
                chosen = where(((slabs >= first) & (slabs <= last)).flatten())
            keys, joined = take(keys, chosen).unique(return_inverse=True)
            rows, order = (joined * width + chosen % width).sort()
            lengths, ones = (
                rows.bincount(minlength=len(keys) * width),
                level.steps.new_ones(len(rows)),
            )
            found.append(from_rows(lengths, take(chosen, order) // width, ones, len(groups)))
            groups, colours = keys // palette, keys % palette
        return found, take(self.ranks, torch.searchsorted(self.keys, keys))


def _tables(element: Element, steps: Tensor, axis: int) -> dict[tuple[bool, bool], Tensor]:
    """[width points, offsets], by whether the test and the trial function are derived here."""
    width, found = element.width, {}
    plain, derived = (element.tables(a, steps)[axis] for a in (None, axis))
    for test, tests in ((False, plain), (True, derived)):
        for trial, trials in ((False, plain), (True, derived)):
            rows = [
                torch.nn.functional.pad(tests[:, k, None] * trials, (width - 1 - k, k))
                for k in range(width)
            ]
            found[test, trial] = torch.cat(rows)
    return found


def _summed(
    values: Tensor, wanted: list[Axes], gatherings: list[Tensor], tables: list[dict], axis: int = 0
) -> Iterator[tuple[Axes, Tensor]]:
    """From weights [n, Q] to stencils [rows, slots]. Derivatives share their sums for as long as
    they agree, and each axis moves to the back once it is summed."""
    if axis == len(gatherings):
        yield wanted[0], values
        return
    kinds: dict[tuple[bool, bool], list[Axes]] = {}
    for test, trial in wanted:
        kinds.setdefault((test == axis, trial == axis), []).append((test, trial))
    depth, offsets = tables[axis][False, False].shape
    under = multiply(gatherings[axis], values)
    count = len(under) * 2 // (offsets + 1)
    under = under.view(count, depth, -1).mT
    for kind, own in kinds.items():
        found = under.bmm(tables[axis][kind].expand(count, -1, -1)).view(count, -1)
        yield from _summed(found, own, gatherings, tables, axis + 1)


class _Bucket:
    """Terms that lie on about as many fragments, and so share their gatherings."""

    def __init__(self, terms: dict[Pattern, Weights], level: Level) -> None:
        self.terms, self.level = terms, level
        self.fragments = torch.cat([x.fragments for x in terms.values()]).unique()
        self.slabs = take(level.cells[:, 0], self.fragments)

    def near(self, first: int, last: int) -> tuple[Tensor, Iterator[tuple[Pattern, Tensor]]]:
        """The fragments from one slab to another, and each pattern's weights on them."""
        chosen = self.fragments[(self.slabs >= first) & (self.slabs <= last)]
        ranks = torch.full_like(self.level.cells[:, 0], -1)
        ranks[chosen] = numbers(len(chosen), chosen)

        def weights() -> Iterator[tuple[Pattern, Tensor]]:
            for pattern, own in self.terms.items():
                places = take(ranks, own.fragments)
                if len(rows := where(places >= 0)):
                    yield pattern, totals(take(own.values, rows), take(places, rows), len(chosen))

        return chosen, weights()


def _buckets(terms: dict[Pattern, Weights], level: Level) -> list[_Bucket]:
    groups: dict[int, dict[Pattern, Weights]] = {}
    for pattern, weights in terms.items():
        groups.setdefault(len(weights.fragments).bit_length() // 2, {})[pattern] = weights
    return [_Bucket(group, level) for group in groups.values()]


def assembled(
    level: Level, terms: dict[Pattern, Weights], element: Element, components: int
) -> LevelMatrix:
    stencils, buckets = _Stencils(level, element), _buckets(terms, level)
    tables = [_tables(element, level.steps, axis) for axis in range(element.dim)]
    sizes = stencils.slabs.bincount()
    ends = [0, *sizes.cumsum(0).tolist()]
    parts = [
        (slabs, slice(ends[slabs.start], ends[slabs.stop]))
        for slabs in batches(
            sizes, at_once(_ENTRIES, sizes) // (stencils.size * (components**2 + 3))
        )
    ]

    def users(rows: slice) -> Tensor:
        """[rows, slots]: 2 if an entry's test function is in use, and 1 more if its trial is."""
        columns, is_used = stencils.columns[rows], level.is_used.byte()
        own = take(is_used, stencils.splines[rows])[:, None]
        return (take(is_used, columns.clamp_min(0)) + 2 * own) * (columns >= 0)

    kinds = torch.cat([users(rows) for _, rows in parts])
    matrices = {
        k: BlockMatrix(stencils.splines, (kinds == k).count_nonzero(1), level.count, components)
        for k in (3, 2, 1)
    }
    diagonal = level.steps.new_zeros(level.count, components)
    for slabs, rows in parts:
        found = diagonal.new_zeros(components, components, rows.stop - rows.start, stencils.size)
        for bucket in buckets:
            fragments, weights = bucket.near(slabs.start - element.width + 1, slabs.stop - 1)
            if not len(fragments):
                continue
            gatherings, own = stencils.gatherings(fragments, slabs.start, slabs.stop - 1)
            sums = found.new_zeros(components, components, len(own), stencils.size)
            for pattern, values in weights:
                wanted = list(dict.fromkeys((test.axis, trial.axis) for test, trial, _ in pattern))
                for axes, stencil in _summed(values, wanted, gatherings, tables):
                    for test, trial, factor in pattern:
                        if (test.axis, trial.axis) == axes:
                            sums[test.component, trial.component].add_(stencil, alpha=float(factor))
            for target, source in zip(found.flatten(0, 1), sums.flatten(0, 1), strict=True):
                target.index_add_(0, own - rows.start, source)
        diagonal.index_add_(0, stencils.splines[rows], found[..., stencils.size // 2].diagonal())
        for k, matrix in matrices.items():
            kept = where(kinds[rows].flatten() == k)
            blocks = found.flatten(2).gather(2, kept.expand(components, components, -1))
            matrix.append(take(stencils.columns[rows].flatten(), kept), blocks)
    return LevelMatrix(matrices[3], matrices[2], matrices[1], diagonal.view(-1, 1))
