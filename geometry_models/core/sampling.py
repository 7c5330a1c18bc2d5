"""A level function on a uniform grid, everywhere or coarse to fine in a narrow band."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..support.tensors import CHUNK, at_once, grid_points
from .levels import Level, Levels

# Half-widths of the band, in fine steps. Linear interpolation of a distance is off by about one
# step at a kink, and far less elsewhere. The solid's side shapes the BFF too.
_OUTSIDE, _INSIDE = 1.4, 1.6
_COARSEST = 8


def sample_everywhere(levels: Levels, axes: Sequence[Tensor]) -> Tensor:
    """[count, ...]."""
    rest = [len(axis) for axis in axes[1:]]
    slabs = axes[0].split(max(1, at_once(CHUNK, axes[0]) // math.prod(rest)))
    parts = [levels.everywhere(grid_points([slab, *axes[1:]])) for slab in slabs]
    return torch.cat(parts, 1).view(levels.count, -1, *rest)


def sample_band(level: Level, axes: Sequence[Tensor], is_distance: bool) -> Tensor:
    return sample_bands(Levels.each([level]), axes, is_distance)[0]


def sample_bands(levels: Levels, axes: Sequence[Tensor], is_distance: bool) -> Tensor:
    """[count, ...]: evaluate every second node, interpolate, and redo the band."""
    shape, count = [len(axis) for axis in axes], levels.count
    if (
        max(shape) <= (_COARSEST if is_distance else 3 * _COARSEST)
        or min(shape) < 2
        or len(shape) < 2
    ):
        values = axes[0].new_zeros(count, *shape)
        wanted = torch.ones_like(values, dtype=torch.bool)
    else:
        steps = [float((axis[1] - axis[0]).detach()) for axis in axes]
        coarse_axes = [
            axis[::2] if len(axis) % 2 else torch.cat([axis[::2], axis[-1:] + step])
            for axis, step in zip(axes, steps, strict=True)
        ]
        coarse = sample_bands(levels, coarse_axes, is_distance)
        values = functional.interpolate(
            coarse[None],
            [2 * n - 1 for n in coarse.shape[1:]],
            mode="trilinear" if len(axes) == 3 else "bilinear",
            align_corners=True,
        )[0]
        values = values[tuple(slice(n) for n in (count, *shape))].contiguous()
        reach = math.sqrt(sum(step**2 for step in steps) / len(steps)) * (1 if is_distance else 1.5)
        wanted = (values < _OUTSIDE * reach) & (values > -_INSIDE * reach)
        wanted[(slice(None), *[slice(None, None, 2)] * len(axes))] = False
    for part in wanted.nonzero().split(at_once(CHUNK, values)):
        if len(part):
            member, *index = part.unbind(1)
            points = torch.stack([axis[i] for axis, i in zip(axes, index, strict=True)], 1)
            values[(member, *index)] = levels(points, member)
    return values


def next_to_boundary(inside: Tensor) -> Tensor:
    """Nodes with a neighbour on the other side."""
    near = torch.zeros_like(inside)
    for axis in range(inside.ndim):
        line, marks = inside.movedim(axis, 0), near.movedim(axis, 0)
        crossing = line[1:] != line[:-1]
        marks[1:] |= crossing
        marks[:-1] |= crossing
    return near


def distance_from_seeds(
    seeds: Tensor, level: Tensor, steps: Sequence[float], reach: float
) -> Tensor:
    """Distance, up to `reach`, to the boundary beside the marked nodes; it errs on the low side."""
    squared = torch.where(seeds, level.detach().square(), reach**2).clamp_max(reach**2)
    for axis, step in enumerate(steps):
        source = squared.movedim(axis, 0)
        best = source.clone()
        for shift in range(1, min(math.ceil(reach / step), len(source))):
            moved = source + (shift * step) ** 2
            best[shift:].clamp_(max=moved[:-shift])
            best[:-shift].clamp_(max=moved[shift:])
        squared = best.movedim(0, axis)
    return squared.sqrt()


def lift_false_zeros(values: Tensor, axes: Sequence[Tensor], depth: float) -> Tensor:
    """Raise the magnitude of `values` to the distance from their nearest change of sign."""
    steps = [float((axis[1] - axis[0]).detach()) for axis in axes]
    inside = values < 0
    reach = max(depth, 2 * max(steps))
    floor = distance_from_seeds(next_to_boundary(inside), values, steps, reach) - 0.3 * max(steps)
    return torch.where(values.abs() < floor, torch.where(inside, -floor, floor), values)
