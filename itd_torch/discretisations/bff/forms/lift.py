"""The lift of the boundary values into the solid, g = (1 - Phi) data + offset.

The user's function is simply sampled on the grid. Only its values near the boundary matter, and
further away it may be undefined or have poles. Where it is sampled in full, such values are mended.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.sampling import next_to_boundary
from geometry_models.support.tensors import call_on_points, clamped

from ....fields.grid import Grid, Sampled
from ....forms.quantities import Quantity, nearest_to_zero, raise_at_first, values_at
from ....linalg.lowrank.arrays import Dense
from ..level import LowRank, sample_function
from .spread import spread

#: What error messages call the user's function.
_NAME = "The boundary value"


def lift(
    value: Quantity, level: Sampled, grid: Grid, dtype: torch.dtype, low_rank: LowRank | None
) -> tuple[Sampled | None, Tensor | float]:
    """The `data` and `offset` of an ansatz. A constant value is all offset, and has no data."""
    if isinstance(value, Tensor):
        return None, value.to(grid.box, copy=True).reshape(())
    per_cell = level.shape[0] // grid.cells[0]
    if low_rank is not None:
        checked = partial(values_at, value, name=_NAME)
        return sample_function(checked, grid, per_cell, dtype, low_rank), 0.0
    unchecked = partial(call_on_points, value, name=_NAME)
    values = sample_function(unchecked, grid, per_cell, torch.float64, None).array.full()

    # The rim is the samples in the solid that have a neighbour outside it, or outside the box.
    is_inside = level.array.full() < 0
    is_near = next_to_boundary(functional.pad(is_inside, (1, 1) * grid.dim))
    rim = (is_near[(slice(1, -1),) * grid.dim] & is_inside).nonzero()
    at_rim = values.detach()[rim.unbind(1)]
    points = grid.world((rim + 0.5) / rim.new_tensor(level.shape))
    remedy = "it must be finite near the boundary"
    raise_at_first(~at_rim.isfinite(), points, f"{_NAME} is NaN or infinite", remedy)

    if not values.isfinite().all():
        values = spread(values, values.isfinite(), 3, grid.dim)
    low, high = at_rim.aminmax()
    slack = torch.maximum(high - low, 0.5 * torch.maximum(high.abs(), low.abs()))
    values = clamped(values, low - 2 * slack, high + 2 * slack)
    offset = float(nearest_to_zero(at_rim))
    return Sampled(Dense((values - offset).to(dtype)), level.shape), offset
