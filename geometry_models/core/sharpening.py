"""Restores the creases that marching cubes bevels.

Where a facet's edge crosses a crease, a vertex is added at which the tangent planes of its two ends
meet. A triangle with three such edges holds a corner, and gets a vertex there too.

On a fitted surface no facet may cross a plane of the lattice. There the new vertex stays in the
cube, and in the side of it, that its edge lies in. A crease that runs outside stays bevelled, and
the area that this loses is counted.

A member is one solid of a batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import numbers, take, totals, where
from ..surfaces.surface import Surface, area_normals
from .levels import Level, Levels

#: An edge crosses a crease if the cosine between the normals at its ends is below this.
_CREASE = 0.9
#: The most rounds of giving up vertices that fold a facet.
_UNFOLDINGS = 2
#: Six triangles about a tip, which is 6. The corners are 0 to 2, and 3 to 5 lie on the edges.
_FAN = [[0, 3, 6], [3, 1, 6], [1, 4, 6], [4, 2, 6], [2, 5, 6], [5, 0, 6]]
#: A vertex stays this share of a step off the planes that it is not on, so no facet degenerates.
_OFF_PLANES = 1e-4


class Sharpened(NamedTuple):
    surface: Surface
    #: [V]: the member of each vertex, with the new ones last.
    owners: Tensor
    #: The numbers of the old facets that were not divided. They come first among the new.
    kept: Tensor
    #: [members]: the area that is lost at creases which the lattice kept from being restored.
    lost: Tensor


def within_step(shares: Tensor, nudge: float = 1e-7) -> Tensor:
    """Shares [N] of the way from one plane of a lattice to the next, kept off both; and lowered by
    one to two `nudge`, off the middle and the quarters, where a solver may put its own planes."""
    scatter = (numbers(len(shares), shares) * shares.new_tensor(0.7548776662)).frac()
    return shares.clamp(_OFF_PLANES, 1 - _OFF_PLANES) - nudge * (1 + scatter)


def _meeting(points: Tensor, normals: Tensor) -> Tensor:
    """[N, d]: where the tangent planes at `points` [N, k, d] meet, nearest to their middle."""
    middle = points.mean(1)
    offsets = ((points - middle[:, None]) * normals).sum(2, keepdim=True)
    # Directions in which the normals hardly differ (under 5% in singular value) get no move.
    return middle + (torch.linalg.pinv(normals, rtol=0.05) @ offsets)[..., 0]


def _meeting_within(points: Tensor, normals: Tensor, planes: Sequence[Tensor]) -> Tensor:
    """`_meeting`, held in the cube that the points lie in, and in any side of it that all share.
    `planes` are the lattice's coordinates along each axis."""
    middle, is_shared = points.mean(1), (points == points[:, :1]).all(1)
    columns = []
    for at, meeting, axis in zip(
        middle.T, _meeting(points, normals * ~is_shared[:, None]).T, planes, strict=True
    ):
        above = torch.searchsorted(axis, at.contiguous()).clamp(1, len(axis) - 1)
        lower, upper = take(axis, above - 1), take(axis, above)
        # This nudge is too large for those of the points to cancel it.
        shares = within_step((meeting - lower) / (upper - lower), 2e-6)
        columns.append(lower.lerp(upper, shares))
    return points[:, 0].where(is_shared, torch.stack(columns, 1))


def _are_on_creases(candidates: Tensor, points: Tensor, level: Level, step: float) -> Tensor:
    """[N, c]: whether each of the `candidates` [N, c, d] for a crease between `points` [N, k, d]
    lies on the boundary, as it does at a true crease."""
    middle = points.mean(1, keepdim=True)
    tried = torch.cat([middle, candidates], 1)
    values = level(tried.flatten(0, 1)).view(tried.shape[:2]).abs()
    # A true crease is within two steps, and has under a quarter of the level at the middle.
    return ((candidates - middle).norm(dim=2) < 2 * step) & (values[:, 1:] < 0.25 * values[:, :1])


def sharpened(
    surface: Surface,
    owners: Tensor,
    normals: Tensor,
    levels: Levels,
    step: float,
    planes: Sequence[Tensor] | None,
) -> Sharpened:
    """The surface with a vertex in each edge across a crease.

    owners: [V], the member of each vertex.
    normals: [V, d], the boundary's unit normals, or zero where no crease is to be sought.
    step: the spacing of the lattice that the surface was traced on.
    planes: the lattice's coordinates along each axis, if no facet may cross them.
    """
    vertices, faces, count = surface.vertices, surface.faces, len(surface.vertices)
    dim = faces.shape[1]

    def creases(ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For groups of vertices [N, k]: the point to add, whether it is on a crease, and by how
        much the way between the first two is longer over a crease, if there is one."""
        points, directions = take(vertices, ends), take(normals, ends)
        candidates = [_meeting(points, directions)]
        if planes is not None:
            candidates.append(_meeting_within(points, directions, planes))
        level = levels.of(take(owners, ends[:, 0]))
        are_sharp = _are_on_creases(torch.stack(candidates, 1), points, level, step)
        detours = (points[:, :2] - candidates[0][:, None]).norm(dim=2).sum(1)
        detours = detours - (points[:, 0] - points[:, 1]).norm(dim=1)
        return candidates[-1], are_sharp[:, -1], detours * are_sharp[:, 0]

    start, end = (faces, faces.roll(-1, 1)) if dim == 3 else faces.split(1, 1)
    has_normal = normals.any(1)
    crosses = take(has_normal, start) & take(has_normal, end)
    crosses &= (take(normals, start) * take(normals, end)).sum(2) < _CREASE
    keys, edge = (start.minimum(end) * count + start.maximum(end))[crosses].unique(
        return_inverse=True
    )
    ends = torch.stack([keys // count, keys % count], 1)
    members, (points, is_sharp, detours) = take(owners, ends[:, 0]), creases(ends)
    # For each side of each facet, the number of its edge among those that cross a crease, or -1.
    edges = torch.full_like(start, -1).masked_scatter_(crosses, edge)
    if planes is not None and dim == 3:
        is_sharp = _without_folds(surface, normals, edges, points, is_sharp)
    # In 3D about two edges cross each step of a crease's length.
    lost = totals(detours * ~is_sharp * (step / 2) ** (dim - 2), members, levels.count)
    numbered = functional.pad(
        (count + is_sharp.cumsum(0) - 1).where(is_sharp, -1), (0, 1), value=-1
    )
    middles, vertices_now = numbered[edges], torch.cat([vertices, points[is_sharp]])
    kept, added, added_owners = where((middles < 0).all(1)), [], [members[is_sharp]]
    parts = [take(faces, kept), _divided(faces, middles)]
    if dim == 3:
        nodes = torch.cat([faces, middles], 1)[(middles >= 0).all(1)]
        tips, is_tip, _ = creases(nodes[:, :3])
        added.append(tips.where(is_tip[:, None], take(vertices_now, nodes[:, 3:]).mean(1)))
        added_owners.append(take(owners, nodes[:, 0]))
        nodes = torch.cat([nodes, len(vertices_now) + numbers(len(tips), tips)[:, None]], 1)
        parts.append(nodes[:, nodes.new_tensor(_FAN)].flatten(0, 1))
    divided = Surface(torch.cat([vertices_now, *added]), torch.cat(parts), is_traced=True)
    return Sharpened(divided, torch.cat([owners, *added_owners]), kept, lost)


def _divided(faces: Tensor, middles: Tensor) -> Tensor:
    """The parts of the facets that have one or two new vertices. `middles` has the one on each side
    of each facet, or -1. In 3D every part has an old corner first."""
    splits = (middles >= 0).sum(1)

    def parts(nodes: Tensor, facets: list[list[int]]) -> Tensor:
        return nodes[:, nodes.new_tensor(facets)].flatten(0, 1)

    def turned(chosen: Tensor, is_first: Tensor) -> Tensor:
        """[n, 6]: the corners a, b, c and the middles of ab, bc, ca, with ab the marked edge."""
        order = is_first[chosen].int().argmax(1, keepdim=True) + faces.new_tensor([0, 1, 2])
        return torch.cat([x[chosen].gather(1, order % 3) for x in (faces, middles)], 1)

    if faces.shape[1] == 2:
        return parts(torch.cat([faces, middles], 1)[splits == 1], [[0, 2], [2, 1]])
    # The corners are 0 to 2, and the new vertices on the edges 3 to 5.
    halves = parts(turned(splits == 1, middles >= 0), [[0, 3, 2], [1, 2, 3]])
    thirds = parts(turned(splits == 2, middles < 0), [[0, 1, 4], [0, 4, 5], [2, 5, 4]])
    return torch.cat([halves, thirds])


def _without_folds(
    surface: Surface, normals: Tensor, edges: Tensor, points: Tensor, is_sharp: Tensor
) -> Tensor:
    """`is_sharp` [E], less the new `points` [E, 3] that would turn a facet against the normal at
    its old corner. Held within their cubes, two can lie in the wrong order along a crease."""
    count, vertices = len(surface.vertices), torch.cat([surface.vertices, points])
    for _ in range(_UNFOLDINGS):
        middles = (count + edges).where(functional.pad(is_sharp, (0, 1))[edges], -1)
        parts = _divided(surface.faces, middles)
        facing = (area_normals(take(vertices, parts)) * take(normals, parts[:, 0])).sum(1)
        # Of a folded facet's new vertices, the last is given up.
        is_sharp = is_sharp.index_fill(0, parts[facing < 0].amax(1) - count, False)
    return is_sharp
