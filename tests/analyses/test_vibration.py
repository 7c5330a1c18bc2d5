"""When LOBPCG stops for the modes of vibration."""

import pytest

import geometry_models as gm
import itd_torch as itd
from itd_torch.analyses import eigen


@pytest.mark.parametrize(("poisson", "small"), [(0.45, 0), (0.499, 2500)])
def test_stopping_once_the_eigenvalues_have_settled_costs_little(monkeypatch, poisson, small):
    material, held = itd.Material(young=1, poisson=poisson, density=1), itd.Fixed("xmin")
    corner = gm.Box([0, 0], [2, 2]) - gm.Box([1, 1], [3, 3])
    problem = itd.Elasticity(corner, material, plane="strain", boundary=held)
    strict = itd.vibration_modes(problem, 3)
    monkeypatch.setattr(eigen, "_SMALL", small)
    early = itd.vibration_modes(problem, 3)
    counts = [sum(x["iterations"] for x in modes.report.levels) for modes in (early, strict)]
    assert (counts[0] < counts[1]) == (poisson < 0.49)
    squares = (early.frequencies / strict.frequencies).square().tolist()
    assert squares == pytest.approx([1, 1, 1], abs=1e-3)
