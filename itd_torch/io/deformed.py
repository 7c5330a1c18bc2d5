"""A picture of one field on the shape that a displacement gives the solid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from geometry_models.support.files import PathLike
from geometry_models.surfaces.triangles import area_vectors

from ..fields.grid import centres
from ..fields.window import Window
from .picture import COLOURS, draw_surface, save_figure
from .sampling import View, on_axes, surface

#: Of the solid's size: the largest displacement as it is drawn.
_DRAWN = 0.08
#: The scale ends at this percentile, so that a singular spot does not take all the colours.
_TOP = 99.5
_PIXELS = 500


def plot_deformed(view: View, name: str, label: str, path: PathLike | None) -> Figure:
    view = view.of(name)
    points, faces, fields = surface(view)
    moves, values = fields[view.name], fields[name]
    if isinstance(view.field, Window):  # what it shares with its surroundings would hide the rest
        moves = moves - moves.mean(0)
    largest = np.linalg.norm(moves, axis=1).max()
    factor = float(f"{_DRAWN * np.ptp(points, axis=0).max() / largest:.2g}") if largest else 1.0
    scale = Normalize(0, np.percentile(values, _TOP) or 1)
    figure = Figure((7, 5.5) if points.shape[1] == 2 else (11, 5.5), layout="constrained")
    if points.shape[1] == 2:
        axes = figure.add_subplot()
        _fill(axes, view, name, factor, scale)
        outline = np.insert(points[faces], 2, np.nan, 1).reshape(-1, 2)
        axes.plot(*outline.T, color="grey", linewidth=0.6)
    else:
        kept, faces = _apart_at_creases(points, faces)
        places, colours = (points + factor * moves)[kept], COLOURS(scale(values[kept]))[:, :3]
        for column, title in enumerate(("from +x, -y, +z", "turned over about y")):
            axes = figure.add_subplot(1, 2, column + 1, title=title)
            draw_surface(axes, places * ([-1, 1, -1] if column else 1), faces, colours)
    figure.suptitle(f"displacements \N{MULTIPLICATION SIGN} {factor:g}")
    colours = ScalarMappable(scale, COLOURS)
    figure.colorbar(colours, ax=figure.axes, label=label, shrink=0.8, extend="max")
    if path is not None:
        save_figure(figure, path)
    return figure


def _apart_at_creases(points: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
    """A copy of each vertex for each way that its faces look, so that edges are shaded sharply."""
    vectors = area_vectors(points[faces])
    looks = np.rint(1.4 * vectors / np.abs(vectors).max(1, keepdims=True).clip(1e-300)) + 1
    keys = 27 * faces + (looks @ [9, 3, 1]).astype(int)[:, None]
    kept, corners = np.unique(keys, return_inverse=True)
    return kept // 27, corners.reshape(faces.shape)


def _fill(axes: Axes, view: View, name: str, factor: float, scale: Normalize) -> None:
    box = view.field.box.detach()
    lower, upper = box.cpu().numpy()
    counts = np.maximum(_PIXELS * (upper - lower) / (upper - lower).max(), 8).astype(int)
    places = [centres(int(count), box) for count in counts]
    fields, level = on_axes(view, places)
    grid = np.stack(np.meshgrid(*(x.cpu().numpy() for x in places), indexing="ij"), -1)
    x, y = np.moveaxis(lower + grid * (upper - lower) + factor * fields[view.name], -1, 0)
    values = np.ma.masked_where(level[1:, 1:] + level[:-1, :-1] >= 0, fields[name][1:, 1:])
    axes.pcolor(x, y, values, cmap=COLOURS, norm=scale, rasterized=True)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
