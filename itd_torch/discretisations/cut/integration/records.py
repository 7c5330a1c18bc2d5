"""The terms of an operator as quadrature weights on leaves.

No matrix is stored. A term of the weak form is

    sum over leaves and Gauss points of  weight * factor * (derivative of v) * (derivative of u).

Its constant factors and its choice of derivatives are a `Pattern`. All that varies in space, the
cut geometry and the coefficient, is in its `Weights`.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: n leaves with Q Gauss points and W splines each, m components and R load cases. A jet lists,
    for each component of a field, its value and then its d derivatives.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ....forms.weak_form import Derivative, DerivativePair
from ....kernels.polynomials import along_axes
from ..space.element import Element
from ..space.tables import Table, is_expanded

#: Gives a derivative of a field at the Gauss points of some leaves, as [n, R, Q].
Trials = Callable[[Derivative], Tensor]


@dataclass
class Records(Table):
    """A table in which each row belongs to a fragment of one layer."""

    fragments: Tensor

    def unless_zero(self, name: str) -> Self:
        """This table; or one with no rows, if the named column is an expanded row of zeros."""
        column = getattr(self, name)
        is_zero = is_expanded(column) and not column[0].any()
        return self.select(self.fragments[:0]) if is_zero else self

    def on(self, is_kept: Tensor) -> Self:
        """The rows of those fragments of the layer that `is_kept` marks."""
        rows = where(take(is_kept, self.fragments))
        return self if len(rows) == len(self.fragments) else self.select(rows)


class Pattern(NamedTuple):
    """Products of derivatives of the test and the trial function that share their weights."""

    terms: tuple[DerivativePair, ...]
    #: True on uncut cells with a uniform coefficient. Their weights are a multiple of the plain
    #: Gauss rule, so only their sum is kept.
    is_whole: bool = False
    #: True if it couples the two sides of a joint. Its weights are then `JointWeights`.
    is_joint: bool = False

    def across_joint(self, components: int) -> "Pattern":
        """The same with each value replaced by its jump across a joint. The other side's m
        components are numbered after this side's."""

        def sides(x: Derivative) -> list[tuple[Derivative, int]]:
            other = Derivative(x.component + components, None)
            return [(x, 1), (other, -1)] if x.axis is None else [(x, 1)]

        pairs = (
            DerivativePair(first, second, a * b * factor)
            for test, trial, factor in self.terms
            for (first, a), (second, b) in itertools.product(sides(test), sides(trial))
        )
        return Pattern(tuple(pairs), is_joint=True)

    def on_each(self, components: int, factor: float) -> "Pattern":
        """From a pattern on one component, the same on each of several, times `factor`."""
        pairs = (
            DerivativePair(
                Derivative(c, test.axis), Derivative(c, trial.axis), factor * coefficient
            )
            for c in range(components)
            for test, trial, coefficient in self.terms
        )
        return self._replace(terms=tuple(pairs))


@dataclass
class Weights(Records):
    """The quadrature weights of a pattern, with its coefficient in them. A fragment may have
    several rows, which add up."""

    values: Tensor  # [n, Q], or [n, 1] for a pattern on whole cells

    @property
    def sides(self) -> tuple[Tensor, ...]:
        """The fragments [n] of each side. A pattern numbers the components side after side."""
        return (self.fragments,)

    def merged(self) -> Self:
        """The same weights, with one row for each fragment, or for each pair of them."""
        sides, rows = distinct_rows(self.sides)
        if len(sides[0]) == len(rows):
            return self
        return self.like(sides, totals(self.values, rows, len(sides[0])))

    def like(self, sides: Sequence[Tensor], values: Tensor) -> Self:
        """Weights of the same kind, with these `sides` and `values`."""
        return type(self)(sides[0], values, *sides[1:])

    def at_points(self, element: Element) -> "Weights":
        """The same weights, with the sums on whole cells spread over the Gauss points."""
        if self.values.shape[1] > 1:
            return self
        return Weights(self.fragments, self.values * element.whole)


@dataclass
class JointWeights(Weights):
    """Weights on the joint of two fragments of one cell."""

    partners: Tensor  # [n]

    @property
    def sides(self) -> tuple[Tensor, ...]:
        return self.fragments, self.partners


def distinct_rows(columns: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Of one or two columns [n] of numbers below 2^31: the columns of their distinct rows, sorted;
    and the position [n] of each row among those."""
    if len(columns) == 1:
        distinct, rows = columns[0].unique(return_inverse=True)
        return [distinct], rows
    distinct, rows = (columns[0] << 32 | columns[1]).unique(return_inverse=True)
    return [distinct >> 32, distinct & (1 << 32) - 1], rows


#: An operator on the leaves of one layer.
Terms = dict[Pattern, Weights]


def derivative(entry: int, dim: int) -> Derivative:
    """The derivative that an entry of a jet stands for."""
    component, axis = divmod(entry, dim + 1)
    return Derivative(component, axis - 1 if axis else None)


def symmetric(first: int, second: int, dim: int) -> Pattern:
    """The pattern that multiplies two entries of the jet, both ways round."""
    one, other = derivative(first, dim), derivative(second, dim)
    return Pattern(tuple(dict.fromkeys([DerivativePair(one, other), DerivativePair(other, one)])))


def pattern_of(tensor: Tensor) -> Pattern:
    """The pattern of a term's tensor: [m, d, m, d] on gradients, or [m, m] on values."""
    is_tracked = tensor.requires_grad and torch.is_grad_enabled()
    axes = range(tensor.shape[1]) if tensor.ndim == 4 else [None]
    jet = [Derivative(c, axis) for c in range(len(tensor)) for axis in axes]
    matrix = tensor.reshape(len(jet), -1)
    # An entry that is zero may still have a derivative.
    places = (matrix.isfinite() if is_tracked else matrix).nonzero().tolist()
    factors = matrix if is_tracked else matrix.tolist()
    return Pattern(tuple(DerivativePair(jet[i], jet[j], factors[i][j]) for i, j in places))


def plus_image(
    loads: Tensor,
    terms: Terms,
    trials_on: Callable[[Tensor], Trials],
    element: Element,
    steps: Tensor,
) -> Tensor:
    """`loads` [n, R, m, W] plus the operator `terms` applied to a field, cell by cell.

    `trials_on` gives the field on some of the n fragments. Unlike the solver's own product, this
    one can be differentiated.
    """
    components = [*loads.unbind(2)]
    for pattern, weights in terms.items():
        weights = weights.at_points(element)
        for test, flux in _fluxes(pattern, [*map(trials_on, weights.sides)], len(components)):
            tables = [table.T for table in element.tables(test.axis, steps)]
            image = along_axes(flux * weights.values[:, None], tables)
            side, c = divmod(test.component, len(components))
            components[c] = components[c].index_add(0, weights.sides[side], image)
    return torch.stack(components, 2)


def _fluxes(
    pattern: Pattern, sides: list[Trials], components: int
) -> Iterator[tuple[Derivative, Tensor]]:
    """Each derivative of the test function, and what multiplies it at the points [n, R, Q]."""
    values = {
        x: sides[x.component // components](Derivative(x.component % components, x.axis))
        for x in dict.fromkeys(pair.trial for pair in pattern.terms)
    }
    for test in dict.fromkeys(x.test for x in pattern.terms):
        yield test, sum(x.factor * values[x.trial] for x in pattern.terms if x.test == test)  # type: ignore[misc]


def add_to(records: dict, more: dict) -> None:
    """Append each table of `more` to that of `records` with the same key, in place."""
    for key, rows in more.items():
        records[key] = records[key] + rows if key in records else rows


def mixture(shares: Tensor, values: Tensor) -> Tensor:
    """Linear combinations [n, R', ...] of the load cases of `values` [n, R, ...], with the factors
    `shares` [R', R]."""
    return torch.tensordot(shares, values, ([1], [1])).transpose(0, 1).contiguous()
