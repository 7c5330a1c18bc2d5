"""Whether traced facets pass by the probes of the true boundary."""

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import cell_keys, matches, take, totals, where
from ..surfaces.surface import Surface, area_normals
from .probes import Probes


def missed(
    surface: Surface, owners: Tensor, count: int, probes: Probes, step: float
) -> list[float]:
    """For each member, the share of its probes with no facet near them that faces their way."""
    if not len(surface.faces) or not len(probes.points):
        return [0.0] * count
    corners, dim = surface.corners, surface.faces.shape[1]
    lower = torch.cat([surface.vertices, probes.points]).amin(0) - 2 * step

    def cubes(points: Tensor, members: Tensor) -> Tensor:
        return torch.cat([members[:, None], ((points - lower) / step).long()], 1)

    homes = cubes(corners.mean(1), take(owners, surface.faces[:, 0]))
    counts = (torch.cat([homes, cubes(probes.points, probes.members)]).amax(0) + 2).tolist()
    keys, left = cell_keys(homes, counts), probes
    for shifts in ([0], [-1, 0, 1]):  # most find one in their own cube
        around = functional.pad(torch.cartesian_prod(*[keys.new_tensor(shifts)] * dim), (1, 0))
        near = cell_keys(cubes(left.points, left.members)[:, None] + around, counts)
        probe, facet = matches(near.flatten(), keys)
        probe = probe // len(around)
        arms = take(corners, facet) - take(left.points, probe)[:, None]
        normals = functional.normalize(area_normals(arms), dim=1, eps=1e-300)
        is_near = _least_distances(arms, normals) < 0.3 * step
        is_near &= (normals * take(left.normals, probe)).sum(1) > 0
        left = left.select(where(totals(is_near.long(), probe, len(near)) == 0))
    lost, every = (x.members.bincount(minlength=count).tolist() for x in (left, probes))
    # One or two may lie at a corner that the grid has cut off.
    return [k / n if k > 2 else 0.0 for k, n in zip(lost, every, strict=True)]


def _least_distances(corners: Tensor, normals: Tensor) -> Tensor:
    """[F]: from the origin to each facet's plane, its box or the lines of its sides."""
    lower, upper = corners.aminmax(dim=1)
    bounds = [
        (corners[:, 0] * normals).sum(1).abs(),
        lower.maximum(-upper).clamp_min(0).norm(dim=1),
    ]
    if corners.shape[1] == 3:
        inward = torch.linalg.cross(normals[:, None], corners.roll(-1, 1) - corners)
        bounds.append((functional.normalize(inward, dim=2, eps=1e-300) * corners).sum(2).amax(1))
    return torch.stack(bounds).amax(0)
