"""What the PGD solver asks of a discretisation: an operator and loads in separated form."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..lowrank.arrays import Tucker
from ..lowrank.compress import Compressed


@dataclass
class Operator:
    cores: list[Tensor]  # per term
    #: bands[term][axis][r, i, o] couples function i to i + o. The diagonal is halved.
    bands: list[list[Tensor]]
    term_ranks: list[list[int]]
    #: The largest errors of compression, relative to each field's largest value.
    errors: list[float]

    @property
    def ranks(self) -> dict[str, list[int]]:
        """An operator of one term has it for both."""
        *stiffness, mass = self.term_ranks
        largest = [max(ranks) for ranks in zip(*(stiffness or [mass]), strict=True)]
        return {"stiffness": largest, "mass": mass}


@dataclass
class Load:
    tucker: Tucker  # over the basis functions
    ranks: list[int]
    error: float

    @staticmethod
    def each(loads: Compressed) -> list["Load"]:
        return list(map(Load, loads.tuckers(), loads.ranks, loads.errors))


@dataclass
class Probes:
    """Where a solver watches its progress: u = weights * v + known, for each load."""

    interpolation: list[Tensor]  # per axis, [N, n]
    weights: Tensor  # [N]
    known: list[Tensor]


Separated = tuple[Operator, list[Load]]


@dataclass
class Separable:
    """What PGD asks of a stack of discrete problems."""

    #: From the void's stiffness and the tolerance of compression.
    separate: Callable[[float, float], list[Separated]]
    probes: list[Probes]
    #: The shares of `tol` that those two may take.
    gamma_share: float
    tucker_share: float
    energy_unit: float = 1.0


#: The load is compressed to this share of the tolerance of the operator.
LOAD_SHARE = 0.3


PROBES = 500
