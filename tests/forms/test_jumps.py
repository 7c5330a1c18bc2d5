"""Functions of points that jump: their search, their regions, and their integrals along lines."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from geometry_models.solid import Solid
from geometry_models.support.tensors import uniform
from itd_torch.forms.jumps.rough import Rough
from itd_torch.forms.jumps.search import Search
from itd_torch.forms.parts import ByPart
from scripts.problems.layer_cases import Layer
from scripts.problems.spot_cases import Spot

SQUARE, CUBE = gm.Box([0, 0], [1, 1]), gm.Box([0] * 3, [1] * 3)
ENDS = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]


def searched(function, solid=SQUARE, may_divide=True):
    """What the search makes of a conductivity."""
    form = itd.Poisson(solid, conductivity=function)._weak_form()
    search = Search(1e-2, torch.device("cpu"), tracks_gradients=True)
    return search(form, Solid(solid), may_divide).terms[0].datum.quantity


def soft(is_within):
    return torch.where(is_within, 1e-3, 1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: 2 + (12 * p).sin().prod(1),
        lambda p: 1e-9 + (-(p - 0.5).square().sum(1) / 0.01).exp(),
        lambda p: 1 + (p[:, 0] - 0.3).abs().sqrt(),
        lambda p: 3,
    ],
)
def test_a_continuous_function_is_left_alone(function):
    assert searched(function) is function


def test_a_jump_outside_the_solid_does_not_count():
    def function(points):
        return soft(points.norm(dim=1) > 1.05)

    assert searched(function, gm.Sphere([0, 0], 1)) is function


@settings(max_examples=8)
@given(st.floats(0, math.pi), st.floats(-0.2, 0.2), st.sampled_from([10, 500, 5000]))
def test_a_flat_layer_becomes_a_region_of_its_thickness(angle, offset, thinness):
    normal = torch.tensor([math.cos(angle), math.sin(angle)], dtype=torch.float64)
    found = searched(lambda p: soft(((p - 0.5) @ normal - offset).abs() < 0.5 / thinness))
    depths = offset + normal.new_tensor([-0.501, -0.499, 0.499, 0.501]) / thinness
    assert isinstance(found, ByPart)
    assert found(0.5 + depths[:, None] * normal).tolist() == pytest.approx([1, 1e-3, 1e-3, 1])


def test_a_tube_a_ball_and_a_turned_cube_become_regions_though_in_float32():
    turn = Layer("heat", "across", "turned", 3, "function", 0.1, 1, seed=5).frame.float()

    def function(points):
        local = (points.float() - 0.5) @ turn
        tube = (local[:, :2].norm(dim=1) - 0.35).abs() < 0.002
        ball, cube = (local - 0.1).norm(dim=1) < 0.06, (local + 0.1).abs().amax(1) < 0.05
        return soft(tube) + 4 * ball + 9 * cube

    found = searched(function, CUBE)
    points = uniform(20_000, 3, seed=1, like=turn.double())
    assert isinstance(found, ByPart)
    assert torch.equal(found(points), function(points).double())


@pytest.mark.parametrize(
    "function",
    [
        lambda p: soft((p[:, 0] - 0.5 - 0.1 * (5 * p[:, 1]).sin()).abs() < 1e-3),
        lambda p: soft((p[:, 0] - 0.5).abs() < 1e-3) * (1 + p[:, 1]),
        lambda p: soft((p[:, 0] - 0.5).abs() < 1e-3) * torch.ones((), requires_grad=True),
    ],
    ids=["wavy", "graded", "tracked"],
)
def test_other_layers_are_sampled_finely_enough(function):
    found = searched(function)
    assert isinstance(found, Rough) and found.features.step < 2e-3


@pytest.mark.parametrize(("value", "cause"), [(0.0, "not positive"), (torch.nan, "NaN")])
def test_a_bad_value_within_a_region_is_named(value, cause):
    def function(points):
        return soft(points[:, 0] > 0.8).masked_fill((points[:, 0] - 0.4).abs() < 0.1, value)

    with pytest.raises(ValueError, match=f"conductivity is {cause}"):
        itd.solve(itd.Poisson(SQUARE, conductivity=function, boundary=ENDS))


@pytest.mark.parametrize(
    "case",
    [
        Layer("heat", "across", "tilted", 3, "function", 1 / 500, 1e-3, seed=1),
        Layer("heat", "across", "round", 2, "function", 1 / 500, 1e-3, seed=2),
        Layer("stress", "along", "turned", 2, "function", 1 / 500, 1e3, seed=3),
    ],
    ids=lambda x: x.shape,
)
def test_a_thin_layer_has_its_closed_form(case):
    known = case.known()
    assert case.error(known, itd.solve(known.problem)) < 1e-2


def test_a_layer_in_laminate_cells_has_its_resistance_and_its_gradient(solve, device):
    k = torch.tensor(1e-3, dtype=torch.float64, device=device, requires_grad=True)

    def conductivity(points):
        return torch.where((points[:, 0] - 0.437).abs() < 1e-3, k, 1)

    flux = solve(itd.Poisson(SQUARE, conductivity=conductivity, boundary=ENDS), cells=8).flux(
        "xmin"
    )
    flux.backward()
    assert flux.item() == pytest.approx(1 / 2.998, rel=1e-3)
    assert k.grad.item() == pytest.approx(2e-3 / (1e-3 * 2.998) ** 2, rel=1e-2)


def test_a_slanted_stiff_layer_carries_its_flux_through_laminate_cells():
    case = Layer("heat", "along", "turned", 2, "graded", 1 / 500, 1e3, seed=4)
    known = case.known()
    assert case.error(known, itd.solve(known.problem, fluxes=[known.total[0]])) < 1e-2


def test_a_slanted_soft_layer_that_locks_is_not_called_converged():
    case = Layer("heat", "across", "turned", 2, "graded", 1 / 500, 1e-3, seed=5)
    known = case.known()
    with pytest.raises(itd.ConvergenceError) as failure:
        itd.solve(known.problem, memory_gb=0.005)
    u = failure.value.solution
    assert 0.1 < case.error(known, u) < 2 * u.report.error_estimate


def test_a_layer_of_labels_is_not_averaged_away():
    """It is one voxel thick, and in the middle of a cell of six."""
    labels = torch.ones(18, 18, dtype=torch.uint8)
    labels[8] = 2
    scan = gm.Voxels(labels, label=[1, 2])
    u = itd.solve(itd.Poisson(scan, conductivity={1: 1, 2: 1e-2}, boundary=ENDS), cells=3)
    assert float(u.flux("xmin")) == pytest.approx(18 / 117, rel=1e-2)


@pytest.mark.parametrize(
    "case",
    [
        Spot("fixed", "cube", 2, 0.03, seed=1),
        Spot("fixed", "turned", 3, 0.03, seed=2),
        Spot("cooled", "raised", 2, 0.03, seed=3),
        Spot("flux", "ball", 3, 0.03, seed=4),
        Spot("capacity", "peak", 2, 0.03, seed=5),
    ],
    ids=lambda x: f"{x.role}-{x.shape}",
)
def test_a_small_spot_has_its_total(case):
    u = itd.solve(case.problem())
    assert case.total(u) == pytest.approx(1, abs=5e-3)
    assert (case.field_error(u) or 0) < 1e-2


def test_a_small_source_acts_at_its_place_within_a_cell(solve):
    """Of the heat that enters at x, the share x leaves at the far end."""

    def source(points):
        return 1e4 * ((points - points.new_tensor([0.29, 0.6])).abs().amax(1) < 0.005)

    ends = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(0, "xmax")]
    u = solve(itd.Poisson(SQUARE, source=source, boundary=ends), cells=4)
    assert [float(u.flux(x)) for x in ("xmin", "xmax")] == pytest.approx([0.71, 0.29], abs=5e-3)


def test_a_temperature_that_kinks_at_a_joint_gives_the_exact_stress():
    def temperature(points):
        return 100 + 5 * (points[:, 0] - 0.37).clamp_min(0)

    materials = {
        gm.Box([-1, -1], [0.37, 2]): itd.Material(young=4, poisson=0, expansion=1e-3),
        None: itd.Material(young=1, poisson=0, expansion=2e-3),
    }
    walls = [itd.Sliding(x) for x in ("xmin", "xmax", "ymin", "ymax")]
    problem = itd.Elasticity(SQUARE, materials, boundary=walls, temperature=temperature)
    stress = itd.solve(problem).stress([[0.369, 0.5], [0.371, 0.5]])[:, 1, 1]
    assert stress.tolist() == pytest.approx([-0.4, -0.20001], rel=1e-4)
