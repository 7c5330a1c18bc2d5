"""What the PGD solver asks of a discretisation: A v = f on a tensor grid, in separated form.

Each term of the weak form has a coefficient field in Tucker form, with a core H. Its integrals then
split into 1D integrals, and in 3D the term's matrix is a sum of Kronecker products,

    sum over p, q, s of H[p, q, s] Kx[p] (x) Ky[q] (x) Kz[s].

Kx[p] is the symmetric banded matrix of the 1D integrals that are weighted by column p of the
field's factor along x. The load f is in Tucker form too.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..lowrank.arrays import Tucker
from ..lowrank.compress import Compressed

#: A load is compressed to this share of the tolerance of the operator.
LOAD_SHARE = 0.3
#: About how many points a discretisation should put in its `Probes`.
PROBES = 500


@dataclass
class Operator:
    """The matrix A. Each list has an entry for each term: the stiffness terms, then the mass."""

    cores: list[Tensor]  # [r0, r1, ...]
    #: `bands[term][axis][p, i, o]` is the entry (i, i + o) of K[p], halved for o = 0.
    bands: list[list[Tensor]]
    #: The rank along each axis. A core may be larger, and is then padded.
    term_ranks: list[list[int]]
    #: The largest error of compression, relative to the field's largest value.
    errors: list[float]


@dataclass
class Load:
    """The right-hand side f, with its ranks and its largest relative error of compression."""

    tucker: Tucker  # with an entry for each basis function
    ranks: list[int]
    error: float

    @staticmethod
    def each(loads: Compressed) -> list["Load"]:
        """One for each member of a compressed stack."""
        return list(map(Load, loads.tuckers(), loads.ranks, loads.errors))


@dataclass
class Probes:
    """N points of the solid, at which the solver watches u = weights * v + known converge."""

    interpolation: list[Tensor]  # [N, n] for each axis: its basis functions at the points
    weights: Tensor  # [N]
    known: list[Tensor]  # [N] for each load


#: An operator, and the loads that it is to be solved for.
Separated = tuple[Operator, list[Load]]


@dataclass(eq=False)
class Separable:
    """A stack of operators that are compressed together, to a tolerance that the solver chooses."""

    #: Gives each operator, from the void's stiffness gamma and the tolerance of compression.
    separate: Callable[[float, float], list[Separated]]
    probes: list[Probes]  # for each operator
    #: Unless the settings fix them, gamma and that tolerance are these multiples of `tol`.
    gamma_share: float
    tucker_share: float
    #: Takes the energy v . A v / 2 - f . v to the user's units.
    energy_unit: float = 1.0
