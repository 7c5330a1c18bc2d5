"""Several solids in one box, asked as one."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .core.levels import Levels
from .core.probes import Probes, flat_faces
from .core.tracing import PROBES, traced
from .solid import Solid
from .surfaces.surface import Facetting, Surface


class Family:
    """Members of one `Solid.family` are evaluated together, and any others one after another."""

    def __init__(self, members: Sequence[Solid]) -> None:
        self.members, self._geometries = list(members), [x.geometry for x in members]
        self._kind = members[0].family if len({x.family for x in members}) == 1 else None

    @cached_property
    def bounds(self) -> Tensor:
        return self.members[0].bounds.detach()

    def among(self, chosen: Sequence[int]) -> "Family":
        return Family([self.members[k] for k in chosen])

    @cached_property
    def levels(self) -> Levels:
        if self._kind is None:
            return Levels.each([member.level for member in self.members])
        return self._geometries[0]._levels(self._geometries)

    def within(self, box: Tensor) -> "Family":
        if self._kind is None:
            return Family([member.within(box) for member in self.members])
        opened = self._geometries[0]._all_within(self._geometries, box)
        return Family([x.like(own) for x, own in zip(self.members, opened, strict=True)])

    def sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """[members, ...]."""
        if self._kind is None:
            return torch.stack([member.sample(axes, depth) for member in self.members])
        return self._geometries[0]._sampled(self.levels, axes)

    def probes(self, box: Tensor, count: int) -> Probes:
        if self._kind is not None:
            return self._geometries[0]._all_probes(self._geometries, box, count)
        found = [member.probes(box, count) for member in self.members]
        found = [x._replace(members=x.members + k) for k, x in enumerate(found)]
        return Probes(*map(torch.cat, zip(*found, strict=True)))

    def flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        """Whether all members have flat boundary on each of these."""
        if self._kind is None:
            found = [member.flat_faces(like, faces) for member in self.members]
            return list(map(all, zip(*found, strict=True)))
        box = self.bounds.to(like)
        return flat_faces(self.within(box).levels, box, faces)

    @torch.no_grad()
    def surfaces(self, facettings: Sequence[Facetting], are_traced: bool) -> list[Surface]:
        if self._kind is None:
            pairs = zip(self.members, facettings, strict=True)
            return [member.surface(facetting, traced=are_traced) for member, facetting in pairs]
        box = self.bounds.to(facettings[0].device, torch.float64)
        opened = self.within(box)

        def sample(chosen: list[int], axes: Sequence[Tensor]) -> Tensor:
            return opened.among(chosen).sample(axes, 0.0)

        return traced(opened.levels, sample, box, opened.probes(box, PROBES), facettings)
