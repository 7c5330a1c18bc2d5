"""Natural frequencies, and the shapes that go with them."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..fields.record import Record
from ..report import Report
from .elastic import ElasticSolution


class VibrationModes:
    """`frequencies` are in cycles per unit of time, and rise."""

    def __init__(self, frequencies: Tensor, records: list[Record], report: Report) -> None:
        self.frequencies, self._records, self.report = frequencies, records, report

    @cached_property
    def shapes(self) -> list[ElasticSolution]:
        """Each has unit modal mass, and its frequency in its report."""
        pairs = zip(self._records, self.frequencies.tolist(), strict=True)
        return [
            ElasticSolution(replace(record, report=replace(self.report, frequency=frequency)))
            for record, frequency in pairs
        ]

    def __repr__(self) -> str:
        return f"<VibrationModes at {', '.join(f'{x:.5g}' for x in self.frequencies.tolist())}>"
