"""Level sets that are far from a distance, and batches of them with gradients."""

import math

import pytest
import torch
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from geometry_models.core.levels import Levels
from geometry_models.core.sampling import sample_everywhere
from geometry_models.neural.samples import Frame
from geometry_models.support.tensors import grid_points, uniform
from itd_torch.discretisations.bff.distances import distances, find_roots
from scripts.support.stand_in import StandIn


class Uneven(torch.nn.Module):
    """A ball whose radius is its code. The slope jumps fivefold at the wall, and then fades."""

    def forward(self, codes, points):
        distance = points.norm(dim=1) - codes[:, 0]
        return 0.05 * torch.tanh(distance * torch.where(distance > 0, 50, 10))


@pytest.fixture(scope="module")
def balls():
    frame = Frame.unit()
    return gm.DeepSDF(Uneven(), torch.tensor([[0.5], [0.9]]), ["a", "b"], [frame] * 2)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0.45, 0.8), st.floats(-0.15, 0.15), st.sampled_from([2, 3]))
def test_roots_give_the_distance_near_the_wall(radius, shift, dim):
    def level(points):
        return Uneven()(points.new_full((1, 1), radius), points - shift)

    axes = [torch.linspace(-1, 1, n, dtype=torch.float64) for n in (24, 27, 30)[:dim]]
    levels, steps = Levels.each([level]), [float(x[1] - x[0]) for x in axes]
    values = sample_everywhere(levels, axes)
    found = distances(find_roots(levels, values, axes), values < 0, steps, 0.3).flatten()
    exact = (grid_points(axes) - shift).norm(dim=1) - radius
    assert torch.equal(found < 0, exact < 0)
    assert (found - exact)[exact.abs() < 0.04].abs().max() < 0.1 * steps[0]


def test_an_uneven_level_meets_tol_on_a_coarse_grid(balls, solver):
    problems = [itd.Poisson(x, source=6) for x in balls.shape([[0.7], [0.99]])]
    points = 2 * uniform(4000, 3, seed=0, like=torch.zeros(0).double()) - 1
    for u, radius in zip(itd.solve(problems, solver=solver), (0.7, 0.99), strict=True):
        inside = points[points.norm(dim=1) < 0.98 * radius]
        exact = radius**2 - inside.square().sum(1)
        assert (u(inside) - exact).norm() < 1e-2 * exact.norm()
        assert u.report.cells[0] <= 25


def test_each_member_of_a_batch_passes_its_gradients_back(balls, solver):
    radii, source = torch.tensor([[0.6], [0.7], [0.8]], requires_grad=True), torch.tensor(2.0)
    problems = [itd.Poisson(x, source=source) for x in balls.shape(radii)]
    solutions = itd.solve(problems, cells=12, tol=3e-3, solver=solver)
    for k, (u, radius) in enumerate(zip(solutions, radii[:, 0].tolist(), strict=True)):
        # The integral is 4 pi source R^5 / 45, and the flux 4 pi source R^3 / 3.
        (of_flux,) = torch.autograd.grad(u.flux(), radii, retain_graph=True)
        u.integral().backward()
        assert radii.grad[k].item() == pytest.approx(8 * math.pi * radius**4 / 9, rel=1e-2)
        assert of_flux[k].item() == pytest.approx(8 * math.pi * radius**2, rel=2e-2)
        assert not radii.grad[k + 1 :].any()


@pytest.mark.parametrize("is_summed", [True, False])
def test_the_graph_behind_each_members_shape_is_its_own(is_summed):
    radii = [0.8, 0.85, 0.9]
    logs = [torch.tensor(math.log(r), dtype=torch.float64, requires_grad=True) for r in radii]
    levels = [lambda p, r=r: p.norm(dim=1) - r for r in map(torch.exp, logs)]
    problems = [itd.Poisson(gm.Implicit(x, [-1, -1], [1, 1]), source=4) for x in levels]
    losses = [k * u.integral() for k, u in enumerate(itd.solve(problems, cells=24), 1)]
    for loss in [sum(losses)] if is_summed else losses:
        loss.backward()
    exact = [2 * k * math.pi * r**4 for k, r in enumerate(radii, 1)]  # each integral is pi r^4 / 2
    assert [float(x.grad) for x in logs] == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("has_gradients", [False, True])
def test_a_batch_of_codes_is_one_computation(has_gradients):
    model = gm.DeepSDF.load(FIXTURES / "model-v1")
    codes = model.codes[0].lerp(model.codes[1], torch.linspace(0, 1, 16)[:, None])

    def counts(codes):
        problems = [itd.Poisson(x, source=1) for x in model.shape(codes)]
        with StandIn() as device:
            itd.solve(problems, cells=6, solver=itd.PGD(), device="cuda")
        return torch.tensor([device.launches.total(), device.waits.total()])

    codes.requires_grad_(has_gradients)
    assert (counts(codes) < 2 * counts(codes[8:9])).all()
