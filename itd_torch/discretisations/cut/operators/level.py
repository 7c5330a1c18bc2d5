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
from ..integration.records import Pattern, Terms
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

    Rows that are the same flux are weighted only once, as the two shear stresses of a pair of axes
    are. So that they stay equal, the cell's aspect ratio goes into the law's `tests`.
    """
    matrix = _jet_matrix(pattern, components, (1.0,) * len(steps))
    aspects = [1.0, *(min(steps) / step for step in steps)] * components
    units = [1.0, *[1 / min(steps)] * len(steps)] * components
    fluxes: dict[tuple[float, ...], list[float]] = {}
    for test, row in enumerate(matrix):
        if any(row):
            flux = tuple(
                x * a * b * units[test] for x, a, b in zip(row, aspects, units, strict=True)
            )
            fluxes.setdefault(flux, [0.0] * len(row))[test] = aspects[test]
    largest = max((abs(x) for flux in fluxes for x in flux), default=0.0)
    trials = tuple(tuple(x / largest for x in flux) for flux in fluxes)
    return PointLaw(trials, tuple(map(tuple, fluxes.values()))), largest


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


class LevelOperator:
    """The sum of the terms, on vectors [N m, R] of all the level's splines, in use or not."""

    def __init__(
        self, level: Level, terms: Terms, element: Element, components: int, dtype: torch.dtype
    ) -> None:
        """`dtype` is that of the arithmetic; vectors are in float64."""
        self.level, self.element, self.components, self.dtype = level, element, components, dtype
        self.terms = {key: x for key, x in terms.items() if len(x.fragments)}
        self._steps = tuple(level.steps.tolist())

    @cached_property
    def _product(self) -> Callable[[Tensor], Tensor]:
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
            self.level.functions, terms, self.element.legendre, self.element.dim, unit, self.dtype
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        by_spline = vectors.reshape(self.level.count, self.components, -1)
        return self._product(by_spline).view(vectors.shape)

    def diagonal(self, rounding: float = 0.0) -> Tensor:
        """[N m, 1]: the diagonal, with each cell's entries raised by `rounding` times its largest.

        A spline may touch the solid so little that its energy is only the rounding of the others on
        its cells. A smoother must not divide by that.
        """
        total = self.level.steps.new_zeros(self.level.count, self.components)
        for pattern, weights in self.terms.items():
            table = _diagonals(pattern, self.components, self._steps, self.element)
            splines = take(self.level.functions, weights.fragments).flatten()
            entries = times_table(weights.values, table)
            entries += rounding * entries.abs().amax(1, keepdim=True)
            add_rows(total, splines, entries.view(len(splines), -1))
        return total.view(-1, 1)
