"""A form in separated shape: for each term, a Tucker core and banded 1D matrices."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from ..lowrank.arrays import Tucker
from ..lowrank.compress import compress, compress_slabs
from ..space.tables import contract, pairs, singles
from ..terms.bff.cross_form import CrossForm
from ..terms.bff.form import Form
from .stencil import add_load, empty_loads

# The mass field lives in a thin layer, where its errors average out; the load's do not.
_MASS_SLACK, LOAD_SHARE = 3.0, 0.3


@dataclass
class Operator:
    cores: list[Tensor]  # per term
    #: bands[term][axis][r, i, o] couples function i to i + o. The diagonal is halved.
    bands: list[list[Tensor]]
    #: The largest errors of compression, relative to each field's largest value.
    errors: list[float]

    @property
    def ranks(self) -> dict[str, list[int]]:
        *stiffness, mass = (core.shape for core in self.cores)
        return {
            "stiffness": [max(ranks) for ranks in zip(*stiffness, strict=True)],
            "mass": [*mass],
        }


@dataclass
class Load:
    tucker: Tucker  # over the basis functions
    error: float


def separate(form: Form, gamma: float, tolerance: float) -> tuple[Operator, list[Load]]:
    tolerances = [tolerance * (1 if any(term) else _MASS_SLACK) for term in form.terms]
    count = len(tolerances)
    if isinstance(form, CrossForm):
        tolerances += [LOAD_SHARE * tolerance] * len(form.ansatzes)
        tuckers, errors = form.compressed_fields(gamma, tolerances)
        loads = [
            Load(_tested(t, form), e) for t, e in zip(tuckers[count:], errors[count:], strict=True)
        ]
    else:
        totals, slabs = empty_loads(form), list(form.slabs())
        kept: list[list[Tensor]] = []

        def first_pass() -> Iterator[list[Tensor]]:
            for cells in slabs:
                fields = form.fields(cells, gamma)
                for total, load in zip(totals, fields.loads, strict=True):
                    add_load(total, form, cells, load)
                if len(slabs) <= 4:
                    kept.append(fields.coefficients)
                yield fields.coefficients

        def second_pass() -> Iterator[list[Tensor]]:
            yield from kept or (form.fields(cells, gamma).coefficients for cells in slabs)

        tuckers, errors = compress_slabs(first_pass(), second_pass(), tolerances)
        loads = [Load(*compress(total, LOAD_SHARE * tolerance)) for total in totals]
    bands = [
        [
            _band(factor, table)
            for factor, table in zip(tucker.factors, form.tables(term), strict=True)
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
