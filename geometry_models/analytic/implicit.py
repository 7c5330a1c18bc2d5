"""A solid given by any function of points.

Solvers need a level whose slope is near 1 at the boundary. The user's "raw" function is therefore
divided by its median slope there, which is measured at random boundary points when first needed.

A member is one solid of a batch.
"""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.geometry import Geometry
from ..core.levels import Levels
from ..core.probes import Probes, project_onto_surface
from ..support.errors import GeometryError
from ..support.indexing import medians
from ..support.tensors import PointFunction, call_on_points, clamped
from .shapes import Box


class Implicit(Geometry):
    """The solid in which `function(points) < 0`, cut off at a box.

    function: maps a tensor of points [N, d] to [N] values. It need not be a distance, but should be
        continuous and have a slope at the boundary. It is called only within the box, and must not
        return NaN there. Gradients reach the tensors that it uses.
    lower, upper: [2] or [3], the corners of the box.

    Within the box, calling the geometry gives the function's own values.

    >>> blob = gm.Implicit(lambda p: (p**4).sum(1) - 1, [-1, -1, -1], [1, 1, 1])
    >>> blob([[0, 0, 0], [1, 1, 0]]).tolist()
    [-1.0, 1.0]
    """

    _is_distance = False

    def __init__(self, function: PointFunction, lower: Any, upper: Any) -> None:
        if not callable(function):
            raise GeometryError(f"Implicit needs a function of points, not {function!r:.60}.")
        self.function = function
        self._box = Box(lower, upper)
        #: The box that cuts the level off, or None where the solver cuts at all its faces.
        self._clip: Box | None = self._box
        #: The function's median slope on the boundary, once it is measured.
        self._slope: float | None = None

    @property
    def bounds(self) -> Tensor:
        return self._box.bounds

    def _called(self, points: Tensor) -> Tensor:
        return call_on_points(self.function, points, "Implicit's function")

    def _functions(self, members: Sequence[Any]) -> Levels:
        """The members' functions as one batch, without checks. A subclass may share work among
        them."""
        return Levels.each([member._called for member in members])

    def _raw_levels(self, members: Sequence["Implicit"]) -> Levels:
        """The members' functions, with points clamped to the box and a check for NaN."""
        functions = self._functions(members).function

        def raw(points: Tensor, owners: Tensor | None) -> Tensor:
            values = functions(self._clamped(points), owners)
            if values.isnan().any():
                where = points[values.isnan().nonzero()[0, -1]].tolist()
                raise GeometryError(
                    f"Implicit's function returns NaN at {where}; it must be defined in all of its "
                    "box."
                )
            # Infinite values are made finite, within the range of float32.
            return values.clamp(-1e30, 1e30)

        return Levels(len(members), raw)

    def _clamped(self, points: Tensor) -> Tensor:
        return clamped(points, self._box.lower.to(points), self._box.upper.to(points))

    def _raw_probes(self, members: Sequence["Implicit"], box: Tensor, count: int) -> Probes:
        """Probes of the unscaled functions. A member with no slope yet takes it from them."""
        probes = project_onto_surface(self._raw_levels(members), box, count)
        slopes = medians(probes.slopes, probes.members, len(members), 1.0)
        for member, slope in zip(members, slopes.tolist(), strict=True):
            member._slope = member._slope or slope
        return probes

    def _all_probes(self, members: Sequence[Any], box: Tensor, count: int) -> Probes:
        if self._clip is not None:
            return super()._all_probes(members, box, count)
        probes = self._raw_probes(members, box, count)
        slopes = self._typical_slopes(members, box)[probes.members]
        return probes._replace(slopes=probes.slopes / slopes)

    def _typical_slopes(self, members: Sequence["Implicit"], like: Tensor) -> Tensor:
        """[members]: the median slope of each function on its boundary."""
        if unknown := [member for member in members if member._slope is None]:
            # Probing from 128 random points sets the slope of each of them.
            self._raw_probes(unknown, self.bounds.detach().to(like.device), 128)
        return like.new_tensor([member._slope for member in members])

    @property
    def _family(self) -> Hashable:
        return Implicit, self._is_distance, self._is_costly, self._voxel

    def _levels(self, members: Sequence[Any]) -> Levels:
        raw = self._raw_levels(members).function

        def level(points: Tensor, owners: Tensor | None) -> Tensor:
            slopes = self._typical_slopes(members, points)
            scaled = raw(points, owners) / (slopes[:, None] if owners is None else slopes[owners])
            return scaled if self._clip is None else scaled.maximum(self._clip._level(points))

        return Levels(len(members), level)

    def _value(self, points: Tensor) -> Tensor:
        values, outside = self._raw_levels([self]).everywhere(points)[0], self._box._level(points)
        return torch.where(outside > 0, torch.maximum(values, outside), values)

    def _level(self, points: Tensor) -> Tensor:
        return self._levels([self]).everywhere(points)[0]

    def _requires_grad(self, points: Tensor) -> bool:
        return self._called(self._clamped(points)).requires_grad

    def _within(self, box: Tensor) -> Geometry:
        return self._all_within([self], box)[0]

    def _all_within(self, members: Sequence[Any], box: Tensor) -> list[Geometry]:
        box = box.detach().cpu()
        clip = self._box._within(box)
        is_clear = bool((clip.lower < box[0]).all() and (clip.upper > box[1]).all())
        copies = [copy.copy(member) for member in members]
        for opened in copies:
            opened._slope = None  # the function's parameters may have changed since it was measured
            opened._clip = None if is_clear else clip
        return copies
