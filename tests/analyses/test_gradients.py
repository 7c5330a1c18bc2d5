import math

import numpy as np
import pytest
import torch
from helpers import block, egg

import geometry_models as gm
import itd_torch as itd
from itd_torch.fields.grid import sample_rows
from itd_torch.forms.varying import interpolated
from scripts.problems import cases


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


COOLED = [itd.Robin(2, 0)]


def test_a_radius_at_a_robin_wall(solve):
    radius = parameter(0.8)
    solve(itd.Poisson(gm.Sphere([0] * 3, radius), source=1, boundary=COOLED)).integral().backward()
    assert float(radius.grad) == pytest.approx(
        4 * math.pi * (0.8**4 / 9 + 2 * 0.8**3 / 9), rel=1e-2
    )


def along(objective, start, direction, step):
    """The derivative along a direction, by the adjoint and by central differences."""
    start, direction = (torch.as_tensor(x, dtype=torch.float64) for x in (start, direction))
    (gradient,) = torch.autograd.grad(objective(start.requires_grad_()), start)
    with torch.no_grad():
        ahead, behind = (objective(start + sign * step * direction) for sign in (1, -1))
    return float((gradient * direction).sum()), float(ahead - behind) / (2 * step)


@pytest.mark.parametrize(
    ("boundary", "within"), [(COOLED, 1e-2), (0, 2e-2)], ids=["cooled", "fixed"]
)
def test_a_meshs_vertices(boundary, within):
    mesh, box = egg(), [[-1.3] * 3, [1.3] * 3]

    def objective(vertices):
        problem = itd.Poisson(gm.Mesh(vertices, mesh.faces), source=1, boundary=boundary)
        return itd.solve(problem, cells=16, box=box, tol=1e-4).integral()

    direction = mesh.vertices * np.random.default_rng(0).uniform(-1, 2, mesh.vertices.shape)
    found, expected = along(objective, np.array(mesh.vertices), direction, 5e-3)
    assert found == pytest.approx(expected, rel=within)


def test_a_region_stays_while_the_mesh_moves_through_it():
    mesh = block([0, 0, 0], [1, 1, 1])
    walls = [itd.Neumann(1, gm.Sphere([0.4, 0.5, 1], 0.3)), itd.Dirichlet(0, "zmin"), *COOLED]

    def objective(vertices):
        problem = itd.Poisson(gm.Mesh(vertices, mesh.faces), boundary=walls)
        return itd.solve(problem, cells=12, tol=1e-4).flux("zmin")

    found, expected = along(objective, np.array(mesh.vertices), mesh.vertices * [1, 0.5, 0.2], 6e-2)
    assert found == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("smooth", [None, 0.7])
@pytest.mark.parametrize(
    ("boundary", "within"), [(COOLED, 1e-2), (0, 3e-2)], ids=["cooled", "fixed"]
)
def test_grey_voxels(boundary, within, smooth):
    grey = 1 / (1 + np.exp(np.hypot(*(np.indices((24, 24)) - 11.3)) - 8))

    def objective(values):
        scan = gm.Voxels(values, threshold=0.5, smooth=smooth)
        problem = itd.Poisson(scan, source=1, boundary=boundary)
        return itd.solve(problem, cells=24, box=[[-1, -1], [24, 24]], tol=1e-4).integral()

    found, expected = along(
        objective, grey, np.random.default_rng(0).uniform(0, 1, grey.shape), 1e-2
    )
    assert found == pytest.approx(expected, rel=within)


@pytest.mark.parametrize(
    "shape",
    [
        lambda w: gm.Implicit(lambda p: w[0] * p[:, 0] ** 2 + p[:, 1] ** 2 - 0.5, [-1, -1], [1, 1]),
        lambda w: gm.Polygon([[0, 0], [w[0], 0.1], [0.2, 2 * w[0]]]),
        lambda w: gm.Box([0, 0], [w[0], 1]) - gm.Sphere([0, 0], w[0] / 2),
    ],
    ids=["implicit", "polygon", "combined"],
)
def test_shapes_and_functions_at_free_walls(shape):
    def objective(w):
        walls = [itd.Robin(lambda p: 2 + w[1] * p[:, 1], w[2])]
        data = {
            "source": lambda p: 1 + w[1] * p[:, 0],
            "conductivity": lambda p: 1 + w[2] * p[:, 1],
        }
        return itd.solve(itd.Poisson(shape(w), boundary=walls, **data), tol=1e-4)([[0.55, 0.3]])[0]

    for direction in np.eye(3):
        found, expected = along(objective, [1.0, 0.5, 0.3], direction, 1e-2)
        assert found == pytest.approx(expected, rel=1e-2)


def test_values_on_a_bound_keep_their_derivative(monkeypatch):
    """With the `clamp` of torch 2.14, whichever torch this is."""
    clamp = torch.Tensor.clamp

    def strict(x, low=-math.inf, high=math.inf):
        return x.where((x > low) & (x < high), clamp(x, low, high).detach())

    monkeypatch.setattr(torch.Tensor, "clamp", strict)
    monkeypatch.setattr(torch.Tensor, "clamp_min", strict)
    monkeypatch.setattr(torch.Tensor, "clamp_max", lambda x, high: strict(x, high=high))
    x = parameter(0.125)
    on_a_face = torch.tensor([[0.125, 0.0, 0.5]], dtype=torch.float64)
    knots = x.new_tensor([0.125, 1.125])
    for value, slope in (
        (gm.Box([-1, -1, 0], [x, 1, 1])(on_a_face), -1),
        (gm.Cylinder([0, 0, 0], [0, 0, 1], x)(on_a_face), -1),
        (interpolated(x[None], knots, 3 * knots), 3),
        (sample_rows(x[None], 4).weights @ x.new_tensor([1, 3, 5, 7]), 8),
    ):
        assert float(torch.autograd.grad(value, x)[0]) == pytest.approx(slope)


@pytest.mark.parametrize("steepness", [1, 2, -2])
@pytest.mark.parametrize("count", [1, 2])
def test_a_function_whose_slope_varies_along_the_boundary(steepness, count):
    radius = parameter(0.8)

    def disc(p):
        return (p.norm(dim=1) - radius) * (steepness * p[:, 0]).exp()

    problems = [itd.Poisson(gm.Implicit(disc, [-1, -1], [1, 1]), source=1) for _ in range(count)]
    itd.solve(problems, cells=64)[-1].integral().backward()
    assert float(radius.grad) == pytest.approx(math.pi * 0.8**3 / 2, rel=1e-2)
