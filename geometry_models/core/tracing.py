"""The surface of any level function within a box: marching cubes, with sharp edges restored."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..support.indexing import cell_keys, matches, take, totals
from ..support.tensors import CHUNK, FLUSH
from ..surfaces.marching import march, node_points
from ..surfaces.surface import Facetting, Surface, area_normals
from .probes import Probes, value_and_gradient
from .sampling import Level

#: Of `tol`, for the facets.
SHARE = 0.25
_FIRST_CELLS = 32
_NODES_PER_FACET = 12
_ROOT_STEPS = 5
#: The root mean square of a parabola about its mean, relative to its height.
_LEFT_OF_GAP = 0.25
#: Normals at the ends of an edge whose cosine is lower lie on two sides of a crease.
_CREASE = 0.9
#: The outer nodes lie this far within the box, whose faces close the surface.
INSET = 0.2 * FLUSH


def traced(
    level: Level,
    sample: Callable[[Sequence[Tensor]], Tensor],
    box: Tensor,
    probes: Probes,
    facetting: Facetting,
) -> Surface:
    """On ever finer grids, until the facets fit and pass by all `probes` of the true boundary."""

    def chunked(points: Tensor) -> Tensor:
        return torch.cat([level(part) for part in points.split(CHUNK)])

    sides, dim = (box[1] - box[0]).tolist(), box.shape[1]
    step, goal = max(sides) / (_FIRST_CELLS * (4 - dim)), SHARE * facetting.tol
    while True:
        counts = [max(4, math.ceil(side / step)) for side in sides]
        surface = _on_grid(chunked, sample, box, counts, facetting.sharpens)
        surface.missed = _missed(surface, probes, step)
        surface.error += 2 * surface.missed
        room = min(
            (facetting.most / max(1, len(surface.faces))) ** (1 / (dim - 1)),
            (_NODES_PER_FACET * facetting.most / math.prod(counts)) ** (1 / dim),
        )
        if surface.error <= goal or room < 1.2:
            return surface
        step /= min(room, 3, max(1.3, 1.1 * math.sqrt(surface.error / goal)))


def _on_grid(
    level: Level,
    sample: Callable[[Sequence[Tensor]], Tensor],
    box: Tensor,
    counts: list[int],
    sharpens: bool,
) -> Surface:
    inset, step = (
        INSET * float((box[1] - box[0]).max()),
        float((box[1] - box[0]).max()) / max(counts),
    )
    axes = [
        torch.linspace(low + inset, high - inset, count + 1, dtype=box.dtype, device=box.device)
        for low, high, count in zip(*box.tolist(), counts, strict=True)
    ]
    values = functional.pad(sample(axes), (1, 1) * len(axes), value=math.inf)
    axes = [torch.cat([x[:1] - inset, x, x[-1:] + inset]) for x in axes]
    inner, outer, faces = march(values < 0)
    vertices, free = node_points(outer, axes), values.take(outer).isfinite().nonzero()[:, 0]
    if not len(free):
        return Surface(vertices, faces, is_traced=True)
    ends = inner[free], outer[free]
    roots = _roots(level, *(node_points(x, axes) for x in ends), *(values.take(x) for x in ends))
    gradients = value_and_gradient(level, roots, 1e-3 * step)[1]
    slope = float(gradients.norm(dim=1).median())
    vertices[free] = roots
    # A vertex on the box stays there.
    is_movable = (vertices > box[0] + 2 * inset) & (vertices < box[1] - 2 * inset)
    normals = torch.zeros_like(vertices).index_copy_(0, free, gradients)
    normals = functional.normalize(normals * is_movable * sharpens, dim=1)

    def distance(points: Tensor) -> Tensor:
        return level(points) / slope

    surface = _sharpened(Surface(vertices, faces), normals, distance, step)
    surface.vertices = surface.vertices.clamp(box[0], box[1])
    normals = functional.pad(normals, (0, 0, 0, len(surface.vertices) - len(normals)))
    corners = surface.corners
    on_box = ((corners < box[0] + 2 * inset).all(1) | (corners > box[1] - 2 * inset).all(1)).any(1)
    gaps = torch.zeros_like(corners[:, 0, 0])
    gaps[~on_box] = distance(corners[~on_box].mean(1)).clamp(-step / 2, step / 2)
    surface = centred(surface, normals, gaps, ~on_box)
    surface.vertices, surface.is_traced = surface.vertices.clamp(box[0], box[1]), True
    return surface


def centred(surface: Surface, normals: Tensor, gaps: Tensor, is_curved: Tensor) -> Surface:
    """Move vertices that lie on the boundary along its `normals`, so that the facets are as much
    outside it as inside. `gaps` [F] is the signed distance of each facet's middle."""
    dim = surface.vertices.shape[1]
    areas = area_normals(surface.corners).norm(dim=1)
    weights = areas * is_curved
    mean = surface.at_vertices(weights * gaps) / surface.at_vertices(weights).clamp_min(1e-300)
    # A parabola's mean over a facet, and the area that a flat facet then still gets wrong.
    vertices = surface.vertices - dim / (dim + 1) * mean[:, None] * normals
    squares = gaps.square() if dim == 3 else 4 * gaps.square() / areas.clamp_min(1e-300)
    error = float(0.65 * squares.minimum(areas).sum() / areas.sum())
    roughness = _LEFT_OF_GAP * float((gaps.square() @ areas / areas.sum()).sqrt())
    return Surface(vertices, surface.faces, float(gaps.abs().max()), roughness, error)


def _roots(level: Level, inner: Tensor, outer: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Between points inside and outside, by the Illinois method. A kink misleads one secant."""
    old, new = torch.zeros_like(inner[:, 0]), torch.ones_like(inner[:, 0])
    low, high, span = low.to(old), high.to(old), (high - low).to(old)
    share = low / (low - high)
    rows = torch.arange(len(old), device=old.device)
    for _ in range(_ROOT_STEPS):
        value = level(inner[rows].lerp(outer[rows], share[rows, None]))
        is_across = (value < 0) != (high < 0)
        old, low = new.where(is_across, old), high.where(is_across, low / 2)
        new, high = share[rows], value
        share[rows] = (new - high * (new - old) / (high - low)).nan_to_num(0.5)
        goes_on = (value.abs() > 1e-3 * span[rows]).nonzero()[:, 0]
        rows, old, low, new, high = (x[goes_on] for x in (rows, old, low, new, high))
        if not len(rows):
            break
    return inner.lerp(outer, share.clamp(1e-4, 1 - 1e-4)[:, None])


def _meeting(points: Tensor, normals: Tensor, level: Level, step: float) -> tuple[Tensor, Tensor]:
    """Where the tangent planes at points [N, k, d] meet, and whether the boundary is there."""
    middle = points.mean(1)
    offsets = ((points - middle[:, None]) * normals).sum(2, keepdim=True)
    move = (torch.linalg.pinv(normals, rtol=0.05) @ offsets)[..., 0]
    if not len(move):
        return middle, move[:, 0] > 0
    is_near = move.norm(dim=1) < 2 * step
    return middle + move, is_near & (level(middle + move).abs() < 0.25 * level(middle).abs())


def _sharpened(surface: Surface, normals: Tensor, level: Level, step: float) -> Surface:
    """Marching cubes bevels a crease. Put a vertex on it within each edge that crosses it."""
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
    points, is_sharp = _meeting(vertices[ends], normals[ends], level, step)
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
        return Surface(vertices, torch.cat(parts))
    add(turned(splits == 1, middles >= 0), [[0, 3, 2], [3, 1, 2]])
    add(turned(splits == 2, middles < 0), [[0, 1, 4], [0, 4, 5], [5, 4, 2]])
    nodes = torch.cat([faces, middles], 1)[splits == 3]
    tips, is_tip = _meeting(vertices[nodes[:, :3]], normals[nodes[:, :3]], level, step)
    tips = tips.where(is_tip[:, None], vertices[nodes[:, 3:]].mean(1))
    numbers = len(vertices) + torch.arange(len(tips), device=tips.device)
    fan = [[0, 3, 6], [3, 1, 6], [1, 4, 6], [4, 2, 6], [2, 5, 6], [5, 0, 6]]
    add(torch.cat([nodes, numbers[:, None]], 1), fan)
    return Surface(torch.cat([vertices, tips]), torch.cat(parts))


def _missed(surface: Surface, probes: Probes, step: float) -> float:
    """The share of probes with no facet near them that faces their way."""
    if not len(surface.faces) or not len(probes.points):
        return float(not len(surface.faces))
    corners, dim = surface.corners, surface.faces.shape[1]
    lower, middles = surface.vertices.amin(0) - 4 * step, corners.mean(1)
    cubes, own = (((x - lower) / step).long() for x in (middles, probes.points))
    counts = (torch.cat([cubes, own]).amax(0) + 2).tolist()
    around = torch.cartesian_prod(*[own.new_tensor([-1, 0, 1])] * dim)
    keys = cell_keys((own[:, None] + around).clamp_min(0), counts)
    probe, facet = matches(keys.flatten(), cell_keys(cubes, counts))
    probe = probe // len(around)
    arms = take(corners, facet) - take(probes.points, probe)[:, None]
    normals = functional.normalize(area_normals(arms), dim=1, eps=1e-300)
    is_near = _least_distances(arms, normals) < 0.3 * step
    is_near &= (normals * take(probes.normals, probe)).sum(1) > 0
    count = int((totals(is_near.long(), probe, len(own)) == 0).sum())
    # One or two may lie at a corner that the grid has cut off.
    return count / len(own) if count > 2 else 0.0


def _least_distances(corners: Tensor, normals: Tensor) -> Tensor:
    """[F]: from the origin to each facet's plane, its box or the lines of its sides."""
    lower, upper = corners.aminmax(dim=1)
    bounds = [
        (corners[:, 0] * normals).sum(1).abs(),
        lower.maximum(-upper).clamp_min(0).norm(dim=1),
    ]
    if corners.shape[1] == 3:
        inward = torch.linalg.cross(normals[:, None], corners.roll(-1, 1) - corners)
        bounds.append((functional.normalize(inward, dim=2, eps=1e-300) * corners).sum(2).amax(1))
    return torch.stack(bounds).amax(0)
