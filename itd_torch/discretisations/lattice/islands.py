"""The pieces of a lattice that no wall restrains, found on a small block with the same kinds."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import components, distinct_pairs, matches, take, totals

from ..cut.islands import anchored
from .integration.form import LatticeForm
from .integration.layout import Kind, Shape

#: So many cells stand for a run.
_RUN = 3


@dataclass
class LatticeIslands:
    #: For each shape, [kinds along each axis..., bodies].
    is_kept: dict[Shape, Tensor]
    count: int
    share: float
    #: Whether any piece leads from one wall to another.
    is_bridged: bool


def _moved(form: LatticeForm, shifts: Tensor, scale: float) -> Tensor:
    """[N, Z, Z]: the block's fields without energy, as sums of those of each cell."""
    fields = form.layout.form.null_space.fields.to(shifts)
    values = fields[..., 0] + torch.einsum("zca,na->nzc", fields[..., 1:], shifts)
    moved = torch.cat(
        [values[..., None], scale * fields[..., 1:].expand(len(shifts), -1, -1, -1)], 3
    )
    return moved.flatten(2) @ torch.linalg.pinv(fields.flatten(1))


def find_islands(form: LatticeForm, are_allowed: bool) -> LatticeIslands:
    layout, like = form.layout, form.layout.like
    # Per axis: the run of each cell, its index in the lattice, and how many cells it stands for.
    lines = [
        [
            (run, *entry)
            for run, (start, stop) in enumerate(itertools.pairwise(starts))
            for entry in (
                [(i, 1) for i in range(start, stop)]
                if stop - start <= _RUN
                else [(start, 1), ((start + stop) // 2, stop - start - 2), (stop - 1, 1)]
            )
        ]
        for starts in layout.starts
    ]
    own = _restraints(form)
    cells: dict[tuple[int, ...], tuple[Kind, int]] = {}
    total, indices, volumes, restraints = 0, [], [], []
    for place in itertools.product(*(range(len(line)) for line in lines)):
        kind, index, counts = zip(
            *(line[k] for line, k in zip(lines, place, strict=True)), strict=True
        )
        if kind in layout.kinds:
            cell = form.cells[layout.kinds[kind][-1]]
            cells[place], total = (kind, total), total + cell.bodies[1]
            indices += [index] * cell.bodies[1]
            volumes.append(
                totals(cell.layer.fragments.volumes, *cell.bodies)
                * (counts[0] * counts[1] * counts[2])
            )
            restraints.append(own[kind])
    pieces, count = components(*_links(form, cells), total)
    bounds = layout.block.geometry.bounds.detach().to(like)
    middles, size = layout.world(like.new_tensor(indices) + 0.5), float(bounds.diff(dim=0).max())
    moved = _moved(form, (middles - bounds.mean(0)) / size, float(layout.period.max()) / size)
    shares = totals(torch.cat(volumes), pieces, count)
    shares = shares / shares.sum()
    is_kept = anchored(
        layout.form,
        totals(moved @ torch.cat(restraints).sum(1) @ moved.mT, pieces, count),
        shares,
        are_allowed,
        bounds,
        lambda piece: middles[(pieces == piece).int().argmax()],
    )[0]
    kept = _by_shape(form, cells, take(is_kept, pieces))
    touches = totals(torch.cat(restraints).flatten(2).any(2).long(), pieces, count) > 0
    floating = shares * ~is_kept
    return LatticeIslands(
        kept, int((floating > 0).sum()), float(floating.sum()), bool((touches.sum(1) > 1).any())
    )


def _restraints(form: LatticeForm) -> dict[Kind, Tensor]:
    """[bodies, walls, Z, Z], on the thickest shape of each kind."""
    layout, size = form.layout, len(form.layout.form.null_space.fields)
    found = {
        kind: layout.like.new_zeros(
            form.cells[shapes[-1]].bodies[1], len(layout.form.conditions), size, size
        )
        for kind, shapes in layout.kinds.items()
    }
    for shape, piece, kinds in form.pieces.values():
        if piece.boundary_fluxes is not None:
            bodies, count = form.cells[shape].bodies
            own = totals(piece.boundary_fluxes.restraints, take(bodies, piece.fragments), count)
            position = next((k for k in piece.walls if not layout.form.conditions[k].is_load), 0)
            for kind in kinds:
                if shape == layout.kinds[kind][-1]:
                    found[kind][:, position] += own
    return found


def _links(
    form: LatticeForm, cells: dict[tuple[int, ...], tuple[Kind, int]]
) -> tuple[Tensor, Tensor]:
    """Between the bodies of all cells."""
    alike: dict[tuple[int, Shape, Shape], list[tuple[int, int]]] = defaultdict(list)
    for (place, (kind, start)), axis in itertools.product(cells.items(), range(3)):
        if beside := cells.get(tuple(k + (a == axis) for a, k in enumerate(place))):
            kinds = form.layout.kinds
            alike[axis, kinds[kind][-1], kinds[beside[0]][-1]].append((start, beside[1]))
    links = [form.layout.like.new_zeros(0, 2, dtype=torch.long)]
    for (axis, own, other), starts in alike.items():
        lower, upper = form.cells[own], form.cells[other]
        below, above = lower.contacts.meeting(upper.contacts, axis)
        bodies = distinct_pairs(
            take(lower.bodies[0], below), take(upper.bodies[0], above), upper.bodies[1]
        )
        links.append((below.new_tensor(starts)[:, None] + torch.stack(bodies, 1)).flatten(0, 1))
    first, second = torch.cat(links).T.contiguous()
    return first, second


def _by_shape(
    form: LatticeForm, cells: dict[tuple[int, ...], tuple[Kind, int]], is_kept: Tensor
) -> dict[Shape, Tensor]:
    """A kind keeps a body if all its cells do, and the thinner ones that lie in it."""
    layout = form.layout
    found = {
        shape: is_kept.new_zeros(*layout.counts, x.bodies[1]) for shape, x in form.cells.items()
    }
    thickest: dict[Kind, Tensor] = {}
    for kind, start in cells.values():
        own = is_kept[start : start + form.cells[layout.kinds[kind][-1]].bodies[1]]
        thickest[kind] = own & thickest.get(kind, own)
    for kind, own in thickest.items():
        *thinner, last = layout.kinds[kind]
        found[last][kind], outer = own, form.cells[last]
        for shape in thinner:
            cell = form.cells[shape]
            inner, about = matches(cell.layer.keys, outer.layer.keys)
            found[shape][kind][
                take(cell.bodies[0], inner)[take(own, take(outer.bodies[0], about))]
            ] = True
    return found
