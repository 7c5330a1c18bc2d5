"""Tests of a sample, as results that the command and a study can report.

Each function runs the public function of the same test, with its arguments, and names the numbers.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from geometry_models import Geometry

from ..api.compression import compression_test
from ..api.conductivity import effective_conductivity
from ..api.stiffness import effective_stiffness
from ..report import Report
from ..solutions.base import Solution
from ..solutions.result import Request, Result, Summary, number_rows, summarise


@dataclass
class SampleResult(Result):
    """The numbers of a test, and the field that they come from, if it has one."""

    summary: Summary
    solution: Solution | None = None

    def _summary(self, request: Request) -> Summary:
        """A study lists the field's own numbers and its report after those of the test."""
        of_field = self.solution._summary(request).columns if self.solution else {}
        return self.summary._replace(columns=self.summary.columns | of_field)

    def _write(self, path: Path, request: Request) -> list[Path]:
        return self.solution._write(path, request) if self.solution else []


def conductivity(geometry: Geometry, **arguments: Any) -> SampleResult:
    """The effective conductivity along one axis; or, of a periodic sample, the whole tensor."""
    test = effective_conductivity(geometry, **arguments)
    fraction = {"volume_fraction": test.volume_fraction}
    columns: dict[str, Any] = {"conductivity": test.value, "tortuosity": test.tortuosity} | fraction
    if test.tensor is not None and test.report is not None:
        summary = _with_tensor(fraction, "k", test.tensor, test.report)
        return SampleResult(summary._replace(columns=columns | summary.columns))
    numbers = {"value": test.value, "tortuosity": test.tortuosity} | fraction
    text = ", ".join(f"{name.replace('_', ' ')} {value:.5g}" for name, value in numbers.items())
    if test.solution is None:
        columns["message"] = "The solid does not reach both ends."
        warnings = [
            f"The solid does not reach both ends of axis {test.axis}, so there is no field to "
            "write."
        ]
    else:
        text += f", error estimate {test.solution.report.error_estimate:.1e}"
        warnings = test.solution.report.warnings
    summary = Summary(
        data={"axis": test.axis, **numbers, "report": test.report and test.report.to_dict()},
        rows=[(f"axis {test.axis}", text), *(("warning", warning) for warning in warnings)],
        columns=columns,
    )
    return SampleResult(summary, test.solution)


def stiffness(geometry: Geometry, **arguments: Any) -> SampleResult:
    """The effective stiffness of one period."""
    test = effective_stiffness(geometry, **arguments)
    numbers = {f"young_{axis}": x for axis, x in zip("xyz", test.young.tolist(), strict=False)}
    numbers["volume_fraction"] = test.volume_fraction
    return SampleResult(_with_tensor(numbers, "C", test.tensor, test.report))


def compression(geometry: Geometry, **arguments: Any) -> SampleResult:
    """A compression test, by default along the last axis."""
    test = compression_test(geometry, **{"axis": geometry.dim - 1, **arguments})
    numbers: dict[str, Any] = {
        name: getattr(test, name) for name in ("reaction", "stiffness", "modulus", "failure_load")
    }
    if test.solution is not None:
        summary = summarise(numbers, test.solution.report)
        return SampleResult(summary._replace(columns=numbers), test.solution)
    warning = test.report.warnings[0]
    return SampleResult(
        Summary(
            data=numbers | {"warnings": [warning]},
            rows=[*number_rows(numbers), ("warning", warning)],
            columns=numbers | {"message": warning},
        )
    )


def _with_tensor(numbers: dict[str, float], letter: str, tensor: Tensor, report: Report) -> Summary:
    """The summary of some numbers and a symmetric matrix. The command prints the whole matrix, and
    a study lists its upper triangle, as C11, C12 and so on if the `letter` is C."""
    matrix, plain = tensor.tolist(), summarise(numbers, report)
    lines = [" ".join(f"{x:12.6g}" for x in row) for row in matrix]
    upper = itertools.combinations_with_replacement(range(len(matrix)), 2)
    entries = {f"{letter}{i + 1}{j + 1}": matrix[i][j] for i, j in upper}
    return Summary(
        data=report.to_dict() | {"tensor": matrix} | numbers,
        rows=[("" if k else "tensor", line) for k, line in enumerate(lines)] + plain.rows,
        columns=numbers | entries | plain.columns,
    )
