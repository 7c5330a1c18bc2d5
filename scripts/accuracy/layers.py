"""Thin layers of a second material, as regions and as functions, against closed forms.

python -m scripts.accuracy.layers region --dim 2 --physics heat --thinness 10 5000

Each flag takes several values, and all combinations are run; or with `--sample N`, N of them at
random. The cases are those of scripts/problems/layer_cases.py.
"""

import argparse
import itertools
import random
import time
import warnings
from dataclasses import astuple, replace
from functools import cache
from typing import Any

import itd_torch as itd
from scripts.problems.layer_cases import Layer

#: By form, the part's size over the layer's thickness.
_THINNESS = {"region": [10, 100, 1000, 5000], "function": [10, 50, 200, 500], "graded": [10, 500]}


def _solved(case: Layer, tol: float, memory_gb: float) -> tuple[Any, float, float]:
    """The report, the true error and the CPU time. Without any solution the report is None."""
    known, start = case.known(), time.process_time()
    fluxes = [known.total[0]] if known.total and case.physics == "heat" else []
    try:
        u = itd.solve(known.problem, tol=tol, fluxes=fluxes, memory_gb=memory_gb)
    except itd.ConvergenceError as failure:
        u = failure.solution
    seconds = time.process_time() - start
    return (None, float("nan"), seconds) if u is None else (u.report, case.error(known, u), seconds)


@cache
def _plain_seconds(fields: tuple, tol: float, memory_gb: float) -> float:
    """The time for one material. The first of two runs loads the kernels."""
    return min(_solved(Layer(*fields), tol, memory_gb)[2] for _ in range(2))


def _cases(given: argparse.Namespace) -> list[Layer]:
    thicknesses = [1 / x for x in given.thinness or _THINNESS[given.form]]
    choices = given.physics, given.load, given.shape, given.dim, [given.form], thicknesses
    every = itertools.starmap(Layer, itertools.product(*choices, given.contrast, given.seed))
    cases = [case for case in every if case.exists]
    if given.sample:
        chosen = random.Random(given.seed[0]).sample(range(len(cases)), given.sample)
        cases = [cases[k] for k in sorted(chosen)]
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("form", choices=_THINNESS)
    for name, values in {
        "physics": ["heat", "stress"],
        "load": ["across", "along", "shear"],
        "shape": ["axes", "turned", "tilted", "round"],
        "dim": [2, 3],
    }.items():
        parser.add_argument(
            f"--{name}", nargs="+", choices=values, default=values, type=type(values[0])
        )
    parser.add_argument("--thinness", nargs="+", type=float, help="the size over the thickness")
    parser.add_argument("--contrast", nargs="+", type=float, default=[1e-3, 0.1, 10, 1e3])
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--sample", type=int)
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--memory-gb", type=float, default=4)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "physics load   shape  dim   1/t contrast seed | error/tol estimate/tol converged   CG "
        "unknowns seconds  over one material"
    )
    outcomes = []
    for case in _cases(given):
        plain = astuple(replace(case, thickness=0.1, contrast=1))
        plain_seconds = _plain_seconds(plain, given.tol, given.memory_gb)
        report, error, seconds = _solved(case, given.tol, given.memory_gb)
        report = report or itd.Report("", "", (), given.tol)
        outcomes.append((report.converged, error / given.tol))
        print(
            f"{case.physics:7} {case.load:6} {case.shape:6} {case.dim:3} {1 / case.thickness:5.0f} "
            f"{case.contrast:8g} {case.seed:4} | {error / given.tol:9.2f} "
            f"{max([report.error_estimate, *report.flux_estimates]) / given.tol:12.2f} "
            f"{report.converged!s:>9} {report.iterations or 0:4} {report.unknowns:8} "
            f"{seconds:7.2f} {seconds / plain_seconds:6.1f}"
            + "  WRONG"
            * (report.converged and error > given.tol),
            flush=True,
        )
    errors = [error for is_converged, error in outcomes if is_converged]
    print(
        f"{len(outcomes)} cases, {len(errors)} converged, {sum(x <= 1 for x in errors)} of those "
        f"within tol; the worst has {max(errors, default=0):.2f} tol."
    )


if __name__ == "__main__":
    main()
