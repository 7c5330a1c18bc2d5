"""The sections of the benchmark that have mixed conditions."""

import time
import warnings
from functools import partial

import numpy as np
import trimesh

import geometry_models as gm
import itd_torch as itd
from scripts.benchmarks.tasks import warm_up
from scripts.problems import cases
from scripts.support.pages import table
from scripts.support.timing import apart, quiet, timed

MESHES = cases.SHARED / "data/meshes"
DIRECT = "sparsecholesky"
#: TetGen's switches, its largest volume, the order and the solver, each list by rising cost.
PEER_SETTINGS = {
    "surface triangles kept, any order": [("p", None, order, DIRECT) for order in range(2, 8)],
    "quality mesh, order 2 or 3": [
        ("pq2O0", None, 2, DIRECT),
        ("pq2O0", None, 2, "local"),
        ("pq2O0", None, 3, "local"),
        ("pq2O0", 1e-4, 2, "local"),
        ("pq2O0", 1e-4, 3, "local"),
    ],
}


def _heated_parts():
    from scripts.peers.heat_peers import BoundaryCondition, everywhere

    def base(points):
        return points[:, 2] < 1e-6

    def chip(points):
        return base(points) & (np.abs(points[:, :2]).max(1) < 8)

    cooled = [
        BoundaryCondition(chip, 0, flux=20 / 256),
        BoundaryCondition(base, 0),
        BoundaryCondition(everywhere, 4e-4),
    ]
    yield (
        "featuretype.STL",
        cases.heated_featuretype(),
        [BoundaryCondition(base, ambient=1), BoundaryCondition(everywhere, 1)],
    )
    yield "heat_sink.stl", cases.heat_sink(), cooled


def _ours(mesh, case, **options):
    given = case.problem
    problem = itd.Poisson(
        gm.Mesh(*mesh), conductivity=given.conductivity[0], boundary=given.boundary
    )
    solution = itd.solve(problem, **options)
    return case.error(solution), solution.report


def conditions(device):
    from scripts.peers import heat_peers

    rows, goals = [], (1e-2, 3e-3)
    for name, case, walls in _heated_parts():
        welded = trimesh.Trimesh(*cases.read_mesh(MESHES / name))
        mesh, k = (
            (np.array(welded.vertices), np.array(welded.faces)),
            float(case.problem.conductivity[0]),
        )
        tried = {family: [] for family in PEER_SETTINGS}
        for family, settings in PEER_SETTINGS.items():
            for switches, volume, order, solver in settings:
                # Coplanar triangles must stay apart where a condition ends between them.
                switches += "M" * any(wall.flux for wall in walls)
                given = case.points, order, switches, volume, solver, k, 0, walls
                with quiet():
                    values, seconds = timed(partial(heat_peers.finite_elements, *mesh, *given))
                setting = f"{switches}{f', volume {volume:g}' if volume else ''}, order {order}"
                tried[family].append((case.error(values), seconds, f"{setting}, {solver}"))
                print("  ", tried[family][-1], flush=True)
                if tried[family][-1][0] <= min(goals) or seconds > 12:
                    break
        _ours(mesh, case, cells=4, device=device)
        for goal in goals:
            (error, report), own = timed(partial(_ours, mesh, case, tol=goal, device=device))
            task = f"{name.split('.')[0]} to {goal:g}"
            rows.append(
                [
                    task,
                    "itd-torch, by tol",
                    f"{report.unknowns:,} unknowns",
                    f"{error:.1e}",
                    f"{own:.2f} s",
                    "1.0",
                ]
            )
            for family, points in tried.items():
                met = [point for point in points if point[0] <= goal]
                error, seconds, setting = (
                    min(met, key=lambda point: point[1]) if met else min(points)
                )
                verdict = f"{seconds / own:.2f}" if met else "error not reached"
                rows.append(
                    [
                        task,
                        f"TetGen + NGSolve, {family}",
                        setting,
                        f"{error:.1e}",
                        f"{seconds:.2f} s",
                        verdict,
                    ]
                )
    return table(["task", "method", "setting", "error", "time", "time / ours"], rows), None


def _timed_solve(make, options):
    case = make()
    warm_up()
    start = time.perf_counter()
    solution = itd.solve(getattr(case, "problem", case), **options)
    seconds = time.perf_counter() - start
    return solution.report, seconds, case.error(solution) if isinstance(case, cases.Case) else None


def _solve_rows(runs, device):
    rows = []
    for name, make, options in runs:
        (report, seconds, error), peak = apart(_timed_solve, make, {**options, "device": device})
        measured = "" if error is None else f"{error:.1e}", f"{seconds:.1f} s", f"{peak:.2f} GB"
        rows.append(
            [name, f"{report.unknowns:,}", max(x["iterations"] for x in report.levels), *measured]
        )
        print(rows[-1], flush=True)
    return table(["case", "unknowns", "iterations", "error", "time", "peak memory"], rows), None


def growth(device):
    runs = [
        (f"heated featuretype, {n} cells", cases.heated_featuretype, {"cells": n}) for n in (32, 80)
    ]
    return _solve_rows(runs, device)


def thin(device):
    runs = [(f"U, slit 1/{n}, `tol=1e-2`", partial(cases.u_shape, 1 / n), {}) for n in (5, 20, 200)]
    walls = {"Robin": cases.cooled_shell, "fixed": cases.thin_shell}
    runs += [
        (f"shell, {kind} walls, `tol=3e-3`", make, {"tol": 3e-3}) for kind, make in walls.items()
    ]
    return _solve_rows(runs, device)


def _cooled_mesh(path):
    warnings.simplefilter("ignore", gm.GeometryWarning)
    mesh = gm.load(path)
    lower, upper = mesh.bounds
    size = float((upper - lower).max())
    foot = gm.Box(lower - size, [*(upper[:2] + size), lower[2] + 0.1 * (upper[2] - lower[2])])
    return itd.Poisson(mesh, boundary=[itd.Dirichlet(1, foot), itd.Robin(2 / size, 0)])


def meshes(device):
    paths = sorted(MESHES.iterdir(), key=lambda path: path.name.lower())
    return _solve_rows(
        [(path.name, partial(_cooled_mesh, path), {"tol": 3e-2}) for path in paths], device
    )


SECTIONS = conditions, growth, thin, meshes
