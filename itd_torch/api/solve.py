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
from ..fields.record import Record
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
    islands: Literal["raise", "drop"] = "raise",
    start: Solution | Sequence[Solution | None] | None = None,
    errors: Literal["raise", "return"] = "raise",
    progress: bool = False,
) -> Any:
    """Solves a problem, or a list of them as one batch, refining the grid until `tol` is met.

    problem: a `Poisson`, `Heat` or `Elasticity`, or a list of any of them.
    tol: the relative L2 error of u, below 1. If all boundary values share an offset, as
        temperatures in kelvin do, it is relative to the rise above that.
    cells: fixes the grid, by the cells along the longest side or along each axis. `tol` then
        governs only compression and iteration, and not the grid's error.
    box: the lower and upper corner of the grid, [2, d]. It must hold the geometry.
    basis: `BSpline` or `CHiDeNN`. By default quadratic splines; linear ones where a coefficient
        jumps or a scan is rough.
    bff: `ExponentialBFF` or `CustomBFF`, where the whole boundary has a Dirichlet condition.
    solver: `FullOrder` or `PGD`. By default the one that is expected to be quicker.
    device: "cpu" (the default), "cuda" or "cuda:N".
    dtype: that of the results, torch.float64 (the default) or torch.float32.
    quadrature: `Gauss`, for the quadrature of the original method.
    memory_gb: no grid is used that would need more gigabytes than this.
    fluxes: parts of the boundary, each like a condition's `on`, whose flux must meet `tol` too.
    islands: with "drop", pieces that the conditions leave free to move are left out with a warning,
        unless they carry over a tenth of a load.
    start: an earlier solution of a like problem, or a list with one for each problem. A static
        solve on cut cells begins from its grid, or on fixed `cells` from its values. It is then
        not refined for the peak stress.
    errors: with "return", a list comes back with the exception in the place of each failed problem.
    progress: whether to draw a progress bar.

    Returns a `Solution`; for `Elasticity` an `ElasticSolution`, for `Heat` a `TransientSolution`,
    and for a problem with a `Parameter` a `ParametricSolution`. A list gives a list. Results have
    gradients by any tensor that the problem depends on.

    Raises `ValueError` for bad input, `ConvergenceError` if `tol` is out of reach, and `BatchError`
    if members of a list fail.

        u = itd.solve(itd.Poisson(gm.Sphere([0, 0, 0], 1), source=6), tol=1e-3)
        print(u([[0, 0, 0]]), u.report)
    """
    options = Options(
        tol, cells, box, basis, bff, solver, quadrature, device, dtype, memory_gb, fluxes, islands
    )
    if errors not in ("raise", "return"):
        raise ValueError(f"errors must be 'raise' or 'return', not {errors!r}.")
    if isinstance(problem, Problem):
        return solve_one(problem, options, progress, start)
    if not isinstance(problem, Sequence) or isinstance(problem, str):
        raise ValueError(
            f"solve needs a Poisson, Heat or Elasticity problem, or a list, not {problem!r:.60}."
        )
    outcomes = solve_all(problem, options, progress, start)
    failures = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    if errors == "return" or not failures:
        return outcomes
    solutions = [getattr(x, "solution", None) if isinstance(x, Exception) else x for x in outcomes]
    are_unconverged = all(isinstance(error, ConvergenceError) for error in failures.values())
    kind = UnconvergedBatchError if are_unconverged else BatchError
    raise kind(solutions, failures) from next(iter(failures.values()))


def solve_one(problem: Problem, options: Options, is_shown: bool, start: Any = None) -> Solution:
    """The solution of one problem. Its failure is raised."""
    (outcome,) = solve_all([problem], options, is_shown, start)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _records_of(start: Any, count: int) -> list[Record | None]:
    """What each of `count` problems begins from."""
    starts = start if isinstance(start, list | tuple) else [start] * count
    if len(starts) != count or not all(isinstance(x, Solution | None) for x in starts):
        raise ValueError(
            f"start must be a steady solution, or a list with one for each of the {count} "
            f"problems, not {start!r:.60}."
        )
    return [None if x is None else x._record for x in starts]


def solve_all(
    problems: Sequence[Problem], options: Options, is_shown: bool, start: Any = None
) -> list[Solution | Exception]:
    """For each problem its solution, or the exception that it failed with."""
    starts = _records_of(start, len(problems))
    geometries = [x.geometry for x in problems if isinstance(x, Problem)]
    choose = Chooser(options, torch.is_grad_enabled(), geometries)

    def begin(problem: Problem, earlier: Record | None) -> Method | Exception:
        try:
            if not isinstance(problem, Problem):
                raise ValueError(
                    f"solve needs Poisson, Heat or Elasticity problems, not {problem!r:.60}."
                )
            with torch.set_grad_enabled(choose.tracks_gradients):
                form = problem._weak_form()
            method = choose(form, problem.geometry)
            method.start = earlier
            return method
        except Exception as error:  # One bad member must not cost the others.
            return error

    with solving(is_shown) as progress:
        begun = list(map(begin, problems, starts))
        outcomes = iter(converge([x for x in begun if isinstance(x, Method)], progress))
    return [x if isinstance(x, Exception) else next(outcomes) for x in begun]
