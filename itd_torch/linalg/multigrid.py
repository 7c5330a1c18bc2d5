"""Smoothing, and a V-cycle on levels that each cover the solid."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .krylov import Linear


def smoothed(matrix: Linear, scale: Tensor, residual: Tensor, degree: int) -> Tensor:
    """By Chebyshev polynomials of the fourth kind (Lottes, 2022). `scale` times the matrix must
    have no eigenvalue above 1."""
    step = 4 / 3 * scale * residual
    total = step.clone()
    for k in range(1, degree):
        residual = residual - matrix(step)
        step.mul_((2 * k - 1) / (2 * k + 3)).addcmul_(
            scale, residual, value=(8 * k + 4) / (2 * k + 3)
        )
        total += step
    return total


class Stage(NamedTuple):
    """A level, and the way to the one below it and back."""

    matrix: Linear
    scale: Tensor
    restrict: Linear
    prolong: Linear
    degree: int


def v_cycle(stages: Sequence[Stage], coarsest: Linear) -> Linear:
    """The finest stage is the last. It works in the precision of the stages' scales."""

    def cycle(position: int, residual: Tensor) -> Tensor:
        if position < 0:
            return coarsest(residual)
        matrix, scale, restrict, prolong, degree = stages[position]
        x = smoothed(matrix, scale, residual, degree)
        x += prolong(cycle(position - 1, restrict(residual - matrix(x))))
        return x.add_(smoothed(matrix, scale, residual - matrix(x), degree))

    def scaled(residual: Tensor) -> Tensor:
        if not stages:
            return coarsest(residual)
        sizes = residual.abs().amax(0).clamp_min(1e-300)
        return cycle(len(stages) - 1, (residual / sizes).to(stages[0].scale.dtype)) * sizes

    return scaled
