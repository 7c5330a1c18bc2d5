"""Studies as data: a dict in, rows and arrays out, and a scan's values in a formula."""

import json
import shutil

import nibabel
import nrrd
import numpy as np
import pytest
import torch
from helpers import FIXTURES

import geometry_models as gm
import itd_torch as itd


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_drawn_shapes_become_a_dataset(tmp_path):
    study = {
        "geometry": {"path": FIXTURES / "model-v1", "sample": 2, "seed": 3},
        "problem": {"source": 1},
        "solve": {"cells": 6},
        "sweep": {"problem.conductivity": np.array([1.0, 2.0])},
        "output": {"grid": (5, 4, 3), "field": ["u", "gradient"]},
    }
    rows = itd.run_study(study).rows
    shapes = gm.DeepSDF.load(FIXTURES / "model-v1").sample(2, seed=3)
    assert [row["code"] for row in rows[::2]] == [shape.code.tolist() for shape in shapes]
    study["geometry"]["sample"] = 1
    assert itd.run_study(study).reused == 2
    assert len(itd.StudyDataset("study-results")) == 2
    study["geometry"]["sample"] = 2
    assert itd.run_study(study).rows == rows

    dataset = itd.StudyDataset(shutil.move("study-results", tmp_path / "moved"))
    first, second = torch.utils.data.DataLoader(dataset, batch_size=2, num_workers=1)
    u = itd.solve(itd.Poisson(shapes[1], source=1), cells=6)
    expected = itd.sample(u, (5, 4, 3), outside=0)
    assert second["mask"][:1].equal(expected["mask"])
    assert torch.allclose(second["u"], torch.cat([expected["u"], expected["u"] / 2]).float(), 2e-2)
    assert first["gradient"].shape == (2, 3, 5, 4, 3)
    assert second["code"][0].equal(shapes[1].code)
    assert second["problem.conductivity"].tolist() == [1, 2]
    assert second["integral"][0].item() == pytest.approx(float(u.integral()), rel=1e-2)


def _layers():
    """Four layers along x, in a scan that conducts along x."""
    grey = np.broadcast_to(np.array([1.0, 4, 2, 8])[:, None, None], (4, 3, 3))
    np.save("grey.npy", grey)
    return grey, {
        "geometry": {"path": "grey.npy", "threshold": 0.5, "spacing": 0.5, "smooth": 0},
        "problem": {"type": "conductivity", "conductivity": "3 * grey"},
        "solve": {"order": 1},
    }


def _conductivity(study):
    (row,) = itd.run_study(study).rows
    assert row["status"] == "ok", row["message"]
    return row["conductivity"]


def test_a_formula_names_the_values_of_scans():
    grey, study = _layers()
    np.save("grey.npy", np.pad(grey, [(0, 0), (0, 3), (0, 0)]))
    series = 0.5 / np.mean(1 / grey)
    assert _conductivity(study) == pytest.approx(3 * series, rel=1e-2)
    study["problem"] |= {"scans": {"k": "k.npy"}, "conductivity": "k * grey"}
    for factor in 1, 2:  # The changed file makes the case run again.
        np.save("k.npy", np.pad(factor / grey, [(0, 0), (0, 3), (0, 0)], mode="edge"))
        assert _conductivity(study) == pytest.approx(factor / 2, rel=1e-2)


def test_a_scan_in_another_anatomical_frame_is_mirrored():
    mask, values = np.zeros((4, 4, 4), np.uint8), np.ones((4, 4, 4))
    mask[:2], values[:2] = 1, 5
    affine = nibabel.affines.from_matvec(np.eye(3), [-1.5] * 3)
    nibabel.save(nibabel.Nifti1Image(mask, affine), "mask.nii")
    header = {"space directions": np.diag([-1, -1, 1]), "space origin": [1.5, 1.5, -1.5]}
    nrrd.write("k.nrrd", values, {"space": "left-posterior-superior", **header})
    problem = {"type": "conductivity", "axis": 2, "conductivity": "k", "scans": {"k": "k.nrrd"}}
    geometry = {"path": "mask.nii", "smooth": 0}
    study = {"geometry": geometry, "problem": problem, "solve": {"order": 1}}
    assert _conductivity(study) == pytest.approx(2.5, rel=1e-2)


def test_a_scan_that_misses_the_solid_is_refused(command):
    _layers()
    words = ["solve", "gyroid", "--thickness", 0.2, "--tile", 9, "--source"]
    assert "does not cover" in command(*words, "k", "--scan", "k=grey.npy")[2]
    assert "geometry's own scan" in command(*words, "grey")[2]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"output": {"grid": [4, 0, 4]}}, "whole number"),
        ({"output": {"grid": 4, "field": "stres"}}, "field 'stres' is unknown"),
        ({"output": {"outside": 0}}, "goes with a .npz"),
        ({"problem": {"source": lambda x: x}}, "as a formula"),
        ({"problem": {"scans": {"x": "grey.npy"}}}, "rename the scan"),
        ({"problem": {"scans": {"k": "lost.npy"}}}, "no such scan"),
        ({"geometry": {"path": "grey.npy", "sample": 3}}, "DeepSDF folder"),
        ({"geometry": {"path": FIXTURES / "model-v1", "seed": 3}}, "goes with sample"),
    ],
)
def test_bad_input_is_refused_before_any_work(change, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        itd.run_study(_layers()[1] | change)
    assert not (tmp_path / "study-results").exists()


def test_a_folder_without_arrays_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="run the study"):
        itd.StudyDataset(tmp_path)
    for version, words in (1, "a grid"), (2, "Upgrade"), ("x", "damaged"):
        listing = {"version": version, "arrays": None, "rows": []}
        (tmp_path / "results.json").write_text(json.dumps(listing))
        with pytest.raises(ValueError, match=words):
            itd.StudyDataset(tmp_path)


def test_a_loaded_loose_piece_is_dropped_on_request(command):
    plate = gm.Box([0, 0, 0], [2, 1, 1]) | gm.Box([3, 0, 0], [3.2, 0.2, 0.2])
    plate.export("plate.stl")
    words = ["solve", "plate.stl", "--source", 1, "--dirichlet", "0@xmin", "--cells", 8, "--json"]
    assert command(*words)[0] == 2
    status, printed, _ = command(*words, "--islands", "drop")
    assert (status, json.loads(printed)["max"]) == (0, pytest.approx(2, rel=2e-2))


def test_a_field_does_not_replace_the_result_of_its_name():
    grey, study = _layers()
    np.save("grey.npy", np.pad(grey, [(0, 0), (0, 3), (0, 0)]))
    itd.run_study(study | {"output": {"folder": "results", "grid": 2, "field": ["conductivity"]}})
    item = itd.StudyDataset("results")[0]
    assert item["conductivity"].shape == (1, 2, 2, 2)
    assert float(item["result_conductivity"]) == pytest.approx(1.5 / np.mean(1 / grey), rel=1e-2)
