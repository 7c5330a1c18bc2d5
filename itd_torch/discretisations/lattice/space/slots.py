"""The unknowns within one period, to which the splines of every kind of cell are tied."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import (
    any_of,
    cell_keys,
    components,
    equal_pairs,
    extremes,
    matches,
    numbers,
    take,
    where,
)

from ....kernels.sparse import entries, from_entries
from ...cut.space.splines import Splines


class Contacts(NamedTuple):
    """For each face of the period: the fragments with solid on it, and their places across it."""

    fragments: list[Tensor]
    keys: list[Tensor]

    def meeting(self, upper: "Contacts", axis: int) -> tuple[Tensor, Tensor]:
        """The fragments of this cell and of the next that touch."""
        own, other = matches(self.keys[2 * axis + 1], upper.keys[2 * axis])
        return take(self.fragments[2 * axis + 1], own), take(upper.fragments[2 * axis], other)


class Slots:
    """Of one level. A cell's vector lists the slots that it has of each of the 2^d owners."""

    def __init__(
        self,
        splines: Sequence[Splines],
        position: int,
        counts: Sequence[int],
        contacts: list[tuple[Tensor, Tensor]],
    ) -> None:
        """`contacts` pairs the fragments across each axis, numbered through all kinds of cell."""
        levels, dim = [x.levels[position] for x in splines], len(counts)
        self.components, width = splines[0].components, splines[0].element.width
        sizes = [level.count for level in levels]
        starts = itertools.accumulate(sizes, initial=0)
        functions = torch.cat([x.functions + k for x, k in zip(levels, starts, strict=False)])
        keys = cell_keys(torch.cat([level.cells for level in levels]), counts)
        kinds = torch.cat([torch.full_like(x.cells[:, 0], k) for k, x in enumerate(levels)])
        first, last = (extremes(kinds, keys, int(keys.max()) + 1, x) for x in ("amin", "amax"))
        # Kinds of cell that differ in thickness are blended, so they must share their unknowns.
        shared = where(take(first != last, keys))
        pairs = [[take(functions, take(shared, x)) for x in equal_pairs(take(keys, shared))]]
        for axis, (lower, upper) in enumerate(contacts):
            below, above = (take(functions, x).view(-1, *[width] * dim) for x in (lower, upper))
            pairs.append([x.narrow(1 + axis, k, width - 1) for x, k in ((below, 1), (above, 0))])
        ends = (torch.cat([x.flatten() for x in side]) for side in zip(*pairs, strict=True))
        slots, self.count = components(next(ends), next(ends), sum(sizes))
        index = torch.cat([level.index for level in levels])
        shifts = cell_keys(index // index.new_tensor(counts), [2] * dim)
        every = numbers(self.count, slots)
        local, places = torch.cat([every, shifts * self.count + slots]).unique(return_inverse=True)
        #: For each kind of cell, the place of each of its splines in a cell's vector.
        self.places = places[self.count :].split(sizes)
        #: [L]: the owner and the slot of each place, and [L, d] where its spline is on the grid.
        self.shifts, self.slots = local // self.count, local % self.count
        steps = torch.cartesian_prod(*[index.new_tensor([0, n]) for n in counts])
        within = take(index, any_of(slots, self.count)) % index.new_tensor(counts)
        self.index = take(within, self.slots) + take(steps, self.shifts)
        self.size = len(local) * self.components
        lengths = (self.shifts.bincount(minlength=2**dim) * self.components).tolist()
        #: For each owner, the unknowns that a cell has of it. Of its own it has all.
        self.of_owners = self.unknowns(self.slots).flatten().split(lengths)

    def unknowns(self, index: Tensor) -> Tensor:
        """[..., m]."""
        return self.components * index[..., None] + numbers(self.components, index)


def slots_by_level(
    splines: Sequence[Splines], counts: Sequence[int], contacts: Sequence[Contacts]
) -> list[Slots]:
    """The coarsest first. `counts` are the cells of the finest grid."""
    found: list[Slots] = []
    for position in reversed(range(len(splines[0].levels))):
        levels, faces = [x.levels[position] for x in splines], range(2 * len(counts))
        starts = list(itertools.accumulate((len(x.cells) for x in levels), initial=0))
        joined = Contacts(
            [
                torch.cat([x.fragments[f] + k for x, k in zip(contacts, starts, strict=False)])
                for f in faces
            ],
            [torch.cat([x.keys[f] for x in contacts]) for f in faces],
        )
        pairs = [joined.meeting(joined, axis) for axis in range(len(counts))]
        found.insert(0, Slots(splines, position, counts, pairs))
        if position:
            counts = [n // 2 for n in counts]
            contacts = [
                Contacts([take(level.parents, x) for x in own.fragments], own.keys)
                for own, level in zip(contacts, levels, strict=True)
            ]
    return found


def prolongation(splines: Sequence[Splines], position: int, coarse: Slots, fine: Slots) -> Tensor:
    """From the coarse slots of a cell's 2^d owners to its own fine ones. Any one spline of a slot
    tells what it is made of."""
    size, parts = fine.components, []
    chosen = any_of(take(fine.slots, torch.cat(fine.places)), fine.count)
    is_chosen = torch.zeros_like(torch.cat(fine.places), dtype=torch.bool)
    is_chosen[chosen] = True
    marks = is_chosen.split(list(map(len, fine.places)))
    for own, above, below, x in zip(marks, fine.places, coarse.places, splines, strict=True):
        rows, columns, values = entries(x.subdivisions[position - 1].matrix())
        kept = where(take(own, rows.long()))
        target, source = (
            take(above, take(rows, kept).long()),
            take(below, take(columns, kept).long()),
        )
        shifts = take(coarse.shifts, source) - take(fine.shifts, target)
        owned = shifts * coarse.count + take(coarse.slots, source)
        parts.append((take(fine.slots, target), owned, take(values, kept)))
    rows, columns, values = map(torch.cat, zip(*parts, strict=True))
    rows, columns = ((size * x[:, None] + numbers(size, x)).flatten() for x in (rows, columns))
    values = values.repeat_interleave(size)
    owners = len(fine.of_owners)
    return from_entries(rows, columns, values, (fine.count * size, owners * coarse.count * size))
