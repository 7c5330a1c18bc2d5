"""Marching squares and cubes in torch, on the device of the grid.

The table of cases is generated, not typed in. Each side of a cube is cut as in marching squares,
the cuts are chained into loops, and each loop is triangulated with the shortest diagonals. On an
ambiguous side the solid corners are kept apart, so solid nodes connect along the axes only.
Neighbouring cubes therefore agree, and the surface has no holes.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from ..support.groups import cycles

#: A corner of the unit square or cube, by its coordinates 0 and 1.
Corner = tuple[int, ...]
#: An edge of the unit cube, by its two ends in rising order.
Edge = tuple[Corner, Corner]


def _cuts(ring: list[Corner], solid: set[Corner]) -> dict[Edge, Edge]:
    """The segments across a square with the corners `ring`, one for each run of solid corners.

    Each leads from the edge on which the run ends to the edge on which it began.
    """

    def edge(k: int) -> Edge:
        ends = ring[k % 4], ring[(k + 1) % 4]
        return min(ends), max(ends)

    cuts = {}
    for last in range(4):
        if ring[last] in solid and ring[(last + 1) % 4] not in solid:
            before = next(k for k in range(last, last - 4, -1) if ring[k] not in solid)
            cuts[edge(last)] = edge(before)
    return cuts


def _cost(first: Edge, second: Edge) -> float:
    """The squared length of a diagonal between two edges, with a penalty if it lies in a side.

    There it could coincide with a diagonal of the next cube.
    """
    columns = list(zip(*first, *second, strict=True))
    length = sum((a + b - c - d) ** 2 for a, b, c, d in columns)
    # The penalty of 1000 outweighs any length within a cube.
    return length + 1000 * any(len(set(column)) == 1 for column in columns)


def _triangulated(loop: list[Edge]) -> tuple[float, list[tuple[Edge, ...]]]:
    """The least total `_cost` of a loop's triangulations, and the triangles of that one."""
    if len(loop) < 3:
        return 0.0, []
    choices = []
    for k in range(1, len(loop) - 1):
        (one, left), (other, right) = _triangulated(loop[: k + 1]), _triangulated(loop[k:])
        cost = one + other + _cost(loop[0], loop[-1])
        choices.append((cost, [*left, *right, (loop[0], loop[-1], loop[k])]))
    return min(choices)


def _facets(solid: set[Corner], dim: int) -> list[tuple[Edge, ...]]:
    """The facets of the case with these solid corners, by the edges that their vertices lie on."""
    square: list[Corner] = [(0, 0), (1, 0), (1, 1), (0, 1)]
    if dim == 2:
        return list(_cuts(square, solid).items())
    following: dict[Edge, Edge] = {}
    for axis, side in itertools.product(range(3), range(2)):
        ring = [tuple((side, *corner)[(a - axis) % 3] for a in range(3)) for corner in square]
        following |= _cuts(ring if side else ring[::-1], solid)
    return [facet for loop in cycles(following) for facet in _triangulated(loop)[1]]


@cache
def _table(dim: int) -> tuple[list[int], list[list[list[int]]]]:
    """How many facets each case has; and for each facet's corners, their edge's start and axis."""
    corners = list(itertools.product(range(2), repeat=dim))
    cases = [
        _facets({c for bit, c in enumerate(corners) if case >> bit & 1}, dim)
        for case in range(1 << len(corners))
    ]
    rows = [
        [
            [*start, [a != b for a, b in zip(start, end, strict=True)].index(True)]
            for start, end in f
        ]
        for facets in cases
        for f in facets
    ]
    return [len(facets) for facets in cases], rows


def march(inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The surface between the marked nodes of a grid and the others.

    Returns, for each vertex, the flat numbers of the nodes inside [V] and outside [V] that it lies
    between; and the facets [F, d], which face outward.
    """
    inside, dim = inside.contiguous(), inside.ndim
    crossed = inside.new_zeros(*inside.shape, dim)
    cases = inside.to(torch.uint8)
    for axis in reversed(range(dim)):
        length = inside.shape[axis] - 1
        changes = inside.narrow(axis, 0, length) != inside.narrow(axis, 1, length)
        crossed[..., axis].narrow(axis, 0, length).copy_(changes)
        shift = 1 << (dim - 1 - axis)
        cases = cases.narrow(axis, 0, length) | cases.narrow(axis, 1, length) << shift
    keys = crossed.flatten().nonzero()[:, 0]
    cubes = ((cases != 0) & (cases != (1 << (1 << dim)) - 1)).nonzero()
    strides = keys.new_tensor(inside.stride())
    sizes, rows = map(keys.new_tensor, _table(dim))
    shifts = (rows[..., :-1] * strides).sum(2) * dim + rows[..., -1]
    case = cases[cubes.unbind(1)].long()
    counts = sizes[case]
    cube = torch.repeat_interleave(counts)
    row = (
        torch.arange(len(cube), device=cube.device)
        + (sizes.cumsum(0)[case] - counts.cumsum(0))[cube]
    )
    faces = torch.searchsorted(keys, shifts[row] + dim * (cubes * strides).sum(1)[cube, None])
    start = keys // dim
    end, starts_inside = start + strides[keys % dim], inside.flatten()[start]
    return start.where(starts_inside, end), end.where(starts_inside, start), faces


def node_points(nodes: Tensor, axes: list[Tensor]) -> Tensor:
    """[N, d]: where flat node numbers lie on the grid with these axes."""
    columns = []
    for axis in reversed(axes):
        columns.append(axis[nodes % len(axis)])
        nodes = nodes // len(axis)
    return torch.stack(columns[::-1], 1)


def zero_set(values: Tensor, axes: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Vertices [V, d] and outward facets [F, d] of the zero set of grid `values`.

    Vertices are placed by linear interpolation, but never on a node, so no facet degenerates.
    """
    inner, outer, faces = march(values < 0)
    low, high = values.take(inner).to(axes[0]), values.take(outer).to(axes[0])
    share = (low / (low - high)).clamp(1e-3, 1 - 1e-3)
    return node_points(inner, axes).lerp(node_points(outer, axes), share[:, None]), faces
