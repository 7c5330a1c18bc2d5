"""The quick forms for a uniform material, against the general ones and closed forms."""

import pickle

import pytest
import torch

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.cut.estimation import indicators
from itd_torch.discretisations.cut.results import stresses


@pytest.mark.parametrize("order", [1, 2])
def test_the_quick_forms_give_what_values_at_points_give(monkeypatch, order):
    material = itd.Material(young=2, poisson=0.3, expansion=1e-3)
    solid = gm.Box([0, 0], [3, 1]) - gm.Sphere([1.5, 0.5], 0.25)
    loads = {"temperature": 20, "body_force": [0, -0.01], "boundary": itd.Fixed("xmin")}
    problem = itd.Elasticity(solid, material, plane="strain", **loads)
    quick = itd.solve(problem, basis=itd.BSpline(order), tol=3e-2)
    for module in (indicators, stresses):
        monkeypatch.setattr(module, "is_uniform", lambda *data: False)
    general = itd.solve(problem, basis=itd.BSpline(order), tol=3e-2)
    points = [[0.2, 0.9], [1.5, 0.8], [2.7, 0.3]]
    assert quick.report.unknowns == general.report.unknowns
    assert quick.report.error_estimate == pytest.approx(general.report.error_estimate, rel=1e-6)
    assert torch.allclose(quick.stress(points), general.stress(points), atol=1e-9)
    assert float(quick.compliance()) == pytest.approx(float(general.compliance()), rel=1e-9)


def test_the_stress_of_a_mode_follows_from_its_strain_also_after_pickling():
    material = itd.Material(young=3, poisson=0, density=1)
    problem = itd.Elasticity(gm.Box([0, 0], [3, 1]), material, boundary=itd.Fixed("xmin"))
    points = [[0.2, 0.9], [1.4, 0.1], [2.7, 0.3]]
    modes = itd.vibration_modes(problem, 2)
    for shape in (pickle.loads(pickle.dumps(modes.shapes[0])), modes.shapes[1]):
        assert torch.allclose(shape.stress(points), 3 * shape.strain(points), atol=1e-9)
