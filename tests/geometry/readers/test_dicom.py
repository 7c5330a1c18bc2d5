from functools import partial

import numpy as np
import pydicom
import pytest
import SimpleITK
from helpers import relative
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import CTImageStorage, EnhancedCTImageStorage, ExplicitVRLittleEndian, generate_uid
from scanned_egg import GREY, POINTS, SOLID, SPACING
from writers import BLOCK, STEPS, is_block, loaded

import geometry_models as gm

PATIENT = "Secret^Name"


def dataset(pixels, series, kind=CTImageStorage):
    data = Dataset()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    data.SOPClassUID, data.SOPInstanceUID, data.SeriesInstanceUID = (
        kind,
        generate_uid(),
        f"1.2.3.{series}",
    )
    data.PatientName, data.Modality, data.SeriesNumber, data.SliceThickness = (
        PATIENT,
        "CT",
        series,
        9,
    )
    data.set_pixel_data(np.ascontiguousarray(pixels, np.uint16), "MONOCHROME2", 16)
    return data


def write_series(folder, heights=None, series=1, rescale=False, tilt=0.0):
    """File names and instance numbers run against the slices' order."""
    folder.mkdir(exist_ok=True)
    for z, height in (heights or {z: z * SPACING[2] for z in range(GREY.shape[2])}).items():
        data = dataset(GREY[:, :, z].T.astype(int) * 2 + 20 if rescale else GREY[:, :, z].T, series)
        if rescale:
            data.RescaleSlope, data.RescaleIntercept = 0.5, -10
        data.PixelSpacing, data.InstanceNumber = SPACING[1::-1], 50 - z
        data.ImageOrientationPatient, data.ImagePositionPatient = (
            [1, 0, 0, 0, 1, 0],
            [0, round(tilt * height, 5), height],
        )
        data.save_as(folder / f"S{series}I{z * 7 % 12}", enforce_file_format=True)
    return folder


def is_the_solid(geometry, points=POINTS):
    return relative(geometry(points), SOLID(POINTS)) < 1e-4


@pytest.mark.parametrize("rescale", [False, True])
def test_positions_give_order_and_step(rescale, tmp_path):
    write_series(tmp_path, rescale=rescale)
    (tmp_path / "README.txt").write_text("stray")
    assert is_the_solid(gm.load(tmp_path, threshold=100))


def test_a_multi_frame_file(tmp_path):
    def holding(sequence, **tags):
        item, group = Dataset(), Dataset()
        for name, value in tags.items():
            setattr(item, name, value)
        setattr(group, sequence, [item])
        return group

    data = dataset(GREY.T[::-1], 1, EnhancedCTImageStorage)
    common = holding("PixelMeasuresSequence", PixelSpacing=SPACING[1::-1])
    common.update(holding("PlaneOrientationSequence", ImageOrientationPatient=[1, 0, 0, 0, 1, 0]))
    data.SharedFunctionalGroupsSequence = [common]
    data.PerFrameFunctionalGroupsSequence = [
        holding("PlanePositionSequence", ImagePositionPatient=[0, 0, z * SPACING[2]])
        for z in reversed(range(12))
    ]
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert is_the_solid(gm.load(tmp_path / "a.dcm", threshold=100))


def test_several_series_are_named_and_one_can_be_chosen(tmp_path):
    write_series(write_series(tmp_path), series=2)
    with pytest.raises(gm.GeometryError, match="series"):
        gm.load(tmp_path, threshold=100)
    assert is_the_solid(gm.load(tmp_path, threshold=100, series=1))


@pytest.mark.parametrize(
    ("heights", "words"),
    [
        ({z: z for z in range(12) if z != 5}, "missing"),
        ({z: z + 0.4 * (z > 6) * (z - 6) for z in range(12)}, "uneven"),
    ],
)
def test_gaps_between_slices_are_named(heights, words, tmp_path):
    with pytest.raises(gm.GeometryError, match=words):
        gm.load(write_series(tmp_path, heights), threshold=100)


def test_gantry_tilt_shears_the_solid(tmp_path):
    tilted = gm.load(write_series(tmp_path, tilt=0.3), threshold=100)
    points = np.random.default_rng(0).uniform(0, [9, 12, 13], (2000, 3))
    sheared = points + 0.3 * points[:, 2:] * [0, 1, 0]
    assert ((tilted(sheared) < 0) == (SOLID(points) < 0)).all()


def test_no_patient_data_reaches_any_output(tmp_path, command):
    folder = write_series(tmp_path / "in")
    outputs = [tmp_path / f"out.{kind}" for kind in ("vti", "nii", "nrrd", "itd", "vtp", "png")]
    flags = [word for path in outputs for word in ("-o", path)]
    results = [
        command("solve", folder, "--threshold", 100, "--cells", 8, *flags),
        command("inspect", folder, "--json"),
    ]
    assert [code for code, _, _ in results] == [0, 0]
    assert "Secret" not in str(results)
    assert not any(b"Secret" in path.read_bytes() for path in outputs)


def write_block(folder, change, skipped=None):
    """Names run against the slices' order."""
    for z in set(range(12)) - {skipped}:
        data = dataset(BLOCK[:, :, z].T, 1)
        data.InstanceNumber = z + 1
        change(data, z)
        data.save_as(folder / f"{z * 7 % 12}.dcm", enforce_file_format=True)
    return folder


def placed(data, z, step=2.0):
    data.PixelSpacing, data.ImagePositionPatient = [0.5, 0.5], [0, 0, round(z * step, 1)]


@pytest.mark.parametrize("is_one_file", [False, True])
def test_spacing_stands_in_for_positions(is_one_file, tmp_path):
    if is_one_file:
        data = dataset(BLOCK.T, 1)
        del data.SliceThickness
        data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    else:
        write_block(tmp_path, lambda data, z: None)
    assert "set it with spacing" in loaded(tmp_path)[1]
    assert is_block(gm.load(tmp_path, spacing=STEPS))


def test_rounded_positions(tmp_path):
    assert is_block(
        gm.load(write_block(tmp_path, partial(placed, step=0.625))),
        (0.5, 0.5, 0.625),
    )


@pytest.mark.parametrize("change", [partial(placed, step=0.625), lambda data, z: None])
def test_a_missing_slice_is_not_taken_for_rounding(change, tmp_path):
    with pytest.raises(gm.GeometryError, match="missing"):
        gm.load(write_block(tmp_path, change, skipped=5))


def test_decimal_commas_copies_and_a_scout(tmp_path):
    for path in list(write_block(tmp_path, placed).iterdir()):
        path.write_bytes(path.read_bytes().replace(b"0.5\\0.5", b"0,5\\0,5"))
    (tmp_path / "copy.dcm").write_bytes((tmp_path / "3.dcm").read_bytes())
    dataset(np.ones((5, 5)), 1).save_as(tmp_path / "scout.dcm", enforce_file_format=True)
    assert is_block(gm.load(tmp_path))


@pytest.mark.parametrize("codec", ["JPEG", "JPEG2000"])
def test_monochrome1_is_read_as_stored(codec, tmp_path):
    values = np.where(BLOCK[:, :, 5].T, 700, -900).astype(np.int16)
    SimpleITK.WriteImage(
        SimpleITK.GetImageFromArray(values), tmp_path / "a.dcm", True, compressor=codec
    )
    data = pydicom.dcmread(tmp_path / "a.dcm")
    assert data.file_meta.TransferSyntaxUID.is_compressed
    data.PhotometricInterpretation = "MONOCHROME1"
    data.save_as(tmp_path / "a.dcm")
    assert gm.load(tmp_path / "a.dcm", label=-900)([[0, 0]]) < 0
    assert gm.load(tmp_path / "a.dcm", threshold=0).bounds.tolist() == [[3.5, 4.5], [15.5, 12.5]]
