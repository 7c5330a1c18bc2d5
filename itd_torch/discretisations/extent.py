"""A first look at a geometry: its box, how much of it is solid, and how deep."""

from collections.abc import Sequence
from functools import cached_property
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

from ..adaptivity.method import EMPTY
from ..adaptivity.options import Options

_ENOUGH, _FIRST, _KEPT = 48, 384, 512


class _Look(NamedTuple):
    """At random points. Those in the solid come first."""

    points: Tensor
    depths: Tensor
    found: int
    tried: int
    depth: float


class Survey:
    """Of solids with the same bounds, all at once."""

    def __init__(self, solids: Sequence[Solid], options: Options) -> None:
        self.solids = solids
        self.bounds = solids[0].bounds.detach().to(options.device, torch.float64)
        self.box = options.box_about(self.bounds)
        self.corners = tuple(self.box.flatten().tolist())
        self.share = float((self.bounds.diff(dim=0) / self.box.diff(dim=0)).prod())
        #: Without their flat boundary on the box, where the box itself cuts.
        self.opened = Family(solids).within(self.box)
        if solids[0].family:  # a function's probes also give it the slope that its depths need
            self.probes = self._probed()
        self.looks: dict[int, _Look] = {}
        self._look(list(range(len(solids))), _FIRST)

    def _look(self, members: list[int], count: int) -> None:
        lower, upper = self.bounds
        points = lower + (upper - lower) * uniform(count, len(lower), seed=8, like=lower)
        levels = self.opened.among(members).levels.everywhere(points)
        depths, inside = -levels.maximum(box_distance(points, lower, upper)), levels < 0
        order = (~inside).byte().argsort(dim=1, stable=True)[:, :_KEPT]
        sums = torch.stack([inside.sum(1), depths.where(inside, 0).sum(1)], 1).tolist()
        rows = zip(members, points[order], depths.gather(1, order), sums, strict=True)
        for k, own, deep, (found, total) in rows:
            self.looks[k] = _Look(own, deep, int(found), count, total / max(found, 1))
        most = 1 << (15 if self.solids[0].is_costly else 18)

        def following(k: int) -> int:
            return min(most, count * min(16, 2 * _ENOUGH // max(self.looks[k].found, 1)))

        scarce = [k for k in members if self.looks[k].found < _ENOUGH and count < most]
        for group in grouped(scarce, following):
            self._look(group, following(group[0]))

    @cached_property
    def probes(self) -> list[Probes]:
        return self._probed()

    def _probed(self) -> list[Probes]:
        found = self.opened.probes(self.box, 400)
        sizes = found.members.bincount(minlength=len(self.solids)).tolist()
        return list(map(Probes, *(column.split(sizes) for column in found)))


class Extent:
    """Of one solid of a survey."""

    def __init__(self, survey: Survey, member: int = 0) -> None:
        self._survey, self._member = survey, member
        self.solid, self.opened = survey.solids[member], survey.opened.members[member]
        self.bounds, self.box, self.corners = survey.bounds, survey.box, survey.corners
        lower, upper = self.corners[: self.solid.dim], self.corners[self.solid.dim :]
        self.sides = [high - low for low, high in zip(lower, upper, strict=True)]
        #: Points of the solid, its share of the box, and the mean depth of its points.
        self.inside, self.fill, self.depth = self._measured(survey.looks[member])

    @property
    def probes(self) -> Probes:
        return self._survey.probes[self._member]

    def _measured(self, look: _Look) -> tuple[Tensor, float, float]:
        if look.found:
            points, depth = look.points[: look.found], look.depth
            if self.opened.voxel is not None and not self.opened.is_distance:
                depth = float(self._depth_by_crossings(points, look.depths[: look.found]).mean())
            return points, self._survey.share * look.found / look.tried, depth
        size = float(self.bounds.diff(dim=0).max())
        if not len(self.probes.points):
            raise GeometryError(EMPTY)
        return self.probes.points - 4e-5 * size * self.probes.normals, 1 / look.tried, 1e-3 * size

    def _depth_by_crossings(self, points: Tensor, least: Tensor) -> Tensor:
        """A scan's level is flat a voxel from the surface, so walk along the axes instead."""
        dim, voxel = points.shape[1], min(self.opened.voxel or (1,))
        points, least = points[:128], least[:128]
        lengths = voxel * 1.4 ** points.new_tensor(range(-1, 16))
        axes = torch.eye(dim, dtype=points.dtype, device=points.device)
        walked = (
            points[:, None, None] + lengths[:, None, None] * torch.cat([axes, -axes])
        ).flatten(0, 2)
        left = (self.opened.level(walked) >= 0) | (box_distance(walked, *self.bounds) > 0)
        left = left.view(len(points), len(lengths), -1).any(2)
        return torch.maximum(least, 0.75 * torch.where(left, lengths, lengths[-1]).amin(1))


class Extents:
    """Each is found when first asked for, along with those of its family among `solids`."""

    def __init__(self, solids: Sequence[Solid], options: Options) -> None:
        self._solids, self._options = solids, options
        self._surveys: dict[int, tuple[Survey, int]] = {}
        self._found: dict[int, Extent] = {}

    def __getitem__(self, solid: Solid) -> Extent:
        if (key := id(solid.geometry)) not in self._found:
            if key not in self._surveys:
                self._survey(solid)
            self._found[key] = Extent(*self._surveys[key])
        return self._found[key]

    def _survey(self, solid: Solid) -> None:
        others = [x for x in self._solids if solid.family and x.family == solid.family]
        family = list({id(x.geometry): x for x in (solid, *others)}.values())
        self._solids = [x for x in self._solids if not solid.family or x.family != solid.family]
        try:
            survey = Survey(family, self._options)
        except Exception:  # One bad member must not cost the others, which then go alone.
            if len(family) == 1:
                raise
            survey = Survey([solid], self._options)
        self._surveys |= {id(x.geometry): (survey, k) for k, x in enumerate(survey.solids)}
