"""Choosing the writer by extension."""

from pathlib import Path

from geometry_models.support.files import PathLike, atomic_path

from ..fields.record import Record
from . import scans, storage, vtk
from .formats import SOLUTION, suffix_of
from .sampling import closed_grid, surface


def export(record: Record, path: PathLike) -> None:
    suffix = suffix_of(Path(path))
    if suffix == ".png":
        from .picture import plot  # matplotlib is slow to import

        plot(record.field, path)
    elif suffix in SOLUTION:
        storage.save(record, path)
    elif suffix == ".ply" and len(record.report.cells) == 2:
        raise ValueError(f"{path}: PLY holds 3D surfaces; write the outline of a 2D solid as .vtp.")
    else:
        with atomic_path(path) as scratch:
            if suffix == ".vti":
                vtk.write_image(scratch, closed_grid(record.field))
            elif suffix == ".vtp":
                vtk.write_polygons(scratch, *surface(record.field))
            elif suffix == ".ply":
                vtk.write_ply(scratch, *surface(record.field))
            else:
                scans.write(scratch, record.field, record.frame, is_nrrd=suffix == ".nrrd")
