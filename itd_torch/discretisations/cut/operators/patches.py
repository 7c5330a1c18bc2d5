"""The smoother on thin pieces of an assembly, such as a layer of paste or glue.

Within a layer of the thickness t, in cells of the size h, several rows of splines are nearly
dependent. A field that rises across the layer has coefficients h / t times larger than its values,
so a smoother that divides by the diagonal hardly sees it. But that field is the very jump that the
layer is there to make. So these splines are smoothed by exact solves on overlapping patches, which
is additive Schwarz. A patch has the splines on a block of cells, in one component.

A fragment is a connected part of the solid within one cell.

Letters: N splines, m components and R columns; B patches of up to S splines each.
"""

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import any_of, cell_keys, lookup, numbers, take, totals, where

from ....forms.weak_form import Derivative, DerivativePair
from ....linalg.dense import DenseSolver
from ..integration.records import Pattern, Terms, Weights, add_to, distinct_rows
from ..space.splines import Level
from ..space.tree import THIN
from .level import LevelOperator
from .matrices import block_entries

#: The cells along each side of a patch. Wider ones took no fewer iterations.
_WIDTH = 2
#: A spline is in several patches. This weight makes their sum nearly as strong as Jacobi's method.
_WEIGHT = 0.5
#: The diagonals of the patches are raised by the first of these shares that makes them definite.
_SHIFTS = [1e-12, 1e-9, 1e-6]


def thin_fragments(level: Level) -> Tensor:
    """The fragments that are in a thin piece, and have a spline in use."""
    if level.thicknesses is None:
        return level.leaves[:0]
    is_thin = level.thicknesses < THIN * level.steps.min()
    return where(is_thin & take(level.is_used, level.functions).any(1))


class PatchSolver:
    """The sum of the inverses on the patches of some `fragments`, on vectors [N m, R]."""

    def __init__(self, operator: LevelOperator, fragments: Tensor, diagonal: Tensor) -> None:
        """`diagonal` [N m, 1] takes the place of the operator's own."""
        level, self._components = operator.level, operator.components
        blocks, splines = take(level.cells, fragments) // _WIDTH, take(level.functions, fragments)
        patches = cell_keys(blocks, (blocks.amax(0) + 1).tolist()).unique(return_inverse=True)[1]
        is_used = take(level.is_used, splines)
        patches = patches[:, None].expand_as(splines)[is_used]
        (patches, splines), _ = distinct_rows([patches, splines[is_used]])
        count = int(patches[-1]) + 1
        ranks = numbers(len(patches), patches) - take(any_of(patches, count), patches)
        #: [B, S]: the splines of each patch, padded with N.
        self._splines = splines.new_full((count, 1 + int(ranks.max())), level.count)
        self._splines[patches, ranks] = splines
        #: [N m, 1]: the unknowns that are in some patch.
        self.covers = torch.zeros_like(level.is_used).index_fill_(0, splines, True)
        self.covers = self.covers.repeat_interleave(self._components)[:, None]
        is_chosen = self.covers.new_zeros(len(level.cells)).index_fill_(0, fragments, True)
        diagonals = functional.pad(diagonal.view(level.count, -1), (0, 0, 0, 1))
        inverses = [
            self._inverse(
                operator, _on_component(operator.terms, is_chosen, c, self._components), x
            )
            for c, x in enumerate(diagonals.T)
        ]
        #: [m, B, S, S]
        self._inverses = torch.stack(inverses).mul_(_WEIGHT)

    def _inverse(self, operator: LevelOperator, terms: Terms, diagonal: Tensor) -> Tensor:
        """[B, S, S], for the `terms` and the `diagonal` [N + 1] of one component."""
        splines, stride = self._splines, operator.level.count + 1
        rows, columns, blocks = block_entries(operator.level, terms, operator.element, 1)
        keys, places = (rows * stride + columns).unique(return_inverse=True)
        at, is_there = lookup(keys, splines[:, :, None] * stride + splines[:, None])
        matrices = take(totals(blocks.flatten(), places, len(keys)), at) * is_there
        matrices.diagonal(dim1=1, dim2=2).copy_(take(diagonal, splines))
        return DenseSolver(matrices, _SHIFTS).inverse(torch.float64)

    def __call__(self, residual: Tensor) -> Tensor:
        by_spline = residual.view(-1, self._components, residual.shape[1])
        loads = take(functional.pad(by_spline, (0, 0, 0, 0, 0, 1)), self._splines)
        solved = (self._inverses @ loads.permute(2, 0, 1, 3)).permute(1, 2, 0, 3).flatten(0, 1)
        return totals(solved, self._splines.flatten(), len(by_spline) + 1)[:-1].view_as(residual)


def _on_component(terms: Terms, is_chosen: Tensor, component: int, components: int) -> Terms:
    """The terms that couple one component on a chosen fragment to itself, as those of a scalar."""
    own: Terms = {}
    for pattern, weights in terms.items():
        for side, fragments in enumerate(weights.sides):
            pairs = tuple(
                DerivativePair(Derivative(0, test.axis), Derivative(0, trial.axis), factor)
                for test, trial, factor in pattern.terms
                if test.component == trial.component == side * components + component
            )
            if pairs and len((rows := Weights(fragments, weights.values).on(is_chosen)).values):
                add_to(own, {Pattern(pairs, pattern.is_whole): rows})
    return own
