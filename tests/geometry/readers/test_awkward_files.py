"""The files of data/awkward, against the results that its README gives."""

import io
import json
import sys

import numpy as np
import pytest
from writers import cuboid, loaded, stl

import geometry_models as gm
from itd_torch.cli.main import main

BOX = [[0, 0, 0], [4, 3, 2]], 24
UNIT = [[3.5, 4.5, 2.5], [15.5, 12.5, 8.5]], 576
SPACED = [[1.75, 2.25, 5], [7.75, 6.25, 17]], 288
SOLIDS = [
    ("3mf-beams-dropped.3mf", {}, ([[0, 0, 0], [4, 3, 6]], 38.14), ""),
    ("tiff-mixed-units.tif", {}, SPACED, ""),
    ("slices-palette", {"label": [2]}, UNIT, ""),
    ("nifti-conflicting-transforms.nii", {}, SPACED, "sform and qform"),
    ("obj-concave-distance.obj", {}, ([[0, 0, 0], [4, 4, 2]], 14), ""),
    ("tiff-lzw.tif", {}, UNIT, ""),
    ("ply-binary-mixed-faces.ply", {}, BOX, ""),
    ("dicom-spacing-not-accepted/slices", {"spacing": [0.5, 0.5, 2]}, SPACED, ""),
    ("dicom-spacing-not-accepted/frames.dcm", {"spacing": [0.5, 0.5, 2]}, SPACED, ""),
    ("dicom-spacing-not-accepted/slices", {}, UNIT, "set it with spacing"),
    ("dicom-spacing-not-accepted/frames.dcm", {}, UNIT, "set it with spacing"),
    ("dicom-rounded-positions", {}, ([[1.75, 2.25, 1.56], [7.75, 6.25, 5.31]], 90), ""),
    ("stl-trailing-bytes.stl", {}, BOX, ""),
    ("header-data-file-name/umlaut.nhdr", {}, SPACED, ""),
    ("header-data-file-name/percent.mhd", {}, SPACED, ""),
    ("tiff-imagej-slices-as-channels.tif", {}, SPACED, "taken for slices"),
    ("nhdr-bom/block.nhdr", {}, SPACED, ""),
]


@pytest.mark.parametrize(("name", "options", "expected", "words"), SOLIDS)
def test_the_solid(name, options, expected, words, shared, command):
    path, (bounds, volume) = shared / "data/awkward" / name, expected
    geometry, notes = loaded(path, **options)
    flags = [word for key, values in options.items() for word in (f"--{key}", *values)]
    facts = json.loads(command("inspect", path, "--json", *flags)[1])
    for found in (geometry.bounds.numpy(), np.array([facts["lower"], facts["upper"]])):
        assert found == pytest.approx(np.array(bounds), rel=2e-2, abs=1e-3)
    assert facts["volume"] == pytest.approx(volume, rel=2e-2)
    assert words in notes
    assert words in str(facts["warnings"])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("slices-missing-unnoticed", "slice is missing"),
        ("mhd-data-too-long/block.mhd", "5,760 bytes of data are expected, and 11,520 found"),
        ("glb-draco-message.glb", "Draco compression"),
    ],
)
def test_the_refusal(name, words, shared, command):
    with pytest.raises(gm.GeometryError, match=words):
        gm.load(shared / "data/awkward" / name)
    code, _, message = command("solve", shared / "data/awkward" / name)
    assert (code, words in message) == (2, True)


def test_a_console_that_lacks_a_letter(tmp_path, monkeypatch):
    (tmp_path / "a.stl").write_bytes(stl(*cuboid([0, 0, 0], [4, 3, 2])))
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["inspect", str(tmp_path / "a.stl"), "-o", str(tmp_path / "p\u0142yta.png")]) == 0
    assert b"p\\u0142yta.png" in console.buffer.getvalue()
