"""Choosing the reader for a file, and naming the file in whatever goes wrong."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..meshes.mesh import Mesh
from ..scans.placement import checked_array
from ..scans.voxels import Voxels
from ..support.errors import GeometryError, GeometryWarning, explained
from ..support.files import PathLike
from ..support.tensors import check_count
from ..support.units import checked_unit, conversion
from .cad.part import read_cad
from .meshes import glb, obj, off, ply, stl
from .meshes.three_mf import read_3mf
from .scans import (
    aim,
    arrays,
    containers,
    dicom,
    isq,
    metaimage,
    nifti,
    nrrd,
    pictures,
    slices,
    tiff,
)
from .scans.dicom_frames import is_dicom
from .scans.scan import MAX_VOXELS, Request, Scan, settle

#: The reader of each format of plain facets. It maps the file's bytes and `notes` to `Facets`.
_MESHES = {
    ".stl": stl.read_stl,
    ".obj": obj.read_obj,
    ".ply": ply.read_ply,
    ".off": off.read_off,
    ".glb": glb.read_glb,
}
#: The extensions of STEP files, plain and compressed, and of IGES files.
STEP = ".step", ".stp", ".p21", ".stpz", ".step.gz", ".stp.gz", ".iges", ".igs"
#: The readers of formats whose round parts are tessellated as finely as a solve asks. Each maps the
#: file's bytes, `notes` and the wanted unit to a `Mesh`.
_MODELS: dict[str, Any] = {".3mf": read_3mf, **dict.fromkeys(STEP, read_cad)}
#: The reader of each format of voxels or pixels. It maps the path and a `Request` to a `Scan`.
_SCANS = {
    **dict.fromkeys((".nii", ".nii.gz"), nifti.read_nifti),
    **dict.fromkeys((".nrrd", ".nhdr"), nrrd.read_nrrd),
    **dict.fromkeys((".mha", ".mhd"), metaimage.read_metaimage),
    ".aim": aim.read_aim,
    ".isq": isq.read_isq,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs"), containers.read_hdf5),
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".raw": arrays.read_raw,
    **dict.fromkeys(tiff.TIFF, tiff.read_tiff),
    **dict.fromkeys(pictures.PICTURES, pictures.read_picture),
}


def load(
    path: PathLike,
    units: str | None = None,
    *,
    threshold: float | None = None,
    label: Any = None,
    spacing: Any = None,
    side: str = "bright",
    crop: Any = None,
    smooth: float | None = None,
    min_island: int | None = None,
    series: int | None = None,
    channel: int | None = None,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    voxel_type: Any = None,
    max_voxels: int = MAX_VOXELS,
) -> Geometry:
    """Read a CAD part, a mesh, a scan or a 2D image as a geometry, in the file's own frame.

    path: a STEP, IGES, 3MF, STL, OBJ, PLY, OFF or GLB file; a NIfTI, NRRD, MetaImage, AIM, ISQ,
        DICOM, TIFF, HDF5, OME-Zarr, npy, npz or raw volume; a folder of DICOM files or of slices;
        or a PNG, JPEG, BMP or PGM image.
    units: a unit of length, such as "mm". Lengths are converted to it from the file's own unit. If
        the file declares none, they are taken to be in it.

    The other arguments are for scans and images.

    threshold: the solid is where the values exceed it. A scan with two values needs none.
    label: in place of a threshold, the value or the list of values that are solid.
    spacing: the size of a voxel, one length or [d], in place of the file's. It is in `units`, if
        those are given.
    side: "dark" takes the values below the threshold instead of those above.
    crop: a (start, stop) of voxel indices for each axis.
    smooth: the standard deviation of a Gaussian blur, in voxels. With 0 the solid is the voxels
        themselves, steps and all.
    min_island: pieces of the solid with fewer voxels than this are removed.
    series: which of several stacks to read, from 0. The error without it lists them.
    channel: which of several channels or time steps to read, from 0.
    key: the name of the array in an npz, HDF5 or Zarr file.
    shape: the voxels (nx, ny, nz) of a raw file, in which x runs fastest.
    voxel_type: the NumPy type of a raw file's voxels, such as "uint8" or ">i2".
    max_voxels: a header that claims more voxels is refused before they are read.

    Returns a `Mesh` or `Voxels`. What cannot become a solid raises `GeometryError`, and what was
    repaired or assumed is said in a `GeometryWarning`.

        part = gm.load("bracket.step", "mm")
        bone = gm.load("ct.nii.gz", threshold=300, min_island=20)
        pores = gm.load("rock.npy", label=0, spacing=5e-6)
    """
    path, units = Path(path), None if units is None else checked_unit(units)
    choices: dict[str, Any] = {
        "threshold": threshold,
        "label": label,
        "crop": crop,
        "smooth": smooth,
        "min_island": min_island,
    }
    with naming(path):
        if (path / "specs.json").is_file():
            raise GeometryError("It is a shape model; use DeepSDF.load(folder).shape(name).")
        if is_mesh_file(path):
            scan_options = {**choices, "spacing": spacing, "channel": channel}
            scan_options["side"] = None if side == "bright" else side
            if unused := [name for name, value in scan_options.items() if value is not None]:
                raise GeometryError(f"{unused[0]} applies to scans and images, and this is a mesh.")
            return _read_mesh(path, units)
        request = Request(series, channel, key, shape, voxel_type, max_voxels, spacing, label)
        return to_voxels(read_scan(path, request), spacing, units, side=side, **choices)


def detached_files(path: Path) -> list[Path]:
    """The data files of a .nhdr or .mhd header. A damaged header has none; `load` says why."""
    reader = {".nhdr": nrrd, ".mhd": metaimage}.get(path.suffix.lower())
    try:
        with explained(str(path)):
            return reader.detached_files(path) if reader else []
    except GeometryError:
        return []


def is_mesh_file(path: Path) -> bool:
    """Whether `load` reads the file as a `Mesh`, as it does STEP and 3MF files too."""
    return path.is_file() and path.name.lower().endswith((*_MESHES, *_MODELS))


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Refuse a missing or empty file, and turn any error within into a `GeometryError` that names
    it."""
    if not path.exists():
        raise GeometryError(f"{path}: no such file or folder. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise GeometryError(f"{path}: the file is empty.")
    with explained(str(path)):
        yield


def _add_notes(geometry: Geometry, notes: list[str]) -> None:
    """Warn once of each note, and keep them on the geometry for a solution's report."""
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, GeometryWarning, stacklevel=4)
    geometry._notes = (*notes, *geometry._notes)


def _read_mesh(path: Path, units: str | None) -> Mesh:
    notes: list[str] = []
    suffix = next(x for x in (*_MESHES, *_MODELS) if path.name.lower().endswith(x))
    raw = path.read_bytes()
    if suffix in _MODELS:
        mesh: Mesh = _MODELS[suffix](raw, notes, units)
    else:
        (vertices, faces), declared = _MESHES[suffix](raw, notes), "m" if suffix == ".glb" else None
        mesh = Mesh(vertices * conversion(declared, units), faces)
        mesh._units = units or declared
    _add_notes(mesh, notes)
    return mesh


def read_scan(path: Path, request: Request) -> Scan:
    """The voxels of any file or folder, with one value each and a complete frame."""
    check_count(request.max_voxels, "max_voxels")
    name = re.sub(r";\d+$", "", path.name.lower())  # OpenVMS, on Scanco's scanners, adds a version
    reader = next((read for suffix, read in _SCANS.items() if name.endswith(suffix)), None)
    if path.is_dir():
        scan = _read_folder(path, request)
    elif reader is not None:
        scan = reader(path, request)
    elif request.shape is not None:
        scan = arrays.read_raw(path, request)
    elif is_dicom(path):
        scan = dicom.read_dicom([path], request)
    elif name.endswith(".dcm"):
        raise GeometryError("It is truncated, or no DICOM file.")
    else:
        known = ", ".join([*_MESHES, *_MODELS, *_SCANS])
        raise GeometryError(f"The format is unknown. Use DICOM, Zarr, or one of {known}.")
    settle(scan, request)
    scan.array = checked_array(scan.array)
    if scan.doubt and request.spacing is None:
        raise GeometryError(f"{scan.doubt}; give the size of a voxel with spacing.")
    return scan


def _read_folder(folder: Path, request: Request) -> Scan:
    """Read a Zarr folder; or a folder's DICOM files, or else its image slices, or else DICOM files
    further down."""
    if containers.is_zarr(folder):
        return containers.read_zarr(folder, request)
    for candidates in (folder.iterdir(), folder.rglob("*")):
        if files := [p for p in candidates if p.is_file() and p.name[0] != "." and is_dicom(p)]:
            return dicom.read_dicom(files, request)
        if images := slices.slice_files(folder):
            return slices.read_slices(images, request)
    raise GeometryError("The folder holds neither DICOM files nor image slices, and is no Zarr.")


def placement(scan: Scan, spacing: Any, units: str | None) -> tuple[dict[str, Any], list[str]]:
    """The `spacing`, `origin` and `direction` of a scan's voxels, and the notes for the user."""
    steps, scale = np.linalg.norm(scan.axes, axis=0), conversion(scan.unit, units)
    notes = list(scan.notes)
    if spacing is None and not scan.has_spacing:
        size = " x ".join(f"{step:g}" for step in steps)
        notes.append(
            f"The file gives no spacing, or only a part, so a voxel is {size}; set it with spacing."
        )
    return {
        "spacing": scale * steps if spacing is None else spacing,
        "origin": scale * np.asarray(scan.origin),
        "direction": scan.axes / steps,
    }, notes


def to_voxels(scan: Scan, spacing: Any, units: str | None = None, **choices: Any) -> Voxels:
    """The solid in a scan. `spacing` and `units` are as in `load`; `choices` go to `Voxels`."""
    place, notes = placement(scan, spacing, units)
    voxels = Voxels(scan.array, **place, **choices)
    _add_notes(voxels, notes)
    voxels._space, voxels._units = scan.space, units or scan.unit
    return voxels
