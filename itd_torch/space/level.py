"""The level set, and other given functions, sampled on the grid in full or in low rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.core.sampling import sample_everywhere
from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK, grid_points, uniform

from ..errors import UnresolvedError
from ..lowrank.arrays import Dense, Tucker, unravel
from ..lowrank.cross import Cross
from .grid import Grid, Sampled, centres

#: In cells: how deep the level set matters, and where one that is no distance levels off.
DEPTH = 3.0
_LEVEL_SHARE = 0.15
#: In cells: a sample this far outside may have solid beside it.
_NEAR = 0.3


@dataclass(frozen=True)
class LowRank:
    """How cross approximation is to go."""

    landmarks: Tensor  # [L, 2, d], in box coordinates
    most: int  # the highest rank
    tol: float


@dataclass
class Level:
    field: Sampled
    #: From the geometry's level to the field's values.
    mapping: Callable[[Tensor], Tensor]


def sampling_bytes(samples: int, itemsize: int) -> tuple[float, float]:
    """What is kept, and the three arrays in float64 that it passes through."""
    return samples * itemsize, 3 * samples * torch.float64.itemsize


def sample_axes(grid: Grid, per_cell: int) -> list[Tensor]:
    return grid.world_axes(grid.centres(per_cell))


def _in_cells(unit: float) -> Callable[[Tensor], Tensor]:
    return lambda values: values / unit


def _squash(scale: float) -> Callable[[Tensor], Tensor]:
    return lambda values: DEPTH * torch.tanh(values * (scale / DEPTH))


def sample_levels(
    solids: Sequence[Solid], grid: Grid, per_cell: int, dtype: torch.dtype
) -> list[Level]:
    """For solids of one family, which are sampled together."""
    samples = solids[0].sample_with(solids, sample_axes(grid, per_cell), 2 * grid.unit)
    levels = []
    for solid, values in zip(solids, samples, strict=True):
        if not (values < 0).any():
            raise UnresolvedError("No node of the grid lies in the solid")
        mapping = _in_cells(grid.unit)
        if not solid.is_distance:
            slope = _boundary_slope(values, (grid.steps(per_cell) * grid.unit).tolist())
            mapping = _squash(1 / (slope * grid.unit))
        levels.append(
            Level(Sampled(Dense(mapping(values).to(dtype)), tuple(values.shape)), mapping)
        )
    return levels


def _boundary_slope(values: Tensor, steps: list[float]) -> float:
    """The median steepness on the lattice edges that cross the boundary, from some of them."""
    stride = max(1, round((values.numel() / 2e5) ** (1 / (values.ndim - 1))))
    slopes = []
    for axis, step in enumerate(steps):
        lines = values.movedim(axis, 0)[
            (slice(None), *[slice(None, None, stride)] * (values.ndim - 1))
        ]
        slopes.append(lines.diff(dim=0)[(lines[1:] < 0) != (lines[:-1] < 0)].abs() / step)
    found = torch.cat(slopes)
    # Edges meet the boundary at all angles; the median cosine among them is near 0.8.
    return float(found.median()) / 0.8 if len(found) else 1.0


def sample_function(
    function: Callable[[Tensor], Tensor],
    grid: Grid,
    per_cell: int,
    dtype: torch.dtype,
    low_rank: LowRank | None,
) -> Sampled:
    axes = sample_axes(grid, per_cell)
    shape = tuple(map(len, axes))
    if low_rank is None:
        return Sampled(Dense(sample_everywhere(function, axes).to(dtype)), shape)

    def evaluate(nodes: list[Tensor], axis: int | None) -> list[Tensor]:
        chosen = [coordinates[index] for coordinates, index in zip(axes, nodes, strict=True)]
        if axis is None:
            return [function(grid_points(chosen)).reshape(*map(len, chosen))]
        spread = torch.broadcast_tensors(
            *(x[None] if a == axis else x[:, None] for a, x in enumerate(chosen))
        )
        return [function(torch.stack(spread, 2).flatten(0, 1)).reshape(spread[0].shape)]

    cross = Cross(evaluate, shape, low_rank.landmarks, low_rank.most)
    (tucker,), _ = cross.approximate([_LEVEL_SHARE * low_rank.tol])
    return Sampled(Tucker(tucker.core.to(dtype), [f.to(dtype) for f in tucker.factors]), shape)


def cross_level(
    solid: Solid, grid: Grid, per_cell: int, dtype: torch.dtype, low_rank: LowRank
) -> Level:
    """Far from the boundary the level is made flat, since its kinks there would only cost rank."""
    mapping = _squash(1 / grid.unit)

    def squashed(points: Tensor) -> Tensor:
        return mapping(torch.cat([solid.level(part) for part in points.split(CHUNK)]))

    return Level(sample_function(squashed, grid, per_cell, dtype, low_rank), mapping)


def active_cells(level: Sampled, cells: Sequence[int]) -> Tensor:
    """The cells in which the interpolated level may be negative."""
    assert isinstance(level.array, Dense)
    is_near = level.array.values.detach() < 2 * _NEAR
    for axis, count in enumerate(cells):
        is_near = is_near.unflatten(axis, (count, -1)).any(axis + 1)
    return is_near


def interior_places(level: Sampled, count: int) -> Tensor:
    """Up to `count` random box coordinates [N, d] in the sampled solid."""
    array, dim = level.array, len(level.shape)
    if isinstance(array, Dense):
        like = array.values.new_zeros((), dtype=torch.float64)
        near = (array.values.detach() < _NEAR).flatten().nonzero()[:, 0]
        random = uniform(2 * count, dim + 1, seed=4, like=like)
        # One pick from each equal share of the samples covers the solid evenly.
        picks = (centres(2 * count, like) + (random[:, -1] - 0.5) / (2 * count)) * len(near)
        index = unravel(near[picks.long()], level.shape)
        places = ((index + random[:, :dim]) / index.new_tensor(level.shape))[
            random[:, 0].mul(97).frac().argsort()
        ]
        found = places[level.at(places) < 0]
        if len(found) < count // 8:  # a solid of specks is nearly all rim
            found = (array.values < 0).nonzero()[
                :: max(1, len(near) // (8 * count))
            ] + like.new_tensor(0.5)
            found = found / found.new_tensor(level.shape)
    else:
        like = array.factors[0].new_zeros((), dtype=torch.float64)
        found, tried = like.new_zeros(0, dim), 0
        while len(found) < count and tried < 64 * count:
            places = uniform(math.ceil(1.5 * count), dim, seed=5 + tried, like=like)
            found, tried = torch.cat([found, places[level.at(places) < 0]]), tried + len(places)
    if not len(found):
        raise UnresolvedError("Next to nothing of the solid is seen on the grid")
    return found[:count]
