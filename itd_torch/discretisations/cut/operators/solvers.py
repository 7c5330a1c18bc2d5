"""Both solvers, for an operator on hierarchical splines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ....errors import IndefiniteError
from ....linalg.by_solid import BySolid
from ....linalg.krylov import RESIDUAL_SHARE, Linear, conjugate_gradients, energy_from, ratio
from ....linalg.lowrank.arrays import Modes
from ....linalg.pgd.solver import solve_pgd
from ....progress import Progress
from ....settings import PGD, FullOrder
from .gridded import Gridded
from .hierarchical import HierarchicalOperator
from .multigrid import Multigrid


@dataclass
class Solved:
    x: Tensor  # [N m, R]
    #: For each member: the solver's own relative error, whether that is small enough, and entries
    #: of the report.
    errors: list[float]
    converged: list[bool]
    facts: list[dict[str, Any]]
    #: Solves the same operator for one more load [N m, 1].
    again: Callable[[Tensor], Tensor]


def _also_along(start: Tensor, loads: Tensor, cycle: Linear, by_solid: BySolid) -> Linear:
    """The cycle, plus the exact correction along the solution of a coarser grid.

    Coarse levels inherit the penalties of the finest, so they cannot slip at the rim of a support
    as the solution does. The cycle alone then hardly sees an error in the size of u.
    """
    energies = by_solid.each(start * loads)

    def precondition(residual: Tensor) -> Tensor:
        shares = ratio(by_solid.each(start * residual), energies)
        return cycle(residual).addcmul_(start, by_solid.at_rows(shares.flatten()))

    return precondition


def by_multigrid(
    operator: HierarchicalOperator,
    loads: Tensor,
    start: Tensor | None,
    rest: Tensor,
    settings: FullOrder,
    tol: float,
    progress: Progress,
) -> Solved:
    cycle, limits = Multigrid(operator, tol), (RESIDUAL_SHARE * tol, settings.max_iterations)
    by_solid = operator.splines.by_solid
    energy = energy_from(rest.view(by_solid.count, -1), loads, by_solid.each)
    precondition = cycle if start is None else _also_along(start, loads, cycle, by_solid)
    found = conjugate_gradients(
        operator, precondition, loads, start, energy, *limits, progress, by_solid.each, block=None
    )
    if not found.is_definite:
        raise IndefiniteError
    # Constants are in the coarsest level, so a last solve there balances the fluxes.
    x = found.x + cycle.on_coarsest(found.residual)

    # Few solves need an adjoint, so the levels are let go of, and built again for one.
    rebuilt = cache(partial(Multigrid, operator, tol))

    def again(load: Tensor) -> Tensor:
        given = load, None, energy_from(0, load), *limits, Progress(False)
        return conjugate_gradients(operator, rebuilt(), *given).x

    errors = found.errors.flatten().tolist()
    facts = [
        {"unknowns": count, "iterations": found.iterations}
        for count in operator.splines.unknowns
        for _ in range(loads.shape[1])
    ]
    return Solved(x, errors, [error <= limits[0] for error in errors], facts, again)


def by_pgd(
    operator: HierarchicalOperator, loads: Tensor, settings: PGD, tol: float, progress: Progress
) -> Solved:
    """On the finest level, which must cover the solid."""
    splines = operator.splines
    finest = operator.on_level(*next(operator.level_terms()), torch.float64)
    grid, size = Gridded(finest), splines.sizes[-1]
    problem = grid.separable(loads[-size:])
    (results,) = solve_pgd([problem], [[None] * loads.shape[1]], settings, tol, progress)
    cycle = Multigrid(operator, tol)

    def vector(arrays: list[Tensor], given: Tensor) -> Tensor:
        finest = torch.stack([grid.from_grid(array) for array in arrays], 1)
        x = torch.cat([torch.zeros_like(given[:-size]), finest])
        return x + cycle.on_coarsest(given - operator(x))

    def again(load: Tensor) -> Tensor:
        assert results[0].solve_again is not None
        return vector([results[0].solve_again(grid.to_grid(load[-size:, 0]))], load)

    return Solved(
        vector([result.v.full() for result in results if isinstance(result.v, Modes)], loads),
        [result.error for result in results],
        [result.converged for result in results],
        [result.facts for result in results],
        again,
    )
