"""Turns shapes drawn from a model into a dataset on disk, and reads it back with a DataLoader.

    python -m scripts.examples.make_dataset FOLDER [--count 1000] [--grid 64] [--cells 12]

It writes FOLDER/study.toml, runs it, and prints the time, the peak memory and the size on disk. The
same command resumes a run that was stopped.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import torch

import itd_torch as itd
from scripts.problems.cases import SHARED

#: The whole study. A DataLoader can stack its cases, since all have one grid.
STUDY = """\
[[geometry]]
path = {model}
sample = {count}

[problem]
source = 1

[solve]
cells = {cells}

[output]
folder = "results"
grid = {grid}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", type=Path, default=SHARED / "data/deepsdf/round_cross")
    for name, default in ("count", 1000), ("grid", 64), ("cells", 12):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    study, model = arguments.folder / "study.toml", json.dumps(str(arguments.model.resolve()))
    study.write_text(STUDY.format_map(vars(arguments) | {"model": model}), encoding="utf-8")

    start = time.process_time()
    result = itd.run_study(study)
    print(f"{result.counts}, {result.reused} reused, in {time.process_time() - start:.0f} s of CPU")

    dataset, seen, largest = itd.StudyDataset(result.table.parent), 0, 0.0
    for batch in torch.utils.data.DataLoader(dataset, batch_size=16, shuffle=True, num_workers=2):
        seen += len(batch["code"])
        largest = max(largest, float(batch["u"].max()))
    print(f"read {seen} items of {list(dataset[0]['u'].shape)}; the largest u is {largest:.4g}")

    size = sum(path.stat().st_size for path in result.table.parent.rglob("*"))
    # Linux gives the peak in kilobytes.
    peak = 1e3 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{size / 1e9:.2f} GB on disk, {peak / 1e9:.2f} GB of memory at the peak")


if __name__ == "__main__":
    main()
