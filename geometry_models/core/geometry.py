"""What every geometry offers, and how geometries combine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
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
from ..surfaces.surface import Facetting, Surface
from .levels import Levels
from .motion import vertex_motion
from .probes import Probes, flat_faces, project_onto_surface
from .sampling import lift_false_zeros, sample_bands, sample_everywhere
from .tracing import PROBES, traced

_EXPORTS = (".stl", ".obj", ".ply", ".off", ".glb")


class Geometry(ABC):
    """A solid in 2D or 3D. Calling it on points [N, d] gives [N] values, negative inside.

    Underscored members are for the kinds of geometry to fill in. Solvers see them as a `Solid`.
    """

    #: Whether the level never exceeds the true distance, so that a far value rules out a surface.
    _is_distance = True
    #: Whether evaluation is dear enough to be kept to a narrow band.
    _is_costly = False
    #: Voxel size along each world axis, where the solid comes from a scan.
    _voxel: tuple[float, ...] | None = None
    #: What the user should know of how the input was read.
    _notes: tuple[str, ...] = ()
    _units: str | None = None

    @property
    @abstractmethod
    def bounds(self) -> Tensor:
        """[2, d]: the lower and upper corner of a box that holds the solid."""

    @abstractmethod
    def _level(self, points: Tensor) -> Tensor:
        """[N] signed values whose gradient is near 1 at the boundary."""

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    @property
    def units(self) -> str | None:
        """Of length, such as "mm", if they are known."""
        known = {self._units, *(part.units for part in getattr(self, "parts", ()))} - {None}
        return known.pop() if len(known) == 1 else None

    def in_units(self, units: str) -> Self:
        """The same solid, said to be in this unit of length. Nothing is scaled."""
        if self.units not in (None, unit := checked_unit(units)):
            raise GeometryError(f"It is in {self.units} already; load(path, units=...) converts.")
        found = copy.copy(self)
        found._units = unit
        return found

    @property
    def faces(self) -> Faces:
        raise GeometryError(
            "Only a STEP part or a mesh has faces by number. Here, name a place by a side such as "
            "xmin, or by a box, a sphere or a cylinder."
        )

    @property
    def bodies(self) -> list[Geometry]:
        """The separate solids of a STEP part or a mesh. Any other geometry counts as one."""
        return [self]

    def face_at(self, point: Any) -> Face:
        """The face that is nearest to a point."""
        return self.faces.at(point)

    def __call__(self, points: Any) -> Tensor:
        return self._value(as_points(points, self.dim))

    def _value(self, points: Tensor) -> Tensor:
        return self._level(points)

    def __or__(self, other: Geometry) -> Geometry:
        return Combination("|", self, other) if isinstance(other, Geometry) else NotImplemented

    def __and__(self, other: Geometry) -> Geometry:
        return Combination("&", self, other) if isinstance(other, Geometry) else NotImplemented

    def __sub__(self, other: Geometry) -> Geometry:
        return Combination("-", self, other) if isinstance(other, Geometry) else NotImplemented

    def export(self, path: PathLike, *, cells: int = 128) -> None:
        """Write the surface as STL, OBJ, PLY, OFF or GLB, from `cells` along the longest side."""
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
        """The same solid inside `box`, less the flat boundary that lies on the faces of `box`.

        The solver cuts at the box itself, exactly, so those edges stay sharp at no cost.
        """
        return self

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """The level on a uniform grid: exact near the boundary, and smooth down to `depth`."""
        return self._sampled(self._levels([self]), axes)[0]

    def _sampled(self, levels: Levels, axes: Sequence[Tensor]) -> Tensor:
        if self._is_costly:
            return sample_bands(levels, axes, self._is_distance)
        return sample_everywhere(levels, axes)

    @property
    def _family(self) -> Hashable:
        """Equal for geometries whose levels, if their bounds are equal too, say all there is to
        know of them, and can be evaluated as one. None for any other."""
        return None

    def _levels(self, members: Sequence[Any]) -> Levels:
        return Levels.each([member._level for member in members])

    def _all_within(self, members: Sequence[Any], box: Tensor) -> list[Geometry]:
        return [member._within(box) for member in members]

    def _requires_grad(self, points: Tensor) -> bool:
        """Whether the level at these points depends on a tensor that requires a gradient."""
        return self._level(points).requires_grad

    def _near_field(self) -> Geometry:
        """The same solid, with a level that may be cheaper because only its zero set matters."""
        return self

    def _flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        """Whether flat boundary lies on these faces of the bounds, counted as xmin, xmax, ..."""
        box = self.bounds.detach().to(like)
        return flat_faces(Levels.each([self._within(box)._level]), box, faces)

    def _probes(self, box: Tensor, count: int) -> Probes:
        """Points spread over the boundary within `box`, with their outward normals."""
        return self._all_probes([self], box, count)

    def _all_probes(self, members: Sequence[Any], box: Tensor, count: int) -> Probes:
        return project_onto_surface(self._levels(members), box, count)

    def _surface(self, facetting: Facetting) -> Surface:
        """The boundary as facets. A kind that knows its own gives those."""
        return self._traced(facetting)

    def _traced(self, facetting: Facetting) -> Surface:
        box = self.bounds.detach().to(facetting.device, torch.float64)
        opened = self._within(box)._near_field()
        levels, probes = opened._levels([opened]), opened._probes(box, PROBES)
        found = traced(levels, lambda _, x: opened._sample(x, 0.0)[None], box, probes, [facetting])
        return found[0]

    def _motion(self, surface: Surface) -> Tensor:
        """[V, d] zeros, with the derivatives of the surface's vertices."""
        return vertex_motion(self._near_field()._level, surface)

    def _landmarks(self) -> list[Tensor]:
        """Bounds of the parts: where to look for features that random points could miss."""
        return [self.bounds]

    @property
    def _domain(self) -> Tensor:
        """The sample that the solid is a phase of: for a scan, the whole scan."""
        return self.bounds


@torch.no_grad()
@full_precision()
def surface_of(geometry: Geometry, cells: int) -> tuple[NDArray, NDArray]:
    axes = covering_axes(geometry.bounds.detach(), cells)
    return world_contour(geometry._sample(axes, 0.0), axes)


def corners(lower: Tensor, upper: Tensor) -> Tensor:
    return torch.stack([lower.cpu().double(), upper.cpu().double()])


class Combination(Geometry):
    """Union, intersection or difference. Chains of one operator are kept flat."""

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
        """Those of the first part."""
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
        # The nudge keeps samples off such a face, and the lift removes its trace.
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

    def _landmarks(self) -> list[Tensor]:
        return [box for part in self.parts for box in part._landmarks()]
