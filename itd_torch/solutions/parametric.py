"""The result of one solve that serves for whole ranges of parameters."""

from typing import Any

import torch

from ..fields.ranges import Ranges
from .base import Solution
from .separated import SeparatedSolution


class ParametricSolution(SeparatedSolution):
    """What `solve` gives for a problem that holds `Parameter`s: a solution for all their values.

    `at` chooses one, at the cost of a small dense system. It also has `bounds`, `report` and
    `save`.

        k = itd.Parameter("k", 0.5, 8)
        u = itd.solve(itd.Poisson(ball, source=1, conductivity=k)).at(k=2)
    """

    @property
    def _ranges(self) -> Ranges:
        """The small system that gives the modes' weights for any values of the parameters."""
        assert isinstance(self._separated.axis, Ranges)
        return self._separated.axis

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The low and the high end of each parameter's range, by its name."""
        pairs = zip(self._ranges.names, self._ranges.ends.tolist(), strict=True)
        return {name: (low, high) for name, (low, high) in pairs}

    @property
    def _typical(self) -> dict[str, float]:
        """The middle of each range."""
        return {name: (low + high) / 2 for name, (low, high) in self.parameters.items()}

    def at(self, /, **values: Any) -> Solution:
        """The solution for a value of each parameter. Each may be a tensor with a gradient."""
        if set(values) != set(parameters := self.parameters):
            raise ValueError(
                f"at needs a value for each of {', '.join(parameters)}, and no other; it was "
                f"given {', '.join(values) or 'none'}."
            )
        point = torch.cat(
            [self._one(values[name], name, *ends) for name, ends in parameters.items()]
        )
        return self._at(self._ranges.weights(point[None])[0], [])
