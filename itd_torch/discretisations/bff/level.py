"""The level set s and other given functions, sampled on the grid in full or in Tucker form.

The sampled level set is in the grid's units, and matters only within a few cells of the boundary.
A signed distance that is sampled in full is kept as it is. A network's output is replaced by the
distance from its roots (see `distances`). Any other level set is scaled to a slope of about 1 at
the boundary, and flattened further from it: s becomes 3 tanh(s / 3).

A member is one solid of a batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.levels import Levels
from geometry_models.core.sampling import sample_everywhere
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import medians, numbers, take, where
from geometry_models.support.tensors import CHUNK, along, trailing, uniform

from ...errors import UnresolvedError
from ...fields.grid import Grid, Sampled, centres
from ...linalg.lowrank.arrays import Dense, Tucker, unravel
from ...linalg.lowrank.cross import Cross
from .distances import Roots, distances, find_roots

#: A flattened level set tends to this many cells, inside and outside.
_PLATEAU = 3.0
#: A distance from roots ends at this many cells, where Phi is within 1% of 1.
_REACH = 2.0
#: A sampled function is cross-approximated to this share of the tolerance.
_SAMPLING_SHARE = 0.15
#: A sample that lies less than this many cells outside the solid may have solid beside it.
_NEAR = 0.3


@dataclass(frozen=True)
class LowRank:
    """The settings of cross approximation for one geometry and grid."""

    #: [L, 2, d] in box coordinates: the bounds of small parts, which random fibres could miss.
    landmarks: Tensor
    max_rank: int
    tol: float


@dataclass
class Outline:
    """The boundaries of a stack of solids, on a grid of samples with one more layer all round."""

    roots: Roots
    #: [B, n0 + 2, n1 + 2, ...]: the samples in the solid.
    inside: Tensor
    #: The spacing of the samples along each axis, in the grid's units.
    steps: list[float]

    def distances(self) -> Tensor:
        """[B, n0, n1, ...]: the level sets."""
        values = distances(self.roots, self.inside, self.steps, _REACH)
        return trailing(values, [slice(1, -1)] * len(self.steps))

    def each(self) -> list["Outline"]:
        """A stack of one for each member."""
        members = self.roots.nodes[:, 0]
        sizes = members.bincount(minlength=len(self.inside)).tolist()
        roots = self.roots._replace(nodes=functional.pad(self.roots.nodes[:, 1:], (1, 0)))
        parts = zip(self.inside.split(1), *(x.split(sizes) for x in roots), strict=True)
        return [Outline(Roots(*columns), inside, self.steps) for inside, *columns in parts]

    @staticmethod
    def stack(outlines: Sequence["Outline"]) -> "Outline":
        """The reverse of `each`."""
        roots = Roots(*map(torch.cat, zip(*(x.roots for x in outlines), strict=True)))
        sizes = roots.axes.new_tensor([len(x.roots.axes) for x in outlines])
        roots.nodes[:, 0] = torch.repeat_interleave(sizes, output_size=len(roots.axes))
        return Outline(roots, torch.cat([x.inside for x in outlines]), outlines[0].steps)


class Mapping(NamedTuple):
    """Takes values of a geometry's own level set to those of the sampled one."""

    scale: float | Tensor
    is_flattened: bool

    def __call__(self, values: Tensor) -> Tensor:
        if not self.is_flattened:
            return values * self.scale
        return _PLATEAU * torch.tanh(values * (self.scale / _PLATEAU))


@dataclass
class Level:
    """The sampled level set of one solid."""

    field: Sampled
    #: What the field was made from: a map of the geometry's own level set, or the roots of that.
    origin: Mapping | Outline


def sampling_bytes(samples: int, itemsize: int) -> tuple[float, float]:
    """The memory of so many samples, and of the three float64 arrays that they pass through."""
    return samples * itemsize, 3 * samples * torch.float64.itemsize


def sample_axes(grid: Grid, per_cell: int) -> list[Tensor]:
    """For each axis, the coordinates of the samples in the world."""
    return grid.world_axes(grid.centres(per_cell))


def needs_roots(solid: Solid) -> bool:
    """Whether a level set is too uneven to interpolate, as a network's is. A formula is smooth, and
    a scan is linear between its voxels."""
    return solid.is_costly and not solid.is_distance and solid.voxel is None


def wider_axes(grid: Grid, per_cell: int) -> list[Tensor]:
    """`sample_axes` with one more sample at each end, for a boundary just within the box."""
    counts = (n * per_cell for n in grid.cells)
    return grid.world_axes([(numbers(n + 2, grid.box).double() - 0.5) / n for n in counts])


def sample_levels(family: Family, grid: Grid, per_cell: int, dtype: torch.dtype) -> list[Level]:
    """Sample the level sets of some solids of one kind in full."""
    solid, steps = family.members[0], grid.steps(per_cell).tolist()
    origins: list[Mapping | Outline]
    if needs_roots(solid):
        values = family.sample(axes := wider_axes(grid, per_cell), 0.0)
        outline = Outline(find_roots(family.levels, values, axes), values < 0, steps)
        values, origins = outline.distances(), [*outline.each()]
    else:
        values = family.sample(sample_axes(grid, per_cell), 2 * grid.unit).div_(grid.unit)
        origins = [Mapping(1 / grid.unit, False)] * len(values)
        if not solid.is_distance:
            slopes = _boundary_slopes(values, steps)
            origins = [Mapping(1 / (x * grid.unit), True) for x in slopes.tolist()]
            values = Mapping(along(1 / slopes, 0, values.ndim), True)(values)
    if not (values.flatten(1) < 0).any(1).all():
        raise UnresolvedError("No node of the grid lies in the solid")
    # Each is copied out of the stack, so that one solution does not keep all of them alive.
    copies = (x.to(dtype, copy=len(values) > 1).contiguous() for x in values)
    return [
        Level(Sampled(Dense(x), tuple(x.shape)), origin)
        for x, origin in zip(copies, origins, strict=True)
    ]


def _boundary_slopes(values: Tensor, steps: list[float]) -> Tensor:
    """[B]: the typical slope at the boundary of each level set, from samples [B, n0, n1, ...] that
    lie `steps` apart. It is the median over some of the pairs of samples that straddle it."""
    # The stride leaves about 200,000 samples along each axis.
    stride = max(1, round((values[0].numel() / 2e5) ** (1 / (len(steps) - 1))))
    slopes, members = [], []
    for axis, step in enumerate(steps, 1):
        lines = values.movedim(axis, 1)[:, :, *[slice(None, None, stride)] * (len(steps) - 1)]
        at = ((lines[:, 1:] < 0) != (lines[:, :-1] < 0)).nonzero(as_tuple=True)
        slopes.append((lines[:, 1:][at] - lines[at]).abs() / step)
        members.append(at[0])
    # The axes meet the boundary at all angles; the median cosine among them is near 0.8.
    return medians(torch.cat(slopes), torch.cat(members), len(values), 0.8) / 0.8


def sample_function(
    function: Callable[[Tensor], Tensor],
    grid: Grid,
    per_cell: int,
    dtype: torch.dtype,
    low_rank: LowRank | None,
) -> Sampled:
    """Sample a function of points [N, d]: in full, or with `low_rank` by cross approximation."""
    axes = sample_axes(grid, per_cell)
    shape = tuple(map(len, axes))
    if low_rank is None:
        return Sampled(Dense(sample_everywhere(Levels.each([function]), axes)[0].to(dtype)), shape)

    def evaluate(index: list[Tensor], _: int | None) -> list[Tensor]:
        points = torch.stack(torch.broadcast_tensors(*map(torch.take, axes, index)), -1)
        return [function(points.flatten(0, -2)).reshape(points.shape[:-1])]

    cross = Cross(evaluate, shape, low_rank.landmarks, low_rank.max_rank)
    (tucker,), _ = cross.approximate([_SAMPLING_SHARE * low_rank.tol])
    return Sampled(Tucker(tucker.core.to(dtype), [f.to(dtype) for f in tucker.factors]), shape)


def cross_level(
    solid: Solid, grid: Grid, per_cell: int, dtype: torch.dtype, low_rank: LowRank
) -> Level:
    """A level set by cross approximation. Even a signed distance is flattened, since its kinks far
    from the boundary would only cost rank."""
    mapping = Mapping(1 / grid.unit, True)

    def level(points: Tensor) -> Tensor:
        return mapping(torch.cat([solid.level(part) for part in points.split(CHUNK)]))

    return Level(sample_function(level, grid, per_cell, dtype, low_rank), mapping)


def active_cells(level: Sampled, cells: Sequence[int]) -> Tensor:
    """A mask of the cells where the interpolated level set, or any of a stack, may be negative."""
    is_near = (level.array.full().detach() < 2 * _NEAR).view(-1, *level.shape).any(0)
    for axis, count in enumerate(cells):
        is_near = is_near.unflatten(axis, (count, -1)).any(axis + 1)
    return is_near


def interior_places(level: Sampled, count: int) -> Tensor:
    """[B, count, d]: random box coordinates within each solid of a stack.

    If fewer are found, they are repeated. If none is, it raises `UnresolvedError`.
    """
    array, dim = level.array, len(level.shape)
    if isinstance(array, Dense):
        places, is_inside = _near_samples(level, 2 * count, are_moved=True)
        # In a solid of specks, most places near a sample are void. Its samples themselves serve.
        if (is_rare := is_inside.sum(1) < count // 8).any():
            samples, is_sample_inside = _near_samples(level, 2 * count, are_moved=False)
            places = samples.where(is_rare[:, None, None], places)
            is_inside = is_sample_inside.where(is_rare[:, None], is_inside)
    else:
        inside, tried = array.factors[0].new_zeros(0, dim, dtype=torch.float64), 0
        # Random places are drawn until enough are inside, or 64 times as many were tried.
        while len(inside) < count and tried < 64 * count:
            places = uniform(math.ceil(1.5 * count), dim, seed=5 + tried, like=inside)
            inside = torch.cat([inside, places[level.at(places) < 0]])
            tried += len(places)
        places, is_inside = inside[None], inside.new_ones(1, len(inside), dtype=torch.bool)
    if not is_inside.any(1).all():
        raise UnresolvedError("Next to nothing of the solid is seen on the grid")
    order = (~is_inside).byte().argsort(dim=1, stable=True)
    picks = order.gather(1, numbers(count, order) % is_inside.sum(1, keepdim=True))
    return places.gather(1, picks[..., None].expand(-1, -1, dim))


def _near_samples(level: Sampled, count: int, are_moved: bool) -> tuple[Tensor, Tensor]:
    """Places [B, count, d] at random samples in each solid, and whether each is inside [B, count].

    If they `are_moved`, each lies anywhere in its sample's box, and samples just outside count too.
    """
    values, dim = level.array.full().detach(), len(level.shape)
    is_near = (values < (_NEAR if are_moved else 0)).view(level.members, -1)
    near, sizes = where(is_near.flatten()), is_near.sum(1, keepdim=True)
    random = uniform(count, dim + 1, seed=4, like=values.new_zeros((), dtype=torch.float64))
    # One pick from each equal share of the samples covers the solid evenly. They are shuffled,
    # since only the first are used.
    shares = centres(count, random) + (random[:, -1] - 0.5) / count
    order = random[:, 0].mul(97).frac().argsort()
    picks = sizes.cumsum(0) - sizes + (take(shares, order) * sizes).long()
    index = unravel(take(functional.pad(near, (0, 1)), picks.flatten()), level.shape)
    offsets = take(random[:, :dim], order) if are_moved else 0.5
    places = (index.view(-1, count, dim).double() + offsets) / random.new_tensor(level.shape)
    members = numbers(len(places), near).repeat_interleave(count)
    return places, level.at(places.flatten(0, 1).to(values), members).view(-1, count) < 0
