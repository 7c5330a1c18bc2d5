"""The page as one HTML file, which holds the viewer, plotly.js and a scene, and works offline."""

import base64
import html
import json
from importlib.resources import files
from typing import Any

import numpy as np

from geometry_models.support.files import PathLike, write_text

#: The height of the page within a notebook, in pixels.
_HEIGHT = 640


def _packed(array: Any) -> dict[str, str]:
    """A NumPy array as JSON, from which the viewer makes the typed array that `type` names."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes()
    return {"type": array.dtype.name, "base64": base64.b64encode(data).decode()}


class Page:
    """What `view` returns. It shows itself in a notebook; `save` and `html` give the file."""

    def __init__(self, scene: dict[str, Any], title: str) -> None:
        self._scene = {**scene, "title": title}

    @property
    def html(self) -> str:
        """The text of the whole file."""
        package = files(__package__)
        # With "<" escaped, no text of the user's can end the script's element.
        scene = json.dumps(self._scene, default=_packed, allow_nan=False).replace("<", "\\u003c")
        scripts = [
            files("plotly") / "package_data/plotly.min.js",
            package / "section.js",
            package / "bodies.js",
            package / "viewer.js",
        ]
        elements = [f'<script id="scene" type="application/json">{scene}</script>']
        elements += [f"<script>{x.read_text('utf-8')}</script>" for x in scripts]
        return (
            (package / "page.html")
            .read_text("utf-8")
            .replace("<!-- scripts -->", "".join(elements))
        )

    def save(self, path: PathLike) -> None:
        """Write the .html file."""
        write_text(path, self.html)

    def _repr_html_(self) -> str:
        return (
            f'<iframe sandbox="allow-scripts" style="width: 100%; height: {_HEIGHT}px; border: 0" '
            f'srcdoc="{html.escape(self.html)}"></iframe>'
        )
