"""Along which directions the pieces of one period run on without end."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import distinct_pairs


def endless(
    count: int, contacts: Sequence[tuple[Tensor, Tensor]]
) -> tuple[Tensor, int, list[Tensor]]:
    """`contacts` pairs, per axis, each of `count` bodies with one that it meets in the next period.

    Returns which bodies belong to a piece without end, the number of the other pieces, and for
    each endless piece the shifts [k, d] that carry it into itself.
    """
    dim, like = len(contacts), contacts[0][0]
    beside: dict[int, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
    for axis, pair in enumerate(contacts):
        for lower, upper in zip(*(x.tolist() for x in distinct_pairs(*pair, count)), strict=True):
            beside[lower].append((upper, tuple(int(a == axis) for a in range(dim))))
            beside[upper].append((lower, tuple(-int(a == axis) for a in range(dim))))
    periods: dict[int, tuple[int, ...]] = {}
    kept, islands, spans = [], count - len(beside), []
    for first in beside:
        if first in periods:
            continue
        periods[first], piece, loops = (0,) * dim, [first], set()
        for body in piece:
            for other, step in beside[body]:
                reached = tuple(a + b for a, b in zip(periods[body], step, strict=True))
                if other not in periods:
                    periods[other] = reached
                    piece.append(other)
                elif reached != periods[other]:
                    loops.add(tuple(a - b for a, b in zip(reached, periods[other], strict=True)))
        if loops:
            kept += piece
            spans.append(like.new_tensor(sorted(loops)))
        islands += not loops
    is_kept = like.new_zeros(count, dtype=torch.bool).index_fill_(0, like.new_tensor(kept), True)
    return is_kept, islands, spans


def carried(spans: Sequence[Tensor], sides: Tensor, gradients: Tensor) -> Tensor:
    """[R, R]: the projector onto those mean fluxes, in the terms of `gradients` [R, m, d], that the
    pieces can carry. A heat flux runs along the shifts, and a stress is made of pairs of them."""
    rows = [gradients.new_zeros(1, len(gradients))]
    for span in spans:
        along = torch.nn.functional.normalize(span * sides, dim=1)
        tested = along if gradients.shape[1] > 1 else along.new_ones(1, 1)
        rows.append(torch.einsum("rca,sc,ta->str", gradients, tested, along).flatten(0, 1))
    fluxes = torch.cat(rows)
    return (torch.linalg.pinv(fluxes, rtol=1e-9) @ fluxes).round(decimals=12)
