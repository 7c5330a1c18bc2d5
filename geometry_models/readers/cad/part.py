"""A STEP or IGES part as a mesh that keeps its CAD faces and its named bodies."""

import math
import warnings
from collections.abc import Hashable, Sequence, Set
from fnmatch import fnmatchcase
from functools import cached_property, partial

import numpy as np
import torch

from ...core.geometry import Geometry
from ...meshes.closing import separate_bodies
from ...meshes.mesh import Mesh
from ...meshes.tessellated import Tessellated
from ...support.errors import GeometryError, GeometryWarning
from ...surfaces.booleans import Facets
from ...surfaces.faces import Faces
from ...surfaces.surface import Facetting, Lump, Surface
from ...surfaces.triangles import joined, vertex_components
from .model import SIDES, Model, listing


def read_cad(raw: bytes, notes: list[str], units: str | None) -> "CadPart":
    """The solid in a file's bytes, in `units` or else in the file's most used unit."""
    model = Model(raw, notes, units)
    return CadPart(model, range(len(model.bodies)))


class Solids(Mesh):
    """Solids that are each closed already. Welding those that touch would only tangle them."""

    _keeps_bodies = True


class CadBody(Solids):
    """One of the `bodies` of a part. As a region, it is known for that lump of the part."""

    def __init__(self, facets: Facets, lump: Lump) -> None:
        super().__init__(*facets)
        self._lump, self.name = lump, lump.name

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]:
        return [self._lump]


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
        if len(lumps := self._lumps(None)) < 2:
            return [self]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeometryWarning)  # they were given on loading
            bodies: list[Geometry] = [
                CadBody(facets, lump)
                for facets, lump in zip(self._coarse.values(), lumps, strict=True)
            ]
        for body in bodies:
            body._units = self._units
        return bodies

    def _separated(self, number: int, sides: int) -> list[Facets]:
        """The connected lumps of a body."""
        vertices, triangles = self._model.facets(self._members[number], sides)
        if not vertex_components(triangles, len(vertices)).any():
            return [(vertices, triangles)]
        lumps = separate_bodies((vertices - self._centre) / self._size, triangles)
        return [(x * self._size + self._centre, faces) for x, faces in lumps]

    @cached_property
    def _coarse(self) -> dict[tuple[int, int], Facets]:
        """The first facets of each lump, by the number of its body and its own within that."""
        return {(k, n): x for k in self._members for n, x in enumerate(self._separated(k, SIDES))}

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]:
        return [
            Lump((id(self._model), k, n), self._members[k].name, partial(self._lump_surface, k, n))
            for k, n in self._coarse
        ]

    def _lump_surface(self, number: int, lump: int, facetting: Facetting) -> Surface:
        body, facets = self._members[number], self._coarse[number, lump]
        sides = self._sides_for(facetting) if self._model.is_round(body) else None
        if sides not in (None, SIDES):
            self._model.refine(filter(self._model.is_round, self._members.values()), sides)
            middle = facets[0].min(0) + facets[0].max(0)
            extent = np.ptp(facets[0], axis=0)
            # The lumps of another tessellation may come in another order.
            facets = min(
                self._separated(number, sides),
                key=lambda x: np.abs(
                    np.r_[x[0].min(0) + x[0].max(0) - middle, np.ptp(x[0], axis=0) - extent]
                ).max(),
            )
        vertices, faces = (torch.from_numpy(x.copy()).to(facetting.device) for x in facets)
        if sides is None:
            return Surface(vertices, faces)
        return self._rounded(Surface(vertices, faces, self._model.deviation(body, sides)), sides)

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
        self._model.refine(bodies, sides)
        facets = joined([self._model.facets(body, sides) for body in bodies])
        return facets, sides if any(map(self._model.is_round, bodies)) else None
