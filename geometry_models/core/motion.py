"""How a surface moves with the parameters of its level function."""

import torch
from torch import Tensor
from torch.nn import functional

from ..support.tensors import CHUNK
from ..surfaces.surface import Surface, area_normals
from .levels import Level
from .probes import value_and_gradient

#: Facets whose normals differ by less than about the root of this count as one plane.
_DAMPING = 1e-5


def vertex_motion(level: Level, surface: Surface) -> Tensor:
    """[V, d] zeros, with the derivatives of the vertices. Each follows all the facets about it."""
    corners, dim = surface.corners, surface.faces.shape[1]
    identity = torch.eye(dim, dtype=corners.dtype, device=corners.device)
    # At a corner two parts of the level tie, so it is asked within the facet and extrapolated.
    points = corners.mean(1, keepdim=True)
    if not surface.is_traced:
        points = (points + corners) / 2
    size = float((surface.vertices.amax(0) - surface.vertices.amin(0)).max())
    parts = points.flatten(0, 1).split(CHUNK // 4)
    with torch.no_grad():
        gradients = torch.cat([value_and_gradient(level, x, 1e-5 * size)[1] for x in parts])
    values, slopes = torch.cat([level(part) for part in parts]), gradients.norm(dim=1)
    speeds = ((values.detach() - values) / slopes.clamp_min(1e-12)).view(points.shape[:2])
    directions = functional.normalize(gradients, dim=1).view_as(points)
    normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
    # Where the level slopes another way, it belongs to another part of the boundary.
    weights = ((directions * normals[:, None]).sum(2).amin(1) > 0.7).to(speeds)
    speeds = (2 * speeds - speeds.mean(1, keepdim=True)).expand(-1, dim)
    normals = functional.normalize(directions.mean(1), dim=1)
    pulls = (weights[:, None] * speeds)[..., None] * normals[:, None]
    loads = torch.zeros_like(surface.vertices).index_add(
        0, surface.faces.flatten(), pulls.flatten(0, 1)
    )
    matrices = surface.at_vertices(weights[:, None, None] * normals[:, None] * normals[..., None])
    damping = _DAMPING * (surface.at_vertices(weights) + 1)
    return torch.linalg.solve(matrices + damping[:, None, None] * identity, loads)
