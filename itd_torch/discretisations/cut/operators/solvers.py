"""The linear solvers on cut cells: conjugate gradients with multigrid, and PGD.

Both end with a direct solve of the residual on the multigrid's coarsest level. The constants are in
that level, so the fluxes then balance the sources, whatever error is left.

Vectors are [N m, R]: N splines, m components and R loads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers

from ....errors import IndefiniteError
from ....linalg.by_solid import BySolid
from ....linalg.krylov import (
    RESIDUAL_SHARE,
    Energy,
    Linear,
    conjugate_gradients,
    energy_from,
    ratio,
)
from ....linalg.lowrank.arrays import Modes
from ....linalg.pgd.solver import solve_pgd
from ....progress import Progress
from ....settings import PGD, FullOrder
from .gridded import separable, to_grid
from .hierarchical import HierarchicalOperator
from .multigrid import Multigrid

#: Without a direct coarse solve, the residual can understate a smooth error by this factor.
_UNSEEN_BY_SMOOTHER = 50
#: The multigrid is kept for an adjoint if a vector has at most this many rows.
_KEPT_ROWS = 100_000
#: An adjoint's error is measured against at least this share of its energy.
_LEAST_ALONG = 1e-4


@dataclass
class Solved:
    """A solver's result. The lists have an entry for each member: one solid under one load."""

    x: Tensor  # [N m, R]
    #: The solver's own relative error, without that of the grid.
    errors: list[float]
    converged: list[bool]
    #: Entries for the report, by the names of its fields.
    report_entries: list[dict[str, Any]]
    #: Solves the same operator for one more load [N m, 1], as the adjoint method needs.
    again: Callable[[Tensor], Tensor]


def _also_along(start: Tensor, loads: Tensor, cycle: Linear, by_solid: BySolid) -> Linear:
    """The cycle, plus the exact correction along `start`, the solution on a coarser grid.

    Coarse levels inherit the penalties of the finest, so they cannot slip at the rim of a support
    as the solution does. The cycle alone then hardly sees an error in the size of u.
    """
    energies = by_solid.each(start * loads)

    def precondition(residual: Tensor) -> Tensor:
        shares = ratio(by_solid.each(start * residual), energies)
        return cycle(residual).addcmul_(start, by_solid.at_rows(shares.flatten()))

    return precondition


def _best_multiple(x: Tensor, loads: Tensor, load: Tensor, by_solid: BySolid) -> Tensor:
    """[N m, 1]: on each solid, the multiple of one of the solutions `x` for `loads` that is nearest
    in energy to the solution for another `load`. For a compliance's adjoint it is nearly that."""
    works = by_solid.each(x * load)
    factors = ratio(works, by_solid.each(x * loads))
    is_best = numbers(x.shape[1], x) == (factors * works).argmax(1, keepdim=True)
    return (x * by_solid.at_rows((factors * is_best).flatten())).sum(1, keepdim=True)


def _adjoint_energy(guess: Tensor, load: Tensor, by_solid: BySolid) -> Energy:
    """What an adjoint's error is measured against: the energy of its part along u, the `guess`.

    That part alone gives the value that is differentiated. The whole energy may be far larger, as
    for a reaction or a stress at a point, where nearly all of it lies in a few cells.
    """
    whole, along_u = energy_from(0, load, by_solid.each), by_solid.each(guess * load).abs()

    def energy(x: Tensor, residual: Tensor) -> Tensor:
        total = whole(x, residual)
        return along_u.clamp(_LEAST_ALONG * total, total)

    return energy


def by_multigrid(
    operator: HierarchicalOperator,
    loads: Tensor,
    start: Tensor | None,
    rest: Tensor,
    settings: FullOrder,
    tol: float,
    progress: Progress,
    relative_size: Callable[[Tensor, Tensor], float] | None = None,
) -> Solved:
    """Solve by conjugate gradients from `start`, to a small share of `tol` in the energy norm.

    `rest` [members] is the energy at x = 0, which Dirichlet values give. Raises `IndefiniteError`
    if the operator is not positive definite. `relative_size` is that of `conjugate_gradients`.
    """
    cycle = Multigrid(operator, tol)
    target = RESIDUAL_SHARE * tol / (1 if cycle.has_direct_solve else _UNSEEN_BY_SMOOTHER)
    limits = target, settings.max_iterations
    # The levels below the one that covers the solid add nothing to its span, so CG omits them.
    splines, covering = operator.splines, operator.splines.covering
    below, product = sum(splines.sizes[:covering]), partial(operator, start=covering)
    by_solid, given = splines.by_solid, loads[below:]
    by_solid = BySolid(by_solid.solids[below:], by_solid.count)
    energy = energy_from(rest.view(by_solid.count, -1), given, by_solid.each)
    precondition: Linear = cycle.from_covering
    if start is not None:
        start = splines.from_covering(start)
        precondition = _also_along(start, given, precondition, by_solid)
    # A cycle that is only the direct solve needs one iteration, so it is checked after each.
    block = 1 if cycle.is_direct else None
    size = relative_size and (
        lambda *vectors: relative_size(*(functional.pad(x, (0, 0, below, 0)) for x in vectors))
    )
    steps = product, precondition, given, start, energy, *limits, progress, by_solid, block
    result = conjugate_gradients(*steps, relative_size=size)
    if not result.is_definite:
        raise IndefiniteError
    x = cycle.on_coarsest(splines.with_coarser(result.residual))
    x[below:] += result.x

    # Few solves need an adjoint, so large levels are let go of, and built again for one.
    kept = cycle if len(loads) <= _KEPT_ROWS else None
    rebuilt = cache(lambda: kept or Multigrid(operator, tol))

    def again(load: Tensor) -> Tensor:
        load, known = load[below:], splines.from_covering(x)
        guess = torch.cat([_best_multiple(known, given, f, by_solid) for f in load.split(1, 1)], 1)
        along = _also_along(guess, load, rebuilt().from_covering, by_solid)
        steps = product, along, load, guess, _adjoint_energy(guess, load, by_solid), *limits
        found = conjugate_gradients(*steps, Progress(False), by_solid, block=1)
        return functional.pad(found.x, (0, 0, below, 0))

    errors = result.errors.flatten().tolist()
    report_entries = [
        {"unknowns": count, "iterations": result.iterations}
        for count in operator.splines.unknowns
        for _ in range(loads.shape[1])
    ]
    return Solved(x, errors, [error <= limits[0] for error in errors], report_entries, again)


def by_pgd(
    operator: HierarchicalOperator, loads: Tensor, settings: PGD, tol: float, progress: Progress
) -> Solved:
    """Solve by PGD on the finest level, which must cover the solid, as on a uniform grid.

    Raises `HighRankError` if the operator has no separated form.
    """
    level, size = operator.splines.levels[-1], operator.splines.sizes[-1]
    problem = separable(
        operator.on_level(*next(operator.level_terms()), torch.float64), loads[-size:]
    )
    (results,) = solve_pgd([problem], [[None] * loads.shape[1]], settings, tol, progress)
    on_coarsest = Multigrid(operator, tol).on_coarsest

    def balanced(arrays: list[Tensor], columns: Tensor) -> Tensor:
        """PGD's solutions for the loads `columns` as vectors, corrected on the coarsest level."""
        finest = torch.stack([array[level.index.unbind(1)] * level.is_used for array in arrays], 1)
        x = torch.cat([torch.zeros_like(columns[:-size]), finest])
        return x + on_coarsest(columns - operator(x))

    def again(load: Tensor) -> Tensor:
        assert results[0].solve_again is not None
        return balanced([results[0].solve_again(to_grid(level, load[-size:, 0]))], load)

    return Solved(
        balanced([result.v.full() for result in results if isinstance(result.v, Modes)], loads),
        [result.error for result in results],
        [result.converged for result in results],
        [result.report_entries for result in results],
        again,
    )
