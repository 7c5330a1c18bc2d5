"""Points that show where each boundary condition acts, with arrows for loads, for pictures.

The facets are not kept after integration, so the points are picked from those at which the
boundary's residual was sampled.

A layer of the tree holds the cells of one depth of refinement.
"""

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
    """Points [n, d] of the condition at this position, their unit normals, and their solids. One is
    kept in each cube of a grid with `ALONG` cubes on the longest side."""
    columns = [(form.bounds[:0], form.bounds[:0], form.bounds[:0, 0].long())]
    for depth, terms in form.layers.items():
        layer = form.tree.layers[depth]
        for x in (x for zone, x in terms.residuals.items() if position in zone):
            points = form.tree.world(depth, x.fragments, x.places)
            columns.append(
                (points, (x.places - x.depths) * layer.steps, layer.by_solid(x.fragments).solids)
            )
    points, normals, solids = map(torch.cat, zip(*columns, strict=True))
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
    """The marks of each solid, load case and condition. `columns` has the list of conditions of
    each load case. A condition without a region gets no points."""
    positions = {identity_of(x.on): k for k, (x, *_) in enumerate(form.conditions)}
    positions |= {x.kind: k for k, (x, *_) in enumerate(form.conditions)}
    none, count = form.bounds[:0], form.tree.solids
    places: dict[int, list[tuple[Tensor, Tensor]]] = {}
    named = [
        condition for conditions in columns for condition in conditions if condition.on is not None
    ]
    for conditions in grouped(named, lambda condition: condition.kind):
        condition = conditions[0]
        position = positions.get(condition.kind, positions[identity_of(condition.on)])
        points, normals, rows = _spread(form, position)
        arrows_by_solid = [[none] * len(conditions)] * count
        if condition.is_load and len(points):
            arrows = data_at([x.supply for x in conditions], form.components, points)
            if condition.from_normals is not None:
                arrows = condition.from_normals(arrows, normals)
            if condition.from_totals is not None and (moments := form.moments[position]):
                arrows = condition.from_totals(arrows, points, moments.of(rows.solids))
            arrows_by_solid = [
                [*x.unbind(1)] for x in rows.split(arrows.expand(len(points), -1, -1))
            ]
        points_by_solid = rows.split(points)
        for k, condition in enumerate(conditions):
            places[id(condition)] = [
                (x, arrows[k]) for x, arrows in zip(points_by_solid, arrows_by_solid, strict=True)
            ]
    nowhere = [(none, none)] * count
    return [
        [
            [Mark(x.name, x.is_dirichlet, *places.get(id(x), nowhere)[k]) for x in conditions]
            for conditions in columns
        ]
        for k in range(count)
    ]
