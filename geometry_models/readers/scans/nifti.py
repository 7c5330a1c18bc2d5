"""NIfTI-1 and NIfTI-2. nibabel parses the header, and `Payload` reads and checks the voxels."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .payload import Payload
from .scan import Request, Scan, diagonal, rescaled

#: The unit of length for each code in the lowest three bits of xyzt_units.
_UNITS = {1: "m", 2: "mm", 3: "um"}


def read_nifti(path: Path, request: Request) -> Scan:
    """The voxels of a .nii or .nii.gz file, rescaled, with their place in the world."""
    import nibabel

    notes: list[str] = []
    with path.open("rb") as stream:
        # Browsers unpack a download and keep its name, so the content decides.
        is_packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        # 540 bytes are the header of NIfTI-2, which is the longer one.
        head = (gzip.GzipFile(fileobj=stream) if is_packed else stream).read(540)
        kinds = (nibabel.Nifti1Header, nibabel.Nifti2Header)
        kind = next((kind for kind in kinds if kind.may_contain_header(head)), None)
        if kind is None:
            raise GeometryError("It is truncated, or no NIfTI file.")
        # nibabel's own repairs would put 1 for a spacing of zero.
        header: Any = kind(head[: kind.sizeof_hdr], check=False)
        shape = header.get_data_shape()
        request.check_size(shape)
        offset = max(int(header["vox_offset"]), header.single_vox_offset)
        payload = Payload(shape, header.get_data_dtype(), "deflate" if is_packed else "raw", offset)
        stream.seek(0)
        array = payload.read(stream, [], notes)
    if array.dtype.names:  # RGB
        array = np.stack([array[name] for name in array.dtype.names], -1)
    slope, intercept = header.get_slope_inter()
    array = rescaled(array, slope or 1.0, intercept or 0.0, request, notes)
    dim = min(len(shape), 3)
    affine = _affine(header, dim, notes)
    # The lowest three bits give the unit of length.
    unit = _UNITS.get(int(header["xyzt_units"]) % 8)
    return Scan(array, affine[:3, :dim], affine[:3, 3], "RAS", unit, notes=notes)


def _affine(header: Any, dim: int, notes: list[str]) -> NDArray:
    """[4, 4]: the map from voxel indices to RAS coordinates.

    It is the sform; or else the qform; or else the standard's plain scaling by pixdim, where
    nibabel would flip x.
    """
    steps = np.abs(header["pixdim"][1:4]).astype(np.float64)
    steps[dim:] = 1
    if header.get_data_shape()[2:3] == (1,) and not steps[2]:
        steps[2] = 1
    fallback, name = diagonal([*steps, 1]), "pixdim"
    if header["qform_code"] > 0:
        header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *steps]
        fallback, name = header.get_qform(), "qform"
    sform = header.get_sform()
    lengths = np.linalg.norm(sform[:3, :dim], axis=0)
    if header["sform_code"] <= 0:
        return fallback
    if not (lengths > 0).all():
        notes.append(f"Its sform is empty, so its {name} is used.")
        return fallback
    corners = np.c_[np.diag([*header.get_data_shape(), 1][:3]), np.zeros(3)]
    apart = np.abs((sform - fallback)[:3] @ np.r_[corners, np.ones((1, 4))]).max()
    # They disagree if the spacings differ by 1%, or the corners by a quarter of a voxel.
    is_scaled = not np.allclose(lengths, steps[:dim], rtol=1e-2)
    if is_scaled or (name == "qform" and apart > 0.25 * lengths.min()):
        notes.append(
            f"Its sform and {name} disagree (spacings {_shown(lengths)} and {_shown(steps[:dim])}"
            f"{f'; voxels up to {apart:.3g} apart' * (name == 'qform')}). The sform is used; "
            "spacing replaces its steps."
        )
    return sform


def _shown(steps: NDArray) -> str:
    return " x ".join(f"{step:.4g}" for step in steps)
