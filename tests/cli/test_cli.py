import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import block, egg

import itd_torch as itd
from scripts.problems.cases import ball_voxels


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block([0, 0, 0], [2, 1, 1]).export("bar.stl")
    np.save("ball.npy", 100 * ball_voxels(8, is_grey=True)[0] - 300)
    np.save("empty.npy", np.zeros((4, 4, 4)))


def test_help_imports_no_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "itd_torch", "--help"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert "solve" in done.stdout
    assert not any(line.endswith((" torch", " numpy")) for line in done.stderr.splitlines())


def test_solve_prints_json_alone_and_export_needs_no_geometry(command, tmp_path):
    code, text, errors = command(
        "solve", "ball.npy", "--threshold", "-2.5e2", "--spacing", 2, 2, 2, "--json", "-o", "u.itd"
    )
    report = json.loads(text)
    assert (code, errors, report["converged"]) == (0, "", True)
    assert report["max"] == pytest.approx(16**2 / 6, rel=2e-2)
    assert report["integral"] == pytest.approx(4 * np.pi * 16**5 / 45, rel=3e-2)
    (tmp_path / "ball.npy").unlink()
    assert command("export", "u.itd", "-o", "u.nii.gz", "-o", "u.ply")[0] == 0
    assert (tmp_path / "u.nii.gz").exists()


def test_conditions_and_formulas(command):
    words = [
        "--neumann",
        "max(3, y)@box(-1, -1, -1, 0, 2, 2)",
        "--robin",
        "2,10@xmax",
        "--conductivity",
        "0.5,1,1",
        "--flux",
        "xmax",
    ]
    report = json.loads(command("solve", "bar.stl", *words, "--json")[1])
    assert report["flux xmax"] == pytest.approx(3, rel=1e-3)
    assert report["max"] == pytest.approx(10 + 3 / 2 + 3 * 2 / 0.5, rel=3e-2)
    assert command("solve", "bar.stl", "--source", "-2", "--boundary", "x^2", "-o", "u.itd")[0] == 0
    assert float(itd.load("u.itd")([[1.5, 0.5, 0.5]])) == pytest.approx(2.25, rel=1e-2)


def test_conductivity_per_axis_and_label(command):
    np.save("layers.npy", np.broadcast_to(np.array([1, 1, 2, 2])[:, None, None], (4, 4, 4)))
    results = json.loads(
        command("conductivity", "layers.npy", "--conductivity", "1:1,2:3", "--json")[1]
    )
    assert [result["value"] for result in results] == pytest.approx([1.5, 2, 2], rel=1e-3)
    blind = json.loads(
        command("conductivity", "ball.npy", "--threshold", -250, "--axis", 0, "--json")[1]
    )
    assert (blind["value"], blind["tortuosity"]) == (0, None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.stl", "missing.stl: no such file"),
        ("empty.npy", "empty"),
        ("ball.npy", "threshold"),
        ("ball.npy --threshold 5", "values run from"),
        ("bar.stl --source nan", "nan"),
        ("bar.stl --source log(-x)", "NaN"),
        ("bar.stl --source __import__('os')", "not allowed"),
        ("bar.stl --tol -1", "tol"),
        ("bar.stl --tol many", "--tol"),
        ("bar.stl --cells 0", "cells"),
        ("bar.stl --cells 9000", "GB"),
        ("bar.stl --solver pdg", "did you mean 'pgd'"),
        ("bar.stl --device cuda:99", "not available"),
        ("bar.stl --threshold 1", "this is a mesh"),
        ("bar.stl --dirichlet 1@top", "top"),
        ("bar.stl -o u.docx", "extension"),
        ("bar.stl -o nowhere/u.vti", "does not exist"),
        ("\x1b[31m.stl", "x1b"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(words, cause, command, tmp_path):
    before = set(tmp_path.iterdir())
    code, text, errors = command("solve", *words.split(), "-o", "u.vti")
    assert (code, text, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert set(tmp_path.iterdir()) == before


def test_a_missed_tolerance_gives_exit_code_3(command, tmp_path):
    code, text, errors = command(
        "solve", "bar.stl", "--tol", 1e-7, "--memory-gb", 0.1, "--json", "-o", "u.vti"
    )
    assert (code, json.loads(text)["converged"]) == (3, False)
    assert "not reached" in errors
    assert not (tmp_path / "u.vti").exists()


def test_inspect_a_mesh(command, tmp_path):
    mesh = egg() + block([2, 0, 0], [3, 1, 0.05])
    mesh.faces = mesh.faces[1:]
    mesh.export("two.ply")
    facts = json.loads(command("inspect", "two.ply", "--json", "-o", "two.png")[1])
    assert (facts["components"], facts["open_edges"]) == (2, 3)
    assert facts["thinnest_wall"] == pytest.approx(0.05, rel=0.3)
    assert "holes" in facts["defects"][0]
    assert (tmp_path / "two.png").stat().st_size > 5000


def test_inspect_a_scan(command):
    facts = json.loads(command("inspect", "ball.npy", "--json")[1])
    assert facts["range"] == [-300, -200]
    assert -290 < facts["suggested_threshold"] < -210
    code, text, _ = command("inspect", "ball.npy", "--threshold", -250, "-o", "ball.png")
    assert code == 0
    assert all(word in text for word in ("histogram", "components", "spacing", "thinnest"))


def test_the_demo(command, tmp_path):
    report = json.loads(command("demo", "--cells", 16, "--json")[1])
    assert report["reaction_x"] == pytest.approx(500, rel=1e-3)
    report = json.loads(command("demo", "heat-sink", "--cells", 24, "--json")[1])
    assert report["balance"]["outflow"] == pytest.approx(20, rel=2e-2)
    assert {"bracket.html", "heat_sink.vti"} < {x.name for x in (tmp_path / "demo").iterdir()}


def test_every_public_name_can_be_imported():
    assert {"solve", "run_study", "Report"} < set(itd.__all__) == set(dir(itd))
    assert all(getattr(itd, name).__name__ == name for name in itd.__all__)
