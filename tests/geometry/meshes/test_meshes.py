import numpy as np
import pytest
import trimesh
from helpers import as_geometry, block, egg, points_in, relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd

EGG = egg()
POINTS = points_in(as_geometry(EGG))


def solved(geometry, points=POINTS, cells=14):
    return itd.solve(itd.Poisson(geometry, source=1), cells=cells)(points)


@pytest.fixture(scope="module")
def clean():
    return solved(as_geometry(EGG))


def soup(shrink=0.0):
    triangles = EGG.triangles + shrink * (EGG.triangles_center[:, None] - EGG.triangles)
    return triangles.reshape(-1, 3), np.arange(3 * len(triangles)).reshape(-1, 3)


def some_flipped(vertices, faces):
    return vertices, np.where((np.arange(len(faces)) % 3 == 0)[:, None], faces[:, ::-1], faces)


V, F = np.array(EGG.vertices), np.array(EGG.faces)
DEFECTS = {
    "holes": ((V, np.delete(F, [5, 100, 200], 0)), "holes", 5e-3),
    "cracks": (soup(0.01), "cracks", 1e-2),
    "cracks and flips": (some_flipped(*soup(0.01)), "flipped", 1e-2),
    "all flipped": ((V, F[:, ::-1]), "flipped", 1e-4),
    "some flipped": (some_flipped(V, F), "flipped", 1e-4),
    "repeated": ((V, np.r_[F, F[:50]]), "repeated", 1e-4),
    "opposed": ((V, np.r_[F, F[:50, ::-1]]), "opposed", 1e-4),
    "two-sided": ((V, np.r_[F, F[:, ::-1]]), "opposed", 1e-4),
    "degenerate": ((V, np.r_[F, [[0, 0, 1], [7, 7, 7]]]), "degenerate", 1e-4),
    "inner fin": (
        (np.r_[V, [0.7 * V[F[0, 0]]]], np.r_[F, [[*F[0, :2], len(V)]]]),
        "non-manifold",
        1e-2,
    ),
}


@pytest.mark.parametrize("name", DEFECTS)
def test_a_defect_is_repaired_and_named(name, clean):
    mesh, word, tolerance = DEFECTS[name]
    with pytest.warns(gm.GeometryWarning, match=word):
        geometry = gm.Mesh(*mesh)
    assert relative(solved(geometry), clean) < tolerance


def test_unwelded_triangles(clean):
    assert relative(solved(gm.Mesh(*soup())), clean) < 1e-4


@pytest.mark.parametrize(
    "bodies",
    [
        [([0, 0, 0], [1.3, 1, 1]), ([0.7, 0, 0], [2, 1, 1])],
        [([0, 0, 0], [1, 1, 1]), ([1, 0, 0], [2, 1, 1])],
        [([0, 0, 0], [2, 1, 1]), ([0.5, 0.2, 0.2], [1.2, 0.7, 0.8])],
        [([0, 0, 0], [2, 1, 0.5]), ([0, 0, 0.5], [0.8, 1, 1]), ([0.8, 0, 0.5], [2, 1, 1])],
    ],
    ids=["overlapping", "touching", "nested", "T-junction"],
)
def test_a_buried_face_is_no_boundary(bodies):
    whole = gm.Box([0, 0, 0], [2, 1, 1])
    joined = as_geometry(trimesh.util.concatenate([block(*body) for body in bodies]))
    assert (
        relative(solved(joined, points_in(whole), 16), solved(whole, points_in(whole), 16)) < 2e-3
    )


def test_a_small_body_on_a_large_face():
    parts = [([0, 0, 0], [4, 4, 1]), ([1.3, 1.2, 1], [2.4, 2.6, 2.5])]
    exact = gm.Box(*parts[0]) | gm.Box([1.3, 1.2, 0.5], parts[1][1])
    mesh = as_geometry(trimesh.util.concatenate([block(*part) for part in parts]))
    assert relative(solved(mesh, points_in(exact), 32), solved(exact, points_in(exact), 32)) < 1e-2


@pytest.mark.parametrize("is_flipped", [False, True])
def test_a_cavity_stays_empty(is_flipped):
    cavity = block([1, 1, 1], [2, 2, 2])
    cavity.invert()
    mesh = trimesh.util.concatenate([block([0, 0, 0], [3, 3, 3]), cavity])
    geometry = gm.Mesh(mesh.vertices, mesh.faces[:, ::-1] if is_flipped else mesh.faces)
    assert geometry([[1.5, 1.5, 1.5], [0.5, 1.5, 1.5]]).tolist() == pytest.approx([0.5, -0.5])


@pytest.mark.parametrize("cells", [8, 9, 10, 16])
def test_faces_on_grid_planes_keep_their_sign(cells):
    parts = [([0, 0, 0], [2, 1, 1]), ([0, 0, 0], [0.875, 2, 1])]
    exact = gm.Box(*parts[0]) | gm.Box(*parts[1])
    mesh = as_geometry(trimesh.util.concatenate([block(*part) for part in parts]))
    assert (
        relative(solved(mesh, points_in(exact), cells), solved(exact, points_in(exact), 40))
        < 0.4 / cells
    )


@given(st.lists(st.floats(-1.5, 1.5), min_size=3, max_size=3), st.floats(0, 6))
def test_the_distance_to_a_turned_box(point, angle):
    turn = trimesh.transformations.rotation_matrix(angle, [1, 2, 3])
    mesh = as_geometry(block([-1, -0.5, -0.3], [1, 0.5, 0.3]).apply_transform(turn))
    expected = gm.Box([-1, -0.5, -0.3], [1, 0.5, 0.3])([point])
    assert float(mesh([turn[:3, :3] @ point])) == pytest.approx(float(expected), abs=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e3, 0), (1, 2e6)])
def test_size_and_place_change_nothing(scale, shift, solver):
    expected = itd.solve(itd.Poisson(as_geometry(EGG), source=1), solver=solver)(POINTS)
    moved = itd.solve(itd.Poisson(gm.Mesh(V * scale + shift, F), source=1), solver=solver)
    assert relative(moved(POINTS * scale + shift) / scale**2, expected) < 1e-3


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.stl", "stl"),
        ("a.STL", "stl_ascii"),
        ("a.Obj", "obj"),
        ("a.ply", "ply"),
        ("a.off", "off"),
        ("a.glb", "glb"),
        ("a.3MF", "3mf"),
    ],
)
def test_every_format(name, kind, tmp_path, clean):
    content = EGG.export(file_type=kind)
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert relative(solved(gm.load(tmp_path / name)), clean) < 1e-3


@pytest.mark.parametrize("kind", ["glb", "3mf"])
def test_a_scene_places_its_instances(kind, tmp_path):
    scene = trimesh.Scene()
    scene.add_geometry(block([0, 0, 0], [1, 1, 1]), geom_name="cube")
    mirrored = np.array([[-2.0, 0, 0, 5], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    scene.graph.update("copy", matrix=mirrored, geometry="cube")
    scene.export(tmp_path / f"scene.{kind}")
    found = gm.load(tmp_path / f"scene.{kind}")([[0.5, 0.5, 0.5], [2, 0.5, 0.5], [4, 0.5, 0.5]])
    assert found.tolist() == pytest.approx([-0.5, 1, -0.5])


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "ply", "off", "glb", "3mf", "obj"])
@pytest.mark.parametrize("share", [0, 0.3, 0.8])
def test_a_truncated_mesh_is_refused(kind, share, tmp_path, command):
    content = EGG.export(file_type=kind)
    content = content.encode() if isinstance(content, str) else content
    path = tmp_path / f"cut.{kind[:3]}"
    end = int(share * len(content))
    path.write_bytes(content[: content.rfind(b" ", 0, end) if kind == "obj" and end else end])
    code, _, message = command("solve", path)
    assert code == 2
    assert path.name in message


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_sheet_is_refused(is_curved):
    faces = F[EGG.triangles_center[:, 2] > 0.5] if is_curved else [[0, 1, 2], [2, 1, 0]]
    with pytest.raises(gm.GeometryError, match="no thickness"):
        gm.Mesh(V, faces)
