"""A few points of each wall, out of those at which its residual is known."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.groups import grouped
from geometry_models.support.indexing import any_of, cell_keys, take

from ....fields.marks import ALONG, Mark
from ....forms.quantities import identity_of
from ....forms.weak_form import BoundaryCondition
from ....linalg.by_solid import BySolid
from ..integration.form import CutForm
from ..integration.nitsche import data_at


def _spread(form: CutForm, position: int) -> tuple[Tensor, Tensor, BySolid]:
    """Points [n, d] that are about evenly spaced, and their normals."""
    found = [(form.bounds[:0], form.bounds[:0], form.bounds[:0, 0].long())]
    for depth, terms in form.layers.items():
        layer = form.tree.layers[depth]
        for x in (x for zone, x in terms.residuals.items() if position in zone):
            points = form.tree.world(depth, x.fragments, x.places)
            found.append(
                (points, (x.places - x.depths) * layer.steps, layer.by_solid(x.fragments).solids)
            )
    points, normals, solids = map(torch.cat, zip(*found, strict=True))
    rows = BySolid(solids, form.tree.solids)
    lower = -rows.at_rows(rows.largest(-points))
    sizes = (rows.at_rows(rows.largest(points)) - lower).amax(1, keepdim=True)
    cells = ((points - lower) / sizes.clamp_min(1e-300) * ALONG).long()
    keys = cell_keys(torch.cat([solids[:, None], cells], 1), [ALONG + 1] * (cells.shape[1] + 1))
    keys, index = keys.unique(return_inverse=True)
    kept = any_of(index, len(keys))
    normals = functional.normalize(take(normals, kept), eps=1e-300)
    return take(points, kept), normals, rows.select(kept)


@torch.no_grad()
def marks_of(form: CutForm, columns: Sequence[list[BoundaryCondition]]) -> list[list[list[Mark]]]:
    """For each solid, and for each of these lists of walls."""
    positions = {identity_of(own.on): k for k, (own, *_) in enumerate(form.conditions)}
    positions |= {own.kind: k for k, (own, *_) in enumerate(form.conditions)}
    none, count = form.bounds[:0], form.tree.solids
    places: dict[int, list[tuple[Tensor, Tensor]]] = {}
    named = [wall for walls in columns for wall in walls if wall.on is not None]
    for walls in grouped(named, lambda wall: wall.kind):
        wall = walls[0]
        position = positions.get(wall.kind, positions[identity_of(wall.on)])
        points, normals, rows = _spread(form, position)
        each = [[none] * len(walls)] * count
        if wall.is_load and len(points):
            arrows = data_at([x.supply for x in walls], form.components, points)
            if wall.from_normals is not None:
                arrows = wall.from_normals(arrows, normals)
            if wall.from_totals is not None and (moments := form.moments[position]):
                arrows = wall.from_totals(arrows, points, moments.of(rows.solids))
            each = [[*x.unbind(1)] for x in rows.split(arrows.expand(len(points), -1, -1))]
        own = rows.split(points)
        for k, wall in enumerate(walls):
            places[id(wall)] = [(x, arrows[k]) for x, arrows in zip(own, each, strict=True)]
    nowhere = [(none, none)] * count
    return [
        [
            [Mark(x.name, x.is_dirichlet, *places.get(id(x), nowhere)[k]) for x in walls]
            for walls in columns
        ]
        for k in range(count)
    ]
