"""The sections of the benchmark on elasticity."""

import signal
import time
from functools import partial

import numpy as np
import trimesh

import itd_torch as itd
from scripts.benchmarks.tasks import warm_up
from scripts.problems import cases, elastic_cases
from scripts.support.pages import table
from scripts.support.timing import apart, quiet, timed

DIRECT, GOAL = "sparsecholesky", 1e-2
STEP_FILES = {"featuretype": cases.SHARED / "data/cad/featuretype.STEP"}
#: Runs of settings of rising cost. A run ends once it meets the error, or is too slow. BDDC is
#: slower than the direct solver on these meshes.
TETGEN = [
    [("p", order, DIRECT) for order in range(3, 9)],
    [("pq2O0", order, DIRECT) for order in (2, 3, 4)],
]
NETGEN = [[(grading, order, DIRECT) for order in range(2, 6)] for grading in (1, 2)]
MLHP = [[(cells, 3) for cells in (24, 40)], [(cells, 4) for cells in (16, 28)]]
#: In seconds: no dearer setting is tried, and one is stopped.
_TOO_SLOW, _LIMIT = 18, 60


def _error(values, reference):
    return np.linalg.norm(values - reference["u"]) / np.linalg.norm(reference["u"])


def _timed_peer(solve, reference, setting):
    signal.alarm(_LIMIT)
    with quiet():
        values, seconds = timed(partial(solve, reference["points"], *setting))
    return _error(values, reference), seconds, ", ".join(map(str, setting))


def _best(solve, runs, reference):
    tried = []
    for run in runs:
        for setting in run:
            try:
                tried.append(apart(_timed_peer, solve, reference, setting)[0])
            except Exception:  # It was stopped, or could not mesh the part.
                break
            print("  ", tried[-1], flush=True)
            if tried[-1][0] <= GOAL or tried[-1][1] > _TOO_SLOW:
                break
    met = [point for point in tried if point[0] <= GOAL]
    return (
        min(met, key=lambda point: point[1])
        if met
        else min(tried, default=(np.nan, _LIMIT, "stopped"))
    )


def _ours(name, tol, device):
    problem, reference = elastic_cases.part(name)
    warm_up()
    start = time.perf_counter()
    u = itd.solve(problem, tol=tol, device=device)
    error = _error(u(reference["points"]).cpu().numpy(), reference)
    return error, time.perf_counter() - start, u.report.unknowns


def stress(device):
    from scripts.peers import elastic_peers

    rows = []
    for name, ends in elastic_cases.PARTS.items():
        (error, own, unknowns), peak = apart(_ours, name, GOAL, device)
        setting = f"{unknowns:,} unknowns, {peak:.1f} GB"
        rows.append([name, "itd-torch, by tol", setting, f"{error:.1e}", f"{own:.1f} s", "1.0"])
        welded = trimesh.Trimesh(*cases.read_mesh(cases.SHARED / f"data/meshes/{name}.STL"))
        mesh, reference = (
            (np.array(welded.vertices), np.array(welded.faces)),
            elastic_cases.part(name)[1],
        )
        families = {
            "TetGen + NGSolve": (partial(elastic_peers.from_triangles, *mesh, ends), TETGEN)
        }
        if name in STEP_FILES:
            families["Netgen + NGSolve, STEP"] = (
                partial(elastic_peers.from_step, STEP_FILES[name], ends),
                NETGEN,
            )
        families["mlhp"] = partial(elastic_peers.finite_cells, *mesh, ends), MLHP
        for family, (solve, runs) in families.items():
            error, seconds, setting = _best(solve, runs, reference)
            verdict = f"{seconds / own:.2f}" if error <= GOAL else "error not reached"
            rows.append([name, family, setting, f"{error:.1e}", f"{seconds:.1f} s", verdict])
    return table(["part", "method", "setting", "error", "time", "time / ours"], rows), None


def load_cases(device):
    warm_up()
    problems, rows = elastic_cases.load_cases(elastic_cases.part("idler_riser")[0]), []
    for name, options in (("32 cells", {"cells": 32}), ("`tol=3e-2`", {"tol": 3e-2})):
        one, all_ = (
            timed(partial(itd.solve, given, device=device, **options), 1)[1]
            for given in (problems[2], problems)
        )
        rows.append([name, f"{one:.1f} s", f"{all_:.1f} s", f"{all_ / one:.1f}"])
    return table(["idler_riser", "one", "twelve", "ratio"], rows), None


SECTIONS = stress, load_cases
