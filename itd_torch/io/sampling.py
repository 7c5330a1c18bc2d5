"""A solution on the grids and surfaces that files and pictures are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from geometry_models.support.tensors import along
from geometry_models.surfaces.contour import contour
from geometry_models.surfaces.surface import Assembly, Surface

from ..fields.arrays import Reader
from ..fields.record import Field

#: The most points in an exported volume.
MOST_POINTS = 256**3
#: The names of the components of a vector or a symmetric tensor, by how many there are.
COMPONENTS = {2: ("x", "y"), 3: ("x", "y", "z"), 6: ("xx", "yy", "zz", "xy", "yz", "xz")}
#: The colours of a stress end at this percentile, so that a singular spot does not take them all.
TOP_PERCENTILE = 99.5
#: A grid is sampled in slabs of about this many points, to bound the memory.
_SLAB_POINTS = 1 << 21
#: Derived fields are sampled up to this many grid steps outside the solid. That is more than a
#: cell's diagonal, so every cell that the surface cuts has values at all its corners.
_REACH = 1.8


@dataclass
class View:
    """What files show of a solution: u under its `name`, and other fields.

    Those are scalars [N], vectors [N, d], or tensors [N, 6] as xx, yy, zz, xy, yz, xz.
    """

    field: Field
    name: str
    #: Derived fields, such as the stress, that both volumes and surfaces hold.
    everywhere: dict[str, Reader]
    #: Derived fields that only surfaces hold.
    on_surface: dict[str, Reader]

    def of(self, name: str) -> "View":
        """The view with no field but u and the one of this name."""
        kept = {key: read for key, read in self.everywhere.items() if key == name}
        return replace(self, everywhere=kept, on_surface={})

    def at(self, name: str, points: Tensor) -> Tensor:
        """The field of this name at the points [N, d]."""
        return {self.name: self.field.values, **self.everywhere, **self.on_surface}[name](points)


class Volume(NamedTuple):
    """Fields on an even grid."""

    #: Each is [*shape] or [*shape, components], and u comes first.
    fields: dict[str, NDArray]
    #: [*shape]: a level set that is negative inside the solid.
    level: NDArray
    #: [d]: the first grid point.
    origin: NDArray
    #: [d]: the distance between grid points.
    spacing: NDArray

    @property
    def u(self) -> NDArray:
        return next(iter(self.fields.values()))


@torch.no_grad()
def on_axes(view: View, axes: Sequence[Tensor]) -> tuple[dict[str, NDArray], NDArray]:
    """The fields and the level, as in `Volume`, on the product of evenly spaced axes.

    axes: box coordinates, which run from 0 to 1 across the field's box.
    The level is positive outside that box. Derived fields are zero far from the solid.
    """
    field, lower = view.field, view.field.box.detach()[0]
    sides, dim = field.box.detach().diff(dim=0)[0], len(axes)
    step = max(1, _SLAB_POINTS // math.prod(map(len, axes[1:])))
    reach = _REACH * max(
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
            derived = read(lower + places * sides).float()
            values[-1].append(
                derived.new_zeros(*level.shape, *derived.shape[1:]).index_put_(near, derived).cpu()
            )
        levels.append(level.float().cpu())
    columns = zip([view.name, *view.everywhere], zip(*values, strict=True), strict=True)
    return {name: torch.cat(parts).numpy() for name, parts in columns}, torch.cat(levels).numpy()


def closed_grid(view: View, most: float = MOST_POINTS, share: float = 1.0) -> Volume:
    """The fields at about two points a cell, with a layer outside the box to close the surface.

    most: about the most grid points, summed over the fields.
    share: the part of each side of the box that is kept, from the lower corner on.
    """
    box, cells = view.field.box.detach(), view.field.resolution
    most /= 1 + len(view.everywhere)
    per_cell = max(2.0, 64 / max(cells))
    per_cell = min(per_cell, (most / math.prod(cells)) ** (1 / len(cells)) / share)
    counts = [max(2, int(n * share * per_cell)) for n in cells]
    axes = [(box.new_tensor(range(-1, n + 1)) + 0.5) * share / n for n in counts]
    fields, level = on_axes(view, axes)
    spacing = (box[1] - box[0]).cpu().numpy() * share / counts
    # Where the grid ends within the solid, its last layer is made to lie outside.
    for axis in range(len(cells) if share < 1 else 0):
        np.moveaxis(level, axis, 0)[-1] = spacing[axis]
    return Volume(fields, level, box[0].cpu().numpy() - spacing / 2, spacing)


@torch.no_grad()
def facets_of(view: View) -> Surface:
    """The boundary, on the host. That of an assembly has both sides of each joint."""
    if (facets := view.field.facets()) is None:
        volume = closed_grid(view)
        vertices, faces = contour(volume.level)
        vertices = volume.origin + vertices * volume.spacing
        return Surface(torch.from_numpy(vertices), torch.from_numpy(np.ascontiguousarray(faces)))
    if (parts := facets.assembly) is not None:
        pieces, partners, leads = (x.cpu() for x in (parts.pieces, parts.partners, parts.leads))
        parts = replace(parts, pieces=pieces, partners=partners, leads=leads)
    return Surface(facets.vertices.cpu(), facets.faces.cpu(), assembly=parts)


class Sampled(NamedTuple):
    """The boundary, with fields at its vertices."""

    points: NDArray  # [V, d]
    faces: NDArray  # [F, d]
    #: Each is [V] or [V, components]. An assembly has "body" too, the number of the piece.
    fields: dict[str, NDArray]
    assembly: Assembly | None


@torch.no_grad()
def surface(view: View) -> Sampled:
    """The facets, and the fields at their vertices."""
    facets = facets_of(view)
    vertices, faces = facets.vertices.to(view.field.box), facets.faces.numpy()
    names = (view.name, *view.everywhere, *view.on_surface)
    fields = {name: view.at(name, vertices).float().cpu().numpy() for name in names}
    if facets.assembly is not None:
        fields["body"] = np.zeros(len(vertices), np.int64)
        fields["body"][faces.T] = facets.assembly.pieces.numpy()
    return Sampled(facets.vertices.numpy(), faces, fields, facets.assembly)
