"""Natural frequencies, and the shapes that go with them."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from geometry_models.support.files import PathLike

from ..fields.record import Record
from ..output.formats import PAGE, suffix_of
from ..output.page.scenes import Frame, Scene, solution_scene
from ..report import Report
from .elastic import ElasticSolution
from .shown import Shown, save_page


class VibrationModes(Shown):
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

    def export(self, path: PathLike, *, window: Any = None) -> None:
        """Write an .html page of all modes. For other formats, export one of the `shapes`."""
        suffix_of(Path(path), (PAGE,))
        save_page(self._scene(window), path)

    def _scene(self, window: Any) -> Scene:
        rows = [(f"frequency {k}", f"{x:.6g}") for k, x in enumerate(self.frequencies.tolist(), 1)]
        frames = [
            Frame(": ".join(row), shape._in_window(window))
            for row, shape in zip(rows, self.shapes, strict=True)
        ]
        return solution_scene(frames, self.shapes[0]._record, rows + self.report._rows(), "mode")

    def __repr__(self) -> str:
        return f"<VibrationModes at {', '.join(f'{x:.5g}' for x in self.frequencies.tolist())}>"
