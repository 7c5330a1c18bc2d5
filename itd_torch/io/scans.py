"""Writers of NIfTI and NRRD. A solution on a scan is written on that scan's own voxel grid.

Only the scan's frame is carried over, and none of its tags, which may name a patient. Here `affine`
is [d, d + 1] and takes a voxel's indices to the world; `space` is the anatomical meaning of the
world's axes, such as "LPS"; and `values` is [*shape, components].
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from geometry_models.scans.placement import shear_of
from geometry_models.solid import ScanFrame
from geometry_models.support.units import METRES

from ..fields.arrays import Cells, on_cells
from .sampling import View, closed_grid

#: The units of length that NIfTI knows, with nibabel's names for them.
_NIFTI_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
#: NRRD's word for each letter of an anatomical `space`.
_WORDS = {"R": "right", "L": "left", "A": "anterior", "P": "posterior", "S": "superior"}
#: The row and column of each component of a symmetric tensor, in the order of `sampling.Reader`.
_PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]
#: A shear of fewer degrees than this comes from rounding in the scan's header.
_LEAST_TILT = 0.1


@torch.no_grad()
def _on_voxels(view: View, name: str, affine: NDArray, shape: list[int]) -> NDArray:
    """[..., components] at the voxels' centres, and zero outside the solid."""
    field = view.field
    cells = Cells(field.box.new_tensor(affine), tuple(shape))
    readers = {name: view.everywhere.get(name, field.values)}
    return on_cells(field, readers, cells, 0, torch.float32)[name].movedim(0, -1).cpu().numpy()


def _inside(values: NDArray, level: NDArray) -> NDArray:
    """[*shape, components]: the values, with zero where the level is not negative."""
    return np.where(level[..., None] < 0, values.reshape(*level.shape, -1), 0)


def write(path: Path, view: View, name: str, frame: ScanFrame | None, is_nrrd: bool) -> None:
    """Write the field of this name on the `frame`'s voxels, or without any on a grid of its own."""
    view, frame = view.of(name), frame or ScanFrame([], [], None)
    if frame.shape:
        affine = np.array(frame.affine)
        values = _on_voxels(view, name, affine, frame.shape)
        if frame.turned_from is not None:
            upright, affine = affine, np.array(frame.turned_from)
            values = _turned(values, affine[:, :-1] @ np.linalg.inv(upright[:, :-1]))
    else:
        volume = closed_grid(view)
        values = _inside(volume.fields[name], volume.level)
        affine = np.c_[np.diag(volume.spacing), volume.origin]
    (_write_nrrd if is_nrrd else _write_nifti)(path, values, affine, frame.space, frame.unit)


def _turned(values: NDArray, turn: NDArray) -> NDArray:
    """Scalars, vectors or symmetric tensors [..., components], after a rotation [d, d]."""
    if values.shape[-1] == len(_PAIRS):
        rows, columns = np.array(_PAIRS).T
        full = np.eye(3)
        full[: len(turn), : len(turn)] = turn
        # An entry off the diagonal stands for two.
        mixed = full[rows][:, columns] * full[columns][:, rows] * (rows != columns)
        turn = full[rows][:, rows] * full[columns][:, columns] + mixed
    return values if values.shape[-1] == 1 else values @ turn.T.astype(values.dtype)


def _warn_of_shear(path: Path, affine: NDArray) -> None:
    """NIfTI's sform holds a shear and its qform does not, and ITK then takes the qform."""
    if (tilt := shear_of(affine)) > _LEAST_TILT:
        warnings.warn(
            f"{path.name}: the scan's voxels are sheared by {tilt:.1f} degrees, as by a tilted "
            "gantry. SimpleITK and other programs built on ITK ignore a NIfTI file's shear, and "
            "so misplace the field. For them, export .nrrd.",
            stacklevel=2,
        )


def _write_nifti(
    path: Path, values: NDArray, affine: NDArray, space: str | None, unit: str | None
) -> None:
    """NIfTI's world is RAS, so axes and components are flipped to that."""
    import nibabel

    _warn_of_shear(path, affine)
    dim, matrix, count = values.ndim - 1, np.eye(4), values.shape[-1]
    matrix[:dim, :dim], matrix[:dim, 3] = affine[:, :-1], affine[:, -1]
    signs = np.where([a == b for a, b in zip(space or "RAS", "RAS", strict=True)], 1, -1)
    matrix[:3] *= signs[:, None]
    scale = 1.0
    if unit is not None and unit not in _NIFTI_UNITS:
        original, unit = unit, "um" if METRES[unit] < 1e-6 else "mm"
        scale = METRES[original] / METRES[unit]
        matrix[:dim] *= scale
    if count == 1:
        image = nibabel.Nifti1Image(values[..., 0], matrix)
    else:
        # Components are the fifth axis, in RAS; a tensor's are its lower triangle, row by row.
        order, factors = list(range(dim)), signs[:dim] * scale
        if count == len(_PAIRS):
            pairs = [(a, b) for b in range(dim) for a in range(b + 1)]
            order, factors = [*map(_PAIRS.index, pairs)], signs[np.array(pairs)].prod(1)
        values = values[..., order] * factors.astype(np.float32)
        image = nibabel.Nifti1Image(
            values.reshape(*values.shape[:-1], *[1] * (4 - dim), -1), matrix
        )
        # SimpleITK refuses the intent of a symmetric matrix, so a tensor is a vector with a name.
        if count == len(_PAIRS):
            image.header.set_intent("vector", name="lower triangle")
        else:
            image.header.set_intent("displacement vector")
    image.header.set_xyzt_units(_NIFTI_UNITS.get(unit or ""))
    image.set_qform(matrix, "scanner")
    image.set_sform(matrix, "scanner")
    nibabel.save(image, path)


def _write_nrrd(
    path: Path, values: NDArray, affine: NDArray, space: str | None, unit: str | None
) -> None:
    """NRRD names its own world, so nothing is flipped. Components are the first axis."""
    import nrrd

    dim, count, directions = values.ndim - 1, values.shape[-1], affine[:, :-1].T
    header: dict[str, object] = {"space origin": affine[:, -1]}
    if space is not None and dim == 3:
        header["space"] = "-".join(_WORDS[letter] for letter in space)
    else:
        header["space dimension"] = dim
    if unit is not None:
        header["space units"] = [unit] * dim
    kinds, values = ["domain"] * dim, np.moveaxis(values, -1, 0)
    if count == len(_PAIRS):  # the upper triangle, row by row
        values = values[[_PAIRS.index((a, b)) for a in range(dim) for b in range(a, dim)]]
    if count > 1:
        # SimpleITK refuses the kind 3D-symmetric-matrix.
        kinds.insert(0, "list" if count == len(_PAIRS) else "vector")
        directions, header["measurement frame"] = np.r_[[[np.nan] * dim], directions], np.eye(dim)
    header.update({"space directions": directions, "kinds": kinds})
    nrrd.write(str(path), values if count > 1 else values[0], header, compression_level=1)
