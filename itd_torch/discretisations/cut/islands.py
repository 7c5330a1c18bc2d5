"""Finds the pieces of the solid that float, and leaves them out or refuses them.

The operator has a null space of Z fields without flux: the constant for heat, and the rigid motions
for elasticity. On each connected piece of the solid, the Dirichlet and Robin conditions and the
reaction give a Gram matrix [Z, Z] on those fields. If it is singular, the piece is free to move,
and its equations have no unique solution.

Such a piece is an island, and is left out, if it is tiny; or if no support touches it and the
caller allows islands; or if it carries little load and the user asks for that. Otherwise it is an
error, which names the motion that is free. A problem with a mass may keep free pieces.

A fragment is a connected part of the solid within one cell. A layer holds the fragments of one
depth of refinement.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.assembly import describe_loose
from geometry_models.support.indexing import any_of, take, totals, where

from ...adaptivity.options import IslandPolicy
from ...forms.weak_form import WeakForm
from ...linalg.by_solid import BySolid
from .integration.boundary import null_space_at
from .integration.form import CutForm

#: A floating piece with at most this share of the volume is left out without an error. The corners
#: of a trimmed lattice have such splinters.
_SPLINTER = 2e-3
#: With `islands="drop"`, the pieces that are left out may carry this share of a load. Specks have
#: some of any uniform one.
_LIGHT_LOAD = 0.1


@dataclass
class Islands:
    """What was left out of the solids of one tree."""

    #: For each fragment of the first layer, whether it is on no island.
    is_solved: Tensor
    #: For each facet of the surface, whether it is on no island.
    is_facet_kept: Tensor
    #: For each solid, the number of its islands, and their share of its volume.
    counts: list[int]
    shares: list[float]
    #: For each solid, whether any one piece is restrained in more than one zone of its surface.
    are_bridged: list[bool]
    #: The number of free motions of the pieces that are kept. Only a problem with a mass has any.
    freedoms: int


def kept_pieces(
    form: WeakForm,
    restraints: Tensor,
    shares: Tensor,
    are_allowed: bool,
    bounds: Tensor,
    place: Callable[[Tensor], Tensor],
    are_spare: Tensor | None = None,
    describe: Callable[[Tensor], str] = lambda piece: "",
) -> tuple[Tensor, Tensor]:
    """Decide which of B pieces are kept, or raise if one must be neither kept nor left out.

    restraints: [B, Z, Z], the Gram matrices.
    shares: [B], the pieces' shares of the volume.
    are_allowed: whether islands of any size may be left out.
    place: gives a point of a piece, for the error message.
    are_spare: [B], the pieces that may be left out in any case, even if a support touches them.
    describe: what the error message says first of a piece.
    Returns whether each piece is kept [B], and whether each eigenvector of its matrix is free
    [B, Z].
    """
    values, vectors = torch.linalg.eigh(restraints)
    # A motion is free if its eigenvalue is rounding, beside the largest.
    is_free, is_touched = values <= 1e-13 * values[:, -1:], restraints.flatten(1).any(1)
    is_kept = ~is_free.any(1)
    may_drop = are_allowed or are_spare is not None
    if form.mass:  # A solid may vibrate freely, or warm up with no way out for the heat.
        is_kept |= shares == shares.max() if may_drop else shares > _SPLINTER
    is_refused = ~is_kept & (shares > _SPLINTER) & (is_touched | (not are_allowed))
    if are_spare is not None:
        is_refused &= ~are_spare
    if is_refused.any() or not is_kept.any():
        body = (shares * (is_refused | ~is_kept.any())).argmax()
        is_alone = not is_touched.any() or shares[body] > 1 - _SPLINTER
        free, size = vectors[body][:, is_free[body]], float(bounds.diff(dim=0).max())
        point = None if is_alone else place(body)
        complaint = form.null_space.complaint(free, bounds.mean(0), size, point)
        raise ValueError(complaint if is_alone else describe(body) + complaint)
    return is_kept, is_free


def island_warnings(count: int, share: float, lack: str) -> list[str]:
    """The warning about islands, if there are any. `lack` says what does not restrain them."""
    warning = f"Left out {count} floating islands ({share:.2%} of the volume), which {lack}."
    return [warning] if count else []


def _reaction_restraints(form: CutForm) -> Tensor:
    """[n, Z, Z]: the Gram matrix that the reaction gives each fragment of the first layer, by the
    midpoint rule."""
    interior = form.layers[0].interior
    values = null_space_at(form.forms[0], form.tree.world(0, interior.fragments, 0.5), form.bounds)
    amounts = (interior.reactions * interior.weights[:, None]).sum(2).clamp_min(0)
    tensors = (amounts[..., None, None] * interior.reaction_tensors).sum(1)
    return values @ tensors @ values.mT


def _load_shares(form: CutForm, bodies: Tensor, pieces: BySolid, is_kept: Tensor) -> Tensor:
    """[B, loads]: each piece's share of each load on its solid: the body load and that on each zone
    of the surface, in each load case. `bodies` [n] are the pieces of the fragments."""
    layer, shares = form.layers[0], []
    loaded = (
        (x.fragments, x.loads, all(form.conditions[k][0].is_load for k in zone))
        for zone, x in layer.boundary_fluxes.items()
    )
    tables = [(layer.interior.fragments, layer.interior.loads, True), *loaded]
    for fragments, loads, is_applied in tables:
        sizes = totals(loads.sum(3).norm(dim=2), take(bodies, fragments), len(pieces.solids))
        # What an eigenstrain leaves of a resultant is rounding, and no load.
        floor = 1e-9 * loads.abs().sum((0, 2, 3)) + 1e-300
        share = sizes / (pieces.at_rows(pieces.each(sizes)) + floor)
        # A prescribed value has no total to share out. It is lost only with most of its zone.
        lost = pieces.at_rows(pieces.each(share * ~is_kept[:, None]))
        shares.append(share if is_applied else share * (lost > 0.5))
    return torch.cat(shares, 1)


def find_islands(form: CutForm, policy: IslandPolicy) -> Islands:
    """The islands of a form whose tree has not been split. Under any policy, a solid's largest
    piece is refused if its supports are too few."""
    are_allowed, drops_unloaded = policy >= IslandPolicy.UNTOUCHED, policy is IslandPolicy.UNLOADED
    tree, boundary_fluxes = form.tree, form.layers[0].boundary_fluxes.values()
    joints = [x for pattern, x in form.layers[0].terms.items() if pattern.is_joint]
    holding = [x.select(where(x.values.any(1))).sides for x in joints]
    layer, (bodies, count) = tree.layers[0], tree.bodies([(a, b) for a, b in holding])
    size = len(form.forms[0].null_space.fields)
    zero = form.bounds.new_zeros(count, size, size)
    by_zone = torch.stack(
        [zero, *(totals(x.restraints, take(bodies, x.fragments), count) for x in boundary_fluxes)]
    )
    zone_counts = by_zone.flatten(2).any(2).sum(0)
    shares = totals(layer.fragments.volumes, bodies, count)
    pieces = layer.by_solid(any_of(bodies, count))
    shares = shares / pieces.at_rows(pieces.each(shares))[:, 0]

    def place(body: Tensor) -> Tensor:
        inner = (layer.fragments.volumes * (bodies == body)).argmax()
        return tree.world(0, inner[None], 0.5)[0]

    def describe(body: Tensor) -> str:
        if tree.surface.assembly is None:
            return ""
        loose = layer.pieces(where(bodies == body)).unique().tolist()
        return f"{describe_loose(tree.surface, loose, form.family.members[0].geometry.units)} "

    restraints = by_zone.sum(0)
    if form.forms[0].reactions:
        restraints += totals(_reaction_restraints(form), bodies, count)
    are_spare = None
    if drops_unloaded:
        is_largest = shares == pieces.at_rows(pieces.largest(shares[:, None]))[:, 0]
        are_spare = ~(is_largest & restraints.flatten(1).any(1))
    is_kept, is_free = kept_pieces(
        form.forms[0], restraints, shares, are_allowed, form.bounds, place, are_spare, describe
    )
    if drops_unloaded:
        of_loads = _load_shares(form, bodies, pieces, is_kept)
        lost = float(pieces.each(of_loads * ~is_kept[:, None]).max())
        if lost > _LIGHT_LOAD:
            raise ValueError(
                f"Loose pieces carry {min(lost, 1):.0%} of a load, which is too much to leave out. "
                "Join them to the solid or restrain them, or take the load off them."
            )
    if not pieces.each(is_kept).all():
        # That solid is then solved alone, and gets the full message.
        raise ValueError("No wall holds one of the solids.")
    floating, is_solved = shares * ~is_kept, take(is_kept, bodies)
    # A floating share under 1e-12 is rounding, and is not counted as an island.
    return Islands(
        is_solved,
        tree.on_facets(is_solved),
        pieces.each(floating > 1e-12).tolist(),
        pieces.each(floating).tolist(),
        (pieces.each(zone_counts > 1) > 0).tolist(),
        int(is_free[is_kept].sum()),
    )
