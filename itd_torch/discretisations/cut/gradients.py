"""A static solution as a function of what its problem depends on, by the adjoint method."""

from functools import partial

import torch
from torch import Tensor

from ...linalg.adjoint import correction
from ...linalg.krylov import Linear
from .integration.nonlinear import boundary_nonlinearities, frozen, minus_nonlinear
from .problem import Answer, DiscreteProblem
from .results.totals import DiscreteSolution
from .space.splines import Splines


def _adjoint(splines: Splines, solve: Linear, sizes: dict[int, int], load: Tensor) -> Tensor:
    loads = dict(zip(sizes, load.split(list(sizes.values())), strict=True))
    found = splines.on_fragments(solve(splines.tested(loads)))
    return torch.cat([found[depth] for depth in sizes])


def differentiable(
    problem: DiscreteProblem, answer: Answer, member: int, corrections: int
) -> DiscreteSolution:
    """That of one column, with so many `corrections` by the adjoint."""
    own = slice(member, member + 1)
    form = problem.system.tracked(own)
    found = {depth: x[:, own] for depth, x in answer.solution.coefficients.items()}
    sizes = {depth: len(x) for depth, x in found.items()}
    solve = partial(_adjoint, problem.splines, answer.solved.again, sizes)
    for _ in range(corrections):
        residuals = minus_nonlinear(form.residuals(found), boundary_nonlinearities(form), found)
        changes = correction(torch.cat(list(residuals.values())), solve).split(list(sizes.values()))
        found = {depth: found[depth] + x for depth, x in zip(sizes, changes, strict=True)}
    return DiscreteSolution(frozen(form, found), found, answer.solution.is_solved)
