import json
import struct
from functools import partial

import numpy as np
import pytest
import trimesh
import writers
from hypothesis import given
from hypothesis import strategies as st
from writers import binary_stl, cuboid, loaded, measures, prism

import geometry_models as gm

TEXTS = {"a.obj": writers.obj, "a.off": writers.off, "a.ply": writers.ply, "a.stl": writers.stl}
FORMATS = {
    **TEXTS,
    "binary.off": writers.binary_off,
    "little.ply": partial(writers.ply, order="<"),
    "big.ply": partial(writers.ply, order=">"),
}
BOX = cuboid([0, 0, 0], [4, 3, 2])


@pytest.fixture
def read(tmp_path):
    def written(name, content):
        (tmp_path / name).write_bytes(content)
        return loaded(tmp_path / name)

    return written


@pytest.mark.parametrize("name", FORMATS)
def test_concave_and_mixed_faces(name, read):
    geometry, notes = read(name, FORMATS[name](*prism()))
    assert geometry([[1.8, 1.8, 2], [2, 2, 3]]).tolist() == pytest.approx([0.8, 2**0.5])
    assert not notes


@given(st.lists(st.floats(0.2, 1), min_size=4, max_size=30), st.integers(0, 99))
def test_any_simple_polygon_is_covered_once(read, radii, seed):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    outline = np.c_[np.cos(angles), np.sin(angles)] * np.c_[radii]
    (x, y), (u, v) = outline.T, np.roll(outline, 1, 0).T
    area, perimeter = (u * y - v * x).sum() / 2, np.hypot(x - u, y - v).sum()
    vertices, faces = prism(outline, 1)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    found = measures(read("a.obj", writers.obj(vertices @ turn, faces))[0])
    assert (found.volume, found.area) == pytest.approx((area, 2 * area + perimeter))


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.upper().encode(),
        lambda text: ("\n" + text.replace("\n", " \n\n\t")).encode(),
        lambda text: text.replace(".", ",").encode(),
        lambda text: text.rstrip().encode() + bytes(100),
    ],
    ids=["mark", "UTF-16", "CR", "upper case", "blank lines", "decimal commas", "padded"],
)
def test_text_as_it_is_saved(name, change, read):
    text = TEXTS[name](*prism(height=2.5)).decode()
    assert measures(read(name, change(text))[0]).volume == pytest.approx(17.5)


@pytest.mark.parametrize("name", TEXTS)
def test_a_comma_beside_points_is_ambiguous(name, read):
    with pytest.raises(gm.GeometryError, match="comma"):
        read(name, TEXTS[name](*prism(height=2.5)).replace(b"2.5", b"2,500"))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.stl", binary_stl(*BOX) + bytes(84), ""),
        ("a.stl", binary_stl(*BOX) + bytes(100), ""),
        ("a.stl", binary_stl(*BOX) + b"COLOR=" * 25, "150 bytes"),
        *(("a.stl", binary_stl(*BOX, count), "all 12") for count in (0, 7, 600)),
        ("a.stl", binary_stl(BOX[0], BOX[1][:5]) + binary_stl(BOX[0], BOX[1][5:]), "two STL"),
        ("a.stl", writers.stl(*BOX).replace(b"endsolid part", b""), "endsolid"),
        ("a.stl", writers.stl(*BOX).replace(b"\n", b" "), ""),
        ("a.ply", writers.ply(*BOX, "<") + b"\r\n", ""),
        ("a.off", writers.off(*BOX).replace(b"OFF\n", b"OFF"), ""),
        ("a.glb", trimesh.Trimesh(*BOX).export(file_type="glb") + bytes(9), ""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_counts_and_trailing_bytes(name, content, words, read):
    geometry, notes = read(name, content)
    assert measures(geometry).volume == pytest.approx(24)
    assert words in notes if words else not notes


@pytest.mark.parametrize("name", ["a.off", "a.ply", "little.ply"])
def test_too_low_a_count_is_refused(name, read):
    with pytest.raises(gm.GeometryError, match="count"):
        read(name, FORMATS[name](*BOX).replace(b" 12", b" 6", 1))


def test_strips_of_triangles(read):
    strip = [0, 1, 4, 5, 6, 7, 2, 3, 0, 1, -1, 0, 4, 2, 6, -1, 1, 3, 5, 7]
    content = writers.ply(BOX[0], [strip]).replace(b"element face", b"element tristrips")
    geometry, notes = read("a.ply", content)
    assert (measures(geometry).volume, notes) == (pytest.approx(24), "")


def test_free_form_surfaces_are_named(read):
    with pytest.raises(gm.GeometryError, match="free-form"):
        read("a.obj", writers.obj(*BOX) + b"cstype bezier\nsurf 0 1 0 1 1 2 3 4\n")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.update(extensionsRequired=["KHR_draco_mesh_compression"]), "Draco"),
        (lambda d: d.update(extensionsUsed=["EXT_mesh_gpu_instancing"]), "instancing"),
        (lambda d: d["meshes"][0].update(weights=[0.5]), "morph"),
        (lambda d: d["meshes"][0]["primitives"][0].update(mode=6), "fans"),
    ],
)
def test_what_a_glb_would_lose_is_named(change, words, read):
    content = trimesh.Trimesh(*BOX).export(file_type="glb")
    end = 20 + int.from_bytes(content[12:16], "little")
    change(document := json.loads(content[20:end]))
    text = json.dumps(document).encode().ljust(4000)
    body = struct.pack("<I4s", len(text), b"JSON") + text + content[end:]
    with pytest.raises(gm.GeometryError, match=words):
        read("a.glb", struct.pack("<4sII", b"glTF", 2, 12 + len(body)) + body)
