"""Files of known solids, written by hand from the formats' specifications."""

import io
import struct
import warnings
import zipfile

import numpy as np
import pytest
import torch

import geometry_models as gm
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting

#: Voxels [4:16, 5:13, 3:9] of 24 x 20 x 12.
BLOCK = np.zeros((24, 20, 12), np.uint8)
BLOCK[4:16, 5:13, 3:9] = 1
STEPS = (0.5, 0.5, 2)
#: Of area 7.
ELL = [(4, 0), (4, 1), (1, 1), (1, 4), (0, 4), (0, 0)]


def loaded(path, **options):
    """The geometry, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gm.GeometryWarning)
        geometry = gm.load(path, **options)
    return geometry, " ".join(str(x.message) for x in caught if x.category is gm.GeometryWarning)


def measures(geometry, tol=1e-2):
    return Solid(geometry).surface(Facetting(tol, 10**6, torch.device("cpu"))).measures


def is_block(geometry, steps=STEPS):
    expected = np.array([[3.5, 4.5, 2.5], [15.5, 12.5, 8.5]]) * steps
    assert geometry.bounds.numpy() == pytest.approx(expected, rel=1e-2)
    return bool(geometry(np.argwhere(BLOCK) * steps).max() < 0)


def prism(outline=ELL, height=2):
    """Its ends are single polygons. Its sides are quadrangles, but one is two triangles."""
    n = len(outline)
    vertices = np.array([(x, y, z) for z in (0, height) for x, y in outline], float)
    sides = [[k, (k + 1) % n, (k + 1) % n + n, k + n] for k in range(n)]
    a, b, c, d = sides.pop()
    return vertices, [[a, b, c], list(range(n))[::-1], *sides, list(range(n, 2 * n)), [a, c, d]]


def cuboid(lower, upper):
    vertices = np.array(
        [[(lower, upper)[k >> a & 1][a] for a in range(3)] for k in range(8)], float
    )
    quads = np.array(
        [[0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4], [2, 6, 7, 3], [0, 4, 6, 2], [1, 3, 7, 5]]
    )
    return vertices, np.r_[quads[:, :3], quads[:, [0, 2, 3]]].tolist()


def _row(values):
    return " ".join(map(str, values))


def obj(vertices, faces):
    lines = [f"v {_row(v)}" for v in vertices] + [f"f {_row(np.add(f, 1))}" for f in faces]
    return "\n".join(["# a comment", "o part", *lines, ""]).encode()


def off(vertices, faces):
    rows = [_row(v) for v in vertices] + [_row([len(f), *f, 255, 0, 0]) for f in faces]
    return "\n".join(["OFF", f"{len(vertices)} {len(faces)} 0", *rows, ""]).encode()


def binary_off(vertices, faces):
    head = b"OFF BINARY\n" + struct.pack(">3i", len(vertices), len(faces), 0)
    rows = (
        struct.pack(f">{len(f) + 2}i{k % 2 * 3}f", len(f), *f, k % 2 * 3, *[1] * (k % 2 * 3))
        for k, f in enumerate(faces)
    )
    return head + vertices.astype(">f4").tobytes() + b"".join(rows)


def ply(vertices, faces, order=None):
    kind = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    head = (
        f"ply\nformat {kind} 1.0\nelement vertex {len(vertices)}\nproperty float x\n"
        f"property float y\nproperty float z\nelement face {len(faces)}\nproperty short group\n"
        "property list uchar int vertex_indices\nend_header\n"
    ).encode()
    if order is None:
        rows = [_row(v) for v in vertices] + [_row([7, len(f), *f]) for f in faces]
        return head + "\n".join([*rows, ""]).encode()
    rows = [struct.pack(f"{order}hB{len(f)}i", 7, len(f), *f) for f in faces]
    return head + vertices.astype(f"{order}f4").tobytes() + b"".join(rows)


def stl(vertices, faces):
    loops = ("".join(f"vertex {_row(vertices[k])}\n" for k in f) for f in faces)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{x}endloop\nendfacet\n" for x in loops)
    return f"solid part\n{facets}endsolid part\n".encode()


def binary_stl(vertices, faces, count=None):
    rows = (struct.pack("<12fH", 0, 0, 0, *vertices[f].ravel(), 0) for f in faces)
    return (
        b"solid".ljust(80)
        + struct.pack("<I", len(faces) if count is None else count)
        + b"".join(rows)
    )


def mesh_xml(vertices, faces=(), extra=""):
    points = "".join('<vertex x="{}" y="{}" z="{}"/>'.format(*v) for v in vertices)
    triangles = "".join('<triangle v1="{}" v2="{}" v3="{}"/>'.format(*f) for f in faces)
    return f"<mesh><vertices>{points}</vertices><triangles>{triangles}</triangles>{extra}</mesh>"


def model_xml(resources, build='<item objectid="1"/>', attributes=""):
    home = "http://schemas.microsoft.com/3dmanufacturing"
    return (
        f'<?xml version="1.0"?><model xmlns="{home}/core/2015/02" '
        f'xmlns:b="{home}/beamlattice/2017/02" xmlns:p="{home}/production/2015/06" '
        'xmlns:bo="http://schemas.3mf.io/3dmanufacturing/booleanoperations/2023/07" '
        'xmlns:d="http://schemas.3mf.io/3dmanufacturing/displacement/2023/10" '
        f"{attributes}><resources>{resources}</resources><build>{build}</build></model>"
    )


def three_mf(model, parts=None):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in {"3D/3dmodel.model": model, **(parts or {})}.items():
            archive.writestr(name, text)
    return stream.getvalue()


def nrrd(fields="spacings: 0.5 0.5 2", sizes="24 20 12", kind="uint8", encoding="raw"):
    return (
        f"NRRD0004\ntype: {kind}\ndimension: {len(sizes.split())}\nsizes: {sizes}\n"
        f"encoding: {encoding}\n{fields}\n\n"
    ).encode()


def metaimage(data="LOCAL", fields="ElementSpacing = 0.5 0.5 2", sizes="24 20 12"):
    return (
        f"NDims = {len(sizes.split())}\nDimSize = {sizes}\nElementType = MET_UCHAR\n{fields}\n"
        f"ElementDataFile = {data}\n"
    ).encode()


def isq(values, micrometres=(4, 3, 2)):
    """With one further block of header."""
    words = np.zeros(256, "<i4")
    words[4], words[11:14], words[14:17], words[127] = 3, values.shape, micrometres, 1
    return b"CTDATA-HEADER_V1" + words[4:].tobytes() + values.astype("<i2").tobytes("F")
