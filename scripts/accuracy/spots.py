"""Small sources, loads and capacities that are given as functions, against their known totals.

python -m scripts.accuracy.spots --dim 3 --role fixed --size 0.03 --seed 0 1 2

Each flag takes several values, and all combinations are run; or with `--sample N`, N of them at
random. The cases are those of scripts/problems/spot_cases.py.
"""

import argparse
import itertools
import random
import time
import warnings

import itd_torch as itd
from scripts.problems.spot_cases import ROLES, SHAPES, Spot


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--role", nargs="+", choices=ROLES, default=ROLES)
    parser.add_argument("--shape", nargs="+", choices=SHAPES, default=SHAPES)
    parser.add_argument("--dim", nargs="+", type=int, choices=[2, 3], default=[2, 3])
    parser.add_argument("--size", nargs="+", type=float, default=[0.1, 0.03])
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--sample", type=int)
    parser.add_argument("--tol", type=float, default=1e-2)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [*itertools.product(given.role, given.shape, given.dim, given.size, given.seed)]
    if given.sample:
        cases = sorted(random.Random(given.seed[0]).sample(cases, given.sample))
    print("role     shape  dim  size seed | over tol: total     u estimate converged seconds")
    errors = []
    for case in itertools.starmap(Spot, cases):
        start = time.process_time()
        try:
            u = itd.solve(case.problem(), tol=given.tol)
        except itd.ConvergenceError as failure:
            u = failure.solution
        seconds = time.process_time() - start
        total, field = abs(case.total(u) - 1) / given.tol, case.field_error(u)
        worst = max(total, (field or 0) / given.tol)
        errors += [worst] * u.report.converged
        print(
            f"{case.role:8} {case.shape:6} {case.dim:3} {case.size:5g} {case.seed:4} | "
            f"{total:15.2f} {'' if field is None else f'{field / given.tol:.2f}':>5} "
            f"{u.report.error_estimate / given.tol:8.2f} {u.report.converged!s:>9} {seconds:7.2f}"
            + "  WRONG"
            * (u.report.converged and worst > 1),
            flush=True,
        )
    print(
        f"{len(cases)} cases, {len(errors)} converged, {sum(x <= 1 for x in errors)} of those "
        f"within tol; the worst has {max(errors, default=0):.2f} tol."
    )


if __name__ == "__main__":
    main()
