"""The sections of the benchmark on connected lattices, and on the stiffness of a scan."""

import signal
import warnings
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import geometry_models as gm
import itd_torch as itd
from geometry_models.readers.load import read_scan
from geometry_models.readers.scans.scan import Request
from scripts.peers import bone_peers
from scripts.problems import cases
from scripts.problems import lattice_cases as lattices
from scripts.support.pages import table
from scripts.support.timing import apart, timed

POSES = {"heat": lattices.heated, "shear": lattices.sheared}
#: In seconds, after which a run on the bone is stopped.
_LIMIT = 150


def _energy(u):
    return float(u.compliance() if isinstance(u, itd.ElasticSolution) else u.flux("zmin"))


def _block(case, count, solver, device):
    problem = POSES[case](lattices.gyroid(count))
    (u,), seconds = timed(
        partial(itd.solve, [problem], solver=solver, device=device, errors="return"), 1
    )
    u = getattr(u, "solution", u)
    return _energy(u), u.report, seconds


def _homogenised(case, count):
    k, *stiffness = lattices.GYROID.values()
    problem = POSES[case](
        gm.Box([0] * 3, [count] * 3), k if case == "heat" else lattices.cubic(*stiffness)
    )
    return _energy(itd.solve(problem, tol=3e-3))


def two_scale(device):
    rows = []
    for case in POSES:
        for solver, counts in (
            (None, (10, 1000)),
            (itd.FullOrder(), (2, 3, 4)[: 3 if case == "heat" else 2]),
        ):
            for count in counts:
                (energy, report, seconds), peak = apart(_block, case, count, solver, device)
                estimate = f"{report.error_estimate:.1e}" + ", not converged" * (
                    not report.converged
                )
                apart_from = (
                    f"{energy / _homogenised(case, count) - 1:+.2%}" if solver is None else ""
                )
                measured = (
                    f"{report.unknowns:,}",
                    estimate,
                    apart_from,
                    f"{seconds:.1f} s",
                    f"{peak:.1f} GB",
                )
                rows.append([case, f"{count}^3", report.solver, *measured])
                print(rows[-1], flush=True)
    header = [
        "case",
        "cells",
        "solver",
        "unknowns",
        "estimate",
        "energy, from the solid's",
        "time",
        "peak memory",
    ]
    return table(header, rows), None


def _compressed(file, smooth, device):
    warnings.simplefilter("ignore", gm.GeometryWarning)
    options = {"basis": itd.BSpline(1)} if smooth == 0 else {}
    test, seconds = timed(
        partial(itd.compression_test, *lattices.bone(file, smooth), device=device, **options), 1
    )
    return f"{test.reaction:.2f}", f"{test.failure_load:.2f}", f"{seconds:.1f} s"


def _by_peer(peer):
    signal.alarm(_LIMIT)
    scan = read_scan(cases.SHARED / "data/volumes/trabecular_bone_seg.mha", Request())
    reaction, seconds = timed(partial(peer, scan.array > 0, scan.axes.diagonal()), 1)
    return f"{reaction:.2f}", "", f"{seconds:.1f} s"


def bone(device):
    runs = {
        "itd-torch, its voxels": (_compressed, "trabecular_bone_seg.mha", 0, device),
        "the same, from the AIM file": (_compressed, "TRAB_1240_SEG.AIM", 0, device),
        "PARDISO": (_by_peer, bone_peers.pardiso),
        "parosol-py": (_by_peer, bone_peers.parosol),
        "PyAMG": (_by_peer, bone_peers.multigrid),
        "itd-torch, the smooth surface": (_compressed, "trabecular_bone_seg.mha", None, device),
    }
    rows = []
    for name, run in runs.items():
        try:
            measured, peak = apart(*run)
            rows.append([name, *measured, f"{peak:.1f} GB"])
        except BrokenProcessPool:
            rows.append([name, "", "", f"stopped at {_LIMIT} s", ""])
        print(rows[-1], flush=True)
    return table(["method", "reaction, N", "failure load, N", "time", "peak memory"], rows), None


SECTIONS = two_scale, bone
