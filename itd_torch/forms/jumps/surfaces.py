"""Fits planes, spheres and cylinders to points on the jumps of a function.

Bisection locates those points to the last digits, so a surface either fits exactly or not at all.
Each is grown from a seed: it is fitted to the seed's nearest neighbours that face the same way, and
then again to all points that lie on it. In 2D the surfaces are lines and circles.

The work is small, and done on the CPU. Coordinates are from the middle of the solid's bounds, in
units of its size.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import where

#: A point lies on a surface if it is this near. A function that works in float32 is no sharper.
TOLERANCE = 2e-6
#: More surfaces than this are not looked for.
_MOST_SURFACES = 32
#: The search ends once this many seeds in a row have led to no surface.
_MOST_FAILURES = 8
#: The number of neighbours to which a surface is fitted first.
_NEIGHBOURS = 16
#: The least cosine between the normals of a seed and of its neighbours, if it is flat, and if not.
_FLAT, _CURVED = 0.999, 0.2
#: The angle by which a measured normal may be off.
_ASKEW = 0.02
#: A larger radius would take too many facets.
_LARGEST_RADIUS = 4


class Plane(NamedTuple):
    """Its inside is where normal . x < offset."""

    normal: Tensor
    offset: Tensor

    def distances(self, points: Tensor) -> Tensor:
        return points @ self.normal - self.offset


class Round(NamedTuple):
    """A cylinder about the line through `centre` along `axis`; or a sphere, if that is zero."""

    centre: Tensor
    radius: Tensor
    axis: Tensor

    def distances(self, points: Tensor) -> Tensor:
        arms = points - self.centre
        return (arms - (arms @ self.axis)[:, None] * self.axis).norm(dim=1) - self.radius


#: Its `distances` [N] from points [N, d] are negative inside.
Surface = Plane | Round


def _null_vector(columns: Tensor) -> Tensor:
    """The unit vector that the matrix [N, k] shrinks most."""
    square = functional.pad(columns, (0, 0, 0, max(0, columns.shape[1] - len(columns))))
    return torch.linalg.svd(square, full_matrices=False)[2][-1]


def _snapped(direction: Tensor) -> Tensor:
    """A unit vector without the components that are only noise."""
    return functional.normalize(direction * (direction.abs() > 10 * TOLERANCE), dim=0)


def _plane(points: Tensor) -> Surface:
    normal = _null_vector(points - points.mean(0))
    planes = (Plane(x, points.mean(0) @ x) for x in (_snapped(normal), normal))
    return min(planes, key=lambda x: max(float(x.distances(points).abs().max()), TOLERANCE / 4))


def _round(points: Tensor, axis: Tensor) -> Surface:
    """|x|^2 = 2 centre . x + constant is linear in its unknowns."""
    middle = points.mean(0)
    arms = points - middle - ((points - middle) @ axis)[:, None] * axis
    squares = arms.square().sum(1)
    centre = torch.linalg.pinv(2 * arms, rtol=1e-10) @ (squares - squares.mean())
    return Round(middle + centre, (arms - centre).norm(dim=1).mean(), axis)


def _sphere(points: Tensor) -> Surface:
    return _round(points, torch.zeros_like(points[0]))


def _cylinder(points: Tensor) -> Surface:
    """Its axis is the direction in which the best quadric does not curve."""
    arms = (points - points.mean(0)) / points.std(0).norm()
    rows, columns = torch.triu_indices(3, 3, device=points.device)
    terms = torch.cat([arms[:, rows] * arms[:, columns], arms], 1)
    upper = arms.new_zeros(3, 3).index_put((rows, columns), _null_vector(terms - terms.mean(0))[:6])
    return _round(points, _snapped(_null_vector(upper + upper.T)))


def _grown(
    fit: Callable[[Tensor], Surface], points: Tensor, first: Tensor, least: int
) -> Surface | None:
    """The surface through the points numbered `first` and all that it then leads to, if there is
    one. It takes at `least` so many."""
    chosen = first
    while len(chosen) >= least:
        surface = fit(points[chosen])
        is_on = surface.distances(points).abs() < TOLERANCE
        if not is_on[first].all():
            return None
        if is_on.sum() <= len(chosen):
            is_huge = isinstance(surface, Round) and surface.radius > _LARGEST_RADIUS
            return None if is_huge else surface
        chosen = where(is_on)
    return None


def fitted(points: Tensor, normals: Tensor, kinds: Tensor) -> list[Surface] | None:
    """Surfaces on which all the `points` [N, d] lie, or None if there are no few such.

    normals: [N, d], roughly those of the jumps, towards the higher value; zero if not known.
    kinds: [N, k], equal for points at which the function jumps between the same values.
    """
    dim, surfaces, failures = points.shape[1], list[Surface](), 0
    fits = [(_plane, _FLAT, dim), (_sphere, _CURVED, dim + 3), (_cylinder, _CURVED, 12)][:dim]
    while len(points):
        seeds = where(normals.any(1))
        if not len(seeds) or failures == _MOST_FAILURES or len(surfaces) == _MOST_SURFACES:
            return None
        # An irrational stride spreads the seeds over the points.
        seed = seeds[int((0.3 + 0.618034 * failures) % 1 * len(seeds))]
        chords = points - points[seed]
        lengths = chords.norm(dim=1)
        # On each of these surfaces, a chord is normal to the sum of the normals at its ends.
        is_alike = ((normals + normals[seed]) * chords).sum(1).abs() <= _ASKEW * lengths
        is_alike &= (kinds == kinds[seed]).all(1)
        order = lengths.argsort()
        cosines = (normals @ normals[seed] * is_alike)[order]
        tries = [_grown(f, points, order[cosines > c][:_NEIGHBOURS], n) for f, c, n in fits]
        if (cosines > _FLAT).sum() < dim:
            # The last layer of a stack may only graze a corner of the bounds.
            tries += [
                Plane(x.normal, points[seed] @ x.normal)
                for x in surfaces
                if isinstance(x, Plane) and (x.normal @ normals[seed]).abs() > 1 - _ASKEW**2
            ]
        # Any d points lie on a plane, so a curved surface that has more of them comes first.
        counted = [(x.distances(points).abs() < TOLERANCE, x) for x in tries if x is not None]
        if not counted:
            failures += 1
            continue
        is_on, surface = max(counted, key=lambda pair: int(pair[0].sum()))
        points, normals, kinds = points[~is_on], normals[~is_on], kinds[~is_on]
        surfaces, failures = [*surfaces, surface], 0
    return surfaces
