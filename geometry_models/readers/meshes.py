"""Mesh files, read by trimesh after the checks that it leaves out."""

import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError
from ..support.files import decode_text
from .scan import check_length

MESHES = (".stl", ".obj", ".ply", ".off", ".glb", ".3mf")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POINT = rf"{_NUMBER}(?: {_NUMBER}){{2,}}"


def read_mesh(path: Path) -> tuple[NDArray, NDArray]:
    """Vertices and triangles of all instances in the file, each where its transforms put it."""
    import trimesh

    kind = path.suffix.lower()[1:]
    prepare = {"stl": _stl, "obj": _obj, "ply": _ply, "off": _off}.get(kind, bytes)
    stream = io.BytesIO(prepare(path.read_bytes()))
    scene = trimesh.load_scene(stream, file_type=kind, process=False, skip_materials=True)
    vertices, faces, count = [], [], 0
    for node in scene.graph.nodes_geometry:
        transform, name = scene.graph[node]
        part = scene.geometry[name]
        if isinstance(part, trimesh.Trimesh) and len(part.faces):
            if part.faces.max() >= len(part.vertices):
                raise GeometryError("A face names a vertex that is not there; it may be truncated.")
            is_mirrored = np.linalg.det(transform[:3, :3]) < 0
            vertices.append(part.vertices @ transform[:3, :3].T + transform[:3, 3])
            faces.append((part.faces[:, ::-1] if is_mirrored else part.faces) + count)
            count += len(part.vertices)
    if not faces:
        raise GeometryError(
            f"It holds no triangles: it is a point cloud, or no {kind.upper()} file."
        )
    return np.concatenate(vertices), np.concatenate(faces)


def _plain(raw: bytes) -> str:
    """Text with single spaces. Only names and comments can be outside ASCII, so nothing is lost."""
    text = decode_text(raw, "replace").replace("\u2212", "-").replace("\x1a", "")
    text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", text)
    return text.replace(" \n", "\n").replace("\n ", "\n").strip() + "\n"


def _refuse(text: str, pattern: str, expected: str) -> None:
    if found := re.search(pattern, text, re.MULTILINE):
        line = text.count("\n", 0, found.start()) + 1
        raise GeometryError(
            f"Line {line}, {found[0][:60]!r}, is not {expected}. The file is truncated or damaged, "
            "or its numbers are not written like -1.5e3."
        )


def _stl(raw: bytes) -> bytes:
    needed = 84 + 50 * int.from_bytes(raw[80:84], "little")
    # Binary files often begin with "solid" too, so the length decides.
    if len(raw) >= 84 and 0 <= len(raw) - needed < 50:
        return raw[:needed]
    if not re.search(r"facet\s+normal", decode_text(raw[:4096], "replace"), re.IGNORECASE):
        if len(raw) > needed > 84:
            raise GeometryError("It is no STL file, or its count of triangles is wrong.")
        raise GeometryError("It is truncated, or no STL file: its length does not fit its header.")
    text = _plain(raw).lower()
    _refuse(text, rf"^vertex(?! {_NUMBER} {_NUMBER} {_NUMBER}$).*", "a vertex")
    if "endsolid" not in text[text.rfind("endfacet") :]:
        raise GeometryError("The file is truncated: it does not end with endsolid.")
    if text.count("\nvertex ") != 3 * text.count("\nendfacet"):
        raise GeometryError("The file is damaged: not every facet has three vertices.")
    # Names and normals are not needed, and are where exporters write what no parser takes.
    corners = re.findall(r"^vertex .*\n", text, re.MULTILINE)
    return f"solid\n{''.join(corners)}endsolid\n".encode()


def _obj(raw: bytes) -> bytes:
    text = re.sub(r" ?#.*", "", _plain(raw).replace("\\\n", " "))
    text = re.sub(" {2,}", " ", text)
    _refuse(text, rf"^v\b(?! {_POINT}$).*", "a vertex")
    _refuse(text, r"^f\b(?!(?: -?[1-9]\d*(?:/-?\d*){0,2}){3,}$).*", "a face")
    lines, count = [], 0
    for line in re.findall(r"^[vf] .*", re.sub(r"/\S*", "", text), re.MULTILINE):
        count += line[0] == "v"
        if line[0] == "f" and "-" in line:  # relative to the vertices so far, not to all
            line = "f " + " ".join(
                str(int(n) + (count + 1) * (int(n) < 0)) for n in line.split()[1:]
            )
        lines.append(line)
    return "\n".join([*lines, ""]).encode()


def _check_rows(body: str, count: int) -> None:
    _refuse(body, rf"^(?!(?:{_NUMBER}(?: {_NUMBER})*)?$).*", "a row of numbers")
    rows = re.findall(r".+", body)
    if len(rows) < count:
        raise GeometryError(f"The file is truncated: it has {len(rows):,} of {count:,} rows.")
    last = rows[count - 1].split() if count else []
    if last and last[0].isdigit() and int(last[0]) in (3, 4) and len(last) <= int(last[0]):
        raise GeometryError("The file is truncated within its last face.")


def _off(raw: bytes) -> bytes:
    text = re.sub(r" ?#.*", "", _plain(raw))
    header = re.match(r"\s*C?OFF\s*(\d+) (\d+).*\n", text)
    if header is None:
        raise GeometryError("It is no OFF file: it does not begin with OFF and the counts.")
    _check_rows(
        "\n" * header[0].count("\n") + text[header.end() :], int(header[1]) + int(header[2])
    )
    return text.encode()


def _ply(raw: bytes) -> bytes:
    is_binary = b"format binary" in raw[:4096]
    text = _plain(raw[: raw.find(b"end_header") + 10] if is_binary else raw)
    header, end, body = text.partition("end_header\n")
    if not header.startswith("ply") or not end:
        raise GeometryError("It is truncated, or no PLY file: the header is missing or unfinished.")
    keywords = r"ply$|format |comment|obj_info|element \S+ \d+$|property (?:list \w+ )?\w+ \S+$|$"
    _refuse(header, rf"^(?!{keywords}).*", "a line of a PLY header")
    rows = sum(map(int, re.findall(r"^element \S+ (\d+)", header, re.MULTILINE)))
    if is_binary:
        check_length(4 * rows, len(raw))
        return raw
    _check_rows("\n" * (header.count("\n") + 1) + body, rows)
    return re.sub(r"\n+", "\n", text).encode()
