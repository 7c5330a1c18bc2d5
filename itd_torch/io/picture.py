"""Pictures of a scalar field and of histories, drawn without pyplot and so without a display."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from geometry_models.support.files import PathLike, atomic_path
from geometry_models.surfaces.contour import contour
from geometry_models.surfaces.triangles import area_vectors, unit

from ..fields.grid import centres
from .formats import PICTURES, suffix_of
from .sampling import View, Volume, closed_grid, on_axes
from .series import Curves

#: The colour map of every field.
COLOURS = colormaps["plasma"]
#: A slice has this many pixels along its longer side.
_PIXELS = 600
#: Of a solid with over twice this many cells a side, the cut-away shows a corner of this many.
_MOST_CELLS_IN_VIEW = 128
#: The cut-away is made from a grid of at most about this many points.
_MOST_POINTS = 1.5e6
#: The camera's axes, as rows: to the right, up, and towards the viewer, who looks from +x, -y, +z.
_VIEW = np.array([[0.819, 0.574, 0.0], [-0.269, 0.385, 0.883], [0.507, -0.723, 0.469]])
#: The direction towards the light that shades surfaces.
_LIGHT = np.array([0.25, -0.55, 0.8])


def draw_surface(axes: Axes, points: NDArray, faces: NDArray, colours: NDArray) -> None:
    """Draw the triangles [F, 3] on points [V, 3], shaded, and the far ones first.

    colours: red, green and blue, as [V, 3], or as [3] for all points.
    """
    points = points - points.mean(0)
    areas = area_vectors(points[faces])
    normals = np.stack([np.bincount(faces.ravel(), c.repeat(3), len(points)) for c in areas.T], 1)
    shaded = colours * (0.55 + 0.45 * np.clip(unit(normals) @ _LIGHT, 0, 1))[:, None]
    x, y, nearness = _VIEW @ points.T
    front = faces[areas @ _VIEW[2] > 0]
    triangles = Triangulation(x, y, front[np.argsort(nearness[front].sum(1))])
    axes.add_collection(TriMesh(triangles, facecolors=shaded), autolim=False)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes.set_aspect("equal")
    axes.set_axis_off()


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a path, and return it."""
    if path is not None:
        suffix = suffix_of(Path(path), PICTURES)
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format=suffix[1:], dpi=100)
    return figure


def pixel_centres(box: Tensor, shown: list[int], pixels: int) -> list[Tensor]:
    """Per axis of the box [2, d], the box coordinates of square pixels. The longest of the `shown`
    axes has `pixels` of them, and none has fewer than 8."""
    sides = box.diff(dim=0)[0].cpu().numpy()
    return [centres(int(max(pixels * side / sides[shown].max(), 8)), box) for side in sides]


def _telling_planes(volume: Volume) -> list[int]:
    """Per axis, the index of the grid plane that shows most of the field, favouring the middle."""
    inside = volume.level < 0
    weight = inside * (volume.u - volume.u[inside].min() + 1e-3 * np.ptp(volume.u[inside]) + 1e-30)
    planes = []
    for axis, count in enumerate(weight.shape):
        totals = np.moveaxis(weight, axis, 0).reshape(count, -1).sum(1)
        planes.append(
            int((totals * np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4).argmax())
        )
    return planes


def _slice(axes: Axes, view: View, scale: Normalize, across: int | None, at: float) -> None:
    """Draw u on the plane where the axis `across` has the coordinate `at`; in 2D, all of u."""
    box = view.field.box.detach()
    lower, upper = box.cpu().numpy()
    first, second = shown = [axis for axis in range(len(lower)) if axis != across]
    places = pixel_centres(box, shown, _PIXELS)
    if across is not None:
        places[across] = box.new_tensor([(at - lower[across]) / (upper - lower)[across]])
        axes.set_title(f"{'xyz'[across]} = {at:.4g}")
    fields, level = on_axes(view, places)
    u, level = (x.squeeze().T for x in (fields[view.name], level))
    extent = (lower[first], upper[first], lower[second], upper[second])
    axes.imshow(np.ma.masked_where(level >= 0, u), COLOURS, scale, origin="lower", extent=extent)
    axes.set(xlabel="xyz"[first], ylabel="xyz"[second])


def _cut_away(axes: Axes, volume: Volume, planes: list[int], scale: Normalize) -> None:
    """Draw the solid, less the quarter between the x and y planes that faces the viewer."""
    x, y, _ = np.ogrid[tuple(slice(n) for n in volume.u.shape)]
    notch = np.minimum(
        (x - planes[0] - 0.5) * volume.spacing[0], (planes[1] - 0.5 - y) * volume.spacing[1]
    )
    vertices, faces = contour(np.maximum(volume.level, notch))
    values = ndimage.map_coordinates(volume.u, vertices.T, order=1)
    draw_surface(axes, vertices * volume.spacing, faces, COLOURS(scale(values))[:, :3])


def plot(view: View, path: PathLike | None) -> Figure:
    """The picture of u: in 2D the field itself, and in 3D a cut-away and three slices."""
    cells = view.field.resolution
    share = (
        1.0
        if len(cells) == 2 or max(cells) <= 2 * _MOST_CELLS_IN_VIEW
        else _MOST_CELLS_IN_VIEW / max(cells)
    )
    volume = closed_grid(view, _MOST_POINTS, share)
    if not (volume.level < 0).any():
        volume = closed_grid(view)
    inside = volume.u[volume.level < 0]
    scale = Normalize(inside.min(), inside.max())
    figure = Figure((7, 5.5) if len(cells) == 2 else (11, 6.5), layout="constrained")
    if len(cells) == 2:
        _slice(figure.add_subplot(), view, scale, None, 0.0)
    else:
        panels, planes = figure.add_gridspec(3, 2, width_ratios=(2, 1)), _telling_planes(volume)
        whole = figure.add_subplot(
            panels[:, 0], title="" if share == 1 else "a corner of the solid"
        )
        _cut_away(whole, volume, planes, scale)
        for axis, at in enumerate(volume.origin + volume.spacing * planes):
            _slice(figure.add_subplot(panels[axis, 1]), view, scale, axis, at)
    figure.colorbar(ScalarMappable(scale, COLOURS), ax=figure.axes, label="u", shrink=0.8)
    return save_figure(figure, path)


def plot_curves(curves: Curves, path: PathLike | None) -> Figure:
    """The picture of histories over time."""
    figure = Figure((8, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="time", ylabel="u", xlim=(0, max(*curves.times, 1e-300)))
    for name, values in curves.values.items():
        axes.plot(curves.times, values, label=name)
    axes.grid(alpha=0.3)
    axes.legend()
    return save_figure(figure, path)
