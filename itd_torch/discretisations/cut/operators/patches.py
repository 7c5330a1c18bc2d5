"""The smoother on the pieces of an assembly whose splines are nearly dependent.

Within a layer of the thickness t, in cells of the size h, a field that rises across the layer has
coefficients h / t times larger than its values. A smoother that divides by the diagonal hardly sees
it, though it is the very jump that a layer of paste or glue is there to make. The slivers of a
slanted surface have such fields too. They matter in a stiff piece, whose stress they spoil.

So those splines are smoothed by exact solves on overlapping patches, which is additive Schwarz. A
patch has the splines on a block of cells. All components share one matrix, the mean of their own.

A fragment is a connected part of the solid within one cell.

Letters: N splines, m components and R columns; B patches of up to S splines each.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import cell_keys, expand, lookup, take, totals

from ....forms.weak_form import Derivative, DerivativePair
from ....linalg.dense import DenseSolver
from ..integration.records import Pattern, Terms, Weights, distinct_rows
from ..space.splines import Level
from .level import LevelOperator
from .matrices import block_entries

#: The cells along each side of a patch. Wider ones took no fewer iterations.
_WIDTH = 2
#: A spline is in several patches. This weight makes their sum nearly as strong as Jacobi's method.
_WEIGHT = 0.5
#: The diagonals of the patches are raised by the first of these shares that makes them definite.
_SHIFTS = [1e-12, 1e-9, 1e-6]


def patched_splines(level: Level, terms: Terms, on_all_pieces: bool) -> Tensor | None:
    """[N]: whether each spline is smoothed on patches; or None if none is.

    They are those on the cut cells of thin and sensitive pieces, or `on_all_pieces`.
    """
    if level.pieces is None:
        return None
    is_chosen = level.pieces.are_thin(level.steps) | level.pieces.are_sensitive | on_all_pieces
    for whole in (x for pattern, x in terms.items() if pattern.is_whole):
        is_chosen[whole.fragments] = False
    is_patched = torch.zeros_like(level.is_used).index_fill_(
        0, level.functions[is_chosen].flatten(), True
    )
    is_patched &= level.is_used
    return is_patched if is_patched.any() else None


class PatchSolver:
    """The sum of the inverses on patches of the splines that `is_patched`, on vectors [N m, R]."""

    def __init__(self, operator: LevelOperator, is_patched: Tensor, diagonal: Tensor) -> None:
        """`diagonal` [N m, 1] takes the place of the operator's own."""
        level, self._count = operator.level, operator.level.count
        is_chosen = take(is_patched, level.functions).any(1)
        blocks, splines = level.cells[is_chosen] // _WIDTH, level.functions[is_chosen]
        patches = cell_keys(blocks, (blocks.amax(0) + 1).tolist()).unique(return_inverse=True)[1]
        is_in = take(is_patched, splines)
        (patches, splines), _ = distinct_rows(
            [patches[:, None].expand_as(splines)[is_in], splines[is_in]]
        )
        count = int(patches[-1]) + 1
        ranks = expand(patches.bincount())[1]
        #: [B, S]: the splines of each patch, padded with N.
        self._splines = splines.new_full((count, 1 + int(ranks.max())), level.count)
        self._splines[patches, ranks] = splines
        terms = _mean_of_components(operator.terms, is_chosen, operator.components)
        matrices = _submatrices(*block_entries(level, terms, operator.element, 1), self._splines)
        diagonal = functional.pad(diagonal.view(level.count, -1).mean(1), (0, 1))
        matrices.diagonal(dim1=1, dim2=2).copy_(take(diagonal, self._splines))
        #: [B, S, S]
        self._inverses = DenseSolver(matrices, _SHIFTS).inverse(torch.float64).mul_(_WEIGHT)

    def __call__(self, residual: Tensor) -> Tensor:
        by_spline = functional.pad(residual.view(self._count, -1), (0, 0, 0, 1))
        solved = (self._inverses @ take(by_spline, self._splines)).flatten(0, 1)
        return totals(solved, self._splines.flatten(), len(by_spline))[:-1].view_as(residual)


def _submatrices(rows: Tensor, columns: Tensor, values: Tensor, splines: Tensor) -> Tensor:
    """[B, S, S]: the entries among the `splines` [B, S] of a sparse matrix, whose entries add
    up."""
    keys, places = (rows << 32 | columns).unique(return_inverse=True)
    at, is_there = lookup(keys, splines[:, :, None] << 32 | splines[:, None])
    return take(totals(values.flatten(), places, len(keys)), at) * is_there


def _mean_of_components(terms: Terms, is_chosen: Tensor, components: int) -> Terms:
    """The terms of a scalar: the mean of those that couple a component on a chosen fragment to
    itself."""
    parts: dict[tuple[Derivative, Derivative, bool], list[Weights]] = defaultdict(list)
    for pattern, weights in terms.items():
        for side, fragments in enumerate(weights.sides):
            factors: dict[tuple[Derivative, Derivative], Any] = defaultdict(float)
            for test, trial, factor in pattern.terms:
                if test.component == trial.component and test.component // components == side:
                    factors[Derivative(0, test.axis), Derivative(0, trial.axis)] += factor
            rows = Weights(fragments, weights.values).on(is_chosen)
            for pair, factor in factors.items() if len(rows.values) else ():
                scaled = Weights(rows.fragments, rows.values * (factor / components))
                parts[*pair, pattern.is_whole].append(scaled)
    return {
        Pattern((DerivativePair(test, trial),), is_whole): first.followed_by(rest).merged()
        for (test, trial, is_whole), (first, *rest) in parts.items()
    }
