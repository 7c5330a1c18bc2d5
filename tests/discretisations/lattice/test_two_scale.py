"""Lattices on two scales: against closed forms, the full-order solver, and published values."""

import functools
import itertools
import math
import operator

import numpy as np
import pytest
import torch
from helpers import points_in, relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.lattice.space.axes import Axis, Segment
from scripts.problems import lattice_cases as cases

UNIT = itd.Material(young=1, poisson=0.3, density=1, expansion=1e-4)
SLIDING = [*map(itd.Sliding, ("xmin", "ymin", "zmin"))]


def walls(counts):
    """Plates across x and y, which leave square channels along z. They are 7/16 solid."""
    cell = gm.Box([0.375, 0, 0], [0.625, 1, 1]) | gm.Box([0, 0.375, 0], [1, 0.625, 1])
    return gm.Tiled(cell, counts)


def crosses(count):
    """Square bars along the axes through every cell, as one solid of boxes."""
    bars = [
        gm.Box(np.insert(corner, axis, 0), np.insert(np.add(corner, 0.5), axis, count))
        for axis in range(3)
        for corner in itertools.product(np.arange(count) + 0.25, repeat=2)
    ]
    return functools.reduce(operator.or_, bars)


@given(st.integers(2, 10**6), st.integers(1, 8), st.integers(0, 7))
def test_a_few_cells_sum_a_polynomial_over_all(length, rank, degree):
    rank = min(rank, length)
    nodes = Axis([Segment(0, length, rank), Segment(length, 1, 1)], torch.zeros(()).double()).owners
    degree, every = min(degree, 2 * rank - 1), torch.arange(length + 1).double() / length
    assert float(nodes.weights @ (nodes.places / length) ** degree) == pytest.approx(
        float((every**degree).sum())
    )


def test_a_source_in_ten_thousand_layers(solve):
    count = 10**4
    boundary = [itd.Dirichlet(5, "zmin"), itd.Dirichlet(5, "zmax")]
    u = solve(itd.Poisson(walls([30, 40, count]), source=8 / count**2, boundary=boundary))
    heights = np.array([0.1, 0.37, 0.5]) * count
    points = np.c_[np.full((3, 2), 12.5), heights]
    assert relative(u(points) - 5, 4 * heights * (count - heights) / count**2) < 1e-3
    assert float(u.max()) == pytest.approx(6, abs=1e-3)
    assert float(u.flux("zmax")) == pytest.approx(4 / count * 1200 * 7 / 16, rel=1e-3)
    assert (u.report.solver, u.report.unknowns < 1e6) == ("PGD", True)


def test_cooled_walls_damp_the_field_as_on_a_fin():
    """In a cell, 7/16 of area has a wetted rim of 3."""
    robin, counts = 2e-4, [1000] * 3
    u = itd.solve(
        itd.Poisson(walls(counts), boundary=[itd.Dirichlet(1, "zmin"), itd.Robin(robin, 0)]),
        cells=4000,
    )
    rate = math.sqrt(robin * 3 / (7 / 16))
    heights = np.array([3.0, 20, 60])
    assert relative(u(np.c_[np.full((3, 2), 500.5), heights]), np.exp(-rate * heights)) < 1e-2
    assert -float(u.flux("zmin")) == pytest.approx(1e6 * 7 / 16 * rate, rel=1e-2)
    assert u.report.solver == "PGD"


def test_a_uniform_pull_and_a_free_expansion(solve):
    boundary = [*SLIDING, itd.Force([0, 0, 7e-3 * 25], "zmax")]
    u = solve(
        itd.Elasticity(walls([20, 20, 30]), UNIT, boundary=boundary, temperature=10),
        cells=(80, 80, 120),
        tol=2e-3,
    )
    points = np.array([[3.5, 7.2, 11.3], [19.9, 0.5, 30]])
    assert relative(u(points), points * [0.7e-3, 0.7e-3, 2e-3]) < 5e-3
    assert relative(u.stress(points), np.array([np.diag([0, 0, 1e-3])] * 2)) < 2e-2
    assert u.reaction("zmin").tolist() == pytest.approx([0, 0, -0.175], abs=2e-4)
    assert float(u.compliance()) == pytest.approx(0.175 * 0.06, rel=1e-2)
    assert u.contains([[3.5, 7.2, 11], [3.1, 7.1, 11], [3.5, 7.2, 31]]).tolist() == [
        True,
        False,
        False,
    ]
    assert u.report.solver == "PGD"


def cooled(solid):
    held = itd.Dirichlet(lambda p: 1 + p[:, 0] * p[:, 1], "zmin")
    patch = itd.Neumann(2, gm.Box([1.4, -1, 2.9], [4, 2, 4]))
    return itd.Poisson(solid, source=lambda p: p[:, 0], boundary=[held, patch, itd.Robin(0.5, 0)])


def loaded(solid):
    pushed = itd.Pressure(1e-5, gm.Box([2.9, 0, 1.5], [4, 3, 2.7]))
    boundary = [itd.Fixed("zmin"), itd.Moment([0, 1e-4, 1e-4], "zmax"), pushed]
    return itd.Elasticity(
        solid,
        UNIT,
        boundary=boundary,
        gravity=[0, 0, -1e-5],
        temperature=lambda p: p[:, 2] ** 2 / 9,
    )


@pytest.mark.parametrize("pose", [cooled, loaded])
@pytest.mark.parametrize(
    "change",
    [
        lambda solid: solid,
        lambda solid: solid - gm.Box([1, 1, 1], [2, 2, 2]),
        lambda solid: solid | gm.Box([0, 0, 0], [3, 3, 0.25]) | gm.Box([0, 0, 2.75], [3, 3, 3]),
    ],
    ids=["plain", "missing", "sheets"],
)
def test_the_full_order_solver_agrees_on_the_same_grid(change, pose):
    solids = change(gm.Tiled(crosses(1), 3)), change(crosses(3))
    u = itd.solve(pose(solids[0]), cells=18, tol=3e-3, solver=itd.PGD())
    full, points = itd.solve(pose(solids[1]), cells=18, tol=3e-3), points_in(solids[1])
    assert "two scales" in u.report.reason
    assert relative(u(points), full(points)) < 1e-2
    assert relative(u.integral(), full.integral()) < 1e-2
    assert u.report.balance["imbalance"] < 1e-6
    if pose is loaded:
        assert relative(u.max(), full.max()) < 5e-2
        assert relative(u.stress(points), full.stress(points)) < 5e-2
        assert relative(u.compliance(), full.compliance()) < 1e-2


def test_a_billion_gyroid_cells_conduct_as_the_reference_says():
    u = itd.solve(cases.heated(cases.gyroid(1000)))
    assert float(u.flux("zmin")) == pytest.approx(1000 * cases.GYROID["k"], rel=1e-2)
    assert u.report.solver == "PGD"


def test_a_million_cells_of_struts_conduct_as_an_eighth_of_one():
    """The cell's planes of symmetry are isotherms or insulated, so plain cut cells on an eighth of
    it give its conductivity. The volume is that of three cylinders that cross."""
    radius = 0.15
    struts = [gm.Cylinder(-end, end, radius) for end in np.eye(3)]
    eighth = functools.reduce(operator.or_, struts) & gm.Box([0] * 3, [0.5] * 3)
    conductivity = 2 * float(itd.solve(cases.heated(eighth), tol=3e-3).flux("zmin"))
    block = gm.StrutLattice([0] * 3, [100] * 3, period=1, thickness=2 * radius)
    u = itd.solve(cases.heated(block))
    assert "two scales" in u.report.reason
    assert float(u.flux("zmin")) == pytest.approx(100 * conductivity, rel=1e-2)
    volume = 3 * math.pi * radius**2 - 8 * math.sqrt(2) * radius**3
    assert float(u.integral()) == pytest.approx(1e6 * volume / 2, rel=1e-2)
    assert u.report.solver == "PGD"


def test_a_graded_thickness_is_many_layers_in_series():
    def graded(thickness, height=200):
        return gm.SchwarzP([0, 0, 0], [50, 50, height], period=1, thickness=thickness)

    low, middle, high = (
        itd.effective_conductivity(graded(t), periodic=True).value for t in (0.2, 0.23, 0.26)
    )
    u = itd.solve(cases.heated(graded(lambda p: 0.2 + 3e-4 * p[:, 2])))
    assert 2500 / 200 / float(u.flux("zmin")) == pytest.approx(
        (1 / low + 4 / middle + 1 / high) / 6, rel=1e-2
    )
    assert u.report.solver == "PGD"


def test_loose_bits_are_left_out_and_counted():
    cell = gm.Box([0.1, 0.1, 0], [0.5, 0.5, 1]) | gm.Box([0.8] * 3, [0.83] * 3)
    block = gm.Tiled(cell, 5, box=[[0] * 3, [1] * 3])
    u = itd.solve(itd.Poisson(block, source=1, boundary=[itd.Dirichlet(0, "zmin")]))
    assert u.report.islands == 125
    assert float(u.flux()) == pytest.approx(125 * 0.16, rel=1e-4)
    assert float(u([[2.3, 2.3, 5]])) == pytest.approx(12.5, rel=1e-3)
    assert not u.contains([[0.81] * 3])
    assert u.report.solver == "PGD"


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (
            itd.Elasticity(walls(50), UNIT, boundary=[itd.Sliding("zmin")]),
            "can still slide along x",
        ),
        (cases.heated(walls(50) - gm.Box([-1, -1, 49], [51, 51, 51])), "matches no boundary"),
        (
            cases.sheared(
                cases.gyroid(1000) & gm.Box([0] * 3, [900] * 3) - gm.Sphere([0] * 3, 500)
            ),
            "effective_stiffness",
        ),
    ],
)
def test_what_cannot_be_solved_says_why(problem, message):
    with pytest.raises(ValueError, match=message):
        itd.solve(problem)


def test_gradients_agree_with_differences():
    def compliance(values):
        thickness, young, poisson = values
        block = gm.SchwarzP([0] * 3, [2, 2, 3], period=1, thickness=thickness)
        boundary = [itd.Fixed("zmin"), itd.Force([1e-4, 0, 1e-3], "zmax")]
        return itd.solve(
            itd.Elasticity(block, itd.Material(young=young, poisson=poisson), boundary=boundary),
            cells=12,
            solver=itd.PGD(),
        ).compliance()

    values = torch.tensor([0.3, 2.0, 0.3], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(value := compliance(values), values)
    step = torch.tensor([0.01, 0, 0.02], dtype=torch.float64)
    with torch.no_grad():
        central = (compliance(values + step) - compliance(values - step)) / 2
    assert float(slopes @ step) == pytest.approx(float(central), rel=2e-2)
    assert float(slopes[1]) == pytest.approx(-float(value.detach()) / 2, rel=1e-2)


def test_a_block_that_is_cut_through_carries_nothing():
    parted = walls([4, 4, 9]) - gm.Box([-1, -1, 4], [5, 5, 5])
    assert itd.effective_conductivity(parted, axis=2).value == 0


@pytest.mark.parametrize("count", [9, 14, 40])
def test_ranks_near_the_number_of_cells_converge(count):
    u = itd.solve(cases.heated(walls([2, 2, count])), cells=4 * count, solver=itd.PGD(modes=11))
    assert u.report.iterations < 40
    assert float(u.flux("zmin")) == pytest.approx(4 * 7 / 16 / count, rel=1e-3)
