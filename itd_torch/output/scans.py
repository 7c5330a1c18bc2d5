"""NIfTI and NRRD on the input's own voxel grid. Only the frame is carried over, and no tags."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from geometry_models.readers.units import METRES
from geometry_models.solid import ScanFrame

from ..fields.record import Field
from .sampling import closed_grid, on_axes

_NIFTI_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
_WORDS = {"R": "right", "L": "left", "A": "anterior", "P": "posterior", "S": "superior"}


@torch.no_grad()
def _on_voxels(field: Field, affine: NDArray, shape: list[int]) -> NDArray:
    """u at the voxels' centres, and zero outside the solid."""
    box, steps = field.box.detach(), affine[:, :-1]
    lower, upper = box.cpu().numpy()
    values = np.zeros(shape, np.float32)
    if np.count_nonzero(np.abs(steps) > 1e-6 * np.abs(steps).max(0)) == len(shape):
        order = np.abs(steps).argmax(1)
        places = [
            (affine[a, -1] + steps[a, source] * np.arange(shape[source]) - lower[a])
            / (upper[a] - lower[a])
            for a, source in enumerate(order)
        ]
        kept = [np.flatnonzero((x >= 0) & (x <= 1)) for x in places]
        if all(map(len, kept)):
            u, level = on_axes(
                field, [box.new_tensor(x[k]) for x, k in zip(places, kept, strict=True)]
            )
            values.transpose(order)[np.ix_(*kept)] = np.where(level < 0, u, 0)
        return values
    flat = values.reshape(-1)
    for start in range(0, flat.size, 1 << 20):
        numbers = np.arange(start, min(start + (1 << 20), flat.size))
        points = np.stack(np.unravel_index(numbers, shape), 1) @ steps.T + affine[:, -1]
        boxed = np.flatnonzero(((points >= lower) & (points <= upper)).all(1))
        given = torch.from_numpy(points[boxed]).to(box)
        is_inside = field.contains(given)
        flat[numbers[boxed[is_inside.cpu().numpy()]]] = field.values(given[is_inside]).cpu().numpy()
    return values


def write(path: Path, field: Field, frame: ScanFrame | None, is_nrrd: bool) -> None:
    if frame is None:
        volume = closed_grid(field)
        values, space, unit = np.where(volume.level < 0, volume.u, 0), None, None
        affine = np.c_[np.diag(volume.spacing), volume.origin]
    else:
        affine, space, unit = np.array(frame.affine), frame.space, frame.unit
        values = _on_voxels(field, affine, frame.shape)
    (_write_nrrd if is_nrrd else _write_nifti)(path, values, affine, space, unit)


def _write_nifti(
    path: Path, values: NDArray, affine: NDArray, space: str | None, unit: str | None
) -> None:
    import nibabel

    dim, matrix = values.ndim, np.eye(4)
    matrix[:dim, :dim], matrix[:dim, 3] = affine[:, :-1], affine[:, -1]
    matrix[:3] *= [
        [1 if own == letter else -1] for own, letter in zip(space or "RAS", "RAS", strict=True)
    ]
    if unit is not None and unit not in _NIFTI_UNITS:
        own, unit = unit, "um" if METRES[unit] < 1e-6 else "mm"
        matrix[:dim] *= METRES[own] / METRES[unit]
    image = nibabel.Nifti1Image(values, matrix)
    image.header.set_xyzt_units(_NIFTI_UNITS.get(unit or ""))
    image.set_qform(matrix, "scanner")
    image.set_sform(matrix, "scanner")
    nibabel.save(image, path)


def _write_nrrd(
    path: Path, values: NDArray, affine: NDArray, space: str | None, unit: str | None
) -> None:
    import nrrd

    header: dict[str, object] = {
        "space directions": affine[:, :-1].T,
        "space origin": affine[:, -1],
    }
    if space is not None and values.ndim == 3:
        header["space"] = "-".join(_WORDS[letter] for letter in space)
    else:
        header["space dimension"] = values.ndim
    if unit is not None:
        header["space units"] = [unit] * values.ndim
    nrrd.write(
        str(path), values, {**header, "kinds": ["domain"] * values.ndim}, compression_level=1
    )
