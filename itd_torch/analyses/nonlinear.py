"""Steady heat with radiation or a conductivity that follows u, by Newton's method on each grid.

`forms/nonlinear.py` has split the problem into a linear part and a boundary flux g that is not:

    K x + g(x) = f.

Each step solves (K + g'(x)) dx = f - K x - g(x) roughly, by multigrid. On each cell g is replaced
by a secant, whose slope stands in for g'. The first iterate is the solution of the grid before.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..discretisations.cut import (
    Answer,
    DiscreteProblem,
    DiscreteSolution,
    Fields,
    HierarchicalOperator,
    NonlinearTerm,
    Solved,
    boundary_nonlinearities,
    by_multigrid,
    minus_nonlinear,
    range_of_means,
    tangent_terms,
    weighted_sum,
)
from ..errors import IndefiniteError
from ..linalg.newton import newton
from ..settings import FullOrder
from .corrections import relative_size
from .static import Static

#: Newton's method ends once its last step is below this share of `tol`.
_LAST_STEP = 0.05
#: The relative tolerance of the linear solve within each step.
_LINEAR_TOL = 0.2
#: The most steps of Newton's method on one grid.
_MOST_STEPS = 40
#: The grid's own error may carry u past a physical limit. This share of its range is always let by.
_LEAST_OVERSHOOT = 0.01
#: An overshoot beyond this share of the range of u is never put down to the grid.
_MOST_OVERSHOOT = 0.2


class Nonlinear(Static):
    """The static analysis, with Newton's method where a boundary flux is not linear."""

    # The tangent leaves out how the secants themselves change, so the adjoint is applied twice.
    corrections = 2
    copies = 1.5
    is_batched = extrapolates = False

    def solve(self, problem: DiscreteProblem) -> Answer:
        if not (fluxes := boundary_nonlinearities(problem.form)):
            return super().solve(problem)
        splines, settings = problem.splines, self.solver
        assert isinstance(settings, FullOrder)
        # Only the last linear solve is kept: its operator serves for the adjoint.
        kept: list[Solved] = []

        def linearise(x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            fields = splines.on_fragments(x)
            linear_residual = problem.loads - problem.operator(x)
            residual = linear_residual + splines.tested(nonlinear_loads(fluxes, fields))

            def step() -> Tensor:
                slopes = HierarchicalOperator(tangent_terms(fluxes, fields), splines)
                tangent = weighted_sum([problem.operator, slopes], [1, 1])
                arguments = residual, None, 0 * x[0], settings, _LINEAR_TOL, problem.progress
                try:
                    solved = by_multigrid(tangent, *arguments)
                except IndefiniteError:  # At absolute zero, radiation has no slope.
                    solved = by_multigrid(problem.operator, *arguments)
                solved.report_entries[0]["iterations"] += (
                    kept.pop().report_entries[0]["iterations"] if kept else 0
                )
                kept.append(solved)
                return solved.x

            return residual, step

        start = 0 * problem.loads if problem.start is None else problem.start
        target = _LAST_STEP * self.options.tol
        with problem.progress.timing("solver"):
            root = newton(
                linearise,
                start,
                lambda step, x: relative_size(problem, step, x, problem.form.offsets),
                target,
                min(_MOST_STEPS, settings.max_iterations),
            )
        solved = Solved(
            root.x, [root.error], [root.error <= target], kept[0].report_entries, kept[0].again
        )
        return Answer(solved, problem.solution(root.x), root.x)

    def warnings(self, answer: Answer) -> list[str]:
        return beyond_table(answer.solution)

    def failure(self, answer: Answer, estimate: float) -> str:
        if not answer.solved.converged[0] and boundary_nonlinearities(answer.solution.form):
            return (
                f"Newton's method failed: its last step changed u by "
                f"{answer.solved.errors[0]:.1e}. "
                "Check the conductivity, the coefficients and their units, and max_iterations."
            )
        return out_of_range(answer.solution, estimate)


def nonlinear_loads(terms: Iterable[NonlinearTerm], fields: Fields) -> Fields:
    """Minus the terms at these fields, which is what they add to the right side."""
    zeros = {depth: torch.zeros_like(x) for depth, x in fields.items()}
    return minus_nonlinear(zeros, terms, fields)


def out_of_range(solution: DiscreteSolution, estimate: float) -> str:
    """Why a solution with this relative error is not physical, or "" if it is.

    The laws are continued below absolute zero and past where the conductivity is positive, so that
    Newton's method always ends. A solution that lies there is no solution of the user's problem.
    """
    form = solution.form.forms[0]
    radiates, potential = any(x.radiates for x in form.conditions), form.potential
    if not (radiates or potential):
        return ""
    ends = range_of_means(solution.form, solution.coefficients, solution.is_solved)
    low, high = ends.tolist()
    slack = min(max(3 * estimate, _LEAST_OVERSHOOT), _MOST_OVERSHOOT) * (high - low)
    if potential is not None:
        is_below = low < potential.potentials[0] - slack
        if is_below or high > potential.potentials[-1] + slack:
            return (
                "Newton's method finds no solution: the conductivity gives out at u = "
                f"{potential.temperatures[0 if is_below else -1]:.4g}, before the heat can pass. "
                "Check its formula or table, and the loads."
            )
        low, high = potential.temperature(ends).tolist()
    zero = form.absolute_zero
    if radiates and low - zero < -_LEAST_OVERSHOOT * abs(high - zero) - slack:
        return (
            "Newton's method finds no solution in absolute temperatures: more heat is drawn than "
            f"can enter, and u would fall to {low:.4g}. Check the signs and units of the loads."
        )
    return ""


def beyond_table(solution: DiscreteSolution) -> list[str]:
    """A warning, if the conductivity was given as a table and u leaves it."""
    potential = solution.form.forms[0].potential
    if potential is None or potential.tabulated is None:
        return []
    ends = range_of_means(solution.form, solution.coefficients, solution.is_solved)
    low, high = potential.temperature(ends).tolist()
    first, last = potential.tabulated
    slack = _LEAST_OVERSHOOT * (last - first)
    warning = (
        f"u runs from {low:.4g} to {high:.4g}, and the conductivity's table from {first:g} to "
        f"{last:g}. Past its ends the conductivity was kept as it is there."
    )
    return [warning] if low < first - slack or high > last + slack else []
