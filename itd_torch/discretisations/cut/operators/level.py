"""The matrix-free operator of one refinement level.

A fragment is a connected part of the solid within one cell of the level's grid.

A term is a pattern, which says what derivatives of the test and trial functions it multiplies, and
its quadrature weights on each fragment. Here each pattern becomes a matrix that acts on a jet, as
`kernels.products.cell_product` takes it. A jet lists each component's value and derivatives.

That matrix is kept as a law: the pattern at a Gauss point as the product B_test^T B_trial, scaled
to a largest entry of 1. B_trial, the law's `trials`, takes the jet of u to a few fluxes. B_test,
its `tests`, takes the jet of the test function to what each of those fluxes multiplies.

Letters: d axes, m components, K = m (1 + d) entries of a jet; W splines and Q Gauss points on a
cell; N splines on the level, and R columns.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from geometry_models.support.indexing import take

from ....kernels.dense import times_table
from ....kernels.products import CellTerm, PointLaw, add_rows, cell_product
from ..integration.records import Pattern, Terms, Weights, distinct_rows
from ..space.element import Element
from ..space.splines import Level


def _jet_matrix(pattern: Pattern, components: int, steps: tuple[float, ...]) -> list[list[float]]:
    """[K, K]: the pattern in a cell of the size `steps`, on a jet whose derivatives are taken as if
    the cell had size 1."""
    stride = len(steps) + 1
    matrix = [[0.0] * (components * stride) for _ in range(components * stride)]
    for *both, factor in pattern.terms:
        test, trial = (c * stride + (0 if axis is None else axis + 1) for c, axis in both)
        first, second = (1.0 if axis is None else steps[axis] for _, axis in both)
        matrix[test][trial] += float(factor) / first / second
    return matrix


@lru_cache(4096)
def _law(pattern: Pattern, components: int, steps: tuple[float, ...]) -> tuple[PointLaw, float]:
    """The pattern as a law whose largest entry is 1, and the factor that was taken out for that.

    Rows that are multiples of one flux are weighted only once, as the two shear stresses of a pair
    of axes are, and the forces on the two sides of a joint. Their factors go into `tests`.
    """
    matrix = _jet_matrix(pattern, components, (1.0,) * len(steps))
    aspects = [1.0, *(min(steps) / step for step in steps)] * components
    units = [1.0, *[1 / min(steps)] * len(steps)] * components
    fluxes: dict[tuple[float, ...], list[float]] = {}
    for test, row in enumerate(matrix):
        if any(row):
            scaled = [x * a * b for x, a, b in zip(row, aspects, units, strict=True)]
            size = max(scaled, key=abs)
            # Rounding must not tell apart two rows that are multiples of each other.
            flux = tuple(float(f"{x / size:.15g}") for x in scaled)
            fluxes.setdefault(flux, [0.0] * len(row))[test] = size * units[test] * aspects[test]
    largest = max((abs(x) for test in fluxes.values() for x in test), default=0.0)
    tests = tuple(tuple(x / largest for x in test) for test in fluxes.values())
    return PointLaw(tuple(fluxes), tests), largest


@lru_cache(256)
def _diagonals(
    pattern: Pattern, components: int, steps: tuple[float, ...], element: Element
) -> Tensor:
    """[Q or 1, W m]: what each of a cell's weights adds to the diagonal.

    A cell has a weight for each Gauss point, or only their sum if the pattern `is_whole`: that is,
    on uncut cells with a uniform coefficient. The table then has one row.
    """
    stride = element.dim + 1
    matrix = element.nodes.new_tensor(_jet_matrix(pattern, components, steps))
    blocks = matrix.view(components, stride, components, stride).diagonal(dim1=0, dim2=2)
    table = (element.jet_squares @ blocks.flatten(0, 1)).flatten(1)
    return element.whole[None] @ table if pattern.is_whole else table


class CellOperator:
    """The sum of some terms on cells that have the splines `functions` [n, W], of `count` in all.
    It acts on vectors [N, m, R]."""

    def __init__(
        self,
        functions: Tensor,
        count: int,
        terms: Terms,
        steps: tuple[float, ...],
        element: Element,
        components: int,
        dtype: torch.dtype,
    ) -> None:
        self.functions, self.count, self.terms, self._steps = functions, count, terms, steps
        self.element, self.components, self.dtype = element, components, dtype

    @cached_property
    def product(self) -> Callable[[Tensor], Tensor]:
        laws = [_law(pattern, self.components, self._steps) for pattern in self.terms]
        ranges = [torch.stack(x.values.aminmax()) for x in self.terms.values()]
        largest = torch.stack(ranges).abs().amax(1).tolist() if ranges else []
        # In the user's units, the weights might leave the range of float32.
        unit = max((a * b for (_, a), b in zip(laws, largest, strict=True)), default=0.0) or 1.0
        terms = [
            CellTerm(law, x.fragments, x.values, scale / unit)
            for (law, scale), x in zip(laws, self.terms.values(), strict=True)
            if scale
        ]
        return cell_product(
            self.functions, terms, self.element.legendre, self.element.dim, unit, self.dtype
        )

    def diagonal(self, rounding: float) -> Tensor:
        """[N, m]: the diagonal, with each cell's entries raised by `rounding` times its largest.

        A spline may touch the solid so little that its energy is only the rounding of the others on
        its cells. A smoother must not divide by that.
        """
        total = self.element.nodes.new_zeros(self.count, self.components)
        for pattern, weights in self.terms.items():
            table = _diagonals(pattern, self.components, self._steps, self.element)
            splines = take(self.functions, weights.fragments).flatten()
            entries = times_table(weights.values, table)
            entries += rounding * entries.abs().amax(1, keepdim=True)
            add_rows(total, splines, entries.view(len(splines), -1))
        return total


class LevelOperator:
    """The sum of the terms, on vectors [N m, R] of all the level's splines, in use or not.

    The two sides of a joint have splines at the same places. Each such pair acts as one spline with
    2 m components, so the terms of joints take the same product as all others.
    """

    def __init__(
        self, level: Level, terms: Terms, element: Element, components: int, dtype: torch.dtype
    ) -> None:
        """`dtype` is that of the arithmetic; vectors are in float64."""
        self.level, self.element, self.components, self.dtype = level, element, components, dtype
        self.terms = {key: x for key, x in terms.items() if len(x.fragments)}
        own = {key: x for key, x in self.terms.items() if not key.is_joint}
        given = tuple(level.steps.tolist()), element
        #: The terms within single fragments, and those across joints if there are any.
        self.within = CellOperator(level.functions, level.count, own, *given, components, dtype)
        self.across: CellOperator | None = None
        #: [P, 2]: the pairs of splines that `across` acts on.
        self.pairs = level.functions[:0, :2]
        if joints := {key: x for key, x in self.terms.items() if key.is_joint}:
            self.pairs, functions, paired = _paired(level, joints)
            self.across = CellOperator(
                functions, len(self.pairs), paired, *given, 2 * components, dtype
            )

    def __call__(self, vectors: Tensor) -> Tensor:
        by_spline = vectors.reshape(self.level.count, self.components, -1)
        images = self.within.product(by_spline)
        if self.across is not None:
            splines = self.pairs.flatten()
            across = self.across.product(
                take(by_spline, splines).view(len(self.pairs), -1, by_spline.shape[2])
            )
            add_rows(images.view(len(images), -1), splines, across.view(len(splines), -1))
        return images.view(vectors.shape)

    def diagonal(self, rounding: float = 0.0) -> Tensor:
        """[N m, 1]: see `CellOperator.diagonal`."""
        total = self.within.diagonal(rounding)
        if self.across is not None:
            across = self.across.diagonal(rounding).view(-1, self.components)
            add_rows(total, self.pairs.flatten(), across)
        return total.view(-1, 1)


def _paired(level: Level, joints: Terms) -> tuple[Tensor, Tensor, Terms]:
    """The pairs of splines [P, 2] on the joints; those [k, W] on each of the k pairs of fragments;
    and the terms, with rows that count those k."""
    columns = [torch.cat(x) for x in zip(*(x.sides for x in joints.values()), strict=True)]
    fragments, rows = distinct_rows(columns)
    splines, functions = distinct_rows([take(level.functions, x) for x in fragments])
    parts = zip(joints.items(), rows.split([len(x.values) for x in joints.values()]), strict=True)
    terms = {pattern: Weights(own, x.values) for (pattern, x), own in parts}
    return torch.stack(splines, 1), functions, terms
