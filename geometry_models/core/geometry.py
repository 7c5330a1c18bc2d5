"""The base class of all geometries, and their unions, intersections and differences.

A solid is where its level set function, or "level", is negative. A new kind of geometry defines
`bounds` and `_level`. The other hooks have defaults that work from the level alone, which a kind
overrides where it knows better, as a mesh knows its own facets.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence, Set
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.errors import GeometryError
from ..support.files import PathLike, atomic_path
from ..support.precision import full_precision
from ..support.tensors import as_points, check_count
from ..support.units import checked_unit
from ..surfaces.booleans import combined
from ..surfaces.contour import covering_axes, world_contour
from ..surfaces.faces import Face, Faces
from ..surfaces.surface import Facetting, Lump, Surface
from .connections import Connection, by_bodies, mass_of, shared_areas
from .levels import Levels
from .motion import vertex_motion
from .probes import Probes, flat_faces, project_onto_surface
from .sampling import lift_false_zeros, sample_bands, sample_everywhere
from .tracing import PROBES, traced

#: The file extensions that `Geometry.export` writes.
_EXPORTS = (".stl", ".obj", ".ply", ".off", ".glb")
_NO_NAMES = "Only the bodies of a STEP or IGES part have names; use bodies[k]."


class Geometry(ABC):
    """A solid in 2D or 3D. Calling it on points [N, d] gives [N] values, negative inside.

    `a | b` is the union of two geometries, `a & b` their intersection and `a - b` their difference.
    Lengths may be in any one unit; see `units`.

    Members with an underscore are hooks for subclasses. Solvers reach them through `Solid`.

    >>> ring = gm.Sphere([0, 0], 2) - gm.Sphere([0, 0], 1)
    >>> ring.dim, ring.bounds.tolist()
    (2, [[-2.0, -2.0], [2.0, 2.0]])
    >>> ring([[0, 0], [1.5, 0]]).tolist()
    [1.0, -0.5]
    """

    #: True if the level never exceeds the true distance, so a large value rules out a surface
    #: nearby.
    _is_distance = True
    #: True if the level is so slow that a grid should evaluate it only near the boundary.
    _is_costly = False
    #: Voxel size along each world axis, where the solid comes from a scan.
    _voxel: tuple[float, ...] | None = None
    #: Warnings about how the input was read, which a solution's report repeats.
    _notes: tuple[str, ...] = ()
    #: The unit of length, as a key of `units.METRES`, if it is known.
    _units: str | None = None
    #: The name of a body of a STEP part, as the file gives it; None for any other geometry.
    name: str | None = None

    @property
    @abstractmethod
    def bounds(self) -> Tensor:
        """[2, d]: the lower and upper corner of a box that holds the solid, in CPU float64."""

    @abstractmethod
    def _level(self, points: Tensor) -> Tensor:
        """The level at points [N, d], as [N]: negative inside, of slope near 1 at the boundary."""

    @property
    def dim(self) -> int:
        """The number d of space dimensions, 2 or 3."""
        return self.bounds.shape[1]

    @property
    def units(self) -> str | None:
        """The unit of length, such as "mm". None if it is unknown, or if the parts disagree.

        A file may declare it, and `load(path, units)` or `in_units` sets it. Named materials, such
        as "steel", need it.
        """
        known = {self._units, *(part.units for part in getattr(self, "parts", ()))} - {None}
        return known.pop() if len(known) == 1 else None

    def in_units(self, units: str) -> Self:
        """A copy whose lengths are declared to be in `units`. Nothing is scaled.

        units: "m", "cm", "mm", "um", "nm", "angstrom", "in" or "ft".
        Raises `GeometryError` if the geometry has another unit already.

        >>> gm.Sphere([0, 0, 0], 5).in_units("mm").units
        'mm'
        """
        if self.units not in (None, unit := checked_unit(units)):
            raise GeometryError(f"It is in {self.units} already; load(path, units=...) converts.")
        declared = copy.copy(self)
        declared._units = unit
        return declared

    @property
    def faces(self) -> Faces:
        """The sequence of each `Face` of a STEP part or a mesh, for boundary conditions.

        A combination has those of its first part. Any other geometry raises `GeometryError`.
        """
        raise GeometryError(
            "Only a STEP part or a mesh has faces by number. Here, name a place by a side such as "
            "xmin, or by a box, a sphere or a cylinder."
        )

    @property
    def bodies(self) -> list[Geometry]:
        """The separate solids of a STEP part or a mesh. Any other geometry counts as one.

        Each is a geometry in the same frame, and can serve as a region, as for a material.
        """
        return [self]

    def body(self, pattern: str) -> Geometry:
        """The bodies of a STEP part whose names match `pattern`, as one geometry.

        pattern: a name, in which * stands for any text and ? for one character. It may also be
            that of a product or a subassembly. Raises `GeometryError` if no body matches.
        """
        raise GeometryError(_NO_NAMES)

    def without(self, *patterns: str) -> Geometry:
        """A STEP part less the bodies that match any of the `patterns`, which are as for `body`.

        The faces that remain keep their numbers.
        """
        raise GeometryError(_NO_NAMES)

    def connections(self) -> list[Connection]:
        """The pairs of `bodies` that touch or overlap, each as (first, second, area).

        The area is in the geometry's units. Bodies that meet only at a line or point do not touch.
        """
        if len(bodies := self.bodies) < 2:
            return []
        areas = shared_areas(by_bodies(self, bodies))
        return [Connection(bodies[i], bodies[j], area) for (i, j), area in areas.items()]

    def mass(self, material: Any) -> float:
        """The mass, as density times volume: in kilograms with metres, in tonnes with millimetres.

        material: a `Material` with a density, or a name such as "steel"; or a mapping to those from
            bodies and regions, where the first key that holds a point applies and None is the rest.

        >>> round(gm.Box([0, 0, 0], [2, 1, 0.1]).in_units("m").mass("aluminium"), 6)
        540.0
        """
        return mass_of(self, material, self.units)

    def face_at(self, point: Any) -> Face:
        """The one of `faces` that is nearest to `point` [3], in the geometry's units.

        Unlike a face's number, a point may still name the same face after the part is edited.
        """
        return self.faces.at(point)

    def __call__(self, points: Any) -> Tensor:
        """The level at `points` [N, d], as a tensor [N]: negative inside and positive outside.

        A floating tensor keeps its device and dtype; lists and arrays give CPU float64. For the
        analytic shapes and for meshes the value is the signed distance, in the geometry's units. Of
        other geometries, rely on the sign alone.
        """
        return self._value(as_points(points, self.dim))

    def _value(self, points: Tensor) -> Tensor:
        """What calling the geometry returns, which for most kinds is the level itself."""
        return self._level(points)

    def __or__(self, other: Geometry) -> Geometry:
        return Combination("|", self, other) if isinstance(other, Geometry) else NotImplemented

    def __and__(self, other: Geometry) -> Geometry:
        return Combination("&", self, other) if isinstance(other, Geometry) else NotImplemented

    def __sub__(self, other: Geometry) -> Geometry:
        return Combination("-", self, other) if isinstance(other, Geometry) else NotImplemented

    def export(self, path: PathLike, *, cells: int = 128) -> None:
        """Write the surface of a 3D solid as triangles, in its own frame and units.

        path: a file that ends in .stl, .obj, .ply, .off or .glb.
        cells: the number of grid cells along the longest side of the bounds, from 4 to 1024.

        The surface comes from marching cubes, so edges are bevelled by up to a cell, and thinner
        features may be lost.

        >>> gm.Sphere([0, 0, 0], 1).export("ball.stl", cells=16)
        """
        import trimesh

        check_count(cells, "cells", 4, 1024)
        suffix = Path(path).suffix.lower()
        if self.dim != 3 or suffix not in _EXPORTS:
            raise ValueError(
                f"{path}: a surface is exported from 3D, as one of {', '.join(_EXPORTS)}."
            )
        mesh = trimesh.Trimesh(*surface_of(self, cells), process=False)
        with atomic_path(path) as scratch:
            mesh.export(scratch, file_type=suffix[1:])

    def _within(self, box: Tensor) -> Geometry:
        """The same solid inside `box` [2, d], without the flat boundary on the faces of `box`.

        The level stays negative up to those faces. The solver cuts at the box itself, exactly, so
        those edges stay sharp at no cost.
        """
        return self

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """The level on the uniform grid with these `axes`, as [n1, ..., nd].

        It is exact near the boundary, and smooth down to the distance `depth` from it.
        """
        return self._sampled(self._levels([self]), axes)[0]

    def _sampled(self, levels: Levels, axes: Sequence[Tensor]) -> Tensor:
        """[members, n1, ..., nd]: the `levels` of geometries of this kind, on a uniform grid."""
        if self._is_costly:
            return sample_bands(levels, axes, self._is_distance)
        return sample_everywhere(levels, axes)

    @property
    def _family(self) -> Hashable:
        """A key that is equal for geometries that can be evaluated as one batch, or None.

        Geometries with equal keys and equal bounds differ only in their levels. The hooks that take
        `members` are then called on the first of them, with the whole list.
        """
        return None

    def _levels(self, members: Sequence[Any]) -> Levels:
        """The levels of several geometries of this family, as one function."""
        return Levels.each([member._level for member in members])

    def _levels_apart(self, members: Sequence[Any], parts: Sequence[Tensor]) -> list[Tensor]:
        """Each member's level at its own points [N, d], with a graph that no other shares."""
        return [member._level(points) for member, points in zip(members, parts, strict=True)]

    def _all_within(self, members: Sequence[Any], box: Tensor) -> list[Geometry]:
        """`_within` for several geometries of this family."""
        return [member._within(box) for member in members]

    def _requires_grad(self, points: Tensor) -> bool:
        """Whether the level at these points depends on a tensor that requires a gradient."""
        return self._level(points).requires_grad

    def _near_field(self) -> Geometry:
        """The same solid, with a level that may be cheaper because only its zero set matters."""
        return self

    def _flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        """Whether flat boundary lies on each of these `faces` of the bounds.

        Faces are numbered 0 for xmin, 1 for xmax, and so on. `like` gives the device and dtype.
        """
        box = self.bounds.detach().to(like)
        return flat_faces(Levels.each([self._within(box)._level]), box, faces)

    def _probes(self, box: Tensor, count: int) -> Probes:
        """Up to `count` points spread over the boundary within `box`, with outward normals."""
        return self._all_probes([self], box, count)

    def _all_probes(self, members: Sequence[Any], box: Tensor, count: int) -> Probes:
        """`_probes` for several geometries of this family."""
        return project_onto_surface(self._levels(members), box, count)

    def _surface(self, facetting: Facetting) -> Surface:
        """The boundary as closed facets. A kind that knows its own facets overrides this."""
        return self._traced(facetting)

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]:
        """The solids whose union this is, each with a closed surface of its own.

        named: the keys of the lumps that must stay apart from the others, or None for all.
        """
        return [Lump(id(self), self.name, self._surface, self)]

    def _traced(self, facetting: Facetting) -> Surface:
        """The boundary as closed facets, by marching cubes on the level."""
        box = self.bounds.detach().to(facetting.device, torch.float64)
        opened = self._within(box)._near_field()
        levels, probes = opened._levels([opened]), opened._probes(box, PROBES)
        batch = traced(levels, lambda _, x: opened._sample(x, 0.0)[None], box, probes, [facetting])
        return batch[0]

    def _motion(self, surface: Surface) -> Tensor:
        """[V, d] zeros, whose gradients are those of the vertices of `surface`."""
        return vertex_motion(self._near_field()._level, surface)

    def _landmarks(self) -> list[Tensor]:
        """Bounds of the parts: where to look for features that random points could miss."""
        return [self.bounds]

    @property
    def _domain(self) -> Tensor:
        """[2, d]: the box of solid and pores together. For a scan, the whole (cropped) scan."""
        return self.bounds


@torch.no_grad()
@full_precision()
def surface_of(geometry: Geometry, cells: int) -> tuple[NDArray, NDArray]:
    """Vertices [V, d] and facets [F, d] of the zero set, with `cells` along the longest side."""
    axes = covering_axes(geometry.bounds.detach(), cells)
    return world_contour(geometry._sample(axes, 0.0), axes)


def corners(lower: Tensor, upper: Tensor) -> Tensor:
    """Two corners [d] as a box [2, d] in CPU float64, the form that `bounds` have."""
    return torch.stack([lower.cpu().double(), upper.cpu().double()])


class Combination(Geometry):
    """The union "|", intersection "&" or difference "-" of its `parts`.

    The level is min(a, b), max(a, b) or max(a, -b) of theirs. A chain of one operator, such as a -
    b - c, is one combination of three parts.
    """

    def __init__(self, operator: str, first: Geometry, *others: Geometry) -> None:
        if any(other.dim != first.dim for other in others):
            raise GeometryError("A 2D and a 3D geometry cannot be combined.")
        chained = isinstance(first, Combination) and first.operator == operator
        head = first.parts if isinstance(first, Combination) and chained else (first,)
        self.operator: str = operator
        self.parts: tuple[Geometry, ...] = (*head, *others)
        self._is_distance = all(part._is_distance for part in self.parts)
        self._is_costly = any(part._is_costly for part in self.parts)
        self._voxel = next((part._voxel for part in self.parts if part._voxel), None)
        self._notes = tuple(note for part in self.parts for note in part._notes)

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    @property
    def faces(self) -> Faces:
        """The faces of the first part."""
        return self.parts[0].faces

    @property
    def bounds(self) -> Tensor:
        if self.operator == "-":
            return self.parts[0].bounds
        lower, upper = torch.stack([part.bounds for part in self.parts]).unbind(1)
        if self.operator == "|":
            return corners(lower.amin(0), upper.amax(0))
        if (lower.amax(0) >= upper.amin(0)).any():
            raise GeometryError("The solid is empty: the intersected parts do not overlap.")
        return corners(lower.amax(0), upper.amin(0))

    def _level(self, points: Tensor) -> Tensor:
        level = self.parts[0]._level(points)
        for part in self.parts[1:]:
            other = part._level(points)
            if self.operator == "|":
                level = torch.minimum(level, other)
            else:
                level = torch.maximum(level, other if self.operator == "&" else -other)
        return level

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        # Where faces of two parts coincide the level touches zero, though no boundary is there.
        # A nudge of 1e-6 steps keeps samples off such a face, and the lift removes its trace.
        # One more layer all round shows where the boundary runs just outside the samples.
        wider = [
            torch.cat([2 * axis[:1] - axis[1], axis, 2 * axis[-1:] - axis[-2]]) for axis in axes
        ]
        nudged = [axis + 1e-6 * (axis[1] - axis[0]) for axis in wider]
        values = lift_false_zeros(super()._sample(nudged, depth), wider, depth)
        return values[(slice(1, -1),) * len(axes)].contiguous()

    def _within(self, box: Tensor) -> Geometry:
        return Combination(self.operator, *(part._within(box) for part in self.parts))

    def _requires_grad(self, points: Tensor) -> bool:
        return any(part._requires_grad(points) for part in self.parts)

    def _surface(self, facetting: Facetting) -> Surface:
        parts = [part._surface(facetting) for part in self.parts]
        return combined(self.operator, parts, self.bounds.detach().numpy())

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]:
        if named is not None and id(self) in named:
            return super()._lumps(named)
        lumps = [part._lumps(named) for part in self.parts]
        if self.operator == "|":
            return [lump for own in lumps for lump in own]
        # What is cut from an assembly is cut from each of its bodies.
        first = max(range(len(lumps)), key=lambda k: len(lumps[k])) if self.operator == "&" else 0
        if not named or len(lumps[first]) == 1:
            return super()._lumps(named)
        others = [cache(x._surface) for k, x in enumerate(self.parts) if k != first]

        def trimmed(lump: Lump, facetting: Facetting) -> Surface:
            parts = [lump.surface(facetting), *(surface(facetting) for surface in others)]
            return combined(self.operator, parts, self.bounds.detach().numpy())

        return [lump._replace(surface=partial(trimmed, lump)) for lump in lumps[first]]

    def _landmarks(self) -> list[Tensor]:
        return [box for part in self.parts for box in part._landmarks()]
