"""A solid that contains a lattice, described cell by cell, so that equal cells are solved once.

A key says what a cell holds, as a small expression. Cells with equal keys are alike.

    None                        nothing
    ("cell",)                   the lattice's cell
    ("box", x, y, z)            a box, with (low, high) along each axis in periods
    ("part", geometry, i, j, k) what another geometry has in the cell i, j, k
    (operator, key, key, ...)   a union "|", an intersection "&" or a difference "-"
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.geometry import Combination, Geometry
from ..surfaces.surface import Facetting, Surface
from .lattices import Lattice
from .shapes import Box

#: What a cell holds; the module's docstring lists the forms.
Key = tuple[Any, ...] | None
#: A plane within this many periods of a face of the cells is taken to lie on it.
SNAP = 1e-5
#: A box that reaches a cell's face is taken to pass it by this many periods, whatever its size.
_BEYOND = 0.25
#: The key of a whole cell of the lattice.
CELL = ("cell",)
#: The key of a cell that is filled with solid.
FULL = ("box", *[(-_BEYOND, 1 + _BEYOND)] * 3)


class Placed(Geometry):
    """A geometry moved by minus `shift` [d], with the bounds `box`. It caches its surfaces."""

    def __init__(self, geometry: Geometry, box: Tensor, shift: Tensor | None = None) -> None:
        self.parts, self._box = (geometry,), box
        self._shift = torch.zeros_like(box[0]) if shift is None else shift
        self._is_distance, self._is_costly = geometry._is_distance, geometry._is_costly
        self._voxel, self._notes = geometry._voxel, geometry._notes
        self._surfaces: dict[Facetting, Surface] = {}

    @property
    def bounds(self) -> Tensor:
        return self._box

    def _level(self, points: Tensor) -> Tensor:
        return self.parts[0]._level(points + self._shift.to(points))

    def _within(self, box: Tensor) -> Geometry:
        return Placed(self.parts[0]._within(box + self._shift.to(box)), self._box, self._shift)

    def _near_field(self) -> Geometry:
        return Placed(self.parts[0]._near_field(), self._box, self._shift)

    def _requires_grad(self, points: Tensor) -> bool:
        return self.parts[0]._requires_grad(points + self._shift.to(points))

    def _surface(self, facetting: Facetting) -> Surface:
        if facetting not in self._surfaces:
            self._surfaces[facetting] = _moved(self.parts[0]._surface(facetting), -self._shift)
        return self._surfaces[facetting]

    def _motion(self, surface: Surface) -> Tensor:
        return self.parts[0]._motion(_moved(surface, self._shift))


def _moved(surface: Surface, shift: Tensor) -> Surface:
    return replace(surface, vertices=surface.vertices + shift.to(surface.vertices))


def _simple_parts(geometry: Geometry) -> Iterator[Geometry]:
    """The geometries that a combination is made of, at any depth."""
    if not isinstance(geometry, Combination):
        yield geometry
        return
    for part in geometry.parts:
        yield from _simple_parts(part)


class Block:
    """A 3D geometry, divided into the cells of the lattice that is among its parts.

    `counts` cells of the size `period` begin at `origin`, and cover the geometry's bounds. Each is
    described as if it were moved onto the lattice's first cell, `cell_box`.
    """

    def __init__(self, geometry: Geometry, lattice: Lattice) -> None:
        self.geometry, self.lattice, self.grading = geometry, lattice, lattice._grading
        self.period, lower = lattice.period.detach().cpu().double(), lattice.bounds.detach()[0]
        self.cell_box = torch.stack([lower, lower + self.period])
        ends = (geometry.bounds.detach() - lower) / self.period
        first = (ends[0] + SNAP).floor()
        self.origin = lower + first * self.period
        self.counts = tuple(((ends[1] - SNAP).ceil() - first).long().tolist())
        self._spans: dict[Geometry, list[list[float]]] = {}

    @staticmethod
    def of(geometry: Geometry) -> "Block | None":
        """The cells of the first lattice among the parts. None if there is none, or in 2D."""
        lattice = next((x for x in _simple_parts(geometry) if isinstance(x, Lattice)), None)
        return Block(geometry, lattice) if lattice is not None and geometry.dim == 3 else None

    @property
    def is_plain(self) -> bool:
        """Whether the geometry is the lattice alone, in whole cells that are all alike."""
        last = [n - 1 for n in self.counts]
        return (
            self.geometry is self.lattice
            and self.grading is None
            and self.key(self.lattice, last) == CELL
        )

    def outline_requires_grad(self) -> bool:
        """Whether the period, the lattice's bounds or another part requires a gradient."""
        others = [x for x in _simple_parts(self.geometry) if x is not self.lattice]
        return self.lattice.period.requires_grad or any(
            [self.lattice.bounds.requires_grad, *(x._requires_grad(self.cell_box) for x in others)]
        )

    def span(self, geometry: Geometry) -> list[list[float]]:
        """The (low, high) of a geometry's bounds along each axis, in periods from `origin`."""
        if geometry not in self._spans:
            ends = (geometry.bounds.detach() - self.origin) / self.period
            self._spans[geometry] = (
                ends.round().where((ends - ends.round()).abs() < SNAP, ends).T.tolist()
            )
        return self._spans[geometry]

    def changes(self, geometry: Geometry, axis: int) -> Iterator[range]:
        """The ranges of cells along `axis` in which `geometry` may differ from the cell before."""
        for part in _simple_parts(geometry):
            low, high = self.span(part)[axis]
            if isinstance(part, Box) or part is self.lattice:
                yield from (range(math.floor(x), math.ceil(x) + 1) for x in (low, high))
            else:
                yield range(max(0, math.floor(low)), min(self.counts[axis], math.ceil(high)) + 1)

    def key(self, geometry: Geometry, index: Sequence[int], touches: bool = False) -> Key:
        """What `geometry` has in the cell with this `index`.

        touches: True if what only touches the cell's faces counts, as for a boundary condition's
            region.
        """
        if isinstance(geometry, Combination):
            keys = [self.key(part, index, touches) for part in geometry.parts]
            return _combined(geometry.operator, keys)
        # Rounded to 1e-7 of a cell, so that cells which differ by rounding alone share a key.
        sides = [
            (round(low - i, 7), round(high - i, 7))
            for (low, high), i in zip(self.span(geometry), index, strict=True)
        ]
        if any(
            high < 0 or low > 1 or not (touches or (high > 0 and low < 1)) for low, high in sides
        ):
            return None
        box = "box", *((a if a > 0 else -_BEYOND, b if b < 1 else 1 + _BEYOND) for a, b in sides)
        if geometry is self.lattice and not touches:
            return _combined("&", [CELL, box])
        if isinstance(geometry, Box):
            return box
        return "part", geometry, *index

    def cell(self, thickness: Tensor | None) -> Placed:
        """The lattice's first cell. That of a graded lattice gets this uniform `thickness`."""
        return Placed(self.lattice._first_cell(thickness), self.cell_box)

    def solid(self, key: Key, cell: Geometry) -> Geometry:
        """The solid that `key` describes within `cell_box`, with `cell` for the lattice's cell."""
        return cell if key == CELL else Placed(self._built(key, cell, True), self.cell_box)

    def region(self, key: Key) -> Geometry:
        """The geometry of a key that holds no lattice. It is not cut off at the cell's faces."""
        return self._built(key, None, False)

    def _built(self, key: Key, cell: Geometry | None, ends_at_faces: bool) -> Geometry:
        assert key is not None
        kind, *rest = key
        if kind == "cell":
            assert cell is not None
            return cell
        if kind == "box":
            ends = self.period.new_tensor(rest).T
            ends = ends.clamp(0, 1) if ends_at_faces else ends
            return Box(*(self.cell_box[0] + ends * self.period))
        if kind == "part":
            part = rest[0]
            shift = self.origin + self.period.new_tensor(rest[1:]) * self.period - self.cell_box[0]
            moved = Placed(part, part.bounds.detach() - shift, shift)
            return Box(*self.cell_box) & moved if ends_at_faces else moved
        parts = [
            self._built(part, cell, ends_at_faces and (kind == "|" or not position))
            for position, part in enumerate(rest)
        ]
        return Combination(kind, *parts)


def has_cell(key: Key) -> bool:
    """Whether the lattice's cell occurs anywhere in the key."""
    return key == CELL or (key is not None and key[0] in "|&-" and any(map(has_cell, key[1:])))


def without_cell(key: Key) -> Key:
    """The key that is left if the lattice's cell is taken to be empty."""
    if key is None or not has_cell(key):
        return key
    return None if key == CELL else _combined(key[0], list(map(without_cell, key[1:])))


def _combined(operator: str, keys: list[Key]) -> Key:
    """The key of a boolean operation, simplified where an operand is empty or full."""
    if operator == "|":
        kept = [FULL] if FULL in keys else [key for key in keys if key]
    elif operator == "&":
        kept = [] if None in keys else [key for key in keys if key and key != FULL] or [FULL]
    else:
        kept = [] if keys[0] is None or FULL in keys[1:] else [key for key in keys if key]
    return (operator, *kept) if len(kept) > 1 else next(iter(kept), None)
