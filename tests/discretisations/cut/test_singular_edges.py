"""Slender parts, and supports that end at an inner edge, where u grows as r^(1/3)."""

import pytest
import torch

import itd_torch as itd
from scripts.problems import cases, elastic_cases, shaft_reference


def test_a_slender_cantilever_off_the_axes_stays_within_tol():
    case = cases.Case(*elastic_cases.slender_beam(300))
    assert case.error(itd.solve(case.problem)) < 1e-2


def test_the_stepped_shaft_converges_by_extrapolation(shared):
    reference, points = shaft_reference.Shaft(layers=6), shaft_reference.points_inside()
    u = itd.solve(elastic_cases.stepped_shaft(), tol=5e-2)
    assert u.report.levels[-1]["extrapolation"] > 1 and "extrapolated" in str(u.report)
    assert cases.Case(None, points, reference(points)).error(u) < 5e-2
    assert float(u.compliance()) == pytest.approx(reference.compliance, rel=5e-2)
    assert u.reaction().tolist() == pytest.approx([0, 2000, 0], abs=0.1)


@pytest.fixture
def extrapolating(monkeypatch):
    """Small problems are not, as a rule."""
    monkeypatch.setattr("itd_torch.discretisations.cut.analysis._LARGE", 0)


@pytest.mark.parametrize("seed", [1, 6])
def test_an_extrapolated_solution_is_within_tol_and_is_stored(extrapolating, seed, tmp_path):
    case = cases.held_at_an_inner_edge(seed)
    itd.solve(case.problem, tol=2e-3).save(tmp_path / "u.itd")
    u = itd.load(tmp_path / "u.itd")
    assert "extrapolation" in u.report.levels[-1]
    assert case.error(u) < 2e-3


def test_a_solution_with_gradients_is_not_extrapolated(extrapolating):
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    u = itd.solve(cases.held_at_an_inner_edge(6, scale).problem, tol=3e-3)
    u.integral().backward()
    assert "extrapolation" not in u.report.levels[-1]
    assert float(scale.grad) == pytest.approx(float(u.integral().detach()), rel=1e-3)
