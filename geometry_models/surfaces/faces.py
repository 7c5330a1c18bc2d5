"""The faces of a part, as a CAD file has them or as a mesh suggests them."""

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
from .triangles import Triangles, area_vectors, dot, facet_pairs, unit

#: In radii from the axis: how far the flats of a teardrop or a keyway reach.
_HOLE_REACH = 2.1
#: Of the part's size: how far another tessellation may be off, where the curvature does not say.
_LEAST_SLACK = 1e-5


class Round(NamedTuple):
    """A cylinder."""

    point: NDArray
    axis: NDArray
    radius: float


@dataclass(frozen=True, eq=False)
class Face:
    """`kind` is "plane", "cylinder" or "other". A plane has an outward `normal`. A cylinder has
    an `axis` and a `radius`, and its `center` lies on the axis; any other's is its centroid."""

    index: int
    kind: str
    area: float
    center: tuple[float, ...]
    normal: tuple[float, ...] | None
    axis: tuple[float, ...] | None
    radius: float | None
    _owner: "Faces" = field(repr=False)

    @property
    def hole(self) -> list["Face"]:
        """All of the hole or pin that this cylinder is a part of."""
        if self.kind != "cylinder":
            raise GeometryError(f"Face {self.index} is no cylinder, and so names no hole.")
        return [self._owner[k] for k in self._owner.hole_of(self.index)]


class Faces(Sequence[Face]):
    """Triangles with a label each, counted from 0. `rounds` has the cylinders among the faces."""

    def __init__(
        self,
        vertices: NDArray,
        triangles: NDArray,
        labels: NDArray,
        is_plane: NDArray,
        rounds: dict[int, Round],
        deviation: float = 0.0,
    ) -> None:
        self.vertices, self.triangles, self.labels = vertices, triangles, labels
        self._is_plane, self._rounds = is_plane, rounds
        self.slack = max(deviation, _LEAST_SLACK * np.ptp(vertices, axis=0).max())

    def __len__(self) -> int:
        return len(self._is_plane)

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
        return np.stack([np.bincount(self.labels, x, len(self)) for x in values.T], 1)

    @cached_property
    def _vectors(self) -> NDArray:
        return self._totals(area_vectors(self.vertices[self.triangles]))

    @cached_property
    def _members(self) -> list[NDArray]:
        ends = np.bincount(self.labels, minlength=len(self)).cumsum()
        return np.split(np.argsort(self.labels, kind="stable"), ends[:-1])

    def _radial(self, face: int, cylinder: Round) -> NDArray:
        """[T, 3, 3]: from the axis to the corners of the face's triangles."""
        arms = self.vertices[self.triangles[self._members[face]]] - cylinder.point
        return arms - (arms @ cylinder.axis)[..., None] * cylinder.axis

    @cached_property
    def _faces(self) -> list[Face]:
        corners = self.vertices[self.triangles]
        areas = np.linalg.norm(area_vectors(corners), axis=1)
        for face, cylinder in self._rounds.items():  # from a chord to its arc
            arms = self._radial(face, cylinder)
            chords = np.linalg.norm(arms - np.roll(arms, 1, 1), axis=2).max(1)
            halves = np.arcsin((chords / (2 * np.linalg.norm(arms, axis=2).max(1))).clip(1e-9, 1))
            lengths = np.linalg.norm(arms, axis=2).mean(1)
            areas[self._members[face]] *= halves / np.sin(halves) * cylinder.radius / lengths
        totals = self._totals(np.c_[areas, areas[:, None] * corners.mean(1)])
        centres, found = totals[:, 1:] / totals[:, :1].clip(1e-300), []
        for index, (area, centre) in enumerate(zip(totals[:, 0].tolist(), centres, strict=True)):
            kind, normal, axis, radius = "other", None, None, None
            if (own := self._rounds.get(index)) is not None:
                centre = own.point + (centre - own.point) @ own.axis * own.axis
                axis = _plain(own.axis * np.sign(own.axis[np.abs(own.axis).round(3).argmax()]))
                kind, radius = "cylinder", float(own.radius)
            elif self._is_plane[index]:
                kind, normal = "plane", _plain(unit(self._vectors[index]))
            found.append(Face(index, kind, area, _plain(centre), normal, axis, radius, self))
        return found

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        one, other = self.labels[facet_pairs(self.triangles)].T
        pairs = np.r_[one, other], np.r_[other, one]
        return sparse.csr_array((np.ones(2 * len(one)), pairs), shape=(len(self),) * 2)

    def _flood(self, start: list[int], belongs: Any) -> list[int]:
        found, graph = list(start), self._neighbours
        for face in found:
            near = np.unique(graph.indices[graph.indptr[face] : graph.indptr[face + 1]]).tolist()
            found += [k for k in near if k not in found and belongs(k)]
        return sorted(found)

    def hole_of(self, face: int) -> list[int]:
        """The faces on its cylinder that hang together, and any flats that close them to a tube."""
        own = self._rounds[face]

        def reaches(other: int) -> NDArray:
            return np.linalg.norm(self._radial(other, own), axis=2) / own.radius

        def is_on_it(other: int) -> bool:
            return other in self._rounds and bool((np.abs(reaches(other) - 1) < 0.02).all())

        def is_flat_beside(other: int) -> bool:
            is_along = abs(unit(self._vectors[other]) @ own.axis) < 1e-3
            is_flat = self._is_plane[other] and is_along and (reaches(other) < _HOLE_REACH).all()
            return bool(is_flat) or is_on_it(other)

        def opening(faces: list[int]) -> float:
            return np.linalg.norm(self._vectors[faces].sum(0)) / sum(self[k].area for k in faces)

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
        place = finite(point, "face_at's point").detach().cpu().double().numpy()
        if place.shape != (3,):
            raise GeometryError(f"face_at takes one point of three coordinates, not {point!r:.60}.")
        return self[int(self.labels[np.ravel(self._all.closest(place[None])[1])[0]])]


def _plain(vector: NDArray) -> tuple[float, ...]:
    return tuple((vector + 0.0).tolist())


@dataclass(frozen=True)
class FaceSet:
    """Some faces of one part, which tell their own facets in any tessellation of it."""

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
        return id(self.owner), self.indices

    def __repr__(self) -> str:
        return f"face({','.join(map(str, self.indices[:12]))}{',...' * (len(self.indices) > 12)})"

    @cached_property
    def _sides(self) -> list[Triangles]:
        """Its own triangles, and the others."""
        owner = self.owner
        is_own = np.isin(owner.labels, self.indices)
        return [Triangles(owner.vertices, owner.triangles[x]) for x in (is_own, ~is_own)]

    def is_near_edge(self, points: Tensor, reach: float) -> Tensor:
        places = points.detach().cpu().double().numpy()
        near = [x.closest(places)[0] < reach for x in self._sides if len(x.faces)]
        return torch.from_numpy(np.sum(near, 0) == 2).to(points.device)

    def holds(self, points: Tensor, normals: Tensor, deviation: float) -> Tensor:
        """[N]: of points on facets that are `deviation` off. Beside an edge, the normal decides."""
        places, ways = (x.detach().cpu().double().numpy() for x in (points, normals))
        slack, (own, others) = 2 * (self.owner.slack + deviation), self._sides
        found = np.zeros(len(places), bool)

        def misfit(side: Triangles, rows: NDArray) -> NDArray:
            if not len(side.faces) or not len(rows):
                return np.full(len(rows), np.inf)
            distances, nearest, _ = side.closest(places[rows])
            return distances + 4 * slack * (1 - np.abs(dot(side.normals[nearest], ways[rows])))

        if len(own.faces):
            lower, upper = own.corners.min((0, 1)) - slack, own.corners.max((0, 1)) + slack
            rows = np.flatnonzero(((places >= lower) & (places <= upper)).all(1))
            misfits = misfit(own, rows)
            rows, misfits = rows[misfits < 2 * slack], misfits[misfits < 2 * slack]
            found[rows] = misfits <= misfit(others, rows)
        return torch.from_numpy(found).to(points.device)
