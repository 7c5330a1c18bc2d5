"""Gradients through a solve, by one more solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.precision import full_precision


class _Correction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None


def correction(residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """A^-1 r at a solution, where the residual r is zero but its derivatives are not."""
    return _Correction.apply(residual, solve)
