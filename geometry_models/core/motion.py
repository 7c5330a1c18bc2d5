"""The shape derivative: how a surface's vertices move with the parameters of its level.

If the level f changes by df, the boundary moves along its normal n by s = -df / |grad f|. A vertex
takes the displacement x that fits x . n = s on all the facets about it, by damped least squares. So
it follows both faces at a sharp edge, and does not slide where the surface is flat.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..support.tensors import CHUNK, at_once
from ..surfaces.surface import Surface, area_normals
from .levels import Level
from .probes import value_and_gradient

#: Regularises each vertex's least squares. Facets whose normals differ by an angle below about its
#: square root count as one plane.
_DAMPING = 1e-5
#: A facet is ignored if the cosine between its normal and the level's gradient is below this. The
#: level there belongs to another part of the boundary.
_LEAST_COSINE = 0.7


def vertex_motion(level: Level, surface: Surface) -> Tensor:
    """[V, d] zeros, whose gradients by the parameters of `level` are those of the vertices."""
    return motion_from(*sensed(level, sensing_points(surface), surface), surface)


def sensed(level: Level, points: Tensor, surface: Surface) -> tuple[Tensor, Tensor]:
    """The level [N] at points [N, d] of `surface`, with its graph, and its gradients [N, d]."""
    parts = points.split(at_once(CHUNK // 4, points))
    with torch.no_grad():
        gradients = torch.cat([level_gradients(level, x, surface) for x in parts])
    return torch.cat([level(part) for part in parts]), gradients


def sensing_points(surface: Surface) -> Tensor:
    """[N, d]: the points at which the level tells the motion, facet after facet."""
    points = surface.corners.mean(1, keepdim=True)
    if not surface.is_traced:
        # The level has a kink at a sharp corner, so it is taken within the facet and extrapolated.
        points = (points + surface.corners) / 2
    return points.flatten(0, 1)


def level_gradients(level: Level, points: Tensor, surface: Surface) -> Tensor:
    """[N, d]: by finite differences over 1e-5 of the surface's size."""
    size = float((surface.vertices.amax(0) - surface.vertices.amin(0)).max())
    return value_and_gradient(level, points, 1e-5 * size)[1]


def motion_from(values: Tensor, gradients: Tensor, surface: Surface) -> Tensor:
    """[V, d] zeros that carry the derivatives of the level's `values` [N] at the `sensing_points`,
    where it has these `gradients` [N, d]."""
    corners, dim = surface.corners, surface.faces.shape[1]
    identity = torch.eye(dim, dtype=corners.dtype, device=corners.device)
    speeds = (values.detach() - values) / gradients.norm(dim=1).clamp_min(1e-12)
    speeds = speeds.view(len(corners), -1)
    directions = functional.normalize(gradients, dim=1).view(len(corners), -1, dim)
    normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
    weights = ((directions * normals[:, None]).sum(2).amin(1) > _LEAST_COSINE).to(speeds)
    speeds = (2 * speeds - speeds.mean(1, keepdim=True)).expand(-1, dim)
    normals = functional.normalize(directions.mean(1), dim=1)
    pulls = (weights[:, None] * speeds)[..., None] * normals[:, None]
    loads = torch.zeros_like(surface.vertices).index_add(
        0, surface.faces.flatten(), pulls.flatten(0, 1)
    )
    matrices = surface.at_vertices(weights[:, None, None] * normals[:, None] * normals[..., None])
    damping = _DAMPING * (surface.at_vertices(weights) + 1)
    return torch.linalg.solve(matrices + damping[:, None, None] * identity, loads)
