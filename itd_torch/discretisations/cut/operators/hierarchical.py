"""The operator on hierarchical splines, which needs nothing but the weights of the leaves.

A field's coefficients are carried from the coarsest level to each leaf, the leaf's terms act on
them, and the images go back by the transposes. A level of the multigrid is the same on all its
fragments, with the weights of their descendants. That is Galerkin's coarse operator, exactly.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals, where

from ....kernels.polynomials import across_halving
from ..integration.records import Terms, Weights, add_to
from ..space.element import Element
from ..space.splines import Level, Splines
from .level import LevelOperator


def on_parents(terms: Terms, level: Level, element: Element) -> Terms:
    """The same integrals from the Gauss points of the parents, which is exact for polynomials."""
    found: Terms = {}
    for pattern, weights in terms.items():
        parents, rows = take(level.parents, weights.fragments).unique(return_inverse=True)
        cells = take(level.cells, weights.fragments)
        if not pattern.is_whole:
            given = weights.values[:, None], numbers(len(rows), rows), cells
            values = across_halving(*given, element.gathering[0], rows, len(parents))[:, 0]
            add_to(found, {pattern: Weights(parents, values)})
            continue
        count = 2**element.dim
        places = rows * count + cell_keys(cells % 2, [2] * element.dim)
        children = totals(weights.values[:, 0], places, len(parents) * count).view(-1, count)
        is_whole = (children == children[:, :1]).all(1)
        whole, mixed = where(is_whole), where(~is_whole)
        sums, values = count * take(children[:, :1], whole), take(children, mixed) @ element.corners
        add_to(found, {pattern: Weights(take(parents, whole), sums)})
        add_to(found, {pattern._replace(is_whole=False): Weights(take(parents, mixed), values)})
    return {pattern: x.merged() for pattern, x in found.items() if len(x.fragments)}


class HierarchicalOperator:
    def __init__(self, layers: dict[int, Terms], splines: Splines) -> None:
        """`layers` has the terms of the leaves, by depth."""
        self.layers, self.splines = layers, splines
        self._leaves = [
            self.on_level(position, layers.get(position - splines.base, {}), torch.float64)
            for position in range(len(splines.levels))
        ]
        used = [level.is_used for level in splines.levels]
        self.is_used = torch.cat(used).repeat_interleave(splines.components)[:, None]

    def on_level(self, position: int, terms: Terms, dtype: torch.dtype) -> LevelOperator:
        splines = self.splines
        level = splines.levels[position]
        return LevelOperator(level, terms, splines.element, splines.components, dtype)

    def level_terms(self) -> Iterator[tuple[int, Terms]]:
        """From the finest level down: its position, and the terms on all of its fragments."""
        terms: Terms = {}
        for position, level in reversed(list(enumerate(self.splines.levels))):
            terms = dict(terms)
            add_to(terms, self._leaves[position].terms)
            yield position, terms
            if position:
                terms = on_parents(terms, level, self.splines.element)

    def diagonal(self) -> Tensor:
        """[N m, 1]."""
        parts = [self.on_level(*x, torch.float64).diagonal() for x in self.level_terms()]
        return torch.cat(parts[::-1])

    def below_grid(self) -> "HierarchicalOperator":
        """On the levels that are coarser than the tree's first layer."""
        splines, count = copy.copy(self.splines), self.splines.base
        splines.levels, splines.sizes = splines.levels[:count], splines.sizes[:count]
        terms = next(x for position, x in self.level_terms() if position == count - 1)
        return HierarchicalOperator({-1: terms}, splines)

    def __call__(self, vector: Tensor) -> Tensor:
        fields = self.splines.accumulated(vector)
        pairs = enumerate(zip(self._leaves, fields, strict=True))
        return self.splines.collected({k: leaves(x) for k, (leaves, x) in pairs if leaves.terms})


def weighted_sum(
    operators: Sequence[HierarchicalOperator], factors: Sequence[float]
) -> HierarchicalOperator:
    """On the splines of the first, which all must have."""
    layers: dict[int, Terms] = {}
    for operator, factor in zip(operators, factors, strict=True):
        for depth, terms in operator.layers.items():
            scaled = {key: replace(x, values=factor * x.values) for key, x in terms.items()}
            add_to(layers.setdefault(depth, {}), terms if factor == 1 else scaled)
    return HierarchicalOperator(layers, operators[0].splines)
