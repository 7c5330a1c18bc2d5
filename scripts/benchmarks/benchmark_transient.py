"""The sections of the benchmark on time and parameters."""

from functools import partial

import numpy as np
import trimesh

import geometry_models as gm
import itd_torch as itd
from scripts.benchmarks.tasks import warm_up as warm_up_kernels
from scripts.problems import cases
from scripts.problems import transient_cases as known
from scripts.support.pages import table
from scripts.support.timing import apart, quiet, timed

#: The instants at which featuretype's warm-up is judged; the last is its duration.
INSTANTS = np.array([0.1, 0.2, 0.5, 1])


def _sink(kind, device):
    sink = cases.heat_sink()
    given = known.heat_sink(sink.problem.geometry)
    if kind == "parameters":
        ranges = {k: itd.Parameter(k, *x) for k, x in known.SINK_RANGES.items()}
        given = known.heat_sink(sink.problem.geometry, **ranges)
    problem = (
        itd.Poisson(**given)
        if isinstance(kind, str)
        else itd.Heat(**given, duration=kind, capacity=known.ALUMINIUM)
    )
    warm_up_kernels()
    u, seconds = timed(partial(itd.solve, problem, device=device), 1)
    if kind == "steady":
        return u.report, seconds, None
    return u.report, seconds, timed(lambda: u.at(**u._typical)(sink.points[:1]))[1]


def families(device):
    rows, steady = [], None
    runs = {
        "steady": "steady",
        "warm-up over 100 s": 100,
        "warm-up over 1,000,000 s": 1e6,
        "three parameters": "parameters",
    }
    for name, kind in runs.items():
        (report, seconds, value), peak = apart(_sink, kind, device)
        steady = steady or seconds
        cost = f"{seconds:.1f} s", f"{seconds / steady:.1f}", f"{peak:.2f} GB"
        rows.append([name, report.modes or "", *cost, f"{1e3 * value:.0f} ms" if value else ""])
    header = ["heat sink", "modes", "time", "time / steady", "peak memory", "a value by `at`"]
    return table(header, rows), None


def _warmed(mesh, points, **options):
    walls = [itd.Dirichlet(1, "zmin"), itd.Robin(1, 0)]
    u = itd.solve(itd.Heat(gm.Mesh(*mesh), duration=1, boundary=walls), **options)
    return u.history(points, INSTANTS).cpu().numpy()


def warm_up(device):
    from scripts.peers import heat_peers

    welded = trimesh.Trimesh(*cases.read_mesh(cases.SHARED / "data/meshes/featuretype.STL"))
    mesh, points = (
        (np.array(welded.vertices), np.array(welded.faces)),
        cases.heated_featuretype().points,
    )
    reference = _warmed(mesh, points, tol=2e-3, memory_gb=12, device=device)

    def error(values):
        return (
            np.linalg.norm(values - reference, axis=1) / np.linalg.norm(reference, axis=1)
        ).max()

    values, own = timed(partial(_warmed, mesh, points, device=device))
    goal, tried = error(values), []
    rows = [["itd-torch", "`tol=1e-2`", f"{goal:.1e}", f"{own:.1f} s", "1.0"]]
    walls = [
        heat_peers.BoundaryCondition(lambda x: x[:, 2] < 1e-6, ambient=1),
        heat_peers.BoundaryCondition(heat_peers.everywhere, 1),
    ]
    for switches, orders in (("p", range(3, 9)), ("pq2O0", (2, 3))):
        for order in orders:
            with quiet():
                run = partial(
                    heat_peers.time_steps, *mesh, points, order, switches, walls, INSTANTS, 80
                )
                values, seconds = timed(run)
            tried.append((error(values), seconds, f"{switches}, order {order}"))
            print("  ", tried[-1], flush=True)
            if tried[-1][0] <= goal or seconds > 4 * own:
                break
    for name, bound in (("our error", goal), ("1e-2", 1e-2)):
        met = [point for point in tried if point[0] <= bound]
        reached, seconds, setting = min(met, key=lambda point: point[1]) if met else min(tried)
        verdict = f"{seconds / own:.2f}" + ("" if met else ", error not reached")
        rows.append(
            [f"TetGen + NGSolve, to {name}", setting, f"{reached:.1e}", f"{seconds:.1f} s", verdict]
        )
    return table(["method", "setting", "error", "time", "time / ours"], rows), None


SECTIONS = families, warm_up
