"""Explicit matrices from the quadrature weights, for the few places that need entries: the
multigrid's coarsest level, a lattice's cell and PGD's stencil.

A fragment is a connected part of the solid within one cell.

Letters: n fragments with W = width^d splines on each, and m components.
"""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals, where
from geometry_models.support.tensors import at_once

from ....kernels.polynomials import along_axes
from ..integration.records import Terms
from ..space.element import Element
from ..space.splines import Level
from .level import LevelOperator

#: The number of entries in one chunk of the fragments' matrices.
_ENTRIES = 1 << 20


def fragment_matrices(
    terms: Terms, element: Element, steps: Tensor, components: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The element matrices of the terms, on cells of the size `steps` [d], by sum factorisation.

    Yields chunks of fragments [n] and their matrices [n, m, m, W, W], in which the test function
    comes before the trial function. They are differentiable by the weights and the patterns.
    """
    dim, width = element.dim, element.width

    @cache
    def pairs(test: int | None, trial: int | None) -> list[Tensor]:
        """Per axis, [width^2, points]: the products of two functions with these derivatives."""
        both = zip(element.tables(test, steps), element.tables(trial, steps), strict=True)
        return [(a[:, :, None] * b[:, None]).flatten(1).T for a, b in both]

    fragments, rows = torch.cat([x.fragments for x in terms.values()]).unique(return_inverse=True)
    rows_by_pattern = rows.split([len(x.fragments) for x in terms.values()])
    step = max(1, at_once(_ENTRIES, steps) // (components * width**dim) ** 2)
    # Sum factorisation leaves the test and the trial function of each axis side by side.
    order = [0, 1, 2, *range(3, 3 + 2 * dim, 2), *range(4, 3 + 2 * dim, 2)]
    for start in range(0, len(fragments), step):
        chunk = fragments[start : start + step]
        total = steps.new_zeros(len(chunk), components, components, width ** (2 * dim))
        for (pattern, weights), places in zip(terms.items(), rows_by_pattern, strict=True):
            chosen = where((places >= start) & (places < start + step))
            if not len(chosen):
                continue
            # For each pair of derivatives, the factors [m, m] between the components.
            factors: dict[tuple[int | None, int | None], Tensor] = {}
            for test, trial, factor in pattern.terms:
                block = factors.setdefault(
                    (test.axis, trial.axis), total.new_zeros(total.shape[1:3])
                )
                block[test.component, trial.component] += factor
            values = take(weights.values, chosen)
            rules = element.whole[None] if pattern.is_whole else values
            integrals = [along_axes(rules, pairs(*axes)) for axes in factors]
            blocks = torch.stack([*factors.values()], 2).flatten(0, 1) @ torch.stack(integrals, 1)
            blocks = values[..., None] * blocks if pattern.is_whole else blocks
            total.flatten(1, 2).index_add_(0, take(places, chosen) - start, blocks)
        total = total.unflatten(3, [width] * (2 * dim)).permute(order)
        yield chunk, total.reshape(*total.shape[:3], width**dim, -1)


def unknowns_and_matrices(operator: LevelOperator) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of all element matrices [n, k, k, W, W] of a level, with the rows [n, k, W] of a
    vector that they act on. k is m, or 2 m on joints."""
    level, components = operator.level, operator.components
    unknowns = numbers(level.count * components, level.functions).view(-1, components)
    parts = (
        (operator.within, unknowns),
        (operator.across, take(unknowns, operator.pairs).flatten(1)),
    )
    for part, rows in parts:
        if part is not None and part.terms:
            chunks = fragment_matrices(part.terms, operator.element, level.steps, part.components)
            for cells, matrices in chunks:
                yield take(rows, take(part.functions, cells)).mT, matrices


def block_entries(
    level: Level, terms: Terms, element: Element, components: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The level's sparse matrix, as the splines [k] of rows and of columns, and blocks [k, m, m].

    Blocks at one place add up. Nearly all are summed here already, with no sorting: each row is
    kept as a stencil, which has a slot for every offset to another spline.
    """
    width, dim = element.width, element.dim
    local = torch.cartesian_prod(*[numbers(width, level.functions)] * dim)
    offsets = cell_keys(local - local[:, None] + width - 1, [2 * width - 1] * dim)
    size, fragments = (2 * width - 1) ** dim, torch.cat([x.fragments for x in terms.values()])
    splines = take(level.functions, fragments).unique()
    ranks = totals(numbers(len(splines), splines), splines, level.count)
    # The spline that each slot couples to, or -1 while it is empty.
    columns = splines.new_full((len(splines) * size,), -1)
    stencils = level.steps.new_zeros(components**2, len(columns))
    unsummed = []
    for chunk, matrices in fragment_matrices(terms, element, level.steps, components):
        functions = take(level.functions, chunk)
        slots = (take(ranks, functions)[..., None] * size + offsets).flatten()
        trials = functions[:, None].expand(-1, functions.shape[1], -1).flatten()
        occupants = take(columns, slots)
        columns.scatter_(0, slots, trials.where(occupants < 0, occupants))
        # Two pieces of one spline, parted by a gap, may both lie at the same offset from a third.
        clashes = where(take(columns, slots) != trials)
        blocks = matrices.flatten(1, 2).transpose(0, 1).reshape(components**2, -1)
        unsummed.append((take(slots, clashes), take(trials, clashes), blocks[:, clashes].T))
        stencils.scatter_add_(1, slots.expand_as(blocks), blocks.index_fill_(1, clashes, 0))
    slots = where(columns >= 0)
    entries = slots, take(columns, slots), stencils.index_select(1, slots).T
    slots, trials, blocks = map(torch.cat, zip(entries, *unsummed, strict=True))
    return take(splines, slots // size), trials, blocks.view(-1, components, components)
