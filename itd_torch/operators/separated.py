"""A form in separated shape: for each term, a Tucker core and banded 1D matrices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..lowrank.arrays import Tucker
from ..lowrank.compress import compress, compress_slabs
from ..space.level import interior_places
from ..space.tables import contract, pairs, singles
from ..terms.bff.cross_form import CrossForm
from ..terms.bff.form import Form
from .stencil import add_loads, empty_loads

# The mass field lives in a thin layer, where its errors average out; the load's do not.
_MASS_SLACK, LOAD_SHARE = 3.0, 0.3
PROBES = 500


@dataclass
class Operator:
    cores: list[Tensor]  # per term
    #: bands[term][axis][r, i, o] couples function i to i + o. The diagonal is halved.
    bands: list[list[Tensor]]
    #: The largest errors of compression, relative to each field's largest value.
    errors: list[float]

    @property
    def ranks(self) -> dict[str, list[int]]:
        """An operator of one term has it for both."""
        *stiffness, mass = (core.shape for core in self.cores)
        largest = [max(ranks) for ranks in zip(*(stiffness or [mass]), strict=True)]
        return {"stiffness": largest, "mass": [*mass]}


@dataclass
class Load:
    tucker: Tucker  # over the basis functions
    error: float


@dataclass
class Probes:
    """Where a solver watches its progress: u = weights * v + known, for each load."""

    interpolation: list[Tensor]  # per axis, [N, n]
    weights: Tensor  # [N]
    known: list[Tensor]


@dataclass
class Separable:
    """What PGD asks of a discrete problem."""

    #: From the void's stiffness and the tolerance of compression.
    separate: Callable[[float, float], tuple[Operator, list[Load]]]
    probes: Probes
    #: The shares of `tol` that those two may take.
    gamma_share: float
    tucker_share: float
    energy_unit: float = 1.0


def separable(form: Form) -> Separable:
    first = form.ansatzes[0]
    places = interior_places(first.level, PROBES)
    interpolation = [
        line.rows(x).matrix(line.size) for line, x in zip(form.lines, places.T, strict=True)
    ]
    weights = first.phi(first.level.at(places), lambda field: field.at(places))
    known = [(1 - weights) * (0 if x.data is None else x.data.at(places)) for x in form.ansatzes]
    probes, unit = Probes(interpolation, weights, known), form.grid.unit ** (form.grid.dim - 2)
    return Separable(partial(separate, form), probes, 0.25, 0.45, unit)


def separate(form: Form, gamma: float, tolerance: float) -> tuple[Operator, list[Load]]:
    tolerances = [
        tolerance * (1 if term.test.axis is not None else _MASS_SLACK) for term in form.terms
    ]
    count = len(tolerances)
    if isinstance(form, CrossForm):
        tolerances += [LOAD_SHARE * tolerance] * len(form.ansatzes)
        tuckers, errors = form.compressed_fields(gamma, tolerances)
        loads = [
            Load(_tested(t, form), e) for t, e in zip(tuckers[count:], errors[count:], strict=True)
        ]
    else:
        totals, slabs = empty_loads(form), form.windows
        kept: list[list[Tensor]] = []

        def first_pass() -> Iterator[list[Tensor]]:
            for window in slabs:
                fields = form.fields(window, gamma)
                add_loads(totals, form, window, fields.loads)
                if len(slabs) <= 4:
                    kept.append(fields.coefficients)
                yield fields.coefficients

        def second_pass() -> Iterator[list[Tensor]]:
            yield from kept or (form.fields(window, gamma).coefficients for window in slabs)

        tuckers, errors = compress_slabs(first_pass(), second_pass(), tolerances)
        loads = [Load(*compress(total, LOAD_SHARE * tolerance)) for total in totals]
    bands = [
        [
            _band(factor, table)
            for factor, table in zip(tucker.factors, form.tables(term.test.axis), strict=True)
        ]
        for tucker, term in zip(tuckers, form.terms, strict=False)
    ]
    return Operator(
        [tucker.core.to(form.dtype) for tucker in tuckers[:count]], bands, errors[:count]
    ), loads


def _band(factor: Tensor, table: Tensor) -> Tensor:
    band = contract(factor.double(), pairs(table)[:, table.shape[2] - 1 :])
    band[:, 0] /= 2
    return band.permute(2, 0, 1)


def _tested(field: Tucker, form: Form) -> Tucker:
    factors = zip(field.factors, form.tables(), strict=True)
    return Tucker(field.core.double(), [contract(f.double(), singles(t))[:, 0] for f, t in factors])
