"""A form in separated shape: for each term, a Tucker core and banded 1D matrices."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers

from ....linalg.lowrank.arrays import Tucker
from ....linalg.lowrank.compress import Compressed, compress, compress_slabs
from ....linalg.pgd.problem import LOAD_SHARE, PROBES, Load, Operator, Probes, Separable, Separated
from ..forms.base import Form
from ..forms.cross import CrossForm
from ..level import interior_places
from ..tables import contract, pairs, singles
from .stencil import add_loads, empty_loads

# The mass field lives in a thin layer, where its errors average out; the load's do not.
_MASS_SLACK = 3.0


def separable(form: Form) -> Separable:
    first = form.ansatzes[0]
    places = interior_places(first.level, PROBES)
    count, each = places.shape[:2]
    places, members = places.flatten(0, 1), numbers(count, places).repeat_interleave(each)
    weights = first.phi(first.level.at(places, members), lambda field: field.at(places))
    zeros = torch.zeros_like(weights[:each])
    known = [zeros if x.data is None else (1 - weights) * x.data.at(places) for x in form.ansatzes]
    rows = [line.rows(x).matrix(line.size) for line, x in zip(form.lines, places.T, strict=True)]
    probes = [
        Probes(interpolation, own, known)
        for own, *interpolation in zip(*(x.split(each) for x in (weights, *rows)), strict=True)
    ]
    unit = form.grid.unit ** (form.grid.dim - 2)
    return Separable(partial(separate, form), probes, 0.25, 0.45, unit)


def separate(form: Form, gamma: float, tolerance: float) -> list[Separated]:
    tolerances = [
        tolerance * (1 if term.test.axis is not None else _MASS_SLACK) for term in form.terms
    ]
    count, problems = len(tolerances), len(form.ansatzes)
    if isinstance(form, CrossForm):
        tuckers, errors = form.compressed_fields(
            gamma, tolerances + [LOAD_SHARE * tolerance] * problems
        )
        terms = list(map(Compressed.of, tuckers[:count], errors))
        loads = [
            Load(_tested(x, form), [*x.core.shape], error)
            for x, error in zip(tuckers[count:], errors[count:], strict=True)
        ]
    else:
        totals, slabs = empty_loads(form), form.windows
        kept: list[list[Tensor]] = []

        def first_pass() -> Iterator[list[Tensor]]:
            for window in slabs:
                fields = form.fields(window, gamma)
                add_loads(totals, form, window, fields.loads)
                stacks = list(map(form.as_stack, fields.coefficients))
                if len(slabs) <= 4:
                    kept.append(stacks)
                yield stacks

        def second_pass() -> Iterator[list[Tensor]]:
            fields = (form.fields(window, gamma).coefficients for window in slabs)
            yield from kept or (list(map(form.as_stack, x)) for x in fields)

        terms = compress_slabs(first_pass(), second_pass(), tolerances)
        loads = Load.each(compress(totals.flatten(0, 1), LOAD_SHARE * tolerance))
    cores = [x.cores.to(form.dtype).unbind() for x in terms]
    bands = [
        list(map(_bands, x.factors, form.tables(term.test.axis)))
        for x, term in zip(terms, form.terms, strict=True)
    ]
    return [
        (
            Operator(
                [x[k] for x in cores],
                [[x[k] for x in term] for term in bands],
                [x.ranks[k] for x in terms],
                [x.errors[k] for x in terms],
            ),
            loads[k * problems : (k + 1) * problems],
        )
        for k in range(form.solids)
    ]


def _bands(factors: Tensor, table: Tensor) -> tuple[Tensor, ...]:
    bands = contract(factors.double().movedim(0, 2), pairs(table)[:, table.shape[2] - 1 :])
    bands[:, 0] /= 2
    return bands.permute(3, 2, 0, 1).unbind()


def _tested(field: Tucker, form: Form) -> Tucker:
    factors = zip(field.factors, form.tables(), strict=True)
    return Tucker(field.core.double(), [contract(f.double(), singles(t))[:, 0] for f, t in factors])
