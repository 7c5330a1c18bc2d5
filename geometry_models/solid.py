"""The interface between geometries and solvers.

`Geometry` keeps its hooks private, to keep them out of the user's way. `Solid` offers them to
itd_torch, and `Labels` offers the voxel values of a scan.
"""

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
from .core.joint_motion import assembly_motion
from .core.probes import Probes
from .meshes.mesh import Mesh
from .scans.voxels import Voxels
from .surfaces.surface import Facetting, Surface

#: A scan is rough if its surface has more voxel faces than this for each voxel of the solid. A ball
#: with a radius of 9 voxels has about this many.
_ROUGH = 0.5


@dataclass
class ScanFrame:
    """The voxel grid of an input, on which a solution can be written. Of an input that is no scan,
    `affine` and `shape` are empty."""

    affine: list[list[float]]  # [d, d + 1], from voxel indices to the world
    shape: list[int]  # voxels along each axis
    space: str | None  # the anatomical frame, such as "RAS"
    unit: str | None = None  # of length
    #: The `affine` that an oblique scan has in its file, if it was turned upright for a test.
    turned_from: list[list[float]] | None = None


class Solid:
    """A geometry as a level function, as samples of one, and as a closed surface."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.dim = geometry.dim
        #: True if the level never exceeds the true distance.
        self.is_distance = geometry._is_distance
        #: True if the level is slow to evaluate.
        self.is_costly = geometry._is_costly
        #: The size of a voxel along each axis, if any part is a scan.
        self.voxel = geometry._voxel
        #: Warnings about how the input was read, for the report.
        self.notes = geometry._notes

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the lower and upper corner of a box that holds the solid."""
        return self.geometry.bounds

    @property
    def domain(self) -> Tensor:
        """[2, d]: the box of solid and pores together. For a scan, the whole (cropped) scan."""
        return self.geometry._domain

    @cached_property
    def family(self) -> Hashable:
        """A key that is equal for solids that can be evaluated as one batch, or None."""
        kind = self.geometry._family
        return kind and (kind, self.corners)

    @cached_property
    def corners(self) -> tuple[float, ...]:
        """The bounds as a flat tuple, which can be hashed."""
        return tuple(self.bounds.flatten().tolist())

    @property
    def is_analytic(self) -> bool:
        """Whether no part is a mesh or a scan."""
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
        """The voxel grid of the first part that is a scan. Any other solid has at most a unit."""
        scans = (part for part in self._parts() if isinstance(part, Voxels))
        frames = (
            ScanFrame(s._frame.tolist(), list(s._array.shape), s._space, s._units, s._turned_from)
            for s in scans
        )
        unit = self.geometry.units
        return next(frames, ScanFrame([], [], None, unit) if unit else None)

    def _parts(self) -> Iterator[Geometry]:
        """The geometry and all that it is combined from."""
        pending = [self.geometry]
        for geometry in pending:
            pending += getattr(geometry, "parts", ())
            yield geometry

    def block(self) -> Block | None:
        """The solid cell by cell, if a lattice is among its parts."""
        return Block.of(self.geometry)

    def level(self, points: Tensor) -> Tensor:
        """The level at points [N, d], as [N]: negative inside, of slope near 1 at the boundary."""
        return self.geometry._level(points)

    def within(self, box: Tensor) -> "Solid":
        """The same solid inside `box` [2, d], whose level ignores flat boundary on the faces of
        `box`."""
        return Solid(self.geometry._within(box))

    def like(self, geometry: Geometry) -> "Solid":
        """This solid with another geometry of the same kind and bounds, keeping what is cached."""
        solid = copy.copy(self)
        solid.geometry = geometry
        return solid

    def near_field(self) -> "Solid":
        """The same solid, with a level that may be cheaper since only its sign matters."""
        return Solid(self.geometry._near_field())

    def sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        """The level on the uniform grid with these `axes`, as [n1, ..., nd].

        It is exact near the boundary, and smooth down to the distance `depth` from it.
        """
        return self.geometry._sample(axes, depth)

    def probes(self, box: Tensor, count: int) -> Probes:
        """Up to `count` points spread over the boundary within `box`, with outward normals."""
        return self.geometry._probes(box, count)

    def flat_faces(self, like: Tensor, faces: Sequence[int] | None = None) -> list[bool]:
        """Whether flat boundary lies on all or these faces of the bounds: xmin, xmax, ymin, ..."""
        return self.geometry._flat_faces(like, range(2 * self.dim) if faces is None else faces)

    def landmarks(self) -> list[Tensor]:
        """Each part's bounds [2, d]: where to look for features that random points could miss."""
        return self.geometry._landmarks()

    def requires_grad(self, points: Tensor) -> bool:
        """Whether the level at points [N, d] depends on a tensor that requires a gradient."""
        return self.geometry._requires_grad(points)

    @torch.no_grad()
    def surface(self, facetting: Facetting, *, traced: bool = False) -> Surface:
        """The boundary as closed facets.

        They are the geometry's own where it has any, which may raise `TangledError`. With `traced`
        they come from marching cubes on the level.
        """
        return self.geometry._traced(facetting) if traced else self.geometry._surface(facetting)

    def motion(self, surface: Surface) -> Tensor:
        """[V, d] zeros, whose gradients are those of the vertices of `surface`."""
        if surface.assembly is not None:
            return assembly_motion(self.geometry, surface, surface.assembly)
        return self.geometry._motion(surface)


class Labels:
    """The values that a scan has in the voxels of its solid, by which materials are assigned."""

    def __init__(self, scan: Voxels) -> None:
        self._scan = scan

    def upright(self) -> Voxels:
        """The scan in the frame of its own axes if it is oblique, and otherwise as it is."""
        return self._scan._upright()

    @property
    def is_blocky(self) -> bool:
        """Whether the solid is the voxels themselves, steps and all, as `smooth=0` asks."""
        return self._scan._content.is_blocky

    def centres(self, device: torch.device) -> Tensor:
        """[n, d]: the centres of the solid's voxels, in world coordinates."""
        content = self._scan._content
        index, frame = (
            torch.from_numpy(x).to(device) for x in (np.argwhere(content.mask), content.frame)
        )
        return index.to(frame) @ frame[:, :-1].T + frame[:, -1]

    def at(self, points: Tensor) -> Tensor:
        """[N]: the value in the solid's voxel nearest to each point [N, d]; NaN away from the
        solid."""
        return self._scan._nearest_values(points)

    def distinct(self) -> list[float]:
        """The values that occur within the solid, in rising order."""
        return self._scan._solid_values()

    def share(self, label: float | None = None) -> float:
        """The volume fraction of the (cropped) scan that the solid, or one `label` of it, fills."""
        content, (start, stop) = self._scan._content, self._scan._window
        chosen = content.mask if label is None else content.mask & (content.grey == label)
        return np.count_nonzero(chosen) / float(np.prod(stop - start))
