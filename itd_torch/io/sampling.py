"""A solution on the grids and surfaces that files and pictures are made of."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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


#: From points [N, d] to scalars [N], vectors [N, d], or tensors [N, 6] as xx, yy, zz, xy, yz, xz.
Reader = Callable[[Tensor], Tensor]


@dataclass
class View:
    """What files show of a solution: u under its `name`, and other fields."""

    field: Field
    name: str
    everywhere: dict[str, Reader]
    on_surface: dict[str, Reader]

    def of(self, name: str) -> "View":
        """With no field but u and this one."""
        kept = {key: read for key, read in self.everywhere.items() if key == name}
        return replace(self, everywhere=kept, on_surface={})

    def at(self, name: str, points: Tensor) -> Tensor:
        return {self.name: self.field.values, **self.everywhere, **self.on_surface}[name](points)


class Volume(NamedTuple):
    fields: dict[str, NDArray]  # u first, each with its components last
    level: NDArray  # negative inside
    origin: NDArray
    spacing: NDArray

    @property
    def u(self) -> NDArray:
        return next(iter(self.fields.values()))


@torch.no_grad()
def on_axes(view: View, axes: Sequence[Tensor]) -> tuple[dict[str, NDArray], NDArray]:
    """The fields and the level, which here also ends at the box, on a grid of box coordinates."""
    field, lower = view.field, view.field.box.detach()[0]
    sides, dim = field.box.detach().diff(dim=0)[0], len(axes)
    step = max(1, (1 << 21) // math.prod(map(len, axes[1:])))
    reach = 1.8 * max(
        float(s * x.diff().abs().sum()) / len(x) for x, s in zip(axes, sides, strict=True)
    )
    values, levels = [], []
    for part in axes[0].split(step):
        slab = [part, *axes[1:]]
        u, level = field.on(slab)
        for axis, (places, side) in enumerate(zip(slab, sides, strict=True)):
            level = torch.maximum(
                level, along(((places - 0.5).abs() - 0.5) * side, axis, dim).to(level)
            )
        values.append([u.float().cpu()])
        for read in view.everywhere.values():
            near = (level <= reach).nonzero(as_tuple=True)
            places = torch.stack([x[index] for x, index in zip(slab, near, strict=True)], 1)
            found = read(lower + places * sides).float()
            values[-1].append(
                found.new_zeros(*level.shape, *found.shape[1:]).index_put_(near, found).cpu()
            )
        levels.append(level.float().cpu())
    columns = zip([view.name, *view.everywhere], zip(*values, strict=True), strict=True)
    return {name: torch.cat(parts).numpy() for name, parts in columns}, torch.cat(levels).numpy()


def closed_grid(view: View, most: float = MOST_POINTS, share: float = 1.0) -> Volume:
    """About two points a cell, and a layer outside the box so that the surface closes.

    `share` keeps to that part of each side, from the lower corner on.
    """
    box, cells = view.field.box.detach(), view.field.resolution
    most /= 1 + len(view.everywhere)
    per_cell = max(2.0, 64 / max(cells))
    per_cell = min(per_cell, (most / math.prod(cells)) ** (1 / len(cells)) / share)
    counts = [max(2, int(n * share * per_cell)) for n in cells]
    axes = [(box.new_tensor(range(-1, n + 1)) + 0.5) * share / n for n in counts]
    fields, level = on_axes(view, axes)
    spacing = (box[1] - box[0]).cpu().numpy() * share / counts
    for axis in range(len(cells) if share < 1 else 0):
        np.moveaxis(level, axis, 0)[-1] = spacing[axis]
    return Volume(fields, level, box[0].cpu().numpy() - spacing / 2, spacing)


@torch.no_grad()
def facets_of(view: View) -> tuple[NDArray, NDArray]:
    """Vertices, and triangles or in 2D segments."""
    if (facets := view.field.facets()) is not None:
        return facets.vertices.cpu().numpy(), facets.faces.cpu().numpy()
    volume = closed_grid(view)
    vertices, faces = contour(volume.level)
    return volume.origin + vertices * volume.spacing, faces


@torch.no_grad()
def surface(view: View) -> tuple[NDArray, NDArray, dict[str, NDArray]]:
    """The facets, and the fields at their vertices."""
    points, faces = facets_of(view)
    given = torch.from_numpy(points).to(view.field.box)
    found = {name: view.at(name, given) for name in (view.name, *view.everywhere, *view.on_surface)}
    return points, faces, {name: values.float().cpu().numpy() for name, values in found.items()}
