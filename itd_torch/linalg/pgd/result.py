"""What a solver on a tensor grid, by PGD or in full order, hands back for one load."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..lowrank.arrays import Array


@dataclass
class Result:
    #: The coefficients of the solution, with an entry for each basis function.
    v: Array
    #: The solver's own share of the relative error, from iteration and compression.
    error: float
    converged: bool
    #: Solves the same operator for another load [n0, n1, ...], as the adjoint needs.
    solve_again: Callable[[Tensor], Tensor] | None
    #: Entries of the `Report`, by name.
    report_entries: dict[str, Any] = field(default_factory=dict)
