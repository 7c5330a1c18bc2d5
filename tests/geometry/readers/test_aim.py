"""Scanco's AIM and ISQ files, and Bruker's logs."""

import itertools
import struct

import numpy as np
import pytest
import torch
import writers
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import geometry_models as gm
from geometry_models.readers.load import read_scan
from geometry_models.readers.scans.scan import Request

VALUES = np.zeros((5, 8, 21), np.int8)
VALUES[1:4, 2:7, 9:] = VALUES[0, 0, 0] = 127


def vax(values):
    return (np.asarray(values, "<f4") * 4).view("<u2").reshape(-1, 2)[:, ::-1].tobytes()


def encoded(kind, width):
    flat = VALUES.ravel("F")
    runs = [(value, len(list(run))) for value, run in itertools.groupby(flat.tolist())]
    if kind == 0x150001:
        return bytes(
            [
                *[0] * width,
                127,
                0,
                *(x for _, n in runs for x in [255] * ((n - 1) // 254) + [(n - 1) % 254 + 1]),
            ]
        )
    if kind == 0x80002:
        return bytes(
            [
                *[0] * width,
                *(
                    x
                    for value, n in runs
                    for k in range(0, n, 255)
                    for x in (value, min(255, n - k))
                ),
            ]
        )
    if kind == 0x60001:
        packed = np.zeros((3, 4, 11), np.uint8)
        for x, y, z in np.argwhere(VALUES).tolist():
            packed[x // 2, y // 2, z // 2] |= 1 << (x % 2 + y % 2 * 2 + z % 2 * 4)
        return packed.tobytes("F") + bytes([127])
    plain = {0x10001: "i1", 0x20002: "<i2", 0x160001: "u1", 0x170002: "<u2", 0x1A0004: "<f4"}
    return flat.astype(plain[kind]).tobytes() if kind in plain else vax(flat)


def aim(kind, version, margin=0):
    size = [n + 2 * margin for n in VALUES.shape]
    places, log = [10 - margin, 20 - margin, 30 - margin, *size, *[margin] * 3, *[0] * 12], b"log\0"
    if version == 2:
        header = (
            struct.pack("<27i", 16, 0, 0, 0, 0, kind, *places) + vax([0.5, 0.25, 2]) + bytes(20)
        )
        return (
            struct.pack("<5i", 20, 140, len(log), len(data := encoded(kind, 4)), 0)
            + header
            + log
            + data
        )
    header = struct.pack("<4i24q", 24, 0, 0, kind, *places, 500_000, 250_000, 2_000_000) + bytes(16)
    lengths = struct.pack("<5q", 40, 224, len(log), len(data := encoded(kind, 8)), 0)
    return b"AIMDATA_V030   \0" + lengths + header + log + data


KINDS = [0x10001, 0x20002, 0x40004, 0x60001, 0x80002, 0x150001, 0x160001, 0x170002, 0x1A0004]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", KINDS, ids=hex)
def test_each_form_is_read(kind, version, tmp_path):
    (path := tmp_path / "C0001.AIM;1").write_bytes(
        aim(kind, version, margin=2 * (kind in KINDS[4:6]))
    )
    scan = read_scan(path, Request())
    assert np.array_equal(scan.array, VALUES)
    assert [*scan.axes.diagonal(), *scan.origin] == pytest.approx([0.5, 0.25, 2, 5, 5, 60])


@given(
    st.sampled_from(KINDS),
    st.sampled_from([2, 3]),
    st.integers(0, 330),
    st.integers(0, 255),
    st.booleans(),
)
def test_a_damaged_file_gives_a_geometry_error(tmp_path, kind, version, place, byte, is_cut):
    raw = aim(kind, version)
    (path := tmp_path / "scan.aim").write_bytes(
        raw[:place] + bytes([byte]) + raw[place + 1 :] * (not is_cut)
    )
    try:
        assert gm.load(path, threshold=50).dim == 3
    except gm.GeometryError as error:
        assert str(path) in str(error)


def test_an_isq_file(tmp_path):
    values = np.arange(-20, 100).reshape(4, 5, 6) * 300
    (path := tmp_path / "C0001.ISQ;1").write_bytes(writers.isq(values, [144, 180, 432]))
    scan = read_scan(path, Request())
    assert np.array_equal(scan.array, values) and scan.unit == "mm"
    assert scan.axes.diagonal() == pytest.approx([0.036, 0.036, 0.072])


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_bruker_log_gives_the_size_of_a_voxel(tmp_path, encoding):
    for k in range(4):
        Image.fromarray(np.pad(np.full((2, 3), 255, np.uint8), 1)).save(
            tmp_path / f"a_rec{k:04}.bmp"
        )
    taken = "User=N\xfaria\r\nCamera Pixel Size (um)=75.0\r\nImage Pixel Size (um)=7\r\n"
    made = "[Reconstruction]\r\nSection to Section Step=2\r\nPixel Size (um)=14.00000\r\n"
    (tmp_path / "a.log").write_bytes(taken.encode(encoding))
    (tmp_path / "a_rec.log").write_bytes((taken + made).encode(encoding))
    with pytest.warns(gm.GeometryWarning, match="a_rec.log"):
        solid = gm.load(tmp_path, "mm")
    assert solid.bounds.diff(dim=0)[0].tolist() == pytest.approx([0.042, 0.028, 0.112])
    assert gm.load(tmp_path, spacing=1).units is None


def test_a_scanners_file_is_its_converted_copy(shared):
    files = (
        shared / "data/volumes" / name for name in ("TRAB_1240_SEG.AIM", "trabecular_bone_seg.mha")
    )
    own, converted = (read_scan(path, Request()) for path in files)
    assert np.array_equal(own.array, converted.array)
    torch.testing.assert_close(
        (own.axes, own.origin), (converted.axes, converted.origin), rtol=1e-5, atol=0
    )
