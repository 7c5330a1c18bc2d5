"""The interactive page of a part or of a solution."""

from typing import Any

from geometry_models import Geometry

from ..io.page.document import Page
from ..io.page.scenes import part_scene
from ..solutions.shown import Shown


def view(shown: Any, *, window: Any = None, title: str | None = None) -> Page:
    """An interactive 3D page. It shows itself in a notebook, and `save(path)` writes it as HTML.

    shown: a geometry, whose faces can then be picked; a solution, steady or in time; or modes.
    window: for a solution, the lower and upper corner [2, d] of the part to show.
    title: the page's title.

        itd.view(itd.solve(problem)).save("result.html")
    """
    if isinstance(shown, Shown):
        return Page(shown._scene(window), title or "Solution")
    if not isinstance(shown, Geometry):
        raise ValueError(f"view needs a geometry or a solution, not {shown!r:.60}.")
    if window is not None:
        raise ValueError("window goes with a solution; intersect a geometry with a Box.")
    return Page(part_scene(shown), title or "Part")
