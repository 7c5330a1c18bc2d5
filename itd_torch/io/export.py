"""Writing a field for other tools, with the writer that the file's extension names."""

from pathlib import Path

from geometry_models.solid import ScanFrame
from geometry_models.support.files import PathLike, atomic_path

from . import scans, vtk
from .formats import suffix_of
from .sampling import View, closed_grid, surface


def export(view: View, frame: ScanFrame | None, path: PathLike, name: str | None) -> None:
    """Write .vti, .vtp, .ply, NIfTI or NRRD.

    frame: the voxel grid of the scan that was solved on, if any, which NIfTI and NRRD keep.
    name: the one field that those two formats hold; None for u.
    """
    suffix = suffix_of(Path(path))
    if suffix == ".ply" and view.field.box.shape[1] == 2:
        raise ValueError(f"{path}: PLY holds 3D surfaces; write the outline of a 2D solid as .vtp.")
    with atomic_path(path) as scratch:
        if suffix == ".vti":
            vtk.write_image(scratch, closed_grid(view))
        elif suffix == ".vtp":
            vtk.write_polygons(scratch, *surface(view))
        elif suffix == ".ply":
            vtk.write_ply(scratch, *surface(view))
        else:
            scans.write(scratch, view, name or view.name, frame, is_nrrd=suffix == ".nrrd")
