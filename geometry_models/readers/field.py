"""Reading a scan's values, rather than the solid in them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..scans.field import Field
from ..support.errors import GeometryError, GeometryWarning
from ..support.files import PathLike
from ..support.units import checked_unit, conversion
from .load import is_mesh_file, naming, read_scan
from .scans.scan import MAX_VOXELS, Request


def load_field(
    path: PathLike,
    units: str | None = None,
    *,
    spacing: Any = None,
    smooth: bool = False,
    series: int | None = None,
    channel: int | None = None,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    voxel_type: Any = None,
    max_voxels: int = MAX_VOXELS,
) -> Field:
    """Read the values of any scan or image that `load` reads, as a `Field` in the file's own frame.

    smooth: if True, the field is multilinear between the voxels' centres, as in `Field`.
    The other arguments are those of `load`; give both the same, and the two lie in one place.
    Values are scaled as the header asks, so those of a clinical CT are in Hounsfield units.

        density = gm.load_field("ct.nii.gz").map(lambda hu: (8e-4 * hu).clamp_min(0.01))
    """
    path, units = Path(path), None if units is None else checked_unit(units)
    with naming(path):
        if is_mesh_file(path):
            raise GeometryError("It is a mesh, which has no values; load_field reads scans.")
        scan = read_scan(
            path, Request(series, channel, key, shape, voxel_type, max_voxels, spacing)
        )
        steps, scale = np.linalg.norm(scan.axes, axis=0), conversion(scan.unit, units)
        field = Field(
            scan.array,
            spacing=scale * steps if spacing is None else spacing,
            origin=scale * np.asarray(scan.origin),
            direction=scan.axes / steps,
            smooth=smooth,
        )
    notes = list(dict.fromkeys(scan.notes))
    if spacing is None and not scan.has_spacing:
        size = " x ".join(f"{step:g}" for step in steps)
        notes.append(
            f"The file gives no spacing, or only a part, so a voxel is {size}; set it with spacing."
        )
    for note in notes:
        warnings.warn(note, GeometryWarning, stacklevel=2)
    field._space, field._units = scan.space, units or scan.unit
    return field
