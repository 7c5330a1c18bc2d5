import bz2
import gzip
import zlib

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from PIL import Image
from writers import BLOCK, STEPS, is_block, loaded, metaimage, nrrd

import geometry_models as gm
import itd_torch as itd

DATA, PAGES = BLOCK.tobytes("F"), np.ascontiguousarray(BLOCK.T)
TWO = np.stack([1 - BLOCK, BLOCK], -1)
DIRECTIONS = "space: LPS\nspace directions: "


def save_nifti(path, array=BLOCK, change=lambda image: None):
    change(image := nibabel.Nifti1Image(array, np.diag([*STEPS, 1])))
    nibabel.save(image, path)
    return path


def save_imagej(path, pages=PAGES, **metadata):
    metadata = {"unit": "micron", "spacing": 2, "axes": "ZYX", **metadata}
    tifffile.imwrite(path, pages, imagej=True, resolution=(2, 2), metadata=metadata)
    return path


HEADERS = {
    "gzip.nrrd": nrrd(encoding="gz") + gzip.compress(DATA[:999]) + gzip.compress(DATA[999:]),
    "bzip2.nrrd": nrrd(encoding="bzip2") + bz2.compress(DATA),
    "text.nrrd": nrrd(encoding="ascii") + " ".join(map(str, DATA)).encode(),
    "upper.nrrd": nrrd().upper() + DATA + b"\n",
    "mark.nrrd": b"\xef\xbb\xbf" + nrrd().replace(b"\n", b"\r\n") + DATA,
    "skips.nrrd": nrrd("spacings: .5 .5 2\nline skip: 1\nbyte skip: 3") + b"line\nabc" + DATA,
    "commas.nrrd": nrrd("spacings: 0,5 0,5 2") + DATA,
    "vectors.nrrd": nrrd(DIRECTIONS + "(0,5,0,0,0,0) (0, 0,5, 0) (0,0,2)") + DATA,
    "units.nrrd": nrrd('spacings: 0.5 500 0.2\nunits: "mm" "\u00b5m" "cm"') + DATA,
    "world.nrrd": nrrd(DIRECTIONS + '(.5,0,0) (0,.5,0) (0,0,2000)\nspace units: "mm" "mm" "um"')
    + DATA,
    "single.nrrd": nrrd("spacings: nan 0.5 0.5 2", "1 24 20 12") + DATA,
    "commas.mha": metaimage(fields="ElementSpacing = 0,5 0,5 2") + DATA,
    "lower.mha": metaimage().lower().replace(b"\n", b"\r") + DATA,
    "packed.mha": metaimage(fields="ElementSize = .5 .5 2\nCompressedData = True")
    + zlib.compress(DATA),
    "single.mha": metaimage(fields="ElementSpacing = .5 .5 2 1", sizes="24 20 12 1") + DATA,
    "padded.mha": metaimage() + DATA + bytes(100),
}


@pytest.mark.parametrize("name", HEADERS)
def test_headers(name, tmp_path):
    (tmp_path / name).write_bytes(HEADERS[name])
    assert is_block(gm.load(tmp_path / name))


def detached(suffix, name):
    return (
        metaimage(name) if suffix == "mhd" else nrrd(f"spacings: .5 .5 2\ndata file: {name}")
    ).decode()


@pytest.mark.parametrize("suffix", ["mhd", "nhdr"])
@pytest.mark.parametrize(
    ("name", "written", "encoding"),
    [
        ("w\u00fcrfel.raw", "w\u00fcrfel.raw", "utf-8-sig"),
        ("wu\u0308rfel.raw", "w\u00fcrfel.raw", "cp1252"),
        ("50%d full.raw", "50%d full.raw", "utf-16"),
        ("a.raw", "C:\\scans\\A.RAW", "ascii"),
    ],
)
def test_the_data_file_is_found(suffix, name, written, encoding, tmp_path):
    (tmp_path / name).write_bytes(DATA)
    text = detached(suffix, written).replace("\n", "\r\n\r\n")
    (tmp_path / f"a.{suffix}").write_bytes(text.encode(encoding))
    assert is_block(gm.load(tmp_path / f"a.{suffix}"))


@pytest.mark.parametrize("suffix", ["mhd", "nhdr"])
@pytest.mark.parametrize(
    "name", ["z%02d 0 11 1", "LIST" + "".join(f"\nz{z:02}" for z in range(12))]
)
def test_a_data_file_for_each_slice(suffix, name, tmp_path):
    for z, page in enumerate(PAGES):
        page.tofile(tmp_path / f"z{z:02}")
    (tmp_path / f"a.{suffix}").write_text(detached(suffix, name))
    assert is_block(gm.load(tmp_path / f"a.{suffix}"))


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii", "a.npy"])
@pytest.mark.parametrize("surplus", [5760, 240])
def test_too_much_data_is_refused(name, surplus, tmp_path):
    path = tmp_path / name
    if name.endswith(("mha", "nrrd")):
        path.write_bytes((metaimage() if name == "a.mha" else nrrd()) + DATA)
    else:
        (save_nifti if name == "a.nii" else np.save)(path, BLOCK)
    path.write_bytes(path.read_bytes() + bytes(surplus))
    with pytest.raises(gm.GeometryError, match=f"5,760 bytes.*{5760 + surplus:,}"):
        gm.load(path)


@pytest.mark.parametrize(
    "fields", ["spacings: 0.5 0.5 0", DIRECTIONS + "(0,5,0,0) (0,0,5,0) (0,0,2)"]
)
def test_spacing_settles_a_header_in_doubt(fields, tmp_path):
    (path := tmp_path / "a.nrrd").write_bytes(nrrd(fields) + DATA)
    with pytest.raises(gm.GeometryError, match="with spacing"):
        gm.load(path)
    assert is_block(gm.load(path, spacing=STEPS))


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "a.npy", "a.tif"])
def test_a_channel_is_asked_for_and_chosen(name, tmp_path, command):
    path, interleaved = tmp_path / name, np.moveaxis(TWO, -1, 0).tobytes("F")
    {
        "a.nii": lambda: save_nifti(path, TWO),
        "a.nrrd": lambda: path.write_bytes(
            nrrd("kinds: list space space space", "2 24 20 12") + interleaved
        ),
        "a.mha": lambda: path.write_bytes(
            metaimage(fields="ElementNumberOfChannels = 2") + interleaved
        ),
        "a.npy": lambda: np.save(path, TWO),
        "a.tif": lambda: save_imagej(path, TWO.transpose(2, 3, 1, 0), axes="ZCYX"),
    }[name]()
    with pytest.raises(gm.GeometryError, match=r"channel \(0 to 1\)"):
        gm.load(path)
    assert is_block(gm.load(path, channel=1, spacing=STEPS))
    assert command("inspect", path, "--channel", 1)[0] == 0


@pytest.mark.parametrize("axes", ["CYX", "TYX", "NIfTI"])
def test_slices_stored_as_channels_or_frames(axes, tmp_path):
    is_nifti = axes == "NIfTI"
    path = (
        save_nifti(tmp_path / "a.nii", BLOCK[:, :, None])
        if is_nifti
        else save_imagej(tmp_path / "a.tif", axes=axes)
    )
    geometry, notes = loaded(path)
    assert is_block(geometry)
    assert "taken for slices" in notes


def test_axes_of_length_one(tmp_path):
    np.save(tmp_path / "a.npy", BLOCK[None, ..., None])
    assert is_block(gm.load(tmp_path / "a.npy"), 1)
    thin = gm.load(save_imagej(tmp_path / "a.tif", PAGES[:, 7:8]))
    assert thin.bounds.diff(dim=0)[0].tolist() == pytest.approx([6, 0.5, 12])


def test_transforms_that_disagree(tmp_path):
    path = save_nifti(tmp_path / "a.nii", change=lambda image: image.set_qform(np.eye(4), 1))
    geometry, notes = loaded(path)
    assert is_block(geometry)
    assert "sform and qform disagree" in notes
    assert not loaded(save_nifti(path, change=lambda image: image.set_qform(image.affine, 1)))[1]


@pytest.mark.parametrize("kind", [np.uint8, np.int16])
def test_labels_survive_scale_factors(kind, tmp_path):
    labels = np.where(BLOCK, 3.0, 7.0 * (np.indices(BLOCK.shape)[0] == 0))
    path = save_nifti(tmp_path / "a.nii", labels, lambda image: image.set_data_dtype(kind))
    assert nibabel.load(path).dataobj.slope != 1
    assert is_block(gm.load(path, label=3))


@pytest.mark.parametrize("name", ["a.nii", "a.tif"])
def test_an_export_keeps_its_unit(name, tmp_path):
    save_nifti(tmp_path / "a.nii", change=lambda image: image.header.set_xyzt_units("micron"))
    save_imagej(tmp_path / "a.tif", unit="nm", yunit="nm")
    itd.solve(itd.Poisson(gm.load(tmp_path / name), source=1), cells=6).save(tmp_path / "u.itd")
    itd.load(tmp_path / "u.itd").export(tmp_path / "u.nii")
    millimetres = np.multiply(STEPS, 1e-3 if name == "a.nii" else 1e-6)
    assert SimpleITK.ReadImage(tmp_path / "u.nii").GetSpacing() == pytest.approx(millimetres)


def test_an_export_fills_the_solid_voxels_of_thick_slices(tmp_path):
    x, y, z = np.indices((20, 20, 5))
    cone = np.hypot(x - 9.5, y - 9.5) < 4 + z
    nibabel.save(nibabel.Nifti1Image(cone.astype("u1"), np.diag([1, 1, 8, 1])), tmp_path / "a.nii")
    problem = itd.Poisson(gm.load(tmp_path / "a.nii"), boundary=[itd.Dirichlet(3)], source=0)
    itd.solve(problem, tol=0.1).export(tmp_path / "u.nii")
    assert nibabel.load(tmp_path / "u.nii").get_fdata() == pytest.approx(3.0 * cone, abs=1e-2)


def test_a_unit_for_each_axis_of_a_tiff(tmp_path):
    assert is_block(gm.load(save_imagej(tmp_path / "a.tif", zunit="nm", spacing=2000)))
    assert is_block(gm.load(save_imagej(tmp_path / "a.tif", spacing="2,0")))
    sizes = {"X": 0.5, "Y": 500, "YUnit": "nm", "Z": 0.002, "ZUnit": "mm"}
    metadata = {"axes": "ZYX", **{f"PhysicalSize{key}": x for key, x in sizes.items()}}
    tifffile.imwrite(tmp_path / "a.ome.tif", PAGES, metadata=metadata)
    assert is_block(gm.load(tmp_path / "a.ome.tif"))


@pytest.mark.parametrize("codec", ["lzw", "packbits", "zlib", "zstd", "jpeg2000", "group4", "jpeg"])
def test_tiff_codecs(codec, tmp_path):
    if codec in ("group4", "jpeg"):
        first, *others = (
            Image.fromarray(p > 0).convert("1" if codec == "group4" else "L") for p in PAGES
        )
        first.save(tmp_path / "a.tif", save_all=True, append_images=others, compression=codec)
    else:
        tifffile.imwrite(tmp_path / "a.tif", PAGES, compression=codec)
    geometry = gm.load(tmp_path / "a.tif", threshold=128 if codec == "jpeg" else None)
    assert ((geometry(np.argwhere(BLOCK < 2)) < 0).numpy() == BLOCK.ravel()).all()


def test_a_planar_colour_tiff_is_one_image(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGES[4:7], photometric="rgb", planarconfig="separate")
    assert gm.load(tmp_path / "a.tif").bounds.tolist() == [[3.5, 4.5], [15.5, 12.5]]
    assert gm.load(tmp_path / "a.tif", spacing=STEPS).dim == 3


def save_slices(folder, name, skipped=None, pages=PAGES):
    for z, page in enumerate(pages):
        if z != skipped:
            Image.fromarray(page).save(folder / name(z))


NAMES = [
    "scan_z{:03}_ch1.png".format,
    "2024-01-05 slice-{}.PNG".format,
    lambda z: f"z{(z - 4) * 0.25}mm.tif",
    lambda z: f"t{1000 - z * z}_{z}.bmp",
]


@pytest.mark.parametrize("name", NAMES)
def test_slices_are_ordered_and_strays_passed_over(name, tmp_path):
    save_slices(tmp_path, name)
    Image.new("L", (24, 20), 1).save(tmp_path / "preview.png")
    geometry, notes = loaded(tmp_path, spacing=STEPS)
    assert is_block(geometry)
    assert "preview.png" in notes


@pytest.mark.parametrize("name", NAMES)
def test_a_missing_slice_is_noticed(name, tmp_path):
    save_slices(tmp_path, name, skipped=5)
    with pytest.raises(gm.GeometryError, match="missing"):
        gm.load(tmp_path)


def test_two_stacks_in_a_folder(tmp_path):
    save_slices(tmp_path, "z{}_ch0.png".format, pages=1 - PAGES)
    save_slices(tmp_path, "z{}_ch1.png".format)
    with pytest.raises(gm.GeometryError, match="series"):
        gm.load(tmp_path)
    assert is_block(gm.load(tmp_path, series=1), 1)


@pytest.mark.parametrize("is_shared", [False, True])
def test_palettes(is_shared, tmp_path):
    labels = 2 * PAGES
    labels[:5, 0] = 1
    for z, page in enumerate(labels):
        levels, indices = np.unique(page, return_inverse=True)
        image = Image.fromarray(page if is_shared else indices.astype(np.uint8))
        image.putpalette(
            [0, 0, 0, 255, 0, 0, 0, 0, 255] if is_shared else np.repeat(levels, 3).tolist()
        )
        image.save(tmp_path / f"{z}.png")
    assert is_block(gm.load(tmp_path, label=2), 1)


def test_labels_of_a_pgm(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 24 20 2\n" + (2 * PAGES[5]).tobytes())
    assert gm.load(tmp_path / "a.pgm", label=2).bounds.tolist() == [[3.5, 4.5], [15.5, 12.5]]
