"""Time us and the peers side by side, from geometry in memory to values at the reference points.

Needs the extra `peers`. With --publish, the tables replace those in docs/performance.md.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
import trimesh
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import geometry_models as gm
import itd_torch as itd
from scripts.benchmarks import (
    benchmark_batches,
    benchmark_cut_cells,
    benchmark_elasticity,
    benchmark_kernels,
    benchmark_lattices,
    benchmark_pages,
    benchmark_scans,
    benchmark_transient,
)
from scripts.problems import cases
from scripts.support.pages import hardware, publish, table
from scripts.support.timing import apart, quiet, timed

#: Per part: the error asked, the speed-up wanted, and our grids.
PARTS = {
    "spot": (2e-3, 3, [10, 12, 13, 16, 20, 24, 26, 27, 28, 32]),
    "featuretype": (1e-2, 5, [20, 28, 34, 35, 37, 38, 40, 41, 48, 64]),
}
LONG = 6.0


def mesh_of(name):
    mesh = trimesh.Trimesh(*cases.read_mesh(cases.SHARED / "data" / cases.PARTS[name][0]))
    return np.array(mesh.vertices), np.array(mesh.faces)


def ours(mesh, points, device, **options):
    solution = itd.solve(itd.Poisson(gm.Mesh(*mesh), source=1), device=device, **options)
    return solution(points).cpu().numpy()


def curve(case, runs, goal=0.0):
    """(error, time, setting) for runs of rising cost, until one is accurate enough or too slow."""
    found = []
    for setting, run in runs:
        with quiet():
            values, seconds = timed(run)
        found.append((case.error(values), seconds, setting))
        print("  ", found[-1], flush=True)
        if found[-1][0] <= goal or seconds > LONG:
            break
    return found


def best(points, goal):
    return min(
        (point for point in points if point[0] <= goal), key=lambda point: point[1], default=None
    )


def peer_curves(case, mesh, goal):
    from scripts.peers import heat_peers

    def differences(cells, is_staircase):
        return heat_peers.finite_differences(gm.Mesh(*mesh), case.points, cells, is_staircase)

    curves = {}
    for order in (2, 3):
        curves[f"TetGen + NGSolve, order {order}"] = [
            point
            for switches in ("pq2O0", "pq2YO0")
            for point in curve(
                case,
                [
                    (
                        f"{switches}, volume {v:g}",
                        partial(heat_peers.finite_elements, *mesh, case.points, order, switches, v),
                    )
                    for v in (1e-3, 2e-4, 6e-5, 2e-5)
                ],
                goal,
            )
        ]
    grids = [32, 48, 64, 76, 86, 92, 104, 120, 136, 146, 156, 168]
    curves["ghost-fluid differences + PyAMG"] = curve(
        case, [(f"{n} cells", partial(differences, n, False)) for n in grids], goal
    )
    curves["staircase voxels + PyAMG"] = curve(
        case, [(f"{n} cells", partial(differences, n, True)) for n in grids[::3]], goal
    )
    return curves


def _spot_by_pgd(cells, device):
    return cases.part("spot").error(
        ours(mesh_of("spot"), cases.part("spot").points, device, cells=cells, solver=itd.PGD())
    )


def parts(device):
    rows, figure = [], Figure((11, 4.2), layout="constrained")
    for axes, (name, (goal, wanted, grids)) in zip(
        figure.subplots(1, 2), PARTS.items(), strict=True
    ):
        case, mesh = cases.part(name), mesh_of(name)
        run = partial(ours, mesh, case.points, device)
        run(cells=8)
        curves = {
            "itd-torch, fixed cells": curve(
                case, [(f"{n} cells", partial(run, cells=n)) for n in grids]
            )
        }
        curves["itd-torch, by tol"] = curve(
            case, [(f"tol {tol:g}", partial(run, tol=tol)) for tol in (goal, 2 * goal)]
        )
        others = peer_curves(case, mesh, goal)
        fixed = best(curves["itd-torch, fixed cells"], goal)
        shown = {
            "itd-torch, fixed cells": fixed,
            "itd-torch, by tol": curves["itd-torch, by tol"][0],
        }
        for method, point in {
            **shown,
            **{m: best(p, goal) or min(p) for m, p in others.items()},
        }.items():
            verdict = f"{point[1] / fixed[1]:.1f}" if point[0] <= goal else "error not reached"
            rows.append(
                [
                    f"{name} to {goal:g}",
                    method,
                    point[2],
                    f"{point[0]:.1e}",
                    f"{point[1]:.2f} s",
                    verdict,
                ]
            )
        print(name, "wanted speed-up", wanted)
        if name == "spot":
            pgd = best(
                curve(
                    case,
                    [(n, partial(run, cells=n, solver=itd.PGD())) for n in range(12, 20)],
                    1e-2,
                ),
                1e-2,
            )
            peer, (_, peak) = (
                best(others["TetGen + NGSolve, order 2"], 1e-2),
                apart(_spot_by_pgd, pgd[2], device),
            )
            rows.append(
                [
                    "spot to 0.01",
                    "itd-torch, PGD",
                    f"{pgd[2]} cells; {peak:.2f} GB",
                    f"{pgd[0]:.1e}",
                    f"{pgd[1]:.2f} s",
                    "1.0",
                ]
            )
            rows.append(
                [
                    "spot to 0.01",
                    "TetGen + NGSolve, order 2",
                    peer[2],
                    f"{peer[0]:.1e}",
                    f"{peer[1]:.2f} s",
                    f"{peer[1] / pgd[1]:.1f}",
                ]
            )
        for method, points in {**curves, **others}.items():
            errors, times, _ = zip(*sorted(points, key=lambda point: point[1]), strict=True)
            axes.loglog(times, errors, "o", label=method)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.axhline(goal, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="seconds", ylabel="relative error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return table(["task", "method", "setting", "error", "time", "time / ours"], rows), figure


def stages(device):
    rows = []
    for name, cells in (("spot", 26), ("featuretype", 40)):
        mesh, samples = mesh_of(name), []
        for _ in range(5):
            start = time.perf_counter()
            timings = itd.solve(
                itd.Poisson(gm.Mesh(*mesh), source=1), cells=cells, device=device
            ).report.timings
            samples.append([time.perf_counter() - start - sum(timings.values()), *timings.values()])
        rows.append(
            [f"{name}, {cells} cells", *(f"{seconds:.2f} s" for seconds in np.median(samples, 0))]
        )
    return table(["", "repair, search tree, checks", "level set", "assembly", "CG"], rows), None


def _lattice(k, device):
    case = cases.ellipsoids(k)

    def run():
        solution = itd.solve(case.problem, cells=32 * k, tol=5e-3, device=device)
        return case.error(solution), solution

    (error, solution), seconds = timed(run, 1)
    return error, seconds, solution.report


def _lattice_peer(cells):
    from scripts.peers import heat_peers

    case = cases.ellipsoids(8)
    values, seconds = timed(
        partial(heat_peers.finite_differences, case.problem.geometry, case.points, cells), 1
    )
    return case.error(values), seconds


def lattices(device):
    rows = []
    for k in (8, 32, 128):
        (error, seconds, report), peak = apart(_lattice, k, device)
        setting = f"{report.modes} modes, ranks to {max(report.ranks['mass'])}"
        rows.append(
            [
                k,
                f"itd-torch, {32 * k}^3 cells; {setting}",
                f"{error:.1e}",
                f"{seconds:.1f} s",
                f"{peak:.1f} GB",
            ]
        )
    cells = 256
    while True:
        (error, seconds), peak = apart(_lattice_peer, cells)
        rows.append(
            [
                8,
                f"ghost-fluid differences + PyAMG, {cells}^3 nodes",
                f"{error:.1e}",
                f"{seconds:.1f} s",
                f"{peak:.1f} GB",
            ]
        )
        if error <= 5e-3:
            return table(["k", "method", "error", "time", "peak memory"], rows), None
        cells = int(cells * (error / 4.9e-3) ** 0.5) + 1


def _full_order(name, cells, device):
    if name == "ball":
        geometry = gm.Sphere([0] * 3, 1)
    else:
        geometry = gm.load(cases.SHARED / "data/volumes/trabecular_bone_seg.mha")
    problem = itd.Poisson(geometry, source=1)
    solution, seconds = timed(
        partial(itd.solve, problem, cells=cells, solver=itd.FullOrder(), device=device), 3
    )
    return solution.report, seconds


def scaling(device):
    rows = []
    for name, cells in (
        ("ball", 8),
        ("ball", 52),
        ("ball", 118),
        ("trabecular bone", (108, 108, 126)),
    ):
        (report, seconds), peak = apart(_full_order, name, cells, device)
        rows.append(
            [
                name,
                " x ".join(map(str, report.cells)),
                f"{report.unknowns:,}",
                report.iterations,
                f"{seconds:.2f} s",
                f"{peak:.2f} GB",
            ]
        )
    return table(["solid", "cells", "unknowns", "iterations", "time", "peak memory"], rows), None


def _large_scan():
    with tempfile.TemporaryDirectory() as folder:
        x, y, z = (
            np.sin(np.arange(512, dtype=np.float32) / 20).reshape(shape)
            for shape in ((-1, 1, 1), (-1, 1), (-1,))
        )
        np.save(
            f"{folder}/scan.npy",
            np.stack([(127 + 40 * (plane + y + z)).astype(np.uint8) for plane in x]),
        )
        scan = gm.load(f"{folder}/scan.npy", threshold=150, spacing=1)
    return timed(lambda: len(scan(np.random.default_rng(0).uniform(0, 511, (100_000, 3)))), 1)[1]


def _many_cases(count):
    with tempfile.TemporaryDirectory() as folder:
        trimesh.creation.box().export(f"{folder}/cube.stl")
        study = Path(folder, "study.toml")
        study.write_text(
            'geometry.path = "cube.stl"\nsolve.cells = 8\n'
            f"sweep.problem.source = {list(range(1, count + 1))}\n"
        )
        return timed(partial(itd.run_study, study), 1)[1]


def memory(device):
    rows = []
    for name, *call in [
        ("a 512^3 uint8 scan, loaded and evaluated as a level set", _large_scan),
        ("a study of 100 small cases", _many_cases, 100),
        ("a study of 1,000", _many_cases, 1000),
    ]:
        seconds, peak = apart(*call)
        rows.append([name, f"{seconds:.1f} s", f"{peak:.2f} GB"])
    with tempfile.TemporaryDirectory() as folder:
        itd.solve(cases.ellipsoids(32).problem, cells=1024, tol=5e-3, device=device).save(
            f"{folder}/u.itd"
        )
        size = Path(folder, "u.itd").stat().st_size / 1e6
    return (
        f"{table(['case', 'time', 'peak memory'], rows)}\n\nThe saved solution on the 1024^3 "
        f"lattice takes {size:.1f} MB.",
        None,
    )


SECTIONS = {
    section.__name__: section
    for section in (
        parts,
        stages,
        scaling,
        lattices,
        memory,
        *benchmark_batches.SECTIONS,
        *benchmark_cut_cells.SECTIONS,
        *benchmark_elasticity.SECTIONS,
        *benchmark_kernels.SECTIONS,
        *benchmark_lattices.SECTIONS,
        *benchmark_scans.SECTIONS,
        *benchmark_transient.SECTIONS,
        *benchmark_pages.SECTIONS,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--publish", action="store_true")
    arguments = parser.parse_args()
    print(hardware(arguments.device))
    for name in arguments.sections or SECTIONS:
        text, figure = SECTIONS[name](arguments.device)
        print(text, flush=True)
        if figure is not None:
            figure.savefig(
                cases.ROOT / "docs/images/benchmark.png" if arguments.publish else "benchmark.png",
                dpi=80,
            )
        if arguments.publish:
            publish("performance.md", name, text)


if __name__ == "__main__":
    main()
