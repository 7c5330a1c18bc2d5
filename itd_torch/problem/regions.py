"""The parts of a boundary that `on` names."""

from typing import Any

from geometry_models import Geometry

FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
Region = str | Geometry | None


def checked_region(on: Any, dim: int | None = None) -> Region:
    faces = FACES[: 2 * (dim or 3)]
    if isinstance(on, Geometry):
        if dim not in (None, on.dim):
            raise ValueError(f"on is a {on.dim}D geometry, and the solid is {dim}D.")
    elif on is not None and not (isinstance(on, str) and on in faces):
        raise ValueError(f"on must be a geometry, None, or one of {', '.join(faces)}: {on!r:.60}.")
    return on
