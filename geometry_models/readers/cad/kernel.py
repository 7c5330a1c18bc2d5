"""Tessellating a STEP file with cascadio in a child process, and parsing the glTF that it writes.

Lengths come back in metres.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError

#: NumPy's type for each of glTF's codes of a component type.
_TYPES = {5121: "u1", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
#: The time that the child process gets for any file.
_SECONDS = 120
#: The further time that it gets for each megabyte of the file.
_SECONDS_A_MEGABYTE = 20


class Shape(NamedTuple):
    """The triangles of one part. Each of its CAD faces has vertices of its own."""

    vertices: NDArray  # [V, 3]
    normals: NDArray  # [V, 3], of the true surface
    triangles: NDArray  # [T, 3]
    labels: NDArray  # [T], the face of each triangle
    #: For each face, its `type` with the parameters of that type, such as a radius; or None.
    surfaces: list[dict[str, Any] | None]


class Assembly(NamedTuple):
    """The distinct parts of a file, and where each occurs."""

    shapes: list[Shape]
    #: For each occurrence, the number of its shape and the affine map [4, 4] that places it.
    instances: list[tuple[int, NDArray]]


def _not_started(cause: str) -> GeometryError:
    return GeometryError(
        f"The STEP reader could not be started, or crashed before it opened the file ({cause}). "
        f"The file is not at fault: check that {sys.executable} can import cascadio."
    )


def _run(text: bytes, linear: float, angular: float) -> bytes:
    """The GLB that `worker` makes of a STEP text. A crash or a hang becomes a `GeometryError`."""
    limit = _SECONDS + _SECONDS_A_MEGABYTE * len(text) / 1e6
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "part.step"), Path(folder, "part.glb")
        source.write_bytes(text)
        words = Path(__file__).with_name("worker.py"), source, target, linear, angular
        try:
            done = subprocess.run(
                [sys.executable, "-P", *map(str, words)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=limit,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(str(x) for x in sys.path if x)},
            )
        except subprocess.TimeoutExpired:
            raise GeometryError(
                f"The STEP reader did not end within {limit:.0f} s. Export the file as STL."
            ) from None
        except OSError as error:
            raise _not_started(str(error)) from error
        if done.returncode:
            last_line = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
            cause = "".join(last_line)[:200] or f"code {done.returncode}"
            if b"started" not in done.stdout:
                raise _not_started(cause)
            raise GeometryError(
                f"The STEP reader crashed ({cause}). Export the file again, or as STL."
            )
        return target.read_bytes()


def tessellated(text: bytes, linear: float, angular: float) -> Assembly:
    """Tessellate a STEP text.

    linear: how far facets may lie from the true surface, in metres.
    angular: about the angle from one facet to the next, in radians.
    """
    # The kernel takes the linear deflection in millimetres.
    raw = _run(text, 1e3 * linear, 2 * angular)
    # A GLB file has a header of 12 bytes. Each chunk, the JSON and then the binary data, begins
    # with 8 more, of which the first 4 give its length.
    length = int.from_bytes(raw[12:16], "little")
    document = (
        json.loads(raw[20 : 20 + length].decode(errors="replace"), strict=False) if raw else {}
    )
    if not document.get("meshes"):
        raise GeometryError("No solid could be built from it: it is damaged. Export it again.")

    def array(number: int) -> NDArray:
        accessor = document["accessors"][number]
        view = document["bufferViews"][accessor["bufferView"]]
        is_vector = accessor["type"] == "VEC3"
        # The binary data follow the JSON and 12 + 8 + 8 bytes of headers.
        start = 28 + length + view.get("byteOffset", 0) + accessor.get("byteOffset", 0)
        count = accessor["count"] * (3 if is_vector else 1)
        values = np.frombuffer(raw, _TYPES[accessor["componentType"]], count, start)
        return values.reshape(-1, 3).astype(float) if is_vector else values.astype(np.int64)

    shapes: list[Shape] = []
    numbers: list[list[int]] = []
    for mesh in document["meshes"]:
        numbers.append([])
        for part in (x for x in mesh["primitives"] if x.get("mode", 4) == 4):
            brep = part.get("extensions", {}).get("TM_brep_faces")
            if brep is None:
                raise GeometryError("The STEP reader lost the faces of a part. Export it as STL.")
            columns = (array(part["attributes"][name]) for name in ("POSITION", "NORMAL"))
            triangles, labels = array(part["indices"]).reshape(-1, 3), array(brep["faceIndices"])
            numbers[-1].append(len(shapes))
            shapes.append(Shape(next(columns), next(columns), triangles, labels, brep["faces"]))

    def placed(node: dict[str, Any], above: NDArray) -> Iterator[tuple[int, NDArray]]:
        matrix = above @ np.reshape(node.get("matrix", np.eye(4)), (4, 4)).T
        if "mesh" in node:
            yield from ((number, matrix) for number in numbers[node["mesh"]])
        for child in node.get("children", ()):
            yield from placed(document["nodes"][child], matrix)

    roots = {"children": document["scenes"][document.get("scene", 0)]["nodes"]}
    return Assembly(shapes, list(placed(roots, np.eye(4))))
