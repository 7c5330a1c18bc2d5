"""One numbering of the unknowns within a period, for the splines of all shapes of cell.

Splines that must have equal coefficients form a slot: those that continue each other across a face
where solid touches solid, and those of different shapes that lie on the same box of the grid. Each
cell owns one unknown for each of the N slots and m components.

A spline near an upper face ends in the next cell, and belongs to it. So a cell draws on 2^d owners:
itself and its upper neighbours. Its vector has L places, each a slot of one owner.

A fragment is a connected part of the solid within one cell of the fine grid on a period.
"""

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
    """Where a cell has solid on the faces of the period, listed as xmin, xmax, ymin and so on."""

    fragments: list[Tensor]
    #: For each of those fragments, a number for its position within the face.
    keys: list[Tensor]

    def meeting(self, upper: "Contacts", axis: int) -> tuple[Tensor, Tensor]:
        """Pairs of fragments that touch: of this cell, and of the `upper` one along the axis."""
        own, other = matches(self.keys[2 * axis + 1], upper.keys[2 * axis])
        return take(self.fragments[2 * axis + 1], own), take(upper.fragments[2 * axis], other)


class Slots:
    """The slots of one multigrid level, and the places in a cell's vector."""

    def __init__(
        self,
        splines: Sequence[Splines],
        position: int,
        counts: Sequence[int],
        contacts: list[tuple[Tensor, Tensor]],
    ) -> None:
        """
        splines: those of each shape. position: the number of the level.
        counts: the boxes of this level's grid along each axis.
        contacts: per axis, pairs of fragments that touch, numbered on through all shapes.
        """
        levels, dim = [x.levels[position] for x in splines], len(counts)
        self.components, width = splines[0].components, splines[0].element.width
        sizes = [level.count for level in levels]
        starts = itertools.accumulate(sizes, initial=0)
        functions = torch.cat([x.functions + k for x, k in zip(levels, starts, strict=False)])
        keys = cell_keys(torch.cat([level.cells for level in levels]), counts)
        shapes = torch.cat([torch.full_like(x.cells[:, 0], k) for k, x in enumerate(levels)])
        first, last = (extremes(shapes, keys, int(keys.max()) + 1, x) for x in ("amin", "amax"))
        # Shapes that differ in thickness are blended, so they must share their unknowns.
        shared = where(take(first != last, keys))
        pairs = [[take(functions, take(shared, x)) for x in equal_pairs(take(keys, shared))]]
        # Across a face, a fragment's last width - 1 splines are the first of its neighbour.
        for axis, (lower, upper) in enumerate(contacts):
            below, above = (take(functions, x).view(-1, *[width] * dim) for x in (lower, upper))
            pairs.append([x.narrow(1 + axis, k, width - 1) for x, k in ((below, 1), (above, 0))])
        one, other = (torch.cat([x.flatten() for x in side]) for side in zip(*pairs, strict=True))
        slots, self.count = components(one, other, sum(sizes))
        index = torch.cat([level.index for level in levels])
        owners = cell_keys(index // index.new_tensor(counts), [2] * dim)
        # A cell's vector has all of its own slots, and those of other owners that it uses.
        used = torch.cat([numbers(self.count, slots), owners * self.count + slots])
        local, places = used.unique(return_inverse=True)
        #: For each shape, the place of each of its splines in a cell's vector.
        self.places = places[self.count :].split(sizes)
        #: [L]: the owner of each place, with a bit for each axis; and its slot.
        self.shifts, self.slots = local // self.count, local % self.count
        steps = torch.cartesian_prod(*[index.new_tensor([0, n]) for n in counts])
        within = take(index, any_of(slots, self.count)) % index.new_tensor(counts)
        #: [L, d]: the index on the grid of each place's spline.
        self.index = take(within, self.slots) + take(steps, self.shifts)
        #: L m, the length of a cell's vector.
        self.size = len(local) * self.components
        lengths = (self.shifts.bincount(minlength=2**dim) * self.components).tolist()
        #: For each owner, which of its N m unknowns are in a cell's vector.
        self.of_owners = self.unknowns(self.slots).flatten().split(lengths)

    def unknowns(self, index: Tensor) -> Tensor:
        """[..., m]: the entries of the components at these slots or places [...]."""
        return self.components * index[..., None] + numbers(self.components, index)


def slots_by_level(
    splines: Sequence[Splines], counts: Sequence[int], contacts: Sequence[Contacts]
) -> list[Slots]:
    """The slots of each level, the coarsest first.

    `splines` and `contacts` are those of each shape, and `counts` the boxes of the finest grid.
    """

    def joined(fragments: list[Tensor], position: int) -> Tensor:
        """Number some fragments of each shape on through all shapes, at one level."""
        starts = itertools.accumulate((len(x.levels[position].cells) for x in splines), initial=0)
        return torch.cat([x + start for x, start in zip(fragments, starts, strict=False)])

    faces = range(2 * len(counts))
    every = Contacts(
        [joined([x.fragments[face] for x in contacts], -1) for face in faces],
        [torch.cat([x.keys[face] for x in contacts]) for face in faces],
    )
    pairs, levels = [every.meeting(every, axis) for axis in range(len(counts))], list[Slots]()
    for position in reversed(range(len(splines[0].levels))):
        levels.insert(0, Slots(splines, position, counts, pairs))
        if position:
            counts = [n // 2 for n in counts]
            parents = joined([x.levels[position].parents for x in splines], position - 1)
            pairs = [(take(parents, lower), take(parents, upper)) for lower, upper in pairs]
    return levels


def prolongation(splines: Sequence[Splines], position: int, coarse: Slots, fine: Slots) -> Tensor:
    """The sparse matrix [N m, 2^d N' m] from the owners' coarse unknowns to a cell's fine ones.

    `position` is the fine level's. Any one spline of a slot tells how that is made of coarse ones.
    """
    size, parts = fine.components, []
    chosen = any_of(take(fine.slots, torch.cat(fine.places)), fine.count)
    is_chosen = torch.zeros_like(torch.cat(fine.places), dtype=torch.bool)
    is_chosen[chosen] = True
    marks = is_chosen.split(list(map(len, fine.places)))
    for is_marked, above, below, x in zip(marks, fine.places, coarse.places, splines, strict=True):
        rows, columns, values = entries(x.subdivisions[position - 1].matrix())
        kept = where(take(is_marked, rows.long()))
        target = take(above, take(rows, kept).long())
        source = take(below, take(columns, kept).long())
        shifts = take(coarse.shifts, source) - take(fine.shifts, target)
        owned = shifts * coarse.count + take(coarse.slots, source)
        parts.append((take(fine.slots, target), owned, take(values, kept)))
    rows, columns, values = map(torch.cat, zip(*parts, strict=True))
    rows, columns = ((size * x[:, None] + numbers(size, x)).flatten() for x in (rows, columns))
    values = values.repeat_interleave(size)
    shape = fine.count * size, len(fine.of_owners) * coarse.count * size
    return from_entries(rows, columns, values, shape)
