"""Values on voxels, as a function of points and as the data of a problem."""

import nibabel
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd


@given(st.integers(0, 999), st.booleans())
def test_values_agree_with_scipy_in_any_frame(seed, smooth):
    random = np.random.default_rng(seed)
    values, spacing, origin = random.normal(size=(4, 1, 5)), random.uniform(0.1, 3, 3), [5, -2, 1]
    direction = Rotation.random(random_state=seed).as_matrix() * [1, 1, -1]
    field = gm.Field(values, spacing=spacing, origin=origin, direction=direction, smooth=smooth)
    index = random.uniform(-2, 6, (50, 3))
    expected = ndimage.map_coordinates(values, index.T, order=int(smooth), mode="nearest")
    assert field((index * spacing) @ direction.T + origin).numpy() == pytest.approx(expected)
    assert field.direction.numpy() == pytest.approx(direction)


def test_a_file_gives_its_values_where_its_solid_lies(tmp_path):
    values = np.zeros((6, 5, 4), np.int16)
    values[1:3, 2:4, 1:3] = 700
    affine = np.array([[0, -2, 0, 9], [1, 0, 0, 4], [0, 0, 3, -7], [0, 0, 0, 1]], float)
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path := tmp_path / "ct.nii.gz")
    field, solid = gm.load_field(path, "m"), gm.load(path, "m")
    centre = 1e-3 * (affine @ [1, 2, 2, 1])[None, :3]
    assert solid(centre) < 0
    assert field.map(lambda hu: hu / 7)(np.r_[centre, centre + 0.01]).tolist() == [100, 0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gm.Field(torch.ones(4)), "2D or 3D"),
        (lambda: gm.Field(torch.ones(2, 2), smooth=1.5), "True or False"),
        (lambda: gm.Field(torch.ones(2, 2)).map(lambda x: x[:1]), "each voxel"),
        (lambda: gm.Field(torch.ones(2, 2))([[0, 0, 0]]), r"\[N, 2\]"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_layers_of_voxels_conduct_in_series():
    k = torch.tensor([1.0, 4.0, 2.0, 8.0])[:, None]
    field = gm.Field(k, spacing=[0.25, 1], origin=[0.125, 0.5])
    ends = [itd.Dirichlet(1, "xmin"), itd.Dirichlet(0, "xmax")]
    u = itd.solve(itd.Poisson(gm.Box([0, 0], [1, 1]), conductivity=field, boundary=ends))
    assert float(u.flux("xmax")) == pytest.approx(1 / float((1 / k).mean()), rel=1e-2)
