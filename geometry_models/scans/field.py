"""Values on voxels as a function of points: a density, a modulus or a source from an array."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.errors import GeometryError
from ..support.tensors import as_points
from .content import interpolate, voxel_indices
from .placement import checked_array, checked_frame, is_aligned, world_box

#: A point within this many voxels of the face between two belongs to the upper one. Solvers sample
#: such points, and rounding must not decide their side.
_ON_FACE = 1e-7


class Field:
    """Values on a 3D array of voxels, or a 2D array of pixels, as a function of points.

    values: [nx, ny, nz] or [nx, ny]. A floating tensor is not copied, and may require a gradient.
    spacing: the size of a voxel, one length or [d].
    origin: the position of the first voxel's centre, one number or [d].
    direction: [d, d], whose columns are the unit vectors of the array's axes in the world.
    smooth: if True, the field is multilinear between the voxels' centres. By default it is
        constant in each voxel.

    It serves wherever a function of points does: as a modulus, a conductivity, a source or a
    boundary value. Beyond the array it has the value of the nearest voxel.

    >>> density = gm.Field([[1, 2], [3, 4]], spacing=0.5)
    >>> density.map(lambda rho: 10 * rho)([[0, 0], [0.4, 0.1]]).tolist()
    [10.0, 30.0]
    """

    def __init__(
        self,
        values: Any,
        *,
        spacing: Any = 1,
        origin: Any = 0,
        direction: Any = None,
        smooth: bool = False,
    ) -> None:
        if not isinstance(smooth, bool | np.bool_):
            raise GeometryError(f"A Field's smooth is True or False, not {smooth!r:.60}.")
        self._values = _checked_values(values)
        self._smooth = bool(smooth)
        #: [d, d + 1]: the affine map from voxel indices to world coordinates.
        self._frame = checked_frame(self.dim, spacing, origin, direction)
        #: The anatomical frame, such as "RAS", which `load_field` takes from the file.
        self._space: str | None = None

    @property
    def values(self) -> Tensor:
        """[nx, ny, nz] or [nx, ny]: the value of each voxel."""
        return self._values

    @property
    def dim(self) -> int:
        """The number of axes, 2 or 3."""
        return self._values.ndim

    @property
    def spacing(self) -> Tensor:
        """[d]: the size of a voxel along each of the array's axes."""
        return torch.from_numpy(np.linalg.norm(self._frame[:, :-1], axis=0))

    @property
    def origin(self) -> Tensor:
        """[d]: the position of the first voxel's centre."""
        return torch.from_numpy(self._frame[:, -1].copy())

    @property
    def direction(self) -> Tensor:
        """[d, d]: its columns are the unit vectors of the array's axes in the world."""
        return torch.from_numpy(self._frame[:, :-1]) / self.spacing

    @property
    def smooth(self) -> bool:
        """Whether the field is multilinear between the voxels' centres."""
        return self._smooth

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the lower and the upper corner of the box that holds all voxels."""
        return world_box(self._frame, np.zeros(self.dim), np.array(self._values.shape))

    @property
    def _is_aligned(self) -> bool:
        return is_aligned(self._frame)

    def __call__(self, points: Any) -> Tensor:
        """[N]: the values at points [N, d], in their dtype and on their device."""
        points = as_points(points, self.dim)
        # A point that is NaN has no voxel. It is looked up at the first, and then given NaN.
        index = voxel_indices(self._frame, points)
        is_lost = index.isnan().any(1)
        index = index.masked_fill(is_lost[:, None], 0)
        if self._smooth:
            values = interpolate(self._values.contiguous(), index)
        else:
            last = index.new_tensor(self._values.shape) - 1
            nearest = (index.detach() + 0.5 + _ON_FACE).floor().clamp_min(0).minimum(last).long()
            values = self._values[nearest.to(self._values.device).unbind(1)]
        return values.to(points).masked_fill(is_lost, torch.nan)

    def map(self, function: Callable[[Tensor], Any]) -> "Field":
        """The field on the same voxels whose values are `function(values)`, of the same shape.

        The function is called once, now. In a loop that changes `values`, map again at each step.
        """
        values = _checked_values(function(self._values))
        if values.shape != self._values.shape:
            raise GeometryError(
                f"map's function must return a value for each voxel, {list(self._values.shape)}; "
                f"it returned the shape {list(values.shape)}."
            )
        mapped = copy(self)
        mapped._values = values
        return mapped

    def __repr__(self) -> str:
        shape, steps = (
            " x ".join(f"{x:g}" for x in row) for row in (self._values.shape, self.spacing.tolist())
        )
        return f"Field({shape} voxels of {steps}{', smooth' * self._smooth})"


def _checked_values(values: Any) -> Tensor:
    """A floating tensor with 2 or 3 axes. Integers of up to 16 bits become float32, which holds
    them exactly in half the memory."""
    if isinstance(values, Tensor) and values.is_floating_point():
        checked_array(np.broadcast_to(0, tuple(values.shape)))
        return values if values.ndim <= 3 else values.reshape(values.shape[:3])
    array = checked_array(values)
    kind = np.float32 if np.result_type(array.dtype, np.float32) == np.float32 else np.float64
    tensor = torch.from_numpy(np.array(array, kind, order="C"))
    return tensor.to(values.device) if isinstance(values, Tensor) else tensor
