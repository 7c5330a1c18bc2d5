"""A first look at a geometry, before any grid: its box, how much of it is solid, and how deep.

The level set is evaluated at random points within the bounds. The share of them in the solid is its
fill, and their mean distance from the boundary is its depth, from which the first grid follows.
The solids of one family, such as the shapes of one network, are evaluated together in a `Survey`.

A member is one solid of a batch.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.analytic.shapes import box_distance
from geometry_models.core.probes import Probes
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.groups import grouped
from geometry_models.support.tensors import uniform

from ..adaptivity.failures import lacks_memory, may_be_one_members
from ..adaptivity.method import EMPTY
from ..adaptivity.options import Options

#: The number of random points that are tried first.
_FIRST_POINTS = 384
#: More points are tried until this many lie in the solid.
_ENOUGH_POINTS = 48
#: The most points of a solid that are kept.
_KEPT_POINTS = 512


class _Sample(NamedTuple):
    """What random points show of one solid."""

    points: Tensor  # [N, d]: some of those in the solid
    depths: Tensor  # [N]: their distances from the boundary, going by the level set
    inside: int  # how many lay in the solid
    tried: int
    mean_depth: float


class Survey:
    """Samples some solids with the same bounds, all at once."""

    def __init__(self, solids: Sequence[Solid], options: Options) -> None:
        self.solids = solids
        self.bounds = solids[0].bounds.detach().to(options.device, torch.float64)
        self.box = options.box_about(self.bounds)
        self.corners = tuple(self.box.flatten().tolist())
        #: The share of the box that lies within the bounds.
        self.share = float((self.bounds.diff(dim=0) / self.box.diff(dim=0)).prod())
        self.opened = Family(solids).within(self.box)
        if solids[0].family:
            _ = self.probes  # finding them scales an implicit function by its slope, as depths need
        self.samples: dict[int, _Sample] = {}
        self._sample(list(range(len(solids))), _FIRST_POINTS)

    def _sample(self, members: list[int], count: int) -> None:
        """Try so many points in these solids, and then more in those that few of them hit."""
        lower, upper = self.bounds
        points = lower + (upper - lower) * uniform(count, len(lower), seed=8, like=lower)
        levels = self.opened.among(members).levels.everywhere(points)
        depths, is_inside = -levels.maximum(box_distance(points, lower, upper)), levels < 0
        order = (~is_inside).byte().argsort(dim=1, stable=True)[:, :_KEPT_POINTS]
        sums = torch.stack([is_inside.sum(1), depths.where(is_inside, 0).sum(1)], 1).tolist()
        rows = zip(members, points[order], depths.gather(1, order), sums, strict=True)
        for k, kept, kept_depths, (hits, total) in rows:
            n = int(hits)
            self.samples[k] = _Sample(kept[:n], kept_depths[:n], n, count, total / max(n, 1))
        # The most random points for one solid: 32,768 if its level is costly, or else 262,144.
        most = 1 << (15 if self.solids[0].is_costly else 18)

        def next_count(k: int) -> int:
            # Aim at twice the hits that are needed, with at most 16 times as many points.
            return min(most, count * min(16, 2 * _ENOUGH_POINTS // max(self.samples[k].inside, 1)))

        scarce = [k for k in members if self.samples[k].inside < _ENOUGH_POINTS and count < most]
        for group in grouped(scarce, next_count):
            self._sample(group, next_count(group[0]))

    @cached_property
    def probes(self) -> list[Probes]:
        """For each solid, some points of its true boundary."""
        # They start from 400 random points for each solid.
        probes = self.opened.probes(self.box, 400)
        sizes = probes.members.bincount(minlength=len(self.solids)).tolist()
        return list(map(Probes, *(column.split(sizes) for column in probes)))


class Extent:
    """What a survey has found of one of its solids. Lengths are in the geometry's units."""

    def __init__(self, survey: Survey, member: int = 0) -> None:
        self._survey, self._member = survey, member
        #: `opened` lacks the flat boundary on the faces of the box, where the box itself cuts.
        self.solid, self.opened = survey.solids[member], survey.opened.members[member]
        #: The solid's bounds [2, d], and the grid's box as a tensor [2, d] and as plain numbers.
        self.bounds, self.box, self.corners = survey.bounds, survey.box, survey.corners
        lower, upper = self.corners[: self.solid.dim], self.corners[self.solid.dim :]
        self.sides = [high - low for low, high in zip(lower, upper, strict=True)]
        #: Points [N, d] in the solid, its share of the box, and the mean depth of its points.
        self.inside, self.fill, self.depth = self._measured(survey.samples[member])

    @property
    def probes(self) -> Probes:
        """Some points of the true boundary."""
        return self._survey.probes[self._member]

    def _measured(self, sample: _Sample) -> tuple[Tensor, float, float]:
        if sample.inside:
            has_depths = self.opened.voxel is None or self.opened.is_distance
            depth = sample.mean_depth if has_depths else self._depth_by_walking(sample)
            return sample.points, self._survey.share * sample.inside / sample.tried, depth
        # The solid is too thin for random points to hit, so points just behind its boundary serve.
        if not len(self.probes.points):
            raise GeometryError(EMPTY)
        size = float(self.bounds.diff(dim=0).max())
        # They lie 4e-5 of its size deep, where probes are known to have solid behind them. The
        # share of the solid and its depth are only small guesses.
        return self.probes.points - 4e-5 * size * self.probes.normals, 1 / sample.tried, 1e-3 * size

    def _depth_by_walking(self, sample: _Sample) -> float:
        """The mean depth in a scan, whose level set is flat beyond a voxel from the surface. It is
        found by ever longer steps along the axes, until one of them leaves the solid."""
        points, least = sample.points[:128], sample.depths[:128]
        # 128 points walk 17 lengths, each 1.4 times the last, from 0.7 voxels to about 150.
        lengths = min(self.opened.voxel or (1,)) * 1.4 ** points.new_tensor(range(-1, 16))
        axes = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        moves = lengths[:, None, None] * torch.cat([axes, -axes])
        walked = (points[:, None, None] + moves).flatten(0, 2)
        is_out = (self.opened.level(walked) >= 0) | (box_distance(walked, *self.bounds) > 0)
        has_left = is_out.view(len(points), len(lengths), -1).any(2)
        shortest = torch.where(has_left, lengths, lengths[-1]).amin(1)
        # The step that leaves the solid overshoots, so three quarters of it are counted.
        return float(torch.maximum(least, 0.75 * shortest).mean())


class Extents:
    """The extents of a batch's solids. Each is surveyed on first use, along with its family."""

    def __init__(self, solids: Sequence[Solid], options: Options) -> None:
        self._unsurveyed, self._options = solids, options
        #: By the id of a geometry. Making an extent raises if its solid is empty, so that waits.
        self._extents: dict[int, Callable[[], Extent]] = {}

    def __getitem__(self, solid: Solid) -> Extent:
        if id(solid.geometry) not in self._extents:
            survey = self._survey(solid)
            for k, member in enumerate(survey.solids):
                self._extents[id(member.geometry)] = cache(partial(Extent, survey, k))
        return self._extents[id(solid.geometry)]()

    def _survey(self, solid: Solid) -> Survey:
        """Survey a solid with the rest of its family; or alone, if one of the family fails."""
        relatives = [x for x in self._unsurveyed if solid.family and x.family == solid.family]
        family = list({id(x.geometry): x for x in (solid, *relatives)}.values())
        self._unsurveyed = [x for x in self._unsurveyed if x.family != solid.family]
        try:
            return Survey(family, self._options)
        except Exception as error:
            if len(family) == 1 or not (lacks_memory(error) or may_be_one_members(error)):
                raise
        return Survey([solid], self._options)
