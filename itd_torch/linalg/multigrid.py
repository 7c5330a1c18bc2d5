"""The multigrid cycle, for which each discretisation supplies only its levels.

On a level with the operator A, the smoother S, the prolongation P and the restriction R = P^T, the
cycle turns a residual r into a correction:

    x = S r                     smooth
    c = P cycle(R (r - A x))    correct on the next coarser level
    x += S (r - A x - A c)      smooth again
    return x + c

This is a V-cycle. It is symmetric, and so can precondition conjugate gradients. A level may depart
from it in the two ways that `Level` describes, and locally refined grids in one that `cycle` does.

Vectors are [N, R]: N degrees of freedom on the level, and R right-hand sides.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .krylov import Linear, dot, ratio

#: An approximate inverse of an operator: its inverse diagonal [N, 1], or any symmetric function.
Scale = Tensor | Linear


class Level(NamedTuple):
    """A level other than the coarsest, with its transfers to the next coarser one."""

    operator: Linear
    #: The damped approximate inverse that `smoothed` takes, and the degree of its polynomial.
    scale: Scale
    degree: int
    restrict: Linear
    prolong: Linear
    #: If True, the level returns S r + P cycle(R r), which takes no product outside the smoother.
    is_additive: bool = False
    #: If True, the finer level solves this one by two steps of conjugate gradients, each with a
    #: cycle. That is Notay's K-cycle. It is not linear, so the outer iteration must be flexible.
    is_k_cycle: bool = False


def smoothed(
    operator: Linear, scale: Scale, degree: int, residual: Tensor, x: Tensor | None = None
) -> Tensor:
    """The correction S `residual`, by Chebyshev polynomials of the fourth kind (Lottes, 2022).

    `scale` times the operator should have no eigenvalue above 1. It takes `degree` - 1 products.
    Degree 1 is Jacobi's method with `scale` as its weights, which allows eigenvalues below 2. If
    `x` is given, the correction is added to it in place.
    """
    zero = residual.new_zeros(())
    step = _plus_scaled(zero, scale, residual, 1 if degree == 1 else 4 / 3)
    x = step if x is None else x.add_(step)
    for k in range(1, degree):
        residual = residual - operator(step)
        # The coefficients are those of Chebyshev's polynomials of the fourth kind.
        step = step * ((2 * k - 1) / (2 * k + 3))
        x += (step := _plus_scaled(step, scale, residual, (8 * k + 4) / (2 * k + 3)))
    return x


def _plus_scaled(vector: Tensor, scale: Scale, residual: Tensor, factor: float) -> Tensor:
    """`vector` plus `factor` times the scaled residual."""
    if isinstance(scale, Tensor):
        return torch.addcmul(vector, scale, residual, value=factor)
    return torch.add(vector, scale(residual), alpha=factor)


def cycle(
    levels: Sequence[Level], coarsest: Linear, residual: Tensor, parts: list[Tensor] | None = None
) -> Tensor:
    """The correction for a `residual` on the first of the `levels`, which go from fine to coarse.

    `coarsest` solves the level below the last.

    On a locally refined grid a level covers only some of the solid, so a coarser residual cannot be
    had by restriction alone. `parts` then lists the residual of every level, the coarsest first,
    and only the changes to it are restricted. The cycle overwrites each entry with that level's
    own part of the correction.
    """
    position = len(levels)
    if not levels:
        x = coarsest(residual)
        if parts:
            parts[position] = x
        return x
    level, *coarser = levels
    smooth = partial(smoothed, level.operator, level.scale, level.degree)
    solve_coarser: Linear = partial(cycle, coarser, coarsest, parts=parts)
    if coarser and coarser[0].is_k_cycle:
        solve_coarser = partial(_two_cg_steps, coarser[0].operator, solve_coarser)
    x = smooth(residual)
    if level.is_additive:
        return x.add_(level.prolong(solve_coarser(level.restrict(residual))))
    residual = residual - level.operator(x)
    if parts:
        coarse_residual = parts[position - 1] - level.restrict(parts[position].sub_(residual))
        parts[position] = x
    else:
        coarse_residual = level.restrict(residual)
    correction = level.prolong(solve_coarser(coarse_residual))
    return correction.add_(smooth(residual.sub_(level.operator(correction)), x))


def _two_cg_steps(operator: Linear, precondition: Linear, residual: Tensor) -> Tensor:
    """Two steps of flexible conjugate gradients from zero, with no wait for the device."""
    first = precondition(residual)
    image = operator(first)
    curvature = dot(first, image)
    first_step = ratio(dot(first, residual), curvature)
    residual = residual - first_step * image
    second = precondition(residual)
    second = second - ratio(dot(second, image), curvature) * first
    second_step = ratio(dot(second, residual), dot(second, operator(second)))
    return first_step * first + second_step * second


def rescaled(
    precondition: Linear, residual: Tensor, dtype: torch.dtype, size: Tensor | float = 1.0
) -> Tensor:
    """`precondition(residual)`, computed in `dtype` with each column's largest entry at `size`.

    In the user's units, a small residual or its correction might leave the range of float32.
    """
    factors = (residual.abs().amax(0) / size).clamp_min(1e-300)
    return precondition((residual / factors).to(dtype)) * factors
