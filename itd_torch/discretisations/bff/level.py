"""The level set, and other given functions, sampled on the grid in full or in low rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.levels import Levels
from geometry_models.core.sampling import sample_everywhere
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import medians, numbers, take, where
from geometry_models.support.tensors import CHUNK, along, grid_points, uniform

from ...errors import UnresolvedError
from ...fields.grid import Grid, Sampled, centres
from ...linalg.lowrank.arrays import Dense, Tucker, unravel
from ...linalg.lowrank.cross import Cross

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


def _squash(scale: float | Tensor) -> Callable[[Tensor], Tensor]:
    return lambda values: DEPTH * torch.tanh(values * (scale / DEPTH))


def sample_levels(family: Family, grid: Grid, per_cell: int, dtype: torch.dtype) -> list[Level]:
    """Of solids that are all distances, or none."""
    samples = family.sample(sample_axes(grid, per_cell), 2 * grid.unit)
    if not (samples.flatten(1) < 0).any(1).all():
        raise UnresolvedError("No node of the grid lies in the solid")
    mappings, values = [_in_cells(grid.unit)] * len(samples), samples.div_(grid.unit)
    if not family.members[0].is_distance:
        slopes = _boundary_slopes(values, grid.steps(per_cell).tolist())
        mappings = [_squash(1 / (slope * grid.unit)) for slope in slopes.tolist()]
        values = _squash(along(1 / slopes, 0, values.ndim))(values)
    return [
        Level(Sampled(Dense(own.to(dtype, copy=len(values) > 1)), tuple(own.shape)), mapping)
        for own, mapping in zip(values.unbind(), mappings, strict=True)
    ]


def _boundary_slopes(values: Tensor, steps: list[float]) -> Tensor:
    """[B]: the median steepness on some of the lattice edges that cross each boundary."""
    stride = max(1, round((values[0].numel() / 2e5) ** (1 / (len(steps) - 1))))
    slopes, members = [], []
    for axis, step in enumerate(steps, 1):
        lines = values.movedim(axis, 1)[:, :, *[slice(None, None, stride)] * (len(steps) - 1)]
        at = ((lines[:, 1:] < 0) != (lines[:, :-1] < 0)).nonzero(as_tuple=True)
        slopes.append((lines[:, 1:][at] - lines[at]).abs() / step)
        members.append(at[0])
    # Edges meet the boundary at all angles; the median cosine among them is near 0.8.
    return medians(torch.cat(slopes), torch.cat(members), len(values), 0.8) / 0.8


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
        return Sampled(Dense(sample_everywhere(Levels.each([function]), axes)[0].to(dtype)), shape)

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
    """The cells in which the interpolated level, or any of a stack, may be negative."""
    assert isinstance(level.array, Dense)
    is_near = (level.array.values.detach() < 2 * _NEAR).view(-1, *level.shape).any(0)
    for axis, count in enumerate(cells):
        is_near = is_near.unflatten(axis, (count, -1)).any(axis + 1)
    return is_near


def interior_places(level: Sampled, count: int) -> Tensor:
    """[B, count, d]: random box coordinates in each sampled solid. Too few are repeated."""
    array, dim = level.array, len(level.shape)
    if isinstance(array, Dense):
        places, is_inside = _near_samples(level, array.values.detach(), 2 * count, _NEAR)
        if (is_rare := is_inside.sum(1) < count // 8).any():  # a solid of specks is nearly all rim
            centred = _near_samples(level, array.values.detach(), 2 * count, 0)
            places = centred[0].where(is_rare[:, None, None], places)
            is_inside = centred[1].where(is_rare[:, None], is_inside)
    else:
        like = array.factors[0].new_zeros((), dtype=torch.float64)
        found, tried = like.new_zeros(0, dim), 0
        while len(found) < count and tried < 64 * count:
            places = uniform(math.ceil(1.5 * count), dim, seed=5 + tried, like=like)
            found, tried = torch.cat([found, places[level.at(places) < 0]]), tried + len(places)
        places, is_inside = found[None], found[None, :, 0] >= 0
    if not is_inside.any(1).all():
        raise UnresolvedError("Next to nothing of the solid is seen on the grid")
    order = (~is_inside).byte().argsort(dim=1, stable=True)
    picks = order.gather(1, numbers(count, order) % is_inside.sum(1, keepdim=True))
    return places.gather(1, picks[..., None].expand(-1, -1, dim))


def _near_samples(
    level: Sampled, values: Tensor, count: int, below: float
) -> tuple[Tensor, Tensor]:
    """Places [B, count, d] about the samples below a value, and whether each is in the solid."""
    like, dim = values.new_zeros((), dtype=torch.float64), len(level.shape)
    is_near = (values < below).view(level.members, -1)
    near, sizes = where(is_near.flatten()), is_near.sum(1, keepdim=True)
    random = uniform(count, dim + 1, seed=4, like=like)
    # One pick from each equal share of the samples covers the solid evenly.
    shares = centres(count, like) + (random[:, -1] - 0.5) / count
    order = random[:, 0].mul(97).frac().argsort()
    picks = sizes.cumsum(0) - sizes + (take(shares, order) * sizes).long()
    index = unravel(take(functional.pad(near, (0, 1)), picks.flatten()), level.shape)
    offsets = take(random[:, :dim], order) if below else like + 0.5
    places = (index.view(-1, count, dim) + offsets) / like.new_tensor(level.shape)
    members = numbers(len(places), near).repeat_interleave(count)
    return places, level.at(places.flatten(0, 1).to(values), members).view(-1, count) < 0
