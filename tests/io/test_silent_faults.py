"""Inputs whose results look right and are not, and so must come with a warning."""

import numpy as np
import pytest
import SimpleITK
from writers import BLOCK, cuboid, stl

import geometry_models as gm
import itd_torch as itd


def test_a_sheared_scan_warns_in_nifti_and_lies_right_in_nrrd(tmp_path):
    direction = np.array([[1, 0, 0], [0, 1, 0.28], [0, 0, 0.96]])
    u = itd.solve(itd.Poisson(gm.Voxels(BLOCK, direction=direction), source=1), tol=0.1)
    with pytest.warns(UserWarning, match=r"sheared by 16\.3 degrees"):
        u.export(tmp_path / "u.nii")
    u.export(tmp_path / "u.nrrd")
    place = SimpleITK.ReadImage(tmp_path / "u.nrrd").TransformIndexToPhysicalPoint((1, 2, 10))
    assert place == pytest.approx(direction @ [1, 2, 10])


def test_a_table_of_clock_times_is_named(tmp_path, command):
    (tmp_path / "a.stl").write_bytes(stl(*cuboid([0, 0, 0], [1, 1, 1])))
    (table := tmp_path / "logged.csv").write_text("1700000000,0\n1700000010,10\n")
    words = "--source", table, "--duration", 30, "--tol", 0.1
    assert "logged.csv has times from 1700000000" in command("solve", tmp_path / "a.stl", *words)[1]
