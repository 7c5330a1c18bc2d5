"""A weak form on a lattice, as pieces of its cells and the kinds of cell that have each."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from geometry_models import Implicit
from geometry_models.core.levels import Levels
from geometry_models.solid import Solid

from ....forms.regions import FACES, Selection
from ...cut.integration.facets import Zone
from .cell import CellForm, Piece
from .layout import Kind, Layout, Shape, Test

#: In periods: how far within the next cell its solid is asked for.
_INSET = 1e-4


class LatticeForm:
    def __init__(self, layout: Layout, cells: dict[Shape, CellForm], offsets: Tensor) -> None:
        self.layout, self.cells, self.offsets = layout, cells, offsets
        self.pieces: dict[Hashable, tuple[Shape, Piece, list[Kind]]] = {}
        self._selections: dict[Hashable, Selection] = {}
        for kind, shapes in layout.kinds.items():
            tests = dict(layout.tests(kind))
            for shape in shapes:
                self.pieces.setdefault(shape, (shape, cells[shape].inside, []))[2].append(kind)
                for face in range(-1, 6):
                    for key in self._walls(kind, shape, face, tests):
                        self.pieces[key][2].append(kind)

    def _walls(
        self, kind: Kind, shape: Shape, face: int, tests: dict[int, Test]
    ) -> Iterator[Hashable]:
        """The keys of the pieces on one face of a cell, or within it for -1."""
        cell, tests = self.cells[shape], dict(_on_face(tests, face))
        if not tests:
            return
        chosen: dict[Hashable, Selection] = {
            x: self._selection(shape, x) for x in tests.values() if x
        }
        if beyond := self.layout.beyond(kind, face) if face >= 0 else []:
            # A ledge between two thicknesses is not the lattice's own.
            other = shape if beyond[-1].key == shape.key else beyond[-1]
            chosen[other] = self._open_to(shape, other, face)
        for zone, patch in cell.zones(face, chosen).items():
            passed = {key for k, key in enumerate(chosen) if k in zone}
            walls = self._applying([k for k, x in tests.items() if not x or x in passed])
            if walls and (not beyond or len(chosen) - 1 in zone):
                key = shape, face, *chosen, zone, walls
                if key not in self.pieces:
                    self.pieces[key] = shape, cell.wall(patch, walls, self.offsets), []
                yield key

    def _applying(self, matching: list[int]) -> Zone:
        walls = self.layout.form.conditions
        last = next((k for k in matching if not walls[k].combines), len(walls))
        return tuple(k for k in matching if k <= last)

    def _selection(self, shape: Shape, test: Test) -> Selection:
        assert test
        cell = self.cells[shape]
        if (shape, test) not in self._selections:
            box = cell.tree.grid.box.clone()
            if test[0] in FACES:
                axis, end = divmod(FACES.index(test[0]), 2)
                box[end, axis] = box[0, axis] + test[1] * self.layout.period[axis]
            on = test[0] if test[0] in FACES else self.layout.block.region(test)
            self._selections[shape, test] = cell.selection(on, box)
        return self._selections[shape, test]

    def _open_to(self, shape: Shape, other: Shape, face: int) -> Selection:
        """The part of a face that the next cell leaves uncovered."""
        if (key := (shape, other, face)) not in self._selections:
            cell, neighbour = self.cells[shape], self.cells[other]
            box, (axis, end) = cell.tree.grid.box, divmod(face, 2)
            place = box[1 - end, axis].lerp(box[end, axis], _INSET)
            margin = 2 * max(cell.tree.surface.deviation, _INSET * float(box.diff(dim=0).max()))
            level = partial(_uncovered, neighbour.solid.within(box), axis, place, margin)
            self._selections[key] = cell.selection(_Region(level, *box.cpu()))
        return self._selections[key]


class _Region(Implicit):
    """Its function is the level as it stands."""

    def _levels(self, members: Sequence[Any]) -> Levels:
        return self._functions(members)


def _uncovered(solid: Solid, axis: int, place: Tensor, margin: float, points: Tensor) -> Tensor:
    moved = points.clone()
    moved[:, axis] = place
    return margin - solid.level(moved)


def _on_face(tests: dict[int, Test], face: int) -> Iterator[tuple[int, Test]]:
    """A plane of the bounds is either a face of the cell, or lies within it."""
    for position, test in tests.items():
        if not test or test[0] not in FACES:
            yield position, test
        elif test[1] in (0, 1):
            if FACES.index(test[0]) == face:
                yield position, ()
        elif face < 0:
            yield position, test
