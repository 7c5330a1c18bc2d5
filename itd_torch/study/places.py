"""From the words for a place to a region, in studies and commands.

A place is a side such as xmin, a shape such as box(...), something of the part itself such as
face(3), or the name of a geometry's file.
"""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.readers.load import STEP

from ..forms.regions import FACES, Region, checked_region
from .values import Scope, constant
from .words import one_of, split_commas

#: The words for a region that is given by its coordinates.
_SHAPES = "box", "sphere", "cylinder"
#: The words that refer to the faces or bodies of the part that is solved on.
_OF_A_PART = "face", "hole", "face_at", "body"
#: One of those words, and the numbers in its parentheses.
_CALL = re.compile(rf"\s*({'|'.join(_SHAPES + _OF_A_PART)})\s*\((.*)\)\s*")


def _call(on: Any) -> re.Match[str] | None:
    """For a place such as box(...): the match with its word and the text of its numbers."""
    return _CALL.fullmatch(on) if isinstance(on, str) else None


def region_file(on: Any, folder: Path) -> Path | None:
    """The geometry's file that a place names, if it names one."""
    return folder / on if isinstance(on, str) and "." in on and not _call(on) else None


def region(on: Any, scope: Scope) -> Region:
    """The region of a place. If the scope has no geometry, faces and bodies get a stand-in."""
    if on is None:
        return None
    if (path := region_file(on, scope.folder)) is not None:
        is_step = path.name.lower().endswith(STEP)
        return gm.load(path, scope.geometry.units if scope.geometry and is_step else None)
    if (call := _call(on)) is None:
        return one_of(on, [*FACES, *(f"{x}(...)" for x in _SHAPES + _OF_A_PART)], "The place")
    if call[1] == "body" and (name := _body_name(call[2])) is not None:
        return _stand_in("body", name) if scope.geometry is None else scope.geometry.body(name)
    kind, numbers = call[1], tuple(constant(part) for part in split_commas(call[2]))
    if kind in _SHAPES:
        return _shape(kind, numbers)
    if kind == "face_at" and len(numbers) != 3:
        raise ValueError(f"face_at takes X,Y,Z, not {on!r:.60}.")
    if kind != "face_at" and any(x < 0 or x % 1 for x in numbers):
        raise ValueError(f"{kind} takes whole numbers, counted from 0, not {on!r:.60}.")
    if scope.geometry is None:
        return _stand_in(kind, numbers)
    return _of_part(kind, numbers, scope.geometry)


def _body_name(text: str) -> str | None:
    """The pattern in body(Fan*) or body("Fan*"); None if the text is a number."""
    if quoted := re.fullmatch(r"""\s*(["'])(.*)\1\s*""", text):
        return quoted[2]
    return None if re.fullmatch(r"[-+\d.,\s]*", text) else text.strip()


def window(text: Any) -> gm.Geometry | None:
    """The shape whose bounds a file keeps to; None if there is no text."""
    if text is not None and not ((call := _call(text)) and call[1] in _SHAPES):
        raise ValueError(f"The window must be box(X0,Y0,Z0,X1,Y1,Z1), not {text!r:.60}.")
    return shape if isinstance(shape := region(text, Scope()), gm.Geometry) else None


@lru_cache(256)
def _shape(kind: str, numbers: tuple[float, ...]) -> gm.Geometry:
    """The cache gives equal words one object, by which two places are seen to be the same."""
    if kind == "sphere":
        return gm.Sphere(numbers[:-1], numbers[-1])
    if kind == "box":
        return gm.Box(numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :])
    if len(numbers) != 7:
        raise ValueError("cylinder takes X0,Y0,Z0,X1,Y1,Z1,R: its two ends, and its radius.")
    return gm.Cylinder(numbers[:3], numbers[3:6], numbers[6])


@lru_cache(256)
def _stand_in(*words: Any) -> gm.Geometry:
    """A region to check a problem with. As in `_shape`, equal words get one object."""
    return gm.Sphere([0, 0, 0], 1)


def _of_part(kind: str, numbers: tuple[float, ...], part: gm.Geometry) -> Region:
    """The faces or the body of the part that a word of `_OF_A_PART` and its numbers name."""
    if kind == "face_at":
        return checked_region(part.face_at(numbers))
    if kind == "body":
        bodies = part.bodies
        if len(numbers) > 1 or numbers[0] >= len(bodies):
            raise ValueError(f"body takes one number, from 0 to {len(bodies) - 1} for this part.")
        return bodies[int(numbers[0])]
    faces = [part.faces[int(number)] for number in numbers]
    return checked_region(faces if kind == "face" else [x for face in faces for x in face.hole])
