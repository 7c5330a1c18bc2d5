"""Reading a table of (x, y) rows, as spreadsheets and loggers save it.

The delimiter is whichever gives the most lines of numbers. A decimal comma is read, but a file in
which a mark could also part the thousands is refused, since a guess might be off by 1000.
"""

import csv
import io
import math
import re
from pathlib import Path

from geometry_models.readers.text import NUMBER
from geometry_models.support.files import decode_text

#: The (x, y) of each row.
Rows = tuple[tuple[float, float], ...]
#: The characters that may part the columns. Of equally good ones, the first is taken.
_DELIMITERS = "\t;,| "
#: A number such as 1,500 or 1.500, whose mark may be decimal or may part the thousands.
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
#: A spreadsheet's mark of a failed formula, such as #N/A or #DIV/0!, which is no comment.
_ERROR_CELL = r"#(N/?[AV]|[A-Z/0]+[!?])"


def read_table(path: Path) -> Rows:
    """The rows of a file. Titles may stand above them; empty rows and columns do not count."""
    if not path.is_file():
        raise ValueError(f"{path}: no such table. Check the path.")
    text = decode_text(path.read_bytes(), "replace").replace("\u2212", "-").rstrip("\0\x1a")
    try:
        readings = {delimiter: _lines(text, delimiter) for delimiter in _DELIMITERS}
        delimiter = max(readings, key=lambda x: _score(readings[x]))
        return _rows(readings[delimiter], delimiter)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _lines(text: str, delimiter: str) -> dict[int, dict[int, str]]:
    """The cells that hold anything, by line and column."""
    reader, lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), {}
    for row in reader:
        cells = {k: cell.strip() for k, cell in enumerate(row) if cell.strip()}
        first = next(iter(cells.values()), "#")
        if not first.startswith(("#", "%")) or re.fullmatch(_ERROR_CELL, first):
            lines[reader.line_num] = cells
    return _without_index(lines)


def _without_index(lines: dict[int, dict[int, str]]) -> dict[int, dict[int, str]]:
    """Drops the numbers of the rows that pandas writes, as a first column with no title."""
    columns = [list(cells) for cells in lines.values()]
    if columns[:1] != [[1, 2]] or any(own != [0, 1, 2] for own in columns[1:]):
        return lines
    return {line: {k: x for k, x in cells.items() if k} for line, cells in lines.items()}


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.lower()) is not None


def _score(lines: dict[int, dict[int, str]]) -> int:
    """How many lines hold several cells, all of them numbers."""
    return sum(len(x) > 1 and all(map(_is_number, x.values())) for x in lines.values())


def _rows(lines: dict[int, dict[int, str]], delimiter: str) -> Rows:
    """The numbers below any titles. From the first line of data on, each must hold two."""
    rows: list[tuple[str, ...]] = []
    for line, cells in lines.items():
        # A line that begins like a number is data, so that a slip in the first row is not a title.
        starts = [re.match(r"[-+]?[.,]?\d", x) is not None for x in cells.values()]
        is_data = any(map(_is_number, cells.values())) and (starts[0] or len(cells) == 2)
        if not rows and not (is_data or all(starts)):
            continue
        if len(cells) != 2 or not all(map(_is_number, cells.values())):
            raise ValueError(
                f"line {line}, {' | '.join(cells.values())!r:.60}, is not two plain numbers. Keep "
                "two columns, the time or temperature and then the value, with no units, "
                "separators of thousands or notes."
            )
        rows.append(tuple(cells.values()))
    if len(rows) < 2:
        raise ValueError("it has fewer than two rows of numbers. Save it as CSV with two columns.")
    _check_marks([cell for row in rows for cell in row], delimiter)
    numbers = tuple((float(x.replace(",", ".")), float(y.replace(",", "."))) for x, y in rows)
    if not all(math.isfinite(x) for row in numbers for x in row):
        raise ValueError("a number in it is too large.")
    return numbers


def _check_marks(cells: list[str], delimiter: str) -> None:
    """Refuse a mix of commas and points, and a mark that may well part the thousands."""
    commas, points = ([x for x in cells if mark in x] for mark in ",.")
    doubtful = commas or (points if delimiter == ";" else [])
    if (commas and points) or (doubtful and all(re.fullmatch(_GROUPED, x) for x in doubtful)):
        raise ValueError(
            f"the mark in {doubtful[0]!r:.30} may be a decimal point or part the thousands. Save "
            "it with commas between the columns, and numbers like 1234.5."
        )
