"""A solid bounded by triangles, closed or not.

The level is the distance to the nearest triangle that is not buried in another body. Its sign comes
from pseudonormals on a clean mesh, and from the generalised winding number on any other. All of
that runs in libigl on the CPU, in "local" coordinates: centred, and with a diagonal of 1.
"""

import copy
import warnings
from collections.abc import Hashable, Sequence, Set
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.geometry import Geometry
from ..core.probes import Probes
from ..support.errors import GeometryError, GeometryWarning
from ..support.tensors import FLUSH, as_tensor, finite
from ..surfaces.booleans import Facets
from ..surfaces.faces import Faces
from ..surfaces.surface import Facetting, Lump, Surface
from ..surfaces.triangles import Triangles, area_samples, signed_volume
from .closing import closed, separate_bodies
from .patches import patches
from .repair import repair
from .winding import CONTACT, Winding, exposed_parts, has_buried_faces

#: The error message for a mesh without an inside.
_SHEET = (
    "The mesh encloses no volume: it is a sheet with no thickness, or too open to have an inside. "
    "Thicken or close it."
)


def _checked(vertices: Any, faces: Any) -> tuple[NDArray, NDArray]:
    points = finite(vertices, "The mesh's vertex list").detach().cpu().double().numpy()
    indices = finite(faces, "The mesh's face list").cpu().numpy()
    if indices.size == 0:
        raise GeometryError("The mesh has no triangles; a point cloud or a curve bounds no solid.")
    if points.shape[1:] != (3,) or indices.shape[1:] != (3,):
        raise GeometryError(
            f"A mesh needs vertices [V, 3] and triangles [F, 3], not {list(points.shape)} and "
            f"{list(indices.shape)}."
        )
    if indices.min() < 0 or indices.max() >= len(points) or (indices != np.round(indices)).any():
        raise GeometryError(f"The mesh's faces must be vertex numbers from 0 to {len(points) - 1}.")
    return points, indices.astype(np.int64)


class Mesh(Geometry):
    """The solid that triangles enclose, in 3D.

    vertices: [V, 3], in any unit of length. They may be a tensor that requires a gradient.
    faces: [F, 3], the vertex numbers of each triangle, from 0.

    Unwelded corners, holes, cracks, flipped or repeated faces and overlapping bodies are accepted,
    and repairs are named in a `GeometryWarning`. A mesh that encloses no volume raises
    `GeometryError`. The attribute `faces` is not this argument: it lists the smooth patches.

    >>> corners = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2]]
    >>> tetrahedron = gm.Mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> round(tetrahedron([[0.5, 0.5, 0.1]]).item(), 6), len(tetrahedron.faces)
    (-0.1, 4)
    """

    _is_costly = True
    #: See `repair`.
    _keeps_bodies = False

    def __init__(self, vertices: Any, faces: Any) -> None:
        points, indices = _checked(vertices, faces)
        used = points[np.bincount(indices.ravel(), minlength=len(points)) > 0]
        self._box = np.array([[column.min(), column.max()] for column in used.T]).T.copy()
        # Queries run in a unit frame, so that no tolerance depends on the model's size or place.
        self._centre = self._box.mean(0)
        self._size = float(np.linalg.norm(np.ptp(self._box, axis=0)))
        # A box with a side under 1e-9 of its diagonal is flat.
        if not np.ptp(self._box, axis=0).min() > 1e-9 * self._size:
            raise GeometryError(_SHEET)
        local = (points - self._centre) / self._size
        self._repaired = surface = repair(local, indices, self._keeps_bodies)
        #: The triangles that distances are measured to: none that is buried or on the window.
        self._boundary = Triangles(surface.vertices, surface.faces)
        #: The local box of `_within`, if triangles on its faces were left out.
        self._window: NDArray | None = None
        tensor = as_tensor(vertices)
        #: The vertices as they were given, if gradients are to reach them.
        self._tracked = tensor if tensor.requires_grad else None
        #: The last result of `_within`, by its box.
        self._opened: dict[bytes, Mesh] = {}
        #: True while pseudonormals can be trusted for the sign.
        self._is_clean = not (surface.open_edges or surface.shared_edges)
        #: True once buried faces have been looked for.
        self._is_checked = False
        if surface.bodies.any() or not self._is_clean:
            self._remove_buried_faces()
        self._check_thickness()
        if surface.repairs:
            self._notes = (f"Mesh repaired: {'; '.join(surface.repairs)}.",)
            warnings.warn(self._notes[0], GeometryWarning, stacklevel=2)

    @property
    def bounds(self) -> Tensor:
        box = torch.from_numpy(self._box.copy())
        if self._tracked is None:
            return box
        used = self._tracked.cpu().double()[self._repaired.faces.ravel()]
        ends = torch.stack([used.amin(0), used.amax(0)])
        return box + (ends - ends.detach())

    @cached_property
    def faces(self) -> Faces:
        """The smooth patches of the mesh, each a `Face`. They end where facets turn by over 32
        degrees."""
        return patches(self._repaired.vertices * self._size + self._centre, self._repaired.faces)

    @cached_property
    def bodies(self) -> list[Geometry]:
        """The connected solids, each a `Mesh` with its cavities, in the same frame and units."""
        repaired = self._repaired
        parts = separate_bodies(
            *self._closed if repaired.open_edges else (repaired.vertices, repaired.faces)
        )
        if len(parts) < 2:
            return [self]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeometryWarning)  # they were given on loading
            bodies: list[Geometry] = [Mesh(v * self._size + self._centre, f) for v, f in parts]
        for body in bodies:
            body._units = self._units
        return bodies

    @cached_property
    def _winding(self) -> Winding:
        return Winding(self._repaired.vertices, self._repaired.faces)

    def _remove_buried_faces(self) -> None:
        """Drop the triangles of `_boundary` that lie within the solid, where bodies overlap."""
        self._is_checked = True
        triangles = self._repaired.vertices.take(self._repaired.faces, 0)
        if not has_buried_faces(triangles, self._winding, not self._repaired.bodies.any()):
            return
        pieces, share = exposed_parts(triangles, self._winding)
        self._is_clean = False
        self._opened = {}
        self._boundary = Triangles(pieces.reshape(-1, 3), np.arange(3 * len(pieces)).reshape(-1, 3))
        if self._window is not None:
            self._boundary = self._off_window(self._window)
        # The bodies of an assembly are meant to touch, so only what lies deep in another counts.
        if self._keeps_bodies:
            spots, normals = area_samples(triangles, 4000)
            share *= bool((self._winding(spots - 2 * CONTACT * normals) > 1.5).any())
        # Less than 0.1% of buried area is not worth a note.
        if share > 1e-3:
            self._repaired.repairs.append(
                f"merged overlapping or touching bodies ({share:.1%} of the area is buried)"
            )

    def _check_thickness(self) -> None:
        """Raise `GeometryError` if the triangles enclose nothing."""
        triangles = self._repaired.vertices.take(self._repaired.faces, 0)
        if not self._repaired.open_edges:
            # The volume is that in the unit frame, so 1e-12 is relative.
            if not signed_volume(triangles) > 1e-12:
                raise GeometryError(_SHEET)
            return
        # An open surface is tested at 256 random spots.
        spots, normals = area_samples(triangles, 256)
        # Just behind a surface that encloses something the number is near 1; behind a sheet, 1/2.
        if not len(spots) or np.median(self._winding(spots - 1e-4 * normals)) < 0.7:
            raise GeometryError(_SHEET)

    def _value(self, points: Tensor) -> Tensor:
        if not self._is_checked:
            self._remove_buried_faces()
        return self._level(points)

    def _level(self, points: Tensor) -> Tensor:
        if not len(points) or not len(self._boundary.faces):
            return points.new_full((len(points),), -self._size)
        local = (points.detach().cpu().double().numpy() - self._centre) / self._size
        if self._window is not None:
            local = np.clip(local, self._window[0] + 2 * FLUSH, self._window[1] - 2 * FLUSH)
        local = np.ascontiguousarray(local)
        if self._is_clean:
            signed = self._boundary.signed(local)
        else:
            signed = self._winding.signed(local, self._boundary, self._repaired.open_edges > 0)
        level = torch.from_numpy(signed * self._size).to(points)
        if self._tracked is None or not torch.is_grad_enabled():
            return level
        return level - self._advance(local, signed, self._tracked).to(level)

    def _advance(self, local: NDArray, signed: NDArray, vertices: Tensor) -> Tensor:
        """[N] zeros, whose gradients by `vertices` are those of the boundary's outward motion.

        That is the motion of the nearest point, interpolated between its triangle's corners.
        """
        whole, foot = self._whole, self._boundary.closest(local)[2]
        face = whole.closest(foot)[1]
        # A point on the surface has no direction to its foot, so the face's normal serves.
        is_on = np.abs(signed) < 1e-9
        away = (local - foot) / np.where(is_on, 1, signed)[:, None]
        directions = np.where(is_on[:, None], whole.normals[face], away)
        corners = whole.vertices[whole.faces[face]] - foot[:, None]
        barycentric = np.linalg.norm(
            np.cross(np.roll(corners, 1, 1), np.roll(corners, 2, 1)), axis=2
        )
        barycentric = (barycentric + 1e-300) / (barycentric + 1e-300).sum(1, keepdims=True)
        weights = torch.from_numpy(barycentric[..., None] * directions[:, None]).to(vertices)
        return ((vertices - vertices.detach())[whole.faces[face]] * weights).sum((1, 2))

    @cached_property
    def _whole(self) -> Triangles:
        """All repaired triangles, buried ones too, with the user's vertex numbers."""
        return Triangles(self._repaired.vertices, self._repaired.faces)

    @cached_property
    def _closed(self) -> Facets:
        """The closed surface in local coordinates. It may raise `TangledError`."""
        return closed(self._repaired, self._winding)

    @property
    def _closed_in_world(self) -> Facets:
        return self._closed[0] * self._size + self._centre, self._closed[1]

    @property
    def _triangles_in_world(self) -> NDArray:
        """[F, 3, 3]: the repaired triangles, closed or not."""
        return self._repaired.vertices[self._repaired.faces] * self._size + self._centre

    def _surface(self, facetting: Facetting) -> Surface:
        vertices, faces = (torch.from_numpy(x).to(facetting.device) for x in self._closed_in_world)
        return Surface(vertices, faces)

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]:
        # A region can only be one of the bodies if they have been asked for.
        if "bodies" not in vars(self) or len(self.bodies) < 2:
            return super()._lumps(named)
        lumps = [Lump(id(body), body.name, body._surface) for body in self.bodies]
        is_named = named is None or any(lump.key in named for lump in lumps)
        return lumps if is_named else super()._lumps(named)

    def _motion(self, surface: Surface) -> Tensor:
        if (
            self._tracked is None
            or surface.is_traced
            or self._closed[1] is not self._repaired.faces
        ):
            return super()._motion(surface)
        return (self._tracked - self._tracked.detach()).to(surface.vertices)

    def _sample(self, axes: Sequence[Tensor], depth: float) -> Tensor:
        values = super()._sample(axes, depth)
        if (jumps := _jumps(values, axes)).any():
            # Nodes beside the band were interpolated, so look at them before blaming the mesh.
            index = jumps.nonzero(as_tuple=True)
            values[index] = self._level(
                torch.stack([a[i] for a, i in zip(axes, index, strict=True)], 1)
            )
            jumps &= _jumps(values, axes, among=jumps)
        if self._is_clean and jumps.any():
            # A surface that passes through itself misleads the pseudonormals.
            self._remove_buried_faces()
            self._is_clean = False
            values = super()._sample(axes, depth)
        return values

    def _off_window(self, window: NDArray) -> Triangles:
        """The boundary without the triangles that lie on a face of `window`, a local box [2, 3]."""
        vertices, faces = self._boundary.vertices, self._boundary.faces
        touches = np.c_[vertices <= window[0] + FLUSH, vertices >= window[1] - FLUSH]
        marks = (touches @ (1 << np.arange(6)))[faces]
        flush = marks[:, 0] & marks[:, 1] & marks[:, 2] != 0
        return Triangles(vertices, faces[~flush]) if flush.any() else self._boundary

    def _requires_grad(self, points: Tensor) -> bool:
        return self._tracked is not None

    def _flat_faces(self, like: Tensor, faces: Sequence[int]) -> list[bool]:
        window = (self._box - self._centre) / self._size
        touches = np.abs(self._boundary.vertices[..., None] - window.T) <= FLUSH
        return touches[self._boundary.faces].all(1).any(0).ravel()[list(faces)].tolist()

    def _within(self, box: Tensor) -> Geometry:
        window = (box.detach().cpu().numpy() - self._centre) / self._size
        if window.tobytes() not in self._opened:
            opened = copy.copy(self)
            boundary = self._off_window(window)
            is_cropped = (
                not len(boundary.faces)
                and (np.abs(box.detach().cpu().numpy() - self._box) > FLUSH * self._size).any()
            )
            if boundary is not self._boundary and not is_cropped:
                opened._boundary, opened._window, opened._opened = boundary, window, {}
            self._opened = {window.tobytes(): opened}
        return self._opened[window.tobytes()]

    def _probes(self, box: Tensor, count: int) -> Probes:
        spots, normals = area_samples(self._boundary.corners, count)
        points = torch.from_numpy(spots * self._size + self._centre).to(box)
        ones = torch.ones_like(points[:, 0])
        return Probes(points, torch.from_numpy(normals).to(box), ones, 0 * ones.long())


def _jumps(values: Tensor, axes: Sequence[Tensor], among: Tensor | None = None) -> Tensor:
    """The nodes where the sign changes to a neighbour's by more than a distance could in one step.

    With the mask `among`, only pairs of its nodes count.
    """
    has_jump = torch.zeros_like(values, dtype=torch.bool)
    for axis, coordinates in enumerate(axes):
        line, marks = values.movedim(axis, 0), has_jump.movedim(axis, 0)
        if len(line) > 1:
            # A distance changes by at most one step between nodes; 1.2 steps leave a margin.
            jumps = (line[1:] * line[:-1] < 0) & (
                line.diff(dim=0).abs() > 1.2 * coordinates.diff()[0]
            )
            if among is not None:
                jumps &= among.movedim(axis, 0)[1:] & among.movedim(axis, 0)[:-1]
            marks[1:] |= jumps
            marks[:-1] |= jumps
    return has_jump
