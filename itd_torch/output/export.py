"""Choosing the writer by extension."""

from pathlib import Path

from geometry_models.support.files import PathLike, atomic_path

from ..solution import Solution
from . import scans, vtk
from .formats import SOLUTION, suffix_of
from .sampling import closed_grid, surface


def export(solution: Solution, path: PathLike) -> None:
    suffix = suffix_of(Path(path))
    if suffix == ".png":
        solution.plot(path)
    elif suffix in SOLUTION:
        solution.save(path)
    elif suffix == ".ply" and len(solution.report.cells) == 2:
        raise ValueError(f"{path}: PLY holds 3D surfaces; write the outline of a 2D solid as .vtp.")
    else:
        with atomic_path(path) as scratch:
            if suffix == ".vti":
                vtk.write_image(scratch, closed_grid(solution))
            elif suffix == ".vtp":
                vtk.write_polygons(scratch, *surface(solution))
            elif suffix == ".ply":
                vtk.write_ply(scratch, *surface(solution))
            else:
                scans.write(scratch, solution, is_nrrd=suffix == ".nrrd")
