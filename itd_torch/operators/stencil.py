"""From terms to a stencil, by mode products in slabs, for the unknowns that touch the solid."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..lowrank.arrays import unravel
from ..space.tables import contract, pairs, project
from ..terms.bff.form import Form
from ..terms.bff.materials import neighbour


@dataclass
class System:
    """Row i couples the unknown at index[i] to those at index[i] + offsets."""

    index: Tensor  # [N, d]
    stencil: Tensor  # [N, K]
    offsets: Tensor  # [K, d], in lexicographic order


def cube_offsets(reach: int, dim: int, device: torch.device) -> Tensor:
    return torch.tensor(
        list(itertools.product(range(-reach, reach + 1), repeat=dim)), device=device
    )


def star_offsets(dim: int, device: torch.device) -> Tensor:
    offsets = cube_offsets(1, dim, device)
    return offsets[offsets.abs().sum(1) <= 1]


def empty_loads(form: Form) -> Tensor:
    sizes = [line.size for line in form.lines]
    return torch.zeros(len(form.ansatzes), *sizes, dtype=form.dtype, device=form.grid.box.device)


def add_load(total: Tensor, form: Form, cells: slice, load: Tensor) -> None:
    """Add a slab's load, tested with every basis function, to `total`."""
    if form.is_nodal:
        total[(cells, *(slice(n) for n in load.shape[1:]))] += load
    else:
        part = project(load, form.tables(None, cells))
        total[cells.start : cells.start + len(part)] += part


def assemble(form: Form) -> tuple[System, Tensor]:
    """The system, and its loads as [problems, n0, n1, ...]."""
    if form.is_nodal:
        return _nodal(form)
    width, dim = form.lines[0].width, form.grid.dim
    loads = empty_loads(form)
    indices, stencils, carried = [], [], None
    for cells in form.slabs():
        fields = form.fields(cells)
        for total, load in zip(loads, fields.loads, strict=True):
            add_load(total, form, cells, load)
        block = _stencil(form, cells, fields.coefficients)
        if carried is not None:
            block[: width - 1] += carried
        # The last rows also get a share from the next slab.
        if cells.stop < form.grid.cells[0]:
            block, carried = block[: 1 - width], block[1 - width :]
        block = block.movedim(1, dim)
        at = (
            block[(slice(None),) * dim + (slice(width - 1, width),) * dim].flatten(dim - 1) > 0
        ).nonzero()
        stencils.append(block[at.unbind(1)].flatten(1))
        at[:, 0] += cells.start
        indices.append(at)
    offsets = cube_offsets(width - 1, dim, loads.device)
    return System(torch.cat(indices), torch.cat(stencils), offsets), loads


def _stencil(form: Form, cells: slice, coefficients: list[Tensor]) -> Tensor:
    """[n0, W, n1, ..., W, ...]. Terms are added up as soon as their remaining tables agree."""
    dim = form.grid.dim
    pending = dict(zip(form.terms, coefficients, strict=True))
    for axis in reversed(range(dim)):
        merged: dict[tuple[bool, ...], Tensor] = {}
        done = dim - 1 - axis
        for term, field in pending.items():
            table = form.tables((*term, *[False] * done), cells)[axis]
            part = contract(field.movedim(axis, 0), pairs(table))
            key = term[:-1]
            merged[key] = merged[key].add_(part) if key in merged else part
        if axis:
            # From [n, W, sites..., n..., W...] to [sites..., n, n..., W, W...].
            merged = {k: part.movedim((0, 1), (axis, dim)) for k, part in merged.items()}
        pending = merged
    return pending[()]


def _nodal(form: Form) -> tuple[System, Tensor]:
    cells, loads = slice(0, form.grid.cells[0]), empty_loads(form).double()
    fields = form.fields(cells)
    for total, load in zip(loads, fields.loads, strict=True):
        add_load(total, form, cells, load)
    *above, mass = fields.coefficients
    below = [neighbour(edges, 2 * axis, 0) for axis, edges in enumerate(above)]
    active = (sum(above) + sum(below) + mass > 0).flatten().nonzero()[:, 0]
    columns = [field.reshape(-1)[active] for field in (*below, mass, *reversed(above))]
    # In float64 a row sums to its mass term, and rounding opens no leak in an insulated wall.
    stencil = -torch.stack(columns, 1).double()
    stencil[:, form.grid.dim] = -stencil.sum(1)
    index = unravel(active, mass.shape)
    return System(index, stencil, star_offsets(form.grid.dim, index.device)), loads
