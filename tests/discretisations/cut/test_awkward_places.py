"""Points on the grid's planes, and supports at the edges of the bounds."""

import pytest
import torch

import geometry_models as gm
import itd_torch as itd


def test_u_is_continuous_on_the_planes_of_the_grid_beyond_a_notch():
    notched = gm.Polygon([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, 0.1], [0, 0], [-1, -0.1]])
    u = itd.solve(itd.Poisson(notched, source=1, boundary=[itd.Dirichlet(0, "xmax")]), cells=16)
    nodes = torch.cartesian_prod(*[torch.linspace(-1, 1, 17, dtype=torch.float64)] * 2)
    nodes = nodes[notched(nodes) < -0.01]
    assert torch.allclose(u(nodes), u(nodes + 1e-4), atol=1e-3)


def test_u_at_the_centre_of_a_ball_that_touches_its_bounds():
    ball = gm.Implicit(lambda p: p.norm(dim=1) - 0.5, [-1, -0.5, -0.75], [1, 0.5, 0.75])
    u = itd.solve(itd.Poisson(ball, source=1, boundary=[itd.Robin(2, 0)]))
    assert float(u([[0, 0, 0]])) == pytest.approx(0.5**2 / 6 + 0.5 / 6, rel=1e-2)


@pytest.mark.parametrize("floor", ["ymin", gm.Box([-1, -1], [4, 1e-6])])
def test_a_traced_bar_slides_freely_at_the_edges_of_its_bounds(floor):
    bar = gm.Implicit(lambda p: p[:, 1] - 0.5, [0, 0], [3, 1])
    boundary = [itd.Sliding("xmin"), itd.Sliding(floor), itd.Force([0.3, 0], "xmax")]
    u = itd.solve(itd.Elasticity(bar, itd.Material(young=2, poisson=0.3), boundary=boundary))
    assert float(u.stress([[1, 0.2]])[0, 0, 0]) == pytest.approx(0.6, rel=1e-4)
