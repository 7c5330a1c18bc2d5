"""Binary glTF, read by trimesh after a check for what it would drop."""

import io
import json
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...support.errors import GeometryError
from ...surfaces.booleans import Facets
from ...surfaces.triangles import joined, placed
from .polygons import Ragged, triangulated

#: The extension for compressed meshes, which trimesh reads only with DracoPy installed.
_DRACO = "KHR_draco_mesh_compression"
#: The `mode` of a primitive that is a triangle fan.
_FAN = 6
#: These extensions add or hide meshes, so they are refused even where the file calls them optional.
_SHAPING = ("EXT_mesh_gpu_instancing", "KHR_node_visibility")
#: An extension with one of these words in its name leaves the solid as it is.
_HARMLESS = ("material", "texture", "light", "quantization", "animation", "unlit")


def read_glb(raw: bytes, notes: list[str]) -> Facets:
    """The triangles of all the scene's instances, each in its place. glTF's lengths are metres."""
    import trimesh

    # The header has the file's length at byte 8, the JSON's at 12, and the JSON from 20 on.
    length, json_length = (int.from_bytes(raw[at : at + 4], "little") for at in (8, 12))
    if not raw.startswith(b"glTF") or length > len(raw):
        raise GeometryError("It is truncated, or no GLB file: its length does not fit its header.")
    document = json.loads(raw[20 : 20 + json_length])
    if unread := _unread(document):
        raise GeometryError(
            f"It uses {unread}, which is not read. Export it as plain triangles, with no "
            "compression and with modifiers applied."
        )
    if document.get("skins"):
        notes.append("It has a skeleton, whose pose was not applied.")
    stream = io.BytesIO(raw[:length])
    scene = trimesh.load_scene(stream, file_type="glb", process=False, skip_materials=True)
    parts = []
    for node in scene.graph.nodes_geometry:
        transform, name = scene.graph[node]
        part = scene.geometry[name]
        if isinstance(part, trimesh.Trimesh) and len(part.faces):
            faces = Ragged(np.ravel(part.faces), np.full(len(part.faces), 3))
            parts.append(placed(*triangulated(np.asarray(part.vertices), faces), transform))
    if not parts:
        raise GeometryError("Its scene holds no triangles.")
    return joined(parts)


def _unread(document: dict[str, Any]) -> str | None:
    """A feature of the JSON `document` that shapes the solid and is not read, or None."""
    required = document.get("extensionsRequired", [])
    if _DRACO in required and find_spec("DracoPy") is None:
        return f"Draco compression ({_DRACO})"
    for name in required + [x for x in document.get("extensionsUsed", []) if x in _SHAPING]:
        if name != _DRACO and not any(word in name for word in _HARMLESS):
            return f"the extension {name}"
    meshes = document.get("meshes", [])
    if any(any(holder.get("weights", ())) for holder in meshes + document.get("nodes", [])):
        return "morph targets"
    for primitive in (primitive for mesh in meshes for primitive in mesh["primitives"]):
        if primitive.get("mode") == _FAN:
            return "triangle fans"
        for number in (primitive["attributes"].get("POSITION"), primitive.get("indices")):
            accessor = {} if number is None else document["accessors"][number]
            if "sparse" in accessor or accessor.get("normalized"):
                return "sparse or normalised positions"
    return None
