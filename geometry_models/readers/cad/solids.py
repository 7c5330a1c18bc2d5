"""Tessellating each solid until its facets are closed and hold its exact volume.

OpenCASCADE now and then leaves a face without triangles, or gives it wrong ones. The solid is then
tessellated more finely, or in another form. One that still disagrees is refused.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from ...support.errors import GeometryError
from .kernel import Kernel, KernelError, Tessellation
from .shells import Shells, shells_of

#: A circle whose radius exceeds this share of the part's size gets more sides, so that its facets
#: deviate no more than they would at that radius.
_WIDEST = 0.25
#: The facets' volume may differ from the solid's by this share.
_VOLUME_TOLERANCE = 4e-3
#: What is tried in turn on a solid that fails: its form, and what divides the angle between facets.
_RETRIES = ("divided", 1), (None, 2), ("splines", 1), ("healed", 1), ("splines", 2), (None, 4)


def _deflection(kernel: Kernel, turn: float) -> float:
    """A chord of the angle a lies radius a^2 / 8 from its arc."""
    return _WIDEST * kernel.outline.extent * turn**2 / 8


def _face_count(tessellation: Tessellation) -> int:
    return len(np.unique(tessellation.labels))


def with_all_faces(
    kernel: Kernel, pieces: Iterable[int], turn: float, spare_faces: int
) -> dict[int, Tessellation]:
    """Tessellate with the angle `turn` between facets, and more finely while faces are lacking.

    A face that is narrower than the deflection may get no triangle, and so no number. As many may
    be lacking as there are `spare_faces`, which OpenCASCADE's repairs have added to the file's.
    """
    linear = _deflection(kernel, turn)
    best = {piece: kernel.tessellate(piece, linear, turn) for piece in pieces}
    for finer in (4, 16):
        lacking = {
            k: len(kernel.outline.pieces[k].surfaces) - _face_count(x) for k, x in best.items()
        }
        if sum(lacking.values()) <= spare_faces:
            break
        for piece in filter(lacking.get, lacking):
            again = kernel.tessellate(piece, linear / finer, turn)
            best[piece] = max(best[piece], again, key=_face_count)
    return best


def checked(kernel: Kernel, piece: int, first: Tessellation, turn: float, name: str) -> Shells:
    """The shells of a solid, from the tessellation `first` if that passes, or else from another.

    Raises `GeometryError`, with the `name` of the body, if none passes.
    """
    surfaces, _, declared = kernel.outline.pieces[piece]
    is_exact = all(x["kind"] != "facets" for x in surfaces)
    volume = cache(lambda tolerance: kernel.volume(piece, tolerance) if is_exact else declared)

    def agrees(shells: Shells, tolerance: float | None) -> bool:
        exact = volume(tolerance)
        return exact is None or abs(shells.volume - exact) <= _VOLUME_TOLERANCE * exact

    def passes(shells: Shells) -> bool:
        is_solid = shells.is_closed and shells.volume > 0
        return is_solid and (agrees(shells, None) or agrees(shells, 1e-4))

    shells = best = shells_of(first, surfaces)
    if passes(shells):
        return shells
    for remedy, finer in _RETRIES if is_exact else ():
        try:
            again = kernel.tessellate(
                piece, _deflection(kernel, turn / finer), turn / finer, remedy
            )
        except KernelError:  # This form cannot be made, and the next one may.
            continue
        if passes(shells := shells_of(again, surfaces)):
            return shells
        best = shells if shells.is_closed else best
    if best.is_closed and volume(1e-4):
        source = "its surfaces enclose" if is_exact else "the file declares"
        fault = f"has facets that hold {best.volume:.6g} mm^3, where {source} {volume(1e-4):.6g}"
    else:
        fault = "is not closed: a face is damaged, or could not be tessellated"
    raise GeometryError(f"{name} {fault}. Repair it in the CAD program, or export it as STL.")
