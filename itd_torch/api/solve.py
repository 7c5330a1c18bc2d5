"""The entry point for a problem, or a batch of them."""

from collections.abc import Sequence
from typing import Any, Literal, overload

import torch

from ..adaptivity.loop import converge, solving
from ..adaptivity.method import Method
from ..adaptivity.options import Options
from ..analyses.choice import Chooser
from ..equations.elasticity.problem import Elasticity
from ..equations.elasticity.solution import ElasticSolution
from ..equations.heat.problems import Heat
from ..errors import BatchError, ConvergenceError, UnconvergedBatchError
from ..forms.regions import Place
from ..forms.weak_form import Problem
from ..settings import Basis, Bff, Gauss, Solver
from ..solutions.base import Solution
from ..solutions.transient import TransientSolution


@overload
def solve(problem: Elasticity, **options: Any) -> ElasticSolution: ...


@overload
def solve(problem: Heat, **options: Any) -> TransientSolution: ...


@overload
def solve(problem: Problem, **options: Any) -> Solution: ...


@overload
def solve(
    problem: Sequence[Problem], *, errors: Literal["return"], **options: Any
) -> list[Solution | Exception]: ...


@overload
def solve(problem: Sequence[Problem], **options: Any) -> list[Solution]: ...


def solve(  # type: ignore[misc]
    problem: Problem | Sequence[Problem],
    *,
    tol: float = 1e-2,
    cells: int | Sequence[int] | None = None,
    box: Any = None,
    basis: Basis | None = None,
    bff: Bff | None = None,
    solver: Solver | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    quadrature: Gauss | None = None,
    memory_gb: float = 4.0,
    fluxes: Sequence[Place] = (),
    errors: Literal["raise", "return"] = "raise",
    progress: bool = False,
) -> Any:
    """Solve a problem, or a list of them as one batch, to the relative L2 error `tol`.

    `cells` (along the longest side, or per axis) fixes the grid; `tol` then governs compression and
    iteration only. `tol` also bounds the error of the flux through each of `fluxes`. Grids that
    would take more than `memory_gb` are not used. With errors="return", a list comes back with the
    exception in the place of each problem that failed.
    """
    options = Options(
        tol, cells, box, basis, bff, solver, quadrature, device, dtype, memory_gb, fluxes
    )
    if errors not in ("raise", "return"):
        raise ValueError(f"errors must be 'raise' or 'return', not {errors!r}.")
    if isinstance(problem, Problem):
        return solve_one(problem, options, progress)
    if not isinstance(problem, Sequence) or isinstance(problem, str):
        raise ValueError(
            f"solve needs a Poisson, Heat or Elasticity problem, or a list, not {problem!r:.60}."
        )
    outcomes = solve_all(problem, options, progress)
    failures = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    if errors == "return" or not failures:
        return outcomes
    solutions = [getattr(x, "solution", None) if isinstance(x, Exception) else x for x in outcomes]
    are_unconverged = all(isinstance(error, ConvergenceError) for error in failures.values())
    kind = UnconvergedBatchError if are_unconverged else BatchError
    raise kind(solutions, failures) from next(iter(failures.values()))


def solve_one(problem: Problem, options: Options, is_shown: bool) -> Solution:
    (outcome,) = solve_all([problem], options, is_shown)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def solve_all(
    problems: Sequence[Problem], options: Options, is_shown: bool
) -> list[Solution | Exception]:
    geometries = [x.geometry for x in problems if isinstance(x, Problem)]
    choose = Chooser(options, torch.is_grad_enabled(), geometries)

    def begin(problem: Problem) -> Method | Exception:
        try:
            if not isinstance(problem, Problem):
                raise ValueError(
                    f"solve needs Poisson, Heat or Elasticity problems, not {problem!r:.60}."
                )
            with torch.set_grad_enabled(choose.tracks_gradients):
                form = problem._weak_form()
            return choose(form, problem.geometry)
        except Exception as error:  # One bad member must not cost the others.
            return error

    with solving(is_shown) as progress:
        begun = [begin(problem) for problem in problems]
        outcomes = iter(converge([x for x in begun if isinstance(x, Method)], progress))
    return [x if isinstance(x, Exception) else next(outcomes) for x in begun]
