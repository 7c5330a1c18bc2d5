"""A steady problem that is not linear, by Newton's method on each grid.

Kirchhoff's potential has already made the conduction linear. What is left is the flux through
walls that radiate, or that exchange heat at a temperature which is a function of the potential.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..discretisations.cut import (
    Answer,
    DiscreteProblem,
    DiscreteSolution,
    HierarchicalOperator,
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
from .static import Static

#: Newton's method ends once its last step is this share of `tol`.
_LAST_STEP = 0.05
#: The relative tolerance of the linear solve within each step.
_INEXACT = 0.2
_MOST_STEPS = 40
#: The grid's error may take u past what is possible by between these shares of its range.
_EXCURSION = 0.01, 0.2


class Nonlinear(Static):
    # The tangent leaves out how the secants themselves change, so the adjoint is applied twice.
    corrections, copies = 2, 1.5
    is_batched = extrapolates = False

    def solve(self, problem: DiscreteProblem) -> Answer:
        if not (excesses := boundary_nonlinearities(problem.form)):
            return super().solve(problem)
        loads, progress, settings, steps = (
            problem.loads,
            problem.progress,
            self.solver,
            list[Solved](),
        )
        splines, target = problem.splines, _LAST_STEP * self.options.tol
        assert isinstance(settings, FullOrder)

        def linearise(x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            fields = splines.on_fragments(x)
            zeros = {depth: torch.zeros_like(own) for depth, own in fields.items()}
            residual = (
                loads
                - problem.operator(x)
                + splines.tested(minus_nonlinear(zeros, excesses, fields))
            )

            def step() -> Tensor:
                slopes = HierarchicalOperator(tangent_terms(excesses, fields), splines)
                tangent = weighted_sum([problem.operator, slopes], [1, 1])
                given = residual, None, 0 * x[0], settings, _INEXACT, progress
                try:
                    found = by_multigrid(tangent, *given)
                except IndefiniteError:  # at absolute zero, radiation has no slope
                    found = by_multigrid(problem.operator, *given)
                found.facts[0]["iterations"] += steps.pop().facts[0]["iterations"] if steps else 0
                steps.append(found)
                return found.x

            return residual, step

        def size_of(step: Tensor, x: Tensor) -> float:
            whole = x + problem.form.offsets * splines.constant()
            sizes = problem.form.squares(
                splines.on_fragments(torch.cat([step, x, whole], 1))
            ).sqrt()
            return float(sizes[0] / (sizes[1:].min() + 1e-9 * sizes[2] + 1e-300))

        with progress.timing("solver"):
            start = 0 * loads if problem.start is None else problem.start
            root = newton(
                linearise, start, size_of, target, min(_MOST_STEPS, settings.max_iterations)
            )
        facts = steps[0].facts, steps[0].again
        solved = Solved(root.x, [root.error], [root.error <= target], *facts)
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


def out_of_range(sums: DiscreteSolution, estimate: float) -> str:
    """The laws were continued past where they hold, so that Newton's method would always end."""
    form = sums.form.forms[0]
    radiates, potential = any(wall.radiates for wall in form.conditions), form.potential
    if not (radiates or potential):
        return ""
    ends = range_of_means(sums.form, sums.coefficients, sums.is_solved)
    low, high = ends.tolist()
    slack = min(max(3 * estimate, _EXCURSION[0]), _EXCURSION[1]) * (high - low)
    if potential is not None:
        for end, beyond in (
            (0, potential.potentials[0] - low),
            (-1, high - potential.potentials[-1]),
        ):
            if beyond > slack:
                return (
                    "Newton's method finds no solution: the conductivity gives out at u = "
                    f"{potential.temperatures[end]:.4g}, before the heat can pass. Check its "
                    "formula or table, and the loads."
                )
        low, high = potential.temperature(ends).tolist()
    if radiates and low < -_EXCURSION[0] * abs(high) - slack:
        return (
            "Newton's method finds no solution in absolute temperatures: more heat is drawn than "
            f"can enter, and u would fall to {low:.4g}. Check the signs and units of the loads."
        )
    return ""


def beyond_table(sums: DiscreteSolution) -> list[str]:
    potential = sums.form.forms[0].potential
    if potential is None or potential.tabulated is None:
        return []
    (low, high), (first, last) = (
        potential.temperature(
            range_of_means(sums.form, sums.coefficients, sums.is_solved)
        ).tolist(),
        potential.tabulated,
    )
    slack = _EXCURSION[0] * (last - first)
    return [
        f"u runs from {low:.4g} to {high:.4g}, and the conductivity's table from {first:g} to "
        f"{last:g}. Past its ends the conductivity was kept as it is there."
    ] * (low < first - slack or high > last + slack)
