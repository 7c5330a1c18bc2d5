"""Derivatives of local results, whose adjoints have nearly all their energy in a few cells."""

import pytest
import torch

import geometry_models as gm
import itd_torch as itd


@pytest.mark.parametrize("cells", [None, 200])
def test_a_reaction_and_a_stress_are_proportional_to_the_load(cells):
    force = torch.tensor([0, 0.01], dtype=torch.float64, requires_grad=True)
    beam = gm.Box([0, 0], [6, 1]) - gm.Sphere([1.5, 0.5], 0.3)
    boundary = [itd.Fixed("xmin"), itd.Force(force, "xmax")]
    problem = itd.Elasticity(beam, itd.Material(young=2, poisson=0.3), boundary=boundary)
    u = itd.solve(problem, cells=cells)
    for result in (u.reaction("xmin")[1], u.von_mises([[4, 0.9]])[0]):
        (slopes,) = torch.autograd.grad(result, force, retain_graph=True)
        assert float(slopes @ force.detach()) == pytest.approx(result.item(), rel=2e-3)
