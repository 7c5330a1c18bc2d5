"""The operator on hierarchical splines: a sparse matrix for each level, over all its fragments."""

import copy

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals

from ..space.cut.element import Element, halved
from ..space.cut.splines import Level, Splines
from ..space.sparse import multiply
from ..terms.cut.records import Pattern, Weights, add_to
from .assembly import LevelMatrix, assembled


def _restricted(weights: Weights, level: Level, element: Element) -> Weights:
    """The same integrals from the Gauss points of the parents, which is exact for polynomials."""
    parents, slots = take(level.parents, weights.fragments).unique(return_inverse=True)
    values = halved(weights.values, take(level.cells, weights.fragments), element.gathering)
    return Weights(parents, totals(values, slots, len(parents)))


class HierarchicalOperator:
    def __init__(self, layers: dict[int, dict[Pattern, Weights]], splines: Splines) -> None:
        """`layers` has the terms of the leaves, by depth."""
        self.splines, self.matrices, element = splines, list[LevelMatrix](), splines.element
        terms: dict[Pattern, Weights] = {}
        for position, level in reversed(list(enumerate(splines.levels))):
            add_to(terms, layers.get(position - splines.base, {}))
            self.matrices.insert(0, assembled(level, terms, element, splines.components))
            if position:
                terms = {key: _restricted(x, level, element) for key, x in terms.items()}
        used = [level.is_used for level in splines.levels]
        self.is_used = torch.cat(used).repeat_interleave(splines.components)[:, None]

    def plus(self, other: "HierarchicalOperator", factor: float = 1.0) -> "HierarchicalOperator":
        """The other must be on the same splines."""
        total = copy.copy(self)
        total.matrices = [
            x.plus(y, factor) for x, y in zip(self.matrices, other.matrices, strict=False)
        ]
        return total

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
            images.append(matrix.on_used(total) + finer)
            if position:
                finer = multiply(splines.restrictions[position - 1], matrix.of_used(own) + finer)
        return torch.cat(images[::-1]) * self.is_used
