"""Solids of several materials against closed forms, along the axes and turned off them.

python -m scripts.accuracy.assemblies [orders] [cases]
"""

import math
import sys
import time

import itd_torch as itd
from geometry_models.support.tensors import uniform
from scripts.problems import assembly_cases
from scripts.support.pages import table
from scripts.support.timing import apart

_CELLS = 8, 16, 32


def orders():
    """The coated sphere on fixed cells. A small `tol` keeps the facets' error below the grid's."""
    rows = []
    for physics in ("heat", "stress"):
        problem, exact = assembly_cases.coated_sphere(physics)
        solutions = (itd.solve(problem, cells=n, tol=1e-3, memory_gb=8) for n in _CELLS)
        errors = [assembly_cases.error_of(u, exact) for u in solutions]
        order = math.log(errors[0] / errors[-1], _CELLS[-1] / _CELLS[0])
        rows.append([physics, *(f"{x:.1e}" for x in errors), f"{order:.2f}"])
        print("  ", rows[-1], flush=True)
    return table(["coated sphere", *(f"{n} cells" for n in _CELLS), "order"], rows)


def _solved(name, seed):
    problem, *known = getattr(assembly_cases, name)(seed)
    start = time.process_time()
    u = itd.solve(problem)
    seconds = time.process_time() - start
    if name == "hidden_ball":
        points = 1.2 * uniform(20_000, 3, seed=2, like=u.bounds) - 0.6
        points = points[points.norm(dim=1) > 0.305]
        error = (u(points) - known[0](points)).norm() / known[0](points).norm()
    else:
        error = (u(known[0]).norm() / known[1] - 1).abs()
    return float(error), u.report, seconds


def cases():
    rows = []
    for name in ("hidden_ball", "bimetal", "sandwich"):
        for seed in (None, 7):
            (error, report, seconds), peak = apart(_solved, name, seed)
            iterations = max(x["iterations"] for x in report.levels)
            label = name.replace("_", " ") + ", turned" * (seed is not None)
            rows.append([label, f"{error:.1e}", iterations, f"{seconds:.1f} s", f"{peak:.2f} GB"])
            print("  ", rows[-1], flush=True)
    return table(["case", "error", "iterations", "time", "peak memory"], rows)


if __name__ == "__main__":
    for section in (orders, cases):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(section())
