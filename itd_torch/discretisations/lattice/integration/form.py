"""A weak form on a lattice, as pieces of its cells and the kinds of cell that have each.

A face of the period is boundary only where the next cell leaves it uncovered. So a shape's surface
is divided by the faces, by its neighbours' solids, and by the regions of the boundary conditions.
Each patch is integrated once, however many kinds have it.

A zone is the part of the surface on which one set of boundary conditions applies.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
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

#: The next cell's solid is probed this far behind the face, in periods.
_INSET = 1e-4


class LatticeForm:
    """`cells` has the integrals of each shape. The unknown is u less `offsets` [R, m]."""

    def __init__(self, layout: Layout, cells: list[CellForm], offsets: Tensor) -> None:
        self.layout, self.offsets = layout, offsets
        self.cells = dict(zip(layout.shapes, cells, strict=True))
        #: Each distinct piece, with the shape that it is of and the kinds that have it.
        self.pieces: dict[Hashable, tuple[Shape, Piece, list[Kind]]] = {}
        for kind, shapes in layout.kinds.items():
            tests = dict(layout.tests(kind))
            for shape in shapes:
                self.pieces.setdefault(shape, (shape, self.cells[shape].inside, []))[2].append(kind)
                for face in range(-1, 6):
                    for key in self._patches(kind, shape, face, tests):
                        self.pieces[key][2].append(kind)

    def _patches(
        self, kind: Kind, shape: Shape, face: int, tests: dict[int, Test]
    ) -> Iterator[Hashable]:
        """Yield the keys of the pieces on a face of a cell, or within it for -1, and make any
        that are new."""
        cell, tests = self.cells[shape], dict(_on_face(tests, face))
        if not tests:
            return
        chosen: dict[Hashable, Callable[[], Selection]] = {
            test: partial(self._selection, cell, test) for test in tests.values() if test
        }
        if beyond := self.layout.beyond(kind, face) if face >= 0 else []:
            # A ledge between two thicknesses is not the lattice's own.
            other = shape if beyond[-1].key == shape.key else beyond[-1]
            chosen[other] = partial(_uncovered_part, cell, self.cells[other], face)
        for zone, patch in cell.zones(face, chosen).items():
            passed = {key for k, key in enumerate(chosen) if k in zone}
            positions = self._applying([k for k, x in tests.items() if not x or x in passed])
            if positions and (not beyond or len(chosen) - 1 in zone):
                key = shape, face, *chosen, zone, positions
                if key not in self.pieces:
                    self.pieces[key] = shape, cell.on_patch(patch, positions, self.offsets), []
                yield key

    def _applying(self, matching: list[int]) -> Zone:
        """The `matching` conditions that apply: up to the first that does not combine."""
        conditions = self.layout.form.conditions
        last = next((k for k in matching if not conditions[k].combines), len(conditions))
        return tuple(k for k in matching if k <= last)

    def _selection(self, cell: CellForm, test: Test) -> Selection:
        """The part of a cell's surface that passes a test."""
        assert test
        box = cell.tree.grid.box.clone()
        if test[0] not in FACES:
            return Selection(self.layout.block.region(test), box)
        axis, end = divmod(FACES.index(test[0]), 2)
        box[end, axis] = box[0, axis] + test[1] * self.layout.period[axis]
        return Selection(test[0], box)


def _uncovered_part(cell: CellForm, neighbour: CellForm, face: int) -> Selection:
    """The part of a cell's face that the `neighbour` across it leaves uncovered."""
    box, (axis, end) = cell.tree.grid.box, divmod(face, 2)
    place = box[1 - end, axis].lerp(box[end, axis], _INSET)
    margin = 2 * max(cell.tree.surface.deviation, _INSET * float(box.diff(dim=0).max()))
    level = partial(_uncovered, neighbour.solid.within(box), axis, place, margin)
    return Selection(_Region(level, *box.cpu()), box)


class _Region(Implicit):
    """A region whose function is used as its level, without being scaled to a distance."""

    def _levels(self, members: Sequence[Any]) -> Levels:
        return self._functions(members)


def _uncovered(solid: Solid, axis: int, place: Tensor, margin: float, points: Tensor) -> Tensor:
    """A level that is negative where the solid is more than `margin` away, in the plane `place`."""
    moved = points.clone()
    moved[:, axis] = place
    return margin - solid.level(moved)


def _on_face(tests: dict[int, Test], face: int) -> Iterator[tuple[int, Test]]:
    """The tests that matter on a face. A plane of the bounds is a face, or lies within the cell."""
    for position, test in tests.items():
        if not test or test[0] not in FACES:
            yield position, test
        elif test[1] in (0, 1):
            if FACES.index(test[0]) == face:
                yield position, ()
        elif face < 0:
            yield position, test
