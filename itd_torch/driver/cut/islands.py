"""Pieces of the solid in which no wall fixes the level of u. They are left out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.quantities import point_text
from ...space.cut.indexing import take, totals
from ...terms.cut.form import CutForm

#: A floating piece with a smaller share of the volume is a splinter, as a lattice's corners have.
_SPLINTER = 2e-3


@dataclass
class Islands:
    #: [n]: the fragments of the first layer, and [F] the facets, that are on no island.
    is_solved: Tensor
    has_facet: Tensor
    count: int
    share: float  # of the volume
    #: Whether any piece leads from one wall to another.
    is_bridged: bool


def find_islands(form: CutForm, are_allowed: bool) -> Islands:
    """On a tree that has not been split."""
    tree, drains = form.tree, form.layers[0].drains.values()
    layer, (bodies, count) = tree.layers[0], tree.bodies()
    touches = sum(
        ((totals(x.springs, take(bodies, x.fragments), count) > 0).int() for x in drains),
        bodies.new_zeros(count),
    )
    if not touches.any():
        raise ValueError("Nothing fixes the level of u: no Dirichlet or Robin condition acts.")
    volumes = totals(layer.fragments.volumes, bodies, count)
    floating = volumes * (touches == 0) / volumes.sum()
    if not are_allowed and floating.max() > _SPLINTER:
        inner = (layer.fragments.volumes * (bodies == floating.argmax())).argmax()
        place = tree.grid.box[0] + (layer.fragments.cells[inner] + 0.5) * layer.steps
        raise ValueError(
            f"Nothing fixes the level of u in the piece of the solid at {point_text(place)}. Give "
            "it a Dirichlet or Robin condition, or remove it."
        )
    is_solved = take(touches > 0, bodies)
    has_facet = torch.zeros_like(tree.surface.faces[:, 0], dtype=torch.bool)
    has_facet[layer.polygons.facets] = take(is_solved, layer.polygons.owners)
    return Islands(
        is_solved,
        has_facet,
        int((floating > 1e-12).sum()),
        float(floating.sum()),
        bool((touches > 1).any()),
    )
