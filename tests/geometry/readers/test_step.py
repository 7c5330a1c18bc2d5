"""STEP files and faces, against OpenCASCADE's exact measures and closed forms."""

import math
from functools import cache

import numpy as np
import pytest
import trimesh
from helpers import FIXTURES, as_geometry, block
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
from geometry_models.inspection import _volume
from geometry_models.readers.cad import kernel
from scripts.problems import cases

FILES = {
    "cad/featuretype.STEP": (96, "in", 1, 11.621829),
    "cad/box_sides.STEP": (417, "in", 10, 16.082322),
    "cad/Upper_arm_SO101.step": (326, "mm", 1, 117_417.03),
    "cad/Motor_holder_SO101_Base.step": (204, "mm", 1, 13_314.266),
    "nafems/le10.step": (6, "m", 1, 3.26921986),
    "nafems/le11.step": (9, "m", 1, 1.07907785),
}
#: The faces of each, its radius and the area of its wall.
HOLES = [
    ("cad/featuretype.STEP", [0, 85], 0.194718, 3.058623),
    ("cad/featuretype.STEP", [2, 74], 0.133, 0.626748),
    ("cad/featuretype.STEP", [1, 76], 0.21875, 0.343612),
    ("cad/Motor_holder_SO101_Base.step", [148, 198, 199], 1, 14.767256),
    ("cad/Motor_holder_SO101_Base.step", [191, 192, 193], 1, 14.767256),
    ("cad/Motor_holder_SO101_Base.step", [150, 185, 186], 2, 40.263029),
]


@cache
def part(name):
    return gm.load(cases.SHARED / "data" / name)


@pytest.mark.parametrize("name", FILES)
def test_faces_unit_bodies_and_volume(name, shared):
    found = part(name)
    assert (len(found.faces), found.units, len(found.bodies)) == FILES[name][:3]
    assert _volume(found) == pytest.approx(FILES[name][3], rel=1e-3)


@pytest.mark.parametrize(("name", "faces", "radius", "area"), HOLES)
def test_one_face_names_a_whole_hole(name, faces, radius, area, shared):
    face = part(name).faces[faces[0]]
    assert [x.index for x in face.hole] == faces
    assert face.radius == pytest.approx(radius, rel=1e-3)
    assert sum(x.area for x in face.hole) == pytest.approx(area, rel=2e-3)


def test_the_patches_of_an_stl_find_the_same_holes(shared):
    exact, mesh = part("cad/featuretype.STEP"), part("meshes/featuretype.STL")
    holes = {tuple(y.index for y in x.hole) for x in exact.faces if x.radius and len(x.hole) == 2}
    assert len(holes) >= 17
    for face in (exact.faces[hole[0]] for hole in holes):
        same = [x for x in mesh.faces if x.radius and math.dist(x.center, face.center) < 2e-3]
        assert [x.radius for x in same] == [pytest.approx(face.radius, rel=1e-3)]
        assert abs(np.dot(same[0].axis, face.axis)) == pytest.approx(1, abs=1e-4)


def test_a_tube_has_its_measures_in_any_unit():
    for units, scale in ((None, 1), ("m", 1e-3), ("inch", 1 / 25.4)):
        tube = gm.load(FIXTURES / "tube.step", units)
        bore, top = tube.face_at([scale, 0, scale / 2]), tube.face_at([1.5 * scale, 0, scale])
        assert (bore.kind, top.kind, top.normal) == ("cylinder", "plane", pytest.approx((0, 0, 1)))
        assert bore.radius == pytest.approx(scale)
        assert bore.area == pytest.approx(math.tau * scale**2, rel=1e-3)
        assert _volume(tube) == pytest.approx(3 * math.pi * scale**3, rel=1e-3)
    assert tube.units == "in"


def test_an_assembly_has_bodies_and_one_solid():
    pair = gm.load(FIXTURES / "pair.step")
    assert [x.bounds[:, 0].tolist() for x in pair.bodies] == [
        pytest.approx(x, abs=1e-6) for x in ([0, 1], [1, 3])
    ]
    assert _volume(pair) == pytest.approx(3, rel=1e-4)
    assert pair([[1, 0.5, 0.5]]) == pytest.approx(-0.5, abs=0.02)


@given(st.integers(0, 1000), st.integers(14, 80))
def test_patches_keep_their_numbers_in_any_order_and_tessellation(seed, sides):
    mesh = trimesh.creation.annulus(1, 2.5, 3, sections=sides)
    mesh.faces = np.random.default_rng(seed).permutation(mesh.faces)
    faces = as_geometry(mesh).faces
    assert [x.normal and round(x.normal[2]) for x in faces] == [-1, None, None, 1]
    assert [x.radius for x in faces[1:3]] == pytest.approx([1, 2.5])


def test_a_cylinder_is_a_distance():
    rod = gm.Cylinder([0, 0, 0], [0, 3, 4], 1)
    points = [[2, 1.5, 2], [0, 1.5, 2], [0, 6, 8], [4, -2.4, -3.2]]
    assert rod(points).tolist() == pytest.approx([1, -1, 5, 5], abs=1e-5)


def test_units_are_named_or_converted(tmp_path):
    block([0, 0, 0], [1, 2, 3]).export(path := tmp_path / "plain.stl")
    assert (gm.load(path).units, gm.load(path, "cm").units) == (None, "cm")
    assert gm.load(path, "cm").bounds[1].tolist() == [1, 2, 3]
    assert (gm.load(path, "cm") - gm.Sphere([0, 0, 0], 1)).units == "cm"
    with pytest.raises(gm.GeometryError, match="units must be one of"):
        gm.load(path, "furlong")
    with pytest.raises(gm.GeometryError, match="in cm already"):
        gm.load(path, "cm").in_units("mm")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(encoding, tmp_path):
    text = (FIXTURES / "tube.step").read_text().replace("'tube'", "'tub\u00e9'")
    (path := tmp_path / "TUBE.STP").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert len(gm.load(path).faces) == 4


def test_bad_files_and_faces_end_with_their_cause(command, tmp_path):
    text = (FIXTURES / "tube.step").read_text()
    (tmp_path / "cut.step").write_text(text[: len(text) // 2])
    (tmp_path / "torn.step").write_text(text[: len(text) // 3] + text[len(text) // 2 :])
    for words, cause in (
        ([tmp_path / "cut.step"], "truncated"),
        ([tmp_path / "torn.step"], "Export"),
        ([FIXTURES / "sheet.step"], "no solid"),
        ([FIXTURES / "tube.step", "--dirichlet", "0@face(4)"], "faces 0 to 3"),
        ([FIXTURES / "pair.step", "--dirichlet", "0@hole(0)"], "no cylinder"),
        ([FIXTURES / "pair.step", "--dirichlet", "0@body(2)"], "from 0 to 1"),
        ([tmp_path / "absent.step", "--dirichlet", "0@face(1.5)"], "whole numbers"),
    ):
        status, _, errors = command("solve", *words)
        assert (status, cause.lower() in errors.lower()) == (2, True), errors


def test_a_reader_that_crashes_fails_its_own_case(command, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel, "_KERNELS", {})
    monkeypatch.setattr(kernel, "_PROGRAM", ("-c", "import os; os._exit(139)"))
    block([0, 0, 0], [1, 1, 1]).export(tmp_path / "cube.stl")
    (study := tmp_path / "study.toml").write_text(
        f"[[geometry]]\npath = ['{FIXTURES}/tube.step', 'cube.stl']\n[problem]\nsource = 1\n"
    )
    command("run", study)
    rows = (tmp_path / "study-results/results.csv").read_text().splitlines()
    assert "crashed" in rows[1]
    assert rows[2].startswith("cube.stl,ok")
