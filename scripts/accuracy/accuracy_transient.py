"""The section of the accuracy study on time, radiation and parameters."""

import numpy as np

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases
from scripts.problems import transient_cases as known
from scripts.support.pages import table


def _relative(found, expected):
    return float(
        np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)
    )


def _in_time():
    found = float(itd.solve(known.nafems_t3()).at(time=32)([[0.08, 0.005, 0.005]]))
    yield "NAFEMS T3, against 36.603", 1e-2, abs(found / 36.603 - 1)
    problem, exact = known.quenched_sphere(10)
    points = known.ball_points()
    for tol in (1e-2, 1e-3):
        u = itd.solve(problem, tol=tol)
        errors = [
            _relative(u.at(time=t)(points), exact(points, t)) for t in np.geomspace(0.01, 1, 9)
        ]
        yield (
            "a quenched sphere, Biot number 10: the worst of Fourier numbers 0.01 to 1",
            tol,
            max(errors),
        )
    ball, pulse = gm.Sphere([0, 0, 0], 1), itd.InTime(lambda t: (t > 0.437) & (t < 0.438))
    u = itd.solve(itd.Heat(ball, duration=1, boundary=itd.Neumann(pulse)))
    stored = float(u.at(time=1).integral())
    yield (
        "a pulse of 1/1000 of the duration: the heat stored",
        1e-2,
        abs(stored / (4e-3 * np.pi) - 1),
    )
    u = itd.solve(itd.Heat(ball, duration=1, source=3, boundary=itd.Robin(2, 0)))
    times = np.linspace(0, 1, 101)
    entered = 4 * np.pi - np.trapezoid([float(u.at(time=t).flux()) for t in times], times)
    stored = float(u.at(time=1).integral())
    yield "a heated sphere: the heat stored, against what entered", 1e-2, abs(stored / entered - 1)


def _nonlinear():
    for tol in (1e-2, 1e-3):
        case = known.tenfold_shell()
        yield (
            "a shell whose conductivity varies tenfold",
            tol,
            case.error(itd.solve(case.problem, tol=tol)),
        )
    case = known.radiating_sphere()
    values = itd.solve(case.problem)(case.points)
    yield "a radiating sphere: the rise", 1e-2, _relative(values - 300, case.u - 300)


def in_time():
    rows = [[name, tol, f"{error:.1e}"] for name, tol, error in (*_in_time(), *_nonlinear())]
    return table(["case", "tol", "error"], rows)


def parameters():
    case, ranges = cases.heat_sink(), known.SINK_RANGES
    sink, given = case.problem.geometry, {k: itd.Parameter(k, *x) for k, x in ranges.items()}
    u, errors = itd.solve(itd.Poisson(**known.heat_sink(sink, **given))), []
    for shares in np.random.default_rng(0).random((50, 3)):
        at = {k: a * (b / a) ** s for (k, (a, b)), s in zip(ranges.items(), shares, strict=True)}
        direct = itd.solve(itd.Poisson(**known.heat_sink(sink, **at)))
        errors.append(_relative(u.at(**at)(case.points), direct(case.points)))
    row = [
        u.report.modes,
        *(f"{x:.1e}" for x in (u.report.error_estimate, np.median(errors), max(errors))),
    ]
    return table(["modes", "estimate", "median difference", "largest difference"], [row])


SECTIONS = in_time, parameters
