"""Lattices for additive manufacturing: minimal surfaces, struts, and tilings of any cell.

Sheets and struts are where the distance from a periodic skeleton is below half the thickness.
"""

import copy
import itertools
import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..core.geometry import Geometry, corners
from ..support.errors import GeometryError
from ..support.tensors import FLUSH, PointFunction, call_on_points, finite, per_axis
from .implicit import Implicit
from .shapes import Box


class Lattice(Implicit):
    """A solid that repeats one cell, from the lower corner of its box on."""

    #: [d]: the cell's length along each axis.
    period: Tensor

    @property
    def _grading(self) -> PointFunction | None:
        """The thickness as a function of points, or None if all cells are alike."""
        return None

    @abstractmethod
    def _first_cell(self, thickness: Tensor | None) -> Geometry:
        """The cell at the lower corner. A graded lattice's gets this uniform `thickness`."""


class _Thickened(Lattice):
    """A periodic skeleton in a box, thickened by a number or by a function of the points."""

    def __init__(self, lower: Any, upper: Any, *, period: Any, thickness: Any) -> None:
        super().__init__(self._signed, lower, upper)
        if self.dim != 3:
            raise GeometryError(
                f"{type(self).__name__} is a 3D lattice; give corners with x, y, z."
            )
        self.period = per_axis(period, 3, "period")
        self.thickness: Tensor | PointFunction = (
            thickness if callable(thickness) else finite(thickness, "thickness")
        )
        if not (self.period > 0).all():
            raise GeometryError(f"period must be positive, not {period!r}.")
        if isinstance(self.thickness, Tensor) and (
            self.thickness.numel() != 1 or not self.thickness > 0
        ):
            raise GeometryError(
                f"thickness must be a positive number or a function: {thickness!r}."
            )

    @abstractmethod
    def _to_skeleton(self, offsets: Tensor, period: Tensor) -> Tensor:
        """[N]: the distance to the skeleton, at `offsets` [N, 3] from the lower corner."""

    @property
    def _grading(self) -> PointFunction | None:
        return None if isinstance(self.thickness, Tensor) else self.thickness

    def _first_cell(self, thickness: Tensor | None) -> Geometry:
        cell, lower = copy.copy(self), self.bounds[0]
        cell.thickness = self.thickness if thickness is None else thickness
        return Implicit(cell._signed, *corners(lower, lower + self.period.cpu()))

    def _signed(self, points: Tensor) -> Tensor:
        if isinstance(self.thickness, Tensor):
            thickness = self.thickness.to(points)
        else:
            thickness = call_on_points(self.thickness, points, "thickness")
        offsets = points - self._box.lower.to(points)
        return self._to_skeleton(offsets, self.period.to(points)) - thickness / 2


def _to_zero_set(value: Tensor, gradient: Tensor, wave: Tensor) -> Tensor:
    """[N]: the distance to the surface f = 0, to first order: |f| / |grad f|.

    `value` [N] is f, `gradient` [N, 3] its derivatives by the phases, and `wave` [3] the wave
    numbers. A term in f^2 under the root keeps the result finite where the gradient vanishes.
    """
    steepness = (gradient * wave).square().sum(1) + 0.5 * (value * wave.mean()) ** 2
    return value.abs() * steepness.rsqrt()


class Gyroid(_Thickened):
    """A sheet about the gyroid sin x cos y + sin y cos z + sin z cos x = 0, cut off at a box.

    lower, upper: [3], the corners of the box. The phases x, y, z are zero at `lower`.
    period: the length of a cell, one number or [3].
    thickness: the wall's, in the same unit, to first order in thickness / period. A function from
        points [N, 3] to [N] grades it.

    Numbers may be tensors that require gradients.

    >>> sheet = gm.Gyroid([0, 0, 0], [4, 4, 4], period=1, thickness=0.2)
    >>> (sheet([[1, 1, 1], [1.125, 1.125, 1.125]]) < 0).tolist()
    [True, False]
    >>> graded = gm.Gyroid([0, 0, 0], [4, 4, 4], period=1, thickness=lambda p: 0.1 + p[:, 2] / 20)
    """

    def _to_skeleton(self, offsets: Tensor, period: Tensor) -> Tensor:
        wave = 2 * math.pi / period
        sin, cos = (offsets * wave).sin(), (offsets * wave).cos()
        following = cos.roll(-1, 1)
        return _to_zero_set((sin * following).sum(1), cos * following - sin.roll(1, 1) * sin, wave)


class SchwarzP(_Thickened):
    """A sheet about the Schwarz P surface cos x + cos y + cos z = 0, cut off at a box.

    lower, upper: [3], the corners of the box. The phases x, y, z are zero at `lower`.
    period: the length of a cell, one number or [3].
    thickness: the wall's, in the same unit, to first order in thickness / period. A function from
        points [N, 3] to [N] grades it.

    Numbers may be tensors that require gradients.

    >>> sheet = gm.SchwarzP([0, 0, 0], [4, 4, 4], period=1, thickness=0.2)
    >>> (sheet([[0.25, 0.25, 0.25], [0.5, 0.5, 0.5]]) < 0).tolist()
    [True, False]
    """

    def _to_skeleton(self, offsets: Tensor, period: Tensor) -> Tensor:
        wave = 2 * math.pi / period
        return _to_zero_set((offsets * wave).cos().sum(1), (offsets * wave).sin(), wave)


#: The centres of a cell's faces, where its centre is (0, 0, 0) and its corner (1, 1, 1).
_FACES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
#: The two ends of each strut in that octant of the cell. The other octants are mirror images.
_STRUTS = {
    "cubic": [((0, 0, 0), face) for face in _FACES],
    "bcc": [((0, 0, 0), (1, 1, 1))],
    "octet": [*((face, (1, 1, 1)) for face in _FACES), *itertools.combinations(_FACES, 2)],
}


class StrutLattice(_Thickened):
    """A lattice of round struts, cut off at a box.

    lower, upper: [3], the corners of the box. The first cell begins at `lower`.
    period: the length of a cell, one number or [3].
    thickness: the struts' diameter, in the same unit. A function from points [N, 3] to [N] grades
        it.
    cell: "cubic" joins each cell's centre to the centres of its faces, and "bcc" to its corners.
        "octet" joins the centres of the faces to the corners and to each other.

    Numbers may be tensors that require gradients.

    >>> bcc = gm.StrutLattice([0, 0, 0], [4, 4, 4], period=1, thickness=0.2, cell="bcc")
    >>> bcc([[0.5, 0.5, 0.5]]).tolist()
    [-0.1]
    """

    def __init__(
        self, lower: Any, upper: Any, *, period: Any, thickness: Any, cell: str = "cubic"
    ) -> None:
        if cell not in _STRUTS:
            raise GeometryError(f"cell must be one of {', '.join(_STRUTS)}, not {cell!r}.")
        super().__init__(lower, upper, period=period, thickness=thickness)
        self.cell = cell

    def _to_skeleton(self, offsets: Tensor, period: Tensor) -> Tensor:
        folded = (offsets.remainder(period) - period / 2).abs()
        distances = []
        for start, end in offsets.new_tensor(_STRUTS[self.cell]) * period / 2:
            strut, relative = end - start, folded - start
            foot = (relative @ strut / (strut @ strut)).clamp(0, 1)
            distances.append((relative - foot[:, None] * strut).norm(dim=1))
        return torch.stack(distances).amin(0)


class Tiled(Lattice):
    """Copies of any geometry, side by side on a regular grid. The first stays where it is.

    cell: the geometry to repeat, in 2D or 3D.
    counts: the number of copies along each axis, one whole number or [d].
    box: [2, d], the lower and upper corner of one period, in the cell's units. The default is the
        cell's bounds. What lies outside it is cut off.

    >>> cell = gm.Box([0, 0], [1, 1]) - gm.Sphere([0.5, 0.5], 0.25)
    >>> sieve = gm.Tiled(cell, [3, 2])
    >>> sieve.bounds.tolist(), sieve([[2.5, 1.5]]).tolist()
    ([[0.0, 0.0], [3.0, 2.0]], [0.25])
    """

    def __init__(self, cell: Geometry, counts: Any, *, box: Any = None) -> None:
        if not isinstance(cell, Geometry):
            raise GeometryError(f"Tiled needs a geometry as its cell, not {cell!r:.60}.")
        repeats = per_axis(counts, cell.dim, "counts").cpu()
        if ((repeats < 1) | (repeats != repeats.round())).any():
            raise GeometryError(f"counts must be whole numbers of at least 1, not {counts!r}.")
        tile = cell.bounds if box is None else finite(box, "box").cpu()
        if tile.shape != (2, cell.dim):
            raise GeometryError(f"box must be a lower and an upper corner in {cell.dim}D.")
        self.period, self._tile, self._original = tile[1] - tile[0], tile, cell
        super().__init__(self._signed, tile[0], tile[0] + repeats * self.period)
        # Faces at which a cell meets its neighbour are no boundary.
        self._cell = cell._within(tile)
        self._is_costly, self._units = cell._is_costly, cell.units

    def _first_cell(self, thickness: Tensor | None) -> Geometry:
        lower, upper = (self._original.bounds - self._tile).detach() / self.period.detach()
        fits = lower.min() > -FLUSH and upper.max() < FLUSH
        return self._original if fits else self._original & Box(*self._tile)

    def _signed(self, points: Tensor) -> Tensor:
        lower, period = self._box.lower.to(points), self.period.to(points)
        last = ((self._box.upper.to(points) - lower) / period).round() - 1
        index = torch.minimum(((points - lower) / period).floor(), last)
        return self._cell._level(points - index * period)
