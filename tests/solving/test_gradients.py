import math

import cases
import pytest
import torch

import geometry_models as gm
import itd_torch as itd


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=True)


def test_a_ball_by_radius_source_conductivity_and_boundary(solver, solve):
    radius, source, k, g = inputs = [parameter(x) for x in (0.8, 1.0, 1.0, 0.0)]
    u = solve(
        itd.Poisson(gm.Sphere([0, 0, 0], radius), source=source, conductivity=k, boundary=g),
        solver=solver,
    )
    integral, volume = 4 * math.pi * 0.8**5 / 45, 4 * math.pi * 0.8**3 / 3
    found = torch.autograd.grad(u.integral(), inputs, retain_graph=True)
    assert list(map(float, found)) == pytest.approx(
        [4 * math.pi * 0.8**4 / 9, integral, -integral, volume], rel=1e-2
    )
    assert float(
        torch.autograd.grad(u([[0.2, 0, 0.1]]), radius, retain_graph=True)[0]
    ) == pytest.approx(0.8 / 3, rel=2e-2)
    assert float(torch.autograd.grad(u.flux(), radius)[0]) == pytest.approx(
        4 * math.pi * 0.8**2, rel=2e-2
    )


def test_a_box_by_its_corner(solver):
    side = parameter(1.0)
    u = itd.solve(itd.Poisson(gm.Box([0, 0], [side, side]), source=1), solver=solver, tol=3e-3)
    u.integral().backward()
    assert float(side.grad) == pytest.approx(
        4 * 0.0351443, rel=1e-2
    )  # the square's torsion constant


def test_a_flux_by_shape_and_coefficient(solver, solve):
    inner, outer, h = inputs = [parameter(x) for x in (0.4, 1.0, 2.0)]
    core = gm.Sphere([0, 0], 0.6)
    problem = itd.Poisson(
        gm.Sphere([0, 0], outer) - gm.Sphere([0, 0], inner),
        boundary=[itd.Dirichlet(1, core), itd.Robin(h, 0)],
    )
    found = torch.autograd.grad(
        solve(problem, cells=160, solver=solver, tol=1e-3).flux(core), inputs
    )
    expected = torch.autograd.grad(-2 * math.pi / ((outer / inner).log() + 1 / (h * outer)), inputs)
    assert list(map(float, found)) == pytest.approx(list(map(float, expected)), rel=4e-2)


def test_parameters_within_functions(solver):
    weights = parameter([1.0, 0.5, 0.3])

    def objective(w):
        shape = gm.Implicit(lambda p: w[0] * p[:, 0] ** 2 + p[:, 1] ** 2 - 0.5, [-1, -1], [1, 1])
        problem = itd.Poisson(
            shape, source=lambda p: 1 + w[1] * p[:, 0], conductivity=lambda p: 1 + w[2] * p[:, 1]
        )
        return itd.solve(problem, cells=40, solver=solver, tol=1e-4)([[0.3, 0.2]])[0]

    (found,) = torch.autograd.grad(objective(weights), weights)
    steps = 0.02 * torch.eye(3)
    expected = [
        float(objective(weights.detach() + s) - objective(weights.detach() - s)) / 0.04
        for s in steps
    ]
    assert found.tolist() == pytest.approx(expected, rel=2e-2)


def test_each_member_of_a_batch_has_its_own_gradient(solver):
    radii = parameter([1.0, 2.0])
    batch = itd.solve(
        [itd.Poisson(gm.Sphere([0, 0], r), source=1) for r in radii], cells=24, solver=solver
    )
    sum(u.integral() for u in batch).backward()
    assert radii.grad.tolist() == pytest.approx([math.pi / 2, 4 * math.pi], rel=1e-2)


def test_the_graph_does_not_grow_with_the_iterations():
    sizes = []
    for tol in (1e-2, 1e-5):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, saved=saved: saved.append(x.numel()) or x, lambda x: x
        ):
            itd.solve(itd.Poisson(gm.Sphere([0, 0], parameter(1.0)), source=1), cells=40, tol=tol)
        sizes.append(sum(saved))
    assert sizes[0] == sizes[1] > 0


def test_no_graph_is_built_unasked():
    with torch.no_grad():
        u = itd.solve(itd.Poisson(gm.Sphere([0, 0], parameter(1.0)), source=1))
    assert not u.integral().requires_grad
    assert not itd.solve(cases.disc().problem)([[0, 0]]).requires_grad
