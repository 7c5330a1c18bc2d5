"""What the command and a study report and write of a solution, or of a family of them."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from geometry_models.support.tensors import check_count, finite

from ..forms.dependence import parameters_of
from ..forms.regions import Region
from ..forms.weak_form import Problem
from ..io.formats import PAGE, SERIES, SOLUTION, suffix_of
from ..solutions.base import Solution, through
from ..solutions.modes import Modes
from ..solutions.separated import SeparatedSolution
from ..solutions.transient import TransientSolution
from .places import window
from .values import Scope, constant

KEYS = ("field", "window", "at", "probes", "frames")
Outcome = Solution | SeparatedSolution | Modes


def tagged(path: Path, tag: str) -> Path:
    suffix, safe = suffix_of(path), re.sub(r"[^\w-]+", "_", tag)
    return path.with_name(f"{path.name[: -len(suffix)]}-{safe}{suffix}")


class Output:
    """`at` chooses one of a family; `probes` are points; `frames` counts those of a series."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.field, self.window = table.get("field"), window(table.get("window"))
        if not isinstance(at := table.get("at", {}), dict):
            raise ValueError("at must be a table, as in {time = 10}.")
        self.at = {name: constant(value) for name, value in at.items()}
        self.probes = finite(table["probes"], "probes").double() if "probes" in table else None
        if self.probes is not None and self.probes.ndim != 2:
            raise ValueError("probes must be a list of points, each a list of coordinates.")
        self.frames = table.get("frames")
        if self.frames is not None:
            check_count(self.frames, "frames", 2, 10_000)

    def check(self, problem: Mapping[str, Any], paths: Iterable[Path]) -> None:
        """Before the work: whether the problem will have what is asked for."""
        ranges = {x[0]: x[1:] for x in Scope().with_parameters(problem.get("parameters", {}))[1]}
        if is_in_time := "duration" in problem:
            ranges = {"time": (0, constant(problem["duration"]))}
        if self.at and set(self.at) != set(ranges):
            raise ValueError(
                f"at needs a value for each of {', '.join(ranges)}, and no other."
                if ranges
                else "at goes with a duration or with parameters, and there are none."
            )
        for name, value in self.at.items():
            if not (low := ranges[name][0]) <= value <= (high := ranges[name][1]):
                raise ValueError(f"{name}={value:g} is out of the range, {low:g} to {high:g}.")
        for path in paths:
            if (suffix := suffix_of(path)) in SERIES and not is_in_time:
                raise ValueError(f"{suffix} holds a solution in time, and this is a steady one.")
            if ranges and not (is_in_time or self.at or suffix in SOLUTION):
                raise ValueError(f"{suffix} holds one solution; choose it with `at`.")

    def chosen(self, outcome: Solution | SeparatedSolution) -> Solution:
        if isinstance(outcome, SeparatedSolution):
            return outcome.at(**self.at or outcome._typical)
        self.check({}, [])
        return outcome

    def numbers(
        self, outcome: Solution | SeparatedSolution, places: dict[str, Region]
    ) -> dict[str, float]:
        one, found = self.chosen(outcome), {}
        if isinstance(outcome, SeparatedSolution):
            found = {f"at {name}": x for name, x in (self.at or outcome._typical).items()}
        found |= {**one._numbers(), **through(one, places)}
        if isinstance(outcome, TransientSolution):
            times, values = outcome._curves(None, None)
            found["peak"], found["peak_time"] = max(zip(values["max"], times, strict=True))
        return found if self.probes is None else found | one._probed(self.probes)

    def write(self, outcome: Outcome, path: Path) -> list[Path]:
        """Returns the files. Modes get one each, but share a page."""
        if not isinstance(outcome, Modes):
            self._write(outcome, path)
        elif suffix_of(path) == PAGE:
            outcome.export(path, window=self.window)
        else:
            shapes = enumerate(outcome.shapes, 1)
            return [y for k, x in shapes for y in self.write(x, tagged(path, f"mode{k}"))]
        return [path]

    def _write(self, outcome: Solution | SeparatedSolution, path: Path) -> None:
        suffix = suffix_of(path)
        if isinstance(outcome, TransientSolution) and (
            suffix in SERIES or (suffix in (".png", PAGE) and not self.at)
        ):
            times = None
            if self.frames and suffix in (".pvd", PAGE):
                times = torch.linspace(0, outcome.duration, self.frames, dtype=torch.float64)
            outcome.export(path, points=self.probes, times=times, window=self.window)
        elif isinstance(outcome, TransientSolution) and suffix not in SOLUTION:
            self.chosen(outcome).export(path, self.field, window=self.window)
        elif isinstance(outcome, SeparatedSolution) and not self.at:
            outcome.export(path)
        else:
            self.chosen(outcome).export(path, self.field, window=self.window)


def check_used(problem: Problem, table: Mapping[str, Any]) -> Problem:
    """A parameter that no formula names is a slip."""
    if names := set(table.get("parameters", ())):
        for name in names - {x.name for x in parameters_of(problem._weak_form().data)}:
            raise ValueError(f"No value uses the parameter {name}; put it in a formula.")
    return problem
