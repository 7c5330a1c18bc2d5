"""What the solutions over time and over parameters share."""

import copy
from abc import abstractmethod
from pathlib import Path
from typing import Any

from torch import Tensor

from geometry_models.support.files import PathLike
from geometry_models.support.tensors import finite

from ..discretisations.cut import Separated
from ..io import storage
from ..io.formats import SOLUTION, suffix_of
from ..io.page.scenes import Scene
from .base import Solution, class_of
from .shown import Shown


class SeparatedSolution(Shown):
    """Modes in space times functions of something else. `at` gives an ordinary `Solution`."""

    def __init__(self, separated: Separated) -> None:
        self._separated, self.report = separated, separated.sample.report

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the corners of a box that holds the solid."""
        return self._separated.field.box.detach().clone()

    @property
    @abstractmethod
    def _typical(self) -> dict[str, float]:
        """Arguments of `at`, for where none are named."""

    @abstractmethod
    def at(self, **values: Any) -> Solution: ...

    def _at(self, weights: Tensor, warnings: list[str]) -> Solution:
        report = copy.deepcopy(self.report)
        report.warnings += warnings
        record = self._separated.record(weights, report)
        report.balance = record.sums.balance()
        return class_of(record)._solved(record)

    def _within(self, value: Any, name: str, low: float, high: float) -> Tensor:
        found = finite(value, name).to(self._separated.field.box)
        slack = 1e-6 * min(high - low, max(abs(low), abs(high)))  # for the rounding of float32
        lowest = low - (1e-6 * low if low > 0 else slack)
        if len(beyond := found[(found < lowest) | (found > high + slack)]):
            raise ValueError(
                f"{name}={beyond[0].item():g} is out of the range that was solved for, {low:g} to "
                f"{high:g}. Solve again with a wider one."
            )
        return found + (found.clamp(low, high) - found).detach()

    def _one(self, value: Any, name: str, low: float, high: float) -> Tensor:
        if (found := self._within(value, name, low, high)).numel() != 1:
            raise ValueError(f"{name} must be one number, and has {found.numel()}.")
        return found.reshape(1)

    def _choose(self) -> ValueError:
        example = ", ".join(f"{name}={value:g}" for name, value in self._typical.items())
        return ValueError(
            f"This is a family of solutions. Choose one first, as in u.at({example})."
        )

    def __call__(self, points: Any) -> Tensor:
        raise self._choose()

    def _scene(self, window: Any) -> Scene:
        raise self._choose()

    def save(self, path: PathLike) -> None:
        """Write the one file that `itd_torch.load` reads."""
        storage.save(self._separated, path)

    def export(self, path: PathLike) -> None:
        """Write .itd, as `save` does. For a field's formats, choose a solution with `at`."""
        if suffix_of(Path(path)) not in SOLUTION:
            raise self._choose()
        self.save(path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.report.modes} modes>"
