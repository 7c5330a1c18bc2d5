"""The surface of any level function within a box: marching cubes, with sharp edges restored."""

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

#: Of `tol`, for the facets.
SHARE = 0.25
PROBES = 2000
_FIRST_CELLS = 32
#: Steps are powers of this apart, so that members meet on the same grids.
_RUNG = 1.2
#: That are marched at once.
_NODES = 1 << 20
_NODES_PER_FACET = 12
_ROOT_STEPS = 5
#: The root mean square of a parabola about its mean, relative to its height.
_LEFT_OF_GAP = 0.25
#: Normals at the ends of an edge whose cosine is lower lie on two sides of a crease.
_CREASE = 0.9
#: The outer nodes lie this far within the box, whose faces close the surface.
INSET = 0.2 * FLUSH


def traced(
    levels: Levels,
    sample: Callable[[list[int], Sequence[Tensor]], Tensor],
    box: Tensor,
    probes: Probes,
    facettings: Sequence[Facetting],
) -> list[Surface]:
    """Each on ever finer grids, until its facets fit and pass by all `probes` of its true boundary.
    `sample` gives the levels of some members on a grid."""
    sides, dim = (box[1] - box[0]).tolist(), box.shape[1]
    first, found = max(sides) / (_FIRST_CELLS * (4 - dim)), dict[int, Surface]()
    pending = dict.fromkeys(range(levels.count), 0)
    while pending:
        rung = min(pending.values())
        step = first / _RUNG**rung
        counts = [max(4, math.ceil(side / step)) for side in sides]
        waiting = [k for k, own in pending.items() if own == rung]
        members = runs(waiting, at_once(_NODES, box) / math.prod(counts))[0]
        given = _among(levels, probes, members)
        grid = _on_grid(*given, partial(sample, members), box, counts, facettings[0].sharpens)
        for k, surface in zip(members, grid, strict=True):
            excess, most = surface.error / (SHARE * facettings[k].tol), facettings[k].most
            if surface.roughness and len(surface.faces):
                allowed = facettings[k].roughness * abs(surface.measures.thickness)
                excess = max(excess, surface.roughness / allowed)
            room = min(
                (most / max(1, len(surface.faces))) ** (1 / (dim - 1)),
                (_NODES_PER_FACET * most / math.prod(counts)) ** (1 / dim),
            )
            if excess <= 1 or room < _RUNG:
                found[k] = surface
                del pending[k]
            else:
                wanted = min(3, max(1.3, 1.05 * math.sqrt(excess)))
                pending[k] += min(math.ceil(math.log(wanted, _RUNG)), int(math.log(room, _RUNG)))
    return [found[k] for k in range(levels.count)]


def _among(levels: Levels, probes: Probes, members: list[int]) -> tuple[Levels, Probes]:
    """With these members counted from 0."""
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
    """The members' grids stand end to end, and are marched as one."""
    size = float((box[1] - box[0]).max())
    inset, step, count = INSET * size, size / max(counts), levels.count
    axes = [
        torch.linspace(low + inset, high - inset, n + 1, dtype=box.dtype, device=box.device)
        for low, high, n in zip(*box.tolist(), counts, strict=True)
    ]
    values = functional.pad(sample(axes), (1, 1) * len(axes), value=math.inf)
    axes = [torch.cat([x[:1] - inset, x, x[-1:] + inset]) for x in axes]
    inner, outer, faces = march(values.flatten(0, 1) < 0)
    vertices, free = node_points(outer, axes), where(values.take(outer).isfinite())
    owners, ends = inner // values[0].numel(), (take(inner, free), take(outer, free))
    members = take(owners, free)
    roots = _roots(levels, members, *(node_points(x, axes) for x in ends), *map(values.take, ends))
    gradients = value_and_gradient(levels.of(members), roots, 1e-3 * step)[1]
    slopes = medians(gradients.norm(dim=1), members, count, 1.0)
    vertices[free] = roots
    # A vertex on the box stays there.
    is_movable = (vertices > box[0] + 2 * inset) & (vertices < box[1] - 2 * inset)
    normals = torch.zeros_like(vertices).index_copy_(0, free, gradients)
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
    rows = misfits(surface, gaps, owners, count)
    surface.vertices = centred(surface, normals, gaps, ~on_box).clamp(box[0], box[1])
    found, shares = surface.separated(owners, count), missed(surface, owners, count, probes, step)
    for own, (deviation, roughness, error), share in zip(found, rows, shares, strict=True):
        own.deviation, own.roughness = deviation, roughness
        own.missed = share if len(own.faces) else 1.0
        own.error = error + 2 * own.missed
    return found


def centred(surface: Surface, normals: Tensor, gaps: Tensor, is_curved: Tensor) -> Tensor:
    """The vertices, which lie on the boundary, moved along its `normals` so that the facets are as
    much outside it as inside. `gaps` [F] is the signed distance of each facet's middle."""
    dim = surface.vertices.shape[1]
    weights = area_normals(surface.corners).norm(dim=1) * is_curved
    mean = surface.at_vertices(weights * gaps) / surface.at_vertices(weights).clamp_min(1e-300)
    return surface.vertices - dim / (dim + 1) * mean[:, None] * normals  # a parabola's mean


def misfits(surface: Surface, gaps: Tensor, owners: Tensor, count: int) -> list[list[float]]:
    """The `deviation`, `roughness` and `error` that are left on each member once it is centred."""
    areas, members = area_normals(surface.corners).norm(dim=1), take(owners, surface.faces[:, 0])
    # The area that a flat facet still gets wrong.
    squares = gaps.square() * (1 if surface.faces.shape[1] == 3 else 4 / areas.clamp_min(1e-300))
    columns = torch.stack([areas, gaps.square() * areas, squares.minimum(areas)], 1)
    area, rough, wrong = totals(columns, members, count).clamp_min(1e-300).T
    found = extremes(gaps.abs(), members, count, "amax"), _LEFT_OF_GAP * (rough / area).sqrt()
    return torch.stack([*found, 0.65 * wrong / area], 1).tolist()


def _roots(
    levels: Levels, members: Tensor, inner: Tensor, outer: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Between points inside and outside, by the Illinois method. A kink misleads one secant."""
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
        goes_on = where(value.abs() > 1e-3 * span[rows])
        rows, old, low, new, high = (x[goes_on] for x in (rows, old, low, new, high))
        if not len(rows):
            break
    return inner.lerp(outer, share.clamp(1e-4, 1 - 1e-4)[:, None])


def _meeting(points: Tensor, normals: Tensor, level: Level, step: float) -> tuple[Tensor, Tensor]:
    """Where the tangent planes at points [N, k, d] meet, and whether the boundary is there."""
    middle = points.mean(1)
    offsets = ((points - middle[:, None]) * normals).sum(2, keepdim=True)
    move = (torch.linalg.pinv(normals, rtol=0.05) @ offsets)[..., 0]
    there, here = level(torch.stack([middle + move, middle], 1).flatten(0, 1)).view(-1, 2).abs().T
    return middle + move, (move.norm(dim=1) < 2 * step) & (there < 0.25 * here)


def _sharpened(
    surface: Surface, owners: Tensor, normals: Tensor, levels: Levels, step: float
) -> tuple[Surface, Tensor]:
    """Marching cubes bevels a crease. Put a vertex on it within each edge that crosses it.
    Returns the owners of the vertices too."""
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
        """The corners a, b, c and the middles of ab, bc, ca, where ab is the marked edge."""
        order = is_first[chosen].int().argmax(1, keepdim=True) + faces.new_tensor([0, 1, 2])
        return torch.cat([x[chosen].gather(1, order % 3) for x in (faces, middles)], 1)

    if dim == 2:
        add(torch.cat([faces, middles], 1)[splits == 1], [[0, 2], [2, 1]])
        return Surface(vertices, torch.cat(parts)), owners
    add(turned(splits == 1, middles >= 0), [[0, 3, 2], [3, 1, 2]])
    add(turned(splits == 2, middles < 0), [[0, 1, 4], [0, 4, 5], [5, 4, 2]])
    nodes = torch.cat([faces, middles], 1)[splits == 3]
    members = take(owners, nodes[:, 0])
    tips, is_tip = _meeting(vertices[nodes[:, :3]], normals[nodes[:, :3]], levels.of(members), step)
    tips = tips.where(is_tip[:, None], vertices[nodes[:, 3:]].mean(1))
    numbers = len(vertices) + torch.arange(len(tips), device=tips.device)
    fan = [[0, 3, 6], [3, 1, 6], [1, 4, 6], [4, 2, 6], [2, 5, 6], [5, 0, 6]]
    add(torch.cat([nodes, numbers[:, None]], 1), fan)
    return Surface(torch.cat([vertices, tips]), torch.cat(parts)), torch.cat([owners, members])
