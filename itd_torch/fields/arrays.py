"""Fields at the centres of a regular array of cells, as tensors with channels first."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import CHUNK, at_once, check_count, finite

from .record import Field

#: From points [N, d] to values [N, ...].
Reader = Callable[[Tensor], Tensor]
#: The name of the array that is True in the solid.
MASK = "mask"
#: A separable field is sampled in slabs of about this many cells, to bound the memory.
_SLAB = 1 << 21
#: An array may have at most this many cells, which is 8 GB for one channel in float32.
_MOST_CELLS = 1 << 31


class Cells(NamedTuple):
    """A regular array of cells, placed as a scan's voxels are."""

    #: [d, d + 1]: the affine map from a cell's indices to the position of its centre.
    frame: Tensor
    shape: tuple[int, ...]

    @staticmethod
    def in_box(box: Tensor, shape: tuple[int, ...]) -> "Cells":
        """The cells that divide the box [2, d]."""
        steps = (box[1] - box[0]) / box.new_tensor(shape)
        return Cells(torch.cat([steps.diag(), (box[0] + steps / 2)[:, None]], 1), shape)

    @property
    def is_upright(self) -> bool:
        """Whether its axes are those of the world, in their order."""
        return self.frame[:, :-1].equal(self.frame.diagonal().diag())

    def centres(self, start: int, stop: int) -> Tensor:
        """[stop - start, d]: the centres of these cells, with the last axis running fastest."""
        cells = torch.arange(start, stop, device=self.frame.device)
        indices = [cells // math.prod(self.shape[a + 1 :]) % n for a, n in enumerate(self.shape)]
        return torch.stack(indices, 1).to(self.frame) @ self.frame[:, :-1].T + self.frame[:, -1]


def checked_shape(shape: Any, name: str, dim: int | None = None) -> tuple[int, ...]:
    """The user's cells along each axis; one number stands for all. `dim` is None if unknown."""
    counts = shape.tolist() if hasattr(shape, "tolist") else shape
    counts = [counts] * (dim or 2) if isinstance(counts, numbers.Real) else counts
    if not isinstance(counts, list | tuple) or len(counts) not in ((dim,) if dim else (2, 3)):
        raise ValueError(
            f"{name} must be one number of cells, or one for each of the {dim or '2 or 3'} axes, "
            f"not {shape!r:.60}."
        )
    for count in counts:
        check_count(count, f"Each entry of {name}")
    if math.prod(map(int, counts)) > _MOST_CELLS:
        raise ValueError(f"{name} has more than {_MOST_CELLS:,} cells; choose fewer.")
    return tuple(map(int, counts))


def checked_box(box: Any, name: str, like: Tensor) -> Tensor:
    """[2, d], as `like` is: the user's lower and upper corner, or the bounds of a geometry."""
    corners = (box.bounds if isinstance(box, Geometry) else finite(box, name)).detach().to(like)
    if corners.shape != like.shape or not (corners[0] < corners[1]).all():
        raise ValueError(f"{name} must be a lower and an upper corner in {like.shape[1]}D.")
    return corners


def on_cells(
    field: Field, readers: Mapping[str, Reader], cells: Cells, fill: float, dtype: torch.dtype
) -> dict[str, Tensor]:
    """[C, *shape] for each reader, with its values flattened to C channels; and the `MASK`.

    A cell whose centre is outside the solid gets `fill`. The values keep their gradients.
    """
    if getattr(field, "is_separable", False) and cells.is_upright:
        u, mask = _on_axes(field, cells, fill, dtype)
        others = {name: read for name, read in readers.items() if read != field.values}
        arrays = _at_centres(field, others, cells, fill, dtype, mask.flatten()) if others else {}
        return {name: arrays.get(name, u[None]) for name in readers} | {MASK: mask[None]}
    return _at_centres(field, readers, cells, fill, dtype, None)


def _on_axes(field: Field, cells: Cells, fill: float, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """u and the mask, each [*shape], axis by axis. That is far quicker than by points."""
    (lower, upper), steps, first = field.box, cells.frame.diagonal(), cells.frame[:, -1]
    u = first.new_full(cells.shape, fill, dtype=dtype)
    mask, axes, ranges = torch.zeros_like(u, dtype=torch.bool), [], []
    for a, count in enumerate(cells.shape):
        centres = first[a] + steps[a] * torch.arange(count, device=steps.device)
        places = (centres - lower[a]) / (upper[a] - lower[a])
        if not (within := where((places >= 0) & (places <= 1)).tolist()):
            return u, mask
        ranges.append(slice(within[0], within[-1] + 1))
        axes.append(places[ranges[-1]])
    slabs = axes[0].split(max(1, at_once(_SLAB, first) // math.prod(map(len, axes[1:]))))
    sampled = (field.on([slab, *axes[1:]]) for slab in slabs)
    parts = [(values.where(level < 0, fill).to(dtype), level < 0) for values, level in sampled]
    u[*ranges], mask[*ranges] = map(torch.cat, zip(*parts, strict=True))
    return u, mask


def _at_centres(
    field: Field,
    readers: Mapping[str, Reader],
    cells: Cells,
    fill: float,
    dtype: torch.dtype,
    mask: Tensor | None,
) -> dict[str, Tensor]:
    """`on_cells`, point by point. `mask` is the flat mask, if it is known already."""
    box, count = field.box.detach(), math.prod(cells.shape)
    size = at_once(CHUNK, box)
    masks: list[Tensor] = []
    parts: dict[str, list[Tensor]] = {name: [] for name in readers}
    for start in range(0, count, size):
        points = cells.centres(start, min(start + size, count))
        masks.append(_contains(field, points) if mask is None else mask[start : start + size])
        inside = where(masks[-1])
        # A chunk with no solid reads one point all the same, which tells the number of channels.
        places = take(points, inside) if len(inside) else box.mean(0, keepdim=True)
        for name, read in readers.items():
            values = read(places).reshape(len(places), -1)[: len(inside)].T.to(dtype)
            filled = values.new_full((len(values), len(points)), fill)
            parts[name].append(filled.index_copy(1, inside, values))
    arrays = {name: torch.cat(parts.pop(name), 1) for name in readers}
    arrays[MASK] = torch.cat(masks)[None]
    return {name: x.view(-1, *cells.shape) for name, x in arrays.items()}


@torch.no_grad()
def _contains(field: Field, points: Tensor) -> Tensor:
    """[N]: `field.contains`, which is asked only within the field's box."""
    is_inside = ((points >= field.box[0]) & (points <= field.box[1])).all(1)
    if len(boxed := where(is_inside)):
        is_inside[boxed] = field.contains(take(points, boxed))
    return is_inside
