"""Runs a commit beside the working tree, and prints the ratios of their times and memory.

    python -m scripts.benchmarks.compare c6bf9cd                  # every task
    python -m scripts.benchmarks.compare c6bf9cd idler_riser shaft --threads 2

Each task runs in a fresh process, from the file to the values, with default settings. The tasks
are those of the working tree, in `tasks.py`, so they use only what both versions offer.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from scripts.benchmarks.tasks import TASKS
from scripts.problems.cases import ROOT, SHARED
from scripts.support.pages import publish, table


def checked_out(commit, folder):
    packages = ["itd_torch", "geometry_models"]
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", commit, *packages], check=True, stdout=subprocess.PIPE
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def measured(tree, task, threads, limit, **variables):
    """What `tasks.py` prints with the packages of this tree, or None after `limit` seconds."""
    variables |= {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "ITD_SHARED": str(SHARED.resolve())}
    variables |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    command = [sys.executable, "-m", "scripts.benchmarks.tasks", task]
    try:
        run = subprocess.run(
            command,
            env=os.environ | variables,
            cwd=tree,
            check=True,
            stdout=subprocess.PIPE,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(run.stdout.splitlines()[-1])


def _cells(found, limit):
    if found is None:
        return [f"over {limit:g} s", "", ""]
    accuracy = ", ".join(f"{k} {found[k]:.1e}" for k in ("error", "estimate") if k in found)
    missed = "" if found.get("converged", True) else ", not converged"
    return [f"{found['seconds']:.2f} s", f"{found['peak_gb']:.2f} GB", accuracy + missed]


def _ratios(before, now, limit):
    if now is None:
        return ["", ""]
    if before is None:
        return [f"over {limit / now['seconds']:.1f}", ""]
    return [f"{before[key] / now[key]:.1f}" for key in ("seconds", "peak_gb")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("tasks", nargs="*", metavar="task", help=f"of {', '.join(TASKS)}")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=float, default=400, help="seconds for one run")
    parser.add_argument("--publish", action="store_true", help="write docs/performance.md")
    given = parser.parse_args()
    if unknown := set(given.tasks) - set(TASKS):
        parser.error(f"no such task: {', '.join(sorted(unknown))}")
    header = ["task", given.commit, "memory", "accuracy", "now", "memory", "accuracy"]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        trees = checked_out(given.commit, Path(folder)), ROOT
        for task in given.tasks or TASKS:
            both = [measured(tree, task, given.threads, given.limit) for tree in trees]
            cells = [cell for found in both for cell in _cells(found, given.limit)]
            rows.append([task, *cells, *_ratios(*both, given.limit)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    text = table([*header, "times faster", "times smaller"], rows)
    print(text)
    if given.publish:
        publish("performance.md", "release", text)


if __name__ == "__main__":
    main()
