"""What has a page."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from geometry_models.support.files import PathLike

from ..io.page.document import Page
from ..io.page.scenes import Scene


class Shown(ABC):
    @abstractmethod
    def _scene(self, window: Any) -> Scene: ...

    def _repr_html_(self) -> str | None:
        try:
            return Page(self._scene(None), "Solution")._repr_html_()
        except ValueError:  # it is a family, or too large to show whole; the notebook prints it
            return None


def save_page(scene: Scene, path: PathLike) -> None:
    Page(scene, Path(path).stem).save(path)
