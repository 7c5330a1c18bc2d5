"""The product of an operator with a vector, cell by cell and with no matrix.

On each cell the splines' coefficients are gathered and turned into those of orthonormal Legendre
polynomials, in which a derivative is nearly free. A term's law mixes the values and derivatives
into a few fluxes. Each flux is weighted at the cell's Gauss points, and all goes back the same way.
The weighting is folded into the cell's mass matrix, which takes half the arithmetic of a round trip
to the points. On a whole cell of one material that matrix is a multiple of the identity.
For a field of one component, the twin sums the terms of each cut cell into one matrix.

Vectors stay in float64 whatever the precision of the arithmetic. A cell's first coefficient is
taken from its others before they are rounded: in a slender part the field is far larger than its
change across a cell, and its rounding would act as a spring to the ground.

Letters: n cells, each with W splines, G polynomials and Q Gauss points; N splines, m components
and R columns; K = m (1 + d) entries of a jet, which lists each component's value and derivatives.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers, take
from geometry_models.support.tensors import at_once

from .polynomials import along_axes, kronecker
from .twins import why_not_compiled, with_twin

#: The most numbers in the largest array of one chunk of cells, on a CPU.
_ENTRIES = 1 << 16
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
    """A term of the operator: `factor` times a law, with quadrature weights on some cells."""

    law: PointLaw
    cells: Tensor  # [k], which may repeat
    #: [k, Q]; or [k, 1], the sum of the weights on whole cells.
    weights: Tensor
    factor: float


def add_rows(total: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`total[rows] += values`, in place. Torch adds short rows quicker as single numbers."""
    if values.shape[1] == 1:
        return total.view(-1).scatter_add_(0, rows, values.reshape(-1)).view_as(total)
    if values.shape[1] <= 4:
        return total.scatter_add_(0, rows[:, None].expand_as(values), values)
    return total.index_add_(0, rows, values)


@cache
def entry_numbers(size: int, dim: int) -> np.ndarray:
    """[G, G]: where each entry of a mass matrix is among the distinct ones, for `size` polynomials
    an axis. An entry depends only on the pair along each axis, so quadratics have 6^3."""
    first, second = np.triu_indices(size)
    line = np.zeros((size, size), np.int32)
    line[first, second] = line[second, first] = np.arange(len(first))

    def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        found = left[:, None, :, None] * len(first) + right[:, None]
        return found.reshape(len(left) * size, -1)

    return reduce(joined, [line] * dim)


def distinct_pairs_of(line: Tensor) -> Tensor:
    """[pairs, points]: what turns weights into those entries, for polynomials [points, P]."""
    first, second = (x.tolist() for x in np.triu_indices(line.shape[1]))
    return (line[:, first] * line[:, second]).T


def mass_matrices(weights: Tensor, line: Tensor, dim: int) -> Tensor:
    """[n, G, G], from weights [n, Q] and polynomials [points, P] along an axis."""
    entries = weights.new_tensor(entry_numbers(line.shape[1], dim), dtype=torch.long)
    distinct = along_axes(weights, [distinct_pairs_of(line).to(weights.dtype)] * dim)
    found = distinct.gather(1, entries.view(1, -1).expand(len(weights), -1))
    return found.unflatten(1, entries.shape)


def mass_entries(size: int, dim: int, device: torch.device) -> int:
    """The numbers that are kept of one mass matrix. The twin keeps only the distinct ones."""
    is_compiled = device.type == "cpu" and not why_not_compiled()
    return (size * (size + 1) // 2 if is_compiled else size**2) ** dim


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
    chunks = [x for term in terms for x in _chunks(term, splines, to_jet, line.at_points, dtype)]

    def product(vectors: Tensor) -> Tensor:
        _, components, columns = vectors.shape
        # Flat vectors take much quicker kernels than single columns do.
        flat = vectors.flatten(0, 1).squeeze(1)
        images = torch.zeros_like(flat)
        for unknowns, weights, matrices in chunks:
            shape = len(weights), components, splines.shape[1], columns
            gathered = flat.index_select(0, unknowns).view(shape).permute(0, 3, 1, 2)
            levels = gathered[..., :1]
            local = torch.cat([(gathered - levels).to(dtype), levels.to(dtype)], 3)
            found = local.flatten(2) @ matrices[0]
            if len(matrices) == 1:
                found *= weights
            else:
                weighted = found.view(len(found), -1, weights.shape[1]) @ weights
                found = weighted.view_as(found) @ matrices[1]
            found = found.mT.to(flat.dtype, memory_format=torch.contiguous_format)
            add_rows(images.view(len(images), -1), unknowns, found.reshape(len(unknowns), -1))
        return images.mul_(unit).view_as(vectors)

    return product


def _chunks(
    term: CellTerm, splines: Tensor, to_jet: Tensor, at_points: Tensor, dtype: torch.dtype
) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
    """For k cells at a time: their unknowns [k m W], their mass matrices [k, G, G], and the
    matrices to the fluxes and back. Whole cells have a factor, and the product of the two."""
    trials, tests = (
        torch.einsum("fca,agw->fgcw", to_jet.new_tensor(x).unflatten(1, (-1, len(to_jet))), to_jet)
        for x in term.law
    )
    components, dim = numbers(trials.shape[2], splines), len(to_jet) - 1
    trials, tests = trials.flatten(2).flatten(0, 1).T, tests[..., :-1].flatten(2).flatten(0, 1)
    is_whole = term.weights.shape[1] == 1
    matrices = [x.to(dtype) for x in ([trials @ tests] if is_whole else [trials, tests])]
    # The cells go in chunks, of at least 16, to bound the memory.
    step = max(16, at_once(_ENTRIES, splines) // len(trials))
    for cells, weights in zip(term.cells.split(step), term.weights.split(step), strict=True):
        unknowns = len(components) * take(splines, cells)[:, None] + components[:, None]
        scaled = (weights * term.factor).to(dtype)
        masses = scaled[..., None] if is_whole else mass_matrices(scaled, at_points, dim)
        yield unknowns.flatten(), masses, matrices
