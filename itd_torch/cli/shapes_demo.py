"""`itd demo shapes`: from meshes and a scan to a trained model, and a batch of new shapes by PGD.

The shapes are ring-shaped catalyst pellets, in millimetres. A reaction heats each evenly, and the
gas around it keeps its surface at one temperature. The best pellet stays coolest for its volume.
"""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import trimesh
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

import geometry_models as gm
from geometry_models.support.files import atomic_path
from geometry_models.surfaces.contour import contour

from .. import PGD, Poisson, Solution, solve
from ..io.picture import COLOURS, draw_surface, save_figure
from ..io.sampling import closed_grid
from ..solutions.shown import save_page
from .common import Printout

#: The epochs of training, which take about a minute on one core.
_EPOCHS = 1400
#: The number of new shapes, and of those in a row of their picture.
_COUNT, _COLUMNS = 12, 4
#: The size of the scan's voxels, and the grey value of its solid.
_VOXEL, _GREY = 0.25, 1000
#: The heat of the reaction in W/mm^3, and the pellets' conductivity in W/(mm K).
_SOURCE, _CONDUCTIVITY = 2e-3, 3e-4


def _scan() -> nibabel.Nifti1Image:
    """A CT scan, with blur and noise, of a pellet with three lobes."""
    x, y, z = np.meshgrid(*[_VOXEL * np.arange(-26, 27)] * 3, indexing="ij")
    radius = np.hypot(x, y)
    solid = (radius > 1.6) & (radius < 4.6 + 0.8 * np.cos(3 * np.arctan2(y, x))) & (abs(z) < 2.6)
    grey = ndimage.gaussian_filter(_GREY * solid.astype(float), 1)
    grey += np.random.default_rng(0).normal(0, 0.01 * _GREY, grey.shape)
    affine = nibabel.affines.from_matvec(_VOXEL * np.eye(3), [x.min(), y.min(), z.min()])
    return nibabel.Nifti1Image(grey.astype(np.int16), affine)


def _pellets(folder: Path) -> dict[str, gm.Geometry]:
    """Write three meshes and a scan, and load them as a user would."""
    meshes = {
        "tube": trimesh.creation.annulus(2.0, 4.4, 7.0, sections=64),
        "washer": trimesh.creation.annulus(1.6, 5.4, 3.6, sections=64),
        "torus": trimesh.creation.torus(3.5, 2.0, 64, 32),
    }
    for name, mesh in meshes.items():
        with atomic_path(folder / f"{name}.stl") as scratch:
            mesh.export(scratch, file_type="stl")
    with atomic_path(folder / "trilobe.nii") as scratch:
        scratch.write_bytes(_scan().to_bytes())
    pellets = {name: gm.load(folder / f"{name}.stl") for name in meshes}
    return {**pellets, "trilobe": gm.load(folder / "trilobe.nii", threshold=_GREY / 2)}


def _draw_all(solutions: list[Solution], hottest: float, path: Path) -> None:
    """One picture of all solutions on one scale, each without the quarter that faces the viewer."""
    figure, scale = Figure((12, 7.5), layout="constrained"), Normalize(0, hottest)
    for k, solution in enumerate(solutions):
        volume = closed_grid(solution._view(), 64**3)
        places = np.moveaxis(np.indices(volume.u.shape), 0, -1) * volume.spacing + volume.origin
        x, y = places[..., 0], places[..., 1]
        vertices, faces = contour(np.maximum(volume.level, np.minimum(x, -y)))
        colours = COLOURS(scale(ndimage.map_coordinates(volume.u, vertices.T, order=1)))[:, :3]
        rows = -(-len(solutions) // _COLUMNS)
        axes = figure.add_subplot(rows, _COLUMNS, k + 1, title=f"shape {k}")
        draw_surface(axes, vertices * volume.spacing, faces, colours)
    figure.colorbar(ScalarMappable(scale, COLOURS), ax=figure.axes, label="rise in K", shrink=0.6)
    save_figure(figure, path)


def learned_shapes(folder: Path, options: dict[str, Any]) -> Printout:
    """Run the whole pipeline in `folder`. `options` are keywords of `solve`."""
    (inputs := folder / "pellets").mkdir(exist_ok=True)
    settings = {key: options[key] for key in ("device", "progress") if key in options}
    model = gm.DeepSDF.train_on(_pellets(inputs), folder / "model", epochs=_EPOCHS, **settings)
    shapes = model.sample(_COUNT)
    problems = [Poisson(x, source=_SOURCE, conductivity=_CONDUCTIVITY) for x in shapes]
    solutions = solve(problems, **{"solver": PGD(), **options})

    results: list[dict[str, Any]] = [
        {
            "code": shape.code.tolist(),
            "volume": float(u.volume()),
            "max": float(u.max()),
            "solver": u.report.solver,
            "modes": u.report.modes,
            "error_estimate": u.report.error_estimate,
        }
        for shape, u in zip(shapes, solutions, strict=True)
    ]
    best = min(range(_COUNT), key=lambda k: results[k]["max"] / results[k]["volume"])
    rows = [(f"learned {name}", f"IoU {x['iou']:.3f}") for name, x in model.metrics.items()]
    rows += [
        (f"shape {k}", f"{x['volume']:.0f} mm^3, rise {x['max']:.1f} K, by {x['solver']}")
        for k, x in enumerate(results)
    ]
    rows.append(("coolest for its volume", f"shape {best}"))

    picture, mesh, page = (folder / f"shapes.{suffix}" for suffix in ("png", "stl", "html"))
    _draw_all(solutions, max(x["max"] for x in results), picture)
    shapes[best].export(mesh, cells=64)
    # The page shows the best shape, and lists the whole batch below that shape's own report.
    scene = solutions[best]._scene(None)
    save_page({**scene, "report": [*scene["report"], *rows]}, page)
    written = [("wrote", str(path)) for path in (inputs, folder / "model", picture, mesh, page)]
    return Printout({"metrics": model.metrics, "shapes": results, "best": best}, rows + written)
