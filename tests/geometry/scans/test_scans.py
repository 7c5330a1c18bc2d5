import tracemalloc

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
from helpers import points_in, relative
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scanned_egg import GREY, POINTS, SOLID, SPACING, X, Z

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases
from scripts.problems.cases import TURN, ball_voxels


@pytest.mark.parametrize(
    ("steps", "is_grey", "turn", "tolerance"),
    [
        ((1, 1, 1), False, None, 1e-2),
        ((1, 1, 1), True, None, 3e-3),
        ((1, 1, 3), False, None, 2e-2),
        ((1, 1, 3), True, None, 2e-2),
        ((1, 1, 1), False, TURN, 1e-2),
    ],
    ids=["mask", "grey", "thick mask", "thick grey", "oblique"],
)
def test_a_ball_of_voxels(steps, is_grey, turn, tolerance, solve, record_property):
    array, centre = ball_voxels(20, steps, is_grey)
    geometry = gm.Voxels(array, spacing=steps, threshold=0.5, direction=turn)
    case = cases.ball(geometry, centre if turn is None else turn @ centre, 20)
    error = case.error(solve(case.problem, tol=min(tolerance, 1e-2)))
    record_property("error", error)
    assert error < tolerance


def write_itk(path, array=GREY):
    image = SimpleITK.GetImageFromArray(array.T)
    image.SetSpacing(SPACING)
    SimpleITK.WriteImage(image, path)


def write_slices(path):
    path.mkdir()
    for z in range(GREY.shape[2]):
        Image.fromarray(GREY[:, :, z].T).save(path / f"slice{z + 1}.png")
    (path / "notes.txt").write_text("stray")


FORMATS = {
    "a.nii": (lambda p: nibabel.save(nibabel.Nifti1Image(GREY, np.diag([*SPACING, 1])), p), {}),
    "a.NII.GZ": (
        lambda p: nibabel.save(nibabel.Nifti1Image(GREY[..., None], np.diag([*SPACING, 1])), p),
        {},
    ),
    "a.nrrd": (write_itk, {}),
    "a.nhdr": (write_itk, {}),
    "big.nrrd": (lambda p: nrrd.write(str(p), GREY.astype(">i2"), {"spacings": SPACING}), {}),
    "a.mha": (write_itk, {}),
    "a.mhd": (write_itk, {}),
    "a.tif": (lambda p: tifffile.imwrite(p, GREY.T), {"spacing": SPACING}),
    "imagej.tif": (
        lambda p: tifffile.imwrite(
            p,
            GREY.T,
            imagej=True,
            resolution=(2, 4 / 3),
            metadata={"spacing": 1.25, "unit": "mm", "axes": "ZYX"},
        ),
        {},
    ),
    "slices": (write_slices, {"spacing": SPACING}),
    "a.npy": (lambda p: np.save(p, GREY.astype(">f4")), {"spacing": SPACING}),
    "a.npz": (lambda p: np.savez(p, scan=GREY), {"spacing": SPACING}),
    "a.raw": (
        lambda p: GREY.T.astype(">u2").tofile(p),
        {"spacing": SPACING, "shape": GREY.shape, "voxel_type": ">u2"},
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_one_result(name, tmp_path):
    write, options = FORMATS[name]
    write(tmp_path / name)
    loaded = gm.load(tmp_path / name, threshold=100, **options)
    found, expected = (
        itd.solve(itd.Poisson(g, source=1), cells=10)(POINTS) for g in (loaded, SOLID)
    )
    assert relative(found, expected) < 1e-5


@pytest.mark.parametrize(
    "name", ["a.nii", "a.NII.GZ", "a.nrrd", "a.mha", "a.tif", "a.npy", "a.npz", "a.raw"]
)
@pytest.mark.parametrize("damage", ["truncated", "mislabelled"])
def test_a_damaged_scan_is_refused(name, damage, tmp_path):
    write, options = FORMATS[name]
    write(path := tmp_path / name)
    content = path.read_bytes()
    path.write_bytes(
        content[: len(content) * 2 // 3] if damage == "truncated" else b"<html>Not found</html>"
    )
    with pytest.raises(gm.GeometryError, match=name):
        gm.load(path, threshold=100, **options)


def test_a_header_that_claims_too_much(tmp_path):
    (path := tmp_path / "huge.nrrd").write_text(
        "NRRD0004\ntype: uint8\ndimension: 3\nsizes: 90000 90000 90000\nencoding: raw\n\nabc"
    )
    with pytest.raises(gm.GeometryError, match="max_voxels"):
        gm.load(path)
    write_itk(tmp_path / "a.mha")
    with pytest.raises(gm.GeometryError, match="max_voxels"):
        gm.load(tmp_path / "a.mha", max_voxels=1000)


def test_a_pickle_is_not_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]), allow_pickle=True)
    with pytest.raises(gm.GeometryError):
        gm.load(tmp_path / "a.npy")


@given(
    st.permutations([0, 1, 2]),
    st.lists(st.sampled_from([1, -1]), min_size=3, max_size=3),
    st.booleans(),
)
def test_the_frame_places_the_solid(order, signs, is_oblique):
    direction = (TURN if is_oblique else np.eye(3))[:, order] * signs
    moved = gm.Voxels(GREY, spacing=SPACING, origin=[5, -7, 9], direction=direction, threshold=100)
    assert relative(moved(POINTS @ direction.T + [5, -7, 9]), SOLID(POINTS)) < 1e-5


@pytest.mark.parametrize(
    "direction", [np.eye(3)[:, [2, 0, 1]] * [1, -1, 1], TURN], ids=["flipped", "oblique"]
)
@pytest.mark.parametrize("suffixes", [(".nii.gz", ".nrrd"), (".nrrd", ".nii"), (".mha", ".nrrd")])
def test_an_export_lies_on_its_input(direction, suffixes, tmp_path):
    image = SimpleITK.GetImageFromArray(GREY.T)
    image.SetSpacing(SPACING), image.SetOrigin([5, -7, 9]), image.SetDirection(direction.ravel())
    source, target = tmp_path / f"in{suffixes[0]}", tmp_path / f"out{suffixes[1]}"
    SimpleITK.WriteImage(image, source)
    itd.solve(itd.Poisson(gm.load(source, threshold=100), source=1), cells=16).export(target)
    written = SimpleITK.ReadImage(target)
    for name in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        assert getattr(written, name)() == pytest.approx(getattr(image, name)(), abs=1e-4)
    expected = itd.solve(itd.Poisson(SOLID, source=1), cells=16)(np.argwhere(GREY >= 0) * SPACING)
    assert relative(SimpleITK.GetArrayFromImage(written).T.ravel(), expected) < 2e-2


def test_sides_labels_and_thresholds_choose_the_same_voxels():
    labels = np.where(GREY > 100, 3 + (X > 8), Z % 3)
    mask = gm.Voxels(GREY > 100)(POINTS)
    assert torch.equal(gm.Voxels(labels, label=[3, 4])(POINTS), mask)
    assert (
        relative(
            gm.Voxels(255 - GREY, spacing=SPACING, threshold=155, side="dark")(POINTS),
            SOLID(POINTS),
        )
        < 1e-3
    )
    # Values equal to the threshold are outside.
    assert torch.equal(gm.Voxels((GREY > 100) * 7, threshold=0)(POINTS), mask)


def test_a_solid_ends_at_the_edge_of_the_scan():
    voxels, box = gm.Voxels(np.ones((4, 6, 5)), spacing=2, origin=1), gm.Box([0, 0, 0], [8, 12, 10])
    found, expected = (
        itd.solve(itd.Poisson(g, source=1), cells=12)(points_in(box)) for g in (voxels, box)
    )
    assert relative(found, expected) < 1e-3


def test_a_strut_of_one_voxel_stays_whole():
    mask = np.zeros((12, 7, 7), bool)
    mask[:, 3, 3] = True
    assert (gm.Voxels(mask)(np.linspace([0, 3, 3], [11, 3, 3])) < -0.25).all()


def test_no_change_to_a_scan_is_silent(tmp_path):
    speckled = GREY.astype(float)
    speckled[0, 0, 0], speckled[19, 16, 11] = 255, np.nan
    for options, words in [
        ({"min_island": 5}, "Removed 1 island"),
        ({"smooth": 1}, "Smoothed"),
        ({"crop": [(2, 9), (0, 17), (0, 12)]}, "Cropped"),
    ]:
        with pytest.warns(gm.GeometryWarning) as caught:
            geometry = gm.Voxels(speckled, threshold=100, **options)
        assert any(words in str(warning.message) for warning in caught)
        assert geometry([[0, 0, 0]]) > 0 > geometry([[7, 9, 5]])
    with pytest.warns(gm.GeometryWarning, match="1 NaN"):
        assert gm.Voxels(speckled, threshold=100)([[19, 16, 11]]) > 0
    np.save(tmp_path / "a.npy", GREY)
    with pytest.warns(gm.GeometryWarning, match="no spacing"):
        gm.load(tmp_path / "a.npy", threshold=100)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, r"from 0 to 2\d\d.*suggests \d"),
        ({"threshold": 300}, "from 0 to"),
        ({"threshold": -5}, "outside the range"),
        ({"label": 999}, "label 999"),
    ],
)
def test_a_choice_that_selects_nothing_or_all_is_refused(options, words):
    with pytest.raises(gm.GeometryError, match=words):
        gm.Voxels(GREY, **options)


def test_a_picture_is_a_2d_solid(tmp_path):
    x, y = np.indices((90, 70))
    Image.fromarray(
        np.where((x - 50) ** 2 + (y - 34.5) ** 2 < 30**2, 0, 255).astype(np.uint8).T
    ).convert("RGB").save(tmp_path / "a.png")
    u = itd.solve(itd.Poisson(gm.load(tmp_path / "a.png", threshold=128, side="dark"), source=4))
    assert float(u([[50, 34.5]])) == pytest.approx(30**2, rel=1e-2)


def test_the_voxels_are_the_limit():
    array, _ = ball_voxels(5)
    report = itd.solve(itd.Poisson(gm.Voxels(array), source=1), tol=1e-4).report
    assert report.data_limited
    assert max(report.cells) <= 20
    assert "voxels are the limit" in str(report)


def test_a_scan_is_never_held_in_float64():
    array = np.zeros((320, 320, 320), np.uint8)
    array[3:-3, 3:-3, 3:-3] = np.random.default_rng(0).integers(0, 255, (314, 314, 1))
    tracemalloc.start()
    gm.Voxels(array, threshold=100)([[9, 9, 9]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * array.size
