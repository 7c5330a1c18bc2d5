"""The side of a solver's closed surface that a point is on."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..surfaces.nearest import Nearest
from .crossings import Crossings

#: Rays run along the last of these axes, which is x. So they cross a 2D outline too.
_AXES = [1, 2, 0]


class ClosedSurface(Nearest):
    """`Nearest` for a closed surface, which also tells the side by the winding number.

    A surface that was fitted to a level set may have a folded facet. The normal of that one would
    put all points that are nearest to it on the wrong side, however deep they lie.
    """

    @cached_property
    def _winding(self) -> Crossings:
        return Crossings(self._triangles.vertices[:, _AXES], self._triangles.faces)

    def contains(self, points: Tensor) -> Tensor:
        """[N]: whether each of the points [N, d] is inside."""
        is_inside = self._winding(self._local(points)[:, _AXES]) > 0.5
        return torch.from_numpy(is_inside).to(points.device)

    def signed(self, points: Tensor) -> Tensor:
        """[N]: the distance of points [N, d] from the surface, negative inside."""
        if not len(points):
            return points.new_zeros(0)
        local = self._local(points)
        distances = self._size * self._triangles.closest(local)[0]
        is_inside = self._winding(local[:, _AXES]) > 0.5
        return torch.from_numpy(np.where(is_inside, -distances, distances)).to(points)
