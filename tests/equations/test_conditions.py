import math

import numpy as np
import pytest
import torch
from helpers import points_in, relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from itd_torch import Dirichlet, Neumann, Poisson, Robin
from scripts.problems import cases
from scripts.problems.cases import ball_voxels

SQUARE = gm.Box([0, 0], [1, 1])


@pytest.mark.parametrize(
    "make", [cases.hollow_sphere, cases.half_ball, cases.prescribed_flux, cases.two_layers]
)
def test_closed_forms(make, solver, solve):
    case = make()
    solution = solve(case.problem, solver=solver)
    assert case.error(solution) < 1e-2
    assert solution.report.balance["imbalance"] < 1e-3


def test_second_order_in_field_and_flux(solve):
    case = cases.hollow_sphere()
    coarse, fine = (solve(case.problem, cells=n, tol=1e-3, basis=itd.BSpline(1)) for n in (16, 48))
    assert math.log(case.error(coarse) / case.error(fine), 3) > 1.8
    assert float(fine.flux(case.problem.boundary[0].on)) == pytest.approx(-case.flux, rel=2e-3)
    assert fine.report.balance["outflow"] == pytest.approx(case.flux, rel=2e-3)


@pytest.mark.parametrize("coefficient", [0.01, 1, 30, 1e3, 1e8])
def test_robin_at_any_biot_number(coefficient, solve):
    problem = Poisson(gm.Sphere([0, 0], 1), source=4, boundary=[Robin(coefficient, 20)])
    points = points_in(problem.geometry)
    assert relative(solve(problem)(points) - 20, 1 - (points**2).sum(1) + 2 / coefficient) < 1e-2


@given(st.floats(0.1, 5), st.floats(0.1, 5), st.floats(-2, 2), st.floats(0.2, 3))
def test_a_slab_balances_its_books(k, h, flux, length):
    conditions = [Neumann(flux, "xmin"), Robin(h, 1, "xmax")]
    u = itd.solve(
        Poisson(gm.Box([0, 0], [length, 1]), source=3, conductivity=k, boundary=conditions)
    )
    leaving = flux + 3 * length
    assert [float(u.flux(on)) for on in ("xmin", "xmax", "ymin", None)] == pytest.approx(
        [-flux, leaving, 0, 3 * length], abs=1e-6
    )
    assert float(u([[length, 0.5]])) == pytest.approx(
        1 + leaving / h, abs=1e-2 * max(1, float(u.max()))
    )


def test_the_first_match_wins():
    left = gm.Box([-1, -1], [0.5, 2])
    u = itd.solve(
        Poisson(SQUARE, boundary=[Dirichlet(0, "xmax"), Neumann(0, "xmin"), Neumann(2, left)])
    )
    assert float(u.flux("xmax")) == pytest.approx(2, rel=1e-2)


def test_a_wider_box_changes_no_face():
    case = cases.half_ball()
    assert case.error(itd.solve(case.problem, box=[[-1.3] * 3, [1.2] * 3])) < 1e-2


def test_splines_work_with_conditions_too(solver):
    case = cases.hollow_sphere()
    assert case.error(itd.solve(case.problem, basis=itd.BSpline(2), solver=solver)) < 1e-2


def test_materials_within_a_fixed_boundary():
    def exact(p):
        return torch.where(
            cases.squared(p) > 0.25, 1 - cases.squared(p), 0.75 + (0.25 - cases.squared(p)) / 100
        )

    problem = Poisson(
        gm.Sphere([0, 0], 1), source=4, conductivity=lambda p: 1 + 99 * (cases.squared(p) < 0.25)
    )
    assert cases.closed_form(problem, exact).error(itd.solve(problem)) < 1e-2


def test_a_scanned_ball_cools_like_a_ball():
    array, centre = ball_voxels(12)
    problem = Poisson(gm.Voxels(array), source=1, boundary=[Robin(0.1, 0)])
    found = float(itd.solve(problem)([centre]))
    assert found == pytest.approx(float(itd.solve(problem, cells=16, tol=1e-4)([centre])), rel=1e-2)
    # The surface traced from a mask is no sphere, and on any grid u is 1.8% below the true ball's.
    assert found == pytest.approx(12**2 / 6 + 12 / 0.3, rel=2e-2)


@pytest.mark.parametrize("basis", [None, itd.BSpline(2)])
def test_fins_that_nearly_touch_exchange_nothing(basis):
    fork = SQUARE - gm.Box([0.1, 0.503], [2, 0.523])
    conditions = [Dirichlet(lambda p: (p[:, 1] > 0.513) * 1.0, "xmax")]
    u = itd.solve(Poisson(fork, boundary=conditions), basis=basis, tol=3e-2)
    # Down one arm and up the other: two resistances of 0.9 / 0.5, and a little for the bend.
    assert 0.15 < float(u.flux(gm.Box([0.9, -1], [2, 0.513]))) < 0.5 / 1.8
    coarse = itd.solve(Poisson(fork, boundary=conditions), basis=basis, cells=12)
    assert 0.15 < float(coarse.flux(gm.Box([0.9, -1], [2, 0.513]))) < 0.5 / 1.8


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: Poisson(gm.Sphere([0, 0], 1), boundary=[Dirichlet(1, "xmin"), Robin(1, 0)]),
            "Dirichlet.*xmin.*matches no boundary",
        ),
        (
            lambda: Poisson(
                SQUARE, boundary=[Robin(1, 0, "xmin"), Neumann(1, gm.Sphere([0.5, 0.5], 0.1))]
            ),
            "Neumann.*Sphere.*matches no boundary",
        ),
        (lambda: Poisson(SQUARE, boundary=[Robin(1, 0), Dirichlet(1, "xmin")]), "first match wins"),
        (lambda: Poisson(SQUARE, boundary=[Dirichlet(1, "zmin")]), "xmin"),
        (lambda: Poisson(SQUARE, boundary=[Neumann(1)]), "Nothing fixes"),
        (lambda: Poisson(SQUARE, boundary=[Robin(0, 1)]), "Nothing fixes"),
        (
            lambda: Poisson(SQUARE | gm.Sphere([2, 0.5], 0.3), boundary=[Dirichlet(1, "xmin")]),
            r"piece of the solid at \([12]",
        ),
        (lambda: Poisson(SQUARE, conductivity=0), "conductivity must be positive"),
        (
            lambda: Poisson(SQUARE, conductivity=lambda p: p[:, 0] - 0.5),
            "conductivity is not positive",
        ),
        (
            lambda: Poisson(
                gm.Voxels(np.arange(9).reshape(3, 3), label=[1, 2]), conductivity={1: 1}
            ),
            "labels 2",
        ),
    ],
)
def test_what_is_ill_posed_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        itd.solve(make())
