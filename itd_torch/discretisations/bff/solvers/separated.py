"""Puts a form into the separated shape that PGD asks for.

Each coefficient field is compressed to Tucker form on its own, as in the paper. The columns of its
factors are then summed against the 1D tables of the basis, which gives the banded 1D matrices. A
load is compressed after it has been tested with the basis, unless it comes by cross approximation.
"""

import itertools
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

#: The tolerance of the mass field is this many times that of the stiffness. It lives in a thin
#: layer, across which its errors average out.
_MASS_SLACK = 3.0
#: With at most this many slabs, the fields are kept for the second pass of compression.
_MOST_KEPT_SLABS = 4


def separable(form: Form) -> Separable:
    """The form as a stack of problems for PGD, with probes at random points of each solid."""
    ansatz = form.ansatzes[0]
    places = interior_places(ansatz.level, PROBES).flatten(0, 1)
    solids = numbers(form.solids, places).repeat_interleave(PROBES)
    phi = ansatz.phi(ansatz.level.at(places, solids), lambda field: field.at(places))
    # Only a form of one solid has boundary data. The offset is left out, as in the error estimate.
    zeros = torch.zeros_like(phi[:PROBES])
    lifts = [zeros if x.data is None else (1 - phi) * x.data.at(places) for x in form.ansatzes]
    bases = [line.rows(x).matrix(line.size) for line, x in zip(form.lines, places.T, strict=True)]
    probes = [
        Probes(interpolation, weights, lifts)
        for weights, *interpolation in zip(*(x.split(PROBES) for x in (phi, *bases)), strict=True)
    ]
    unit = form.grid.unit ** (form.grid.dim - 2)
    # The shares of `tol` that end the adding of modes, and that the compression may spend.
    return Separable(
        partial(separate, form), probes, gamma_share=0.25, tucker_share=0.45, energy_unit=unit
    )


def separate(form: Form, gamma: float, tolerance: float) -> list[Separated]:
    """The operator and the loads of each solid, with the void stabilised by `gamma`, and with the
    stiffness fields compressed to the relative `tolerance`."""
    tolerances = [tolerance] * form.grid.dim + [_MASS_SLACK * tolerance]
    if isinstance(form, CrossForm):
        fields, loads = _by_cross(form, gamma, tolerances, LOAD_SHARE * tolerance)
    else:
        fields, loads = _by_slabs(form, gamma, tolerances, LOAD_SHARE * tolerance)
    cores = [field.cores.to(form.dtype).unbind() for field in fields]
    bands = [
        list(map(_bands, field.factors, form.tables(term.test.axis)))
        for field, term in zip(fields, form.terms, strict=True)
    ]
    count = len(form.problems)
    return [
        (
            Operator(
                [term[solid] for term in cores],
                [[axis[solid] for axis in term] for term in bands],
                [field.ranks[solid] for field in fields],
                [field.errors[solid] for field in fields],
            ),
            loads[solid * count : (solid + 1) * count],
        )
        for solid in range(form.solids)
    ]


def _by_slabs(
    form: Form, gamma: float, tolerances: list[float], load_tolerance: float
) -> tuple[list[Compressed], list[Load]]:
    """The coefficient fields, and the loads solid after solid, from a visit of every site."""
    loads = empty_loads(form)

    def slabs(adds_loads: bool) -> Iterator[list[Tensor]]:
        for window in form.windows:
            fields = form.fields(window, gamma)
            if adds_loads:
                add_loads(loads, form, window, fields.loads)
            yield list(map(form.as_stack, fields.coefficients))

    are_kept = len(form.windows) <= _MOST_KEPT_SLABS
    first, second = itertools.tee(slabs(True)) if are_kept else (slabs(True), slabs(False))
    compressed = compress_slabs(first, second, tolerances)
    return compressed, Load.each(compress(loads.flatten(0, 1), load_tolerance))


def _by_cross(
    form: CrossForm, gamma: float, tolerances: list[float], load_tolerance: float
) -> tuple[list[Compressed], list[Load]]:
    """The coefficient fields and the loads, by cross approximation."""
    terms, of_loads = len(tolerances), [load_tolerance] * len(form.problems)
    fields, errors = form.compressed_fields(gamma, tolerances + of_loads)
    loads = [
        Load(_tested(field, form), [*field.core.shape], error)
        for field, error in zip(fields[terms:], errors[terms:], strict=True)
    ]
    return list(map(Compressed.of, fields[:terms], errors)), loads


def _bands(factors: Tensor, table: Tensor) -> tuple[Tensor, ...]:
    """For each solid, the bands [r, n, w] of an `Operator`, from factors [solids, sites, r]."""
    bands = contract(factors.double().movedim(0, 2), pairs(table)[:, table.shape[2] - 1 :])
    bands[:, 0] /= 2
    return bands.permute(3, 2, 0, 1).unbind()


def _tested(field: Tucker, form: Form) -> Tucker:
    """The sums of a field over the sites against every basis function."""
    factors = zip(field.factors, form.tables(), strict=True)
    return Tucker(field.core.double(), [contract(f.double(), singles(t))[:, 0] for f, t in factors])
