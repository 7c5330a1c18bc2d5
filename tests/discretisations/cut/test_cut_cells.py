"""What cut cells promise: order, exact loads, gaps, local refinement, and estimates."""

import math
import pickle

import nrrd
import numpy as np
import pytest
import torch
import trimesh
from helpers import as_geometry, block, points_in, relative
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd
from itd_torch import Dirichlet, Neumann, Poisson, Robin
from scripts.problems import cases


def test_third_order_on_a_hollow_sphere():
    case = cases.hollow_sphere()
    coarse, fine = (itd.solve(case.problem, cells=n, tol=1e-3) for n in (10, 20))
    assert math.log2(case.error(coarse) / case.error(fine)) > 2.7


def test_nafems_t4(solve):
    assert float(solve(cases.nafems_t4())([[0.6, 0.2]])) == pytest.approx(18.254, rel=2e-3)


@pytest.mark.parametrize("make", [cases.inner_corner, cases.half_held_side])
@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_singular_corners_are_refined_alone(make, tol, solve):
    case = make()
    u = solve(case.problem, tol=tol)
    assert case.error(u) < tol
    assert u.report.unknowns < 8000


def test_a_turned_fin(solve):
    case = cases.turned_fin()
    assert case.error(solve(case.problem, tol=3e-3)) < 3e-3


def test_a_small_heated_patch_does_not_refine_the_whole():
    patch = gm.Sphere([0.4, 0.55, 0], 0.03)
    problem = Poisson(gm.Box([0] * 3, [1] * 3), boundary=[Neumann(1, patch), Dirichlet(0, "zmax")])
    u = itd.solve(problem, tol=3e-3)
    area = math.pi * 0.03**2
    assert float(u.integral()) == pytest.approx(
        area / 2, rel=3e-3
    )  # the mean follows from the flux
    assert u.report.depth >= 1
    assert u.report.unknowns < 0.3 * math.prod(u.report.cells) * 8**u.report.depth


def test_a_slanted_face_takes_in_flux_times_area():
    turn = Rotation.from_rotvec([0, 0, 0.3]).as_matrix()

    def turned(lower, upper):
        mesh = block(lower, upper)
        return gm.Mesh(mesh.vertices @ turn.T, mesh.faces)

    end, start = turned([4, -1, -1], [5, 2, 2]), turned([-1, -1, -1], [0, 2, 2])
    problem = Poisson(
        turned([0, 0, 0], [4, 1, 0.5]), boundary=[Neumann(3, end), Dirichlet(0, start)]
    )
    u, points = itd.solve(problem), points_in(problem.geometry)
    assert [float(u.flux(on)) for on in (end, start)] == pytest.approx([-1.5, 1.5], rel=1e-4)
    assert relative(u(points), 3 * points @ turn[:, 0]) < 1e-3


@pytest.mark.parametrize(
    ("patch", "area"),
    [
        (gm.Sphere([0.43, 0.52, 1], 0.21), math.pi * 0.21**2),
        (gm.Box([0.13, 0.31, 0.9], [0.47, 0.58, 1.2]), 0.34 * 0.27),
        (gm.Box([0.13, 0.31, 1], [0.47, 0.58, 1.2]), 0.34 * 0.27),
    ],
    ids=["disc", "through", "upon"],
)
def test_a_patch_within_triangles_takes_in_flux_times_area(patch, area):
    cube = as_geometry(block([0, 0, 0], [1, 1, 1]))
    u = itd.solve(Poisson(cube, boundary=[Neumann(2, patch), Dirichlet(0, "zmin")]), cells=6)
    assert [float(u.flux(on)) for on in (patch, "zmin")] == pytest.approx(
        [-2 * area, 2 * area], rel=2e-3
    )


def test_no_heat_crosses_a_narrow_slit():
    narrow, narrower = (itd.solve(cases.u_shape(slit), tol=3e-2) for slit in (1 / 200, 1e-5))
    arm = gm.Box([0.9, -1, -1], [2, 0.513, 1])
    # Down one arm and up the other: two resistances of 0.8 / 0.15, and more for the bend.
    assert 0.05 < float(narrow.flux(arm)) < 0.15 / 1.6
    assert float(narrower.flux(arm)) == pytest.approx(float(narrow.flux(arm)), rel=3e-2)
    sides = narrow([[0.99, 0.5105, 0.1], [0.99, 0.5155, 0.1]])
    assert sides.tolist() == pytest.approx([0, 1], abs=2e-2)
    assert narrow.contains([[0.5, y, 0.1] for y in (0.51, 0.513, 0.516)]).tolist() == [
        True,
        False,
        True,
    ]


def test_a_flux_that_is_asked_for_is_refined_until_it_meets_tol():
    """Motz's singularity: through the held half of the side, r^(1/2) cos(angle / 2) lets in 1."""
    side = gm.Polygon(
        np.array([[0, 0], [-1, 0], [-1, -1], [0, -1]])
        @ Rotation.from_rotvec([0, 0, 0.3]).as_matrix()[:2, :2].T
    )
    problem = cases.half_held_side().problem
    plain, asked = (itd.solve(problem, tol=6e-3, fluxes=fluxes) for fluxes in ([], [side]))
    assert float(asked.flux(side)) == pytest.approx(1, rel=6e-3)
    assert asked.report.flux_estimates[0] <= 6e-3
    assert asked.report.unknowns > plain.report.unknowns
    assert "flux estimates" in str(asked.report)


def test_fluxes_are_estimated_with_a_fixed_boundary_too():
    half = gm.Box([0.5, -2], [2, 2])
    u = itd.solve(Poisson(gm.Sphere([0, 0], 1), source=1), fluxes=[half, None])
    assert float(u.flux(half)) == pytest.approx(math.pi / 3, rel=1e-2)
    assert len(u.report.flux_estimates) == 2
    with pytest.raises(ValueError, match="fluxes must be a list"):
        itd.solve(cases.disc().problem, fluxes="xmin")


@pytest.mark.parametrize(
    "basis", [itd.BSpline(1), itd.BSpline(3), itd.BSpline(5), itd.CHiDeNN(2)], ids=repr
)
def test_any_basis(basis, solver):
    problem = Poisson(
        gm.Sphere([0, 0], 1), source=lambda p: 16 * cases.squared(p), boundary=[Robin(4, 0)]
    )
    case = cases.closed_form(problem, lambda p: 2 - cases.squared(p) ** 2)
    u = itd.solve(problem, basis=basis, solver=solver, tol=3e-3)
    assert case.error(u) < 3e-3
    assert u.report.solver == type(solver).__name__ or "not positive definite" in u.report.reason


def test_a_basis_without_coarse_levels_is_iterated_until_its_fluxes_balance():
    winding = (
        gm.Box([0, 0], [1, 1]) - gm.Box([0.23, -1], [0.31, 0.8]) - gm.Box([0.62, 0.17], [0.69, 2])
    )
    problem = Poisson(winding, boundary=[itd.Dirichlet(1, "xmin"), itd.Dirichlet(0, "xmax")])
    u = itd.solve(problem, basis=itd.CHiDeNN(), cells=64, tol=3e-2)
    assert u.report.unknowns > 3000 and u.report.balance["imbalance"] < 1e-2
    assert float(u.flux("xmax")) == pytest.approx(float(itd.solve(problem).flux("xmax")), rel=3e-2)


def test_pgd_hands_over_where_a_gap_splits_the_splines():
    report = itd.solve(cases.u_shape(1 / 200), solver=itd.PGD(), cells=8).report
    assert (report.solver, report.modes) == ("FullOrder", None)
    assert "gaps" in report.reason


def test_data_need_be_defined_in_the_solid_alone():
    def inside(value):
        return lambda p: torch.where(cases.squared(p) < 1.001, value, torch.nan)

    problem = Poisson(
        gm.Sphere([0, 0], 1), source=inside(8.0), conductivity=inside(2.0), boundary=[Robin(4, 0)]
    )
    assert (
        cases.closed_form(problem, lambda p: 2 - cases.squared(p)).error(itd.solve(problem)) < 1e-3
    )


def test_loads_share_a_tree_and_a_bad_one_costs_no_other(solve):
    disc = gm.Sphere([0, 0], 1)
    sources = [4, 0, lambda p: p[:, 0].sqrt(), -8]
    problems = [
        Poisson(disc, source=f, boundary=[Robin(2, 300 + k)]) for k, f in enumerate(sources)
    ]
    first, second, bad, last = solve(problems, errors="return")
    assert "source is NaN" in str(bad)
    assert [float(u([[0, 0]])) for u in (first, second, last)] == pytest.approx(
        [302, 301, 299], abs=1e-2
    )


@pytest.mark.parametrize("fault", ["open", "halved", "overlapping"])
def test_faulty_meshes(fault):
    ball = trimesh.creation.icosphere(3)
    upper = ball.triangles_center[:, 2] > 0
    if fault == "open":
        ball.update_faces(np.arange(len(ball.faces)) % 50 > 0)
    elif fault == "halved":
        halves = ball.submesh([upper, ~upper])
        ball = halves[0].apply_translation([0, 0, 1e-3]) + halves[1]
    else:
        ball += block([-0.5] * 3, [0.5] * 3)
    u = itd.solve(Poisson(as_geometry(ball), source=3, boundary=[Robin(1, 0)]), tol=3e-2)
    points = points_in(gm.Sphere([0] * 3, 0.95))
    assert relative(u(points), 1.5 - (points**2).sum(1) / 2) < 3e-2


def test_memory_is_a_limit():
    case = cases.turned_fin()
    with pytest.raises(ValueError, match=r"GB.*memory_gb"):
        itd.solve(case.problem, cells=3000)
    with pytest.raises(itd.ConvergenceError, match="memory_gb") as caught:
        itd.solve(case.problem, tol=1e-6, memory_gb=0.05)
    assert case.error(caught.value.solution) < 1e-2


def test_a_fixed_grid_too_large_for_quadratics_is_still_solved():
    case = cases.two_layers(contrast=1.0)
    u = itd.solve(case.problem, cells=24, memory_gb=0.05)
    assert case.error(u) < 1e-3
    assert "order 1 on 24 x 24 x 24" in str(u.report)


def test_results_and_exports(tmp_path):
    case = cases.hollow_sphere()
    u = pickle.loads(pickle.dumps(itd.solve(case.problem, tol=3e-3)))
    radii, strength = np.linalg.norm(case.points, axis=1, keepdims=True), case.flux / (4 * math.pi)
    assert relative(u.gradient(case.points), -strength * case.points / radii**3) < 5e-2
    integral = 4 * math.pi * ((1 - strength / 0.4) * (1 - 0.4**3) / 3 + strength * (1 - 0.4**2) / 2)
    assert (float(u.integral()), float(u.max())) == pytest.approx((integral, 1), rel=3e-3)
    assert u([[0, 0, 0], [1e30, 0, 0]]).isfinite().all()
    assert u(np.zeros((0, 3))).shape == (0,)
    u.export(tmp_path / "u.ply")
    mesh = trimesh.load(tmp_path / "u.ply", process=False)
    assert mesh.volume == pytest.approx(4 * math.pi * (1 - 0.4**3) / 3, rel=1e-3)
    u.export(tmp_path / "u.nrrd")
    values, header = nrrd.read(str(tmp_path / "u.nrrd"))
    assert values.sum() * np.linalg.det(header["space directions"]) == pytest.approx(
        integral, rel=5e-3
    )
