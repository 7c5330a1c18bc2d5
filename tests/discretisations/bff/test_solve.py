import json
import math

import numpy as np
import pytest
import torch
from helpers import points_in, relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases

DISC = gm.Sphere([0, 0], 1)


@pytest.mark.parametrize(
    "make",
    [cases.disc, cases.annulus, cases.shell, lambda: cases.harmonic(gm.Sphere([0] * 3, 1))],
    ids=["disc", "annulus", "shell", "harmonic"],
)
def test_closed_forms(make, solver, solve):
    case = make()
    solution = solve(case.problem, solver=solver)
    assert case.error(solution) < 1e-2
    assert solution.report.converged
    assert solution.report.solver == type(solver).__name__


@pytest.mark.parametrize("tol", [3e-2, 3e-3, 1e-4])
def test_the_tolerance_is_met(tol, solver, solve):
    case = cases.annulus()
    solution = solve(case.problem, tol=tol, solver=solver)
    assert case.error(solution) < tol
    assert solution.report.error_estimate <= tol


@given(st.floats(-3, 3), st.floats(0.1, 10), st.floats(0.1, 10), st.floats(0.4, 1))
def test_an_ellipse_with_any_data(boundary, kx, ky, height):
    def function(p):
        return p[:, 0] ** 2 + (p[:, 1] / height) ** 2 - 1

    problem = itd.Poisson(
        gm.Implicit(function, [-1.2, -1.1], [1.1, 1.3]),
        source=2,
        conductivity=[kx, ky],
        boundary=boundary,
    )
    points = torch.from_numpy(points_in(problem.geometry))
    assert (
        relative(itd.solve(problem)(points) - boundary, -function(points) / (kx + ky / height**2))
        < 1e-2
    )


def test_a_conductivity_that_varies(solver, solve):
    problem = itd.Poisson(
        DISC, source=lambda p: 4 + 8 * cases.squared(p), conductivity=lambda p: 1 + cases.squared(p)
    )
    case = cases.closed_form(problem, lambda p: 1 - cases.squared(p))
    assert case.error(solve(problem, solver=solver, tol=3e-3)) < 3e-3


def test_gradient_integral_flux_and_contains(solver, solve):
    case = cases.ball()
    u = solve(case.problem, solver=solver, tol=3e-3)
    assert relative(u.gradient(case.points), -case.points / 3) < 2e-2
    on_surface = case.points / np.linalg.norm(case.points, axis=1, keepdims=True)
    assert relative(u.gradient(on_surface), -on_surface / 3) < 6e-2
    assert float(u.integral()) == pytest.approx(4 * math.pi / 45, rel=3e-3)
    assert float(u.max()) == pytest.approx(1 / 6, rel=3e-3)
    assert float(u.flux()) == pytest.approx(4 * math.pi / 3, rel=3e-3)
    assert float(u.flux(gm.Box([-2, -2, 0.5], [2, 2, 2]))) == pytest.approx(math.pi / 3, rel=3e-2)
    assert u.contains([[0, 0, 0], [0.9, 0.9, 0], [5, 0, 0]]).tolist() == [True, False, False]
    assert u([[0.9, 0.9, 0.9], [1e30, 0, 0]]).isfinite().all()
    assert u(np.zeros((0, 3))).shape == (0,)


def test_flux_through_the_faces_of_a_box(solve):
    u = solve(itd.Poisson(gm.Box([0, 0, 0], [2, 1, 1]), boundary=lambda p: 300 + 2 * p[:, 0]))
    assert [float(u.flux(face)) for face in ("xmin", "xmax", "ymin")] == pytest.approx(
        [2, -2, 0], abs=2e-2
    )
    assert float(u.integral()) == pytest.approx(604, rel=1e-4)


def test_data_need_not_be_defined_away_from_the_boundary(solver):
    ring = gm.Sphere([0, 0], 1) - gm.Sphere([0, 0], 0.3)
    exact = cases.closed_form(itd.Poisson(ring), lambda p: p.norm(dim=1).log())
    for data in (lambda p: p.norm(dim=1).log(), lambda p: (p.norm(dim=1) < 0.6) * math.log(0.3)):
        assert exact.error(itd.solve(itd.Poisson(ring, boundary=data), solver=solver)) < 1e-2


def test_data_that_holds_on_one_face_only():
    u = itd.solve(
        itd.Poisson(gm.Box([0, 0], [1, 1]), boundary=lambda p: (p[:, 1] > 1 - 1e-9) * 1.0), tol=3e-2
    )
    assert float(u([[0.5, 0.5]])) == pytest.approx(0.25, rel=1e-2)


def test_no_data_gives_zero(solver):
    assert itd.solve(itd.Poisson(DISC), solver=solver)([[0, 0]]).tolist() == [0]


def test_boxes_that_touch_are_one_solid():
    whole = gm.Box([0, 0], [2, 1])
    halves = gm.Box([0, 0], [1, 1]) | gm.Box([1, 0], [2, 1])
    found, expected = (
        itd.solve(itd.Poisson(g, source=1), tol=3e-3)(points_in(whole)) for g in (halves, whole)
    )
    assert relative(found, expected) < 3e-3


def test_a_slit_thinner_than_the_grid_is_noticed():
    slit = gm.Box([0, 0], [1, 1]) - gm.Box([0.503, -1], [0.507, 2])
    coarse = itd.solve(itd.Poisson(slit, source=1), cells=16)
    assert any("thin gaps" in warning for warning in coarse.report.warnings)
    left = gm.Box([0, 0], [0.503, 1])
    found, expected = (itd.solve(itd.Poisson(g, source=1))(points_in(left)) for g in (slit, left))
    assert relative(found, expected) < 1e-2


def test_a_wall_thinner_than_the_grid_is_noticed():
    finned = gm.Box([0, 0], [1, 1]) | gm.Box([0.5, 0.5], [2, 0.504])
    assert any(
        "thin walls" in w
        for w in itd.solve(itd.Poisson(finned, source=1), cells=16).report.warnings
    )


def test_a_thin_ring_is_found(solve):
    def exact(p):
        return (1 - cases.squared(p) - (1 - 0.98**2) * p.norm(dim=1).log() / math.log(0.98)) / 4

    case = cases.closed_form(itd.Poisson(DISC - gm.Sphere([0, 0], 0.98), source=1), exact)
    assert case.error(solve(case.problem)) < 1e-2


@pytest.mark.parametrize(
    "function",
    [lambda p: 1 - cases.squared(p), lambda p: torch.tanh(-DISC(p) / 0.1)],
    ids=["polynomial", "tanh"],
)
@pytest.mark.parametrize("quadrature", [None, itd.Gauss(8, 4)], ids=["lattice", "gauss"])
def test_a_bff_of_ones_own(function, quadrature, solve):
    case = cases.closed_form(itd.Poisson(DISC, source=4), lambda p: 1 - cases.squared(p))
    assert (
        case.error(
            solve(
                case.problem, cells=24, bff=itd.CustomBFF(function), quadrature=quadrature, tol=1e-4
            )
        )
        < 2e-3
    )


def test_200_modes_lower_the_energy(solve):
    case = cases.shell()
    solution = solve(case.problem, cells=12, solver=itd.PGD(modes=200))
    energies = np.array(solution.report.energies)
    assert len(energies) == 200
    assert (np.diff(energies) < 0).all()
    assert case.error(solution) < 1e-2


def test_pgd_approaches_full_order(solve):
    case = cases.ellipsoids(1)
    full = solve(case.problem, cells=16, tol=1e-5, solver=itd.FullOrder())(case.points)
    errors = [
        relative(solve(case.problem, cells=16, tol=tol, solver=itd.PGD())(case.points), full)
        for tol in (3e-2, 1e-3)
    ]
    assert errors[0] < 3e-2
    assert errors[1] < 1e-3


def test_a_test_of_pgd_fails_if_pgd_did_not_run():
    """The guard in conftest.py. A gap narrower than a spline sends this solve to FullOrder."""
    with pytest.raises(pytest.fail.Exception, match="did not run"):
        itd.solve([cases.u_shape(1 / 200)], solver=itd.PGD(), cells=8)


def test_lost_definiteness_is_mended():
    case = cases.ellipsoids(1)
    solution = itd.solve(
        case.problem, cells=16, tol=3e-2, solver=itd.PGD(gamma=1e-7, tucker_tol=0.1)
    )
    assert solution.report.tucker_tol < 0.1
    assert case.error(solution) < 2e-2


def test_iterations_stay_nearly_flat(solve):
    counts = [
        solve(cases.annulus().problem, cells=n, tol=1e-4).report.iterations for n in (32, 256)
    ]
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize(
    "options",
    [
        {"solver": itd.PGD(max_modes=2), "tol": 1e-3},
        {"solver": itd.FullOrder(max_iterations=1), "tol": 1e-4},
        {"tol": 1e-6, "memory_gb": 0.2},
    ],
    ids=["modes", "iterations", "memory"],
)
def test_a_missed_tolerance_raises_with_the_best_solution(options):
    case = cases.ellipsoids(1)
    with pytest.raises(itd.ConvergenceError, match="not reached") as caught:
        itd.solve(case.problem, **options)
    best = caught.value.solution
    assert not best.report.converged
    assert best.report.error_estimate > options["tol"] / 20
    assert case.error(best) < 0.9


def test_cells_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match=r"GB.*memory_gb"):
        itd.solve(cases.ball().problem, cells=5000, solver=itd.FullOrder())


def test_the_same_call_gives_the_same_numbers_and_leaves_the_random_state(solver):
    case, state = cases.shell(), torch.get_rng_state()
    first, second = (
        itd.solve(case.problem, cells=10, solver=solver)(case.points) for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtype_and_device_are_honoured(dtype, solver, solve, device):
    case = cases.annulus()
    u = solve(case.problem, dtype=dtype, solver=solver)
    for result in (u(case.points), u.gradient(case.points), u.integral(), u.flux()):
        assert (result.dtype, result.device.type) == (dtype, device)
    assert case.error(u) < 1e-2


def test_the_report_prints_and_converts():
    report = itd.solve(cases.disc().problem, solver=itd.PGD()).report
    assert json.loads(json.dumps(dict(report))) == report.to_dict()
    assert set(report.perturbations) == {"delta1", "delta2", "delta3"}
    assert all(word in str(report) for word in ("PGD", "error estimate", "modes", "ranks"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: itd.solve(p, tol=0), "tol"),
        (lambda p: itd.solve(p, tol=math.nan), "tol"),
        (lambda p: itd.solve(p, cells=0), "cells"),
        (lambda p: itd.solve(p, cells=[8, 8, 8]), "cells"),
        (lambda p: itd.solve(p, solver="pgd"), "PGD"),
        (lambda p: itd.solve(p, device="cuda:99"), "not available"),
        (lambda p: itd.solve(p, dtype=torch.float16), "dtype"),
        (lambda p: itd.solve(p, box=[[0, 0], [1, 1]]), "must hold"),
        (lambda p: itd.solve(p, bff=itd.CustomBFF(lambda x: 2 - cases.squared(x))), "vanish"),
        (lambda p: itd.solve(DISC), "Poisson"),
        (lambda p: itd.CHiDeNN(3, patch=2), "patch"),
        (lambda p: itd.ExponentialBFF(-1), "beta"),
        (lambda p: itd.PGD(modes=0), "modes"),
        (lambda p: itd.Poisson(DISC, source=math.nan), "source"),
        (lambda p: itd.solve(itd.Poisson(DISC, source=lambda x: x[:, 0].log())), "source is NaN"),
        (lambda p: itd.solve(itd.Poisson(DISC, source=lambda x: x)), "one value a point"),
        (
            lambda p: itd.solve(itd.Poisson(DISC, boundary=lambda x: x[:, 0].sqrt())),
            "boundary value is NaN",
        ),
        (lambda p: itd.solve(itd.Poisson(DISC - gm.Sphere([0, 0], 2))), "empty"),
        (lambda p: itd.solve(p)([[0, 0, 0]]), "shape"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(itd.Poisson(DISC, source=1))


def test_a_solution_keeps_the_data_that_it_was_solved_with():
    strength, value = [4.0], torch.tensor(1.0, dtype=torch.float64)
    problem = itd.Poisson(DISC, source=lambda p: strength[0] + 0 * p[:, 0], boundary=value)
    u = itd.solve(problem)
    strength[0] = 100.0
    value += 5
    assert float(u([[0, 0]])) == pytest.approx(2, rel=1e-2)
    assert float(u.flux()) == pytest.approx(4 * math.pi, rel=1e-2)
    assert float(u.flux(gm.Box([0, -2], [2, 2]))) == pytest.approx(2 * math.pi, rel=2e-2)


def test_a_source_that_no_node_sees_is_named():
    spot = itd.Poisson(DISC, source=lambda p: cases.squared(p, [0.123, 0.321]) < 1e-10)
    assert "zero at every node" in str(itd.solve(spot).report)
