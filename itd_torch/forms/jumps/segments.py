"""Locates jumps on short segments, and measures their normals.

Shapes: N segments in d dimensions, and a function with J values at each point.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take

#: From points [N, d] to finite values [N, J].
Values = Callable[[Tensor], Tensor]
#: The steepest slope of a jump against the plane normal to a segment that `normals` can measure.
_STEEPEST = 4


class Segments(NamedTuple):
    """Segments with a function's values at their ends."""

    near: Tensor  # [N, d]
    far: Tensor
    at_near: Tensor  # [N, J]
    at_far: Tensor

    @staticmethod
    def of(function: Values, near: Tensor, far: Tensor) -> "Segments":
        return Segments(near, far, function(near), function(far))

    @property
    def middles(self) -> Tensor:
        return (self.near + self.far) / 2

    @property
    def changes(self) -> Tensor:
        """[N]: the largest change of any value from end to end."""
        return (self.at_far - self.at_near).abs().amax(1)

    def select(self, rows: Tensor) -> "Segments":
        return Segments(*(take(x, rows) for x in self))

    def bisected(self, function: Values, times: int) -> "Segments":
        """Each segment, halved so many times towards its larger change. A smooth change shrinks
        with the segment, and a jump does not."""
        near, far, at_near, at_far = self
        for _ in range(times):
            middle = (near + far) / 2
            value = function(middle)
            before, after = ((value - x).abs().sum(1, keepdim=True) for x in (at_near, at_far))
            is_first = before > after
            near, far = near.where(is_first, middle), middle.where(is_first, far)
            at_near, at_far = at_near.where(is_first, value), value.where(is_first, at_far)
        return Segments(near, far, at_near, at_far)


def normals(function: Values, jumps: Segments, reach: float, times: int) -> Tensor:
    """[N, d]: the unit normals of the jumps that these very short segments cross, in the segments'
    direction; or zero where a jump is nearly parallel to its segment, or has an edge there.

    Each jump is located again, by `times` halvings, on parallel segments beside it. They are
    `2 reach` long, so no other jump should lie within `reach`.
    """
    count, dim = jumps.near.shape
    along = functional.normalize(jumps.far - jumps.near, dim=1, eps=1e-300)
    # The other rows of a reflection that takes an axis to `along` are normal to it.
    mirror = functional.normalize(
        along + functional.pad(along.new_ones(count, 1).copysign(along[:, :1]), (0, dim - 1)), dim=1
    )
    beside = (along.new_ones(dim).diag() - 2 * mirror[:, :, None] * mirror[:, None])[:, 1:]
    level, rise = (jumps.at_near + jumps.at_far) / 2, jumps.at_far - jumps.at_near

    def side(points: Tensor) -> Tensor:
        values = function(points).view(count, dim - 1, -1)
        return ((values - level[:, None]) * rise[:, None]).sum(2).sign().view(-1, 1)

    starts = jumps.middles[:, None] + reach / _STEEPEST * beside
    ends = ((starts + sign * reach * along[:, None]).flatten(0, 1) for sign in (-1, 1))
    found = Segments.of(side, *ends).bisected(side, times)
    slopes = ((found.middles.view_as(starts) - starts) * along[:, None]).sum(2) * _STEEPEST / reach
    is_found = (found.at_far > found.at_near).view(count, dim - 1).all(1, keepdim=True)
    return functional.normalize(along - (slopes[..., None] * beside).sum(1), dim=1) * is_found
