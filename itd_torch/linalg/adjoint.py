"""Gradients through a linear solve, by the adjoint method.

If A(p) x = f(p), then dx = A^-1 (df - dA x) = A^-1 dr, where r = f - A x is the residual at a fixed
x. So x + A^-1 r has the value of x and its first derivatives by the parameters p. Its backward pass
is one more solve with the symmetric A, and autograd never sees the solver's iterations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.precision import full_precision


class _Correction(torch.autograd.Function):
    """Zero in the forward pass, and a solve in the backward pass."""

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
    """Zeros that carry the derivatives of A^-1 `residual`, to be added to the solution.

    `solve` applies A^-1 to a tensor shaped as the residual. Only the backward pass calls it.
    """
    return _Correction.apply(residual, solve)
