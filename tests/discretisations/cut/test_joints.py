"""Bodies and regions with unknowns of their own, against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.errors import TangledError
from itd_torch.discretisations.cut import divided
from scripts.problems.assembly_cases import (
    bimetal,
    coated_sphere,
    error_of,
    hidden_ball,
    sandwich,
)
from scripts.problems.layer_cases import Layer


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    physics=st.sampled_from(["heat", "stress"]),
    load=st.sampled_from(["across", "along"]),
    shape=st.sampled_from(["axes", "turned"]),
    thinness=st.floats(1, 3.7),
    contrast=st.floats(-3, 3),
    seed=st.integers(0, 1000),
)
def test_a_layer_of_any_thickness_and_contrast_is_exact(
    physics, load, shape, thinness, contrast, seed
):
    case = Layer(physics, load, shape, 2, "region", 10**-thinness, 10**contrast, seed)
    known = case.known()
    assert case.error(known, itd.solve(known.problem, cells=8)) < 3e-3


def test_paste_between_two_blocks_takes_its_share_of_the_temperature():
    blocks, paste = gm.Box([0, 0, 0], [20, 20, 20]), gm.Box([-1, -1, 9.95], [21, 21, 10.05])
    walls = [itd.Neumann(0.1, "zmin"), itd.Dirichlet(0, "zmax")]
    u = itd.solve(itd.Poisson(blocks, conductivity={paste: 8e-4, None: 0.167}, boundary=walls))
    assert u.max().item() == pytest.approx(0.1 * (19.9 / 0.167 + 0.1 / 8e-4), rel=1e-3)
    slopes = u.gradient([[7, 7, 9.949], [7, 7, 9.951], [7, 7, 10.049], [7, 7, 10.051]])[:, 2]
    assert slopes.tolist() == pytest.approx(
        [-0.1 / k for k in (0.167, 8e-4, 8e-4, 0.167)], rel=1e-2
    )


def test_a_turned_thin_layer_under_a_local_load_takes_few_iterations():
    case = Layer("heat", "across", "turned", 3, "region", 1 / 2000, 1e-3, 3)
    known = case.known().problem
    problem = itd.Poisson(
        case.solid,
        conductivity=case.by_region(1e-3, 1),
        source=lambda p: (3 * p).sin().prod(1),
        boundary=known.boundary,
    )
    # Jacobi's method alone takes over 150.
    assert itd.solve(problem, cells=12).report.iterations < 40


def test_the_stress_across_a_stiff_thin_layer_is_uniform():
    case = Layer("stress", "shear", "axes", 2, "region", 1 / 5000, 1e3, 0)
    u = itd.solve(case.known().problem, cells=12)
    points = [[x, y] for y in (0, 0.5) for x in (case.span[0] + 1e-5, case.span[1] - 1e-5)]
    assert u.stress(points)[:, 0, 1].tolist() == pytest.approx([1 / 2.6] * 4, rel=5e-3)


@pytest.mark.parametrize("physics", ["heat", "stress"])
def test_a_coated_disc_converges_at_third_order(physics):
    problem, exact = coated_sphere(physics, dim=2)
    errors = [error_of(itd.solve(problem, cells=n, tol=3e-3), exact) for n in (8, 24)]
    assert math.log(errors[0] / errors[1], 3) > 2.7


def test_a_ball_with_the_right_conductance_is_hidden():
    problem, outside = hidden_ball()
    u, points = itd.solve(problem), torch.tensor([[0.32, 0, 0], [-0.25, 0.2, 0.1]]).double()
    assert u(points).tolist() == pytest.approx(outside(points).tolist(), rel=5e-3)


def test_a_bimetal_bends_as_timoshenko_found():
    problem, tip, deflection = bimetal()
    assert itd.solve(problem)(tip).norm().item() == pytest.approx(deflection, rel=1e-2)


def test_a_slender_sandwich_does_not_lock():
    problem, tip, deflection = sandwich(dim=2)
    assert itd.solve(problem)(tip).norm().item() == pytest.approx(deflection, rel=1e-2)


def test_two_fins_in_one_cell_are_each_joined_to_their_own_half():
    """The slit is far narrower than a cell, and the joint crosses it."""
    fins = gm.Box([0, 0], [1, 2]) - gm.Box([0.52, -1], [0.53, 3])
    left, right = gm.Box([-1, -1], [0.525, 1e-3]), gm.Box([0.525, -1], [2, 1e-3])
    walls = [itd.Dirichlet(1, left), itd.Dirichlet(5, right), itd.Dirichlet(0, "ymax")]
    upper = gm.Box([-1, 1], [2, 3])
    u = itd.solve(itd.Poisson(fins, conductivity={upper: 3, None: 1}, boundary=walls), cells=7)
    assert u([[0.51, 1], [0.54, 1]]).tolist() == pytest.approx([0.25, 1.25], rel=2e-3)


def test_a_source_on_a_small_region_has_its_exact_total():
    spot = gm.Box([0.41, 0.33, 0.57], [0.44, 0.36, 0.6])
    u = itd.solve(itd.Poisson(gm.Box([0] * 3, [1] * 3), source={spot: 1e3}), cells=6)
    assert u.flux().item() == pytest.approx(1e3 * 0.03**3, rel=1e-5)


def test_compliance_counts_the_springs_of_a_joint():
    bar, half = gm.Box([0, 0], [2, 1]), gm.Box([-1, -1], [1, 2])
    boundary = [
        itd.Fixed("xmin"),
        itd.Force([1, 0], "xmax"),
        itd.Interface(half, None, stiffness=4),
    ]
    u = itd.solve(itd.Elasticity(bar, itd.Material(young=1, poisson=0), boundary=boundary))
    assert u.compliance().item() == pytest.approx(2 + 1 / 4, rel=1e-4)


def test_a_region_that_misses_the_solid_is_reported():
    far = gm.Box([5, 5], [6, 6])
    u = itd.solve(itd.Poisson(gm.Box([0, 0], [1, 1]), conductivity={far: 3, None: 1}, source=1))
    assert "region from (5, 5) to (6, 6) holds nothing" in u.report.warnings[0]


def test_a_joint_that_applies_nowhere_is_refused():
    left, right = gm.Box([-1, -1], [0.3, 2]), gm.Box([0.6, -1], [2, 2])
    boundary = [itd.Dirichlet(0), itd.Interface(left, right, conductance=1)]
    with pytest.raises(ValueError, match="matches no joint"):
        itd.solve(itd.Poisson(gm.Box([0, 0], [1, 1]), source=1, boundary=boundary))


def test_a_solid_that_cannot_be_divided_mixes_its_materials_and_says_so(monkeypatch):
    def tangled(*_):
        raise TangledError("")

    monkeypatch.setattr(divided, "divided", tangled)
    square, left = gm.Box([0, 0], [1, 1]), gm.Box([-1, -1], [0.5, 2])
    walls = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]
    u = itd.solve(itd.Poisson(square, conductivity={left: 3, None: 1}, boundary=walls))
    assert "could not be divided" in u.report.warnings[0]
    assert u.flux("xmin").item() == pytest.approx(1.5, rel=1e-2)
    joint = itd.Interface(left, None, conductance=1)
    with pytest.raises(gm.GeometryError, match="could not be divided"):
        itd.solve(itd.Poisson(square, boundary=[*walls, joint]))


@pytest.mark.parametrize(("start", "end"), [(-1, 1.01), (-1, 3)])
def test_overlapping_or_nested_regions_have_one_joint(start, end):
    left, right = gm.Box([start, -1], [end, 2]), gm.Box([1, -0.5], [2.5, 1.5])
    walls = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]
    joint = itd.Interface(left, right, conductance=0.5)
    u = itd.solve(itd.Poisson(gm.Box([0, 0], [2, 1]), boundary=[*walls, joint]))
    assert u.flux("xmin").item() == pytest.approx(1 / (2 + 1 / 0.5), rel=1e-3)


def test_two_materials_at_their_reference_temperature_do_not_move():
    upper = gm.Box([-1, 0.5], [3, 2])
    metals = {
        x: itd.Material(young=1, poisson=0.3, expansion=y) for x, y in ((upper, 1), (None, 2))
    }
    heated = {"temperature": 20, "reference_temperature": 20}
    u = itd.solve(
        itd.Elasticity(gm.Box([0, 0], [2, 1]), metals, boundary=itd.Fixed("xmin"), **heated)
    )
    assert u.report.converged and u.max() < 1e-100


def test_a_thin_region_in_a_period_keeps_its_resistance():
    layers = {gm.Box([-1, -1], [0.004, 2]): 1e-3, None: 1}
    found = itd.effective_conductivity(gm.Box([0, 0], [1, 1]), conductivity=layers, periodic=True)
    assert found.tensor[0, 0].item() == pytest.approx(1 / 4.996, rel=1e-2)


def test_the_flux_through_a_face_within_a_joint_is_refused():
    turned = Layer("heat", "across", "turned", 3, "region", 0.1, 1, 0)
    left, right = turned.box([0, 0, 0], [1, 1, 1]), turned.box([1, 0, 0], [2, 1, 1])
    u = itd.solve(itd.Poisson(left | right, source={left: 1}, boundary=[itd.Robin(1, 0)]), cells=4)
    assert u.flux().item() == pytest.approx(1, rel=1e-4)
    with pytest.raises(ValueError, match="within a joint"):
        u.flux(left.face_at(turned.frame @ turned.frame.new_tensor([1, 0.5, 0.5])))
