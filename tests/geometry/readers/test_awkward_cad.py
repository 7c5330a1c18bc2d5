"""The files of data/awkward-cad, against the results that its README gives."""

import json

import numpy as np
import pytest
import SimpleITK
from writers import loaded

import geometry_models as gm
import itd_torch as itd
from geometry_models.inspection import _volume
from itd_torch.study.tables import read_table

#: The words of each file's warning.
SOLIDS = {
    "step-face-colours.step": "",
    "step-body-colours.step": "",
    "step-countersink.step": "",
    "step-closed-surface-beside.step": "bound no solid",
    "step-closed-shell.step": "closed surfaces",
    "step-hidden-solid.step": "tool",
    "step-solids-share-face.step": "",
    "step-tessellated.step": "",
    "step-compressed.stpZ": "",
    "step-escaped-apostrophe.step": "",
    "step-far-away.step": "",
}
INSULATED = "--initial", 20, "--duration", 30, "--neumann", 0, "--json"


@pytest.fixture
def folder(shared):
    return shared / "data/awkward-cad"


@pytest.mark.parametrize("name", SOLIDS)
def test_the_solid(name, folder, command):
    truth = json.loads((folder / "truth.json").read_text())[name]
    part, notes = loaded(folder / name)
    facts = json.loads(command("inspect", folder / name, "--json")[1])
    bounds = np.reshape(truth["bounds"], (2, 3))
    for found in (part.bounds.numpy(), np.array([facts["lower"], facts["upper"]])):
        assert (np.abs(found - bounds) < 5e-3 * np.ptp(bounds, axis=0)).all()
    assert [_volume(part), facts["volume"]] == pytest.approx([truth["volume"]] * 2, rel=1e-3)
    assert SOLIDS[name] in notes
    assert SOLIDS[name] in str(facts["warnings"])


def test_a_nifti_of_a_bar_in_inches_is_as_long_in_simpleitk(folder, command, tmp_path):
    path = folder / "bar-not-mm.step"
    itd.solve(itd.Poisson(gm.load(path), source=1), tol=0.1).save(tmp_path / "u.itd")
    itd.load(tmp_path / "u.itd").export(tmp_path / "a.nii")
    assert command("solve", path, "--source", 1, "--tol", 0.1, "-o", tmp_path / "b.nii")[0] == 0
    for name in ("a.nii", "b.nii"):
        image = SimpleITK.ReadImage(tmp_path / name)
        filled = SimpleITK.GetArrayFromImage(image).any((0, 1)).sum()
        step = image.GetSpacing()[0]
        assert filled * step == pytest.approx(100, abs=1.5 * step)


def test_exports_of_a_tilted_scan(folder, command, tmp_path):
    path = folder / "dicom-tilted"
    u = itd.solve(itd.Poisson(gm.load(path, threshold=500), source=1), tol=0.1)
    with pytest.warns(UserWarning, match="u.nii: the scan's voxels are sheared"):
        u.export(tmp_path / "u.nii")
    with pytest.warns(UserWarning, match="sheared"):
        command("solve", path, "--threshold", 500, "--tol", 0.1, "-o", tmp_path / "v.nii")
    u.export(tmp_path / "u.nrrd")
    image = SimpleITK.ReadImage(tmp_path / "u.nrrd")
    middle = np.argwhere(SimpleITK.GetArrayFromImage(image).T > 0).mean(0).tolist()
    centre = image.TransformContinuousIndexToPhysicalPoint(middle)
    assert centre == pytest.approx((1.5, 3, 28), abs=0.5)


def test_tables(folder, command):
    def heated(table):
        return command("solve", folder / "bar.step", "--source", folder / table, *INSULATED)

    bar, rows = gm.load(folder / "bar.step"), read_table(folder / "table-extra-lines.csv")
    heat = itd.Heat(bar, duration=30, initial=20, boundary=[], source=itd.InTime(rows))
    assert float(itd.solve(heat).at(time=30).max()) == pytest.approx(120, rel=1e-3)
    assert json.loads(heated("table-extra-lines.csv")[1])["max"] == pytest.approx(120, rel=1e-3)
    status, _, errors = heated("table-error-cell.csv")
    assert (status, "#N/A" in errors) == (2, True)
    assert "table-outside-duration.csv has times from" in heated("table-outside-duration.csv")[1]
    late = itd.InTime(read_table(folder / "table-outside-duration.csv"))
    u = itd.solve(itd.Heat(bar, duration=30, initial=20, boundary=[], source=late))
    assert "none within the duration" in str(u.report.warnings)
