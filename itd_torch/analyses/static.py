"""The linear static problem K u = f, for several loads at once.

K is the stiffness on the splines of one grid of cut cells, and f has a column for each load. It is
solved by conjugate gradients with a multigrid preconditioner, starting from the solution on the
grid before. If the user asks for PGD, u is sought as a sum of products of functions along the axes.

The error is estimated by comparing grids. The first grid has none before it, so the problem is
also solved on cells twice as large.
"""

from typing import Any

import torch

from ..discretisations.cut import (
    Analysis,
    Answer,
    DiscreteProblem,
    Member,
    Solved,
    by_multigrid,
    by_pgd,
)
from ..errors import ConvergenceError, HighRankError
from ..report import Report
from ..settings import PGD, FullOrder
from .corrections import second_norm


class Static(Analysis):
    """Solves K u = f on each grid. A member, one problem of a batch, gets its own column of u."""

    is_batched = extrapolates = True

    @property
    def needs_uniform_grid(self) -> bool:  # type: ignore[override]
        return isinstance(self.solver, PGD)

    def solve(self, problem: DiscreteProblem) -> Answer:
        operator, loads, start, progress = (
            problem.operator,
            problem.loads,
            problem.start,
            problem.progress,
        )
        # The energy that the boundary values give at x = 0. CG needs it to measure relative errors.
        rest_energies, coarser = problem.form.rest_energies(), None
        if problem.wants_coarser:
            with progress.timing("solver"):
                below, start = operator.below_grid(), torch.zeros_like(loads)
                size, settings = len(below.is_used), (FullOrder(), problem.tol, progress)
                start[:size] = by_multigrid(below, loads[:size], None, rest_energies, *settings).x
                coarser = problem.solution(start)
        solved = self._by_pgd(problem, self.solver) if isinstance(self.solver, PGD) else None
        if solved is None:
            assert isinstance(self.solver, FullOrder)
            with progress.timing("solver"):
                tol = problem.tol_near(start)
                limits = self.solver, tol, progress, second_norm(problem, tol)
                solved = by_multigrid(operator, loads, start, rest_energies, *limits)
        return Answer(solved, problem.solution(solved.x), solved.x, coarser)

    def _by_pgd(self, problem: DiscreteProblem, settings: PGD) -> Solved | None:
        """None if the problem has no low rank. The full order then takes over for good."""
        # With the default settings, a PGD that does not converge gives way to the full order. A
        # user who chose the settings is told of the failure instead.
        has_defaults = settings == PGD()
        try:
            tol = self.options.solver_tol
            solved = by_pgd(problem.operator, problem.loads, settings, tol, problem.progress)
            if has_defaults and not all(solved.converged):
                raise HighRankError(f"{settings.max_modes} modes are too few")
        except (HighRankError, ConvergenceError) as obstacle:
            if isinstance(obstacle, ConvergenceError) and not has_defaults:
                raise
            self.solver = FullOrder()
            self.reason = f"PGD does not suit the problem: {str(obstacle).split('. ')[0]}"
            return None
        return solved

    def outcome(self, member: Member, report: Report) -> Any:
        return member.form.result._solved(member.record(report))
