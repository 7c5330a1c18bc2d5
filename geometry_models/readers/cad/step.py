"""A STEP part or assembly as a mesh that keeps its CAD faces, and is refined on demand."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...meshes.tessellated import Tessellated
from ...support.errors import GeometryError
from ...support.units import METRES
from ...surfaces.booleans import Facets
from ...surfaces.faces import Faces, Round
from ...surfaces.triangles import compacted, joined, placed, unit
from .exchange import Exchange
from .kernel import Assembly, tessellated
from .shells import shells_of

#: The number of sides that a circle gets, unless `tol` asks for more.
_SIDES = 32
#: A circle whose radius exceeds this share of the part's size gets more sides, so that its facets
#: deviate no more than they would at that radius.
_WIDEST = 0.25


class Reading(NamedTuple):
    """One tessellation of the file: all its closed facets, and their division into CAD faces."""

    facets: Facets
    faces: Faces


def _face_count(assembly: Assembly) -> int:
    return sum(len(shape.surfaces) for shape in assembly.shapes)


class CadPart(Tessellated):
    """The solid in a STEP file's bytes, in `units` or else in the file's most used unit.

    Its faces are numbered as OpenCASCADE meets them, solid after solid.
    """

    # The corners of faces stay on the true surface, so some error of the second order is left.
    _error = math.tau**2 / 24, 2

    def __init__(self, raw: bytes, notes: list[str], units: str | None) -> None:
        self._file, self._read_notes = Exchange(raw), notes
        declared = self._file.units()
        if len(declared) > 1 and units is None:
            notes.append(
                f"Its parts are in {' and '.join(declared)}; lengths are in {declared[0]}."
            )
        self._units = units or next(iter(declared), None)
        # With no unit, OpenCASCADE takes the numbers for millimetres.
        self._scale = 1 / METRES[(units or declared[0]) if declared else "mm"]
        self._first = self._read(_SIDES)
        super().__init__(self._facets)

    @property
    def faces(self) -> Faces:  # type: ignore[override]
        """The file's own faces, whose numbers do not depend on the tessellation."""
        return self._first.faces

    @cached_property
    def _extent(self) -> float:
        """The diagonal of the largest shape's box, in metres, from a coarse tessellation."""
        # Facets within a millimetre, and half a radian apart.
        shapes = tessellated(self._file.text, 1e-3, 0.5).shapes
        return max(float(np.linalg.norm(np.ptp(x.vertices, axis=0))) for x in shapes)

    def _facets(self, sides: int | None) -> tuple[Facets, int | None]:
        """The `tessellate` function that `Tessellated` takes."""
        is_round = any(face.kind != "plane" for face in self.faces)
        reading = self._read(sides) if sides else self._first
        return reading.facets, (sides or _SIDES) if is_round else None

    def _with_all_faces(self, turn: float) -> Assembly:
        """Tessellate with the angle `turn` between facets, and more finely while faces are lacking.

        A face that is narrower than the deflection may get no triangle, and so no number.
        """
        tries = []
        # A chord of the angle a lies radius a^2 / 8 from its arc. While faces are missing, the
        # deflection is quartered, twice at most.
        for finer in (1, 4, 16):
            tries.append(
                tessellated(self._file.text, _WIDEST * self._extent * turn**2 / 8 / finer, turn)
            )
            if _face_count(tries[-1]) >= self._file.count("ADVANCED_FACE"):
                break
        return max(tries, key=_face_count)

    def _read(self, sides: int) -> Reading:
        """Tessellate with so many `sides` to a circle, and put each instance in its place."""
        turn = math.tau / sides
        shapes, instances = self._with_all_faces(turn)
        shells = [shells_of(shape) for shape in shapes]
        self._check(sum(x.open for x in shells), sum(len(x.surfaces) for x in shapes))
        parts, labels, rounds = [], [], {}
        is_plane: list[bool] = []
        for number, place in instances:
            shell, matrix = shells[number], self._scale * place
            parts.append(placed(shell.vertices, shell.triangles, matrix))
            labels.append(np.where(shell.labels < 0, -1, shell.labels + len(is_plane)))
            for surface in (x or {"type": None} for x in shapes[number].surfaces):
                if surface["type"] == "cylinder":
                    axis = matrix[:3, :3] @ surface["axis"]
                    radius = surface["radius"] * float(np.linalg.norm(axis))
                    rounds[len(is_plane)] = Round(
                        matrix[:3] @ [*surface["origin"], 1], unit(axis), radius
                    )
                is_plane.append(surface["type"] == "plane")
        (vertices, triangles), all_labels = joined(parts), np.concatenate(labels)
        if not len(triangles):
            raise GeometryError(
                "None of its shells is closed, so it has no solid. Export it again."
            )
        vertices, triangles = compacted(vertices, triangles)
        deviation = self._scale * max(x.deviation for x in shells)
        named = triangles[all_labels >= 0], all_labels[all_labels >= 0]
        faces = Faces(vertices, named[0], named[1], np.array(is_plane), rounds, deviation)
        return Reading((vertices, triangles), faces)

    def _check(self, open_shells: int, faces: int) -> None:
        """Refuse a solid that came out open, and note what else in the file was not read."""
        if open_shells > self._file.count("OPEN_SHELL"):
            raise GeometryError(
                "A solid in it is not closed: a face is damaged, or could not be tessellated. "
                "Repair it in the CAD program, or export it as STL."
            )
        if open_shells:
            self._read_notes.append(f"Left out {open_shells} surfaces that bound no solid.")
        if (lost := self._file.count("ADVANCED_FACE") - faces) > 0:
            self._read_notes.append(f"{lost} faces in the file belong to no solid that was read.")
        if self._file.count("DOCUMENT_FILE"):
            self._read_notes.append("It refers to other files, whose parts were not read.")
