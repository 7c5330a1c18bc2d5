"""What the command and a study can ask of any result: its numbers, and its files.

They state a `Request`, and the result answers for itself. So neither of them knows the kinds of
result, and a new kind needs only the two methods of `Result`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from geometry_models import Geometry

from ..forms.regions import Region
from ..report import Report, Rows


@dataclass(frozen=True)
class Request:
    """What the user asks for. A result ignores the entries that do not apply to it."""

    #: The names of the fields to write; None for those that the format holds by default.
    fields: list[str] | None
    #: The cells of a file of arrays: along each axis, one number for all, or None for its default.
    grid: int | list[int] | None
    #: The value that such a file has outside the solid.
    outside: float
    #: Files show only the part of the solid within the bounds of this geometry.
    window: Geometry | None
    #: The time, or the value of each parameter, that chooses one solution of a family.
    at: dict[str, float]
    #: [N, d]: points at which u is reported.
    probes: Tensor | None
    #: The number of instants that a series or a page shows of a solution in time.
    frames: int | None
    #: The parts of the boundary whose flux or reaction is reported, by the user's words for them.
    places: dict[str, Region]


class Summary(NamedTuple):
    """The numbers of a result and its report, in the three forms in which they are shown."""

    #: What the command prints with --json.
    data: dict[str, Any]
    #: What the command prints without it.
    rows: Rows
    #: What a study enters in its table, by the name of the column.
    columns: dict[str, Any]


class Result(ABC):
    """The outcome of any analysis."""

    @abstractmethod
    def _summary(self, request: Request) -> Summary:
        """Its numbers, with those that the request asks for."""

    @abstractmethod
    def _write(self, path: Path, request: Request) -> list[Path]:
        """Write it in the format that the extension names. Returns the files that were written."""


def number_rows(numbers: dict[str, float]) -> Rows:
    """The numbers as lines of a table, with six digits each."""
    return [(name, f"{value:.6g}") for name, value in numbers.items()]


def summarise(numbers: dict[str, float], report: Report) -> Summary:
    """The summary that shows the numbers under the same names in all three forms."""
    return Summary(
        data=report.to_dict() | numbers,
        rows=number_rows(numbers) + report._rows(),
        columns=numbers | report._columns(),
    )
