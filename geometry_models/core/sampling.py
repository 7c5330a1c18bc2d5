"""Sampling a level set function on a uniform grid, everywhere or in a narrow band.

The narrow band works from coarse to fine: sample every second node, interpolate the others, and
evaluate again only those that come out near zero. Its cost follows the area of the boundary. A grid
is given by its `axes`: the coordinates [n] of the nodes along each.

A member is one solid of a batch.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..support.tensors import CHUNK, at_once, grid_points
from .levels import Level, Levels

#: The band's width outside the solid, in grid steps. Linear interpolation of a distance is off by
#: about one step at a kink, and far less elsewhere.
_BAND_OUTSIDE = 1.4
#: The band's width inside the solid, where the values also shape the body-fitted function.
_BAND_INSIDE = 1.6
#: A grid with at most this many nodes along each axis is evaluated in full. For a level that is no
#: distance, the limit is three times as high.
_COARSEST = 8


def sample_everywhere(levels: Levels, axes: Sequence[Tensor]) -> Tensor:
    """[members, n1, ..., nd]: the levels, evaluated at every node."""
    rest = [len(axis) for axis in axes[1:]]
    slabs = axes[0].split(max(1, at_once(CHUNK, axes[0]) // math.prod(rest)))
    parts = [levels.everywhere(grid_points([slab, *axes[1:]])) for slab in slabs]
    return torch.cat(parts, 1).view(levels.count, -1, *rest)


def sample_band(level: Level, axes: Sequence[Tensor], is_distance: bool) -> Tensor:
    """[n1, ..., nd]: `sample_bands` for a single level."""
    return sample_bands(Levels.each([level]), axes, is_distance)[0]


def sample_bands(levels: Levels, axes: Sequence[Tensor], is_distance: bool) -> Tensor:
    """[members, n1, ..., nd]: the levels, exact near the boundary and interpolated elsewhere.

    is_distance: True if no level exceeds the true distance. If not, the band is wider.
    """
    shape, count = [len(axis) for axis in axes], levels.count
    if (
        max(shape) <= (_COARSEST if is_distance else 3 * _COARSEST)
        or min(shape) < 2
        or len(shape) < 2
    ):
        values = axes[0].new_zeros(count, *shape)
        in_band = torch.ones_like(values, dtype=torch.bool)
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
        # The band is measured in mean steps, and is half as wide again if the level is no distance.
        reach = math.sqrt(sum(step**2 for step in steps) / len(steps)) * (1 if is_distance else 1.5)
        in_band = (values < _BAND_OUTSIDE * reach) & (values > -_BAND_INSIDE * reach)
        in_band[(slice(None), *[slice(None, None, 2)] * len(axes))] = False
    for part in in_band.nonzero().split(at_once(CHUNK, values)):
        if len(part):
            member, *index = part.unbind(1)
            points = torch.stack([axis[i] for axis, i in zip(axes, index, strict=True)], 1)
            values[(member, *index)] = levels(points, member)
    return values


def next_to_boundary(inside: Tensor) -> Tensor:
    """The nodes of a grid's mask `inside` that have a neighbour across the boundary."""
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
    """A low estimate of each node's distance from the boundary, capped at `reach`.

    It is a separable distance transform from the nodes marked in `seeds`, which lie beside the
    boundary and start from their `level`. `steps` are the grid's spacings.
    """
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
    """Raise the magnitude of grid `values` to about the distance from their nearest change of sign.

    This removes zeros that are no boundary, as where two united solids share a face. It acts up to
    the distance `depth` from the true boundary, and at least up to two steps.
    """
    steps = [float((axis[1] - axis[0]).detach()) for axis in axes]
    inside = values < 0
    reach = max(depth, 2 * max(steps))
    # The distance is known only to the grid, so 0.3 steps are taken off for a lower bound.
    floor = distance_from_seeds(next_to_boundary(inside), values, steps, reach) - 0.3 * max(steps)
    return torch.where(values.abs() < floor, torch.where(inside, -floor, floor), values)
