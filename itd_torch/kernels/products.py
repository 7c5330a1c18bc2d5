"""The product of an operator with a vector, cell by cell and with no matrix.

On each cell the splines' coefficients are gathered and turned into those of orthonormal Legendre
polynomials, in which a derivative is nearly free. A term's law mixes the values and derivatives
into a few fluxes. Each flux is weighted at the cell's Gauss points, and all goes back the same way.
On a whole cell of one material the polynomials are orthonormal, so the weighting is one factor.

Vectors stay in float64 whatever the precision of the arithmetic. A cell's first coefficient is
taken from its others before they are rounded: in a slender part the field is far larger than its
change across a cell, and its rounding would act as a spring to the ground.

Letters: n cells, each with W splines, G polynomials and Q Gauss points; N splines, m components
and R columns; K = m (1 + d) entries of a jet, which lists each component's value and derivatives.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take
from geometry_models.support.tensors import at_once

from .polynomials import kronecker
from .twins import with_twin

#: Numbers in the largest array of one chunk of cells.
_ENTRIES = 1 << 18
Rows = tuple[tuple[float, ...], ...]


class LineTables(NamedTuple):
    """An element along one axis of a cell of size 1, in its P Legendre polynomials."""

    from_splines: Tensor  # [P, width]
    slopes: Tensor  # [P, P]: the coefficients of a derivative
    at_points: Tensor  # [points, P]


class PointLaw(NamedTuple):
    """The symmetric matrix `tests`^T `trials` that acts on a jet, as two of [fluxes, K]."""

    trials: Rows
    tests: Rows


class CellTerm(NamedTuple):
    law: PointLaw
    cells: Tensor  # [k], which may repeat
    #: [k, Q]; or [k, 1], the sum of the weights on whole cells.
    weights: Tensor
    factor: float


def add_rows(total: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`total[rows] += values`, in place. Torch adds short rows quicker as single numbers."""
    if values.shape[1] <= 4:
        return total.scatter_add_(0, rows[:, None].expand_as(values), values)
    return total.index_add_(0, rows, values)


@with_twin
def cell_product(
    splines: Tensor,
    terms: Sequence[CellTerm],
    line: LineTables,
    dim: int,
    unit: float,
    dtype: torch.dtype,
) -> Callable[[Tensor], Tensor]:
    """The function from vectors [N, m, R] to their images under `unit` times the sum of the terms.

    `splines` [n, W] are those on each cell. The arithmetic is in `dtype`.
    """
    base, slope = line.from_splines, line.slopes @ line.from_splines
    jets = [
        kronecker([slope if a == axis else base for a in range(dim)]) for axis in range(-1, dim)
    ]
    # The first coefficient comes last, on its own, and adds to the constant polynomial alone.
    to_jet = functional.pad(torch.stack(jets), (0, 1))
    to_jet[0, 0, -1] = 1
    at_points = kronecker([line.at_points] * dim).to(dtype)
    prepared = []
    for law, cells, weights, factor in terms:
        trials, tests = (
            torch.einsum("fca,agw->wcfg", to_jet.new_tensor(x).unflatten(1, (-1, dim + 1)), to_jet)
            for x in law
        )
        trials, tests = trials.flatten(0, 1).flatten(1), tests[:-1].flatten(0, 1).flatten(1).T
        matrices = [trials @ tests] if weights.shape[1] == 1 else [trials, tests]
        own = take(splines, cells), (weights * factor).to(dtype), [x.to(dtype) for x in matrices]
        prepared.append((*own, len(law.trials) * weights.shape[1] + len(trials)))

    def product(vectors: Tensor) -> Tensor:
        images, (_, components, columns) = torch.zeros_like(vectors), vectors.shape
        for own, weights, matrices, size in prepared:
            step = max(1, at_once(_ENTRIES, own) // (size * columns))
            for rows, factors in zip(own.split(step), weights.split(step), strict=True):
                given = take(vectors, rows).permute(0, 3, 1, 2)
                local = given.new_empty(
                    len(rows), columns, rows.shape[1] + 1, components, dtype=dtype
                )
                torch.sub(given, given[:, :, :1], out=local[:, :, :-1])
                local[:, :, -1] = given[:, :, 0]
                found = local.flatten(2) @ matrices[0]
                if len(matrices) == 1:
                    found *= factors[:, None]
                else:
                    fluxes = found.view(len(rows), -1, at_points.shape[1]) @ at_points.T
                    found = (fluxes.mul_(factors[:, None]) @ at_points).view_as(found) @ matrices[1]
                found = found.mT.to(vectors.dtype, memory_format=torch.contiguous_format)
                add_rows(images.flatten(1), rows.flatten(), found.reshape(rows.numel(), -1))
        return images.mul_(unit)

    return product
