"""The operator on hierarchical splines, which needs nothing but the weights of the leaves.

A field's coefficients are carried from the coarsest level to each leaf, the leaf's terms act on
them, and the images go back by the transposes. A level of the multigrid is the same on all its
fragments, with the weights of their descendants. That is Galerkin's coarse operator, exactly.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals, where

from ....kernels.polynomials import across_halving
from ....linalg.krylov import Linear
from ..integration.records import Terms, Weights, add_to, distinct_rows
from ..space.element import Element
from ..space.splines import Level, Splines
from .level import LevelOperator


def on_parents(terms: Terms, level: Level, element: Element) -> Terms:
    """The terms of a level's fragments, as weights at the Gauss points of their parents.

    Any product of two of the parents' splines has the same integral by both.
    """
    coarse: Terms = {}
    for pattern, weights in terms.items():
        sides, rows = distinct_rows([take(level.parents, x) for x in weights.sides])
        parents, cells = sides[0], take(level.cells, weights.fragments)
        if not pattern.is_whole:
            fine = weights.values[:, None], numbers(len(rows), rows), cells
            values = across_halving(*fine, element.from_halves[0], rows, len(parents))[:, 0]
            add_to(coarse, {pattern: weights.like(sides, values)})
            continue
        # A parent is whole only if all its children are there, with equal weights.
        count = 2**element.dim
        places = rows * count + cell_keys(cells % 2, [2] * element.dim)
        children = totals(weights.values[:, 0], places, len(parents) * count).view(-1, count)
        is_whole = (children == children[:, :1]).all(1)
        whole, mixed = where(is_whole), where(~is_whole)
        sums, values = count * take(children[:, :1], whole), take(children, mixed) @ element.corners
        add_to(coarse, {pattern: Weights(take(parents, whole), sums)})
        add_to(coarse, {pattern._replace(is_whole=False): Weights(take(parents, mixed), values)})
    return {pattern: x.merged() for pattern, x in coarse.items() if len(x.fragments)}


class HierarchicalOperator:
    """It acts on vectors [N m, R]: the N splines of all levels, m components and R columns.

    `layers` has the terms of the leaves, by their depth in the tree. A level's position is its
    place among `splines.levels`, which begin with those that are coarser than the tree.
    """

    def __init__(self, layers: dict[int, Terms], splines: Splines) -> None:
        self.layers, self.splines = layers, splines
        self._leaves = [
            self.on_level(position, layers.get(position - splines.base, {}), torch.float64)
            for position in range(len(splines.levels))
        ]
        used = [level.is_used for level in splines.levels]
        #: [N m, 1]: the degrees of freedom. Images are zero in all other rows.
        self.is_used = torch.cat(used).repeat_interleave(splines.components)[:, None]
        #: The direct solve that a multigrid on `below_grid()` leaves for the next one on this
        #: operator, by the position of its level. That saves factorising the same matrix again.
        self.spare_solvers: dict[int, Linear | None] = {}

    @property
    def is_below_grid(self) -> bool:
        """Whether all its levels are coarser than the tree's first layer."""
        return self.splines.base == len(self.splines.levels)

    def on_level(self, position: int, terms: Terms, dtype: torch.dtype) -> LevelOperator:
        """The operator of some terms on the level at `position`, with arithmetic in `dtype`."""
        splines = self.splines
        return LevelOperator(
            splines.levels[position], terms, splines.element, splines.components, dtype
        )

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
        """[N m, 1]: the energy of each spline, in use or not."""
        parts = [self.on_level(*x, torch.float64).diagonal() for x in self.level_terms()]
        return torch.cat(parts[::-1])

    def below_grid(self) -> "HierarchicalOperator":
        """Galerkin's operator on the levels that are coarser than the tree's first layer. Its
        vectors are the first rows of this operator's."""
        splines, count = copy.copy(self.splines), self.splines.base
        splines.levels, splines.sizes = splines.levels[:count], splines.sizes[:count]
        terms = next(x for position, x in self.level_terms() if position == count - 1)
        below = HierarchicalOperator({-1: terms}, splines)
        below.spare_solvers = self.spare_solvers
        return below

    def __call__(self, vector: Tensor, start: int = 0) -> Tensor:
        """The vector and its image may lack the levels before `start`, which have no leaves."""
        fields = self.splines.accumulated(vector, start)
        pairs = enumerate(zip(self._leaves[start:], fields, strict=True), start)
        images = {k: leaves(x) for k, (leaves, x) in pairs if leaves.terms}
        return self.splines.collected(images, start)


def weighted_sum(
    operators: Sequence[HierarchicalOperator], factors: Sequence[float]
) -> HierarchicalOperator:
    """The sum of the operators times the factors. They must all be on the same splines."""
    layers: dict[int, Terms] = {}
    for operator, factor in zip(operators, factors, strict=True):
        for depth, terms in operator.layers.items():
            scaled = {key: replace(x, values=factor * x.values) for key, x in terms.items()}
            add_to(layers.setdefault(depth, {}), terms if factor == 1 else scaled)
    return HierarchicalOperator(layers, operators[0].splines)
