"""HDF5 files and OME-Zarr folders, with metadata written by hand from the specifications."""

import json
import shutil
import sys

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import BLOCK, is_block, loaded

import geometry_models as gm


def hdf5(path, arrays, **attributes):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip").attrs.update(attributes)
    return path


def pyramid(group, array, version, z_unit="micrometer", z_step=2):
    """Two levels of an array with the axes c, z, y and x. Its first voxel is at x = 10."""
    units = {"z": z_unit, "y": "micrometer", "x": "micrometer"}
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": unit} for name, unit in units.items()]
    datasets = []
    for level, step in enumerate((1, 2)):
        voxels = array[..., ::step, ::step]
        group.create_array(str(level), shape=voxels.shape, dtype=voxels.dtype)[...] = voxels
        scale = {"type": "scale", "scale": [1, z_step, step / 2, step / 2]}
        shift = {"type": "translation", "translation": [0, 0, 0, 10]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale, shift]})
    metadata = {"multiscales": [{"axes": axes, "datasets": datasets}], "version": version}
    group.attrs.update({"ome": metadata} if version == "0.5" else metadata)
    return group


def ome(path, array, version="0.4", **options):
    root = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    return pyramid(root, array, version, **options)


def test_hdf5_has_x_last_and_may_give_a_spacing(tmp_path):
    arrays = {"exchange/data": BLOCK.T, "theta": np.arange(9)}
    scan, notes = loaded(hdf5(tmp_path / "a.h5", arrays, element_size_um=[2, 0.5, 0.5]))
    assert (is_block(scan), scan.units, notes) == (True, "um", "")
    scan, notes = loaded(hdf5(tmp_path / "a.hdf5", {"a": BLOCK.T[None, ..., None]}))
    assert is_block(scan, (1, 1, 1))
    assert "no spacing" in notes


def test_hdf5_with_named_axes(tmp_path):
    tags = json.dumps({"axes": [{"key": x} for x in "xyzc"]})
    path = hdf5(tmp_path / "a.h5", {"a": np.stack([0 * BLOCK, BLOCK], -1)}, axistags=tags)
    assert is_block(gm.load(path, channel=1), (1, 1, 1))


def test_axes_named_by_nexus_and_xarray(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.nxs", {"entry/data": BLOCK}), "a") as file:
        file["entry"].attrs["axes"] = ["x", "y", "z"]
    with h5py.File(hdf5(tmp_path / "a.h5", {"a": BLOCK}), "a") as file:
        for name, axis, count in zip("xyz", file["a"].dims, BLOCK.shape, strict=True):
            file.create_dataset(name, data=np.arange(count)).make_scale()
            axis.attach_scale(file[name])
    hdf5(tmp_path / "b.nxs", {"data": BLOCK}, axes=np.bytes_("x:y:z"))
    names = {"_ARRAY_DIMENSIONS": ["x", "y", "z"]}
    zarr.create_array(tmp_path / "a.zarr", data=BLOCK, attributes=names, zarr_format=2)
    for name in ("a.nxs", "b.nxs", "a.h5", "a.zarr"):
        assert is_block(gm.load(tmp_path / name, spacing=1), (1, 1, 1))


@pytest.mark.parametrize("axis", [0, -1])
def test_unnamed_channels_come_first_or_last(tmp_path, axis):
    path = hdf5(tmp_path / "a.h5", {"a": np.stack([0 * BLOCK.T, BLOCK.T], axis)})
    assert is_block(gm.load(path, channel=1, spacing=1), (1, 1, 1))


def test_hdf5_with_several_arrays_needs_a_key(tmp_path, command):
    path = hdf5(tmp_path / "a.h5", {"raw": 0 * BLOCK.T, "masks/bone": BLOCK.T})
    with pytest.raises(gm.GeometryError, match=r"masks/bone \[12, 20, 24\], raw.*with key"):
        gm.load(path)
    facts = json.loads(command("inspect", path, "--key", "/masks/bone", "--json")[1])
    assert facts["volume"] == BLOCK.sum()
    with pytest.raises(gm.GeometryError, match="max_voxels"):
        gm.load(path, key="raw", max_voxels=100)


def test_hdf5_whose_voxels_are_elsewhere_is_refused(tmp_path):
    layout = h5py.VirtualLayout(BLOCK.shape, BLOCK.dtype)
    layout[...] = h5py.VirtualSource(str(tmp_path / "absent.h5"), "a", BLOCK.shape)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("a", layout)
    with pytest.raises(gm.GeometryError, match="in other files"):
        gm.load(path)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_has_its_finest_level_frame_and_labels(tmp_path, version, command):
    channels = np.stack([0 * BLOCK.T, BLOCK.T])
    root = ome(path := tmp_path / "a.ome.zarr", channels, version, z_unit="nanometer", z_step=2000)
    pyramid(root.create_group("labels").create_group("cells"), 7 * BLOCK.T[None], version)
    bounds = pytest.approx(np.array([[11.75, 2.25, 5], [17.75, 6.25, 17]]), rel=1e-2)
    for options in ({"channel": 1}, {"key": "labels/cells", "label": 7}):
        scan, notes = loaded(path, **options)
        assert (scan.bounds.numpy(), scan.units, notes) == (bounds, "um", "")
    facts = json.loads(command("inspect", path, "--key", "1", "--channel", 1, "--json")[1])
    assert (facts["voxels"], facts["spacing"]) == ([12, 10, 12], pytest.approx([1, 1, 2]))
    with pytest.raises(gm.GeometryError, match="2 channels"):
        gm.load(path)
    shutil.rmtree(path / "0")
    with pytest.raises(gm.GeometryError, match="array 0 is missing"):
        gm.load(path, channel=1)


def test_zarr_without_a_usable_spacing(tmp_path):
    zarr.save_array(tmp_path / "plain.zarr", BLOCK.T)
    assert is_block(gm.load(tmp_path / "plain.zarr", spacing=(0.5, 0.5, 2)))
    ome(tmp_path / "a.zarr", BLOCK.T[None], z_unit="parsec")
    with pytest.raises(gm.GeometryError, match=r"z in parsec.*spacing"):
        gm.load(tmp_path / "a.zarr")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    hdf5(tmp_path / "a.h5", {"a": BLOCK})
    zarr.save_array(tmp_path / "a.zarr", BLOCK)
    for name, module, extra in (("a.h5", "h5py", "hdf5"), ("a.zarr", "zarr", "zarr")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(gm.GeometryError, match=rf"pip install 'itd-torch\[{extra}\]'"):
            gm.load(tmp_path / name)


@pytest.mark.parametrize("name", ["a.h5", "0.4", "0.5"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_damaged_file_gives_a_solid_or_an_error(tmp_path, name, seed):
    random, path = np.random.default_rng(seed), tmp_path / name
    if name == "a.h5":
        victim = hdf5(path, {"a": BLOCK.T}, element_size_um=[2, 0.5, 0.5])
    else:
        ome(path, BLOCK.T[None], name)
        victim = random.choice(sorted(x for x in path.rglob("*") if x.is_file()))
    content = bytearray(victim.read_bytes())
    # Most of a small HDF5 file is padding, where a change would test nothing.
    for place in random.choice([k for k, x in enumerate(content) if x not in b"\0 "], 2):
        content[place] = random.choice(list(b"0129-\0\xff"))
    victim.write_bytes(content[: None if random.random() < 0.8 else random.integers(len(content))])
    try:
        scan = gm.load(path, max_voxels=10**7)
    except gm.GeometryError:
        return
    assert scan(scan.bounds).isfinite().all()
