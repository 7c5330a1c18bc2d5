"""A STEP or IGES part as a mesh that keeps its CAD faces and its named bodies."""

import math
import warnings
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property

from numpy.typing import NDArray

from ...core.geometry import Geometry
from ...meshes.closing import separate_bodies
from ...meshes.mesh import Mesh
from ...meshes.tessellated import Tessellated
from ...support.errors import GeometryError, GeometryWarning
from ...surfaces.booleans import Facets
from ...surfaces.faces import Faces
from ...surfaces.triangles import joined
from .model import SIDES, Model, listing


def read_cad(raw: bytes, notes: list[str], units: str | None) -> "CadPart":
    """The solid in a file's bytes, in `units` or else in the file's most used unit."""
    model = Model(raw, notes, units)
    return CadPart(model, range(len(model.bodies)))


class Solids(Mesh):
    """Solids that are each closed already. Welding those that touch would only tangle them."""

    _keeps_bodies = True


class CadPart(Tessellated, Solids):
    """Some bodies of a `Model`, by their `numbers`. It is refined on demand."""

    # The corners of faces stay on the true surface, so some error of the second order is left.
    _error = math.tau**2 / 24, 2
    _finer_type = Solids

    def __init__(self, model: Model, numbers: Sequence[int]) -> None:
        self._model, self._units = model, model.units
        self._members = {k: model.bodies[k] for k in numbers}
        #: The parts that `body` and `without` have made, so that equal choices are one object.
        self._selections: dict[tuple[int, ...], CadPart] = {}
        names = {body.name for body in self._members.values()}
        self.name = names.pop() if len(names) == 1 else None
        super().__init__(self._facets)

    @cached_property
    def faces(self) -> Faces:
        """The file's own faces, whose numbers do not depend on the tessellation."""
        return self._model.faces(list(self._members.values()))

    @cached_property
    def bodies(self) -> list[Geometry]:
        """The file's solids, each with its `name`. Separate lumps of one count as several."""
        lumps = [
            (body.name, lump)
            for body in self._members.values()
            for lump in self._lumps(*self._model.facets(body))
        ]
        if len(lumps) < 2:
            return [self]
        bodies: list[Geometry] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeometryWarning)  # they were given on loading
            for name, lump in lumps:
                bodies.append(mesh := Solids(*lump))
                mesh.name, mesh._units = name, self._units
        return bodies

    def _lumps(self, vertices: NDArray, triangles: NDArray) -> list[Facets]:
        lumps = separate_bodies((vertices - self._centre) / self._size, triangles)
        return [(x * self._size + self._centre, faces) for x, faces in lumps]

    def body(self, pattern: str) -> Geometry:
        return self._selection(self._matching(pattern))

    def without(self, *patterns: str) -> Geometry:
        left_out = {k for pattern in patterns for k in self._matching(pattern)}
        if len(left_out) == len(self._members):
            raise GeometryError(f"No body is left without {listing(patterns)}.")
        return self._selection([k for k in self._members if k not in left_out])

    def _matching(self, pattern: str) -> list[int]:
        """The bodies of exactly this name; or else those with any alias that fits the pattern."""
        if not isinstance(pattern, str):
            raise GeometryError(
                f"A body is chosen by its name, not {pattern!r:.60}; use bodies[k]."
            )
        members = self._members.items()
        literal = pattern.replace("[", "[[]")  # Brackets are common in names.
        numbers = [k for k, body in members if body.name == pattern] or [
            k for k, body in members if any(fnmatchcase(x, literal) for x in body.aliases)
        ]
        if not numbers:
            names = listing(body.name for _, body in members)
            raise GeometryError(f"No body matches {listing([pattern])}. The part has {names}.")
        return numbers

    def _selection(self, numbers: list[int]) -> "CadPart":
        if len(numbers) == len(self._members):
            return self
        if (key := tuple(numbers)) not in self._selections:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GeometryWarning)  # they were given on loading
                part = self._selections[key] = CadPart(self._model, numbers)
            part._units, part._notes = self._units, (*self._model.notes, *part._notes)
        return self._selections[key]

    def _facets(self, sides: int | None) -> tuple[Facets, int | None]:
        """The `tessellate` function that `Tessellated` takes."""
        bodies, sides = self._members.values(), sides or SIDES
        facets = joined([self._model.facets(body, sides) for body in bodies])
        return facets, sides if any(map(self._model.is_round, bodies)) else None
