"""Lattices and samples in saved files, exports, commands and studies."""

import csv
import json
import shlex

import nibabel
import numpy as np
import pytest
import torch
import trimesh
from helpers import FIXTURES, block

import geometry_models as gm
import itd_torch as itd

MATERIAL = itd.Material(young=1000, poisson=0, expansion=1e-4)


@pytest.fixture(scope="module")
def pulled():
    """Columns of a quarter of the area, under a stress of 2, and warmed by 5."""
    columns = gm.Tiled(
        gm.Box([0.25, 0.25, 0], [0.75, 0.75, 1]), [40, 40, 40], box=[[0] * 3, [1] * 3]
    )
    held = itd.Displacement(
        lambda p: 5e-4 * (p[:, 0] - 20), lambda p: 5e-4 * (p[:, 1] - 20), 0, "zmin"
    )
    return itd.solve(
        itd.Elasticity(
            columns, MATERIAL, temperature=5, boundary=[held, itd.Traction([0, 0, 2], "zmax")]
        ),
        cells=160,
    )


def test_a_saved_lattice_is_the_same(pulled, tmp_path):
    pulled.save(tmp_path / "u.itd")
    loaded, points = itd.load(tmp_path / "u.itd"), [[3.5, 20.4, 17.3], [0.3, 0.3, 40]]
    for name in ("__call__", "stress", "contains"):
        assert torch.equal(getattr(loaded, name)(points), getattr(pulled, name)(points))
    assert (loaded.report, loaded.reaction().tolist()) == (
        pulled.report,
        pulled.reaction().tolist(),
    )


def test_a_lattice_of_version_3_opens():
    """Columns of a quarter of the area in 2 by 2 by 9 cells, from 0 below to 9 above."""
    u = itd.load(FIXTURES / "solution-v3-lattice.itd")
    assert u([[0.5, 1.5, 4.3]]).tolist() == pytest.approx([4.3], rel=1e-2)
    assert float(u.flux("zmin")) == pytest.approx(1, rel=1e-2)


def test_a_window_is_exported_and_the_whole_refused(pulled, tmp_path):
    window = [[10, 10, 20], [12, 11, 21]]
    for name in ("u.ply", "u.png", "u.vti"):
        pulled.export(tmp_path / name, window=window)
    assert trimesh.load(tmp_path / "u.ply").volume == pytest.approx(0.5, rel=0.05)
    pulled.export(tmp_path / "u.nii", "von_mises", window=window)
    values = nibabel.load(tmp_path / "u.nii").get_fdata()
    assert np.median(values[values > 0]) == pytest.approx(2, rel=2e-2)
    with pytest.raises(ValueError, match="too many cells to show"):
        pulled.export(tmp_path / "all.vtp")
    with pytest.raises(ValueError, match="holds nothing"):
        pulled.export(tmp_path / "all.vtp", window=[[50] * 3, [51] * 3])


def test_the_commands(command, tmp_path, monkeypatch):
    def run(text):
        code, out, error = command(*shlex.split(text), "--json")
        assert code == 0, error
        return json.loads(out)

    monkeypatch.chdir(tmp_path)
    held = "--dirichlet 0@zmin --dirichlet 1@zmax --flux zmin"
    block([0, 0, 0], [1, 1, 1]).export("cell.stl")
    found = run(f"solve cell.stl --tile 100 {held} -o u.vti --window box(0,0,0,1,1,1)")
    assert (found["solver"], found["flux zmin"]) == ("PGD", pytest.approx(100, rel=1e-3))
    k = run("conductivity --periodic schwarz_p --thickness 0.4 --period 2")["tensor"][2][2]
    found = run(f"solve schwarz_p --thickness 0.4 --period 2 --tile 500 {held}")
    assert found["flux zmin"] == pytest.approx(1000 * k, rel=1e-2)
    assert run("stiffness cell.stl --young 3 --poisson 0.2")["young_y"] == pytest.approx(
        3, rel=1e-3
    )
    np.save("scan.npy", np.ones((4, 4, 8), bool))
    found = run(
        "compress scan.npy --smooth 0 --order 1 --young 5 --poisson 0 "
        "-o e.nii -o e.itd --field strain_energy"
    )
    assert found["reaction"] == pytest.approx(0.8, rel=1e-3)
    assert nibabel.load("e.nii").get_fdata() == pytest.approx(np.full((4, 4, 8), 2.5e-4), rel=2e-2)
    assert float(itd.load("e.itd").strain_energy([[1, 1, 1]])) == pytest.approx(2.5e-4, rel=2e-2)
    code, _, error = command("stiffness", "octet", "--young", 1, "--poisson", 0)
    assert (code, "needs a thickness" in error) == (2, True)


@pytest.mark.parametrize(
    ("geometry", "problem", "column", "value"),
    [
        (
            'path = "s.npy"\nsmooth = 0',
            'type = "compression"\nmaterial = {young = 5, poisson = 0}',
            "modulus",
            5,
        ),
        (
            'path = "s.npy"\nsmooth = 0',
            'type = "stiffness"\nmaterial = {young = 5, poisson = 0}',
            "C44",
            2.5,
        ),
        (
            'lattice = "cubic"\nthickness = 0.3\nadd = ["box(0,0,0,1,1,1)"]\n'
            'remove = "box(-1,-1,0.5,2,2,2)"',
            'type = "conductivity"\nperiodic = true',
            "k22",
            0.5,
        ),
    ],
)
def test_studies(geometry, problem, column, value, tmp_path):
    np.save(tmp_path / "s.npy", np.ones((4, 4, 8), bool))
    (tmp_path / "s.toml").write_text(
        f"[[geometry]]\n{geometry}\n[problem]\n{problem}\n[solve]\norder = 1\n"
    )
    itd.run_study(tmp_path / "s.toml")
    (row,) = csv.DictReader(
        (tmp_path / "s-results/results.csv").read_text("utf-8-sig").splitlines()
    )
    assert (row["status"], float(row[column])) == ("ok", pytest.approx(value, rel=1e-3))
