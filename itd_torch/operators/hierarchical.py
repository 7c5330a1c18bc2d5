"""The operator on hierarchical splines: a sparse matrix for each level, over all its fragments."""

import copy

import torch
from torch import Tensor

from ..space.cut.element import Element, halved, outer
from ..space.cut.indexing import cell_keys, equal_pairs, numbers, take, totals, where
from ..space.cut.splines import Level, Splines
from ..space.sparse import compressed, from_entries, multiply, side_by_side, stacked
from ..terms.cut.form import CutForm
from ..terms.cut.records import Pattern, Weights, add_to

_ENTRIES = 1 << 19
_ROW_ENTRIES = 1 << 21


def _restricted(weights: Weights, level: Level, element: Element) -> Weights:
    """The same integrals from the Gauss points of the parents, which is exact for polynomials."""
    parents, slots = take(level.parents, weights.fragments).unique(return_inverse=True)
    values = halved(weights.values, take(level.cells, weights.fragments), element.gathering)
    return Weights(parents, totals(values, slots, len(parents)))


def _element_matrices(
    fields: dict[tuple[int | None, int | None], Tensor], element: Element, steps: Tensor
) -> Tensor:
    """From fields [Q, n] by the axes of test and trial derivative to [(i0 j0 i1 j1 ...), n].

    One axis is summed at a time, and terms are added up once their remaining tables agree.
    """
    done = 1
    for axis in range(element.dim):
        merged: dict[tuple[int | None, int | None], Tensor] = {}
        for key, field in fields.items():
            table = outer([element.tables(a, steps)[axis].T for a in key])
            field, tables = field.view(done, element.points, -1), table.expand(done, -1, -1)
            test, trial = (None if a == axis else a for a in key)
            if (test, trial) in merged:
                merged[test, trial].baddbmm_(tables, field)
            else:
                merged[test, trial] = tables.bmm(field)
        fields, done = merged, done * element.width**2
    return fields[None, None].view(done, -1)


def _assembled(
    level: Level, terms: dict[Pattern, Weights], element: Element, components: int
) -> Tensor:
    """A row has a slot for each offset. A second spline at one offset is listed apart."""
    width, dim, count, like = element.width, element.dim, level.count, level.functions
    pairs = torch.cartesian_prod(*[numbers(width, like)] * 2 * dim)
    tests, trials = (cell_keys(pairs[:, k::2], [width] * dim) for k in (0, 1))
    slots = cell_keys(pairs[:, 1::2] - pairs[:, ::2] + width - 1, [2 * width - 1] * dim)[:, None]
    size = (2 * width - 1) ** dim
    stencil = level.steps.new_zeros(components, components, count * size)
    columns = like.new_full((count * size,), -1, dtype=torch.int32)
    is_split = torch.zeros_like(level.is_used)
    spans = (level.index.amax(0) + 1).tolist()
    is_split[torch.cat(equal_pairs(cell_keys(level.index, spans)))] = True
    step = max(1, _ENTRIES // len(pairs))
    starts = numbers(-(-len(like) // step) + 1, like) * step
    ordered = {}
    for pattern, weights in terms.items():
        fragments, order = weights.fragments.sort()
        ordered[pattern] = fragments, order, torch.searchsorted(fragments, starts).tolist()
    clashes = []
    for chunk, functions in enumerate(like.split(step)):
        fields: dict[tuple[int, int], dict] = {}
        for pattern, (fragments, order, ends) in ordered.items():
            part = slice(*ends[chunk : chunk + 2])
            if part.start == part.stop:
                continue
            values = stencil.new_zeros(len(functions), len(element.places))
            values.index_add_(
                0, fragments[part] - chunk * step, take(terms[pattern].values, order[part])
            )
            values = values.T.contiguous()
            for test, trial, factor in pattern:
                block = fields.setdefault((test.component, trial.component), {})
                add_to(block, {(test.axis, trial.axis): values if factor == 1 else factor * values})
        functions = functions.T.contiguous()
        places = take(functions * size, tests).add_(slots).flatten()
        others, clash = take(functions.int(), trials).flatten(), places[:0]
        if take(is_split, functions).any():
            before = take(columns, places)
            columns.scatter_(0, places, others.where(before < 0, before))
            clash = where(take(columns, places) != others)
        else:
            columns.scatter_(0, places, others)
        for (row, column), block in fields.items():
            values = _element_matrices(block, element, level.steps).flatten()
            if len(clash):
                at = take(places, clash) // size * components + row
                clashes.append((at, take(others, clash) * components + column, take(values, clash)))
                values.index_fill_(0, clash, 0)
            stencil[row, column].index_add_(0, places, values)
    parts, shape = [], (count * components, count * components)
    stencil = stencil.view(components, components, count, size).permute(2, 0, 3, 1)
    step, own = max(1, _ROW_ENTRIES // size), numbers(components, like).int()
    for values, others in zip(
        stencil.split(step), columns.view(count, size).split(step), strict=True
    ):
        others = (
            (components * others[:, None, :, None] + own)
            .expand_as(values)
            .reshape(-1, size * components)
        )
        parts.append(compressed(others, values, others >= 0))
    del stencil, columns
    matrix = stacked(parts, shape[1])
    if clashes:
        rows, others, values = map(torch.cat, zip(*clashes, strict=True))
        matrix = side_by_side(matrix, from_entries(rows, others, values, shape))
    return matrix


class HierarchicalOperator:
    def __init__(self, form: CutForm, splines: Splines) -> None:
        self.splines, self.matrices = splines, list[Tensor]()
        terms: dict[Pattern, Weights] = {}
        for position, level in reversed(list(enumerate(splines.levels))):
            if (own := form.layers.get(position - splines.base)) is not None:
                add_to(terms, own.terms)
            self.matrices.insert(0, _assembled(level, terms, form.element, form.components))
            if position:
                terms = {key: _restricted(x, level, form.element) for key, x in terms.items()}
        used = [level.is_used for level in splines.levels]
        self.is_used = torch.cat(used).repeat_interleave(form.components)[:, None]

    def below_grid(self) -> "HierarchicalOperator":
        """On the levels that are coarser than the tree's first layer."""
        coarse, count = copy.copy(self), self.splines.base
        coarse.splines = splines = copy.copy(self.splines)
        splines.levels, splines.sizes = splines.levels[:count], splines.sizes[:count]
        coarse.matrices, coarse.is_used = self.matrices[:count], self.is_used[: sum(splines.sizes)]
        return coarse

    def __call__(self, vector: Tensor) -> Tensor:
        """A level's matrix sees all that is no finer than it; the rest is handed down to it."""
        splines = self.splines
        parts = zip(
            self.matrices, vector.split(splines.sizes), splines.accumulated(vector), strict=True
        )
        images, finer = [], vector.new_zeros(())
        for position, (matrix, own, total) in reversed(list(enumerate(parts))):
            images.append(multiply(matrix, total) + finer)
            if position:
                finer = multiply(splines.restrictions[position - 1], multiply(matrix, own) + finer)
        return torch.cat(images[::-1]) * self.is_used
