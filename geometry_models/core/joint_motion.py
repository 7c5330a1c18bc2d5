"""The shape derivative of a divided solid.

Exposed facets move with the solid's level. A joint moves with the level of a body or region that it
bounds, both sides alike, and stays if no such level requires a gradient.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..surfaces.nearest import Nearest
from ..surfaces.surface import Assembly, Surface, area_normals
from .geometry import Geometry
from .motion import motion_from, sensed, sensing_points

#: A vertex is free to slide in a direction along which the normals about it have a mean square
#: below about this.
_FREE = 1e-5


def assembly_motion(solid: Geometry, surface: Surface, assembly: Assembly) -> Tensor:
    """[V, d] zeros, whose gradients are those of the vertices of `surface`."""
    count, dim = surface.faces.shape
    points = sensing_points(surface).view(count, -1, dim)
    normals = functional.normalize(area_normals(surface.corners), dim=1, eps=1e-300)
    # A facet that no level moves holds its vertices in its plane.
    values, gradients = torch.zeros_like(points[..., 0]), normals[:, None].expand_as(points).clone()
    is_joint = assembly.partners >= 0
    movers = [(solid, (~is_joint).double())]
    for geometry, held in assembly.movers:
        own, other = (
            torch.isin(x, x.new_tensor(held)).double() for x in (assembly.pieces, assembly.partners)
        )
        movers.append((geometry, (own - other) * is_joint))
    # Of two levels that bound a joint, the first one moves it.
    for geometry, senses in reversed(movers):
        rows = senses.nonzero()[:, 0]
        if len(rows) and geometry._requires_grad(points[rows[0]]):
            level, slopes = sensed(
                geometry._near_field()._level, points[rows].flatten(0, 1), surface
            )
            values = values.index_put((rows,), senses[rows, None] * level.view(len(rows), -1))
            gradients[rows] = senses[rows, None, None] * slopes.view(len(rows), -1, dim)
    motion = motion_from(values.flatten(), gradients.flatten(0, 1), surface)
    return motion + _slides(motion, normals, surface, assembly) if motion.requires_grad else motion


def _slides(motion: Tensor, normals: Tensor, surface: Surface, assembly: Assembly) -> Tensor:
    """[V, d]: what the rim of a joint must move within a smooth face, to follow the partner.

    The rim of a block's joint with a plate is no edge of the plate, whose level cannot move it.
    """
    faces, dim = surface.faces, surface.faces.shape[1]
    partners = assembly.partners.repeat_interleave(dim)
    least, greatest = (
        faces.new_zeros(len(motion)).scatter_reduce(
            0, faces.flatten(), partners, x, include_self=False
        )
        for x in ("amin", "amax")
    )
    identity = torch.eye(dim).to(normals)
    spans = surface.at_vertices(normals[:, None] * normals[..., None])
    slides = torch.zeros_like(motion)
    for partner in greatest[least != greatest].unique().tolist():
        rim = ((least != greatest) & (greatest == partner)).nonzero()[:, 0]
        theirs = faces[(assembly.pieces == partner) & (assembly.partners >= 0)]
        facets, feet = Nearest(surface.vertices, theirs).feet(surface.vertices[rim])
        corners = surface.vertices[theirs[facets]]
        sides = (corners[:, 1:] - corners[:, :1]).mT
        shares = (torch.linalg.pinv(sides) @ (feet - corners[:, 0])[..., None])[..., 0]
        shares = torch.cat([1 - shares.sum(1, keepdim=True), shares], 1)
        followed = (shares[..., None] * motion[theirs[facets]]).sum(1)
        free = _FREE * torch.linalg.solve(spans[rim] + _FREE * identity, followed - motion[rim])
        slides = slides.index_put((rim,), free)
    return slides
