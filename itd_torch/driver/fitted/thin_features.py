"""Walls and gaps that the grid misses, found by comparing it with points of the true boundary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.core.probes import Probes, march

from ...space.grid import Grid, Sampled
from .extent import Extent

#: A gap narrower than this share of the model is contact between bodies.
CONTACT = 1e-4


@dataclass
class Missed:
    walls: float  # share of the boundary
    gaps: float
    gap_points: Tensor
    width: float  # the typical one, in the geometry's units


def find_missed(extent: Extent, grid: Grid, level: Sampled, step: float) -> Missed | None:
    """`step` is that of the level's samples."""
    probes = extent.probes
    if not len(probes.points):
        return None

    def sampled(points: Tensor) -> Tensor:
        places = grid.places(points)
        return torch.where(((places < 0) | (places > 1)).any(1), 1, level.at(places.clamp(0, 1)))

    near = probes.points.new_tensor([0.1, 0.45, 1.0]) * step
    behind, ahead = march(sampled, probes, torch.cat([-near, near])).chunk(2, 1)
    suspects = [(behind >= 0).all(1), (ahead < 0).all(1)]
    if sum(int(suspect.sum()) for suspect in suspects) < 3:
        return None
    size = float(grid.sides.max())
    reach = 2 * step
    offsets = torch.logspace(
        0, 1, 14, base=reach / (CONTACT * size) + 1, dtype=near.dtype, device=near.device
    )
    offsets *= CONTACT * size
    found, widths = [], []
    for sign, suspect in zip((-1, 1), suspects, strict=True):
        chosen = Probes(*(part[suspect] for part in probes))
        if len(chosen.points):
            # A sharp edge is rounded off too, but behind it the true solid goes on.
            has_ended = sign * march(extent.opened.level, chosen, sign * offsets) < 0
            is_thin = has_ended.any(1) & ~has_ended[:, 0]
            widths.append(offsets[has_ended[is_thin].int().argmax(1)] / 1.3)
            chosen = Probes(*(part[is_thin] for part in chosen))
        found.append(chosen.points)
    walls, gaps = (len(points) / len(probes.points) for points in found)
    if sum(map(len, found)) < 3:
        return None
    return Missed(walls, gaps, found[1], float(torch.cat(widths).median()))
