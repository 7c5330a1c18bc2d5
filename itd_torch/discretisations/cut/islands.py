"""Pieces of the solid in which no wall restrains u. They are left out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import any_of, take, totals

from ...forms.weak_form import WeakForm
from .integration.form import CutForm

#: A floating piece with a smaller share of the volume is a splinter, as a lattice's corners have.
_SPLINTER = 2e-3


@dataclass
class Islands:
    #: [n]: the fragments of the first layer, and [F] the facets, that are on no island.
    is_solved: Tensor
    has_facet: Tensor
    #: For each solid: how many there are, their share of the volume, and whether any piece leads
    #: from one wall to another.
    counts: list[int]
    shares: list[float]
    are_bridged: list[bool]
    #: How many fields without energy are left, in an eigenproblem.
    freedoms: int


def anchored(
    form: WeakForm,
    restraints: Tensor,
    shares: Tensor,
    are_allowed: bool,
    bounds: Tensor,
    place: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Which of B pieces are kept, and [B, Z] what each leaves free. `restraints` are [B, Z, Z], and
    `shares` those of the volume."""
    values, vectors = torch.linalg.eigh(restraints)
    is_free, is_touched = values <= 1e-13 * values[:, -1:], restraints.flatten(1).any(1)
    is_kept = ~is_free.any(1)
    if form.mass:  # A solid may vibrate freely, or warm up with no way out for the heat.
        is_kept |= shares == shares.max() if are_allowed else shares > _SPLINTER
    is_refused = ~is_kept & (shares > _SPLINTER) & (is_touched | (not are_allowed))
    if is_refused.any() or not is_kept.any():
        body = (shares * (is_refused | ~is_kept.any())).argmax()
        is_alone = not is_touched.any() or shares[body] > 1 - _SPLINTER
        frame, free = (
            (bounds.mean(0), float(bounds.diff(dim=0).max())),
            vectors[body][:, is_free[body]],
        )
        raise ValueError(form.null_space.complaint(free, *frame, None if is_alone else place(body)))
    return is_kept, is_free


def left_out(count: int, share: float, lack: str) -> list[str]:
    return [f"Left out {count} floating islands ({share:.2%} of the volume), which {lack}."] * (
        count > 0
    )


def _reaction_restraints(form: CutForm) -> Tensor:
    """[n, Z, Z]: the energy that the reaction gives to the null space, on each first fragment."""
    interior, fields = form.layers[0].interior, form.forms[0].null_space.fields.to(form.bounds)
    middles = form.tree.world(0, interior.fragments, 0.5) - form.bounds.mean(0)
    places = functional.pad(middles / form.bounds.diff(dim=0).max(), (1, 0), value=1)
    values = torch.tensordot(places, fields, ([1], [2]))
    amounts = (interior.reactions * interior.weights[:, None]).sum(2).clamp_min(0)
    tensors = (amounts[..., None, None] * interior.reaction_tensors).sum(1)
    return values @ tensors @ values.mT


def find_islands(form: CutForm, are_allowed: bool) -> Islands:
    """On a tree that has not been split."""
    tree, boundary_fluxes = form.tree, form.layers[0].boundary_fluxes.values()
    layer, (bodies, count) = tree.layers[0], tree.bodies()
    size = len(form.forms[0].null_space.fields)
    zero = form.bounds.new_zeros(count, size, size)
    each = torch.stack(
        [zero, *(totals(x.restraints, take(bodies, x.fragments), count) for x in boundary_fluxes)]
    )
    touches = each.flatten(2).any(2).sum(0)
    shares = totals(layer.fragments.volumes, bodies, count)
    pieces = layer.by_solid(any_of(bodies, count))
    shares = shares / pieces.at_rows(pieces.each(shares))[:, 0]

    def place(body: Tensor) -> Tensor:
        inner = (layer.fragments.volumes * (bodies == body)).argmax()
        return tree.world(0, inner[None], 0.5)[0]

    restraints = each.sum(0) + totals(_reaction_restraints(form), bodies, count)
    is_kept, is_free = anchored(form.forms[0], restraints, shares, are_allowed, form.bounds, place)
    if not pieces.each(is_kept).all():
        raise ValueError("No wall holds one of the solids.")  # alone, it is told more
    floating, is_solved = shares * ~is_kept, take(is_kept, bodies)
    has_facet = torch.zeros_like(tree.surface.faces[:, 0], dtype=torch.bool)
    has_facet[layer.polygons.facets] = take(is_solved, layer.polygons.owners)
    return Islands(
        is_solved,
        has_facet,
        pieces.each(floating > 1e-12).tolist(),
        pieces.each(floating).tolist(),
        (pieces.each(touches > 1) > 0).tolist(),
        int(is_free[is_kept].sum()),
    )
