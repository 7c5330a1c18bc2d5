"""Tracing: the closed surface of any level set function within a box, as accurate as `tol` asks.

1. The level is sampled on a lattice. A root search puts a vertex on each of the lattice's edges
   that the boundary crosses, and the table of marching cubes joins them into facets.
2. Where a facet misses the boundary, a crease is sought and restored (see `sharpening`).
3. Vertices move until the facets lie as much outside the true surface as inside. That keeps the
   volume, which plain marching cubes does not.
4. The facets' error is estimated from the level at their centroids, and from the probes that they
   miss. If it is too large, all is repeated on a finer lattice.

A solver may name its own grid. The lattice then divides those cells, and each vertex stays on its
edge. Such a surface is fitted: every facet lies in one cell, so nothing has to be clipped. A solid
whose creases suffer too much from that is traced freely instead.

The solids of a batch are called its members. Those that need the same lattice are traced together.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..support.groups import runs
from ..support.indexing import extremes, lookup, medians, take, totals, where
from ..support.tensors import FLUSH, at_once
from ..surfaces.marching import march, node_points
from ..surfaces.surface import Facetting, Surface, area_normals
from .coverage import missed
from .levels import Levels
from .probes import Probes, value_and_gradient
from .sharpening import sharpened, within_step

#: The share of `tol` that the error of the facets may use up.
SHARE = 0.25
#: The number of random points from which probes of the true boundary are sought.
PROBES = 2000
#: The first lattice's cells along the longest side in 3D. In 2D it has twice as many.
_FIRST_CELLS = 32
#: The first fitted lattice may have this share of those cells.
_COARSER = 0.75
#: The steps of free lattices differ by whole powers of this ratio, so that members can share them.
_STEP_RATIO = 1.2
#: Members are marched together up to this many nodes in all, on a CPU.
_NODES_AT_ONCE = 1 << 20
#: A lattice has at most this many nodes for each facet that `Facetting.most` allows.
_NODES_PER_FACET = 12
#: The most iterations of the root search along an edge.
_ROOT_STEPS = 5
#: A centred facet's root mean square distance from the true surface, over the gap at its centroid
#: before centring. The surface is taken for a parabola.
_RMS_PER_GAP = 0.25
#: A crease is sought where a facet misses the boundary by this multiple of `tol` times the step.
_CREASE_GAP_PER_TOL = 2
#: However loose `tol` is, a crease is sought where a facet misses by this share of the step.
_LARGEST_UNSEARCHED_GAP = 0.04
#: The outer nodes lie this share of the box's size within its faces, which close the surface.
INSET = 0.2 * FLUSH


class _Lattice(NamedTuple):
    """One of the lattices that a solid may be traced on."""

    #: Its cells along each axis.
    counts: tuple[int, ...]
    #: Whether it divides the solver's cells.
    is_fitted: bool


def _ladder(sides: list[float], cells: tuple[int, ...] | None) -> list[_Lattice]:
    """Ever finer lattices over a box with these sides, which divide the `cells` if any are given.
    The last is too fine for any memory."""
    first = _FIRST_CELLS * (4 - len(sides))
    if cells is not None:
        # Few of these factors lie close together, so that members share their lattices.
        factors = sorted(k << power for power in range(24) for k in (1, 3))
        lattices = [_Lattice(tuple(k * n for n in cells), True) for k in factors]
        return [x for x in lattices if max(x.counts) >= _COARSER * first and min(x.counts) >= 4]
    steps = [max(sides) / first / _STEP_RATIO**rung for rung in range(90)]
    return [_Lattice(tuple(max(4, math.ceil(x / step)) for x in sides), False) for step in steps]


def _finer(
    ladder: list[_Lattice], tried: _Lattice, error_ratio: float, affordable: float
) -> _Lattice | None:
    """The lattice to go on with, after one whose error is `error_ratio` times too large. None if no
    finer one is within the `affordable` factor."""
    # The error falls as the step squared. Aim 5% finer than that asks, by a factor of 1.3 to 3.
    wanted = min(3, max(1.3, 1.05 * math.sqrt(error_ratio))) * max(tried.counts)
    finer = [x for x in ladder if 1 < max(x.counts) / max(tried.counts) <= affordable]
    return next((x for x in finer if max(x.counts) >= wanted), finer[-1] if finer else None)


def traced(
    levels: Levels,
    sample: Callable[[list[int], Sequence[Tensor]], Tensor],
    box: Tensor,
    probes: Probes,
    facettings: Sequence[Facetting],
) -> list[Surface]:
    """The surface of each member, refined until it is accurate enough or has too many facets.

    sample: maps some members' numbers and a lattice's axes to their levels [members, n1, ..., nd].
    box: [2, d], whose faces close the surfaces.
    probes: points on the true boundaries, which the facets must pass by.
    facettings: what is asked of each member's surface.
    """
    sides, dim, surfaces = (box[1] - box[0]).tolist(), box.shape[1], dict[int, Surface]()
    ladders = {False: _ladder(sides, None), True: _ladder(sides, facettings[0].cells)}
    pending = dict.fromkeys(range(levels.count), ladders[True][0])
    while pending:
        lattice = min(pending.values())
        nodes = math.prod(lattice.counts)
        waiting = [k for k, x in pending.items() if x == lattice]
        members = runs(waiting, at_once(_NODES_AT_ONCE, box) / nodes)[0]
        batch = _among(levels, probes, members)
        candidates = _on_lattice(*batch, partial(sample, members), box, lattice, facettings[0])
        for k, (surface, lost) in zip(members, candidates, strict=True):
            allowed, most = SHARE * facettings[k].tol, facettings[k].most
            error_ratio = surface.error / allowed
            if surface.roughness and len(surface.faces):
                roughest = facettings[k].roughness * abs(surface.measures.thickness)
                error_ratio = max(error_ratio, surface.roughness / roughest)
            affordable = min(
                (most / max(1, len(surface.faces))) ** (1 / (dim - 1)),
                (_NODES_PER_FACET * most / nodes) ** (1 / dim),
            )
            following = None
            # A finer lattice helps little where bevelled creases make most of the error.
            if error_ratio > 1 and lost > error_ratio * allowed / 2:
                following = next(x for x in ladders[False] if max(x.counts) >= max(lattice.counts))
            elif error_ratio > 1:
                # Free lattices lie closer together, so one may still fit in memory.
                tries = ladders[lattice.is_fitted], ladders[False]
                finer = (_finer(x, lattice, error_ratio, affordable) for x in tries)
                following = next(filter(None, finer), None)
            if following is None:
                surfaces[k] = surface
                del pending[k]
            else:
                pending[k] = following
    return [surfaces[k] for k in range(levels.count)]


def _among(levels: Levels, probes: Probes, members: list[int]) -> tuple[Levels, Probes]:
    """The levels and probes of these members alone, numbered anew from 0."""
    chosen = probes.members.new_tensor(members)
    ranks, is_chosen = lookup(chosen, probes.members)

    def function(points: Tensor, owners: Tensor | None) -> Tensor:
        assert owners is not None
        return levels.function(points, take(chosen, owners))

    return Levels(len(members), function), probes._replace(members=ranks).select(where(is_chosen))


def _on_lattice(
    levels: Levels,
    probes: Probes,
    sample: Callable[[Sequence[Tensor]], Tensor],
    box: Tensor,
    lattice: _Lattice,
    facetting: Facetting,
) -> list[tuple[Surface, float]]:
    """Each member's surface with its error estimate, and the part of that which is due to creases
    that a fitted lattice left bevelled.

    The members' lattices are stacked along the first axis, and marched as one.
    """
    size = float((box[1] - box[0]).max())
    inset, step, count = INSET * size, size / max(lattice.counts), levels.count
    axes = [
        torch.linspace(low, high, n + 1, dtype=box.dtype, device=box.device).clamp(
            low + inset, high - inset
        )
        for low, high, n in zip(*box.tolist(), lattice.counts, strict=True)
    ]
    # A layer of outside nodes on the box closes the surface where the solid reaches it.
    values = functional.pad(sample(axes), (1, 1) * len(axes), value=math.inf)
    axes = [torch.cat([low[None], x, high[None]]) for low, high, x in zip(*box, axes, strict=True)]
    inner, outer, faces = march(values.flatten(0, 1) < 0)
    owners, inside, outside = inner // values[0].numel(), *map(values.take, (inner, outer))
    starts, ends, on_zero_set = (
        node_points(inner, axes),
        node_points(outer, axes),
        outside < math.inf,
    )
    columns = (take(x, where(on_zero_set)) for x in (owners, starts, ends, inside, outside))
    # Each vertex lies this share of the way along its edge, from the node inside.
    shares = torch.ones_like(starts[:, 0]).masked_scatter_(on_zero_set, _roots(levels, *columns))
    surface = Surface(starts.lerp(ends, shares[:, None]), faces)
    slopes = medians(probes.slopes, probes.members, count, 1.0)

    def gaps_of(surface: Surface, owners: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """For the facets from `first` on: how far their centroids lie outside the boundary, and
        whether they are curved, which those on the box are not."""
        corners = take(surface.vertices, surface.faces[first:])
        is_flat = (corners < box[0] + 2 * inset).all(1) | (corners > box[1] - 2 * inset).all(1)
        curved = where(~is_flat.any(1))
        members = take(owners, take(surface.faces[first:, 0], curved))
        distances = levels(take(corners, curved).mean(1), members) / take(slopes, members)
        gaps = totals(distances.clamp(-step / 2, step / 2), curved, len(corners))
        return gaps, ~is_flat.any(1)

    gaps, is_curved = gaps_of(surface, owners, 0)
    # A vertex on the box stays there.
    is_movable = (surface.vertices > box[0] + 2 * inset) & (surface.vertices < box[1] - 2 * inset)
    normals = surface.at_vertices(area_normals(surface.corners) * is_curved[:, None])
    least_gap = min(_CREASE_GAP_PER_TOL * facetting.tol, _LARGEST_UNSEARCHED_GAP) * step
    is_suspect = surface.at_vertices((gaps.abs() > least_gap).long()) > 0
    suspects = where(is_suspect & on_zero_set & facetting.sharpens)
    # The finite differences span a thousandth of the lattice's step.
    level, points = levels.of(take(owners, suspects)), take(surface.vertices, suspects)
    normals[suspects] = value_and_gradient(level, points, 1e-3 * step)[1]
    normals = functional.normalize(normals * is_movable * facetting.sharpens, dim=1, eps=1e-300)
    sought = totals(take(normals, suspects), suspects, len(normals))
    surface, owners, kept, lost = sharpened(
        surface, owners, sought, levels, step, axes if lattice.is_fitted else None
    )
    surface.vertices = surface.vertices.clamp(box[0], box[1])
    gaps, is_curved = (
        torch.cat([take(old, kept), new])
        for old, new in zip((gaps, is_curved), gaps_of(surface, owners, len(kept)), strict=True)
    )
    estimates = misfits(surface, gaps, owners, count)
    normals = functional.pad(normals, (0, 0, 0, len(surface.vertices) - len(normals)))
    moved = centred(surface, normals, gaps, is_curved).clamp(box[0], box[1])
    if lattice.is_fitted:
        # A vertex slides along its edge instead, as far as takes it to the same tangent plane.
        old, rows = surface.vertices, slice(len(shares))
        rises = ((ends - starts) * normals[rows]).sum(1)
        slides = ((moved - old) * normals)[rows].sum(1) / rises.where(rises > 0, math.inf)
        shares = within_step(shares + slides).where(on_zero_set, 1)
        moved = torch.cat([starts.lerp(ends, shares[:, None]), old[len(shares) :]])
        surface.lattice = lattice.counts
    surface.vertices = moved
    surfaces, losses = surface.separated(owners, count), []
    results = surfaces, estimates, missed(surface, owners, count, probes, step), lost.tolist()
    for member, (deviation, roughness, error), share, area in zip(*results, strict=True):
        member.deviation, member.roughness = deviation, roughness
        member.missed = share if len(member.faces) else 1.0
        losses.append(area and area / member.measures.area)
        member.error = error + 2 * member.missed + losses[-1]
    return list(zip(surfaces, losses, strict=True))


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
    """[N]: the share of the way from points `inner` to `outer` [N, d] at which the level is zero.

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
    return within_step(share)
