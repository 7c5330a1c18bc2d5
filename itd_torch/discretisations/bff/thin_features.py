"""Walls and gaps that the grid misses, found by comparing it with points of the true boundary."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.core.probes import Probes, march
from geometry_models.support.indexing import totals

from ...fields.grid import Grid, Sampled
from ..extent import Extent

#: A gap narrower than this share of the model is contact between bodies.
CONTACT = 1e-4


@dataclass
class Missed:
    walls: float  # share of the boundary
    gaps: float
    gap_points: Tensor
    width: float  # the typical one, in the geometry's units


def find_missed(
    extents: Sequence[Extent], grid: Grid, level: Sampled, step: float
) -> list[Missed | None]:
    """For each solid of a stack. `step` is that of the level's samples."""
    sizes = [len(x.probes.points) for x in extents]
    if not sum(sizes):
        return [None] * len(extents)
    probes = Probes(*map(torch.cat, zip(*(x.probes for x in extents), strict=True)))
    members = torch.repeat_interleave(probes.members.new_tensor(sizes), output_size=sum(sizes))

    def sampled(points: Tensor) -> Tensor:
        places = grid.places(points)
        found = level.at(places.clamp(0, 1).float(), members.repeat_interleave(2 * len(near)))
        return torch.where(((places < 0) | (places > 1)).any(1), 1, found)

    near = probes.points.new_tensor([0.1, 0.45, 1.0]) * step
    behind, ahead = march(sampled, probes, torch.cat([-near, near])).chunk(2, 1)
    suspects = torch.stack([(behind >= 0).all(1), (ahead < 0).all(1)])
    counts = totals(suspects.sum(0), members, len(extents)).tolist()
    return [
        _among(own, extent, grid, step) if count >= 3 else None
        for own, extent, count in zip(suspects.split(sizes, 1), extents, counts, strict=True)
    ]


def _among(suspects: Tensor, extent: Extent, grid: Grid, step: float) -> Missed | None:
    """[2, N]: the probes with no solid behind them on the grid, and those with no void ahead."""
    probes, like = extent.probes, grid.box
    size = float(grid.sides.max())
    reach = 2 * step
    offsets = torch.logspace(
        0, 1, 14, base=reach / (CONTACT * size) + 1, dtype=like.dtype, device=like.device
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
