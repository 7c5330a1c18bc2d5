"""A few points of each wall, out of those at which its residual is known."""

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import any_of, cell_keys, take

from ...problem.quantities import identity_of
from ...problem.weak_form import Wall
from ..marks import ALONG, Mark
from .form import CutForm
from .wall_law import data_at


def _spread(form: CutForm, position: int) -> tuple[Tensor, Tensor]:
    """Points [n, d] that are about evenly spaced, and their normals."""
    points, normals = [form.bounds[:0]], [form.bounds[:0]]
    for depth, terms in form.layers.items():
        layer = form.tree.layers[depth]
        for x in (x for zone, x in terms.residuals.items() if position in zone):
            cells = take(layer.fragments.cells, x.fragments)
            points.append(form.tree.grid.box[0] + (cells + x.places) * layer.steps)
            normals.append((x.places - x.depths) * layer.steps)
    every = torch.cat(points)
    if not len(every):
        return every, every
    lower, upper = every.aminmax(dim=0)
    cells = ((every - lower) / (upper - lower).max().clamp_min(1e-300) * ALONG).long()
    keys, rows = cell_keys(cells, [ALONG + 1] * cells.shape[1]).unique(return_inverse=True)
    kept = any_of(rows, len(keys))
    return take(every, kept), functional.normalize(take(torch.cat(normals), kept), eps=1e-300)


@torch.no_grad()
def marks_of(form: CutForm, walls: list[Wall]) -> list[Mark]:
    """`walls` are those of one member."""
    positions = {identity_of(own.on): k for k, (own, *_) in enumerate(form.walls)}
    positions |= {own.kind: k for k, (own, *_) in enumerate(form.walls)}
    marks = []
    for wall in walls:
        points = arrows = form.bounds[:0]
        if wall.on is not None:
            position = positions.get(wall.kind, positions[identity_of(wall.on)])
            points, normals = _spread(form, position)
            if wall.is_load and len(points):
                arrows = data_at([wall.supply], form.components, points)
                if wall.from_normals is not None:
                    arrows = wall.from_normals(arrows, normals)
                if wall.from_totals is not None and (moments := form.moments[position]):
                    arrows = wall.from_totals(arrows, points, moments)
                arrows = arrows[:, 0].expand_as(points)
        marks.append(Mark(wall.name, wall.is_held, points, arrows))
    return marks
