"""A solved field that is a polynomial on each leaf, and can be evaluated at any point.

It is what a solution keeps and stores, so it has plain tensors and no tree. The work is in finding
the leaf of a point:

1. The point's cell is looked up among the sorted keys of each depth.
2. A point in no such cell, or on a cell's face, is moved just inside the nearest facet and looked
up again, unless it lies well within the solid.
3. Where a gap divides a cell into several leaves, the nearest facet within that cell decides.

A leaf is a connected part of the solid within a cell that is not split further. A layer of the tree
holds the cells of one depth of refinement.

Shapes: n leaves with W splines each, N points, m components and d dimensions. A place is a point in
    a cell's own coordinates, from 0 to 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.core.sampling import sample_band
from geometry_models.meshes.sides import ClosedSurface
from geometry_models.support.indexing import (
    any_of,
    cell_keys,
    equal_pairs,
    lookup,
    numbers,
    scrambled,
    take,
    where,
)
from geometry_models.surfaces.faces import FaceSet
from geometry_models.surfaces.nearest import Nearest
from geometry_models.surfaces.surface import Assembly, Surface, area_normals

from ....fields.grid import Grid
from ....forms.kirchhoff import Potential
from ....settings import Basis
from ..space.element import element_of, polynomials_at
from ..space.layers import Layer
from ..space.pieces import Pieces
from ..space.polygons import Polygons

#: The number of points that are evaluated at once.
_CHUNK = 1 << 13
#: How far a point of the surface is moved into the solid to find its leaf, in cells of the first
#: grid.
_INSET = 1e-6
#: `_laid_out` puts cells this many cell sizes apart, so that the nearest facet to a point is one of
#: its own cell.
_APART = 4


def leaves_in_order(layer: Layer, is_solved: Tensor) -> Tensor:
    """The layer's leaves that `is_solved` marks, sorted by their cells as a field has them."""
    leaves = where(layer.is_leaf & is_solved)
    return take(leaves, take(layer.keys, leaves).sort(stable=True)[1])


def walls_between(layer: Layer, leaves: Tensor) -> tuple[Tensor, Tensor]:
    """`PiecewiseField.walls` and `wall_leaves`, for these leaves of one layer."""
    shared = torch.cat(equal_pairs(take(layer.keys, leaves))).unique()
    corners, owners = layer.walls_of(take(leaves, shared))
    return corners.float(), take(shared, owners)


class _WhenAsked:
    """A field of a dataclass that may be given as a function, which is called at its first use."""

    def __init__(self, is_optional: bool = False) -> None:
        self._is_optional = is_optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:  # `dataclass` asks for the default.
            if self._is_optional:
                return None
            raise AttributeError(self._name)
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: Any, value: Tensor | Callable[[], Tensor] | None) -> None:
        vars(instance)[self._name] = value


@dataclass
class PiecewiseField:
    """A field on leaves, which are in the order of their depth and then of their cell."""

    basis: Basis
    #: The number of cells along each axis of the first grid.
    counts: tuple[int, ...]
    #: The number of cells along each axis on which exports show the field.
    resolution: tuple[int, ...]
    #: [2, d] each: the corners of a box about the solid, and of the grid, which may be larger.
    box: Tensor
    grid_box: Tensor
    depths: Tensor  # [n]
    #: [n, d]: the cell of each leaf, on the grid of its depth.
    cells: Tensor
    coefficients: Tensor  # [n, m, W]
    #: The solid's surface: its vertices [V, d] and its facets [F, d]. That of a large scan takes
    #: longer to trace than the solve, so it may wait until it is needed.
    vertices: _WhenAsked = _WhenAsked()
    faces: _WhenAsked = _WhenAsked()
    #: The surface within cells that hold several leaves: the places [T, d, d] of its simplices'
    #: corners, and the leaf [T] that each bounds.
    walls: Tensor  # type: ignore[misc]
    wall_leaves: Tensor  # type: ignore[misc]
    #: [n, S, (degree + 1)^d]: the S components of the stress as polynomials in powers, if it is
    #: kept.
    stress_powers: _WhenAsked = _WhenAsked(is_optional=True)
    #: If given, the polynomials are those of this potential of u.
    potential: Potential | None = None
    #: Of an assembly, [F] each: the piece that each facet bounds, and the piece across it or -1.
    pieces: Tensor | None = None
    partners: Tensor | None = None
    #: The name of each piece, if it has one.
    piece_names: tuple[str | None, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # The tensors may be views of a whole batch, all of which would be pickled.
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: x.clone() if isinstance(x, Tensor) else x for name, x in state.items()}

    def with_values(self, coefficients: Tensor, stress_powers: Tensor | None) -> "PiecewiseField":
        """Another field on the same leaves, which shares the search trees of this one."""
        field = replace(self, coefficients=coefficients, stress_powers=stress_powers)
        shared = ["_layers", "_surface", "_is_shared", *["_walls"] * bool(len(self.walls))]
        vars(field).update({name: getattr(self, name) for name in shared})
        return field

    @cached_property
    def _steps(self) -> Tensor:
        return (self.grid_box[1] - self.grid_box[0]) / self.box.new_tensor(self.counts)

    @cached_property
    def _layers(self) -> list[tuple[int, int, Tensor]]:
        """For each depth that has leaves: the depth, its first leaf, and the keys of its cells."""
        depths, sizes = (x.tolist() for x in self.depths.unique_consecutive(return_counts=True))
        parts = zip(depths, self.cells.split(sizes), strict=True)
        keys = [cell_keys(cells, [n << depth for n in self.counts]) for depth, cells in parts]
        return [(depth, sum(sizes[:k]), keys[k]) for k, depth in enumerate(depths)]

    @cached_property
    def _surface(self) -> ClosedSurface:
        return ClosedSurface(self.vertices, self.faces)

    @cached_property
    def _exposed(self) -> Nearest:
        """The surface of an assembly, without its joints."""
        assert self.partners is not None
        return Nearest(self.vertices, self.faces[self.partners < 0])

    @cached_property
    def _is_shared(self) -> Tensor:
        """[n]: whether the next leaf is in the same cell."""
        is_next = (self.depths.diff() == 0) & (self.cells.diff(dim=0) == 0).all(1)
        return functional.pad(is_next, (0, 1))

    def _laid_out(self, places: Tensor, leaves: Tensor) -> Tensor:
        """Move places [N, ..., d] in these leaves to a layout in which all cells stand apart. One
        search tree then serves all the cells."""
        side = math.ceil(len(self.cells) ** (1 / len(self.counts)))
        cell = take(functional.pad(~self._is_shared[:-1], (1, 0)).cumsum(0), leaves)
        slots = torch.stack([cell // side**axis % side for axis in range(len(self.counts))], 1)
        return places + _APART * slots.view(len(slots), *[1] * (places.ndim - 2), -1)

    @cached_property
    def _walls(self) -> Nearest:
        corners = self._laid_out(self.walls.double(), self.wall_leaves).flatten(0, 1)
        return Nearest(corners, numbers(len(corners), corners).view(self.walls.shape[:2]))

    def _first_leaves(self, points: Tensor) -> Tensor:
        """[N]: the first leaf in each point's cell, or -1."""
        places = (points - self.grid_box[0]) / self._steps
        leaves = torch.full_like(places[:, 0], -1, dtype=torch.long)
        for depth, start, keys in self._layers:
            counts = [n << depth for n in self.counts]
            cells = (places * 2**depth).clamp_min(0).minimum(places.new_tensor(counts) - 1).long()
            at, is_there = lookup(keys, cell_keys(cells, counts))
            leaves = (start + at).where(is_there, leaves)
        return leaves

    def _within(self, points: Tensor, leaves: Tensor) -> Tensor:
        """[N, d]: the places of points in the cells of these leaves."""
        scale = 2.0 ** take(self.depths, leaves).to(points)
        return (points - self.grid_box[0]) / self._steps * scale[:, None] - take(self.cells, leaves)

    def world(self, leaves: Tensor, places: Tensor) -> Tensor:
        """The coordinates of places [..., d] in the cells of these leaves."""
        scale = 2.0 ** self.depths[leaves].to(places)[..., None]
        return self.grid_box[0] + (self.cells[leaves] + places) * self._steps / scale

    @torch.no_grad()
    def _leaves(self, points: Tensor) -> Tensor:
        """[N]: the leaf that holds each point, or that holds the nearest point of the solid."""
        leaves, inset = self._first_leaves(points), _INSET * self._steps.min()
        # On the face of a cell, a point of the surface may belong to either side.
        places = self._within(points, leaves.clamp_min(0))
        doubtful = where((leaves < 0) | ((places - 0.5).abs().amax(1) > 0.5 - 100 * _INSET))
        if len(doubtful):
            queries = take(points, doubtful)
            faces, feet = self._surface.feet(queries)
            corners = take(self.vertices, take(self.faces, faces))
            normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
            inward = functional.normalize(corners.mean(1) - feet, dim=1, eps=1e-300)
            # Towards the middle of the facet, and a tenth as far into the solid.
            moved = feet + inset * (inward - 0.1 * normals)
            is_off = (take(leaves, doubtful) >= 0) & ((queries - feet).norm(dim=1) > inset)
            is_deep = is_off & (((queries - feet) * normals).sum(1) < -inset)
            # Beyond the tip of a notch, or behind a folded facet, the normal tells the wrong side.
            if len(unsure := where(is_off & ~is_deep)):
                is_deep[unsure] = self._surface.contains(take(queries, unsure))
            points = points.index_copy(0, doubtful, queries.where(is_deep[:, None], moved))
            leaves[doubtful] = self._first_leaves(take(points, doubtful))
            if len(lost := where(leaves < 0)):  # where a smooth wall bulges past a scan's voxels
                behind = take(normals, torch.searchsorted(doubtful, lost)).neg()
                leaves[lost], points[lost] = self._beside(take(points, lost), behind)
            if len(lost := where(leaves < 0)):  # at a tip too fine to step into
                middles = self.world(numbers(len(self.cells), lost), points.new_full((), 0.5))
                # The nearest leaf's middle decides, for 64 points at a time to bound the memory.
                leaves[lost] = torch.cat(
                    [torch.cdist(x, middles).argmin(1) for x in points[lost].split(64)]
                )
        if len(shared := where(take(self._is_shared, leaves))):
            first = take(leaves, shared)
            places = self._within(take(points, shared), first).clamp(0, 1)
            leaves[shared] = take(
                self.wall_leaves, self._walls.feet(self._laid_out(places, first))[0]
            )
        return leaves

    def _beside(self, points: Tensor, inward: Tensor) -> tuple[Tensor, Tensor]:
        """For points [N, d] that are in no leaf's cell: a leaf [N] within the size of the finest
        cells, or -1; and the point that was found in it. The direction `inward` is tried first."""
        steps, dim = self._steps / 2 ** self._layers[-1][0], points.shape[1]
        around = torch.cartesian_prod(*[points.new_tensor([0, -0.6, 0.6])] * dim)[1:]
        around = take(around, around.abs().sum(1).argsort(stable=True))
        leaves, found = torch.full_like(points[:, 0], -1, dtype=torch.long), points.clone()
        for shift in (inward / 4, inward / 2, *around[:, None]):
            if not len(lost := where(leaves < 0)):
                break
            found[lost] = take(points + shift * steps, lost)
            leaves[lost] = self._first_leaves(take(found, lost))
        return leaves, found.where(leaves[:, None] >= 0, points)

    def located(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The leaf [N] that holds each point or is nearest to it, and the place there [N, d]."""
        leaves = self._leaves(points)
        # A polynomial is continued by at most half a cell beyond its leaf.
        return leaves, self._within(points, leaves).clamp(-0.5, 1.5)

    def _jets(self, points: Tensor, has_slopes: bool) -> Tensor:
        """The polynomials' values [N, m, 1], or their values and derivatives [N, m, 1 + d]."""
        element, parts = element_of(self.basis, len(self.counts), points.device), []
        for leaves, places in zip(*(x.split(_CHUNK) for x in self.located(points)), strict=True):
            steps = self._steps[:, None] / 2.0 ** take(self.depths, leaves) if has_slopes else None
            parts.append(
                element.at(take(self.coefficients, leaves), places.T, steps).movedim(-1, 0)
            )
        return torch.cat(parts)

    def values(self, points: Tensor) -> Tensor:
        """u at points [N, d]: [N] for a scalar, and else [N, m]."""
        return self.temperatures(self._jets(points, has_slopes=False)[..., 0].squeeze(1))

    def temperatures(self, values: Tensor) -> Tensor:
        """u, from values of the polynomials."""
        return values if self.potential is None else self.potential.temperature(values)

    def gradients(self, points: Tensor) -> Tensor:
        """The gradient of u at points [N, d]: [N, d] for a scalar, and else [N, m, d]."""
        jets = self._jets(points, has_slopes=True).squeeze(1)
        return jets[..., 1:] * (self.potential.slope(jets[..., :1]) if self.potential else 1)

    def stresses(self, points: Tensor) -> Tensor:
        """[N, S]: the components of the stress at points [N, d]."""
        assert self.stress_powers is not None
        pairs = zip(*(x.split(_CHUNK) for x in self.located(points)), strict=True)
        return torch.cat(
            [polynomials_at(take(self.stress_powers, leaves), x) for leaves, x in pairs]
        )

    def probes(self, count: int) -> Tensor:
        """About `count` vertices of the surface."""
        return self.vertices[self.faces[:: max(1, len(self.faces) // count), 0]]

    def contains(self, points: Tensor) -> Tensor:
        """[N]: whether each point is in the solid."""
        is_inside = self._first_leaves(points) >= 0
        near = where(is_inside)
        return is_inside.index_copy_(0, near, self._surface.contains(take(points, near)))

    def distances(self, points: Tensor) -> Tensor:
        """[N]: about how far each point of the box is from the surface, negative inside."""
        if self.partners is None or not len(points):
            return self._surface.signed(points)
        distances = (self._exposed.feet(points)[1] - points).norm(dim=1)
        return distances.where(~self._surface.contains(points), -distances)

    def is_buried(self, faces: FaceSet) -> bool:
        """Whether these faces are in the joints of an assembly, and nowhere on its boundary."""
        if self.partners is None:
            return False
        corners = take(self.vertices, self.faces)
        normals = functional.normalize(area_normals(corners), dim=1, eps=1e-300)
        partners = self.partners[faces.holds(corners.mean(1), normals, 0.0)]
        return bool(len(partners) and (partners >= 0).all())

    def is_beside_solid(self, points: Tensor) -> Tensor:
        """[N]: True for points in a leaf whose cell is at most two cells of `resolution` wide. That
        is known without the surface, which on a large scan is slow to trace and to search."""
        leaves = self._first_leaves(points)
        shown = (self.box[1] - self.box[0]) / self.box.new_tensor(self.resolution)
        sizes = (self._steps / shown).max() / 2 ** take(self.depths, leaves.clamp_min(0))
        return (leaves >= 0) & (sizes < 2.5)

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u and the signed distance to the surface, on an even grid with these `axes` in the box's
        coordinates. Well outside the solid, u is zero."""
        world = Grid(self.box, self.resolution).world_axes(axes)
        # A slice is sampled as the plane that it is, so that only its band is asked for.
        spanned = [axis for axis, x in enumerate(world) if len(x) > 1]
        corner = torch.stack([x[0] for x in world])

        def signed(points: Tensor) -> Tensor:
            placed = corner.repeat(len(points), 1)
            placed[:, spanned] = points
            return self.distances(placed)

        level = sample_band(signed, [world[axis] for axis in spanned], is_distance=True)
        level = level.view([len(x) for x in world])
        # 1.8 steps exceed a cell's diagonal, so all corners of a cell that holds solid are near.
        reach = 1.8 * max(float(axis.diff().abs().sum()) / max(1, len(axis) - 1) for axis in world)
        near = (level <= reach).nonzero(as_tuple=True)
        points = torch.stack([axis[i] for axis, i in zip(world, near, strict=True)], 1)
        values = self.values(points)
        return level.new_zeros(*level.shape, *values.shape[1:]).index_put_(near, values), level

    def facets(self) -> Surface:
        """The surface, divided at the planes of `resolution` to be fine enough to show u.

        The pieces of an assembly share no vertices, and each vertex lies just inside its own piece.
        So the field there is that of its own side of a joint.
        """
        grid, surface = Grid(self.box, self.resolution), Surface(self.vertices, self.faces)
        polygons = Polygons.of(surface, grid)
        simplices = Pieces(polygons, grid.dim).surface
        origins = take(polygons.facets, simplices.polygons)
        pieces = torch.zeros_like(origins) if self.pieces is None else take(self.pieces, origins)
        corners = (
            simplices.corners.permute(2, 1, 0)
            + take(polygons.cells, simplices.polygons)[:, None, : grid.dim]
        ).flatten(0, 1)
        # Corners are merged if they round to the same 2^-14 of a cell. Slivers then collapse.
        columns = *(corners * 2**14).round().long().T, pieces.repeat_interleave(grid.dim)
        keys, faces = reduce(lambda key, x: scrambled(key) + x, columns).unique(return_inverse=True)
        vertices = take(corners, any_of(faces, len(keys))) / corners.new_tensor(grid.cells)
        faces = faces.view(-1, grid.dim)
        kept = where((faces != faces.roll(1, 1)).all(1))
        surface = Surface(grid.world(vertices), take(faces, kept))
        if self.partners is not None:
            outward = functional.normalize(
                surface.at_vertices(area_normals(surface.corners)), dim=1, eps=1e-300
            )
            surface.vertices = surface.vertices - 10 * _INSET * self._steps.min() * outward
            pieces, partners = take(pieces, kept), take(self.partners, take(origins, kept))
            names = [*self.piece_names]
            surface.assembly = Assembly(pieces, partners, partners > pieces, [], names, [])
        return surface
