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
from functools import partial, reduce
from typing import NamedTuple

import torch
from scipy.spatial import ConvexHull
from torch import Tensor
from torch.nn import functional

from geometry_models import Box, Cylinder, Geometry, Mesh, Polygon, Sphere
from geometry_models.support.indexing import take, where

from ..quantities import raw_values
from ..weak_form import Datum
from .scan import Scan, finite_values
from .segments import normals
from .surfaces import TOLERANCE, Plane, Round, Surface, fitted

#: The most distinct values that a function may have.
_MOST_VALUES = 16
#: The most regions, beside the rest.
_MOST_REGIONS = 16
#: Regions reach this share of the solid's size past its bounds.
_MARGIN = 0.1
#: The halvings by which a normal is measured.
_BISECTIONS = 16
#: Coordinates are rounded to this many digits of the solid's size, so that a jump at a round number
#: lies exactly on a face or a plane of the grid that is there too.
_DIGITS = 8


class Recognised(NamedTuple):
    """Functions as values by region."""

    #: The last is None, which stands for the rest.
    regions: list[Geometry | None]
    values: Tensor  # [regions, F]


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


def _cells(surfaces: list[Surface], points: Tensor, values: Tensor) -> tuple[Tensor, Tensor] | None:
    """The cells, from the largest to the smallest: whether each is inside each surface [C, K], and
    its values [C, F]. None if the `points` [N, d] of one cell differ in their `values` [N, F]."""
    keys, is_clear = torch.zeros_like(points[:, 0], dtype=torch.long), values.isfinite().all(1)
    for k, surface in enumerate(surfaces):
        distances = type(surface)(*(x.to(points) for x in surface)).distances(points)
        keys.add_(distances < 0, alpha=1 << k)
        is_clear &= distances.abs() > 2 * TOLERANCE
    # Neighbours in a row are mostly alike, so only the first of each run is looked at.
    keys, values = keys[is_clear], values[is_clear]
    starts = where(functional.pad((keys.diff() != 0) | values.diff(dim=0).any(1), (1, 0), value=1))
    lengths = starts.diff(append=starts.new_tensor([len(keys)]))
    values, (keys, cells) = take(values, starts), take(keys, starts).unique(return_inverse=True)
    of_cells = values.new_zeros(len(keys), values.shape[1]).index_copy(0, cells, values)
    if (take(of_cells, cells) != values).any():
        return None
    order = cells.bincount(lengths).argsort(descending=True, stable=True)
    bits = keys[:, None] >> keys.new_tensor(range(len(surfaces))) & 1
    return (bits > 0)[order].cpu(), of_cells[order].cpu()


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
    frame, columns = _Frame(bounds), []
    for datum, scan in zip(data, scans, strict=True):
        jumps, known = scan.jumps, scan.values[scan.values.isfinite()]
        if len(scan.flanks) or len(known.unique_consecutive().unique()) > _MOST_VALUES:
            return None
        ends = torch.cat([jumps.at_near, jumps.at_far], 1)
        towards = normals(partial(finite_values, datum), jumps, reach, _BISECTIONS)
        columns.append((frame.local(jumps.middles), towards * ends.diff().sign(), ends.sort()[0]))
    places, directions, kinds = (torch.cat(x).cpu() for x in zip(*columns, strict=True))
    if not (surfaces := fitted(places, directions, kinds)):
        return None
    points = max((x.points for x in scans), key=len)
    values = [
        x.values if len(x.points) == len(points) else raw_values(function, points, name)
        for (function, name), x in zip(data, scans, strict=True)
    ]
    if (cells := _cells(surfaces, frame.local(points), torch.stack(values, 1))) is None:
        return None
    are_inside, of_cells = cells
    covers = [*itertools.islice(_covers(*cells), _MOST_REGIONS + 1)]
    if not 0 < len(covers) <= _MOST_REGIONS:
        return None
    regions = [
        frame.geometry([(surfaces[k], bool(are_inside[cell, k])) for k in where(is_used).tolist()])
        for cell, is_used in covers
    ]
    return Recognised([*regions, None], of_cells[[*(cell for cell, _ in covers), 0]])
