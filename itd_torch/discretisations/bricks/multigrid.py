"""Multigrid on bricks, in single precision."""

from functools import partial

import torch
from torch import Tensor

from ...kernels.sparse import multiply, transposed
from ...linalg.krylov import Linear
from ...linalg.multigrid import Stage, smoothed, v_cycle
from .operator import BrickOperator

_DEGREE, _COARSE_DEGREE = 2, 3
_LARGEST_DENSE = 3000
#: Of the diagonal: above the rounding that a periodic field's constants would show.
_SHIFT = 1e-6


def _by_component(matrix: Tensor, vectors: Tensor) -> Tensor:
    return multiply(matrix, vectors.reshape(matrix.shape[1], -1)).view(-1, vectors.shape[1])


def brick_cycle(operator: BrickOperator, supported: BrickOperator, is_free: Tensor) -> Linear:
    """The coarser levels come from `supported`, which has springs on what is not free."""
    level, stages = supported.single(), list[Stage]()
    matrix: Linear = operator.single()
    scale = is_free / operator.bound.float()
    while not stages or (level.size > _LARGEST_DENSE and max(level.bricks.counts) > 1):
        level, prolongation = level.coarsened()
        up, down = (partial(_by_component, x) for x in (prolongation, transposed(prolongation)))
        if stages:
            stages.insert(0, Stage(matrix, scale, down, up, _COARSE_DEGREE))
        else:
            ways = (lambda x, f=down: f(x * is_free)), (lambda x, f=up: f(x) * is_free)
            stages.append(Stage(matrix, scale, *ways, _DEGREE))
        matrix, scale = level, level.bound.reciprocal()
    if level.size > 2 * _LARGEST_DENSE:
        return v_cycle(stages, partial(smoothed, level, scale, degree=_COARSE_DEGREE))
    factor = torch.linalg.cholesky(level.dense() + _SHIFT * level.bound[:, 0].diag())
    return v_cycle(stages, lambda residual: torch.cholesky_solve(residual.double(), factor).float())
