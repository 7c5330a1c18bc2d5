"""Writers of VTK's XML files and of PLY. They are short enough to need no library.

`fields` are arrays by name, each [N], [N, d] or [N, 6], with a row for each point.
"""

import base64
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from geometry_models.surfaces.surface import Assembly
from geometry_models.surfaces.triangles import compacted

from .sampling import COMPONENTS, Volume

#: VTK's name for each of NumPy's types.
_TYPES = {"f4": "Float32", "f8": "Float64", "u1": "UInt8", "i8": "Int64"}
#: VTK compresses an array in blocks; this is their size in bytes.
_BLOCK = 1 << 20
#: What VTK calls a field, by the shape of its value at one point.
_ROLES = {(): "Scalars", (3,): "Vectors", (6,): "Tensors"}


def _array(name: str, values: NDArray) -> str:
    """A DataArray element: a header with the sizes of the zlib blocks, then those, in base64."""
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[i : i + _BLOCK], 1) for i in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    components = values.shape[1] if values.ndim == 2 else 1
    return (
        f'<DataArray type="{_TYPES[values.dtype.str[1:]]}" Name="{name}" '
        f'NumberOfComponents="{components}" format="binary">{text}</DataArray>\n'
    )


def _write(path: Path, kind: str, attributes: str, piece: str, body: str, head: str = "") -> None:
    """Write a data set of this `kind` with one Piece, whose attributes are `piece`. `head`
    stands before it."""
    path.write_text(
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<{kind} {attributes}>\n'
        f"{head}<Piece {piece}>\n{body}</Piece>\n</{kind}>\n</VTKFile>\n",
        encoding="ascii",
    )


def _point_data(fields: dict[str, NDArray]) -> str:
    """The PointData element. The first field of each role is the one that viewers show."""
    arrays = "".join(_array(name, _in_space(field)) for name, field in fields.items())
    roles = {_ROLES[_in_space(x).shape[1:]]: name for name, x in reversed(fields.items())}
    named = " ".join(f'{role}="{name}"' for role, name in sorted(roles.items()))
    return f"<PointData {named}>\n{arrays}</PointData>\n"


def _in_space(values: NDArray) -> NDArray:
    """Vectors in 2D get a zero z, since VTK knows only 3D. Other arrays stay as they are."""
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1:] == (2,) else values


def write_image(path: Path, volume: Volume) -> None:
    """Write a .vti file, with the fields, the level, and a mask of what is inside."""
    missing = 3 - volume.level.ndim
    extent = " ".join(f"0 {n - 1}" for n in (*volume.level.shape, *[1] * missing))
    origin = " ".join(map(repr, volume.origin.tolist() + [0.0] * missing))
    spacing = " ".join(map(repr, volume.spacing.tolist() + [1.0] * missing))
    fields = {**volume.fields, "level": volume.level, "inside": (volume.level < 0).astype(np.uint8)}
    body = _point_data(
        {
            name: field.reshape(-1, *field.shape[3 - missing :], order="F")
            for name, field in fields.items()
        }
    )
    attributes = f'WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"'
    _write(path, "ImageData", attributes, f'Extent="{extent}"', body)


def _body_names(assembly: Assembly) -> str:
    """The FieldData element. VTK writes a string as the codes of its signed bytes, and a zero."""
    text = "".join(f"{(name or '').replace(chr(0), '')}\0" for name in assembly.names)
    codes = " ".join(map(str, np.frombuffer(text.encode(errors="replace"), np.int8)))
    return (
        f'<FieldData>\n<Array type="String" Name="body_names" '
        f'NumberOfTuples="{len(assembly.names)}" format="ascii">{codes}</Array>\n</FieldData>\n'
    )


def write_polygons(
    path: Path,
    points: NDArray,
    faces: NDArray,
    fields: dict[str, NDArray],
    assembly: Assembly | None = None,
) -> None:
    """Write a .vtp file of triangles [F, 3], or of a 2D outline's segments [F, 2].

    The facets of an assembly get "joint", the body on their other side or -1.
    """
    kind = "Polys" if faces.shape[1] == 3 else "Lines"
    ends = np.arange(1, len(faces) + 1, dtype=np.int64) * faces.shape[1]
    body = (
        _point_data(fields)
        + f"<Points>\n{_array('Points', _in_space(points))}</Points>\n"
        + f"<{kind}>\n{_array('connectivity', faces.ravel())}{_array('offsets', ends)}</{kind}>\n"
    )
    names = ""
    if assembly is not None:
        body += f"<CellData>\n{_array('joint', assembly.partners.numpy())}</CellData>\n"
        names = _body_names(assembly)
    piece = f'NumberOfPoints="{len(points)}" NumberOf{kind}="{len(faces)}"'
    _write(path, "PolyData", "", piece, body, names)


def write_ply(
    path: Path,
    points: NDArray,
    faces: NDArray,
    fields: dict[str, NDArray],
    assembly: Assembly | None = None,
) -> None:
    """Write binary PLY, with a property for each component. Coordinates keep double precision.

    Of an assembly it writes the exposed facets, since PLY's viewers cannot hide a body.
    """
    if assembly is not None:
        used, faces = compacted(np.arange(len(points)), faces[assembly.partners.numpy() < 0])
        points, fields = points[used], {name: x[used] for name, x in fields.items()}
    names = [
        column
        for name, x in fields.items()
        for column in ([name] if x.ndim == 1 else [f"{name}_{c}" for c in COMPONENTS[x.shape[1]]])
    ]
    vertices = np.empty(len(points), [("place", "<f8", 3), ("values", "<f4", len(names))])
    vertices["place"], vertices["values"] = points, np.column_stack(list(fields.values()))
    triangles = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    triangles["count"], triangles["corners"] = 3, faces
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property float {name}" for name in names),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes() + triangles.tobytes())
