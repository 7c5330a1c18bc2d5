"""Makes a static solution a differentiable function of its data and its shape, by the adjoint.

The solver's iterations are not differentiated. Instead the form is integrated once more with
derivatives on, and the solution u gets a Newton step:

    u + A^-1 (b - A u).

The residual b - A u is zero, so the step is taken to be zero and costs no solve. But its derivative
is that of the solution. The backward pass applies A^-1 to the incoming gradient, which is the
adjoint solve, since A is symmetric.

A member is one problem of a batch: one solid under one load.
"""

from functools import partial

import torch
from torch import Tensor

from ...linalg.adjoint import correction
from ...linalg.krylov import Linear
from .integration.nonlinear import boundary_nonlinearities, minus_nonlinear, with_fixed_fluxes
from .problem import Answer, DiscreteProblem
from .results.totals import DiscreteSolution
from .space.splines import Splines


def _adjoint(splines: Splines, solve: Linear, sizes: dict[int, int], load: Tensor) -> Tensor:
    """A^-1 times a load [n, R, m, W] on the fragments of all depths, of which each has `sizes`."""
    loads = dict(zip(sizes, load.split(list(sizes.values())), strict=True))
    solution = splines.on_fragments(solve(splines.tested(loads)))
    return torch.cat([solution[depth] for depth in sizes])


def differentiable(
    problem: DiscreteProblem, answer: Answer, member: int, corrections: int
) -> DiscreteSolution:
    """The solution of the load case `member`, with derivatives. It takes `corrections` such steps;
    one is enough for a linear problem."""
    column = slice(member, member + 1)
    form = problem.system.tracked(column)
    fields = {depth: x[:, column] for depth, x in answer.solution.coefficients.items()}
    sizes = {depth: len(x) for depth, x in fields.items()}
    solve = partial(_adjoint, problem.splines, answer.solved.again, sizes)
    for _ in range(corrections):
        residuals = minus_nonlinear(form.residuals(fields), boundary_nonlinearities(form), fields)
        changes = correction(torch.cat(list(residuals.values())), solve).split(list(sizes.values()))
        fields = {depth: fields[depth] + x for depth, x in zip(sizes, changes, strict=True)}
    return DiscreteSolution(with_fixed_fluxes(form, fields), fields, answer.solution.is_solved)
