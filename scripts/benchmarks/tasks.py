"""What users ask, from the file to the values.

`python -m scripts.benchmarks.tasks NAME` times one task, and prints its figures as JSON.
"""

import inspect
import json
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.examples.optimise_network import Siren
from scripts.problems import batch_cases, cases, elastic_cases, shaft_reference
from scripts.support.timing import peak_gb

DATA = cases.SHARED / "data"
#: In Hz, by Netgen and NGSolve at order 4.
ARM_FREQUENCIES = np.array([1994, 2038, 5596, 5736, 8762, 12180])


def _figures(solve, error=None):
    """Of a solve that may miss its tolerance. `error` measures its result."""
    try:
        result = solve()
    except itd.ConvergenceError as missed:
        result = missed.solution
    report = result.report
    found = {
        "estimate": report.error_estimate,
        "converged": report.converged,
        "levels": [[x["unknowns"], x["iterations"], x["error_estimate"]] for x in report.levels],
    }
    return found if error is None else found | {"error": error(result)}


def stress(name):
    problem, reference = elastic_cases.part(name)
    case = cases.Case(problem, reference["points"], reference["u"])
    return _figures(partial(itd.solve, problem), case.error)


def heat(make_case, tol):
    case = make_case()
    return _figures(partial(itd.solve, case.problem, tol=tol), case.error)


def arm_base():
    boundary = [itd.Fixed("ymin"), itd.Force([0, 0, -1], "ymax")]
    base = gm.load(DATA / "meshes/Base_SO101.stl")
    return _figures(partial(itd.solve, itd.Elasticity(base, elastic_cases.UNIT, boundary=boundary)))


def camera_mount():
    problem = elastic_cases.held_and_pushed("Wrist_cam_mount_RealSense_D435.stl")
    return _figures(partial(itd.solve, problem))


def arm_modes():
    def error(modes):
        """Of the eigenvalues, which `tol` bounds."""
        return float(np.abs((modes.frequencies.numpy() / ARM_FREQUENCIES) ** 2 - 1).max())

    return _figures(partial(itd.vibration_modes, elastic_cases.filleted_arm(), 6), error)


def shaft():
    """Its reference is slow to find, so the values are compared outside the time."""
    points = shaft_reference.points_inside()
    found = _figures(partial(itd.solve, elastic_cases.stepped_shaft()), lambda u: u(points).numpy())
    values = found.pop("error")
    return found | {
        "later": lambda: cases.Case(None, points, shaft_reference.Shaft(7)(points)).error(values)
    }


def slender_beam():
    case = cases.Case(*elastic_cases.slender_beam())
    return _figures(partial(itd.solve, case.problem), case.error)


def motor_holder():
    """By the command, to a page."""
    file = DATA / "cad/Motor_holder_SO101_Base.step"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "itd_torch", "stress", file, "--material", "pla"]
        command += ["--fixed", "hole(148,191)", "--force", "0,0,-10@face(184)", "--json"]
        run = subprocess.run(
            [*command, "-o", Path(folder, "u.html")], check=True, stdout=subprocess.PIPE
        )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    return {"estimate": json.loads(run.stdout)["error_estimate"], "peak_gb": peak}


def twelve_loads():
    problems = elastic_cases.load_cases(elastic_cases.part("idler_riser")[0])
    return _figures(lambda: max(itd.solve(problems), key=lambda u: u.report.error_estimate))


def batch(make_problems, **options):
    """The figures of the member with the largest estimate."""
    solve = partial(itd.solve, make_problems(), **options)
    return _figures(lambda: max(solve(), key=lambda u: u.report.error_estimate))


def network_step(**options):
    """The mean of the second and third step of an optimisation, with their backward passes."""
    network, u, times = Siren(3), None, []
    boundary = [itd.Fixed("xmin"), itd.Force([0, 0, -1e-3], "xmax")]
    optimiser = torch.optim.Adam(network.parameters(), lr=2e-3)
    can_start = "start" in inspect.signature(itd.solve).parameters
    for _ in range(3):
        start, solid = time.perf_counter(), gm.Implicit(network, [0, 0, 0], [2, 1, 1])
        problem = itd.Elasticity(solid, elastic_cases.UNIT, boundary=boundary)
        u = itd.solve(problem, **options, **{"start": u} if can_start else {})
        optimiser.zero_grad()
        u.compliance().backward()
        optimiser.step()
        times.append(time.perf_counter() - start)
    return _figures(lambda: u) | {"seconds": sum(times[1:]) / 2}


TASKS = {
    "idler_riser": partial(stress, "idler_riser"),
    "featuretype": partial(stress, "featuretype"),
    "Base_SO101": arm_base,
    "camera_mount": camera_mount,
    "Motor_holder": motor_holder,
    "arm": lambda: _figures(partial(itd.solve, elastic_cases.filleted_arm())),
    "arm_modes": arm_modes,
    "shaft": shaft,
    "slender_beam": slender_beam,
    "fork": lambda: _figures(partial(itd.solve, elastic_cases.leg_fork())),
    "fork_modes": lambda: _figures(partial(itd.vibration_modes, elastic_cases.leg_fork(), 6)),
    "heated_1e-2": partial(heat, cases.heated_featuretype, 1e-2),
    "heated_3e-3": partial(heat, cases.heated_featuretype, 3e-3),
    "heat_sink": partial(heat, cases.heat_sink, 1e-2),
    "twelve_loads": twelve_loads,
    "codes_heated": partial(batch, batch_cases.learned_shapes),
    "codes_stressed": partial(batch, batch_cases.stressed_shapes),
    "codes_by_pgd": partial(batch, batch_cases.fixed_shapes, solver=itd.PGD()),
    "network_step": network_step,
    "network_step_24": partial(network_step, cells=24),
}


def warm_up():
    """So that a task pays for neither imports nor the loading of kernels."""
    ball, held = gm.Sphere([0, 0, 0], 1) & gm.Box([-1, -1, -0.5], [1, 1, 1]), "zmin"
    solid = itd.Elasticity(
        ball, elastic_cases.UNIT, body_force=[0, 0, 1], boundary=[itd.Fixed(held)]
    )
    itd.solve([solid, itd.Poisson(ball, source=1, boundary=[itd.Dirichlet(0, held)])], tol=0.2)


if __name__ == "__main__":
    warm_up()
    start = time.perf_counter()
    figures = TASKS[sys.argv[1]]()
    figures = {"seconds": time.perf_counter() - start, "peak_gb": peak_gb()} | figures
    if "later" in figures:
        figures["error"] = figures.pop("later")()
    print(json.dumps(figures))
