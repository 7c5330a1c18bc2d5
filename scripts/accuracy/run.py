"""Measure errors against closed forms and independent solutions, for docs/accuracy.md."""

import argparse
import math
import tempfile
import time
import warnings

import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.accuracy import accuracy_elasticity, accuracy_lattices, accuracy_transient
from scripts.problems import cases
from scripts.support.pages import publish, table

SOLVERS = (itd.FullOrder(), itd.PGD())


def tolerance():
    makers = {
        name: lambda name=name: cases.part(name) for name in ("spot", "featuretype", "idler_riser")
    }
    makers |= {
        make.__name__: make
        for make in (
            cases.starfish,
            cases.gear,
            cases.disc,
            cases.annulus,
            cases.shell,
            cases.thin_shell,
        )
    }
    return _by_tolerance(makers, "cells")


def _by_tolerance(makers, size):
    tols, rows, ratios = (3e-2, 1e-2, 3e-3), [], []
    for name, make in makers.items():
        case, row = make(), [name.replace("thin_shell", "shell, wall 1/50")]
        for tol in tols:
            solution = itd.solve(case.problem, tol=tol)
            ratios.append(case.error(solution) / tol)
            row.append(
                f"{ratios[-1] * tol:.1e} ({solution.report.error_estimate:.1e}; "
                f"{np.max(solution.report[size]):,})"
            )
        rows.append(row)
        print(row, flush=True)
    below = sum(ratio < 1 for ratio in ratios)
    text = f"The error is below `tol` in {below} of {len(ratios)} runs, "
    text += f"and at most {max(ratios):.2f} times `tol`."
    return f"{table(['case', *(f'tol = {tol:g}' for tol in tols)], rows)}\n\n{text}"


def parts():
    found = {name: cases.part(name) for name in cases.PARTS}
    cracked = gm.load(cases.SHARED / "data/meshes/featuretype.3MF")
    found["featuretype, cracked 3MF"] = cases.referenced("featuretype", cracked)
    found |= {make.__name__: make() for make in (cases.disc, cases.annulus, cases.shell)}
    found["harmonic data on a ball"] = cases.harmonic(gm.Sphere([0] * 3, 1))
    found["harmonic data on spot"] = cases.harmonic(found["spot"].problem.geometry)
    rows = []
    for name, case in found.items():
        solvers = SOLVERS[:1] if name in ("arm_base", "camera_mount") else SOLVERS
        errors = [
            f"{case.error(itd.solve(case.problem, solver=s, dtype=torch.float32)):.1e}"
            for s in solvers
        ]
        rows.append([name, *errors, *["not run"] * (2 - len(errors))])
        print(rows[-1], flush=True)
    return table(["case", "`FullOrder()`", "`PGD()`"], rows)


def compression():
    case, cells = cases.part("spot"), 24
    full = itd.solve(case.problem, cells=cells, tol=1e-5)
    close = cases.Case(case.problem, case.points, full(case.points).numpy())

    def row(**settings):
        (outcome,) = itd.solve(
            [case.problem], cells=cells, tol=1e-4, solver=itd.PGD(**settings), errors="return"
        )
        solution = getattr(outcome, "solution", outcome)
        report = solution.report
        falls = "yes" if (np.diff(report.energies) < 0).all() else "no"
        ranks = tuple(report.ranks["stiffness"])
        return [
            f"{report.tucker_tol:g}",
            f"{report.gamma:g}",
            ranks,
            report.modes,
            f"{close.error(solution):.1e}",
            f"{case.error(solution):.1e}",
            falls,
        ]

    rows = [row(modes=80, tucker_tol=tol, gamma=tol / 2) for tol in (3e-2, 1e-2, 3e-3, 1e-3, 1e-4)]
    rows += [row(modes=modes, tucker_tol=1e-4, gamma=5e-5) for modes in (5, 10, 20, 40, 200)]
    header = [
        "Tucker tolerance",
        "gamma",
        "stiffness ranks",
        "modes",
        "from full order",
        "error",
        "energy falls with each mode",
    ]
    return f"{table(header, rows)}\n\nFull order has the error {case.error(full):.1e} on this grid."


def conditions():
    makers = [
        cases.hollow_sphere,
        cases.half_ball,
        cases.prescribed_flux,
        cases.cooled_shell,
        cases.turned_fin,
        cases.inner_corner,
        cases.half_held_side,
        cases.two_layers,
        cases.heated_featuretype,
        cases.turned_featuretype,
        cases.heat_sink,
        cases.turned_heat_sink,
    ]
    return _by_tolerance({make.__name__.replace("_", " "): make for make in makers}, "unknowns")


def checks():
    def solved(name, case, tol):
        u = itd.solve(case.problem, tol=tol)
        return [
            f"{name}, `tol={tol:g}`",
            f"error {case.error(u):.1e}, from {u.report.unknowns:,} unknowns",
        ]

    rows = [
        solved("heat sink", cases.heat_sink(), 1e-3),
        solved("soft core", cases.soft_core(), 3e-2),
    ]
    case, grids = cases.hollow_sphere(), (8, 12, 16, 24, 32)
    errors = [case.error(itd.solve(case.problem, cells=n, tol=1e-4)) for n in grids]
    order = -np.polyfit(np.log(grids), np.log(errors), 1)[0]
    listed = ", ".join(f"{error:.1e}" for error in errors)
    rows.append(
        [f"hollow sphere on {', '.join(map(str, grids))} cells", f"{listed}: order {order:.2f}"]
    )
    rows.append(
        ["NAFEMS T4, against 18.254", f"{float(itd.solve(cases.nafems_t4())([[0.6, 0.2]])):.3f}"]
    )
    u = itd.solve(cases.heated_featuretype().problem, fluxes=["zmin"])
    found = f"{-float(u.flux('zmin')):.3f}, estimate {u.report.flux_estimates[0]:.1e}"
    rows.append(["featuretype's flux, against 14.49", found])
    values = [
        itd.effective_conductivity(cases.sphere_array(), tol=3e-3, solver=s).value for s in SOLVERS
    ]
    rows.append(
        [
            "cubic array of spheres, `tol=3e-3`, against 0.60566",
            "{:.5f}; by PGD {:.5f}".format(*values),
        ]
    )
    return table(["case", "result"], rows)


def voxels():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    rows = []
    for name, steps, is_grey, direction in [
        ("mask", (1, 1, 1), False, np.eye(3)),
        ("partial-volume grey values", (1, 1, 1), True, np.eye(3)),
        ("mask, 1 x 1 x 3 voxels", (1, 1, 3), False, np.eye(3)),
        ("mask, oblique axes", (1, 1, 1), False, turn),
    ]:
        array, centre = cases.ball_voxels(20, steps, is_grey)
        case = cases.ball(
            gm.Voxels(array, spacing=steps, threshold=0.5, direction=direction),
            direction @ centre,
            20,
        )
        rows.append(
            [name, *(f"{case.error(itd.solve(case.problem, tol=tol)):.1e}" for tol in (1e-2, 3e-3))]
        )
    return table(["ball of radius 20", "tol = 0.01", "tol = 0.003"], rows)


def porous():
    from scripts.peers import heat_peers

    archive = np.load(cases.SHARED / "data/volumes/berea_100_to_300.npz")
    mask = archive[archive.files[0]][:80, :80, :80] > 0
    splits = [
        heat_peers.one_volume_a_voxel(np.kron(mask, np.ones((n,) * 3, bool))) for n in (1, 2, 3)
    ]
    ours = [itd.effective_conductivity(gm.Voxels(mask), cells=n).value for n in (None, 40, 80)]
    first = (
        "On an 80^3 corner of the Berea scan, one finite volume a voxel gives {:.4f}, and\n"
        "{:.4f} and {:.4f} with voxels split in 2^3 and 3^3. We give {:.4f} by default, and\n"
        "{:.4f} and {:.4f} on fixed cells of two voxels and of one."
    ).format(*splits, *ours)

    random = np.random.default_rng(0)
    waves, phases = (
        torch.from_numpy(random.normal(0, 13, (3, 40))),
        torch.from_numpy(random.uniform(0, 2 * math.pi, 40)),
    )
    pores = gm.Implicit(
        lambda p: 0.5 - (p @ waves + phases).sin().sum(1) / 20**0.5, [0] * 3, [1] * 3
    )
    true, rows = itd.effective_conductivity(pores, tol=2e-2).value, []
    for count in (32, 48, 64):
        axis = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        scan = (
            (pores(torch.cartesian_prod(axis, axis, axis)) < 0).reshape(count, count, count).numpy()
        )
        values = (
            heat_peers.one_volume_a_voxel(scan),
            itd.effective_conductivity(gm.Voxels(scan)).value,
        )
        rows.append([f"{count}^3", *(f"{value / true - 1:+.1%}" for value in values)])
    text = f"Masks of smooth random pores, against the value {true:.4f} on their true surface:"
    return (
        f"{first}\n\n{text}\n\n{table(['voxels', 'one finite volume a voxel', 'itd-torch'], rows)}"
    )


def neural():
    names, rows = ("spot", "featuretype", "idler_riser"), []
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        model = gm.DeepSDF.train_on(
            {name: cases.part(name).problem.geometry for name in names}, folder
        )
        minutes = (time.perf_counter() - start) / 60
    rows.append(
        [
            f"one model of {', '.join(names)}; {minutes:.1f} minutes",
            "IoU " + ", ".join(f"{model.metrics[n]['iou']:.3f}" for n in names),
        ]
    )
    case = cases.referenced("spot", model.shape("spot"))
    rows.append(["solve on the learned spot", f"error {case.error(itd.solve(case.problem)):.1e}"])
    for name in ("original_layout", "round_cross"):
        model, expected = (
            gm.DeepSDF.load(cases.SHARED / "data/deepsdf" / name),
            np.load(cases.SHARED / f"reference/{name}-values.npz"),
        )
        found = torch.stack([model(code, expected["points"]) for code in model.codes]).numpy()
        rows.append(
            [
                f"{name}, against the decoder that wrote it",
                f"largest difference {np.abs(found - expected['values']).max():.0e}",
            ]
        )
    case = cases.referenced("round_cross-10", model.shape(10))
    rows.append(["round_cross, code 10", f"error {case.error(itd.solve(case.problem)):.1e}"])
    problems = [itd.Poisson(model.shape(code), source=1) for code in model.codes]
    pairs = [
        (u(case.points), itd.solve(p)(case.points))
        for u, p in zip(itd.solve(problems), problems, strict=True)
    ]
    rows.append(
        [
            "its 20 codes as a batch, against single solves",
            f"largest difference {max(float((a - b).norm() / b.norm()) for a, b in pairs):.1e}",
        ]
    )
    for solver in SOLVERS:
        radius, code = (
            torch.tensor(1.0, requires_grad=True),
            model.codes[10].clone().requires_grad_(),
        )
        itd.solve(
            itd.Poisson(gm.Sphere([0] * 3, radius), source=1), solver=solver
        ).integral().backward()

        def integral(code, solver=solver):
            return itd.solve(
                itd.Poisson(model.shape(code), source=1), cells=32, tol=3e-3, solver=solver
            ).integral()

        start = time.perf_counter()
        value = integral(code)
        middle = time.perf_counter()
        value.backward()
        cost = (time.perf_counter() - middle) / (middle - start)
        central = (integral(code.detach() + 0.01) - integral(code.detach() - 0.01)) / 0.02
        kind = type(solver).__name__
        rows.append(
            [
                f"{kind}: d(integral)/dR of a ball",
                f"off by {abs(float(radius.grad) / (4 * math.pi / 9) - 1):.2%}",
            ]
        )
        rows.append(
            [
                f"{kind}: gradient by code 10, against central differences",
                f"off by {abs(float(code.grad / central) - 1):.1%}; backward takes {cost:.1f} of "
                "forward",
            ]
        )
    return table(["case", "result"], rows)


SECTIONS = {
    section.__name__: section
    for section in (
        tolerance,
        parts,
        compression,
        conditions,
        checks,
        voxels,
        porous,
        neural,
        *accuracy_elasticity.SECTIONS,
        *accuracy_lattices.SECTIONS,
        *accuracy_transient.SECTIONS,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--publish", action="store_true", help="rewrite the tables in the docs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gm.GeometryWarning)
    for name in arguments.sections or SECTIONS:
        print(text := SECTIONS[name](), flush=True)
        if arguments.publish:
            publish("accuracy.md", name, text)


if __name__ == "__main__":
    main()
