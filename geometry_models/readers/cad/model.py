"""The bodies of a STEP or IGES file: which count, their names, their facets and their faces."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...support.files import printable
from ...support.units import METRES
from ...surfaces.booleans import Facets
from ...surfaces.faces import Description, Faces, Round
from ...surfaces.triangles import area_vectors, group_members, joined, placed, unit
from .exchange import SOLIDS, Exchange
from .kernel import Kernel, Occurrence, opened
from .shells import Shells
from .solids import checked, with_all_faces

#: The number of sides that a circle gets, unless `tol` asks for more.
SIDES = 32
#: What programs write where the user has given no name.
_NO_NAME = re.compile(
    r"|NONE|(?i:unnamed|unknown)|SOLID|SHELL|FACE|COMPOUND|ASSEMBLY|=>.*"
    r"|Open CASCADE \w+ translator.*"
)
#: A declared volume that differs from the exact one by more than this share gets a warning.
_DECLARED_TOLERANCE = 0.01
#: A message lists at most this many names.
_MOST_NAMES = 12


def _given(name: str) -> str | None:
    return None if _NO_NAME.fullmatch(name.strip()) else name.strip()


def listing(names: Iterable[str | None]) -> str:
    """The different names, quoted, for a message."""
    shown = [f'"{printable(x)[:60]}"' if x else "one with no name" for x in dict.fromkeys(names)]
    return ", ".join(shown[:_MOST_NAMES]) + ", ..." * (len(shown) > _MOST_NAMES)


class Body(NamedTuple):
    """A solid of the file in its place."""

    name: str | None
    #: Its own name, and those of its product, its instance and the subassemblies that hold it.
    aliases: tuple[str, ...]
    piece: int
    #: [4, 4], from the piece's millimetres to the world, in the part's unit.
    matrix: NDArray
    #: The number of its first face.
    first_face: int


def _name(occurrence: Occurrence) -> str | None:
    """That of the product if it is one solid, whose own name is then mostly like "Body1"."""
    products = [x for pair in occurrence.path[::-1] for x in pair[::-1]]
    names = [*products[:1], occurrence.name] if occurrence.is_alone else [occurrence.name]
    return next(filter(None, map(_given, [*names, *products])), None)


def _aliases(occurrence: Occurrence) -> tuple[str, ...]:
    """The top assembly's name is left out, lest a pattern that fits it select every body."""
    names = [occurrence.name, _name(occurrence) or "", *(x for y in occurrence.path[1:] for x in y)]
    return tuple(filter(None, map(_given, names)))


def _described(surface: dict[str, Any], matrix: NDArray, vectors: NDArray) -> Description:
    """A face in the world. `vectors` [T, 3] are its triangles' area vectors."""
    kind, name = surface["kind"], _given(surface["name"])
    if kind == "facets":
        is_flat = (
            np.linalg.norm(vectors.sum(0)) > (1 - 1e-9) * np.linalg.norm(vectors, axis=1).sum()
        )
        kind = "plane" if is_flat else "other"
    if kind in ("plane", "other"):
        return Description(kind, None, name)
    point, axis = matrix[:3] @ [*surface["point"], 1], matrix[:3, :3] @ surface["axis"]
    scale = float(np.linalg.norm(axis))
    sizes = {k: x if k == "half_angle" else scale * x for k, x in surface["sizes"].items()}
    if kind == "cylinder":
        return Description(kind, Round(point, unit(axis), sizes["radius"]), name)
    place = {"apex" if kind == "cone" else "center": tuple((point + 0.0).tolist())}
    if kind != "sphere":
        place["axis"] = tuple((unit(axis) + 0.0).tolist())
    return Description(kind, None, name, place | sizes)


class Model:
    """A file's bytes, read once. Lengths are in `units`, or else in the file's most used unit.

    Faces are numbered as OpenCASCADE meets them, solid after solid. Surfaces and hidden solids are
    left out, but their faces are counted.
    """

    def __init__(self, raw: bytes, notes: list[str], units: str | None) -> None:
        self._file = Exchange(raw)
        with opened(self._file.text, self._file.is_iges) as kernel:
            self._outline = outline = kernel.outline
            #: How many more faces OpenCASCADE has than the file. It splits some to repair them.
            self._spare_faces = sum(len(x.surfaces) for x in outline.pieces)
            self._spare_faces -= self._file.count("ADVANCED_FACE")
            scale = self._set_units(units, notes)
            kept = self._choose(notes)
            names = {x.piece: self._called(x, k) for k, x in reversed(list(enumerate(kept)))}
            #: What a message calls each piece that is used.
            self._names = dict(sorted(names.items()))
            #: The first tessellation of those, and the last finer one, by the sides of a circle.
            self._shells = {SIDES: self._tessellated(kernel, self._names, SIDES)}
            notes += self._against_declared_volumes(kept)
        #: What was assumed or left out.
        self.notes = tuple(notes)
        #: The faces of each piece that have triangles. Only they get a number.
        self._numbered = {k: x.faces for k, x in self._shells[SIDES].items()}
        self.bodies: list[Body] = []
        count, are_kept = 0, set(map(id, kept))
        for x in outline.occurrences:
            if id(x) in are_kept:
                matrix = scale * np.array(x.matrix)
                self.bodies.append(Body(_name(x), _aliases(x), x.piece, matrix, count))
            count += len(self._numbered.get(x.piece, outline.pieces[x.piece].surfaces))

    def _set_units(self, units: str | None, notes: list[str]) -> float:
        """Set `units`, and return the factor from OpenCASCADE's millimetres to them."""
        declared = self._file.units()
        if (length := self._outline.unit) is not None:
            declared = [k for k, x in METRES.items() if math.isclose(1e3 * x, length)] or ["mm"]
        if len(declared) > 1 and units is None:
            notes.append(
                f"Its parts are in {' and '.join(declared)}; lengths are in {declared[0]}."
            )
        self.units = units or next(iter(declared), None)
        # With no unit, OpenCASCADE takes the numbers for millimetres.
        return METRES["mm"] / METRES[(units or declared[0]) if declared else "mm"]

    @staticmethod
    def _called(occurrence: Occurrence, number: int) -> str:
        name = _name(occurrence)
        return f"The body {listing([name])}" if name else f"Body {number}"

    def _choose(self, notes: list[str]) -> list[Occurrence]:
        """The solids that make up the part. All that is left out is noted."""
        outline, file = self._outline, self._file
        solids = [x for x in outline.occurrences if outline.pieces[x.piece].is_solid]
        surfaces = [x for x in outline.occurrences if not outline.pieces[x.piece].is_solid]
        self._refuse_unless_whole(bool(solids))
        if outline.open_share is not None and not file.is_iges:
            notes.append("It has no solid, so the inside of its closed surfaces was taken.")
        if surfaces:
            notes.append(
                f"Left out {len(surfaces)} surfaces that bound no solid, of "
                f"{listing(map(_name, surfaces))}."
            )
        if (unused := file.count(SOLIDS) - outline.used_solids) > 0:
            notes.append(f"{unused} solids in the file belong to no product, and were not read.")
        elif (lost := -self._spare_faces) > 0:
            notes.append(f"{lost} faces in the file belong to no solid that was read.")
        if file.count("DOCUMENT_FILE"):
            notes.append("It refers to other files, whose parts were not read.")
        shown, hidden = ([x for x in solids if x.is_hidden == y] for y in (False, True))
        if hidden:
            fate = "Left out the" if shown else "Read the"
            notes.append(f"{fate} solids that the file hides: {listing(map(_name, hidden))}.")
        return shown or hidden

    def _refuse_unless_whole(self, has_solids: bool) -> None:
        outline, file = self._outline, self._file
        if outline.failed:
            raise GeometryError(
                f"A body is damaged, and could not be built: {listing(map(_given, outline.failed))}"
                ". Export it again."
            )
        if file.count("DOCUMENT_FILE") and not file.count(SOLIDS) and not has_solids:
            raise GeometryError("Its parts are in other files. Export the assembly as one file.")
        if file.count(SOLIDS) and not outline.used_solids:
            raise GeometryError("No solid could be built from it: it is damaged. Export it again.")
        # If most surfaces stay open, what is closed is some detail and not the part.
        if not has_solids or (outline.open_share or 0) > 0.5:
            raise GeometryError(
                "It has surfaces or curves, but no solid. In the CAD program, stitch or thicken "
                "them to a solid, and export that."
            )

    def _against_declared_volumes(self, kept: list[Occurrence]) -> list[str]:
        """A note for each solid that came out otherwise than the CAD program had it."""
        volumes = {k: x.volume for k, x in self._shells[SIDES].items()}
        # Of a product with several solids, OpenCASCADE may give the whole volume to one of them.
        totals: dict[Any, float] = defaultdict(float)
        for x in kept:
            totals[x.path] += volumes[x.piece]
            totals[x.path[:-1]] += volumes[x.piece]
        notes = {}
        for x in kept:
            declared, own = self._outline.pieces[x.piece].declared_volume, volumes[x.piece]
            meant = own, totals[x.path], totals[x.path[:-1]]
            if declared and all(abs(y / declared - 1) > _DECLARED_TOLERANCE for y in meant):
                notes[x.piece] = (
                    f"{self._names[x.piece]} holds {own:.6g} mm^3, but the file declares "
                    f"{declared:.6g}. Check its shape with `itd view`."
                )
        return list(notes.values())[:_MOST_NAMES]

    def _tessellated(self, kernel: Kernel, pieces: Iterable[int], sides: int) -> dict[int, Shells]:
        turn = math.tau / sides
        first = with_all_faces(kernel, pieces, turn, self._spare_faces)
        return {k: checked(kernel, k, x, turn, self._names[k]) for k, x in first.items()}

    def is_round(self, body: Body) -> bool:
        """Whether a finer tessellation would change the body."""
        surfaces = self._outline.pieces[body.piece].surfaces
        return any(x["kind"] not in ("plane", "facets") for x in surfaces)

    def refine(self, bodies: Iterable[Body], sides: int) -> None:
        """Tessellate these bodies with so many `sides` to a circle, reading the file only once."""
        if sides not in self._shells:
            self._shells = {SIDES: self._shells[SIDES], sides: {}}
        if lacking := sorted({x.piece for x in bodies} - set(self._shells[sides])):
            with opened(self._file.text, self._file.is_iges) as kernel:
                self._shells[sides] |= self._tessellated(kernel, lacking, sides)

    def deviation(self, body: Body, sides: int = SIDES) -> float:
        """The largest mean distance of one of a body's `facets` from its true surface."""
        self.refine([body], sides)
        return self._shells[sides][body.piece].deviation * float(np.linalg.norm(body.matrix[:3, 0]))

    def facets(self, body: Body, sides: int = SIDES) -> Facets:
        """A body's closed facets in the world, with so many `sides` to a circle."""
        self.refine([body], sides)
        shells = self._shells[sides][body.piece]
        return placed(shells.vertices, shells.triangles, body.matrix)

    def faces(self, bodies: Sequence[Body]) -> Faces:
        """The faces of these bodies, by their numbers in the file. Others between have no area."""
        parts, labels, deviation = [], [], 0.0
        descriptions: list[Description] = []
        for body in bodies:
            shells, numbered = self._shells[SIDES][body.piece], self._numbered[body.piece]
            (vertices, triangles), is_face = self.facets(body), shells.labels >= 0
            parts.append((vertices, triangles[is_face]))
            own = numbered.searchsorted(shells.labels[is_face])
            labels.append(body.first_face + own)
            descriptions += [Description("other")] * (body.first_face - len(descriptions))
            vectors = area_vectors(vertices[triangles[is_face]])
            surfaces = self._outline.pieces[body.piece].surfaces
            for face, rows in zip(numbered, group_members(own, len(numbered)), strict=True):
                descriptions.append(_described(surfaces[face], body.matrix, vectors[rows]))
            deviation = max(deviation, self.deviation(body))
        return Faces(*joined(parts), np.concatenate(labels), descriptions, deviation)
