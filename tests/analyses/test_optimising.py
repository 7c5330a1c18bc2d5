"""What a loop of optimisation or training needs: loose pieces, warm starts, and batches with
gradients."""

import math

import pytest
import torch

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.cut import gradients
from scripts.examples.optimise_network import SHARE, Siren, optimised

UNIT = itd.Material(young=1, poisson=0)


def bar_and(*others, loads=(), **data):
    solid = gm.Box([0, 0], [4, 1])
    for other in others:
        solid |= other
    boundary = [itd.Fixed("xmin"), itd.Force([1e-3, 0], "xmax"), *loads]
    return itd.Elasticity(solid, UNIT, boundary=boundary, **data)


def test_a_loose_piece_without_load_is_dropped_on_request():
    problem = bar_and(gm.Box([1, 1.5], [3, 3]))
    with pytest.raises(ValueError, match=r"free|hold"):
        itd.solve(problem)
    u = itd.solve(problem, islands="drop")
    assert float(u.compliance()) == pytest.approx(4e-6, rel=1e-3)
    assert (u.report.islands, float(u.volume())) == (1, pytest.approx(4))
    assert "floating islands" in u.report.warnings[0]


def test_a_speck_that_only_slides_is_dropped_too():
    speck, floor = gm.Box([1, -1], [1.5, -0.5]), itd.Sliding("ymin")
    u = itd.solve(bar_and(speck, loads=[floor]), islands="drop")
    assert float(u.compliance()) == pytest.approx(4e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("piece", "data"),
    [(gm.Box([3, 2], [4, 3]), {}), (gm.Box([1, 2], [3, 3]), {"body_force": [0, 1e-6]})],
)
def test_a_loose_piece_with_much_load_is_still_refused(piece, data):
    with pytest.raises(ValueError, match=r"Loose pieces carry (50|33)% of a load"):
        itd.solve(bar_and(piece, **data), islands="drop")


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="islands must be"):
        itd.solve(bar_and(), islands="keep")
    with pytest.raises(ValueError, match="one for each of the 2 problems"):
        itd.solve([bar_and()] * 2, start=[None])


def holed(radius, source=0):
    plate = gm.Implicit(lambda p: radius - (p - 0.5).norm(dim=1), [0, 0], [1, 1])
    held = itd.Dirichlet(3, gm.Box([-1, -1], [0.3, 0.01]))
    return itd.Poisson(plate, source=source, boundary=[held, itd.Robin(2, 1)])


def test_on_fixed_cells_a_start_saves_iterations_and_changes_nothing():
    earlier, problems = (itd.solve([holed(r), holed(r + 0.1)], cells=40) for r in (0.2, 0.201))
    warm = itd.solve([holed(0.201), holed(0.301)], cells=40, start=earlier)
    for u, cold in zip(warm, problems, strict=True):
        assert u.report.iterations < cold.report.iterations and "begun from" in u.report.reason
        assert float(u.integral()) == pytest.approx(float(cold.integral()), rel=3e-4)


def test_a_start_from_a_much_thinner_solid_does_no_harm():
    def bar(width):
        solid = gm.Implicit(lambda p: (p[:, 1] - 0.5).abs() - width - p[:, 0] / 20, [0, 0], [2, 1])
        boundary = [itd.Fixed("xmin"), itd.Force([0, -1e-3], "xmax")]
        return itd.Elasticity(solid, UNIT, boundary=boundary)

    cold = itd.solve(bar(0.3), cells=64)
    warm = itd.solve(bar(0.3), cells=64, start=itd.solve(bar(0.15), cells=64))
    assert warm.report.iterations <= cold.report.iterations + 1
    assert float(warm.compliance()) == pytest.approx(float(cold.compliance()), rel=1e-4)


def test_by_tol_a_start_saves_grids_and_still_meets_tol():
    earlier = itd.solve(holed(0.2), tol=1e-3)
    u, exact = itd.solve(holed(0.22), tol=1e-3, start=earlier), itd.solve(holed(0.22), tol=1e-4)
    assert 2 <= len(u.report.levels) < len(earlier.report.levels)
    points = torch.rand(2000, 2, generator=torch.Generator().manual_seed(0))
    points = points[exact.contains(points)]
    assert (u(points) - exact(points)).norm() < 1e-3 * (exact(points) - 1).norm()


def test_a_start_that_does_not_fit_is_reported():
    earlier = itd.solve(holed(0.2), cells=8)
    assert "not used" in itd.solve(holed(0.2), cells=10, start=earlier).report.reason


def cooled_discs(radii):
    """Each has the integral pi r^4 / 2 + pi r^3, and a graph of its own behind its radius."""
    boundary = [itd.Robin(2, 0)]
    levels = [lambda p, r=r: p.norm(dim=1) - r for r in map(torch.exp, radii)]
    shapes = [gm.Implicit(level, [-1, -1], [1, 1]) for level in levels]
    return [itd.Poisson(shape, source=4, boundary=boundary) for shape in shapes]


@pytest.mark.parametrize("cells", [12, None])
@pytest.mark.parametrize("is_summed", [True, False])
def test_a_batch_with_gradients_is_one_tree_and_each_has_its_own_backward(
    cells, is_summed, monkeypatch
):
    adjoint, solves = gradients._adjoint, []
    monkeypatch.setattr(gradients, "_adjoint", lambda *x: solves.append(1) or adjoint(*x))
    radii = [0.8, 0.85, 0.9]
    logs = [torch.tensor(math.log(r), dtype=torch.float64, requires_grad=True) for r in radii]
    losses = [k * u.integral() for k, u in enumerate(itd.solve(cooled_discs(logs), cells=cells), 1)]
    for loss in [sum(losses)] if is_summed else losses:
        loss.backward()
    exact = [k * math.pi * r * (2 * r**3 + 3 * r**2) for k, r in enumerate(radii, 1)]
    assert [float(x.grad) for x in logs] == pytest.approx(exact, rel=5e-3)
    assert len(solves) == (1 if is_summed else 3)


def test_the_gradient_by_a_networks_weights_agrees_with_differences():
    network, boundary = Siren(2), [itd.Fixed("xmin"), itd.Force([0, -1e-3], "xmax")]

    def compliance():
        solid = gm.Implicit(lambda p: network._design(p.float()) - 0.05, [0, 0], [2, 1])
        problem = itd.Elasticity(solid, UNIT, boundary=boundary)
        return itd.solve(problem, cells=48, islands="drop").compliance()

    compliance().backward()
    weight, values = network.second.weight, []
    direction = weight.grad / weight.grad.norm()
    with torch.no_grad():
        for step in (2e-4, -4e-4):
            weight += step * direction
            values.append(float(compliance()))
    assert (values[0] - values[1]) / 4e-4 == pytest.approx(float(weight.grad.norm()), rel=1e-2)


def test_the_example_takes_steps_towards_its_volume():
    shares = [share for *_, share in optimised(Siren(2), 3, cells=24, tol=0.05)]
    assert abs(shares[-1] - SHARE) < abs(shares[0] - SHARE)


def test_a_start_is_not_refined_for_the_peak_stress():
    ell = gm.Box([0, 0], [2, 1]) - gm.Box([1, 0.5], [3, 2])
    problem = itd.Elasticity(ell, UNIT, boundary=[itd.Fixed("xmin"), itd.Force([0, -1e-3], "xmax")])
    cold = itd.solve(problem, tol=3e-2)
    warm = itd.solve(problem, tol=3e-2, start=cold)
    assert cold.report.peak_stress["status"] == "singular"
    assert warm.report.peak_stress["status"] == "unsettled"
    assert "`start`" in warm.report.peak_stress["cause"]
    assert float(warm.compliance()) == pytest.approx(float(cold.compliance()), rel=3e-2)


def test_an_effective_value_keeps_its_gradient_as_a_datum():
    k, square = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), gm.Box([0, 0], [1, 1])
    effective = itd.effective_conductivity(square, conductivity=k, cells=4).value
    ends = [itd.Dirichlet(1, "xmin"), itd.Dirichlet(0, "xmax")]
    u = itd.solve(itd.Poisson(square, conductivity=effective, boundary=ends), cells=4)
    u.flux("xmax").backward()
    assert float(k.grad) == pytest.approx(1, rel=1e-3)


def test_a_loose_piece_adds_no_modes_when_it_is_dropped():
    solid = gm.Box([0, 0], [4, 1]) | gm.Box([1, 1.5], [2, 2])
    material = itd.Material(young=1, poisson=0, density=1)
    problem = itd.Elasticity(solid, material, boundary=[itd.Fixed("xmin"), itd.Sliding("ymin")])
    modes = itd.vibration_modes(problem, 1, islands="drop")
    assert modes.report.islands == 1
    assert float(modes.frequencies[0]) == pytest.approx(1 / 16, rel=1e-2)


def test_a_piece_that_alone_is_driven_is_not_dropped():
    apart = gm.Box([0, 0], [2, 1]) | gm.Box([2.5, 0], [2.6, 1])
    boundary = [itd.Fixed("xmin"), itd.Displacement(x=0.01, on="xmax")]
    problem = itd.Elasticity(apart, itd.Material(young=1, poisson=0.3), boundary=boundary)
    with pytest.raises(ValueError, match="Loose pieces carry 100%"):
        itd.solve(problem, islands="drop", cells=8)
