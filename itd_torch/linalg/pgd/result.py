"""What a solver on a tensor grid, by PGD or in full order, hands back for one load."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..lowrank.arrays import Array


class Again(NamedTuple):
    """Solves an operator for another load [n0, n1, ...], as the adjoint needs."""

    #: Solves the operators with some keys for a load each, [B, n0, n1, ...], as one batch.
    solve: Callable[[list[Any], Tensor], Tensor]
    #: Names this operator among those that were solved with it.
    key: Any

    def __call__(self, load: Tensor) -> Tensor:
        return self.solve([self.key], load[None])[0]


@dataclass
class Result:
    #: The coefficients of the solution, with an entry for each basis function.
    v: Array
    #: The solver's own share of the relative error, from iteration and compression.
    error: float
    converged: bool
    solve_again: Again | None
    #: Entries of the `Report`, by name.
    report_entries: dict[str, Any] = field(default_factory=dict)
