"""A page of a part or of a solution."""

from typing import Any

from geometry_models import Geometry

from ..io.page.document import Page
from ..io.page.scenes import part_scene
from ..solutions.shown import Shown


def view(shown: Any, *, window: Any = None, title: str | None = None) -> Page:
    """Of a geometry, with its faces to pick; or of a solution, steady or in time, or of modes.
    The page shows itself in a notebook, and `save` writes it."""
    if isinstance(shown, Shown):
        return Page(shown._scene(window), title or "Solution")
    if not isinstance(shown, Geometry):
        raise ValueError(f"view needs a geometry or a solution, not {shown!r:.60}.")
    if window is not None:
        raise ValueError("window goes with a solution; intersect a geometry with a Box.")
    return Page(part_scene(shown), title or "Part")
