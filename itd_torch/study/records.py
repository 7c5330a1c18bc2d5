"""The record of each finished case, and the table of results that is made from the records.

A record is a small JSON file with the case's row, the names of its files and its fingerprint, a
hash of the case's settings and input files. A study resumes by skipping each case whose record
still has the right fingerprint.
"""

import csv
import hashlib
import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from geometry_models.readers.load import detached_files
from geometry_models.support.files import atomic_path, printable, write_text

from . import scans
from .arguments import LISTED_KEYS, temperature_file
from .cases import Case, Study, as_text
from .lattices import parts
from .outputs import array_suffix, reported_places
from .places import region_file
from .problems import problem_type
from .values import table_file

#: The version of the format of the records and of the table.
VERSION = 1
#: The name of the table's file, within the study's output folder.
TABLE = "results.csv"
#: The name of the file beside it that has the same rows as typed data, for `StudyDataset`.
ROWS = "results.json"
#: These columns end every table, in this order.
LAST_COLUMNS = ("error_estimate", "solver", "cells", "time", "message", "files", "version")


def _input_files(path: Path) -> Iterator[Path]:
    """The files that make up an input: all in a folder, or a header and its data files."""
    if path.is_dir():
        yield from sorted(p for p in path.rglob("*") if p.is_file() and p.name[0] != ".")
        return
    yield path
    yield from detached_files(path)


def _leaves(value: Any) -> Iterator[Any]:
    """All the plain values within nested tables and lists."""
    if not isinstance(value, dict | list):
        yield value
        return
    for part in value.values() if isinstance(value, dict) else value:
        yield from _leaves(part)


def add_fingerprints(study: Study) -> None:
    """Give each case the hash of its settings and of its input files.

    The files' contents count, and not their paths or dates, so that a study can be moved.
    """

    @cache
    def digest(path: Path) -> str:
        total = hashlib.sha256()
        try:
            for part in _input_files(path):
                with part.open("rb") as stream:
                    total.update(hashlib.file_digest(stream, "sha256").digest())
        except OSError as error:
            return type(error).__name__  # the case will say what is wrong
        return total.hexdigest()

    for case in study.cases:
        problem = case.settings["problem"]
        lists = [x for key in LISTED_KEYS if isinstance(x := problem.get(key), list)]
        tables = [x for entries in lists for x in entries if isinstance(x, dict)]
        places = [x.get(key) for x in tables for key in ("on", "a", "b")]
        places += reported_places(case.settings["output"])
        places += [x for key in ("add", "remove") for x in parts(case.settings["geometry"], key)]
        files = [region_file(on, case.base) for on in places]
        files.append(temperature_file(problem.get("temperature"), case.base))
        files += [table_file(x, case.base) for x in _leaves(problem)]
        files += scans.files(problem, case.base)
        content = [
            case.name,
            case.shape,
            case.settings,
            [digest(p) for p in (case.path, *files) if p],
        ]
        case.fingerprint = hashlib.sha256(
            json.dumps(content, sort_keys=True, default=str).encode()
        ).hexdigest()


def record_path(case: Case) -> Path:
    return case.folder / "records" / f"{case.stem}.json"


def write_record(case: Case, row: dict[str, Any], files: list[str], is_final: bool) -> None:
    """`is_final` is False for a failure that the next run should try again."""
    record = {
        "version": VERSION,
        "fingerprint": case.fingerprint,
        "final": is_final,
        "files": files,
        "row": row,
    }
    write_text(record_path(case), json.dumps(record, indent=1))


def read_record(case: Case) -> dict[str, Any] | None:
    """The case's record; None if it is missing, damaged, or made from other input."""
    try:
        record = json.loads(record_path(case).read_bytes())
        version, is_current = int(record["version"]), record["fingerprint"] == case.fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > VERSION:
        raise ValueError(
            f"{record_path(case)} is of the newer version {version}. Upgrade itd-torch."
        )
    return record if is_current else None


def is_finished(case: Case) -> bool:
    """Whether the case has a current and final record, and all its files still exist."""
    record = read_record(case)
    return bool(
        record and record["final"] and all((case.folder / n).is_file() for n in record["files"])
    )


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if value is None or isinstance(value, int | float):
        return value
    text = printable(as_text(value))
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def write_table(study: Study) -> list[dict[str, Any]]:
    """Write the table from the records. Returns its rows, with None in the empty cells."""
    first = study.cases[0]
    types = {problem_type(case.settings["problem"]) for case in study.cases}
    records = [read_record(x) or {"row": {"status": "pending"}, "files": []} for x in study.cases]
    columns = [
        "case",
        "status",
        *first.swept,
        *["code"] * any(case.code is not None for case in study.cases),
        *max((kind.columns for kind in types), key=len),
        *(f"flux {on}" for on in first.settings["output"]["fluxes"]),
        # The others, such as the components of a reaction, are known only from the results.
        *(key for record in records for key in record["row"] if key not in LAST_COLUMNS),
    ]
    columns = [*dict.fromkeys(columns), *LAST_COLUMNS]
    rows: list[dict[str, Any]] = [
        dict.fromkeys(columns)
        | {"case": case.name, **case.swept, **({} if case.code is None else {"code": case.code})}
        | {**record["row"], "files": record["files"], "version": VERSION}
        for case, record in zip(study.cases, records, strict=True)
    ]
    with (
        atomic_path(study.folder / TABLE) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as stream,
    ):
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        for row in rows:
            writer.writerow(map(_cell, (row | {"files": " ".join(row["files"])}).values()))
    listing = {"version": VERSION, "arrays": array_suffix(first.settings["output"]), "rows": rows}
    write_text(study.folder / ROWS, json.dumps(listing, default=str))
    return rows


def read_rows(folder: Path) -> tuple[list[dict[str, Any]], str | None]:
    """The rows that `write_table` left in a folder, and the extension of the files of arrays."""
    if not (path := folder / ROWS).is_file():
        raise FileNotFoundError(
            f"{folder} holds no {ROWS}. Give the output folder of a study, and run the study first."
        )
    try:
        listing = json.loads(path.read_bytes())
        if (version := int(listing["version"])) <= VERSION:
            return [{**row, "files": list(row["files"])} for row in listing["rows"]], listing[
                "arrays"
            ]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path}: it is damaged ({error!r}). Run the study again.") from error
    raise ValueError(f"{path} is of the newer version {version}. Upgrade itd-torch.")
