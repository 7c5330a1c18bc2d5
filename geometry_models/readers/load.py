"""Choosing the reader for a file, and naming the file in whatever goes wrong."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..meshes.mesh import Mesh
from ..scans.voxels import Voxels, checked_array
from ..support.errors import GeometryError, GeometryWarning
from ..support.files import PathLike
from ..support.tensors import check_count
from . import dicom, images, volumes
from .meshes import MESHES, read_mesh
from .scan import MAX_VOXELS, Scan

_READERS = {
    ".nii": volumes.read_nifti,
    ".nii.gz": volumes.read_nifti,
    ".nrrd": volumes.read_nrrd,
    ".nhdr": volumes.read_nrrd,
    ".mha": volumes.read_metaimage,
    ".mhd": volumes.read_metaimage,
    ".npy": volumes.read_npy,
    **dict.fromkeys(images.TIFF, images.read_tiff),
    **dict.fromkeys(images.PICTURES, images.read_picture),
}


def load(
    path: PathLike,
    *,
    threshold: float | None = None,
    label: Any = None,
    spacing: Any = None,
    side: str = "bright",
    crop: Any = None,
    smooth: float | None = None,
    min_island: int | None = None,
    series: int | None = None,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    voxel_type: Any = None,
    max_voxels: int = MAX_VOXELS,
) -> Geometry:
    """A mesh, volume, DICOM folder, folder of slices or 2D image.

    `spacing` replaces the file's own. `series` picks a DICOM series, `key` an array of an npz file;
    `shape` and `voxel_type` describe a raw file. The other options are those of `Voxels`.
    """
    path = Path(path)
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
            given = {**choices, "spacing": spacing, "side": None if side == "bright" else side}
            if unused := [name for name, value in given.items() if value is not None]:
                raise GeometryError(f"{unused[0]} applies to scans and images, and this is a mesh.")
            return Mesh(*read_mesh(path))
        scan = read_scan(path, series, key, shape, voxel_type, max_voxels)
        return to_voxels(scan, spacing, side=side, **choices)


def is_mesh_file(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in MESHES


@contextmanager
def naming(path: Path) -> Iterator[None]:
    if not path.exists():
        raise GeometryError(f"{path}: no such file or folder. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise GeometryError(f"{path}: the file is empty.")
    try:
        yield
    except GeometryError as error:
        raise GeometryError(f"{path}: {error}") from error
    except MemoryError as error:
        raise GeometryError(f"{path}: it does not fit in memory; crop or bin it first.") from error
    except Exception as error:  # Each library has its own family of errors for a damaged file.
        cause = (
            str(error).strip().splitlines()[-1][:200]
            if str(error).strip()
            else type(error).__name__
        )
        raise GeometryError(
            f"{path}: it cannot be read ({cause}). It may be truncated, damaged, or not of the "
            "format that its extension names."
        ) from error


def read_scan(
    path: Path,
    series: int | None = None,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    voxel_type: Any = None,
    max_voxels: int = MAX_VOXELS,
) -> Scan:
    check_count(max_voxels, "max_voxels")
    name = path.name.lower()
    reader = next((read for suffix, read in _READERS.items() if name.endswith(suffix)), None)
    if path.is_dir():
        scan = _read_folder(path, max_voxels, series)
    elif reader is not None:
        scan = reader(path, max_voxels)
    elif name.endswith(".npz"):
        scan = volumes.read_npz(path, max_voxels, key)
    elif name.endswith(".raw") or shape is not None:
        scan = volumes.read_raw(path, max_voxels, shape, voxel_type)
    elif dicom.is_dicom(path):
        scan = dicom.read_dicom([path], max_voxels, series)
    elif name.endswith(".dcm"):
        raise GeometryError("It is truncated, or no DICOM file.")
    else:
        known = ", ".join([*MESHES, *_READERS, ".npz", ".raw"])
        raise GeometryError(f"The format is unknown. Use DICOM, or one of {known}.")
    scan.array = checked_array(scan.array)
    dim = scan.array.ndim
    if scan.axes is None:
        scan.axes, scan.has_spacing = np.eye(dim), False
    if scan.axes.shape != (dim, dim):
        raise GeometryError("It is a 2D image placed in 3D space; save it as an image or a volume.")
    return scan


def _read_folder(folder: Path, limit: int, series: int | None) -> Scan:
    for found in (folder.iterdir(), folder.rglob("*")):
        if files := sorted(
            p for p in found if p.is_file() and p.name[0] != "." and dicom.is_dicom(p)
        ):
            return dicom.read_dicom(files, limit, series)
        if slices := images.slice_files(folder):
            return images.read_slices(slices, limit)
    raise GeometryError("The folder holds neither DICOM files nor image slices.")


def to_voxels(scan: Scan, spacing: Any, **choices: Any) -> Voxels:
    assert scan.axes is not None
    steps = np.linalg.norm(scan.axes, axis=0)
    if not (steps > 0).all():
        raise GeometryError("Its header gives a spacing of zero.")
    voxels = Voxels(
        scan.array,
        spacing=steps if spacing is None else spacing,
        origin=scan.origin,
        direction=scan.axes / steps,
        **choices,
    )
    notes = list(scan.notes)
    if spacing is None and not scan.has_spacing:
        notes.append("The file gives no spacing, so a voxel is 1 unit wide; set it with spacing.")
    for note in notes:
        warnings.warn(note, GeometryWarning, stacklevel=3)
    voxels._notes = (*notes, *voxels._notes)
    voxels._space = scan.space
    return voxels
