"""A solution on the grids and surfaces that files and pictures are made of."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from geometry_models.support.tensors import along
from geometry_models.surfaces.contour import contour

from ..fields.record import Field

#: The most points in an exported volume.
MOST_POINTS = 256**3


class Volume(NamedTuple):
    u: NDArray
    level: NDArray  # negative inside
    origin: NDArray
    spacing: NDArray


@torch.no_grad()
def on_axes(field: Field, axes: Sequence[Tensor]) -> tuple[NDArray, NDArray]:
    """u and the level, which here also ends at the box, on a grid of box coordinates."""
    sides, dim = field.box.detach().diff(dim=0)[0], len(axes)
    step = max(1, (1 << 21) // math.prod(map(len, axes[1:])))
    values, levels = [], []
    for part in axes[0].split(step):
        slab = [part, *axes[1:]]
        u, level = field.on(slab)
        for axis, (places, side) in enumerate(zip(slab, sides, strict=True)):
            level = torch.maximum(
                level, along(((places - 0.5).abs() - 0.5) * side, axis, dim).to(level)
            )
        values.append(u.float().cpu())
        levels.append(level.float().cpu())
    return torch.cat(values).numpy(), torch.cat(levels).numpy()


def closed_grid(field: Field, most: float = MOST_POINTS, share: float = 1.0) -> Volume:
    """About two points a cell, and a layer outside the box so that the surface closes.

    `share` keeps to that part of each side, from the lower corner on.
    """
    box, cells = field.box.detach(), field.resolution
    per_cell = max(2.0, 64 / max(cells))
    per_cell = min(per_cell, (most / math.prod(cells)) ** (1 / len(cells)) / share)
    counts = [max(2, int(n * share * per_cell)) for n in cells]
    axes = [(box.new_tensor(range(-1, n + 1)) + 0.5) * share / n for n in counts]
    u, level = on_axes(field, axes)
    spacing = (box[1] - box[0]).cpu().numpy() * share / counts
    for axis in range(len(cells) if share < 1 else 0):
        np.moveaxis(level, axis, 0)[-1] = spacing[axis]
    return Volume(u, level, box[0].cpu().numpy() - spacing / 2, spacing)


@torch.no_grad()
def surface(field: Field) -> tuple[NDArray, NDArray, dict[str, NDArray]]:
    """Vertices, triangles (segments in 2D), and the fields at the vertices."""
    if (facets := field.facets()) is not None:
        points, faces = facets.vertices.cpu().numpy(), facets.faces.cpu().numpy()
    else:
        volume = closed_grid(field)
        vertices, faces = contour(volume.level)
        points = volume.origin + vertices * volume.spacing
    given = torch.from_numpy(points).to(field.box)
    found = {"u": field.values(given), "gradient": field.gradients(given)}
    return points, faces, {name: values.float().cpu().numpy() for name, values in found.items()}
