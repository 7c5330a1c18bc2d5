"""The known parts of u = Phi v + g."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.tensors import clamped

from ...fields.grid import Grid, Sampled
from ..bases import Line

#: Evaluates a sampled field wherever the caller works.
Evaluate = Callable[[Sampled], Tensor]


@dataclass
class Ansatz:
    """u = Phi v + (1 - Phi) data + offset. With neither `beta` nor `custom`, Phi is 1."""

    grid: Grid
    lines: list[Line]
    level: Sampled  # in the grid's units
    beta: float | None = None
    custom: Sampled | None = None
    data: Sampled | None = None
    #: Taken out of v, so that accuracy does not depend on where the scale of u begins.
    offset: Tensor | float = 0.0

    def phi(self, level: Tensor, evaluate: Evaluate, reach: float = 0.0) -> Tensor:
        """The body-fitted function. It turns negative for `reach` past the boundary."""
        if self.custom is not None:
            return evaluate(self.custom) * (level < reach)
        if self.beta is None:
            return torch.ones_like(level)
        if reach:
            return -torch.expm1(level.clamp_max(min(reach, self.beta)) / self.beta) * (
                level < reach
            )
        return 1 - (clamped(level, high=0) * (1 / self.beta)).exp_()

    def combine(self, v: Tensor, evaluate: Evaluate, reach: float = 0.0) -> Tensor:
        phi = self.phi(evaluate(self.level).to(v.dtype), evaluate, reach)
        if self.data is None:
            return phi * v + self.offset
        return phi * v + (1 - phi) * evaluate(self.data) + self.offset
