"""Tracing: the closed surface of any level set function within a box, as accurate as `tol` asks.

1. Marching cubes finds the grid edges that the boundary crosses, and a root search puts a vertex on
   each.
2. Where a facet's edge crosses a crease, a vertex is added at which the tangent planes meet.
3. Vertices move along their normals until the facets lie as much outside the true surface as
   inside. That keeps the volume, which plain marching cubes does not.
4. The facets' error is estimated from the level at their centroids, and from the probes that they
   miss. If it is too large, all is repeated on a finer grid.

The solids of a batch are called its members. Those that need the same grid are traced together.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ..support.groups import runs
from ..support.indexing import extremes, lookup, medians, take, totals, where
from ..support.tensors import FLUSH, at_once
from ..surfaces.marching import march, node_points
from ..surfaces.surface import Facetting, Surface, area_normals
from .coverage import missed
from .levels import Level, Levels
from .probes import Probes, value_and_gradient

#: The share of `tol` that the error of the facets may use up.
SHARE = 0.25
#: The number of random points from which probes of the true boundary are sought.
PROBES = 2000
#: The first grid's cells along the longest side in 3D. In 2D it has twice as many.
_FIRST_CELLS = 32
#: Grid steps differ by whole powers of this ratio, so that members can share their grids.
_STEP_RATIO = 1.2
#: Members are marched together up to this many grid nodes in all, on a CPU.
_NODES_AT_ONCE = 1 << 20
#: A grid has at most this many nodes for each facet that `Facetting.most` allows.
_NODES_PER_FACET = 12
#: The most iterations of the root search along a grid edge.
_ROOT_STEPS = 5
#: A centred facet's root mean square distance from the true surface, over the gap at its centroid
#: before centring. The surface is taken for a parabola.
_RMS_PER_GAP = 0.25
#: An edge crosses a crease if the cosine between the normals at its ends is below this.
_CREASE = 0.9
#: The outer nodes lie this share of the box's size within its faces, which close the surface.
INSET = 0.2 * FLUSH


def traced(
    levels: Levels,
    sample: Callable[[list[int], Sequence[Tensor]], Tensor],
    box: Tensor,
    probes: Probes,
    facettings: Sequence[Facetting],
) -> list[Surface]:
    """The surface of each member, refined until it is accurate enough or has too many facets.

    sample: maps some members' numbers and a grid's axes to their levels [members, n1, ..., nd].
    box: [2, d], whose faces close the surfaces.
    probes: points on the true boundaries, which the facets must pass by.
    facettings: what is asked of each member's surface.
    """
    sides, dim = (box[1] - box[0]).tolist(), box.shape[1]
    first_step, surfaces = max(sides) / (_FIRST_CELLS * (4 - dim)), dict[int, Surface]()
    # For each unfinished member, the power of `_STEP_RATIO` by which its next grid is finer.
    pending = dict.fromkeys(range(levels.count), 0)
    while pending:
        rung = min(pending.values())
        step = first_step / _STEP_RATIO**rung
        counts = [max(4, math.ceil(side / step)) for side in sides]
        waiting = [k for k, next_rung in pending.items() if next_rung == rung]
        members = runs(waiting, at_once(_NODES_AT_ONCE, box) / math.prod(counts))[0]
        batch = _among(levels, probes, members)
        candidates = _on_grid(*batch, partial(sample, members), box, counts, facettings[0].sharpens)
        for k, surface in zip(members, candidates, strict=True):
            error_ratio, most = surface.error / (SHARE * facettings[k].tol), facettings[k].most
            if surface.roughness and len(surface.faces):
                allowed = facettings[k].roughness * abs(surface.measures.thickness)
                error_ratio = max(error_ratio, surface.roughness / allowed)
            affordable = min(
                (most / max(1, len(surface.faces))) ** (1 / (dim - 1)),
                (_NODES_PER_FACET * most / math.prod(counts)) ** (1 / dim),
            )
            if error_ratio <= 1 or affordable < _STEP_RATIO:
                surfaces[k] = surface
                del pending[k]
            else:
                # The error falls as the step squared. Aim 5% finer than that asks, by a factor of
                # 1.3 to 3.
                refinement = min(3, max(1.3, 1.05 * math.sqrt(error_ratio)))
                pending[k] += min(
                    math.ceil(math.log(refinement, _STEP_RATIO)),
                    int(math.log(affordable, _STEP_RATIO)),
                )
    return [surfaces[k] for k in range(levels.count)]


def _among(levels: Levels, probes: Probes, members: list[int]) -> tuple[Levels, Probes]:
    """The levels and probes of these members alone, numbered anew from 0."""
    chosen = probes.members.new_tensor(members)
    ranks, is_chosen = lookup(chosen, probes.members)

    def function(points: Tensor, owners: Tensor | None) -> Tensor:
        assert owners is not None
        return levels.function(points, take(chosen, owners))

    return Levels(len(members), function), probes._replace(members=ranks).select(where(is_chosen))


def _on_grid(
    levels: Levels,
    probes: Probes,
    sample: Callable[[Sequence[Tensor]], Tensor],
    box: Tensor,
    counts: list[int],
    sharpens: bool,
) -> list[Surface]:
    """Each member's surface with its error estimate, from a grid of `counts` cells over `box`.

    The members' grids are stacked along the first axis, and marched as one.
    """
    size = float((box[1] - box[0]).max())
    inset, step, count = INSET * size, size / max(counts), levels.count
    axes = [
        torch.linspace(low + inset, high - inset, n + 1, dtype=box.dtype, device=box.device)
        for low, high, n in zip(*box.tolist(), counts, strict=True)
    ]
    # A layer of outside nodes on the box closes the surface where the solid reaches it.
    values = functional.pad(sample(axes), (1, 1) * len(axes), value=math.inf)
    axes = [torch.cat([x[:1] - inset, x, x[-1:] + inset]) for x in axes]
    inner, outer, faces = march(values.flatten(0, 1) < 0)
    vertices, on_zero_set = node_points(outer, axes), where(values.take(outer).isfinite())
    owners, ends = inner // values[0].numel(), (take(inner, on_zero_set), take(outer, on_zero_set))
    members = take(owners, on_zero_set)
    roots = _roots(levels, members, *(node_points(x, axes) for x in ends), *map(values.take, ends))
    # The finite differences span a thousandth of the grid's step.
    gradients = value_and_gradient(levels.of(members), roots, 1e-3 * step)[1]
    slopes = medians(gradients.norm(dim=1), members, count, 1.0)
    vertices[on_zero_set] = roots
    # A vertex on the box stays there.
    is_movable = (vertices > box[0] + 2 * inset) & (vertices < box[1] - 2 * inset)
    normals = torch.zeros_like(vertices).index_copy_(0, on_zero_set, gradients)
    normals = functional.normalize(normals * is_movable * sharpens, dim=1)
    surface, owners = _sharpened(Surface(vertices, faces), owners, normals, levels, step)
    surface.vertices, surface.is_traced = surface.vertices.clamp(box[0], box[1]), True
    normals = functional.pad(normals, (0, 0, 0, len(surface.vertices) - len(normals)))
    corners = surface.corners
    on_box = ((corners < box[0] + 2 * inset).all(1) | (corners > box[1] - 2 * inset).all(1)).any(1)
    gaps, curved = torch.zeros_like(corners[:, 0, 0]), where(~on_box)
    members = take(owners, take(surface.faces[:, 0], curved))
    distances = levels(take(corners, curved).mean(1), members) / take(slopes, members)
    gaps[curved] = distances.clamp(-step / 2, step / 2)
    estimates = misfits(surface, gaps, owners, count)
    surface.vertices = centred(surface, normals, gaps, ~on_box).clamp(box[0], box[1])
    surfaces = surface.separated(owners, count)
    missed_shares = missed(surface, owners, count, probes, step)
    for member, (deviation, roughness, error), share in zip(
        surfaces, estimates, missed_shares, strict=True
    ):
        member.deviation, member.roughness = deviation, roughness
        member.missed = share if len(member.faces) else 1.0
        member.error = error + 2 * member.missed
    return surfaces


def centred(surface: Surface, normals: Tensor, gaps: Tensor, is_curved: Tensor) -> Tensor:
    """[V, d]: the vertices, moved so that the facets lie as much outside the boundary as inside.

    surface: has its vertices on the true boundary.
    normals: [V, d], the directions to move along; zero for a vertex that is to stay.
    gaps: [F], the signed distance of each facet's centroid from the boundary.
    is_curved: [F], the facets that count.
    """
    dim = surface.vertices.shape[1]
    weights = area_normals(surface.corners).norm(dim=1) * is_curved
    mean = surface.at_vertices(weights * gaps) / surface.at_vertices(weights).clamp_min(1e-300)
    return surface.vertices - dim / (dim + 1) * mean[:, None] * normals  # a parabola's mean


def misfits(surface: Surface, gaps: Tensor, owners: Tensor, count: int) -> list[list[float]]:
    """The `deviation`, `roughness` and `error` of each member's `Surface`, once it is centred.

    gaps: [F], the signed distance of each facet's centroid from the boundary, before centring.
    owners: [V], the member of each vertex.
    """
    areas, members = area_normals(surface.corners).norm(dim=1), take(owners, surface.faces[:, 0])
    # The area that a flat facet still gets wrong.
    squares = gaps.square() * (1 if surface.faces.shape[1] == 3 else 4 / areas.clamp_min(1e-300))
    columns = torch.stack([areas, gaps.square() * areas, squares.minimum(areas)], 1)
    area, squared_gaps, area_error = totals(columns, members, count).clamp_min(1e-300).T
    deviation = extremes(gaps.abs(), members, count, "amax")
    roughness = _RMS_PER_GAP * (squared_gaps / area).sqrt()
    # The last column is the relative error of the area, of which 0.65 of the above is counted.
    return torch.stack([deviation, roughness, 0.65 * area_error / area], 1).tolist()


def _roots(
    levels: Levels, members: Tensor, inner: Tensor, outer: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """[N, d]: the zero of the level between points `inner` and `outer` [N, d].

    `low` and `high` [N] are the levels at those points. The Illinois method (regula falsi) is used,
    since one linear interpolation is misled by a kink in the level.
    """
    old, new = torch.zeros_like(inner[:, 0]), torch.ones_like(inner[:, 0])
    low, high, span = low.to(old), high.to(old), (high - low).to(old)
    share = low / (low - high)
    rows = torch.arange(len(old), device=old.device)
    for _ in range(_ROOT_STEPS):
        value = levels(inner[rows].lerp(outer[rows], share[rows, None]), members[rows])
        is_across = (value < 0) != (high < 0)
        old, low = new.where(is_across, old), high.where(is_across, low / 2)
        new, high = share[rows], value
        share[rows] = (new - high * (new - old) / (high - low)).nan_to_num(0.5)
        # A root is found once its level is below a thousandth of the span along its edge.
        unconverged = where(value.abs() > 1e-3 * span[rows])
        rows, old, low, new, high = (x[unconverged] for x in (rows, old, low, new, high))
        if not len(rows):
            break
    # A vertex stays 1e-4 of the edge away from both nodes, so that no facet degenerates.
    return inner.lerp(outer, share.clamp(1e-4, 1 - 1e-4)[:, None])


def _meeting(points: Tensor, normals: Tensor, level: Level, step: float) -> tuple[Tensor, Tensor]:
    """The points [N, d] where the tangent planes at `points` [N, k, d] meet.

    Also returns whether each lies on the boundary, [N], as it does at a true crease.
    """
    middle = points.mean(1)
    offsets = ((points - middle[:, None]) * normals).sum(2, keepdim=True)
    # Directions in which the normals hardly differ (under 5% in singular value) get no move.
    move = (torch.linalg.pinv(normals, rtol=0.05) @ offsets)[..., 0]
    both = torch.stack([middle + move, middle], 1).flatten(0, 1)
    at_meeting, at_middle = level(both).view(-1, 2).abs().T
    # A true crease is within two steps, and has under a quarter of the level at the middle.
    return middle + move, (move.norm(dim=1) < 2 * step) & (at_meeting < 0.25 * at_middle)


def _sharpened(
    surface: Surface, owners: Tensor, normals: Tensor, levels: Levels, step: float
) -> tuple[Surface, Tensor]:
    """Restore the creases that marching cubes bevels, by a vertex in each edge across one.

    A triangle with three such edges holds a corner, and gets a vertex there too. `owners` [V] is
    the member of each vertex, and is returned with the new vertices added.
    """
    vertices, faces, count = surface.vertices, surface.faces, len(surface.vertices)
    dim = faces.shape[1]
    start, end = (faces, faces.roll(-1, 1)) if dim == 3 else faces.split(1, 1)
    cosines = (normals[start] * normals[end]).sum(2)
    has_normal = normals.any(1)
    crosses = (cosines < _CREASE) & has_normal[start] & has_normal[end]
    keys, edge = (start.minimum(end) * count + start.maximum(end))[crosses].unique(
        return_inverse=True
    )
    ends = torch.stack([keys // count, keys % count], 1)
    members = take(owners, ends[:, 0])
    points, is_sharp = _meeting(vertices[ends], normals[ends], levels.of(members), step)
    owners = torch.cat([owners, members[is_sharp]])
    middles = torch.full_like(start, -1)
    middles[crosses] = torch.where(is_sharp, count + is_sharp.cumsum(0) - 1, -1)[edge]
    vertices, splits = torch.cat([vertices, points[is_sharp]]), (middles >= 0).sum(1)
    parts = [faces[splits == 0]]

    def add(nodes: Tensor, facets: list[list[int]]) -> None:
        parts.append(nodes[:, nodes.new_tensor(facets)].flatten(0, 1))

    def turned(chosen: Tensor, is_first: Tensor) -> Tensor:
        """[n, 6]: the corners a, b, c and the middles of ab, bc, ca, with ab the marked edge."""
        order = is_first[chosen].int().argmax(1, keepdim=True) + faces.new_tensor([0, 1, 2])
        return torch.cat([x[chosen].gather(1, order % 3) for x in (faces, middles)], 1)

    if dim == 2:
        add(torch.cat([faces, middles], 1)[splits == 1], [[0, 2], [2, 1]])
        return Surface(vertices, torch.cat(parts)), owners
    add(turned(splits == 1, middles >= 0), [[0, 3, 2], [3, 1, 2]])
    # The corners are 0 to 2, and the new vertices on the edges 3 to 5.
    add(turned(splits == 2, middles < 0), [[0, 1, 4], [0, 4, 5], [5, 4, 2]])
    nodes = torch.cat([faces, middles], 1)[splits == 3]
    members = take(owners, nodes[:, 0])
    tips, is_tip = _meeting(vertices[nodes[:, :3]], normals[nodes[:, :3]], levels.of(members), step)
    tips = tips.where(is_tip[:, None], vertices[nodes[:, 3:]].mean(1))
    numbers = len(vertices) + torch.arange(len(tips), device=tips.device)
    # Six triangles about the tip: 0 to 2 are the corners, 3 to 5 lie on the edges, 6 is the tip.
    fan = [[0, 3, 6], [3, 1, 6], [1, 4, 6], [4, 2, 6], [2, 5, 6], [5, 0, 6]]
    add(torch.cat([nodes, numbers[:, None]], 1), fan)
    return Surface(torch.cat([vertices, tips]), torch.cat(parts)), torch.cat([owners, members])
