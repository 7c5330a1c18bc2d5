"""The results of eigenproblems: frequencies or load factors, and the shapes of their modes."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from geometry_models.support.files import PathLike

from ..fields.record import Record
from ..io import storage
from ..io.formats import PAGE, SOLUTION, suffix_of, tagged
from ..io.page.scenes import Frame, Scene, solution_scene
from ..report import Rows
from .base import class_of
from .result import Request, Summary, number_rows
from .shown import Shown, save_page


class Modes(Shown):
    """Rising values [k], such as frequencies, each with the record of its mode's shape."""

    #: The entry of a shape's report that holds its value, such as "frequency".
    _entry: ClassVar[str]
    #: The key under which the command's JSON lists all the values, such as "frequencies".
    _plural: ClassVar[str]

    def __init__(self, values: Tensor, records: list[Record]) -> None:
        self._values, self._records, self.report = values, records, records[0].report

    @cached_property
    def shapes(self) -> list[Any]:
        """An `ElasticSolution` for each mode, whose report has its frequency or load factor."""
        entries: list[Any] = [{self._entry: value} for value in self._values.tolist()]
        return [
            class_of(record)(replace(record, report=replace(self.report, **entry)))
            for record, entry in zip(self._records, entries, strict=True)
        ]

    def save(self, path: PathLike) -> None:
        """Write all modes to the one file that `itd_torch.load` reads."""
        storage.save([shape._record for shape in self.shapes], path)

    def export(self, path: PathLike, *, window: Any = None) -> None:
        """Write all modes, as an .html page or as .itd. For other formats, export one of the
        `shapes`. `window`, a lower and an upper corner, keeps a page to a part of the solid."""
        if suffix_of(Path(path), (PAGE, *SOLUTION)) == PAGE:
            save_page(self._scene(window), path)
        else:
            self.save(path)

    def _summary(self, request: Request) -> Summary:
        return Summary(
            data={**self.report.to_dict(), self._plural: self._values.tolist()},
            rows=self._rows() + self.report._rows(),
            columns=self._numbers() | self.report._columns(),
        )

    def _write(self, path: Path, request: Request) -> list[Path]:
        """The modes share a page. In any other format each has a file, which ends in -modeN."""
        if suffix_of(path) == PAGE:
            self.export(path, window=request.window)
            return [path]
        return [
            file
            for number, shape in enumerate(self.shapes, 1)
            for file in shape._write(tagged(path, f"mode{number}"), request)
        ]

    def _numbers(self) -> dict[str, float]:
        """The values, under names such as "frequency_1"."""
        return {f"{self._entry}_{k}": x for k, x in enumerate(self._values.tolist(), 1)}

    def _rows(self) -> Rows:
        """The values as lines of a table, under names such as "load factor 1"."""
        return number_rows({name.replace("_", " "): x for name, x in self._numbers().items()})

    def _scene(self, window: Any) -> Scene:
        rows = self._rows()
        frames = [
            Frame(": ".join(row), shape._in_window(window))
            for row, shape in zip(rows, self.shapes, strict=True)
        ]
        return solution_scene(frames, self.shapes[0]._record, rows + self.report._rows(), "mode")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {', '.join(f'{x:.5g}' for x in self._values.tolist())}>"


class VibrationModes(Modes):
    """What `vibration_modes` gives: `frequencies`, `shapes` of unit modal mass, and a `report`."""

    _entry, _plural = "frequency", "frequencies"

    @property
    def frequencies(self) -> Tensor:
        """[k], rising, in cycles per unit of time."""
        return self._values


class BucklingModes(Modes):
    """What `buckling_modes` gives: `factors`, `shapes` whose largest displacement is 1, and a
    `report`."""

    _entry, _plural = "load_factor", "factors"

    @property
    def factors(self) -> Tensor:
        """[k], positive and rising: the multiples of all loads at which the solid buckles."""
        return self._values


def modes_of(shapes: list[Record]) -> Modes:
    """Modes from their stored shapes. The entry that their reports fill tells the class."""
    first = shapes[0]
    kind = next(x for x in Modes.__subclasses__() if getattr(first.report, x._entry) is not None)
    values = first.field.box.new_tensor([getattr(x.report, kind._entry) for x in shapes])
    report = replace(first.report, frequency=None, load_factor=None)
    return kind(values.to(first.dtype), [replace(x, report=report) for x in shapes])
