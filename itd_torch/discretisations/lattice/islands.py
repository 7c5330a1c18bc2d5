"""The pieces of a lattice that no boundary condition restrains. They are left out.

They are found on a small stand-in for the lattice, in which each long run has three cells: its
first, its last, and one for all the others. The bodies of its cells are joined where they touch.
A piece is kept if the conditions on it restrain all the Z fields that have no energy, such as the
rigid motions.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import components, distinct_pairs, matches, take, totals

from ..cut.islands import kept_pieces
from .integration.form import LatticeForm
from .integration.layout import Kind, Shape

#: The cells of the stand-in, by their index in it: the kind, and the number of the first body.
_Cells = dict[tuple[int, ...], tuple[Kind, int]]


@dataclass
class LatticeIslands:
    """What is left out of a lattice."""

    #: For each shape, [runs along each axis..., bodies]: whether a kind keeps each body.
    is_kept: dict[Shape, Tensor]
    #: The number of islands in the stand-in, and their share of the lattice's volume.
    count: int
    share: float
    #: Whether any piece leads from one boundary condition to another.
    is_bridged: bool


def _stand_ins(starts: list[int]) -> Iterator[tuple[int, int, int]]:
    """The stand-in's cells along an axis: the run, the index, and how many cells it stands for."""
    for run, (start, stop) in enumerate(itertools.pairwise(starts)):
        if stop - start <= 3:
            yield from ((run, index, 1) for index in range(start, stop))
        else:
            yield from (
                (run, start, 1),
                (run, (start + stop) // 2, stop - start - 2),
                (run, stop - 1, 1),
            )


def _null_fields_in_cells(form: LatticeForm, shifts: Tensor, scale: float) -> Tensor:
    """[N, Z, Z]: the block's fields without energy, as sums of those of each cell.

    The cells' middles are at `shifts` [N, 3] and their size is `scale`, both in the block's size.
    """
    fields = form.layout.form.null_space.fields.to(shifts)
    values = fields[..., 0] + torch.einsum("zca,na->nzc", fields[..., 1:], shifts)
    moved = torch.cat(
        [values[..., None], scale * fields[..., 1:].expand(len(shifts), -1, -1, -1)], 3
    )
    return moved.flatten(2) @ torch.linalg.pinv(fields.flatten(1))


def find_islands(form: LatticeForm, are_allowed: bool) -> LatticeIslands:
    """Raises `ValueError` for a large piece that is partly held, or is loose but not allowed."""
    layout, by_kind = form.layout, _restraints(form)
    lines = [list(_stand_ins(starts)) for starts in layout.starts]
    cells: _Cells = {}
    indices: list[tuple[int, ...]] = []  # of each body's cell in the lattice
    volumes = []
    for place in itertools.product(*(range(len(line)) for line in lines)):
        kind, index, counts = zip(
            *(line[k] for line, k in zip(lines, place, strict=True)), strict=True
        )
        if kind in layout.kinds:
            cell, cells[place] = form.cells[layout.kinds[kind][-1]], (kind, len(indices))
            indices += [index] * cell.bodies[1]
            volumes.append(totals(cell.layer.fragments.volumes, *cell.bodies) * math.prod(counts))
    restraints = torch.cat([by_kind[kind] for kind, _ in cells.values()])
    pieces, count = components(*_links(form, cells), len(indices))
    middles = layout.world(layout.like.new_tensor(indices) + 0.5)
    size = float(layout.bounds.diff(dim=0).max())
    shifts = (middles - layout.bounds.mean(0)) / size
    fields = _null_fields_in_cells(form, shifts, float(layout.period.max()) / size)
    shares = totals(torch.cat(volumes), pieces, count)
    shares = shares / shares.sum()
    is_kept = kept_pieces(
        layout.form,
        totals(fields @ restraints.sum(1) @ fields.mT, pieces, count),
        shares,
        are_allowed,
        layout.bounds,
        lambda piece: middles[(pieces == piece).int().argmax()],
    )[0]
    touches = totals(restraints.flatten(2).any(2).long(), pieces, count) > 0
    floating = shares * ~is_kept
    return LatticeIslands(
        _by_shape(form, cells, take(is_kept, pieces)),
        count=int((floating > 0).sum()),
        share=float(floating.sum()),
        is_bridged=bool((touches.sum(1) > 1).any()),
    )


def _restraints(form: LatticeForm) -> dict[Kind, Tensor]:
    """[bodies, conditions, Z, Z]: how each condition restrains each kind's thickest shape."""
    layout, conditions = form.layout, form.layout.form.conditions
    size = len(layout.form.null_space.fields)
    by_kind = {
        kind: layout.like.new_zeros(form.cells[shapes[-1]].bodies[1], len(conditions), size, size)
        for kind, shapes in layout.kinds.items()
    }
    for shape, piece, kinds in form.pieces.values():
        if piece.boundary_fluxes is not None:
            bodies, count = form.cells[shape].bodies
            added = totals(piece.boundary_fluxes.restraints, take(bodies, piece.fragments), count)
            position = next((k for k in piece.conditions if not conditions[k].is_load), 0)
            for kind in kinds:
                if shape == layout.kinds[kind][-1]:
                    by_kind[kind][:, position] += added
    return by_kind


def _links(form: LatticeForm, cells: _Cells) -> tuple[Tensor, Tensor]:
    """The pairs of the stand-in's bodies that touch across a face."""
    kinds = form.layout.kinds
    alike: dict[tuple[int, Shape, Shape], list[tuple[int, int]]] = defaultdict(list)
    for (place, (kind, start)), axis in itertools.product(cells.items(), range(3)):
        if beside := cells.get(tuple(k + (a == axis) for a, k in enumerate(place))):
            alike[axis, kinds[kind][-1], kinds[beside[0]][-1]].append((start, beside[1]))
    links = [form.layout.like.new_zeros(0, 2, dtype=torch.long)]
    for (axis, lower_shape, upper_shape), starts in alike.items():
        lower, upper = form.cells[lower_shape], form.cells[upper_shape]
        below, above = lower.contacts.meeting(upper.contacts, axis)
        bodies = distinct_pairs(
            take(lower.bodies[0], below), take(upper.bodies[0], above), upper.bodies[1]
        )
        links.append((below.new_tensor(starts)[:, None] + torch.stack(bodies, 1)).flatten(0, 1))
    first, second = torch.cat(links).T.contiguous()
    return first, second


def _by_shape(form: LatticeForm, cells: _Cells, is_kept: Tensor) -> dict[Shape, Tensor]:
    """`LatticeIslands.is_kept`, from whether each of the stand-in's bodies is kept.

    A kind keeps a body of its thickest shape if all its cells do, and thinner bodies within it.
    """
    layout = form.layout
    by_shape = {
        shape: is_kept.new_zeros(*layout.counts, x.bodies[1]) for shape, x in form.cells.items()
    }
    by_kind: dict[Kind, Tensor] = {}
    for kind, start in cells.values():
        in_cell = is_kept[start : start + form.cells[layout.kinds[kind][-1]].bodies[1]]
        by_kind[kind] = in_cell & by_kind.get(kind, in_cell)
    for kind, keeps in by_kind.items():
        *thinner, thickest = layout.kinds[kind]
        by_shape[thickest][kind], outer = keeps, form.cells[thickest]
        for shape in thinner:
            inner, about = matches(form.cells[shape].layer.keys, outer.layer.keys)
            bodies = take(form.cells[shape].bodies[0], inner)
            by_shape[shape][kind][bodies[take(keeps, take(outer.bodies[0], about))]] = True
    return by_shape
