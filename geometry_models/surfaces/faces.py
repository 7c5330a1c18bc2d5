"""The numbered faces of a part, as a CAD file has them or as a mesh suggests them.

`Face` describes one to the user, and `Faces` holds the triangles of all. `FaceSet` is a choice of
them for a boundary condition, and recognises its facets in any other tessellation of the part.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from ..support.errors import GeometryError, NoSuchFaceError
from ..support.tensors import finite
from .triangles import (
    Triangles,
    area_vectors,
    dot,
    facet_pairs,
    group_members,
    triangle_areas,
    unit,
)

#: A flat, as of a teardrop or a keyway, belongs to a hole if it stays this many radii from the axis
#: or nearer.
_HOLE_REACH = 2.1
#: Two tessellations of a part may differ by at least this share of its size, even where it is flat.
_LEAST_SLACK = 1e-5


class Round(NamedTuple):
    """A cylinder, by a `point` [3] on its axis, the unit vector `axis` [3] and its `radius`."""

    point: NDArray
    axis: NDArray
    radius: float


class Description(NamedTuple):
    """What is known of a face beside its triangles. See `Face` for the fields."""

    kind: str
    cylinder: Round | None = None
    name: str | None = None
    dimensions: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Face:
    """One face of a STEP part or a mesh. Pass it, or a list, as `on` of a boundary condition.

    Get it from `geometry.faces` or `geometry.face_at(point)`. Lengths are in the geometry's units.

    index: its place in `geometry.faces`, from 0.
    kind: "plane", "cylinder" or "other"; in a STEP part also "cone", "sphere" or "torus".
    area: its area. A cylinder's is that of the round surface, not of the facets.
    center: (x, y, z) of its centroid. A cylinder's is projected onto the axis.
    normal: a plane's outward unit normal; None for the other kinds.
    axis: a cylinder's direction, as a unit vector; None for the other kinds.
    radius: a cylinder's radius; None for the other kinds.
    name: its name in a STEP file, or None.
    dimensions: a dict of a cone's "apex", "axis" and "half_angle" in radians; a sphere's "center"
        and "radius"; or a torus's "center", "axis", "major_radius" and "minor_radius". Else None.

    >>> corners = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2]]
    >>> part = gm.Mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> base = part.face_at([0.5, 0.5, 0])
    >>> base.kind, round(base.area, 6), base.normal
    ('plane', 2.0, (0.0, 0.0, -1.0))
    """

    index: int
    kind: str
    area: float
    center: tuple[float, ...]
    normal: tuple[float, ...] | None
    axis: tuple[float, ...] | None
    radius: float | None
    name: str | None
    dimensions: dict[str, Any] | None
    _owner: "Faces" = field(repr=False)

    @property
    def hole(self) -> list["Face"]:
        """All faces of the hole or pin that this cylinder is a part of.

        They are both half cylinders, and the flats of a teardrop or a keyway, but no counterbore. A
        face that is no cylinder raises `GeometryError`.
        """
        if self.kind != "cylinder":
            raise GeometryError(f"Face {self.index} is no cylinder, and so names no hole.")
        return [self._owner[k] for k in self._owner.hole_of(self.index)]


class Faces(Sequence[Face]):
    """All faces of one part, as a sequence of `Face`.

    vertices, triangles: [V, 3] and [T, 3].
    labels: [T], the face that each triangle belongs to.
    descriptions: one for each face. A face of a body that was left out has no triangle.
    deviation: how far the triangles may lie from the true surface.
    """

    def __init__(
        self,
        vertices: NDArray,
        triangles: NDArray,
        labels: NDArray,
        descriptions: Sequence[Description],
        deviation: float = 0.0,
    ) -> None:
        self.vertices, self.triangles, self.labels = vertices, triangles, labels
        self._descriptions = descriptions
        self._rounds = {k: x.cylinder for k, x in enumerate(descriptions) if x.cylinder}
        #: How far another tessellation of the part may lie from this one.
        self.slack = max(deviation, _LEAST_SLACK * np.ptp(vertices, axis=0).max())

    def __len__(self) -> int:
        return len(self._descriptions)

    @overload
    def __getitem__(self, index: int) -> Face: ...
    @overload
    def __getitem__(self, index: slice) -> list[Face]: ...
    def __getitem__(self, index: int | slice) -> Face | list[Face]:
        try:
            return self._faces[index]
        except IndexError:
            raise NoSuchFaceError(index, len(self)) from None

    def __repr__(self) -> str:
        return f"<{len(self)} faces>"

    def _totals(self, values: NDArray) -> NDArray:
        """[faces, k]: the sum of `values` [T, k] over each face's triangles."""
        return np.stack([np.bincount(self.labels, x, len(self)) for x in values.T], 1)

    @cached_property
    def _area_vectors(self) -> NDArray:
        """[faces, 3]: the integral of the normal over each face."""
        return self._totals(area_vectors(self.vertices[self.triangles]))

    @cached_property
    def _members(self) -> list[NDArray]:
        """The numbers of each face's triangles."""
        return group_members(self.labels, len(self))

    def _radial(self, face: int, cylinder: Round) -> NDArray:
        """[T, 3, 3]: the vectors from the cylinder's axis to the face's triangles' corners."""
        arms = self.vertices[self.triangles[self._members[face]]] - cylinder.point
        return arms - (arms @ cylinder.axis)[..., None] * cylinder.axis

    @cached_property
    def _faces(self) -> list[Face]:
        corners = self.vertices[self.triangles]
        areas = triangle_areas(corners)
        for face, cylinder in self._rounds.items():  # from a chord to its arc
            arms = self._radial(face, cylinder)
            chords = np.linalg.norm(arms - np.roll(arms, 1, 1), axis=2).max(1)
            half_angles = np.arcsin(
                (chords / (2 * np.linalg.norm(arms, axis=2).max(1))).clip(1e-9, 1)
            )
            lengths = np.linalg.norm(arms, axis=2).mean(1)
            areas[self._members[face]] *= (
                half_angles / np.sin(half_angles) * cylinder.radius / lengths
            )
        totals = self._totals(np.c_[areas, areas[:, None] * corners.mean(1)])
        centres, faces = totals[:, 1:] / totals[:, :1].clip(1e-300), []
        for index, (area, centre) in enumerate(zip(totals[:, 0].tolist(), centres, strict=True)):
            kind, fit, name, dimensions = self._descriptions[index]
            normal, axis, radius = None, None, None
            if fit is not None:
                centre = fit.point + (centre - fit.point) @ fit.axis * fit.axis
                axis = _plain(fit.axis * np.sign(fit.axis[np.abs(fit.axis).round(3).argmax()]))
                radius = float(fit.radius)
            elif kind == "plane":
                normal = _plain(unit(self._area_vectors[index]))
            faces.append(
                Face(
                    index, kind, area, _plain(centre), normal, axis, radius, name, dimensions, self
                )
            )
        return faces

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        """[faces, faces]: nonzero where two faces share an edge."""
        one, other = self.labels[facet_pairs(self.triangles)].T
        pairs = np.r_[one, other], np.r_[other, one]
        return sparse.csr_array((np.ones(2 * len(one)), pairs), shape=(len(self),) * 2)

    def _flood(self, start: list[int], belongs: Any) -> list[int]:
        """The faces that are reached from `start` across edges, through faces for which `belongs`
        holds."""
        reached, graph = list(start), self._neighbours
        for face in reached:
            near = np.unique(graph.indices[graph.indptr[face] : graph.indptr[face + 1]]).tolist()
            reached += [k for k in near if k not in reached and belongs(k)]
        return sorted(reached)

    def hole_of(self, face: int) -> list[int]:
        """The connected faces on the same cylinder as `face`, and any flats that close them to a
        tube."""
        cylinder = self._rounds[face]

        def reaches(other: int) -> NDArray:
            return np.linalg.norm(self._radial(other, cylinder), axis=2) / cylinder.radius

        def is_on_it(other: int) -> bool:
            # A face is on the cylinder if all its vertices have that radius, within 2%.
            return other in self._rounds and bool((np.abs(reaches(other) - 1) < 0.02).all())

        def is_flat_beside(other: int) -> bool:
            # Its normal is at right angles to the axis, within a thousandth of a radian.
            is_along = abs(unit(self._area_vectors[other]) @ cylinder.axis) < 1e-3
            is_plane = self._descriptions[other].kind == "plane"
            is_flat = is_plane and is_along and (reaches(other) < _HOLE_REACH).all()
            return bool(is_flat) or is_on_it(other)

        def opening(faces: list[int]) -> float:
            """The length of the faces' mean normal: 0 for a closed tube, and 1 for a plane."""
            return np.linalg.norm(self._area_vectors[faces].sum(0)) / sum(
                self[k].area for k in faces
            )

        wall = self._flood([face], is_on_it)
        # Half a tube has an opening of 2 / pi.
        if not 0.02 < opening(wall) < 0.6:
            return wall
        tube = self._flood(wall, is_flat_beside)
        return tube if opening(tube) < opening(wall) / 2 else wall

    @cached_property
    def _all(self) -> Triangles:
        return Triangles(self.vertices, self.triangles)

    def at(self, point: Any) -> Face:
        """The face nearest to a point [3]."""
        place = finite(point, "face_at's point").detach().cpu().double().numpy()
        if place.shape != (3,):
            raise GeometryError(f"face_at takes one point of three coordinates, not {point!r:.60}.")
        return self[int(self.labels[np.ravel(self._all.closest(place[None])[1])[0]])]


def _plain(vector: NDArray) -> tuple[float, ...]:
    """A tuple of floats, without negative zeros."""
    return tuple((vector + 0.0).tolist())


@dataclass(frozen=True)
class FaceSet:
    """Some faces of one part, as the place of a boundary condition."""

    owner: Faces
    indices: tuple[int, ...]
    dim = 3

    @staticmethod
    def of(faces: Iterable[Face]) -> "FaceSet":
        first, *others = faces
        if any(x._owner is not first._owner for x in others):
            raise GeometryError("These faces are of several parts; give each part's on their own.")
        return FaceSet(first._owner, tuple(sorted({x.index for x in (first, *others)})))

    @property
    def identity(self) -> Hashable:
        """A key that is equal for the same faces of the same part."""
        return id(self.owner), self.indices

    def __repr__(self) -> str:
        return f"face({','.join(map(str, self.indices[:12]))}{',...' * (len(self.indices) > 12)})"

    @cached_property
    def _sides(self) -> list[Triangles]:
        """The triangles of these faces, and those of the rest of the part."""
        owner = self.owner
        is_own = np.isin(owner.labels, self.indices)
        return [Triangles(owner.vertices, owner.triangles[x]) for x in (is_own, ~is_own)]

    def is_near_edge(self, points: Tensor, reach: float) -> Tensor:
        """[N]: whether points [N, 3] are within `reach` of both these faces and the rest of the
        part."""
        places = points.detach().cpu().double().numpy()
        near = [x.closest(places)[0] < reach for x in self._sides if len(x.faces)]
        return torch.from_numpy(np.sum(near, 0) == 2).to(points.device)

    def holds(self, points: Tensor, normals: Tensor, deviation: float) -> Tensor:
        """[N]: whether points [N, 3] of a tessellation, with these `normals`, lie on the faces.

        `deviation` is how far that tessellation may be from the true surface. Beside an edge, where
        distance cannot decide, the normal does.
        """
        places, directions = (x.detach().cpu().double().numpy() for x in (points, normals))
        slack, (chosen, others) = 2 * (self.owner.slack + deviation), self._sides
        is_held = np.zeros(len(places), bool)

        def misfit(side: Triangles, rows: NDArray) -> NDArray:
            if not len(side.faces) or not len(rows):
                return np.full(len(rows), np.inf)
            distances, nearest, _ = side.closest(places[rows])
            return distances + 4 * slack * (
                1 - np.abs(dot(side.normals[nearest], directions[rows]))
            )

        if len(chosen.faces):
            lower, upper = chosen.corners.min((0, 1)) - slack, chosen.corners.max((0, 1)) + slack
            rows = np.flatnonzero(((places >= lower) & (places <= upper)).all(1))
            misfits = misfit(chosen, rows)
            rows, misfits = rows[misfits < 2 * slack], misfits[misfits < 2 * slack]
            is_held[rows] = misfits <= misfit(others, rows)
        return torch.from_numpy(is_held).to(points.device)
