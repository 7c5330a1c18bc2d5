"""What a discretisation hands over when it is done: a field to evaluate, and its totals."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from geometry_models.solid import ScanFrame
from geometry_models.surfaces.surface import Surface

from ..forms.quantities import Quantity
from ..report import Report
from .marks import Mark
from .sums import Sums


class Field(Protocol):
    """A solved field.

    Points are [N, d] in the geometry's frame, in float64 and on the device of `box`. A field
    whose `on` is a tensor product, and gives just what `values` and `contains` do, may say so with
    an attribute `is_separable`.
    """

    @property
    def box(self) -> Tensor:
        """[2, d]: the corners of a box that holds the solid."""

    @property
    def resolution(self) -> tuple[int, ...]:
        """The cells of a uniform grid that would show it."""

    def values(self, points: Tensor) -> Tensor:
        """[N], or [N, m] for a field of m components."""

    def gradients(self, points: Tensor) -> Tensor:
        """[N, d], or [N, m, d]."""

    def contains(self, points: Tensor) -> Tensor:
        """[N]: whether each point is in the solid."""

    def distances(self, points: Tensor) -> Tensor:
        """[N]: about how far each point of the box is from the surface, negative inside."""

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u, and a level function that is negative in the solid, on an even grid.

        `axes` are the grid's coordinates along each axis, from 0 to 1 across `box`.
        """

    def facets(self) -> Surface | None:
        """The boundary, fine enough to show u on, if it is known more exactly than by `on`."""


class StressedField(Field, Protocol):
    """A displacement that keeps its stress."""

    def stresses(self, points: Tensor) -> Tensor:
        """[N, S], in Voigt's order."""

    def probes(self, count: int) -> Tensor:
        """About `count` points [n, d] of the surface."""


@dataclass
class Record:
    """What a discretisation hands to a solution, and what a file stores of it."""

    field: Field
    sums: Sums
    report: Report
    #: The dtype in which the user gets results.
    dtype: torch.dtype
    #: Where the voxels lie, if the geometry was a scan.
    frame: ScanFrame | None
    #: The name under which its class of solution is stored.
    kind: str
    #: Whether any piece of the solid leads from one boundary condition to another.
    is_bridged: bool = True
    marks: Sequence[Mark] = ()
    #: The `motions` of a displacement, if they were found for a whole batch at once.
    motion: Sequence[float] | None = None
    #: Those of the problem's data that can be shown beside u, such as "modulus". They may be
    #: the user's functions, so a file or a pickle keeps only their names, with None.
    data: Mapping[str, Quantity | None] = dataclasses.field(default_factory=dict)
    #: On cut cells, by depth, the cells [n, d] that had been split one refinement before `tol` was
    #: met. A solve that starts from this one begins there. Files lack them.
    splits: Sequence[Tensor] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"data": dict.fromkeys(self.data)}
