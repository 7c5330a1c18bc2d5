"""The sections of the benchmark on the compiled kernels: threads, growth, and compiling."""

import os
import tempfile
import time
from functools import partial
from unittest import mock

import itd_torch as itd
from scripts.benchmarks import tasks
from scripts.benchmarks.compare import measured
from scripts.problems import elastic_cases
from scripts.problems.cases import ROOT, heat_sink
from scripts.support.pages import table
from scripts.support.timing import apart, peak_gb, timed

_LIMIT = 400


def threads(device):
    rows = []
    for task in ("idler_riser", "featuretype"):
        one, two, plain = (
            min(measured(ROOT, task, count, _LIMIT, **variables)["seconds"] for _ in range(2))
            for count, variables in ((1, {}), (2, {}), (1, {"NUMBA_DISABLE_JIT": "1"}))
        )
        rows.append([task, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}", f"{plain:.1f} s"])
    return table(["stress on", "one thread", "two", "ratio", "one, without Numba"], rows), None


def _on_cells(cells):
    problem = elastic_cases.part("featuretype")[0]
    tasks.warm_up()
    before = peak_gb()
    u, seconds = timed(partial(itd.solve, problem, cells=cells), 1)
    return u.report.unknowns, u.report.iterations, seconds, peak_gb() - before


def stress_growth(device):
    rows = []
    for cells in (64, 148):
        (unknowns, iterations, seconds, added), _ = apart(_on_cells, cells)
        rows.append([cells, f"{unknowns:,}", iterations, f"{seconds:.1f} s", f"{added:.2f} GB"])
    return table(["cells", "unknowns", "iterations", "time", "added memory"], rows), None


def _time_in_numba(name):
    """Its import, and the compiling or loading of each loop that a first solve needs."""
    problem = elastic_cases.part("featuretype")[0] if name == "stress" else heat_sink().problem
    start = time.perf_counter()
    from itd_torch.kernels.cpu.compiling import Loop

    seconds, compiled = [time.perf_counter() - start], Loop._compiled

    def timed_compile(loop, types):
        found, own = timed(partial(compiled, loop, types), 1)
        seconds.append(own)
        return found

    with mock.patch.object(Loop, "_compiled", timed_compile):
        itd.solve(problem, tol=0.1)
    return sum(seconds)


def compiling(device):
    rows = []
    for name in ("stress", "heat"):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        ):
            rows.append([name, *(f"{apart(_time_in_numba, name)[0]:.1f} s" for _ in range(2))])
    return table(["a solve in 3D", "the first on a machine", "each later process"], rows), None


SECTIONS = threads, stress_growth, compiling
