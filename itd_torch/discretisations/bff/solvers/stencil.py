"""The assembly of a body-fitted form into a stencil, and from that into a sparse matrix.

The basis is a tensor product. So a term's stencil is its coefficient field, contracted along each
axis with the products of pairs of 1D functions (sum factorisation). That is done for one window of
cells at a time, to bound the memory. Only functions with a positive diagonal entry, which are those
that touch the solid, become unknowns.

An offset is the difference between the grid indices of two coupled unknowns.

Letters: n0, n1, ... functions along the d axes; W offsets along one axis, and K = W^d in all;
N unknowns.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, take
from geometry_models.support.tensors import at_once, trailing

from ....kernels.sparse import compressed, stacked
from ..forms.base import Form
from ..tables import contract, project
from ..windows import Window

#: About the number of entries in a temporary array.
_CHUNK = 1 << 22


@dataclass
class System:
    """A matrix whose row i couples the unknown at `index[i]` to those at `index[i] + offsets`.

    The middle column of the stencil is the diagonal.
    """

    index: Tensor  # [N, d]
    stencil: Tensor  # [N, K]
    offsets: Tensor  # [K, d], in lexicographic order


def cube_offsets(reach: int, dim: int, device: torch.device) -> Tensor:
    """[(2 reach + 1)^d, d]: all offsets of up to `reach` on each axis, in lexicographic order."""
    return torch.tensor(
        list(itertools.product(range(-reach, reach + 1), repeat=dim)), device=device
    )


def empty_loads(form: Form) -> Tensor:
    """Zeros [solids, problems, n0, n1, ...], for `add_loads` to add to."""
    sizes = form.solids, len(form.ansatzes), *(line.size for line in form.lines)
    return torch.zeros(sizes, dtype=form.dtype, device=form.grid.box.device)


def add_loads(totals: Tensor, form: Form, window: Window, loads: Iterable[Tensor]) -> None:
    """Add a window's loads, tested with every basis function, to `totals`."""
    weights, loads = form.singles(None, window), map(form.as_stack, loads)
    sites = form.solids * math.prod((x.stop - x.start) * form.per_cell for x in window)
    for part in totals.split(max(1, at_once(_CHUNK // 4, totals) // sites), 1):
        fields = torch.stack(list(itertools.islice(loads, part.shape[1])), -1).movedim(0, -2)
        trailing(part, form.functions(window)).add_(project(fields, weights))


def assemble(form: Form) -> tuple[System, Tensor]:
    """The system, whose `index` has a first column for the solid, and the loads [solids, problems,
    n0, n1, ...]."""
    width, dim = form.lines[0].width, form.grid.dim
    loads, places, parts = empty_loads(form), [], []
    for window in form.windows:
        fields = form.fields(window)
        add_loads(loads, form, window, fields.loads)
        stacks = [form.as_stack(x).movedim(0, -1) for x in fields.coefficients]
        block = _stencil(form, window, stacks).movedim(1, dim).movedim(-1, 0)
        touching = (block.flatten(dim + 1)[..., (2 * width - 1) ** dim // 2] > 0).nonzero()
        parts.append(block[touching.unbind(1)].flatten(1))
        places.append(
            (touching + touching.new_tensor([0, *(cells.start for cells in window)])).unbind(1)
        )
    # A function on the rim of a window gets a share from each window that it reaches.
    is_used = torch.zeros_like(loads[:, 0], dtype=torch.bool)
    for at_window in places:
        is_used[at_window] = True
    index, offsets = is_used.nonzero(), cube_offsets(width - 1, dim, loads.device)
    rows = is_used.flatten().cumsum(0, dtype=torch.int32).view_as(is_used)
    stencil = loads.new_zeros(len(index), len(offsets))
    while parts:
        stencil.index_add_(0, rows[places.pop()].long() - 1, parts.pop())
    return System(index, stencil, offsets), loads


def _stencil(form: Form, window: Window, coefficients: list[Tensor]) -> Tensor:
    """[n0, W, n1, ..., W, ..., solids]: the stencil of one window, from each term's coefficients.

    The axes are contracted from the last to the first. `pending` holds the partial results by the
    axis of the derivative that is still to come, so terms that have none left are added up early.
    """
    dim = form.grid.dim
    pending = {term.test.axis: field for term, field in zip(form.terms, coefficients, strict=True)}
    for axis in reversed(range(dim)):
        merged: dict[int | None, Tensor] = {}
        for derivative, field in pending.items():
            part = contract(field.movedim(axis, 0), form.pairs(axis, derivative == axis, window))
            key = None if derivative == axis else derivative
            merged[key] = merged[key].add_(part) if key in merged else part
        if axis:
            # From [n, W, sites..., n..., W...] to [sites..., n, n..., W, W...].
            merged = {k: part.movedim((0, 1), (axis, dim)) for k, part in merged.items()}
        pending = merged
    return pending[None]


class Numbering:
    """A table over the grid, padded by the stencil's reach, of the unknown at each place or -1."""

    def __init__(self, system: System) -> None:
        reach = int(system.offsets.max())
        sizes = (system.index.amax(0) + 1 + 2 * reach).tolist()
        self._table = torch.full(sizes, -1, dtype=torch.int32, device=system.index.device)
        self._places = cell_keys(system.index + reach, sizes).int()
        numbers = torch.arange(len(self._places), dtype=torch.int32, device=self._places.device)
        self._table.view(-1)[self._places] = numbers

    def at(self, offsets: Tensor, rows: slice = slice(None)) -> Tensor:
        """[rows, k]: the unknown, or -1, at each of `offsets` [k, d] from these unknowns."""
        places = self._places[rows, None] + cell_keys(offsets, self._table.shape).int()
        return take(self._table.view(-1), places)


def to_matrix(system: System, numbering: Numbering) -> Tensor:
    """The system as a sparse matrix [N, N] in compressed rows, without its zeros."""
    count, step, parts = len(system.index), max(1, _CHUNK // len(system.offsets)), []
    for start in range(0, count, step):
        rows = slice(start, start + step)
        neighbours, stencil = numbering.at(system.offsets, rows), system.stencil[rows]
        parts.append(compressed(neighbours, stencil, (neighbours >= 0) & (stencil != 0)))
    return stacked(parts, count)
