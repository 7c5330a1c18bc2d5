import numpy as np
import pytest
import torch
from helpers import relative
from scipy import optimize

import geometry_models as gm
import itd_torch as itd
from scripts.problems import transient_cases as known

DISC, STRIP = gm.Sphere([0, 0], 1), gm.Box([0, 0], [1, 0.2])


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
@pytest.mark.parametrize("make", [known.tenfold_shell, known.radiating_sphere])
def test_closed_forms(make, tol):
    case = make()
    u = itd.solve(case.problem, tol=tol)
    assert case.error(u) < tol
    assert u.report.balance["imbalance"] < 1e-4


def test_a_slab_with_a_table_of_conductivity_and_both_losses(solve):
    """k = 1 + 9 u, so that 1 + 4.5 u^2 falls linearly."""
    wall = optimize.brentq(lambda w: 5.5 - w - 4.5 * w**2 - 20 * w - 300 * w**4, 0, 1)
    walls = [itd.Dirichlet(1, "xmin"), itd.Radiation(300, 0, "xmax"), itd.Robin(20, 0, "xmax")]
    k = itd.OfTemperature([[0, 1], [1, 10]])
    u, flux = solve(itd.Poisson(STRIP, conductivity=k, boundary=walls)), 20 * wall + 300 * wall**4
    assert float(u([[1, 0.1]])) == pytest.approx(wall, rel=1e-3)
    assert float(u.flux("xmax")) == pytest.approx(0.2 * flux, rel=1e-3)
    assert float(u.gradient([[0, 0.1]])[0, 0]) == pytest.approx(-flux / 10, rel=3e-3)
    x = np.linspace(0, 1, 2001)
    exact = (np.sqrt(1 + 18 * (5.5 - flux * x)) - 1) / 9
    assert float(u.integral()) == pytest.approx(0.2 * np.trapezoid(exact, x), rel=1e-3)
    assert float(u.max()) == pytest.approx(1)
    assert not u.report.warnings


@pytest.mark.parametrize("flux", [1e-2, 1e3, 1e8])
def test_newton_finds_its_way_from_absolute_zero(flux):
    walls = [itd.Neumann(flux), itd.Radiation(known.STEFAN, 0)]
    u = itd.solve(itd.Poisson(DISC, boundary=walls))
    assert float(u([[0.2, 0.3]])) == pytest.approx((flux / known.STEFAN) ** 0.25, rel=1e-3)


def test_radiation_takes_what_is_left_but_shares_with_robin():
    walls = [
        itd.Neumann(3, "xmin"),
        itd.Neumann(0, "ymin"),
        itd.Neumann(0, "ymax"),
        itd.Robin(2, 0, "xmax"),
        itd.Radiation(1, 0),
    ]
    u = itd.solve(itd.Poisson(STRIP, boundary=walls))
    assert u([[0, 0.1], [1, 0.1]]).tolist() == pytest.approx([4, 1], rel=1e-3)


def test_in_time_against_finite_volumes(solve):
    def k(u):
        return 0.3 + u

    def outflow(wall, time):
        return 2 * (wall**4 - (0.2 + time) ** 4) + 0.5 * (wall - 0.2)

    times, points = [0.01, 0.05, 0.3, 1], known.ball_points(300, 2)
    radii, rows = known.radial_history(times, 2, k, outflow, 1.5, count=150)
    walls = [itd.Robin(0.5, 0.2), itd.Radiation(2, itd.InTime(lambda t: 0.2 + t))]
    law = itd.OfTemperature(k)
    u = solve(itd.Heat(DISC, duration=1, conductivity=law, initial=1.5, boundary=walls))
    for time, row in zip(times, rows, strict=True):
        now = u.at(time=time)
        assert relative(now(points), np.interp(np.linalg.norm(points, axis=1), radii, row)) < 1e-2
        assert float(now.integral()) == pytest.approx(2 * np.pi * (row * radii).mean(), rel=3e-3)
    assert float(now.flux()) == pytest.approx(
        2 * np.pi * outflow(float(now([[1, 0]])), 1), rel=1e-2
    )
    assert u.report.balance["imbalance"] < 1e-2


def test_gradients_agree_with_differences():
    def total(slope, emissivity, radius):
        k = itd.OfTemperature(lambda u: 1 + slope * u)
        walls = [itd.Dirichlet(2, gm.Sphere([0.2, 0], 0.3)), itd.Radiation(emissivity, 0.5)]
        ring = gm.Sphere([0, 0], radius) - gm.Sphere([0.2, 0], 0.3)
        u = itd.solve(itd.Poisson(ring, conductivity=k, boundary=walls), cells=24, tol=1e-3)
        return u.integral() + u([[-0.8, 0]])[0]

    given = torch.tensor([3.0, 2.0, 1.0], dtype=torch.float64, requires_grad=True)
    total(*given).backward()
    for slope, step in zip(given.grad, 0.01 * given.detach().diag(), strict=True):
        central = total(*(given.detach() + step)) - total(*(given.detach() - step))
        assert float(slope) == pytest.approx(float(central / (2 * step.sum())), rel=1e-2)


def test_a_table_that_is_too_short_is_named():
    k = itd.OfTemperature([[0, 1], [0.1, 2]])
    assert (
        "table from 0 to 0.1"
        in itd.solve(itd.Poisson(DISC, source=9, conductivity=k)).report.warnings[0]
    )


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"source": 20, "conductivity": itd.OfTemperature(lambda u: (-u).exp())}, {}, "gives out"),
        ({"source": -9, "boundary": itd.Radiation(1, 1)}, {}, "absolute temperatures"),
        (
            {"source": 1e6, "boundary": itd.Radiation(1, 0)},
            {"solver": itd.FullOrder(max_iterations=1)},
            "Newton's method failed",
        ),
    ],
)
def test_a_failure_names_its_cause_and_keeps_its_best(given, options, message):
    with pytest.raises(itd.ConvergenceError, match=message) as caught:
        itd.solve(itd.Poisson(DISC, **given), **options)
    assert not caught.value.solution.report.converged
    assert caught.value.solution([[0, 0]]).isfinite().all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: {"boundary": itd.Radiation(1, -20)}, "kelvin"),
        (lambda: {"boundary": [itd.Dirichlet(-5, "xmin"), itd.Radiation(1, 20)]}, "kelvin"),
        (lambda: {"boundary": [itd.Robin(1, 20), itd.Radiation(1e-8, 293.15)]}, "kelvin"),
        (lambda: {"boundary": [itd.Dirichlet(5), itd.Radiation(1, 20)]}, "first match wins"),
        (lambda: {"conductivity": itd.OfTemperature(lambda u: u)}, "positive"),
        (lambda: {"conductivity": [1, itd.OfTemperature(torch.exp)]}, "whole solid"),
        (lambda: {"source": itd.OfTemperature(torch.exp)}, "whole solid"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        itd.solve(itd.Poisson(STRIP, **given()))
