"""The base of the results that can be shown on a page in the browser, or in a notebook."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

from geometry_models.support.files import PathLike

from ..io.page.document import Page
from ..io.page.scenes import Scene
from .result import Result


class Shown(Result):
    """A result that has a page."""

    @abstractmethod
    def _scene(self, window: Any) -> Scene:
        """What its page holds. `window` is None, or the box that the page keeps to."""

    def _repr_html_(self) -> str | None:
        """The page, for a notebook. Given None, the notebook prints `repr` instead."""
        try:
            return Page(self._scene(None), "Solution")._repr_html_()
        except ValueError:  # It is a family over parameters, or too large to show whole.
            return None


def save_page(scene: Scene, path: PathLike) -> None:
    """Write an .html page whose title is the file's name."""
    Page(scene, Path(path).stem).save(path)
