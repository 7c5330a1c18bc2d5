import numpy as np
import pytest
import torch
from helpers import points_in, relative

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.bff import plan
from scripts.problems import cases


@pytest.fixture
def always_cross(monkeypatch):
    monkeypatch.setattr(plan, "_LARGE", 0)


def test_a_lattice_is_solved_without_visiting_its_grid(solve, tmp_path):
    case, calls = cases.ellipsoids(12), []
    function = case.problem.geometry.function
    counted = gm.Implicit(lambda p: calls.append(len(p)) or function(p), [0] * 3, [12] * 3)
    solution = solve(itd.Poisson(counted, source=1), cells=384, tol=5e-3)
    assert solution.report.solver == "PGD"
    assert case.error(solution) < 5e-3
    assert sum(calls) < 384**3 / 20
    volume, matrix = (
        12**3 * 4 / 3 * np.pi * 0.45 * 0.36 * 0.28,
        cases.quadric((0.45, 0.36, 0.28), 0),
    )
    assert float(solution.integral()) == pytest.approx(
        volume / (5 * float(matrix.trace())), rel=5e-3
    )
    assert float(solution.flux()) == pytest.approx(volume, rel=1e-2)
    solution.save(tmp_path / "u.itd")
    assert (tmp_path / "u.itd").stat().st_size < 3e6
    assert relative(itd.load(tmp_path / "u.itd")(case.points), solution(case.points)) < 1e-6


def test_a_cell_that_is_cut_out_is_seen():
    case = cases.ellipsoids(16)
    hole = gm.Box([5, 9, 2], [6, 10, 3])
    solution = itd.solve(itd.Poisson(case.problem.geometry - hole, source=1), cells=256)
    inside = points_in(cases.ellipsoids(1).problem.geometry)
    cut, kept = inside + np.array([5, 9, 2]), inside + np.array([5, 9, 3])
    assert solution.report.solver == "PGD"
    assert not solution.contains(cut).any()
    assert solution(cut).abs().max() == 0
    assert relative(solution(kept), solution(inside)) < 2e-2


def test_a_gyroid_agrees_with_full_order(always_cross, solve):
    gyroid = gm.Gyroid([0] * 3, [2] * 3, period=1, thickness=lambda p: 0.25 + 0.03 * p[:, 0])
    problem = itd.Poisson(gyroid, source=lambda p: 1 + p[:, 1], boundary=lambda p: 0.01 * p[:, 2])
    pgd, full = (solve(problem, cells=32, solver=solver) for solver in (itd.PGD(), itd.FullOrder()))
    assert relative(pgd(points_in(gyroid)), full(points_in(gyroid))) < 1e-2
    assert float(pgd.integral()) == pytest.approx(float(full.integral()), rel=2e-2)


def foam():
    waves = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 60)))
    return lambda p: (p @ waves.to(p) + 9 * waves[0].to(p)).sin().sum(1)


def test_high_rank_goes_to_full_order(always_cross):
    report = itd.solve(
        itd.Poisson(gm.Implicit(foam(), [0] * 3, [8] * 3), source=1), cells=24
    ).report
    assert report.solver == "FullOrder"
    assert "rank" in report.reason


def test_high_rank_on_a_huge_grid_is_refused():
    with pytest.raises(ValueError, match="does not level off"):
        itd.solve(itd.Poisson(gm.Implicit(foam(), [0] * 3, [100] * 3), source=1), cells=600)
