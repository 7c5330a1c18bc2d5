"""A picture of one field on the shape that a displacement gives the solid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from geometry_models.support.files import PathLike
from geometry_models.surfaces.triangles import area_vectors

from ..fields.window import Window
from .picture import COLOURS, draw_surface, pixel_centres, save_figure
from .sampling import TOP_PERCENTILE, View, on_axes, surface

#: Displacements are magnified so that the largest is this share of the solid's longest side.
_DRAWN_SHARE = 0.08
#: A 2D field is sampled at this many points along its longer side.
_PIXELS = 500


def plot_deformed(view: View, name: str, label: str, path: PathLike | None) -> Figure:
    """Colour the deformed solid by the scalar field `name`; `label` is the colour bar's text."""
    view = view.of(name)
    points, faces, fields, assembly = surface(view)
    displacements, values = fields[view.name], fields[name]
    if isinstance(view.field, Window):  # Its rigid shift would hide how it deforms.
        displacements = displacements - displacements.mean(0)
    largest = np.linalg.norm(displacements, axis=1).max()
    factor = (
        float(f"{_DRAWN_SHARE * np.ptp(points, axis=0).max() / largest:.2g}") if largest else 1.0
    )
    scale = Normalize(0, np.percentile(values, TOP_PERCENTILE) or 1)
    figure = Figure((7, 5.5) if points.shape[1] == 2 else (11, 5.5), layout="constrained")
    if points.shape[1] == 2:
        axes = figure.add_subplot()
        _fill(axes, view, name, factor, scale)
        outline = np.insert(points[faces], 2, np.nan, 1).reshape(-1, 2)
        axes.plot(*outline.T, color="grey", linewidth=0.6)
    else:
        if assembly is not None:  # The joints are hidden, and might show through.
            faces = faces[assembly.partners.numpy() < 0]
        kept, faces = _apart_at_creases(points, faces)
        places, colours = (
            (points + factor * displacements)[kept],
            COLOURS(scale(values[kept]))[:, :3],
        )
        for column, title in enumerate(("from +x, -y, +z", "turned over about y")):
            axes = figure.add_subplot(1, 2, column + 1, title=title)
            draw_surface(axes, places * ([-1, 1, -1] if column else 1), faces, colours)
    figure.suptitle(f"displacements \N{MULTIPLICATION SIGN} {factor:g}")
    colours = ScalarMappable(scale, COLOURS)
    figure.colorbar(colours, ax=figure.axes, label=label, shrink=0.8, extend="max")
    return save_figure(figure, path)


def _apart_at_creases(points: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
    """Split each vertex by the directions that its triangles face, to shade edges sharply.

    A normal is rounded to -1, 0 or 1 along each axis, which gives 27 directions. Returns the
    original vertex of each new one, and the triangles on the new ones.
    """
    vectors = area_vectors(points[faces])
    directions = np.rint(1.4 * vectors / np.abs(vectors).max(1, keepdims=True).clip(1e-300)) + 1
    keys = 27 * faces + (directions @ [9, 3, 1]).astype(int)[:, None]
    kept, corners = np.unique(keys, return_inverse=True)
    return kept // 27, corners.reshape(faces.shape)


def _fill(axes: Axes, view: View, name: str, factor: float, scale: Normalize) -> None:
    """Draw a 2D field on a grid that is moved by `factor` times the displacement."""
    box = view.field.box.detach()
    lower, upper = box.cpu().numpy()
    places = pixel_centres(box, [0, 1], _PIXELS)
    fields, level = on_axes(view, places)
    grid = np.stack(np.meshgrid(*(x.cpu().numpy() for x in places), indexing="ij"), -1)
    x, y = np.moveaxis(lower + grid * (upper - lower) + factor * fields[view.name], -1, 0)
    values = np.ma.masked_where(level[1:, 1:] + level[:-1, :-1] >= 0, fields[name][1:, 1:])
    axes.pcolor(x, y, values, cmap=COLOURS, norm=scale, rasterized=True)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
