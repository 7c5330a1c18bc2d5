"""Bone from a clinical CT, by the command."""

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_bone_from_grey_values(tilt, tmp_path, command, monkeypatch):
    """Without lateral strain, a column of two layers is two springs in series."""
    monkeypatch.chdir(tmp_path)
    hu = np.full((6, 5, 10), -1000, np.int16)
    hu[1:5, 1:4, 1:5], hu[1:5, 1:4, 5:9] = 500, 1000
    turn = Rotation.from_rotvec([tilt, 0, 0]).as_matrix()
    affine = nibabel.affines.from_matvec(turn * [-1, 1, 2], [5, 6, 7])
    nibabel.save(nibabel.Nifti1Image(hu, affine), "ct.nii.gz")
    words = (
        "compress ct.nii.gz --threshold 0 --smooth 0 --order 1 --poisson 0 --tol 1e-5 -o b.npz "
        "--young 4730*max(8e-4*grey,0.01)^1.56 -o b.nii.gz --platens solid "
        "--field u,stress,modulus,principal_strains,strain_energy"
    )
    status, _, errors = command(*words.split())
    assert status == 0, errors
    young = 4730 * (8e-4 * hu.clip(1)) ** 1.56
    stress = 0.01 / np.mean(1 / young[2, 2, 1:9])
    expected = {
        "modulus": young,
        "principal_strain_3": -stress / young,
        "strain_energy": stress**2 / young / 2,
    }
    for name, values in expected.items():
        image = nibabel.load(f"b-{name}.nii.gz")
        assert image.affine == pytest.approx(affine, abs=1e-5)
        assert image.get_fdata() == pytest.approx(values * (hu > 0), rel=1e-3)
    assert np.load("b.npz")["modulus"][0] == pytest.approx(young * (hu > 0), rel=1e-5)
    # Just below the upper platen, the bone moves along the scan's own third axis.
    moved = nibabel.load("b-displacement.nii.gz").get_fdata()[2, 2, 8, 0]
    assert moved == pytest.approx(turn[:, 2] * (stress / young[2, 2, 8] - 0.16), abs=1e-4)
    tensor = -stress * np.outer(turn[:, 2], turn[:, 2])
    written = nibabel.load("b-stress.nii.gz").get_fdata()[2, 2, 8, 0]
    assert written == pytest.approx(tensor[np.tril_indices(3)], abs=1e-3 * stress)
