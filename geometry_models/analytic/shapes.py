"""Balls, cylinders, boxes and polygons, with exact signed distances and facets of their own.

Their parameters may be tensors that require gradients.
"""

import copy
import math
from typing import Any

import manifold3d
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.geometry import Geometry, corners
from ..core.tracing import centred, misfits
from ..support.errors import GeometryError
from ..support.tensors import FLUSH, clamped, finite, vector
from ..surfaces.booleans import from_manifold, outline
from ..surfaces.surface import Facetting, Surface
from ..surfaces.triangles import unit

#: The share of `tol` that the facets of a round surface may use up.
_ROUND_SHARE = 0.15


class Sphere(Geometry):
    """A ball, or a disc in 2D.

    center: [2] or [3], which sets the dimension.
    radius: a positive length, in the same unit.

    Either may be a tensor that requires a gradient.

    >>> gm.Sphere([0, 0, 0], 2)([[0, 0, 0], [3, 0, 0]]).tolist()
    [-2.0, 1.0]
    """

    def __init__(self, center: Any, radius: Any) -> None:
        self.center = vector(center, "Sphere's center")
        self.radius = finite(radius, "Sphere's radius")
        if self.radius.numel() != 1 or not self.radius > 0:
            raise GeometryError(f"Sphere's radius must be one positive number, not {radius!r}.")

    @property
    def bounds(self) -> Tensor:
        center, radius = self.center.cpu().double(), self.radius.cpu().reshape(())
        return corners(center - radius, center + radius)

    def _level(self, points: Tensor) -> Tensor:
        return (points - self.center.to(points)).norm(dim=1) - self.radius.to(points).reshape(())

    def _surface(self, facetting: Facetting) -> Surface:
        count = _sides(facetting, self.dim)
        if self.dim == 2:
            angles = 2 * math.pi * np.arange(4 * count) / (4 * count)
            points, faces = outline(np.c_[np.cos(angles), np.sin(angles)])
        else:
            points, faces = from_manifold(manifold3d.Manifold.sphere(1.0, count))
        ball = _as_surface(points, faces, facetting)
        gaps = ball.corners.mean(1).norm(dim=1) - 1
        owners = torch.zeros_like(ball.vertices[:, 0], dtype=torch.long)
        ball.vertices = centred(ball, ball.vertices, gaps, torch.ones_like(gaps))
        ((ball.deviation, ball.roughness, ball.error),) = misfits(ball, gaps, owners, 1)
        radius = float(self.radius.detach())
        ball.vertices = self.center.detach().to(gaps) + radius * ball.vertices
        ball.deviation, ball.roughness = radius * ball.deviation, radius * ball.roughness
        return ball


class Cylinder(Geometry):
    """A solid circular cylinder in 3D, with flat ends.

    start, end: [3], the centres of the two ends.
    radius: a positive length, in the same unit.

    Any of them may be a tensor that requires a gradient.

    >>> pin = gm.Cylinder([0, 0, 0], [0, 0, 4], radius=1)
    >>> pin.bounds.tolist()[1], pin([[0, 0, 2]]).tolist()
    ([1.0, 1.0, 4.0], [-1.0])
    """

    def __init__(self, start: Any, end: Any, radius: Any) -> None:
        self.start, self.end = vector(start, "Cylinder's start"), vector(end, "Cylinder's end")
        self.radius = finite(radius, "Cylinder's radius")
        if {len(self.start), len(self.end)} != {3} or (self.start.cpu() == self.end.cpu()).all():
            raise GeometryError("Cylinder's start and end must be two different points in 3D.")
        if self.radius.numel() != 1 or not self.radius > 0:
            raise GeometryError(f"Cylinder's radius must be one positive number, not {radius!r}.")

    @property
    def bounds(self) -> Tensor:
        start, end = corners(self.start, self.end)
        across = (end - start).square() / (end - start).square().sum()
        reach = self.radius.cpu().reshape(()) * (1 - across).clamp_min(1e-300).sqrt()
        return corners(start.minimum(end) - reach, start.maximum(end) + reach)

    def _level(self, points: Tensor) -> Tensor:
        start, end = self.start.to(points), self.end.to(points)
        arms, length = points - (start + end) / 2, (end - start).norm()
        heights = arms @ (end - start) / length
        radii = (arms - heights[:, None] * (end - start) / length).norm(dim=1)
        beyond = torch.stack(
            [radii - self.radius.to(points).reshape(()), heights.abs() - length / 2], 1
        )
        return _distance(beyond)

    def _surface(self, facetting: Facetting) -> Surface:
        count = 4 * math.ceil(_sides(facetting, 2) / 4)
        angle, radius = 2 * math.pi / count, float(self.radius.detach())
        start, end = corners(self.start, self.end).detach().numpy()
        axis = unit(end - start)
        first = unit(np.cross(axis, np.eye(3)[np.abs(axis).argmin()]))
        # The radius is widened so that the polygon has the circle's area.
        across = (
            radius * math.sqrt(angle / math.sin(angle)) * np.stack([first, np.cross(axis, first)])
        )
        points, faces = from_manifold(manifold3d.Manifold.cylinder(1.0, 1.0, 1.0, count))
        surface = _as_surface(start + points @ np.vstack([across, end - start]), faces, facetting)
        # How far the flat sides lie from the circle, and the relative error of their area.
        surface.deviation, surface.error = radius * angle**2 / 12, angle**2 / 24
        return surface

    def _within(self, box: Tensor) -> "Cylinder":
        ends, box = corners(self.start, self.end), box.detach().cpu()
        size, axis = (box[1] - box[0]).max(), (ends[1] - ends[0]).detach()
        if (axis != 0).sum() > 1:
            return self
        is_flush = ((ends <= box[0] + FLUSH * size) | (ends >= box[1] - FLUSH * size))[:, axis != 0]
        opened, away = copy.copy(self), 2 * size * axis.sign()
        opened.start, opened.end = ends + is_flush * torch.stack([-away, away])
        return opened


def _sides(facetting: Facetting, dim: int) -> int:
    """The number of flat sides that a circle needs for `facetting.tol`.

    Sides that each span the angle a, and keep the volume, get the surface area wrong by a^2 / 24.
    """
    count = math.ceil(2 * math.pi / math.sqrt(24 * _ROUND_SHARE * facetting.tol))
    # At least 24 sides; beyond that, no more than the limit on facets allows.
    return max(24, min(count, int(facetting.most ** (1 / (dim - 1)))))


def _as_surface(vertices: NDArray, faces: NDArray, facetting: Facetting) -> Surface:
    points, corners = (torch.from_numpy(x).to(facetting.device) for x in (vertices, faces))
    return Surface(points, corners)


def box_distance(points: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """[N]: the signed distance of points [N, d] from the box between `lower` and `upper`."""
    beyond = torch.maximum(lower.to(points) - points, points - upper.to(points))
    return _distance(beyond)


def _distance(beyond: Tensor) -> Tensor:
    """[N]: the signed distance, from how far points lie past k perpendicular faces, [N, k]."""
    return beyond.relu().norm(dim=1) + clamped(beyond.amax(1), high=0)


class Box(Geometry):
    """A box along the axes, or a rectangle in 2D.

    lower, upper: [2] or [3], opposite corners, with `lower` below `upper` on each axis.

    Either may be a tensor that requires a gradient.

    >>> gm.Box([0, 0], [4, 2])([[2, 1], [5, 1]]).tolist()
    [-1.0, 1.0]
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = vector(lower, "lower"), vector(upper, "upper")
        if self.lower.shape != self.upper.shape or not (self.lower.cpu() < self.upper.cpu()).all():
            raise GeometryError(
                f"lower {self.lower.tolist()} must be below upper {self.upper.tolist()} on each "
                "axis."
            )

    @property
    def bounds(self) -> Tensor:
        return corners(self.lower, self.upper)

    def _level(self, points: Tensor) -> Tensor:
        return box_distance(points, self.lower, self.upper)

    def _surface(self, facetting: Facetting) -> Surface:
        lower, upper = self.bounds.detach().numpy()
        if self.dim == 2:
            points, faces = outline(np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]))
        else:
            points, faces = from_manifold(manifold3d.Manifold.cube((1, 1, 1)))
        return _as_surface(lower * (points < 0.5) + upper * (points > 0.5), faces, facetting)

    def _within(self, box: Tensor) -> "Box":
        lower, upper = self.bounds
        box = box.detach().cpu()
        size = (box[1] - box[0]).max()
        opened = copy.copy(self)
        opened.lower = torch.where(lower <= box[0] + FLUSH * size, box[0] - 2 * size, lower)
        opened.upper = torch.where(upper >= box[1] - FLUSH * size, box[1] + 2 * size, upper)
        return opened


class Polygon(Geometry):
    """A polygon in 2D, which may be concave. One that crosses itself is filled by the even-odd
    rule.

    vertices: [V, 2] with V >= 3, clockwise or not. They may be a tensor that requires a gradient.

    >>> wedge = gm.Polygon([[0, 0], [4, 0], [0, 4]])
    >>> wedge([[1, 1], [-2, 1]]).tolist()
    [-1.0, 2.0]
    """

    _is_costly = True

    def __init__(self, vertices: Any) -> None:
        self.vertices = finite(vertices, "Polygon's vertices")
        if self.vertices.ndim != 2 or self.vertices.shape[1] != 2 or len(self.vertices) < 3:
            raise GeometryError(
                "Polygon needs vertices of the shape [3 or more, 2], not "
                f"{list(self.vertices.shape)}."
            )
        spread = torch.linalg.svdvals((self.vertices - self.vertices.mean(0)).detach().double())
        # The second singular value vanishes, but for rounding, if all vertices are in line.
        if not spread[1] > 1e-12 * spread[0]:
            raise GeometryError("Polygon has no area: its vertices lie on one line.")

    @property
    def bounds(self) -> Tensor:
        return corners(self.vertices.amin(0), self.vertices.amax(0))

    def _level(self, points: Tensor) -> Tensor:
        start = self.vertices.to(points)
        end = start.roll(-1, 0)
        # The search over all edges stays out of autograd's graph.
        with torch.no_grad():
            parts = points.split(max(1, (1 << 17) // len(start)))
            nearest = [_nearest_edges(part, start, end) for part in parts]
        edge, is_inside = (torch.cat(column) for column in zip(*nearest, strict=True))
        (x, y), (ex, ey) = (points - start[edge]).T, (end - start)[edge].T
        distance = _squared_distance(x, y, ex, ey).clamp_min(1e-36).sqrt()
        level = torch.where(is_inside, -distance, distance)
        if not level.requires_grad:
            return level
        # On an edge the distance has no derivative, but the offset from the edge's line has.
        with torch.no_grad():
            ahead = points + 1e-6 * torch.stack([ey, -ex], 1)
            is_inward = self._level(ahead) < 0
        across = (x * ey - y * ex) / (ex**2 + ey**2).clamp_min(1e-36).sqrt()
        # Within 1e-7 of the edge's length, the distance from its line stands in for the level.
        is_on_edge = distance**2 < 1e-14 * (ex**2 + ey**2)
        return torch.where(is_on_edge, torch.where(is_inward, -across, across), level)

    def _surface(self, facetting: Facetting) -> Surface:
        return _as_surface(*outline(self.vertices.detach().cpu().double().numpy()), facetting)


def _squared_distance(x: Tensor, y: Tensor, ex: Tensor, ey: Tensor) -> Tensor:
    """The squared distance from (x, y) to the segment between the origin and (ex, ey)."""
    t = ((x * ex + y * ey) / (ex**2 + ey**2).clamp_min(1e-36)).clamp(0, 1)
    return (x - t * ex) ** 2 + (y - t * ey) ** 2


def _nearest_edges(points: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """For points [N, 2] and edges [V, 2]: each point's nearest edge, and whether it is inside."""
    ex, ey = (end - start).T
    x, y = points[:, :1] - start[:, 0], points[:, 1:] - start[:, 1]
    straddles = (y >= 0) != (points[:, 1:] >= end[:, 1])
    crossings = (straddles & ((ex * y > ey * x) == (ey > 0))).sum(1)
    return _squared_distance(x, y, ex, ey).argmin(1), crossings % 2 == 1
