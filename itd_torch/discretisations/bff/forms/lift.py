"""Boundary data, carried a little way into the solid."""

import torch
from torch import Tensor

from geometry_models.core.sampling import next_to_boundary
from geometry_models.support.tensors import call_on_points, clamped

from ....fields.grid import Grid, Sampled
from ....forms.quantities import Quantity, nearest_to_zero, refuse, values_at
from ....linalg.lowrank.arrays import Dense
from ..level import LowRank, sample_function
from .materials import spread

_NAME = "The boundary value"


def lift(
    value: Quantity, level: Sampled, grid: Grid, dtype: torch.dtype, low_rank: LowRank | None
) -> tuple[Sampled | None, Tensor | float]:
    """The `data` and `offset` of an ansatz."""
    if isinstance(value, Tensor):
        return None, value.to(grid.box, copy=True).reshape(())
    per_cell = level.shape[0] // grid.cells[0]
    if low_rank is not None:
        return sample_function(
            lambda x: values_at(value, x, _NAME), grid, per_cell, dtype, low_rank
        ), 0.0
    raw = sample_function(
        lambda x: call_on_points(value, x, _NAME), grid, per_cell, torch.float64, None
    )
    assert isinstance(raw.array, Dense) and isinstance(level.array, Dense)
    values, inside = raw.array.values, level.array.values < 0
    padded = torch.nn.functional.pad(inside, (1, 1) * grid.dim)
    rim = next_to_boundary(padded)[(slice(1, -1),) * grid.dim] & inside
    at = rim.nonzero()
    points = grid.world((at + 0.5) / at.new_tensor(level.shape))
    refuse(
        ~values[rim].isfinite(),
        points,
        f"{_NAME} is NaN or infinite",
        "it must be finite near the boundary",
    )
    # Away from the boundary the function may be undefined or have poles, and none of that matters.
    if not values.isfinite().all():
        values, _ = spread(values, values.isfinite(), 3, grid.dim)
    offset, (low, high) = float(nearest_to_zero(values[rim])), torch.aminmax(values[rim].detach())
    slack = torch.maximum(high - low, 0.5 * torch.maximum(high.abs(), low.abs()))
    values = clamped(values, low - 2 * slack, high + 2 * slack)
    return Sampled(Dense((values - offset).to(dtype)), level.shape), offset
