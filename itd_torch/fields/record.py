"""All that is known of a solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from geometry_models.solid import ScanFrame
from geometry_models.surfaces.surface import Surface

from ..report import Report
from .marks import Mark
from .sums import Sums


class Field(Protocol):
    """Points are [N, d] in the world, in float64 and on the device of `box`."""

    @property
    def box(self) -> Tensor: ...

    @property
    def resolution(self) -> tuple[int, ...]:
        """The cells of a uniform grid that would show it."""

    def values(self, points: Tensor) -> Tensor: ...

    def gradients(self, points: Tensor) -> Tensor: ...

    def contains(self, points: Tensor) -> Tensor: ...

    def on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u and a level, negative inside, on an even grid of box coordinates."""

    def facets(self) -> Surface | None:
        """The boundary, fine enough to show u on, if it is known more exactly than by `on`."""


class StressedField(Field, Protocol):
    """A displacement that keeps its stress."""

    def stresses(self, points: Tensor) -> Tensor:
        """[N, S], in Voigt's order."""

    def probes(self, count: int) -> Tensor:
        """About so many points of the surface."""


@dataclass
class Record:
    """What a discretisation hands to a solution, and what a file stores of it."""

    field: Field
    sums: Sums
    report: Report
    dtype: torch.dtype
    frame: ScanFrame | None
    #: The name under which its class of solution is stored.
    kind: str
    #: Whether any piece of the solid leads from one boundary condition to another.
    is_bridged: bool = True
    marks: Sequence[Mark] = ()
    #: Of a displacement: its `motions`, if they were found for a whole batch.
    motion: Sequence[float] | None = None
