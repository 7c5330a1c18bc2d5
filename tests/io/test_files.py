"""Saved solutions, exports and pictures."""

import json
import math
import pickle
import shutil

import numpy as np
import pytest
import torch
import trimesh
from helpers import FIXTURES, relative
from PIL import Image
from safetensors.torch import save_file
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

import geometry_models as gm
import itd_torch as itd
from itd_torch.io import vtk
from scripts.problems import cases
from scripts.problems.cases import ball_voxels

CENTRE = np.array([3.0, -2, 7])


@pytest.fixture(scope="module")
def ball():
    return itd.solve(cases.ball(centre=CENTRE).problem, cells=16)


def read(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput()
    points = np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())])
    return data, points, lambda name: vtk_to_numpy(data.GetPointData().GetArray(name))


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: cases.harmonic(gm.Sphere([0] * 3, 1)), {}),
        (cases.shell, {"solver": itd.PGD(), "dtype": torch.float32}),
        (cases.hollow_sphere, {}),
        (
            cases.disc,
            {"basis": itd.CHiDeNN(2), "bff": itd.CustomBFF(lambda p: 0.49 - cases.squared(p))},
        ),
    ],
)
def test_a_saved_solution_is_the_same(make, options, tmp_path, solve, device):
    case = make()
    solution = solve(case.problem, cells=12, **options)
    solution.save(tmp_path / "u.itd")
    loaded = itd.load(tmp_path / "u.itd", device=device)
    half = gm.Box([0.1] * case.points.shape[1], [9] * case.points.shape[1])
    for ask in (
        lambda u: u(case.points),
        lambda u: u.gradient(case.points),
        lambda u: u.contains(case.points),
        lambda u: u.integral(),
        lambda u: u.flux(half),
    ):
        assert torch.equal(ask(loaded), ask(solution))
    assert loaded.report == solution.report
    loaded.save(tmp_path / "u.itd")
    loaded.export(tmp_path / "u.vtp")


@pytest.mark.parametrize("name", ["pgd", "scan"])
def test_solutions_of_version_1_open(name, tmp_path):
    u = itd.load(FIXTURES / f"solution-v1-{name}.itd")
    if name == "pgd":  # the unit disc, source 4, boundary x
        assert u([[0.5, 0], [0, 0]]).tolist() == pytest.approx([1.25, 1], rel=1e-2)
        assert float(u.integral()) == pytest.approx(math.pi / 2, rel=1e-2)
    else:  # an open block of 4 x 3 x 3 voxels of size 2, held at 1 and 0
        assert float(u([[3, 2, 2]])) == pytest.approx(0.5, rel=1e-4)
        assert float(u.flux("xmax")) == pytest.approx(4.5, rel=1e-4)
    u.export(tmp_path / "u.nrrd")
    assert u.report.converged


STORED = json.loads((FIXTURES / "solution-v1.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_each_kind_of_version_1_gives_what_its_release_gave(name, tmp_path):
    itd.load(FIXTURES / f"solution-v1-{name}.itd").save(tmp_path / "again.itd")
    for path in (FIXTURES / f"solution-v1-{name}.itd", tmp_path / "again.itd"):
        u, given = itd.load(path), STORED[name]
        points, dim = given["points"], len(u.report.cells)
        assert relative(u(points), given["u"]) < 1e-12
        assert relative(u.gradient(points), given["gradient"]) < 1e-12
        assert (float(u.integral()), float(u.max())) == (given["integral"], given["max"])
        if "flux" in given:
            region = gm.Box([0.65] + [-9] * (dim - 1), [9] * dim)
            assert float(u.flux(region)) == pytest.approx(given["flux"], rel=1e-12)
    u.export(tmp_path / "u.vtp")


def test_a_solution_of_version_2_opens(tmp_path):
    """Two bars that share their cells, held at x = 0, with a flux of 1 and of 2 into their ends."""
    u = itd.load(FIXTURES / "solution-v2-cut.itd")
    points = [[0.9, 0.49], [0.5, 0.51]]
    assert u(points).tolist() == pytest.approx([0.9, 1], rel=1e-3)
    assert u.gradient(points)[:, 0].tolist() == pytest.approx([1, 2], rel=1e-3)
    assert u.contains([*points, [0.5, 0.5]]).tolist() == [True, True, False]
    assert (float(u.flux("xmin")), float(u.max())) == pytest.approx((1.485, 2), rel=1e-3)
    u.export(tmp_path / "u.vti")


def test_a_solution_can_pass_between_processes(ball):
    assert torch.equal(pickle.loads(pickle.dumps(ball)).flux("xmin"), ball.flux("xmin"))


def test_a_model_of_version_1_opens():
    model = gm.DeepSDF.load(FIXTURES / "model-v1")  # balls of radius 1 and 1.5 about (5, 0, 0)
    assert model.names == ["small", "large"]
    assert (model.shape("small")([[5.8, 0, 0], [6.2, 0, 0]]) < 0).tolist() == [True, False]
    assert (model.shape("large")([[6.3, 0, 0], [5, 1.6, 0]]) < 0).tolist() == [True, False]


def test_a_study_of_version_1_opens_with_its_results(tmp_path):
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "study")
    result = itd.run_study(folder / "study.toml")
    assert (result.counts, result.reused) == ({"ok": 2}, 2)
    assert result.table.read_text() == (FIXTURES / "study-v1/study-results/results.csv").read_text()


@pytest.mark.parametrize("fault", ["truncated", "checksum", "version is 9", "no saved solution"])
def test_a_bad_solution_file_is_refused(fault, tmp_path):
    content, path = (FIXTURES / "solution-v1-pgd.itd").read_bytes(), tmp_path / "bad.itd"
    path.write_bytes(
        {"truncated": content[:-50], "checksum": content[:-50] + b"x" * 50}.get(
            fault, content.replace(b'"version":"1"', b'"version":"9"')
        )
    )
    if fault == "no saved solution":
        save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match=f"bad.itd.*{fault}"):
        itd.load(path)


def test_vtk_reads_the_volume_in_place(ball, tmp_path):
    ball.export(tmp_path / "u.vti")
    _, points, field = read(vtkXMLImageDataReader(), tmp_path / "u.vti")
    exact = (1 - ((points - CENTRE) ** 2).sum(1)) / 6
    assert relative(field("u"), exact.clip(0)) < 5e-3
    assert (field("inside") == (exact > 0)).mean() > 0.999


def test_axes_keep_their_order_in_2d(tmp_path):
    itd.solve(itd.Poisson(gm.Box([0, 0], [2, 1]), boundary=lambda p: p[:, 0] + 5 * p[:, 1])).export(
        tmp_path / "u.vti"
    )
    _, points, field = read(vtkXMLImageDataReader(), tmp_path / "u.vti")
    inside = field("inside") > 0
    assert relative(field("u")[inside], points[inside] @ [1, 5, 0]) < 1e-2


def test_surfaces_carry_their_fields(ball, tmp_path):
    ball.export(tmp_path / "u.vtp")
    data, points, field = read(vtkXMLPolyDataReader(), tmp_path / "u.vtp")
    assert relative(field("gradient"), (CENTRE - points) / 3) < 6e-2
    ball.export(tmp_path / "u.ply")
    mesh = trimesh.load(tmp_path / "u.ply", process=False)
    assert len(mesh.faces) == data.GetNumberOfPolys()
    assert mesh.volume == pytest.approx(4 * math.pi / 3, rel=5e-3)


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_picture_shows_the_field(is_flat, tmp_path):
    geometry = gm.Sphere([0, 0], 1) if is_flat else gm.Voxels(ball_voxels(6)[0])
    itd.solve(itd.Poisson(geometry, source=1), cells=10).plot(tmp_path / "u.png")
    pixels = np.array(Image.open(tmp_path / "u.png").convert("RGB")).astype(int)
    assert (np.ptp(pixels, axis=2) > 60).mean() > 0.15


def test_a_failed_export_leaves_the_old_file(ball, tmp_path, monkeypatch):
    def fail(path, volume):
        path.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(vtk, "write_image", fail)
    (tmp_path / "u.vti").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        ball.export(tmp_path / "u.vti")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("u.vti", "old")]


def test_surface_files_tell_the_bodies_of_an_assembly_apart(tmp_path):
    """Heat flows at the rate 1/4 through two unit lengths and a contact of the resistance 2."""
    left, right = gm.Box([0, 0, 0], [1, 1, 1]), gm.Box([1, 0, 0], [2, 1, 1])
    left.name, right.name = "D\N{LATIN SMALL LETTER U WITH DIAERESIS}se <1>", "right"
    walls = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]
    walls.append(itd.Interface(left, right, conductance=0.5))
    u = itd.solve(itd.Poisson(left | right, boundary=walls), cells=4)
    for name in ("u.vtp", "u.ply"):
        u.export(tmp_path / name)
    (reader := vtkXMLPolyDataReader()).SetFileName(str(tmp_path / "u.vtp"))
    reader.Update()
    data = reader.GetOutput()
    names = data.GetFieldData().GetAbstractArray("body_names")
    assert [names.GetValue(k) for k in range(2)] == [left.name, right.name]
    body, values = (vtk_to_numpy(data.GetPointData().GetArray(x)) for x in ("body", "u"))
    x = vtk_to_numpy(data.GetPoints().GetData())[:, 0]
    assert values == pytest.approx(x / 4 + body / 2, abs=2e-3)
    assert set(vtk_to_numpy(data.GetCellData().GetArray("joint"))) == {-1, 0, 1}
    assert trimesh.load(tmp_path / "u.ply").area == pytest.approx(10, rel=1e-3)
