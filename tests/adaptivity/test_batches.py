import math
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.cut import CutCells, batching, plan, system
from itd_torch.discretisations.cut.analysis import GridSequence
from itd_torch.discretisations.cut.space.tree import Tree
from itd_torch.discretisations.cut.step import Step
from scripts.problems import cases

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


def failing_in_batches(monkeypatch, error):
    original = CutCells.solve.__func__

    def solve(cls, batch, progress):
        if len(batch) > 1:
            raise error
        return original(cls, batch, progress)

    monkeypatch.setattr(CutCells, "solve", classmethod(solve))
    return [itd.Poisson(DISC, source=f, boundary=[itd.Robin(1, 0)]) for f in (4, 8)]


@pytest.mark.parametrize("errors", ["raise", "return"])
def test_a_fault_of_the_code_is_not_hidden_by_halving_the_batch(monkeypatch, errors):
    with pytest.raises(TypeError, match="a fault"):
        itd.solve(failing_in_batches(monkeypatch, TypeError("a fault")), errors=errors)


def test_a_batch_that_fails_though_no_member_does_is_reported(monkeypatch):
    for u in itd.solve(failing_in_batches(monkeypatch, ValueError("too many values"))):
        assert "too many values" in u.report.warnings[-1]


def test_a_function_that_returns_nonsense_costs_only_its_member():
    problems = [itd.Poisson(DISC, source=f) for f in (4, lambda p: {})]
    assert [type(x) for x in itd.solve(problems, errors="return")] == [itd.Solution, TypeError]


@pytest.mark.parametrize("error", [MemoryError(), torch.OutOfMemoryError()])
def test_a_batch_that_lacks_memory_is_halved_and_says_so(monkeypatch, error):
    found = itd.solve(failing_in_batches(monkeypatch, error))
    assert [float(u([[0, 0]])) for u in found] == pytest.approx([3, 6], rel=1e-2)
    assert all("halved after" in u.report.reason for u in found)


@pytest.mark.parametrize("boundary", [0, [itd.Robin(1, 0)]])
def test_whatever_a_users_function_raises_is_its_members_alone(boundary):
    def broken(points):
        return {}["key"]

    problems = [itd.Poisson(DISC, source=f, boundary=boundary) for f in (4, broken)]
    problems.append(itd.Poisson(DISC & gm.Implicit(broken_later(), [-1, -1], [1, 1])))
    found = itd.solve(problems, errors="return")
    assert [type(x) for x in found] == [itd.Solution, KeyError, ZeroDivisionError]


def broken_later():
    """A level function that passes any first check, and fails on a whole grid."""
    return lambda points: points[:, 0] * (1 / (len(points) < 500))


def test_a_batch_that_only_misses_its_tolerance_is_a_convergence_error():
    with pytest.raises(itd.ConvergenceError) as caught:
        itd.solve([cases.annulus().problem], tol=1e-4, solver=itd.PGD(max_modes=1))
    assert not caught.value.solutions[0].report.converged


def test_an_empty_list():
    assert itd.solve([]) == []


def discs(radii):
    return [gm.Implicit(lambda p, r=r: p.norm(dim=1) - r, [-1, -1], [1, 1]) for r in radii]


@given(st.lists(st.floats(0.4, 0.95), min_size=2, max_size=5), st.sampled_from([None, 12]))
def test_solids_side_by_side_each_get_their_own_solution(radii, cells):
    for boundary, rise in ((0, 0), ([itd.Robin(2, 0)], 1)):
        batch = itd.solve(
            [itd.Poisson(x, source=4, boundary=boundary) for x in discs(radii)], cells=cells
        )
        for u, r in zip(batch, radii, strict=True):
            assert float(u.max()) == pytest.approx(r * r + rise * r, rel=2e-2)
            assert float(u.integral()) == pytest.approx(math.pi * r**3 * (r / 2 + rise), rel=2e-2)
            assert float(u.flux(gm.Box([0, -2], [2, 2]))) == pytest.approx(
                2 * math.pi * r * r, rel=5e-2
            )


@pytest.mark.parametrize("cells", [None, 16])
def test_plates_side_by_side_agree_with_a_loop(cells):
    plates = [
        gm.Implicit(lambda p, r=r: r - p.norm(dim=1), [-2, -1], [2, 1]) for r in (0.3, 0.33, 0.36)
    ]
    held = [itd.Fixed("xmin"), itd.Force([1e-3, 0], "xmax"), itd.Moment(1e-4, "xmax")]
    steel = itd.Material(young=1, poisson=0.3)
    problems = [itd.Elasticity(x, steel, boundary=held) for x in plates]
    points = [[1, 0.5], [0, 0.6], [-1, -0.9]]
    for problem, u in zip(problems, itd.solve(problems, cells=cells), strict=True):
        alone = itd.solve(problem, cells=cells)
        assert relative(u(points), alone(points)) < 1e-3
        assert relative(u.stress(points), alone.stress(points)) < 1e-2
        assert u.reaction().tolist() == pytest.approx([-1e-3, 0], abs=1e-7)
        assert float(u.compliance()) == pytest.approx(float(alone.compliance()), rel=1e-3)
        assert u.max_stress().status == alone.max_stress().status
        assert u.max_stress().history[-1] == pytest.approx(alone.max_stress().history[-1], rel=1e-2)


def changed_surfaces(monkeypatch, change):
    """`change` gets the first surface of each disc whose radius is over 0.8."""
    surfaces_of = plan.surfaces_of

    def changed(family, element, options, attempt, *rest):
        found = surfaces_of(family, element, options, attempt, *rest)
        return [change(x) if x.vertices.max() > 0.8 and not attempt else x for x in found]

    monkeypatch.setattr(plan, "surfaces_of", changed)


def test_a_rough_sibling_does_not_widen_a_region(monkeypatch):
    changed_surfaces(monkeypatch, lambda x: replace(x, deviation=0.03))
    left, just_clear = gm.Box([-2, -2], [-0.3, 2]), gm.Box([0.52, -2], [2, 2])
    walls = [itd.Dirichlet(0, left | just_clear), itd.Robin(1, 1)]
    problems = [itd.Poisson(x, boundary=walls) for x in discs([0.5, 0.9])]
    u, alone = itd.solve(problems, cells=16)[0], itd.solve(problems[0], cells=16)
    assert float(u.integral()) == pytest.approx(float(alone.integral()), rel=1e-4)
    assert float(u.flux(left | just_clear)) == pytest.approx(float(alone.flux(left)), rel=1e-4)


@pytest.mark.parametrize("size", [0.3, 0.004], ids=["at once", "in finer cells"])
def test_a_tangled_solid_leaves_its_siblings_together(size, monkeypatch):
    def with_a_loop(surface):
        """A second skin within the solid, where the cells will be split."""
        loop = surface.vertices * size + surface.vertices.new_tensor([-0.46, 0.665]) * (1 - size)
        faces = torch.cat([surface.faces, surface.faces + len(loop)])
        return replace(surface, vertices=torch.cat([surface.vertices, loop]), faces=faces)

    walls = [itd.Dirichlet(1, gm.Box([-2, -2], [-0.45, 2])), itd.Robin(1, 0)]
    problems = [itd.Poisson(x, boundary=walls) for x in discs([0.76, 0.82, 0.78, 0.79])]
    expected, trees = [float(itd.solve(x, tol=1e-3).integral()) for x in problems], []
    changed_surfaces(monkeypatch, with_a_loop)
    monkeypatch.setattr(system, "tree_of", lambda x, *rest: trees.append(len(x)) or Tree(x, *rest))
    found = [float(u.integral()) for u in itd.solve(problems, tol=1e-3)]
    assert found == pytest.approx(expected, rel=1e-3)
    assert trees == ([4, 3, 1] if size > 0.1 else [4, 1])


def test_a_bad_solid_does_not_cost_its_siblings():
    solids = discs([0.5, -1, 0.9, 0.2, float("nan"), 0.8])
    walls = [itd.Dirichlet(1, gm.Box([0.3, -1], [1, 1]))]
    found = itd.solve([itd.Poisson(x, boundary=walls) for x in solids], cells=10, errors="return")
    assert [float(found[k].max()) for k in (0, 2, 5)] == pytest.approx([1] * 3, rel=1e-3)
    for k, cause in ((1, "empty"), (3, "matches no boundary"), (4, "NaN")):
        assert cause in str(found[k])


def test_siblings_keep_their_own_gradients_and_files(tmp_path):
    radii = torch.tensor([0.6, 0.7], dtype=torch.float64, requires_grad=True)
    problems = [
        itd.Poisson(x, source=4, boundary=[itd.Robin(2, 0)]) for x in discs([*radii, 0.8, 0.9])
    ]
    batch = itd.solve(problems, cells=12)
    for u in batch[:2]:
        u([[0, 0]]).sum().backward(retain_graph=True)
    assert radii.grad.tolist() == pytest.approx([2.2, 2.4], rel=1e-2)
    batch[3].save(tmp_path / "u.itd")
    assert float(itd.load(tmp_path / "u.itd")([[0.5, 0]])) == pytest.approx(1.46, rel=1e-2)


def test_a_load_that_has_met_tol_leaves_the_batch():
    plate = gm.Box([0, 0], [2, 1]) - gm.Box([1, 0.5], [3, 2])
    cooled = [itd.Robin(1, 0)]
    sources = [1, lambda p: (-300 * (p - 0.3).square().sum(1)).exp(), lambda p: (9 * p[:, 0]).sin()]
    problems = [itd.Poisson(plate, source=source, boundary=cooled) for source in sources]
    solutions = itd.solve(problems, tol=3e-4, fluxes=["xmin"])
    assert len({len(u.report.levels) for u in solutions}) > 1
    points = np.random.default_rng(0).uniform([0, 0], [2, 0.5], (500, 2))
    for problem, u in zip(problems, solutions, strict=True):
        alone = itd.solve(problem, tol=2e-5)
        assert (u(points) - alone(points)).norm() < 3e-4 * alone(points).norm()
        assert float(u.flux("xmin")) == pytest.approx(float(alone.flux("xmin")), rel=3e-4)


def test_a_uniform_load_goes_on_after_a_function_has_left_the_batch():
    plate, held = gm.Box([0, 0], [2, 1]), [itd.Dirichlet(0, gm.Box([-1, -1], [0.7, 0.01]))]
    sources = [lambda p: (2 * math.pi * (p[:, 0] - 1)).sin() * (p[:, 0] > 1) + 0.005, 1]
    problems = [itd.Poisson(plate, source=source, boundary=held) for source in sources]
    balanced, heated = itd.solve(problems, tol=3e-4)
    assert len(heated.report.levels) > len(balanced.report.levels) > 1
    assert float(heated.max()) == pytest.approx(
        float(itd.solve(problems[1], tol=3e-4).max()), rel=1e-2
    )


def test_a_batch_that_outgrows_its_memory_goes_on_in_smaller_groups(monkeypatch):
    walls = [itd.Dirichlet(1, gm.Box([-2, -2], [-0.45, 2])), itd.Robin(1, 0)]
    problems = [itd.Poisson(x, boundary=walls) for x in discs(np.linspace(0.76, 0.8, 6).tolist())]
    expected, trees = [float(u.integral()) for u in itd.solve(problems, tol=1e-3)], []
    monkeypatch.setattr(system, "tree_of", lambda x, *rest: trees.append(len(x)) or Tree(x, *rest))
    monkeypatch.setattr(Step, "_fits", lambda self, _: self.system.tree.solids < 3)
    assert [float(u.integral()) for u in itd.solve(problems, tol=1e-3)] == pytest.approx(
        expected, rel=1e-3
    )
    assert trees == [6, 2, 2, 2]


def test_only_one_tree_of_a_list_is_in_memory_at_a_time(monkeypatch):
    """Where a family is too large for one tree, and where solids have nothing in common."""
    systems, most, advance = weakref.WeakSet(), [], GridSequence.advance

    def counted(self, progress):
        systems.add(self.system)
        most.append(len(systems))
        return advance(self, progress)

    monkeypatch.setattr(GridSequence, "advance", counted)
    monkeypatch.setattr(batching, "_MOST_FACETS", 1)
    discs = [gm.Implicit(lambda p, r=r: p.norm(dim=1) - r, [-1, -1], [1, 1]) for r in (0.8, 0.9)]
    solids = [*discs, gm.Box([0, 0], [1, 1]), gm.Box([0, 0], [2, 1])]
    walls = [itd.Dirichlet(0, gm.Box([-2, -2], [0.3, 0.2]))]
    solutions = itd.solve([itd.Poisson(x, source=1, boundary=walls) for x in solids])
    assert all(len(u.report.levels) > 1 for u in solutions)
    assert max(most) == 1
