import cases
import pytest
from helpers import relative

import geometry_models as gm
import itd_torch as itd

DISC = gm.Sphere([0, 0], 1)


@pytest.mark.parametrize("cells", [None, 14])
def test_a_batch_agrees_with_a_loop(cells, solver, solve):
    members = [cases.ellipsoids(1, (0.45, 0.3 + 0.03 * i, 0.3), seed=i) for i in range(3)]
    members += [cases.ball(radius=3.0), cases.disc(), cases.two_layers()]
    batch = solve([case.problem for case in members], cells=cells, solver=solver)
    for case, solution in zip(members, batch, strict=True):
        assert (
            relative(
                solution(case.points), solve(case.problem, cells=cells, solver=solver)(case.points)
            )
            < 1e-2
        )
    assert len({id(solution.report) for solution in batch}) == len(members)


def test_problems_on_one_geometry_share_its_set_up(solver):
    calls = []
    disc = gm.Implicit(lambda p: calls.append(len(p)) or cases.squared(p) - 1, [-1, -1], [1, 1])
    itd.solve(itd.Poisson(disc, source=1), cells=64, solver=solver)
    alone = sum(calls)
    calls.clear()
    sources = [0, 1e-6, 1, -5, 1e6]
    batch = itd.solve(
        [itd.Poisson(disc, source=f, boundary=f) for f in sources], cells=64, solver=solver
    )
    assert sum(calls) < 1.5 * alone
    assert [float(u([[0, 0]])) for u in batch] == pytest.approx(
        [1.25 * f for f in sources], rel=2e-3
    )


def test_a_batch_is_cut_to_fit_the_memory():
    problems = [itd.Poisson(gm.Sphere([0, 0, 0], r), source=6) for r in range(1, 7)]
    batch = itd.solve(problems, cells=14, memory_gb=0.025)
    assert [float(u([[0, 0, 0]])) for u in batch] == pytest.approx(
        [r**2 for r in range(1, 7)], rel=5e-3
    )


def test_one_bad_member_does_not_cost_the_others(solver):
    problems = [itd.Poisson(DISC, source=f) for f in (4, lambda p: p[:, 0].sqrt(), 8)]
    problems.append(itd.Poisson(DISC - gm.Sphere([0, 0], 2)))
    with pytest.raises(itd.BatchError, match="problem 1: source is NaN") as caught:
        itd.solve(problems, solver=solver)
    assert set(caught.value.errors) == {1, 3}
    first, missing, third, _ = caught.value.solutions
    assert missing is None
    assert [float(u([[0, 0]])) for u in (first, third)] == pytest.approx([1, 2], rel=1e-2)
    outcomes = itd.solve(problems, solver=solver, errors="return")
    assert [type(outcome) for outcome in outcomes] == [
        itd.Solution,
        ValueError,
        itd.Solution,
        gm.GeometryError,
    ]


def test_a_batch_that_only_misses_its_tolerance_is_a_convergence_error():
    with pytest.raises(itd.ConvergenceError) as caught:
        itd.solve([cases.annulus().problem], tol=1e-4, solver=itd.PGD(max_modes=1))
    assert not caught.value.solutions[0].report.converged


def test_an_empty_list():
    assert itd.solve([]) == []
