import math

import numpy as np
import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from itd_torch.analyses.transient.knots import knots_of
from itd_torch.fields.history import History
from itd_torch.forms.varying import Curve, interpolated
from scripts.problems import transient_cases as known

DISC, SQUARE = gm.Sphere([0, 0], 1), gm.Box([0, 0], [1, 1])
STRIP = gm.Box([0, 0], [1, 0.2])


def number(value, **options):
    return torch.tensor(value, dtype=torch.float64, device="cpu", **options)


def test_nafems_t3(solve):
    u = solve(known.nafems_t3())
    assert float(u.at(time=32)([[0.08, 0.005, 0.005]])) == pytest.approx(36.603, rel=2e-3)


@pytest.mark.parametrize(("biot", "initial", "ambient"), [(10, 1, 0), (2, 0, 1)])
def test_a_quenched_sphere_follows_its_series(biot, initial, ambient):
    problem, exact = known.quenched_sphere(biot, initial, ambient)
    u, points = itd.solve(problem), known.ball_points(500)
    for time in (0.01, 0.04, 0.2, 1):
        assert relative(u.at(time=time)(points), exact(points, time)) < 1e-2
    assert u.at(time=0)(points).numpy() == pytest.approx(initial, abs=1e-5)


def test_an_initial_field_decays_at_its_own_rate():
    def wave(x):
        return torch.cos(math.pi * x[:, 0]) * torch.cos(2 * math.pi * x[:, 1])

    problem = itd.Heat(SQUARE, duration=0.1, capacity=2, boundary=[], initial=wave)
    u, points = itd.solve(problem, tol=3e-3), torch.rand(200, 2, generator=torch.manual_seed(0))
    for time in (0, 0.01, 0.1):
        exact = wave(points) * math.exp(-2.5 * math.pi**2 * time)
        assert relative(u.at(time=time)(points), exact) < 3e-3


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: (t > 437) & (t < 438),
        [[0, 0], [437, 0], [437, 1], [438, 1], [438, 0]],
        lambda t: torch.exp(-math.pi * (t - 437.5) ** 2),
    ],
    ids=["function", "table", "smooth"],
)
def test_a_short_pulse_is_not_missed(pulse):
    walls = [itd.Neumann(itd.InTime(pulse), "xmin")]
    u = itd.solve(itd.Heat(STRIP, duration=1000, capacity=100, boundary=walls))
    assert float(u.at(time=430).max()) == pytest.approx(0, abs=1e-5)
    assert float(u.at(time=1000).integral()) * 100 == pytest.approx(0.2, rel=1e-3)
    if not callable(pulse):  # the wall of a half space
        assert float(u.at(time=438).max()) == pytest.approx(0.2 / math.pi**0.5, rel=1e-2)


def test_stored_heat_is_what_entered():
    duty = itd.InTime(lambda t: 3.0 * (t % 0.25 < 0.1), profile=lambda x: 1 + x[:, 1])
    walls = [itd.Dirichlet(itd.InTime([[0, 1], [1, 2]]), "xmin"), itd.Robin(2, 0.5)]
    problem = itd.Heat(SQUARE, duration=1, capacity=3, source=duty + 1, boundary=walls, initial=1)
    u, times = itd.solve(problem), np.linspace(0, 1, 201)
    left = np.trapezoid([float(u.at(time=t).flux()) for t in times], times)
    stored = 3 * float(u.at(time=1).integral() - 1)
    assert stored == pytest.approx(1 + 3 * 0.4 * 1.5 - left, rel=1e-2)
    assert u.report.balance["stored"] == pytest.approx(stored, rel=1e-3)
    assert u.report.balance["imbalance"] < 1e-3


def test_a_long_duration_needs_no_more_modes_and_still_shows_its_start():
    short, long = (
        itd.solve(itd.Heat(DISC, duration=duration, source=4, boundary=itd.Robin(2, 0)))
        for duration in (5, 5e6)
    )
    assert long.report.modes <= short.report.modes + 2
    assert relative(*(u.history([[0, 0]], [0.1, 0.5, 2]) for u in (long, short))) < 1e-2
    assert float(long.at(time=5e6).max()) == pytest.approx(2, rel=1e-2)


def test_labels_have_their_own_capacity():
    labels = np.ones((16, 8), np.uint8)
    labels[8:] = 2
    scan = gm.Voxels(labels, label=[1, 2], smooth=0)
    problem = itd.Heat(scan, duration=1e4, capacity={1: 1, 2: 3}, source=1, boundary=[])
    assert float(itd.solve(problem).at(time=1e4).max()) == pytest.approx(5e3, rel=1e-2)


def test_an_instant_just_after_a_step_says_so():
    u = itd.solve(itd.Heat(DISC, duration=1, boundary=itd.Robin(1, 1)))
    assert "may not hold" in u.at(time=1e-4).report.warnings[0]
    assert not u.at(time=0.01).report.warnings + u.at(time=0).report.warnings


def _probed(k, h, radius=1.0, power=1.0, **options):
    source = itd.InTime(lambda t: power * (t < 0.5))
    problem = itd.Heat(
        gm.Sphere([0, 0], radius) - gm.Sphere([0.3, 0], 0.3),
        duration=1,
        conductivity=k,
        source=source,
        boundary=[itd.Robin(h, 0), *options.pop("more", [])],
    )
    return itd.solve(problem, **options).history([[-0.4, 0], [0, 0.8]], np.linspace(0.1, 1, 10))


@pytest.mark.parametrize("is_linear", [True, False])
def test_gradients_agree_with_differences(is_linear):
    def total(k, h, radius, power):
        law = k if is_linear else itd.OfTemperature(lambda u: k * (1 + 3 * u))
        more = [] if is_linear else [itd.Radiation(20 * h, 0.1)]
        return _probed(law, h, radius, power, cells=12, tol=3e-3, more=more).square().sum()

    given = number([0.7, 2.0, 1.0, 1.5], requires_grad=True)
    total(*given).backward()
    for slope, step in zip(given.grad, 0.01 * given.detach().diag(), strict=True):
        central = total(*(given.detach() + step)) - total(*(given.detach() - step))
        assert float(slope) == pytest.approx(float(central / (2 * step.sum())), rel=1e-2)


def test_a_noisy_history_gives_back_the_conductivity_and_the_coefficient():
    measured = _probed(0.6, 3.0, tol=3e-3)
    measured += 1e-3 * torch.randn(measured.shape, generator=torch.manual_seed(1)) * measured.max()
    logs = number([0.0, 0.0], requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=25, line_search_fn="strong_wolfe")

    def misfit():
        optimiser.zero_grad()
        loss = 100 * (_probed(*logs.exp(), cells=12) - measured).square().sum()
        loss.backward()
        return loss

    optimiser.step(misfit)
    assert logs.exp().tolist() == pytest.approx([0.6, 3.0], rel=2e-2)


def test_the_time_has_a_gradient_too():
    u = itd.solve(itd.Heat(SQUARE, duration=2, capacity=4, source=3, boundary=[]))
    time = number(1.3, requires_grad=True)
    u.at(time=time).integral().backward()
    assert float(time.grad) == pytest.approx(0.75, rel=1e-4)


def test_a_list_mixes_kinds():
    steady, warming = itd.Poisson(DISC, source=4), itd.Heat(DISC, duration=9, source=4)
    first, second = itd.solve([steady, warming])
    assert float(second.at(time=9).integral()) == pytest.approx(float(first.integral()), rel=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: itd.Heat(DISC, duration=0), "duration must be"),
        (lambda: itd.Heat(DISC, duration=1, capacity=-1), "capacity must be positive"),
        (lambda: itd.Poisson(DISC, source=itd.InTime(torch.sin)), "of Heat"),
        (lambda: itd.Heat(DISC, duration=1, conductivity=itd.InTime(torch.exp)), "boundary value"),
        (lambda: itd.Heat(DISC, duration=1, source=itd.Parameter("p", 0, 1)), "steady, linear"),
        (lambda: itd.InTime([[0, 1], [2, 1], [1, 0]]), "falls at row 3"),
        (lambda: itd.InTime([1, 2, 3]), "two or more"),
        (lambda: itd.solve(itd.Heat(DISC, duration=1, source=itd.InTime(torch.log))), "time 0"),
        (lambda: itd.solve(itd.Heat(DISC, duration=1), cells=4).at(time=1.1), "0 to 1"),
        (lambda: itd.solve(itd.Heat(DISC, duration=1), cells=4).at(time=math.nan), "NaN"),
        (lambda: itd.solve(itd.Heat(DISC, duration=1), cells=4)([[0, 0]]), r"u.at\(time=1\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@given(st.floats(-8, 8), st.floats(0, 3), st.floats(-2, 2))
def test_a_history_is_the_exact_response_to_a_ramp(exponent, time, start):
    rate, times = 10**exponent, number([0, 0.3, 0.31, 2, 3])
    ramp = History.through(times, times[:, None])
    found = ramp.driving(number([rate]), number([[1]]), number([start])).weights(number([time]))
    z = rate * time
    forced = time**2 / 2 * (1 - z / 3) if z < 1e-4 else (z + math.expm1(-z)) / rate**2
    assert float(found[0, 0]) == pytest.approx(forced + start * math.exp(-z), rel=1e-7, abs=1e-12)


@given(st.floats(1e-3, 0.5), st.floats(0.05, 0.95), st.floats(0, 30))
def test_knots_follow_a_duty_cycle_on_a_wave(period, duty, frequency):
    def signal(t):
        return (t % period < duty * period) + torch.sin(frequency * t)

    knots = knots_of([Curve.of(signal, "InTime")], number(1), 1e-3)
    times = torch.rand(3000, generator=torch.manual_seed(2), dtype=torch.float64)
    assert (interpolated(times, knots, signal(knots)) - signal(times)).abs().max() < 3e-3
