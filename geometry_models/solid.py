"""What a solver asks of a geometry. Nothing else of a geometry's inside is used by itd_torch."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .analytic.blocks import Block
from .analytic.implicit import Implicit
from .core.geometry import Geometry
from .core.probes import Probes
from .meshes.mesh import Mesh
from .scans.voxels import Voxels
from .surfaces.surface import Facetting, Surface

#: Faces of the surface for each voxel of the solid, as a ball of radius 9 has them.
_ROUGH = 0.5


@dataclass
class ScanFrame:
    """The voxel grid of an input, on which a solution can be written."""

    affine: list[list[float]]  # [d, d + 1], from voxel indices to the world
    shape: list[int]
    space: str | None
    unit: str | None = None


class Solid:
    """A geometry as a level function, as samples of one, and as a closed surface."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.dim = geometry.dim
        #: Whether the level never exceeds the true distance, and whether it is dear to evaluate.
        self.is_distance, self.is_costly = geometry._is_distance, geometry._is_costly
        #: The size of a voxel along each axis, if any part is a scan.
        self.voxel = geometry._voxel
        #: What the user should know of how the input was read.
        self.notes = geometry._notes

    @property
    def bounds(self) -> Tensor:
        return self.geometry.bounds

    @property
    def domain(self) -> Tensor:
        """[2, d]: the sample that the solid is a phase of."""
        return self.geometry._domain

    @cached_property
    def family(self) -> Hashable:
        """Equal for solids that can be evaluated as one, or None."""
        kind = self.geometry._family
        return kind and (kind, self.corners)

    @cached_property
    def corners(self) -> tuple[float, ...]:
        """Of the bounds."""
        return tuple(self.bounds.flatten().tolist())

    @property
    def is_analytic(self) -> bool:
        return not any(isinstance(part, Mesh | Voxels) for part in self._parts())

    @property
    def has_facets(self) -> bool:
        """Whether the surface is known without tracing a level."""
        return not any(isinstance(part, Implicit | Voxels) for part in self._parts())

    @property
    def is_rough(self) -> bool:
        """Whether it is a scan whose features are only a few voxels wide."""
        return any(
            isinstance(part, Voxels) and part._content.surface_share > _ROUGH
            for part in self._parts()
        )

    @property
    def scan_frame(self) -> ScanFrame | None:
        scans = (part for part in self._parts() if isinstance(part, Voxels))
        frames = (
            ScanFrame(s._frame.tolist(), list(s._array.shape), s._space, s._units) for s in scans
        )
        return next(frames, None)

    def _parts(self) -> Iterator[Geometry]:
        pending = [self.geometry]
        for geometry in pending:
            pending += getattr(geometry, "parts", ())
            yield geometry

    def block(self) -> Block | None:
        """The solid cell by cell, if a lattice is among its parts."""
        return Block.of(self.geometry)

    def level(self, points: Tensor) -> Tensor:
        """[N], negative inside, with a slope near 1 at the boundary."""
        return self.geometry._level(points)

    def within(self, box: Tensor) -> "Solid":
        """The same solid inside `box`, less the flat boundary on the faces of `box`."""
        return Solid(self.geometry._within(box))

    def like(self, geometry: Geometry) -> "Solid":
        """With a copy of its geometry, of the same kind and bounds."""
        found = copy.copy(self)
        found.geometry = geometry
        return found

    def near_field(self) -> "Solid":
        """The same solid, with a level that may be cheaper since only its sign matters."""
        return Solid(self.geometry._near_field())

    def sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """The level on a grid: exact near the boundary, and smooth down to `depth`."""
        return self.geometry._sample(axes, depth)

    def probes(self, box: Tensor, count: int) -> Probes:
        return self.geometry._probes(box, count)

    def flat_faces(self, like: Tensor, faces: Sequence[int] | None = None) -> list[bool]:
        """Whether flat boundary lies on all or these faces of the bounds: xmin, xmax, ymin, ..."""
        return self.geometry._flat_faces(like, range(2 * self.dim) if faces is None else faces)

    def landmarks(self) -> list[Tensor]:
        """The bounds of the parts."""
        return self.geometry._landmarks()

    def requires_grad(self, points: Tensor) -> bool:
        return self.geometry._requires_grad(points)

    @torch.no_grad()
    def surface(self, facetting: Facetting, *, traced: bool = False) -> Surface:
        """The geometry's own facets, which may raise `TangledError`; or its level's zero set."""
        return self.geometry._traced(facetting) if traced else self.geometry._surface(facetting)

    def motion(self, surface: Surface) -> Tensor:
        """[V, d] zeros, with the derivatives of the surface's vertices."""
        return self.geometry._motion(surface)


class Labels:
    """The values in the solid's voxels of a scan."""

    def __init__(self, scan: Voxels) -> None:
        self._scan = scan

    def upright(self) -> Voxels:
        """An oblique scan in the frame of its own axes."""
        return self._scan._upright()

    @property
    def is_blocky(self) -> bool:
        """Whether the solid is the voxels themselves."""
        return self._scan._content.is_blocky

    def centres(self, device: torch.device) -> Tensor:
        """[n, d]: of the solid's voxels."""
        content = self._scan._content
        index, frame = (
            torch.from_numpy(x).to(device) for x in (np.argwhere(content.mask), content.frame)
        )
        return index.to(frame) @ frame[:, :-1].T + frame[:, -1]

    def at(self, points: Tensor) -> Tensor:
        """[N]: of the nearest such voxel, or NaN away from the solid."""
        return self._scan._nearest_values(points)

    def distinct(self) -> list[float]:
        return self._scan._solid_values()

    def share(self, label: float | None = None) -> float:
        """Of the whole scan, in the solid or in one label of it."""
        content, (start, stop) = self._scan._content, self._scan._window
        chosen = content.mask if label is None else content.mask & (content.grey == label)
        return np.count_nonzero(chosen) / float(np.prod(stop - start))
