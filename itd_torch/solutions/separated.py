"""What the solutions in time and over parameters share.

Each is a family of fields in separated form, u(x, s) = sum over j of w_j(s) U_j(x). The U_j are
modes in space, and their weights w_j depend on s, which is the time or the parameters' values.
"""

import copy
from abc import abstractmethod
from pathlib import Path
from typing import Any

from torch import Tensor

from geometry_models.support.files import PathLike
from geometry_models.support.tensors import finite

from ..discretisations.cut import Separated
from ..io import storage
from ..io.formats import SOLUTION, holds_solution, suffix_of
from ..io.page.scenes import Scene
from .base import Solution, class_of
from .result import Request, Summary, summarise
from .shown import Shown

#: A value may exceed its range by this relative amount, since float32 rounds the range's ends.
_ROUNDING = 1e-6


class SeparatedSolution(Shown):
    """A family of solutions. `at` chooses one of them, as an ordinary `Solution`."""

    def __init__(self, separated: Separated) -> None:
        self._separated, self.report = separated, separated.sample.report

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the corners of a box that holds the solid."""
        return self._separated.field.box.detach().clone()

    @property
    @abstractmethod
    def _typical(self) -> dict[str, float]:
        """The arguments of `at` that are used if the user names none."""

    @abstractmethod
    def at(self, **values: Any) -> Solution:
        """The one solution for these values."""

    def _at(self, weights: Tensor, warnings: list[str]) -> Solution:
        """The solution whose modes have these weights [J], with more warnings in its report."""
        report = copy.deepcopy(self.report)
        report.warnings += warnings
        record = self._separated.record(weights, report)
        report.balance = record.sums.balance()
        return class_of(record)._solved(record)

    def _within(self, value: Any, name: str, low: float, high: float) -> Tensor:
        """The values as a tensor, checked against the range and clamped to it. Clamping leaves
        their gradient as it is."""
        values = finite(value, name).to(self._separated.field.box)
        slack = _ROUNDING * min(high - low, max(abs(low), abs(high)))
        lowest = low - (_ROUNDING * low if low > 0 else slack)
        if len(beyond := values[(values < lowest) | (values > high + slack)]):
            raise ValueError(
                f"{name}={beyond[0].item():g} is out of the range that was solved for, {low:g} to "
                f"{high:g}. Solve again with a wider one."
            )
        return values + (values.clamp(low, high) - values).detach()

    def _one(self, value: Any, name: str, low: float, high: float) -> Tensor:
        """[1]: as `_within`, for what must be a single number."""
        if (values := self._within(value, name, low, high)).numel() != 1:
            raise ValueError(f"{name} must be one number, and has {values.numel()}.")
        return values.reshape(1)

    def _unchosen_error(self) -> ValueError:
        """The error for asking the family what only one of its solutions has."""
        example = ", ".join(f"{name}={value:g}" for name, value in self._typical.items())
        return ValueError(
            f"This is a family of solutions. Choose one first, as in u.at({example})."
        )

    def __call__(self, points: Any) -> Tensor:
        raise self._unchosen_error()

    def _scene(self, window: Any) -> Scene:
        raise self._unchosen_error()

    def save(self, path: PathLike) -> None:
        """Write the one file that `itd_torch.load` reads."""
        storage.save(self._separated, path)

    def export(self, path: PathLike) -> None:
        """Write .itd, as `save` does. For a field's formats, choose a solution with `at`."""
        if suffix_of(Path(path)) not in SOLUTION:
            raise self._unchosen_error()
        self.save(path)

    def _numbers(self) -> dict[str, float]:
        """The numbers that belong to the whole family, whichever solution is chosen."""
        return {}

    def _summary(self, request: Request) -> Summary:
        choice = request.at or self._typical
        chosen = self.at(**choice)
        numbers = {
            **{f"at {name}": value for name, value in choice.items()},
            **chosen._numbers(),
            **chosen._at_places(request.places),
            **self._numbers(),
            **chosen._probed(request.probes),
        }
        return summarise(numbers, chosen.report)

    def _write(self, path: Path, request: Request) -> list[Path]:
        if request.at:
            return self.at(**request.at)._write(path, request)
        if not holds_solution(suffix_of(path), request.grid):
            raise self._unchosen_error()
        self.save(path)
        return [path]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.report.modes} modes>"
