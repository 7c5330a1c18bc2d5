"""Elasticity in saved files, exports, commands and studies."""

import csv
import json
import shlex

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import torch
from helpers import FIXTURES, block, relative
from PIL import Image
from test_files import read
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

import geometry_models as gm
import itd_torch as itd

#: With young 1 and poisson 0, this is the stress too.
STRAIN = np.array([[1, 4, 5], [4, 2, 6], [5, 6, 3]]) * 1e-3


def strained(geometry):
    dim = geometry.dim
    held = [lambda p, row=row: p @ p.new_tensor(row) for row in STRAIN[:dim, :dim]]
    material = itd.Material(young=1, poisson=0)
    return itd.solve(
        itd.Elasticity(geometry, material, boundary=itd.Displacement(*held)), cells=4, tol=1e-5
    )


@pytest.fixture(scope="module", params=[2, 3])
def solved(request):
    return strained(gm.Box([1, 2, 3][: request.param], [3, 3, 4][: request.param]))


def test_a_saved_solution_is_the_same(solved, tmp_path):
    solved.save(tmp_path / "u.itd")
    loaded, points = itd.load(tmp_path / "u.itd"), solved.bounds
    for name in ("__call__", "stress", "strain", "von_mises"):
        assert torch.equal(getattr(loaded, name)(points), getattr(solved, name)(points))
    for name in ("reaction", "compliance", "max", "integral"):
        assert torch.equal(getattr(loaded, name)(), getattr(solved, name)())
    assert (loaded.report, loaded.max_stress()) == (solved.report, solved.max_stress())


def test_a_solution_of_version_3_opens():
    """A strip of 4 by 1 with young 1000 and poisson 0.25, pulled by 2."""
    u = itd.load(FIXTURES / "solution-v3-elastic.itd")
    assert u([[4, 1]])[0].tolist() == pytest.approx([8e-3, -5e-4], rel=1e-3)
    assert u.stress([[1, 0.5]]).flatten().tolist() == pytest.approx([2, 0, 0, 0], abs=1e-3)
    assert u.reaction("xmin").tolist() == pytest.approx([-2, 0], abs=1e-3)
    assert (float(u.compliance()), u.max_stress().value) == pytest.approx((0.016, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("suffix", "reader"), [("vti", vtkXMLImageDataReader), ("vtp", vtkXMLPolyDataReader)]
)
def test_vtk_gets_vectors_and_tensors(suffix, reader, solved, tmp_path):
    solved.export(tmp_path / f"u.{suffix}")
    data, points, array = read(reader(), tmp_path / f"u.{suffix}")
    is_used = np.arange(3) < solved.bounds.shape[1]
    strain, kept = (
        STRAIN * is_used * is_used[:, None],
        array("inside") > 0 if suffix == "vti" else slice(None),
    )
    assert relative(array("displacement")[kept], points[kept] @ strain) < 1e-4
    for name in ("stress", "strain"):
        assert np.allclose(
            array(name)[kept], strain[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]], atol=1e-6
        )
    assert data.GetPointData().GetVectors().GetName() == "displacement"
    assert array("von_mises")[kept].min() > 0


def test_nifti_and_nrrd_get_vectors_and_tensors_in_their_own_frames(tmp_path):
    header = {"space": "left-posterior-superior", "space directions": np.eye(3)}
    nrrd.write(str(tmp_path / "scan.nrrd"), np.pad(np.ones((6, 6, 6), np.uint8), 1), header)
    u, flip = strained(gm.load(tmp_path / "scan.nrrd")), np.diag([-1, -1, 1])
    for field in ("displacement", "stress"):
        u.export(tmp_path / f"{field}.nii", field)
        u.export(tmp_path / f"{field}.nrrd", field)
    moves, stress = (
        nibabel.load(tmp_path / f"{field}.nii") for field in ("displacement", "stress")
    )
    assert (moves.shape, moves.header.get_intent()[0]) == ((8, 8, 8, 1, 3), "displacement vector")
    assert relative(moves.dataobj[3, 4, 5, 0], flip @ STRAIN @ [3, 4, 5]) < 1e-3
    assert relative(stress.dataobj[3, 4, 5, 0], (flip @ STRAIN @ flip)[np.tril_indices(3)]) < 1e-3
    assert (
        relative(nrrd.read(str(tmp_path / "displacement.nrrd"))[0][:, 3, 4, 5], STRAIN @ [3, 4, 5])
        < 1e-3
    )
    assert (
        relative(
            nrrd.read(str(tmp_path / "stress.nrrd"))[0][:, 3, 4, 5], STRAIN[np.triu_indices(3)]
        )
        < 1e-3
    )
    for name, entries in (
        ("stress.nii", stress.dataobj[3, 4, 5, 0]),
        ("stress.nrrd", STRAIN[np.triu_indices(3)]),
    ):
        assert relative(SimpleITK.ReadImage(tmp_path / name)[3, 4, 5], entries) < 1e-3
    with pytest.raises(ValueError, match="field must be one of"):
        u.export(tmp_path / "u.nii", "heat")


def test_a_picture_is_drawn(solved, tmp_path):
    solved.export(tmp_path / "u.png")
    assert (np.asarray(Image.open(tmp_path / "u.png"))[..., :3].min(2) < 200).mean() > 0.1


@pytest.fixture
def bar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block([0, 0, 0], [2, 1, 1]).export("bar.stl")
    return "bar.stl"


def test_the_commands(bar, command):
    words = shlex.split("--young 1000 --poisson 0 --density 2 --cells 6 --tol 1e-5 --json")
    assert command("solve", bar, "--dirichlet", "10@xmin", "--cells", 4, "-o", "heat.itd")[0] == 0
    loads = [
        "--force",
        "1,0,0@xmax",
        "--pressure",
        "-2@xmax",
        "--traction",
        "3,0,0@xmax",
        "--gravity",
        "1,0,0",
    ]
    supports = [
        "--displacement",
        "0,free,free@xmin",
        "--sliding",
        "ymin",
        "--sliding",
        "zmin",
        "--reaction",
        "xmin",
    ]
    heated = ["--expansion", "1e-4", "--temperature", "heat.itd", "-o", "u.itd"]
    status, out, errors = command("stress", bar, *words, *loads, *supports, *heated)
    assert status == 0, errors
    assert json.loads(out)["reaction_x xmin"] == pytest.approx(-10)
    assert itd.load("u.itd")([[2, 1, 1]])[0].tolist() == pytest.approx(
        [0.018, 1e-3, 1e-3], rel=1e-3
    )
    assert command("export", "u.itd", "-o", "s.nii", "--field", "von_mises")[0] == 0
    assert nibabel.load("s.nii").get_fdata().max() == pytest.approx(10, rel=2e-2)

    supports = ["--fixed", "xmin", "--displacement", "free,0,0", "--count", 1, "-o", "m.itd"]
    status, out, errors = command("modes", bar, *words, *supports)
    assert status == 0, errors
    assert itd.load("m-mode1.itd").report.frequency == json.loads(out)["frequencies"][0]
    assert json.loads(out)["frequencies"] == pytest.approx([500**0.5 / 8], rel=1e-3)
    status, _, errors = command("stress", bar, *words, "--sliding", "xmin")
    assert (status, "can still slide" in errors) == (2, True)


STUDY = """
[[geometry]]
path = "bar.stl"
[problem]
type = "{kind}"
material = {{ young = 1000, poisson = 0, density = 2 }}
boundary = [{{ type = "fixed", on = "xmin" }}, {second}]
[sweep]
"problem.material.young" = [1000, 4000]
[output]
files = ["itd"]
reactions = ["xmin"]
"""


@pytest.mark.parametrize(
    ("kind", "second", "expected"),
    [
        (
            "elasticity",
            '{ type = "force", total = [3, 0, 0], on = "xmax" }',
            {"compliance": [0.018, 0.0045], "reaction_x xmin": [-3, -3], "max_stress": [3, 3]},
        ),
        ("vibration", '{ type = "displacement", y = 0, z = 0 }', {"frequency_1": [2.795, 5.59]}),
    ],
)
def test_a_study(kind, second, expected, bar, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY.format(kind=kind, second=second))
    itd.run_study("s.toml")
    rows = list(csv.DictReader((tmp_path / "s-results/results.csv").read_text().splitlines()))
    for column, values in expected.items():
        assert [float(row[column]) for row in rows] == pytest.approx(values, rel=5e-3)
    assert isinstance(
        itd.load(tmp_path / "s-results" / rows[0]["files"].split()[0]), itd.ElasticSolution
    )
