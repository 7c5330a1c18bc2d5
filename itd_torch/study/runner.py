"""Running a study, or what is missing of it."""

import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from geometry_models.support.files import PathLike
from geometry_models.support.tensors import check_count, checked_device

from .cases import Case, read_study
from .cluster import run_on_cluster
from .records import TABLE, add_fingerprints, is_finished, write_table
from .work import batch_key, run_batch

#: A batch has at most this many cases.
_BATCH = 16
#: While a study runs, its table is rewritten at most this often, in seconds.
_TABLE_SECONDS = 30
#: A half-written file older than this, in seconds, was left by a killed run and is removed.
_STALE_SECONDS = 600


@dataclass
class StudyResult:
    """What `run_study` returns."""

    #: The path of results.csv.
    table: Path
    #: How many cases have each status: "ok", "failed", "not converged".
    counts: dict[str, int]
    #: How many were finished before this run.
    reused: int
    #: A dict for each case, with the table's columns. An empty cell is None, "files" is a list, and
    #: so is the "code" that a model's shape has.
    rows: list[dict[str, Any]] = field(default_factory=list, repr=False)


def _batches(cases: list[Case]) -> list[list[Case]]:
    """Group all the cases, finished or not, so that a resumed run forms the same batches."""
    groups = defaultdict(list)
    for case in cases:
        groups[batch_key(case)].append(case)
    return [
        group[i : i + _BATCH] for group in groups.values() for i in range(0, len(group), _BATCH)
    ]


def run_study(
    path: PathLike | Mapping[str, Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> StudyResult:
    """Run the cases of a study file that are not yet finished, and write its table.

    path: the TOML file, which is checked in full before any work. docs/studies.md has its keys.
        A dict with the same tables serves too; its paths start from the current folder.
    workers: the number of local Dask workers to start. By default all runs in this process.
    scheduler: the address of a running Dask scheduler, in place of `workers`.
    progress: whether to show a bar.
    A case that fails raises nothing: it gets a row with its cause, and is in the result's `counts`.

        table = itd.run_study("study.toml", workers=4).table
    """
    if workers is not None:
        check_count(workers, "workers")
        if scheduler is not None:
            raise ValueError("Give workers or a scheduler, not both.")
    study = read_study(path)
    if scheduler is None:
        for device in {case.settings["solve"].get("device") for case in study.cases}:
            checked_device(device)
    add_fingerprints(study)
    (study.folder / "records").mkdir(parents=True, exist_ok=True)
    for leftover in study.folder.glob("**/.partial-*"):
        if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
            shutil.rmtree(leftover, ignore_errors=True)
    batches = [[case for case in batch if not is_finished(case)] for batch in _batches(study.cases)]
    batches = [batch for batch in batches if batch]
    reused = len(study.cases) - sum(map(len, batches))
    is_local = not batches or (workers is None and scheduler is None)
    written = time.monotonic()
    try:
        with tqdm(total=len(study.cases), initial=reused, unit="case", disable=not progress) as bar:
            for count in (
                map(run_batch, batches) if is_local else run_on_cluster(batches, workers, scheduler)
            ):
                bar.update(count)
                if time.monotonic() - written > _TABLE_SECONDS:
                    write_table(study)
                    written = time.monotonic()
    finally:
        rows = write_table(study)
    return StudyResult(study.folder / TABLE, dict(Counter(x["status"] for x in rows)), reused, rows)
