"""Detecting walls and gaps that are too thin for the grid on which a surface was traced.

Probes are points on the true boundary. One is missed if no facet near it faces the same way.

A member is one solid of a batch.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import cell_keys, matches, take, totals, where
from ..surfaces.surface import Surface, area_normals
from .probes import Probes

#: A facet covers a probe that is within this many grid steps of it. Newton's method gathers probes
#: on creases, which a bevel may miss by 0.7 steps though no wall or gap is lost.
_REACH = 0.7


def missed(
    surface: Surface, owners: Tensor, count: int, probes: Probes, step: float
) -> list[float]:
    """For each of `count` members, the share of its probes that the surface misses.

    surface: the facets of all members together.
    owners: [V], the member of each vertex.
    step: the spacing of the grid that the surface was traced on.
    """
    if not len(surface.faces) or not len(probes.points):
        return [0.0] * count
    corners, dim = surface.corners, surface.faces.shape[1]
    lower = torch.cat([surface.vertices, probes.points]).amin(0) - 2 * step

    def cubes(points: Tensor, members: Tensor) -> Tensor:
        return torch.cat([members[:, None], ((points - lower) / step).long()], 1)

    facet_cubes = cubes(corners.mean(1), take(owners, surface.faces[:, 0]))
    counts = (torch.cat([facet_cubes, cubes(probes.points, probes.members)]).amax(0) + 2).tolist()
    keys, uncovered = cell_keys(facet_cubes, counts), probes
    for shifts in ([0], [-1, 0, 1]):  # most probes find a facet in their own cube
        around = functional.pad(torch.cartesian_prod(*[keys.new_tensor(shifts)] * dim), (1, 0))
        near = cell_keys(cubes(uncovered.points, uncovered.members)[:, None] + around, counts)
        probe, facet = matches(near.flatten(), keys)
        probe = probe // len(around)
        relative = take(corners, facet) - take(uncovered.points, probe)[:, None]
        normals = functional.normalize(area_normals(relative), dim=1, eps=1e-300)
        is_near = _least_distances(relative, normals) < _REACH * step
        is_near &= (normals * take(uncovered.normals, probe)).sum(1) > 0
        uncovered = uncovered.select(where(totals(is_near.long(), probe, len(near)) == 0))
    misses, probe_counts = (
        x.members.bincount(minlength=count).tolist() for x in (uncovered, probes)
    )
    # One or two may lie at a corner that the grid has cut off.
    return [k / n if k > 2 else 0.0 for k, n in zip(misses, probe_counts, strict=True)]


def _least_distances(corners: Tensor, normals: Tensor) -> Tensor:
    """[F]: a lower bound on the distance from the origin to each facet [F, d, d].

    It is the largest of the distances to the facet's plane, to its box and past its sides.
    """
    lower, upper = corners.aminmax(dim=1)
    bounds = [
        (corners[:, 0] * normals).sum(1).abs(),
        lower.maximum(-upper).clamp_min(0).norm(dim=1),
    ]
    if corners.shape[1] == 3:
        inward = torch.linalg.cross(normals[:, None], corners.roll(-1, 1) - corners)
        bounds.append((functional.normalize(inward, dim=2, eps=1e-300) * corners).sum(2).amax(1))
    return torch.stack(bounds).amax(0)
