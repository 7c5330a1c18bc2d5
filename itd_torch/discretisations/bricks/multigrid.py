"""The levels of the multigrid on bricks, in single precision.

Each level joins 2^d bricks into one, with Galerkin's operator. Its smoother is scaled by
Gershgorin's bound. Dirichlet conditions are exact on the finest level, which masks those degrees
of freedom. The coarser levels have stiff springs there instead.
"""

from functools import partial

import torch
from torch import Tensor

from ...kernels.sparse import multiply, transposed
from ...linalg.dense import DenseSolver
from ...linalg.krylov import Linear
from ...linalg.multigrid import Level, cycle, rescaled, smoothed
from .operator import BrickOperator

#: The degree of the Chebyshev smoother on the finest level.
_DEGREE = 2
#: Its degree on the coarser levels, where a product is cheap.
_COARSE_DEGREE = 3
#: Coarsening stops at this many unknowns. Many separate pieces may keep it from getting there:
#: up to twice as many are then still solved directly, and more are only smoothed.
_LARGEST_DENSE = 3000
#: The direct solve adds this share of Gershgorin's bound to the diagonal. The constants of a
#: periodic field have no energy, and this is above their rounding.
_SHIFT = 1e-6


def _by_component(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A sparse matrix on the nodes, applied to each component of `vectors` [nodes m, R]."""
    return multiply(matrix, vectors.reshape(matrix.shape[1], -1)).view(-1, vectors.shape[1])


def _coarsened(operator: BrickOperator) -> tuple[BrickOperator, Linear, Linear]:
    """The next coarser operator, the restriction to it, and the prolongation from it."""
    coarse, matrix = operator.coarsened()
    return coarse, partial(_by_component, transposed(matrix)), partial(_by_component, matrix)


def brick_cycle(operator: BrickOperator, supported: BrickOperator, is_free: Tensor) -> Linear:
    """A preconditioner for `operator` on the degrees of freedom that `is_free` [N, 1] marks.

    The coarser levels come from `supported`, which is the operator with springs on the others.
    """
    coarse, restrict, prolong = _coarsened(supported.single())
    masked = (lambda x: restrict(x * is_free)), (lambda x: prolong(x) * is_free)
    levels = [Level(operator.single(), is_free / operator.bound.float(), _DEGREE, *masked)]
    while coarse.size > _LARGEST_DENSE and max(coarse.bricks.counts) > 1:
        fine = coarse
        coarse, down, up = _coarsened(fine)
        levels.append(Level(fine, fine.bound.reciprocal(), _COARSE_DEGREE, down, up))
    coarsest: Linear = partial(smoothed, coarse, coarse.bound.reciprocal(), _COARSE_DEGREE)
    if coarse.size <= 2 * _LARGEST_DENSE:
        coarsest = DenseSolver(coarse.dense() + _SHIFT * coarse.bound[:, 0].diag(), shifts=[0])
    return partial(rescaled, partial(cycle, levels, coarsest), dtype=torch.float32)
