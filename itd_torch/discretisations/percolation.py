"""Which pieces of a periodic solid run on without end, and which mean fluxes they can carry.

The bodies within one period are the nodes of a graph, with an edge wherever one touches another
across a face of the period. A walk over the graph notes in which period it reaches each body. If it
reaches one body in two periods, the shift between them carries the piece into itself, so the piece
is endless along that shift. A piece with no such shift is an island, and carries nothing.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import distinct_pairs


def endless(
    count: int, contacts: Sequence[tuple[Tensor, Tensor]]
) -> tuple[Tensor, int, list[Tensor]]:
    """Sort `count` bodies into endless pieces and islands.

    contacts: for each axis, some bodies [n] and those [n] that they touch in the next period.
    Returns whether each body is in an endless piece, the number of islands, and for each endless
    piece the shifts [k, d], in periods, that carry it into itself.
    """
    dim, like = len(contacts), contacts[0][0]
    neighbours: dict[int, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
    for axis, pair in enumerate(contacts):
        for lower, upper in zip(*(x.tolist() for x in distinct_pairs(*pair, count)), strict=True):
            neighbours[lower].append((upper, tuple(int(a == axis) for a in range(dim))))
            neighbours[upper].append((lower, tuple(-int(a == axis) for a in range(dim))))
    periods: dict[int, tuple[int, ...]] = {}
    kept, islands, spans = [], count - len(neighbours), []
    for first in neighbours:
        if first in periods:
            continue
        periods[first], piece, shifts = (0,) * dim, [first], set()
        for body in piece:  # The list grows during the loop: this is a breadth-first search.
            for other, step in neighbours[body]:
                reached = tuple(a + b for a, b in zip(periods[body], step, strict=True))
                if other not in periods:
                    periods[other] = reached
                    piece.append(other)
                elif reached != periods[other]:
                    shifts.add(tuple(a - b for a, b in zip(reached, periods[other], strict=True)))
        if shifts:
            kept += piece
            spans.append(like.new_tensor(sorted(shifts)))
        islands += not shifts
    is_kept = like.new_zeros(count, dtype=torch.bool).index_fill_(0, like.new_tensor(kept), True)
    return is_kept, islands, spans


def carried(spans: Sequence[Tensor], sides: Tensor, gradients: Tensor) -> Tensor:
    """[R, R]: the projector onto the mean fluxes that the endless pieces can carry.

    A heat flux runs along a piece's shifts, and a stress is a sum of products of two of them.
    spans: the shifts from `endless`. sides: [d], of the period.
    gradients: [R, m, d], the unit gradients or strains in whose terms the projector is given.
    """
    rows = [gradients.new_zeros(1, len(gradients))]
    for shifts in spans:
        directions = torch.nn.functional.normalize(shifts * sides, dim=1)
        forces = directions if gradients.shape[1] > 1 else directions.new_ones(1, 1)
        rows.append(torch.einsum("rca,sc,ta->str", gradients, forces, directions).flatten(0, 1))
    fluxes = torch.cat(rows)
    # The projector onto the span of those rows. Rounding makes its zeros and ones exact.
    return (torch.linalg.pinv(fluxes, rtol=1e-9) @ fluxes).round(decimals=12)
