"""The manual's assembly against NGSolve: its temperatures, and then its thermal stress.

python -m scripts.accuracy.hot_end --tol 1e-2 3e-3

It needs the extra `peers`. Errors are relative L2 errors on random points within the bodies; that
of the temperature is relative to its rise above the air's. Times are CPU time.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.peers import assembly_peers
from scripts.problems import hot_end_case as case
from scripts.support.pages import table
from scripts.support.timing import apart, peak_gb

#: The order of NGSolve's elements.
_ORDER = 3
#: So many random points are drawn in the part's box, of which about a quarter are kept.
_DRAWN = 60_000


def _part():
    return gm.load(case.FILE).without("Fan*")


def _points():
    """Points that lie within a body by more than its facets deviate."""
    part = _part()
    points = np.random.default_rng(0).uniform(*part.bounds.numpy(), (_DRAWN, 3))
    return points[(torch.stack([x(points) for x in part.bodies]).amin(0) < -0.03).numpy()]


def _ours(points, tol, pages):
    """For each of the two solves: its fields at the points, its report, its time and the memory."""
    part = _part()
    materials = {part.body(name): x for name, x in case.MATERIALS.items()}
    walls = [itd.Power(case.POWER, on=part.body(case.HEATED)), itd.Robin(case.FILM, case.AMBIENT)]
    walls += [itd.Interface(*map(part.body, x), conductance=h) for x, h in case.CONTACTS.items()]

    def solved(problem, name):
        start = time.process_time()
        u = itd.solve(problem, tol=tol)
        costs = u.report, time.process_time() - start, peak_gb()
        if pages is not None:
            u.export(pages / f"{name}-{tol:g}.html")
        return u, costs

    u, first = solved(itd.Poisson(part, conductivity=materials, boundary=walls), "temperature")
    stressed = itd.Elasticity(
        part,
        materials,
        boundary=itd.Fixed("ymax"),
        temperature=u,
        reference_temperature=case.AMBIENT,
    )
    moved, second = solved(stressed, "stress")
    fields = {"u": u(points), "moved": moved(points), "von_mises": moved.von_mises(points)}
    return {name: x.numpy() for name, x in fields.items()}, first, second


def _errors(found, reference):
    """Of the temperature's rise, the displacement and the von Mises stress."""
    scales = reference["u"] - case.AMBIENT, reference["moved"], reference["von_mises"]
    return [
        f"{np.linalg.norm(found[name] - reference[name]) / np.linalg.norm(scale):.1e}"
        for name, scale in zip(("u", "moved", "von_mises"), scales, strict=True)
    ]


def _peer(points, settings, folder):
    """NGSolve's fields, which are kept in `folder` if there is one."""
    path = folder and folder / f"ngsolve-{settings[0]:g}-{settings[1]}-{len(points)}.npz"
    if path and path.exists():
        return dict(np.load(path))
    found, memory = apart(assembly_peers.hot_end, points, *settings)
    if path:
        np.savez(path, **found, memory=memory)
    return {**found, "memory": memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", type=float, nargs="*", default=[1e-2])
    parser.add_argument("--keep", type=Path, help="a folder for the pages and NGSolve's results")
    parser.add_argument(
        "--sizes",
        type=float,
        nargs="+",
        default=[2.2, 1.5],
        help="Netgen's largest elements in mm; the last is the reference, and the others check it",
    )
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    points = _points()
    *checks, reference = (_peer(points, (x, _ORDER), given.keep) for x in given.sizes)
    print(
        f"NGSolve: {reference['unknowns']} unknowns, {reference['seconds']:.0f} s, "
        f"{reference['memory']:.1f} GB; hottest point {reference['u'].max():.2f}."
    )
    for size, check in zip(given.sizes, checks, strict=False):
        print(f"Elements of {size:g} mm differ by {', '.join(_errors(check, reference))}.")
    rows = []
    for tol in given.tol:
        (fields, *solves), _ = apart(_ours, points, tol, given.keep)
        heat, moved, stress = _errors(fields, reference)
        errors = {"temperature": [heat, ""], "displacement": [moved, stress]}
        for (name, own), (report, seconds, memory) in zip(errors.items(), solves, strict=True):
            costs = report.iterations, f"{seconds:.1f} s", f"{memory:.2f} GB"
            rows.append([name, f"{tol:g}", f"{report.error_estimate:.1e}", *own, *costs])
    header = ["field", "tol", "estimate", "error", "error of von Mises", "CG", "time", "memory"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
