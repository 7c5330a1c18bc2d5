"""The arrays that a study has written, as a torch `Dataset`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from geometry_models.support.files import PathLike

from ..io import arrays
from .records import LAST_COLUMNS, read_rows


class StudyDataset(Dataset[dict[str, Tensor]]):
    """The solved cases of a study whose `[output]` has a `grid`. Files are read as they are needed.

    folder: the study's output folder, which holds results.csv. It may have been moved.

    An item is a dict of tensors on the CPU. It has [C, *grid] for each field and for the boolean
    "mask"; the `spacing`, `origin` and `direction` of the cells; a shape's "code"; and each swept
    value and result that is a number in all cases, under the name of its column, or under
    "result_" and that name if a field has it too. `rows` has the table's row for each item. Cases
    that failed are left out.

        loader = torch.utils.data.DataLoader(itd.StudyDataset("results"), 16, num_workers=2)
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = Path(folder).resolve()
        rows, suffix = read_rows(self._folder)
        if suffix is None:
            raise ValueError(
                f"{folder}: the study wrote no arrays. Give its [output] a grid, as in "
                "grid = [64, 64, 64], and run it again."
            )
        # A case has several files if it has several modes.
        items = [(row, file) for row in rows for file in row["files"] if file.endswith(suffix)]
        if not items:
            raise ValueError(f"{folder}: no case has arrays. The table's messages may say why.")
        self.rows: list[dict[str, Any]] = [row for row, _ in items]
        self._files = [Path(file).name for _, file in items]
        self._columns = {
            name: column
            for name in self.rows[0]
            if name not in LAST_COLUMNS
            and (column := _numbers([row[name] for row in self.rows])) is not None
        }

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        stored = arrays.read(self._folder / self._files[index])
        for name, column in self._columns.items():
            stored[f"result_{name}" if name in stored else name] = column[index].clone()
        return stored


def _numbers(values: Sequence[Any]) -> Tensor | None:
    """[items] or [items, k] in float32, if the values are all numbers, or all lists of k."""
    lists = [x if isinstance(x, list) else [x] for x in values]
    are_numbers = all(isinstance(x, int | float) for entries in lists for x in entries)
    if not are_numbers or len({len(x) if isinstance(x, list) else None for x in values}) > 1:
        return None
    return torch.tensor(values, dtype=torch.float32, device="cpu")
