"""Recognises piecewise constant functions whose jumps lie on a few planes, spheres and cylinders.

Such functions are just materials by region, written another way. As regions they get unknowns of
their own, and a layer is then exact however thin it is.

1. `surfaces` fits the points on the jumps.
2. Each point of the scan's lattice lies on one side of each surface. Points on the same sides must
   have the same values; otherwise the functions are not recognised.
3. A region is the intersection of as few of those sides as will do. As with a user's regions, a
   point belongs to the first that holds it.

Shapes: K surfaces, F functions, and C cells into which the surfaces divide the bounds.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from scipy.spatial import ConvexHull
from torch import Tensor
from torch.nn import functional

from geometry_models import Box, Cylinder, Geometry, Mesh, Polygon, Sphere
from geometry_models.support.indexing import any_of, numbers, take, totals, where

from ..quantities import raw_values
from ..weak_form import Datum
from .scan import Scan, finite_values
from .segments import Segments, normals
from .surfaces import TOLERANCE, Plane, Round, Surface, fitted

#: The most regions, beside the rest.
_MOST_REGIONS = 16
#: Regions reach this share of the solid's size past its bounds.
_MARGIN = 0.1
#: The halvings by which a normal is measured.
_BISECTIONS = 16
#: The most times that surfaces are fitted, and the most further jumps that a new try is given.
_ROUNDS, _MOST_PAIRS = 3, 1024
#: An irrational factor, whose powers keep the functions of a mixture apart.
_GOLDEN = 0.6180339887
#: Coordinates are rounded to this many digits of the solid's size, so that a jump at a round number
#: lies exactly on a face or a plane of the grid that is there too.
_DIGITS = 8


class Recognised(NamedTuple):
    """Functions as values by region."""

    #: The last is None, which stands for the rest.
    regions: list[Geometry | None]
    values: Tensor  # [regions, F]
    #: [C, d]: a point in each cell, so that all values are taken at one of them.
    points: Tensor


class _Frame:
    """The coordinates that `surfaces` works in, and the way back to geometries."""

    def __init__(self, bounds: Tensor) -> None:
        bounds = bounds.cpu()
        self.middle, self.size = bounds.mean(0), float(bounds.diff(dim=0).max())
        self.reach = bounds.diff(dim=0)[0] / (2 * self.size) + _MARGIN

    def local(self, points: Tensor) -> Tensor:
        return (points - self.middle.to(points)) / self.size

    def _rounded(self, lengths: Tensor) -> Tensor:
        return lengths.round(decimals=_DIGITS - math.ceil(math.log10(self.size)))

    def _world(self, points: Tensor) -> Tensor:
        return self._rounded(self.middle + self.size * points)

    def _polytope(self, planes: list[Plane]) -> Geometry:
        """What lies inside all the planes, and near the solid."""
        dim, axes = len(self.reach), torch.ones_like(self.reach).diag()
        normals = torch.cat([axes, -axes, *(x.normal[None] for x in planes)])
        offsets = torch.cat([self.reach, self.reach, *(x.offset[None] for x in planes)])
        meeting = offsets.new_tensor([*itertools.combinations(range(len(offsets)), dim)]).long()
        meeting = meeting[torch.linalg.det(normals[meeting]).abs() > 10 * TOLERANCE]
        corners = torch.linalg.solve(normals[meeting], offsets[meeting][..., None])[..., 0]
        corners = corners[(corners @ normals.T < offsets + 1e-12).all(1)]
        if ((normals != 0).sum(1) == 1).all():
            return Box(self._world(corners.amin(0)), self._world(corners.amax(0)))
        hull = ConvexHull(corners.numpy())
        corners = self.middle + self.size * corners
        if dim == 2:
            return Polygon(corners[hull.vertices])
        used, faces = torch.from_numpy(hull.simplices).long().unique(return_inverse=True)
        a, b, c = corners[used][faces].unbind(1)
        outward = torch.from_numpy(hull.equations[:, :3])
        is_flipped = (torch.linalg.cross(b - a, c - a) * outward).sum(1, keepdim=True) < 0
        return Mesh(corners[used], faces.flip(1).where(is_flipped, faces))

    def _round(self, surface: Round) -> Geometry:
        centre, radius = surface.centre, self._rounded(self.size * surface.radius)
        if not surface.axis.any():
            return Sphere(self._world(centre), radius)
        centre = centre - (centre @ surface.axis) * surface.axis
        half = (self.reach @ surface.axis.abs() + _MARGIN) * surface.axis
        return Cylinder(self._world(centre - half), self._world(centre + half), radius)

    def geometry(self, sides: list[tuple[Surface, bool]]) -> Geometry:
        """What lies inside each of some surfaces, or where its flag is False, outside."""
        planes = [x if is_in else Plane(-x[0], -x[1]) for x, is_in in sides if isinstance(x, Plane)]
        within, without = (
            [self._round(x) for x, is_in in sides if isinstance(x, Round) and is_in == wanted]
            for wanted in (True, False)
        )
        if planes or not within:
            within.append(self._polytope(planes))
        return reduce(Geometry.__sub__, without, reduce(Geometry.__and__, within))


def _keys(surfaces: list[Surface], points: Tensor) -> Tensor:
    """[N]: bit k says whether each of the points [N, d] is inside surface k. It is -1 on any."""
    keys, is_on = torch.zeros_like(points[:, 0], dtype=torch.long), points.new_zeros(1) > 0
    for k, surface in enumerate(surfaces):
        distances = type(surface)(*(x.to(points) for x in surface)).distances(points)
        keys.add_(distances < 0, alpha=1 << k)
        is_on = is_on | (distances.abs() < 2 * TOLERANCE)
    return keys.masked_fill(is_on, -1)


def _cells(keys: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """From N points with their `keys`, and `labels` that stand for their values: the number of one
    point in each cell [C], from the largest cell on; and pairs [P, 2] of points that lie in one
    cell and yet differ."""
    # Neighbours in a row are mostly alike, so only the first of each run is looked at.
    starts = where(functional.pad((keys.diff() != 0) | (labels.diff() != 0), (1, 0), value=1))
    lengths = starts.diff(append=starts.new_tensor([len(keys)]))
    is_clear = (take(keys, starts) >= 0) & take(labels, starts).isfinite()
    starts, lengths = starts[is_clear], lengths[is_clear]
    distinct, cells = take(keys, starts).unique(return_inverse=True)
    first = take(starts, any_of(cells, len(distinct)))
    starts = take(starts, cells.argsort(stable=True))
    pairs = torch.stack([starts[:-1], starts[1:]], 1)
    pairs = pairs[take(keys, pairs).diff()[:, 0] == 0]
    order = totals(lengths, cells, len(distinct)).argsort(descending=True, stable=True)
    return take(first, order), pairs[take(labels, pairs).diff()[:, 0] != 0]


def _covers(are_inside: Tensor, values: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Regions for all cells that differ from the first: for each a cell that it holds, and the
    surfaces [K] on whose sides it agrees with that cell."""
    is_left = torch.ones_like(are_inside[:, 0])
    while len(wanted := where(is_left & (values != values[0]).any(1))):
        cell = int(wanted[0])
        differs = are_inside != are_inside[cell]
        barred = differs[is_left & (values != values[cell]).any(1)]
        is_used = torch.ones_like(differs[0])
        # Surfaces that keep out few cells are dropped first.
        for k in barred.sum(0).argsort(stable=True).tolist():
            is_used[k] = False
            is_used[k] = not (barred & is_used).any(1).all()
        yield cell, is_used
        is_left &= (differs & is_used).any(1)


@torch.no_grad()
def recognised(
    data: Sequence[Datum], scans: Sequence[Scan], reach: float, bounds: Tensor
) -> Recognised | None:
    """The functions `data` as values by region within the `bounds` [2, d], if they are that. No two
    of their jumps should lie within `reach` of each other, but at edges."""
    frame, points = _Frame(bounds), max((x.points for x in scans), key=len)
    columns = [
        x.values if len(x.points) == len(points) else raw_values(function, points, name)
        for (function, name), x in zip(data, scans, strict=True)
    ]
    # One mixture of the functions jumps wherever any of them does.
    factors = [_GOLDEN**k / x.nan_to_num(0).abs().max() for k, x in enumerate(columns)]

    def mixture(points: Tensor) -> Tensor:
        return torch.stack(
            [f * finite_values(x, points) for f, x in zip(factors, data, strict=True)]
        ).sum(0)

    labels = torch.stack([f * x for f, x in zip(factors, columns, strict=True)]).sum(0)
    ends = [(x.jumps.near, x.jumps.far) for x in scans]
    for _ in range(_ROUNDS):
        jumps = Segments.of(mixture, *map(torch.cat, zip(*ends, strict=True)))
        sides = torch.cat([jumps.at_near, jumps.at_far], 1)
        towards = normals(mixture, jumps, reach, _BISECTIONS) * sides.diff().sign()
        surfaces = fitted(frame.local(jumps.middles).cpu(), towards.cpu(), sides.sort()[0].cpu())
        if not surfaces:
            return None
        keys = _keys(surfaces, frame.local(points))
        cells, pairs = _cells(keys, labels)
        if not len(pairs):
            are_inside = (take(keys, cells)[:, None] >> numbers(len(surfaces), keys) & 1) > 0
            values = torch.stack([take(x, cells) for x in columns], 1)
            return _as_regions(frame, surfaces, are_inside.cpu(), values.cpu(), take(points, cells))
        # The scan keeps only some of its jumps, which may leave out a small face or a slight jump.
        near, far = take(points, pairs[:: 1 + len(pairs) // _MOST_PAIRS]).unbind(1)
        more = Segments.of(mixture, near, far).bisected(mixture, 2 * _BISECTIONS)
        ends.append((more.near[more.changes > 0], more.far[more.changes > 0]))
    return None


def _as_regions(
    frame: _Frame, surfaces: list[Surface], are_inside: Tensor, values: Tensor, points: Tensor
) -> Recognised | None:
    """The regions of cells that `are_inside` [C, K] the surfaces, with these `values` [C, F]."""
    covers = [*itertools.islice(_covers(are_inside, values), _MOST_REGIONS + 1)]
    if not 0 < len(covers) <= _MOST_REGIONS:
        return None
    regions = [
        frame.geometry([(surfaces[k], bool(are_inside[cell, k])) for k in where(is_used).tolist()])
        for cell, is_used in covers
    ]
    return Recognised([*regions, None], values[[*(cell for cell, _ in covers), 0]], points)
