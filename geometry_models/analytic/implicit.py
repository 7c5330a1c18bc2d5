"""A solid given by any function."""

import copy
from typing import Any

import torch
from torch import Tensor

from ..core.geometry import Geometry
from ..core.probes import project_onto_surface
from ..support.errors import GeometryError
from ..support.tensors import PointFunction, call_on_points
from .shapes import Box


class Implicit(Geometry):
    """Where `function(points) < 0` within a box. The function need not be a distance."""

    _is_distance = False

    def __init__(self, function: PointFunction, lower: Any, upper: Any) -> None:
        if not callable(function):
            raise GeometryError(f"Implicit needs a function of points, not {function!r:.60}.")
        self.function = function
        self._box = Box(lower, upper)
        self._clip: Box | None = self._box
        self._slope: float | None = None

    @property
    def bounds(self) -> Tensor:
        return self._box.bounds

    def _raw(self, points: Tensor) -> Tensor:
        """The function, which is never asked about points outside its box."""
        lower, upper = self._box.lower.to(points), self._box.upper.to(points)
        values = call_on_points(self.function, points.clamp(lower, upper), "Implicit's function")
        if values.isnan().any():
            where = points[values.isnan()][0].tolist()
            raise GeometryError(
                f"Implicit's function returns NaN at {where}; it must be defined in all of its box."
            )
        return values.clamp(-1e30, 1e30)

    def _typical_slope(self, like: Tensor) -> float:
        if self._slope is None:
            box = self.bounds.detach().to(like.device)
            slopes = project_onto_surface(self._raw, box, 128).slopes
            self._slope = float(slopes.median()) if len(slopes) else 1.0
        return self._slope

    def _value(self, points: Tensor) -> Tensor:
        values, outside = self._raw(points), self._box._level(points)
        return torch.where(outside > 0, torch.maximum(values, outside), values)

    def _level(self, points: Tensor) -> Tensor:
        level = self._raw(points) / self._typical_slope(points)
        return level if self._clip is None else torch.maximum(level, self._clip._level(points))

    def _requires_grad(self, points: Tensor) -> bool:
        return self._raw(points).requires_grad

    def _within(self, box: Tensor) -> Geometry:
        opened = copy.copy(self)
        opened._slope = None  # the function's parameters may have changed since it was measured
        clip = self._box._within(box)
        is_clear = (clip.lower < box[0].cpu()).all() and (clip.upper > box[1].cpu()).all()
        opened._clip = None if is_clear else clip
        return opened
