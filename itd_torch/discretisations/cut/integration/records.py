"""What is kept of the leaves of a layer, in a shape that refinement can add to and take from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ....forms.weak_form import Derivative, DerivativePair
from ....kernels.polynomials import along_axes
from ..space.element import Element

#: From the axis of a derivative to the tables of an element.
Tables = Callable[[int | None], list[Tensor]]


@dataclass
class Records:
    """Tensors with a row for each entry of `fragments`."""

    fragments: Tensor

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(_selected(getattr(self, f.name), rows) for f in fields(self)))

    def chunks(self, size: int) -> Iterator[Self]:
        """Views of so many rows at a time."""
        columns = (getattr(self, f.name).split(size) for f in fields(self))
        return map(type(self), *columns)

    def unless_zero(self, name: str) -> Self:
        """With no rows, if that column is one shared row of zeros."""
        column = getattr(self, name)
        return (
            self.select(self.fragments[:0]) if _is_shared(column) and not column[0].any() else self
        )

    def on(self, is_kept: Tensor) -> Self:
        """Those of the marked fragments."""
        rows = where(take(is_kept, self.fragments))
        return self if len(rows) == len(self.fragments) else self.select(rows)

    def __add__(self, other: Self) -> Self:
        return self.followed_by([other])

    def followed_by(self, others: Sequence[Self]) -> Self:
        columns = ([getattr(x, f.name) for x in (self, *others)] for f in fields(self))
        return type(self)(*map(_joined, columns)) if others else self


def _is_shared(column: Tensor) -> bool:
    """Whether all its rows are one in memory, as they should stay."""
    return len(column) > 0 and column.stride(0) == 0 and not column.requires_grad


def _selected(column: Tensor, rows: Tensor) -> Tensor:
    if _is_shared(column):
        return column[0].expand(len(rows), *column.shape[1:])
    return take(column, rows)


def _joined(parts: list[Tensor]) -> Tensor:
    first, *rest = [part for part in parts if len(part)] or parts
    if _is_shared(first) and all(_is_shared(x) and torch.equal(x[0], first[0]) for x in rest):
        return first[0].expand(sum(map(len, parts)), *first.shape[1:])
    return torch.cat(parts)


class Pattern(NamedTuple):
    """Terms that share their weights."""

    terms: tuple[DerivativePair, ...]
    #: True on uncut cells with a uniform coefficient. Their weights are a multiple of the plain
    #: Gauss rule, so only their sum is kept.
    is_whole: bool = False

    def on_each(self, components: int, factor: float) -> "Pattern":
        """From one component to each of several, times a factor."""
        pairs = (
            DerivativePair(Derivative(c, test.axis), Derivative(c, trial.axis), factor * own)
            for c in range(components)
            for test, trial, own in self.terms
        )
        return self._replace(terms=tuple(pairs))


@dataclass
class Weights(Records):
    """A fragment may have several rows, which add up."""

    values: Tensor  # [n, Q], or [n, 1] for a pattern on whole cells

    def merged(self) -> "Weights":
        """With one row for each fragment."""
        fragments, rows = self.fragments.unique(return_inverse=True)
        if len(fragments) == len(rows):
            return self
        return Weights(fragments, totals(self.values, rows, len(fragments)))

    def at_points(self, element: Element) -> "Weights":
        """With values [n, Q]."""
        if self.values.shape[1] > 1:
            return self
        return Weights(self.fragments, self.values * element.whole)


Terms = dict[Pattern, Weights]


def derivative(entry: int, dim: int) -> Derivative:
    """A field's jet lists, for each component, its value and then its derivatives."""
    component, axis = divmod(entry, dim + 1)
    return Derivative(component, axis - 1 if axis else None)


def symmetric(first: int, second: int, dim: int) -> Pattern:
    """The product of two entries of the jet, both ways round."""
    one, other = derivative(first, dim), derivative(second, dim)
    return Pattern(tuple(dict.fromkeys([DerivativePair(one, other), DerivativePair(other, one)])))


def pattern_of(tensor: Tensor) -> Pattern:
    """Of a term's tensor: [m, d, m, d] on gradients, or [m, m] on values."""
    is_tracked = tensor.requires_grad and torch.is_grad_enabled()
    axes = range(tensor.shape[1]) if tensor.ndim == 4 else [None]
    jet = [Derivative(c, axis) for c in range(len(tensor)) for axis in axes]
    matrix = tensor.reshape(len(jet), -1)
    # An entry that is zero may still have a derivative.
    places = (matrix.isfinite() if is_tracked else matrix).nonzero().tolist()
    factors = matrix if is_tracked else matrix.tolist()
    return Pattern(tuple(DerivativePair(jet[i], jet[j], factors[i][j]) for i, j in places))


def image_of(
    pattern: Pattern, weights: Tensor, trials: Callable[[Derivative], Tensor], tables: Tables
) -> Iterator[tuple[int, Tensor]]:
    """Parts [n, R, W] of each component of the terms' image, from the values [n, R, Q] that each
    derivative of the field has at the Gauss points."""
    terms = pattern.terms
    values = {trial: trials(trial) for trial in dict.fromkeys(term.trial for term in terms)}
    for test in dict.fromkeys(term.test for term in terms):
        flux = sum(factor * values[trial] for own, trial, factor in terms if own == test)
        yield test.component, along_axes(flux * weights[:, None], [x.T for x in tables(test.axis)])


def add_to(records: dict, more: dict) -> None:
    for key, rows in more.items():
        records[key] = records[key] + rows if key in records else rows


def mixture(shares: Tensor, values: Tensor) -> Tensor:
    """From members [n, R, ...] to their sums [n, R', ...], by shares [R', R]."""
    return torch.tensordot(shares, values, ([1], [1])).transpose(0, 1).contiguous()
