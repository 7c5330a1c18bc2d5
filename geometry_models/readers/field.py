"""Reading a scan's values, rather than the solid in them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..scans.field import Field
from ..support.errors import GeometryError, GeometryWarning
from ..support.files import PathLike
from ..support.units import checked_unit
from .load import is_mesh_file, naming, placement, read_scan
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
        place, notes = placement(scan, spacing, units)
        field = Field(scan.array, **place, smooth=smooth)
    for note in dict.fromkeys(notes):
        warnings.warn(note, GeometryWarning, stacklevel=2)
    field._space = scan.space
    return field
