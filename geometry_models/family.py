"""A batch of solids in one box, with the methods of `Solid` for all of them at once.

A member is one solid of a batch.
"""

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
    """If all members have the same `Solid.family` they are evaluated together, as the shapes of one
    network are. Otherwise each is evaluated in turn."""

    def __init__(self, members: Sequence[Solid]) -> None:
        self.members, self._geometries = list(members), [x.geometry for x in members]
        self._shared_key = members[0].family if len({x.family for x in members}) == 1 else None

    @cached_property
    def bounds(self) -> Tensor:
        """[2, d]: the first member's bounds, which stand for all."""
        return self.members[0].bounds.detach()

    def among(self, chosen: Sequence[int]) -> "Family":
        """The family of the members with these numbers."""
        return Family([self.members[k] for k in chosen])

    @cached_property
    def levels(self) -> Levels:
        """The level set functions of all members."""
        if self._shared_key is None:
            return Levels.each([member.level for member in self.members])
        return self._geometries[0]._levels(self._geometries)

    def levels_apart(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Each member's level at its own points [N, d], with a graph that no other shares."""
        if self._shared_key is None:
            return [x.level(points) for x, points in zip(self.members, parts, strict=True)]
        return self._geometries[0]._levels_apart(self._geometries, parts)

    def within(self, box: Tensor) -> "Family":
        """`Solid.within` for each member."""
        if self._shared_key is None:
            return Family([member.within(box) for member in self.members])
        opened = self._geometries[0]._all_within(self._geometries, box)
        return Family([x.like(geometry) for x, geometry in zip(self.members, opened, strict=True)])

    def sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """[members, n1, ..., nd]: `Solid.sample` for each member."""
        if self._shared_key is None:
            return torch.stack([member.sample(axes, depth) for member in self.members])
        return self._geometries[0]._sampled(self.levels, axes)

    def probes(self, box: Tensor, count: int) -> Probes:
        """Up to `count` points on each member's boundary within `box`."""
        if self._shared_key is not None:
            return self._geometries[0]._all_probes(self._geometries, box, count)
        each = [member.probes(box, count) for member in self.members]
        each = [x._replace(members=x.members + k) for k, x in enumerate(each)]
        return Probes(*map(torch.cat, zip(*each, strict=True)))

    def flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        """For each of these faces of the bounds, whether all members have flat boundary on it."""
        if self._shared_key is None:
            each = [member.flat_faces(like, faces) for member in self.members]
            return list(map(all, zip(*each, strict=True)))
        box = self.bounds.to(like)
        return flat_faces(self.within(box).levels, box, faces)

    @torch.no_grad()
    def surfaces(self, facettings: Sequence[Facetting], are_traced: bool) -> list[Surface]:
        """`Solid.surface` for each member. Those evaluated together are always traced."""
        if self._shared_key is None:
            pairs = zip(self.members, facettings, strict=True)
            return [member.surface(facetting, traced=are_traced) for member, facetting in pairs]
        box = self.bounds.to(facettings[0].device, torch.float64)
        opened = self.within(box)

        def sample(chosen: list[int], axes: Sequence[Tensor]) -> Tensor:
            return opened.among(chosen).sample(axes, 0.0)

        return traced(opened.levels, sample, box, opened.probes(box, PROBES), facettings)
