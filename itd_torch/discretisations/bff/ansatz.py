"""The known parts of the trial function u = Phi v + g.

From a level set s that is negative in the solid, the body-fitted function is

    Phi = 1 - exp(s / beta) in the solid, and 0 elsewhere,

unless the user gives one. The paper takes any smooth extension g of the boundary data. Here it is

    g = (1 - Phi) data + offset,

so the data matter only within a few beta of the boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.tensors import clamped

from ...fields.grid import Grid, Sampled
from ...linalg.lowrank.arrays import Rows
from ..bases import Line

#: Evaluates a sampled field at the caller's points or nodes, whatever their arrangement.
Evaluate = Callable[[Sampled], Tensor]


@dataclass
class Ansatz:
    """All that u is made of, but for the coefficients of v."""

    grid: Grid
    #: The basis of v along each axis.
    lines: list[Line]
    #: The level set s, in the grid's units.
    level: Sampled
    #: The width of the layer in which Phi rises, in the grid's units.
    beta: float | None = None
    #: The user's own Phi. With neither this nor `beta`, as in some files of release 1, Phi is 1.
    custom: Sampled | None = None
    #: The boundary values less the offset, or None if they are one number.
    data: Sampled | None = None
    #: A constant that is kept out of v, so that accuracy does not depend on where u has its zero.
    offset: Tensor | float = 0.0

    def rows(self, axes: Sequence[Tensor]) -> list[Rows]:
        """The values of the basis functions, at box coordinates [N] for each axis."""
        return [line.rows(x) for line, x in zip(self.lines, axes, strict=True)]

    def phi(self, level: Tensor, evaluate: Evaluate, reach: float = 0.0) -> Tensor:
        """Phi where the level set has these values.

        With a `reach`, Phi goes on smoothly, and negative, up to that level past the boundary.
        """
        if self.custom is not None:
            return evaluate(self.custom) * (level < reach)
        if self.beta is None:
            return torch.ones_like(level)
        if reach:
            exponent = level.clamp_max(min(reach, self.beta)) / self.beta
            return -torch.expm1(exponent) * (level < reach)
        return 1 - (clamped(level, high=0) * (1 / self.beta)).exp_()

    def combine(self, v: Tensor, evaluate: Evaluate, reach: float = 0.0) -> Tensor:
        """u, from the values of v at the points where `evaluate` works."""
        phi = self.phi(evaluate(self.level).to(v.dtype), evaluate, reach)
        if self.data is None:
            return phi * v + self.offset
        return phi * v + (1 - phi) * evaluate(self.data) + self.offset
