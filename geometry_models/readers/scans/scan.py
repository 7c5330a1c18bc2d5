"""What every reader of voxels is asked, what it returns, and the checks that they share."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError

#: The default limit on the voxels that a header may claim: eight times a scan of 2048^3.
MAX_VOXELS = 1 << 36
#: Deflate cannot shrink data by more than this factor, which bounds what a file can hold.
BEST_DEFLATE_RATIO = 1100
#: An image with more values a pixel than this is taken for a stack of slices.
MOST_COLOURS = 4

Stack = TypeVar("Stack")


@dataclass(frozen=True)
class Request:
    """The arguments of `load` that bear on reading."""

    series: int | None = None
    channel: int | None = None
    key: str | None = None
    shape: Sequence[int] | None = None
    voxel_type: Any = None
    max_voxels: int = MAX_VOXELS
    spacing: Any = None
    label: Any = None

    @property
    def is_3d(self) -> bool:
        """Whether three spacings were given, which says that a flat image's channels are slices."""
        return hasattr(self.spacing, "__len__") and np.shape(self.spacing) == (3,)

    def check_size(self, shape: Sequence[int]) -> int:
        """The number of voxels in a header's `shape`, which must be from 1 to `max_voxels`."""
        shown = " x ".join(map(str, shape))
        if not len(shape) or min(shape) < 1:
            raise GeometryError(f"The header is damaged: it claims {shown or 'no'} voxels.")
        if (count := math.prod(int(n) for n in shape)) > self.max_voxels:
            raise GeometryError(
                f"The header claims {shown} voxels, more than the limit of {self.max_voxels:,}. "
                "If that is right, raise max_voxels."
            )
        return count

    def choose(
        self, stacks: Sequence[Stack], counts: list[int], names: list[str], notes: list[str]
    ) -> Stack:
        """The one of `stacks` that `series` picks, or the only one that is no preview.

        `counts` are their numbers of images; one or two make a preview. `names` are for messages.
        """
        volumes = [place for place, count in enumerate(counts) if count > 2]
        if self.series is None and len(stacks) == 1:
            return stacks[0]
        if self.series is None and len(volumes) == 1:
            others = [name for place, name in enumerate(names) if place != volumes[0]]
            notes.append(f"Passed over {'; '.join(others[:5])}{'; ...' * (len(others) > 5)}.")
            return stacks[volumes[0]]
        if not _is_index(self.series, len(stacks)):
            listing = "; ".join(f"{place}: {name}" for place, name in enumerate(names[:40]))
            raise GeometryError(
                f"It holds {len(stacks)} series ({listing}); choose one with series."
            )
        return stacks[self.series or 0]


def _is_index(value: Any, count: int) -> bool:
    return isinstance(value, numbers.Integral) and 0 <= int(value) < count


@dataclass
class Scan:
    """The voxels of a file with their place in space, as a reader returns them."""

    #: The voxels, with the axes x, y and maybe z, and then any of channels or times.
    array: NDArray
    #: [world axes, spatial axes]: one voxel's step along each, as columns. NaN where unknown.
    axes: NDArray
    #: The centre of the first voxel.
    origin: NDArray | float = 0.0
    space: str | None = None  # the anatomical frame, such as "RAS"
    unit: str | None = None
    #: Why the header's spacing cannot be used. The scan is refused unless `spacing` is given.
    doubt: str | None = None
    #: The step along z, if the header has one although it counts no slices.
    depth: float | None = None
    #: False if the length of any step is a guess.
    has_spacing: bool = True
    notes: list[str] = field(default_factory=list)


def diagonal(spacing: Sequence[float] | NDArray) -> NDArray:
    """The `Scan.axes` of voxels with this spacing along the world's axes."""
    return np.diag(np.array(spacing, dtype=np.float64))


def unspaced(dim: int) -> NDArray:
    """The `Scan.axes` of a file that gives no spacing."""
    return diagonal([math.nan] * dim)


def settle(scan: Scan, request: Request) -> None:
    """Complete a scan in place: one value a voxel, and axes [d, d] with 1 for any unknown step."""
    _one_value(scan, request)
    dim, axes = scan.array.ndim, scan.axes
    origin = np.broadcast_to(scan.origin, len(axes))
    if dim == 2 and len(axes) > 2 and np.abs(axes[2:]).max() > 0:
        scan.notes.append("It is a 2D image placed in 3D space, and is read in its own plane.")
        axes, origin, scan.space = diagonal(np.linalg.norm(axes, axis=0)), np.zeros(2), None
    if len(axes) < dim or not np.isfinite(origin).all():
        raise GeometryError("The header is damaged: it does not place the voxels in space.")
    axes, scan.origin = axes[:dim].copy(), origin[:dim].astype(np.float64)
    steps = np.linalg.norm(axes, axis=0)
    # A spacing above 1e30 counts as infinite.
    if ((steps == 0) | (steps > 1e30)).any():
        scan.doubt = "Its header gives a spacing of zero or infinity"
    is_known = (steps > 0) & (steps <= 1e30)
    axes[:, ~is_known] = np.eye(dim)[:, ~is_known]
    if dim == 3 and is_known.tolist() == [True, True, False]:
        axes[:, 2] = _normal(axes)
    scan.axes, scan.has_spacing = axes, scan.has_spacing and bool(is_known.all())
    # The determinant of unit vectors is 1 if they are orthogonal, and 0 if they lie in a plane.
    if abs(np.linalg.det(axes / np.linalg.norm(axes, axis=0))) < 1e-3:
        raise GeometryError("The header is damaged: the directions of its axes lie in a plane.")


def _normal(axes: NDArray) -> NDArray:
    """The unit normal of the first two columns of `axes`."""
    normal = np.cross(axes[:, 0], axes[:, 1])
    return normal / max(np.linalg.norm(normal), 1e-300)


def _one_value(scan: Scan, request: Request) -> None:
    """Reduce the array to one value a voxel: pick a channel, or take the channels for slices."""
    dim, array = scan.axes.shape[1], scan.array
    spatial, others = array.shape[:dim], [n for n in array.shape[dim:] if n > 1]
    count, is_flat = math.prod(others), dim == 2 or spatial[2:] == (1,)
    if dim < 2:
        raise GeometryError(f"Voxels need 2 or 3 axes in space; the shape is {list(array.shape)}.")
    array = array.reshape(*spatial, count, order="F")
    if _is_index(request.channel, count) or (request.channel is None and count == 1):
        scan.array = array[..., request.channel or 0]
        return
    may_stack = is_flat and len(others) == 1 and request.channel is None
    if not may_stack or not (count > MOST_COLOURS or request.is_3d):
        other = ", or give three spacings if they are slices" * may_stack
        raise GeometryError(
            f"It has {count} channels or time steps of {' x '.join(map(str, spatial))} voxels; "
            f"choose one with channel (0 to {count - 1}){other}."
        )
    scan.notes.append(
        f"Its {count} channels or frames were taken for slices; channel would choose one of them."
    )
    scan.array = array.reshape(*spatial[:2], count, order="F")
    if dim == 2:
        axes = np.pad(scan.axes, ((0, 3 - len(scan.axes)), (0, 1)))
        axes[:, 2] = _normal(axes) * (scan.depth or math.nan)
        scan.origin = np.pad(np.broadcast_to(scan.origin, len(scan.axes)), (0, 3 - len(scan.axes)))
        scan.axes = axes


def rescaled(
    stored: NDArray, slope: float, intercept: float, request: Request, notes: list[str]
) -> NDArray:
    """slope * stored + intercept, as a header asks. Nearly whole labels are rounded."""
    if (slope, intercept) == (1, 0):
        return stored
    values = stored.astype(np.float32)
    values *= slope
    values += intercept
    # It may be a label map if every 97th voxel shows fewer than 300 distinct values.
    if stored.dtype.kind in "iu" and abs(slope) < 1 and len(np.unique(stored.flat[::97])) < 300:
        # Writers spread labels over the whole range of an integer, and they come back a little off.
        levels = np.unique(values)
        nearest = levels.round()
        # They may be off by half a stored step and the rounding of float32, but by 0.3 at most.
        slack = 0.51 * abs(slope) + 1e-6 * np.abs(levels).max()
        if np.abs(levels - nearest).max() <= min(slack, 0.3) and np.diff(nearest).all():
            return values.round(out=values)
    if request.label is not None:
        notes.append(
            f"Labels are the stored values times {slope:g} plus {intercept:g}, as the header asks."
        )
    return values
