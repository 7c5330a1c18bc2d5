"""Finds walls and gaps that are too thin for the sampled level set.

A probe is a point of the true boundary, with its outward normal. The sampled level set should be
negative just behind it and positive just ahead. A probe where it is not is a suspect. A rounded-off
edge makes suspects too, so the true level set decides: the feature is thin only if the true solid
behind the probe, or the true void ahead of it, ends within two steps of the samples.

A member is one solid of a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.core.probes import Probes, level_along_normals
from geometry_models.support.indexing import totals, where

from ...fields.grid import Grid, Sampled
from ..extent import Extent

#: A gap narrower than this share of the model's size is contact between bodies, and is ignored.
_CONTACT = 1e-4
#: A feature is reported only if at least this many probes lie on it.
_FEWEST_PROBES = 3


@dataclass
class MissedFeatures:
    #: The share of the boundary that lies on missed walls.
    walls: float
    #: The share of the boundary that lies on missed gaps.
    gaps: float
    #: [N, d]: the probes on missed gaps.
    gap_points: Tensor
    #: The median width of the features, in the geometry's units.
    width: float


def find_missed(
    extents: Sequence[Extent], grid: Grid, level: Sampled, step: float
) -> list[MissedFeatures | None]:
    """What is missed of each solid of a stack. `step` is the samples' spacing in the world."""
    sizes = [len(x.probes.points) for x in extents]
    if not sum(sizes):
        return [None] * len(extents)
    probes = Probes(*map(torch.cat, zip(*(x.probes for x in extents), strict=True)))
    members = torch.repeat_interleave(probes.members.new_tensor(sizes), output_size=sum(sizes))
    # The sampled level is read at three depths on each side of the boundary, up to one step.
    distances = probes.points.new_tensor([0.1, 0.45, 1.0]) * step

    def sampled(points: Tensor) -> Tensor:
        places = grid.places(points)
        values = level.at(places.clamp(0, 1).float(), members.repeat_interleave(2 * len(distances)))
        return torch.where(((places < 0) | (places > 1)).any(1), 1, values)

    behind, ahead = level_along_normals(sampled, probes, torch.cat([-distances, distances])).chunk(
        2, 1
    )
    suspects = torch.stack([(behind >= 0).all(1), (ahead < 0).all(1)])
    counts = totals(suspects.sum(0), members, len(extents)).tolist()
    return [
        _confirmed(masks, extent, step) if count >= _FEWEST_PROBES else None
        for masks, extent, count in zip(suspects.split(sizes, 1), extents, counts, strict=True)
    ]


def _confirmed(suspects: Tensor, extent: Extent, step: float) -> MissedFeatures | None:
    """Check suspects against the true level set.

    `suspects` [2, N] marks the probes with no sampled solid behind, and those with no void ahead.
    """
    nearest = _CONTACT * max(extent.sides)
    # 14 distances in geometric progression, from that of a contact to about two steps.
    distances = nearest * (2 * step / nearest + 1) ** (extent.box.new_tensor(range(14)) / 13)
    points, widths = [], []
    for sign, is_suspect in zip((-1, 1), suspects, strict=True):
        probes = extent.probes.select(where(is_suspect))
        if len(probes.points):
            has_ended = (
                sign * level_along_normals(extent.opened.level, probes, sign * distances) < 0
            )
            is_thin = has_ended.any(1) & ~has_ended[:, 0]
            # The feature ends somewhere before the first of the distances that lies past it.
            widths.append(distances[has_ended[is_thin].int().argmax(1)] / 1.3)
            probes = probes.select(where(is_thin))
        points.append(probes.points)
    if sum(map(len, points)) < _FEWEST_PROBES:
        return None
    walls, gaps = (len(x) / len(extent.probes.points) for x in points)
    return MissedFeatures(walls, gaps, points[1], float(torch.cat(widths).median()))
