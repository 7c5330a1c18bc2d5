"""Conductivity at nodes and on edges."""

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.tensors import call_on_points, uniform

from ...problem.quantities import ByLabel, Quantity, refuse, values_at
from ...space.grid import Grid

_JUMP = 1.3
_LINES, _STOPS = 8, 8


def conductivity_at(quantity: Quantity, points: Tensor) -> Tensor:
    values = values_at(quantity, points, "conductivity")
    refuse(values <= 0, points, "conductivity is not positive", "it must be so in all of the solid")
    return values


def neighbour(array: Tensor, side: int, fill: float | None = None) -> Tensor:
    """Each node's neighbour on a side; past the ends, `fill` or the node itself."""
    axis, count = side // 2, array.shape[side // 2]
    end = array.narrow(axis, count - 1 if side % 2 else 0, 1)
    end = end if fill is None else torch.full_like(end, fill)
    rest = array.narrow(axis, side % 2, count - 1)
    return torch.cat([rest, end] if side % 2 else [end, rest], axis)


def spread(values: Tensor, known: Tensor, passes: int) -> tuple[Tensor, Tensor]:
    """Give unknown entries the mean of their known neighbours, layer by layer; zero beyond."""
    values = torch.where(known, values, 0)
    for _ in range(passes):
        total, count = torch.zeros_like(values), torch.zeros_like(known, dtype=torch.uint8)
        for axis, length in enumerate(values.shape):
            for start in (0, 1):
                total.narrow(axis, start, length - 1).add_(
                    values.narrow(axis, 1 - start, length - 1)
                )
                count.narrow(axis, start, length - 1).add_(
                    known.narrow(axis, 1 - start, length - 1)
                )
        values, known = torch.where(known, values, total / count.clamp_min(1)), known | (count > 0)
    return values, known


def has_jumps(quantity: Quantity, inside: Tensor) -> bool:
    """Whether conductivity is discontinuous: bisect between points [N, d] of the solid."""
    if isinstance(quantity, Tensor | ByLabel):
        return isinstance(quantity, ByLabel)

    def logarithm(points: Tensor) -> Tensor:
        return call_on_points(quantity, points, "conductivity").log().nan_to_num(0, 0, 0)

    near, far = inside, inside.roll(1, 0)
    low, high = logarithm(near), logarithm(far)
    for _ in range(9):
        middle = (near + far) / 2
        value = logarithm(middle)
        is_first = (value - low).abs() > (value - high).abs()
        near, far = near.where(is_first[:, None], middle), middle.where(is_first[:, None], far)
        low, high = low.where(is_first, value), value.where(is_first, high)
    return bool(((high - low).abs() > 0.1).any())


def edge_conductivities(
    quantity: Quantity, grid: Grid, inside: Tensor, axes: list[int], dtype: torch.dtype
) -> tuple[Tensor, list[Tensor]]:
    """At the nodes, and on the edges above them along each of `axes`."""
    if isinstance(quantity, Tensor):
        value = quantity.to(inside.device, dtype).reshape(()).expand(inside.shape)
        return value, [value] * len(axes)
    counts, at = grid.box.new_tensor(inside.shape), inside.nonzero()
    points = grid.world((at + 0.5) / counts)
    if isinstance(quantity, ByLabel):
        found = call_on_points(quantity, points, "conductivity").nan_to_num(0)
    else:
        found = conductivity_at(quantity, points)
    nodal = inside.new_zeros(inside.shape, dtype=dtype).index_put(at.unbind(1), found.to(dtype))
    nodal, known = spread(nodal, nodal > 0, 2)
    nodal = torch.where(known, nodal, nodal.max())
    above = [neighbour(nodal, 2 * axis + 1) for axis in axes]
    edges = [2 * nodal * (other / (nodal + other)) for other in above]
    if isinstance(quantity, ByLabel):
        return nodal, edges
    pool = functional.max_pool3d if grid.dim == 3 else functional.max_pool2d
    signed = torch.stack([nodal, -nodal]).detach()
    highest, lowest = pool(signed, 3, 1, 1)
    near_jump = inside & (highest > -_JUMP * lowest)
    for i, axis in enumerate(axes):
        at = (near_jump & neighbour(inside, 2 * axis + 1, False)).nonzero()
        if len(at):
            index = at.unbind(1)
            mean = _across_interface(
                quantity, grid, (at + 0.5) / counts, counts, axis, edges[i][index]
            )
            edges[i] = edges[i].index_put(index, mean.to(dtype))
    return nodal, edges


def _across_interface(
    quantity: Quantity, grid: Grid, starts: Tensor, counts: Tensor, axis: int, fallback: Tensor
) -> Tensor:
    """Resistances add along an edge and conductances across it, which places an interface well
    within a step."""
    assert callable(quantity)
    order = uniform(_LINES, grid.dim, seed=3, like=starts).argsort(0)
    offsets = ((order + 0.5) / _LINES - 0.5)[:, None].repeat(1, _STOPS, 1)
    stops = torch.arange(_LINES * _STOPS, device=starts.device).reshape(_STOPS, _LINES).T
    offsets[..., axis] = (stops + 0.5) / (_LINES * _STOPS)
    means = []
    for part, backup in zip(starts.split(1 << 13), fallback.split(1 << 13), strict=True):
        points = grid.world(part[:, None, None] + offsets / counts)
        k = call_on_points(quantity, points.flatten(0, 2), "conductivity").reshape(points.shape[:3])
        k = torch.where(k.isfinite() & (k > 0), k, backup[:, None, None].to(k))
        lines = 1 / (1 / k).mean(2)
        # Staggered stops place an interface that crosses the edge finely, if pooled in series.
        is_crossed = (k.amax(2) > _JUMP * k.amin(2)).double().mean(1) > 0.4
        means.append(torch.where(is_crossed, 1 / (1 / lines).mean(1), lines.mean(1)))
    return torch.cat(means)
