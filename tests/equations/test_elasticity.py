"""Elastic solids against closed forms and published benchmarks."""

import math

import numpy as np
import pytest
import torch
from helpers import block, points_in, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd
from scripts.problems import elastic_cases as cases

STRIP, BAR = gm.Box([0, 0], [4, 1]), gm.Box([0, 0, 0], [2, 1, 1])
STIFF = itd.Material(young=1000, poisson=0.25, density=2, expansion=1e-4)
PLAIN = itd.Material(young=1000, poisson=0, density=2)
SYMMETRY = [itd.Sliding(face) for face in ("xmin", "ymin", "zmin")]


def test_a_uniform_stress_is_exact_on_a_turned_box():
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()

    def turned(lower, upper):
        mesh = block(lower, upper)
        return gm.Mesh(mesh.vertices @ turn.T, mesh.faces)

    stress = np.array([[1, 0.3, -0.2], [0.3, -0.5, 0.4], [-0.2, 0.4, 0.7]])
    strain = (1.25 * stress - 0.25 * np.trace(stress) * np.eye(3)) / 1000
    held = [lambda p, row=row: p @ p.new_tensor(row) for row in strain]
    boundary = [itd.Displacement(*held, on=turned([-1, 0, 0], [0, 1, 1]))]
    for axis, side in [(0, 1), (1, -1), (1, 1), (2, -1), (2, 1)]:
        shift = side * np.eye(3)[axis]
        boundary.append(itd.Traction(stress @ turn @ shift, turned(shift, shift + 1)))
    u = itd.solve(
        itd.Elasticity(turned([0] * 3, [1] * 3), STIFF, boundary=boundary), cells=4, tol=1e-7
    )
    points = np.random.default_rng(0).random((200, 3)) @ turn.T
    assert relative(u(points), points @ strain) < 1e-6
    assert relative(u.stress(points), np.tile(stress, (200, 1, 1))) < 1e-6
    assert relative(u.strain(points), np.tile(strain, (200, 1, 1))) < 1e-6
    assert float(u.compliance()) == pytest.approx((stress * strain).sum(), rel=1e-6)


def test_lames_sphere_converges_at_third_order():
    problem, exact = cases.lame()
    points = points_in(problem.geometry, 2000)
    coarse, fine = (
        relative(itd.solve(problem, cells=n, tol=1e-4)(points), exact(points)) for n in (6, 12)
    )
    assert math.log2(coarse / fine) > 2.7


@pytest.mark.parametrize("make", [lambda: cases.lame(0.49), cases.plate], ids=["rubber", "plate"])
def test_nothing_locks(make):
    problem, exact = make()
    u, points = itd.solve(problem), points_in(problem.geometry)
    assert relative(u(points), exact(points)) < u.report.error_estimate <= 1e-2


@pytest.mark.parametrize("make", [cases.hole, cases.le1])
def test_a_stress_concentration_settles(make, solve):
    problem, read, value = make()
    u = solve(problem)
    peak = u.max_stress()
    assert read(u) == pytest.approx(value, rel=1e-2)
    assert abs(peak.value / value - 1) < peak.error < 0.015
    assert float(u.von_mises([peak.location])) == pytest.approx(peak.value, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "within"), [(cases.le11, 0.02), (lambda: cases.twisted_beam(1), 0.01)]
)
def test_published_benchmarks(make, within, shared):
    problem, read, value = make()
    assert read(itd.solve(problem)) == pytest.approx(value, rel=within)


def test_a_part_is_within_tol(shared):
    problem, reference = cases.part("idler_riser")
    u = itd.solve(problem, tol=3e-2)
    assert relative(u(reference["points"]), reference["u"]) < 3e-2
    assert u.reaction().tolist() == pytest.approx([0, 0, 1], abs=1e-4)
    assert u.max_stress().is_singular


@pytest.mark.parametrize(
    ("geometry", "support", "cause"),
    [
        (gm.Box([0, 0], [2, 2]) - gm.Box([1, 1], [3, 3]), itd.Sliding, "a sharp inner edge"),
        (gm.Box([0, 0], [2, 1]), itd.Fixed, "the rim of a support"),
    ],
)
def test_a_singular_stress_has_no_value(geometry, support, cause):
    boundary = [support("xmin"), itd.Force([0, -1], "xmax")]
    boundary += [itd.Sliding("ymax")] * (support is itd.Sliding)
    u = itd.solve(itd.Elasticity(geometry, STIFF, boundary=boundary))
    peak = u.max_stress()
    assert (peak.is_singular, peak.value, peak.cause) == (True, None, cause)
    assert "singular at" in str(u.report)


def test_a_fixed_grid_gives_no_largest_stress():
    problem = itd.Elasticity(STRIP, STIFF, boundary=[itd.Fixed("xmin"), itd.Force([1, 0], "xmax")])
    assert itd.solve(problem, cells=8).max_stress().value is None


@pytest.mark.parametrize("dim", [2, 3])
def test_a_moment_bends_purely(dim, solve):
    boundary = [itd.Fixed("xmin"), itd.Moment(0.1 if dim == 2 else [0, 0, 0.1], "xmax")]
    geometry = STRIP if dim == 2 else BAR
    u = solve(itd.Elasticity(geometry, PLAIN, boundary=boundary), cells=4, tol=1e-6)
    points = points_in(geometry)
    assert relative(u.stress(points)[:, 0, 0], -1.2 * (points[:, 1] - 0.5)) < 1e-5
    assert relative(u(points)[:, 1], 0.6e-3 * points[:, 0] ** 2) < 1e-5


def test_loads_add_and_supports_combine(solve):
    end = gm.Box([3.5, -1], [5, 2])
    boundary = [
        itd.Displacement(x=0, on="xmin"),
        itd.Displacement(y=0, on="xmin"),
        itd.Sliding("xmin"),
        itd.Force([1, 0], "xmax"),
        itd.Pressure(-2, "xmax"),
        itd.Traction([0, 0], end),
        itd.Force([0, 7], "xmin"),
    ]
    problem = itd.Elasticity(STRIP, PLAIN, boundary=boundary, gravity=[0.5, 0], body_force=[1, 0])
    u, points = solve(problem, tol=1e-5), points_in(STRIP)
    assert relative(u.stress(points)[:, 0, 0], 3 + 2 * (4 - points[:, 0])) < 1e-4
    assert u.reaction("xmin").tolist() == pytest.approx([-11, -7])
    assert float(u.max()) == pytest.approx(0.028, rel=1e-4)
    assert u.max_stress().value == pytest.approx(11, rel=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_reactions_balance_a_force_on_any_region(seed):
    random = np.random.default_rng(seed)
    force, spot = (
        random.normal(size=2),
        gm.Sphere([random.uniform(1, 4), 1], random.uniform(0.1, 0.5)),
    )
    u = itd.solve(
        itd.Elasticity(STRIP, STIFF, boundary=[itd.Fixed("xmin"), itd.Force(force, spot)])
    )
    assert relative(u.reaction(), -force) < 1e-4


def test_a_displacement_gives_its_reaction():
    boundary = [*SYMMETRY, itd.Displacement(x=0.002, on="xmax")]
    u = itd.solve(itd.Elasticity(BAR, STIFF, boundary=boundary))
    assert u.reaction("xmax").tolist() == pytest.approx([1, 0, 0], abs=1e-3)
    assert u([[2, 1, 1]])[0].tolist() == pytest.approx([0.002, -0.00025, -0.00025], rel=1e-2)


def test_a_round_wall_slides():
    """A ring on a frictionless pin, turned by its rim, does not strain."""
    angles = np.linspace(0, math.tau, 32, endpoint=False)
    ring = gm.Sphere([0, 0], 2) - gm.Polygon(np.c_[np.cos(angles), np.sin(angles)])
    rim = gm.Box([-3, -3], [3, 3]) - gm.Sphere([0, 0], 1.5)
    turn = itd.Displacement(lambda p: -1e-3 * p[:, 1], lambda p: 1e-3 * p[:, 0], on=rim)
    u = itd.solve(itd.Elasticity(ring, STIFF, boundary=[itd.Sliding(gm.Sphere([0, 0], 1.5)), turn]))
    assert float(u([[1, 0]])[0, 1]) == pytest.approx(1e-3, rel=1e-2)


def test_a_linear_temperature_from_a_heat_solution_causes_no_stress():
    heat = itd.solve(
        itd.Poisson(BAR, boundary=[itd.Dirichlet(20, "xmin"), itd.Dirichlet(60, "xmax")])
    )
    boundary = [
        itd.Displacement(x=lambda p: -1e-3 * (p[:, 1:] ** 2).sum(1), on="xmin"),
        *SYMMETRY[1:],
    ]
    problem = itd.Elasticity(
        BAR, STIFF, boundary=boundary, temperature=heat, reference_temperature=20
    )
    u, points = itd.solve(problem), points_in(BAR)
    assert relative(u(points)[:, 1], 2e-3 * points[:, 0] * points[:, 1]) < 1e-2
    assert u.von_mises(points).max() < 1e-2 * 4


@pytest.mark.parametrize(
    ("plane", "along", "mises"), [("stress", -1, 1), ("strain", -4 / 3, 4 / 3)]
)
def test_a_held_strip_is_stressed_by_heat(plane, along, mises, solve):
    boundary = [*SYMMETRY[:2], itd.Sliding("xmax")]
    u = solve(itd.Elasticity(STRIP, STIFF, boundary=boundary, temperature=10, plane=plane))
    assert u.stress([[1, 1]]).flatten().tolist() == pytest.approx([along, 0, 0, 0], abs=2e-3)
    assert float(u.von_mises([[1, 0.5]])) == pytest.approx(mises, rel=2e-3)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([None, "stress", "strain"]))
def test_an_anisotropic_solid_strains_by_its_compliance(seed, plane):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    matrix = 1000 * (root @ root.T + 3 * np.eye(6))
    kept = {None: range(6), "stress": range(6), "strain": [0, 1, 5]}[plane]
    engineering = np.zeros(6)
    engineering[kept] = np.linalg.inv(matrix[np.ix_(kept, kept)])[:, 0]
    dim, geometry = (3, BAR) if plane is None else (2, STRIP)
    strain = (engineering * [1, 1, 1, 0.5, 0.5, 0.5])[np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])][
        :dim, :dim
    ]
    held = [lambda p, row=row: p @ p.new_tensor(row) for row in strain]
    boundary = [itd.Displacement(*held, on="xmin"), itd.Pressure(-1, "xmax")]
    problem = itd.Elasticity(
        geometry, itd.Material(stiffness=matrix), boundary=boundary, plane=plane or "stress"
    )
    u, points = itd.solve(problem, cells=4, tol=1e-6), points_in(geometry, 50)
    assert relative(u(points), points @ strain) < 1e-5
    across = matrix[2] @ engineering
    assert relative(u.von_mises(points), np.full(50, math.sqrt(1 - across + across**2))) < 1e-4


@pytest.mark.parametrize(
    "soft", [itd.Material(young=100, poisson=0), itd.Material(stiffness=np.diag([100, 100, 50]))]
)
def test_two_materials_in_a_row(soft, solve):
    materials = {gm.Box([-1, -1], [1.37, 2]): soft, None: PLAIN}
    u = solve(
        itd.Elasticity(STRIP, materials, boundary=[itd.Fixed("xmin"), itd.Force([1, 0], "xmax")])
    )
    x = (points := points_in(STRIP))[:, 0]
    assert relative(u(points)[:, 0], x / 1000 + np.minimum(x, 1.37) * 9e-3) < 1e-2
    assert relative(u.stress(points)[:, 0, 0], np.ones(len(x))) < 3e-2


def test_a_bimetal_strip_curls_as_timoshenko_says():
    strip, share, ratio = gm.Box([0, 0], [20, 1]), 0.43, 3
    materials = {
        gm.Box([0, 0], [20, share]): itd.Material(young=ratio, poisson=0.2, expansion=2e-5),
        gm.Box([0, share], [20, 1]): itd.Material(young=1, poisson=0.35, expansion=1e-5),
    }
    boundary = [itd.Sliding("xmin"), itd.Displacement(y=0, on=gm.Box([-1, -1], [0.5, 0]))]
    u = itd.solve(itd.Elasticity(strip, materials, boundary=boundary, temperature=10))
    m = share / (1 - share)
    curvature = (
        6e-4 * (1 + m) ** 2 / (3 * (1 + m) ** 2 + (1 + m * ratio) * (m**2 + 1 / (m * ratio)))
    )
    rise = u([[5, 0.5], [10, 0.5], [15, 0.5]])[:, 1]
    assert float(rise.diff(n=2)) / 25 == pytest.approx(curvature, rel=1e-2)


# The smoothed bar is not quite the voxels' bar, and on any grid it stretches 1.2% further.
@pytest.mark.parametrize(("reading", "within"), [({"smooth": 0}, 1e-2), ({}, 2e-2)])
def test_a_scan_takes_a_material_for_each_label_and_loses_its_specks(reading, within):
    labels = np.zeros((12, 8, 4), np.uint8)
    labels[:6, :4], labels[6:, :4], labels[9:, 6:] = 1, 2, 2
    scan = gm.Voxels(labels, label=[1, 2], **reading)
    materials = {1: PLAIN, 2: itd.Material(young=250, poisson=0)}
    u = itd.solve(
        itd.Elasticity(scan, materials, boundary=[itd.Fixed("xmin"), itd.Force([16, 0, 0], "xmax")])
    )
    assert float(u([[11.5, 1.5, 1.5]])[0, 0]) == pytest.approx(0.03, rel=within)
    assert u.reaction().tolist() == pytest.approx([-16, 0, 0], abs=1e-3)
    assert "no support holds" in " ".join(u.report.warnings)


def test_load_cases_share_one_operator(monkeypatch):
    from itd_torch.discretisations.cut import method

    systems, make = [], method.System
    monkeypatch.setattr(method, "System", lambda *given: systems.append(1) or make(*given))
    loads = [itd.Force([1, 0], "xmax"), itd.Moment(0.1, "xmax"), itd.Pressure(0.01, "ymax")]
    problems = [itd.Elasticity(STRIP, STIFF, boundary=[itd.Fixed("xmin"), load]) for load in loads]
    problems.append(itd.Elasticity(STRIP, STIFF, boundary=itd.Fixed("xmin"), temperature=5))
    together, points = itd.solve(problems, cells=16, tol=1e-6), points_in(STRIP)
    assert len(systems) == 1
    for problem, u in zip(problems, together, strict=True):
        assert relative(u(points), itd.solve(problem, cells=16, tol=1e-6)(points)) < 1e-5


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=True)


def test_gradients_by_loads_and_material(solve):
    force, young, poisson, warmth, side = inputs = [parameter(x) for x in (2.0, 1e3, 0.3, 5.0, 1.0)]
    material = itd.Material(young=young, poisson=poisson, expansion=1e-4)
    boundary = [*SYMMETRY[:2], itd.Force([force, 0], "xmax")]
    u = solve(
        itd.Elasticity(gm.Box([0, 0], [4, side]), material, boundary=boundary, temperature=warmth),
        tol=1e-4,
    )
    stress = force / side
    pairs = [
        (u.compliance(), 4 * force * (stress / young + 1e-4 * warmth)),
        (u([[2, 0.5]])[0, 1], 0.5 * (1e-4 * warmth - poisson * stress / young)),
        (u.von_mises([[2, 0.5]])[0], stress),
        (u.reaction()[0], -force),
    ]
    for found, expected in pairs:
        slopes = (
            torch.stack(torch.autograd.grad(x, inputs, retain_graph=True, materialize_grads=True))
            * torch.stack(inputs).detach()
            for x in (found, expected)
        )
        assert relative(*slopes) < 2e-3


def test_compliance_by_a_radius():
    def compliance(radius):
        plate = STRIP - gm.Sphere([1.5, 0.5], radius)
        boundary = [itd.Fixed("xmin"), itd.Force([1, -0.1], "xmax")]
        return itd.solve(itd.Elasticity(plate, STIFF, boundary=boundary)).compliance()

    (slope,) = torch.autograd.grad(compliance(radius := parameter(0.3)), radius)
    assert float(slope) == pytest.approx(
        float(compliance(0.31) - compliance(0.29)) / 0.02, rel=2e-2
    )


@pytest.mark.parametrize(
    ("geometry", "boundary", "words"),
    [
        (BAR, [], "The solid is loose"),
        (BAR, SYMMETRY[:2], "can still slide along z. Add"),
        (BAR, SYMMETRY[:1], "slide along y, and slide along z, and turn about the axis along x"),
        (
            STRIP - gm.Box([2, -1], [2.1, 2]),
            [itd.Fixed("xmin")],
            r"piece of the solid at \([23].* loose",
        ),
        (
            STRIP - gm.Sphere([1, 0.5], 0.3),
            [itd.Sliding(gm.Sphere([1, 0.5], 0.4))],
            r"turn about \(1, 0.5\)",
        ),
        (
            STRIP,
            [itd.Fixed("xmin"), itd.Force([1, 0], gm.Sphere([9, 9], 1))],
            "Force.* matches no boundary",
        ),
        (STRIP, [itd.Fixed("xmin"), itd.Displacement(y=1, on="xmin")], "contradicts Fixed"),
        (STRIP, [itd.Displacement(1, 0, on="xmin"), itd.Sliding("xmin")], "Sliding.* contradicts"),
        (STRIP, [itd.Force([1, 0, 0], "xmax")], "has 3 components"),
        (STRIP, [itd.Dirichlet(0)], "boundary lists Fixed"),
    ],
)
def test_a_fault_is_named(geometry, boundary, words):
    with pytest.raises(ValueError, match=words):
        itd.solve(itd.Elasticity(geometry, STIFF, boundary=boundary))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: itd.Material(young=1, poisson=0.5), "not positive definite"),
        (lambda: itd.Material(stiffness=np.ones((6, 6))), "not positive definite"),
        (lambda: itd.Material(stiffness=np.tri(6)), "symmetric"),
        (lambda: itd.Material(young=1), "young and poisson"),
        (lambda: itd.Elasticity(STRIP, cases.UNIT, boundary=[], gravity=[0, 1]), "needs a density"),
        (lambda: itd.Elasticity(STRIP, PLAIN, boundary=[], temperature=1), "an expansion"),
        (lambda: itd.Elasticity(STRIP, {gm.Box([0, 0], [1, 1]): PLAIN}, boundary=[]), "No region"),
    ],
)
def test_a_bad_material_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize(("force", "warns"), [(0.1, False), (10, True)])
def test_large_displacements_get_a_warning(force, warns):
    boundary = [itd.Fixed("xmin"), itd.Force([0, force], "xmax")]
    u = itd.solve(itd.Elasticity(STRIP, STIFF, boundary=boundary), cells=8)
    assert any("small strains" in warning for warning in u.report.warnings) == warns


@pytest.mark.parametrize("make", [cases.fv32, cases.free_sphere])
def test_natural_frequencies(make, device):
    problem, frequencies = make()
    modes = itd.vibration_modes(problem, len(frequencies), device=device)
    assert modes.frequencies.tolist() == pytest.approx(frequencies, rel=5e-3)


def test_a_sliding_rod_has_its_first_mode_and_its_gradient():
    length, density = inputs = [parameter(4.0), parameter(2.0)]
    material = itd.Material(young=1000, poisson=0, density=density)
    boundary = [itd.Sliding("ymin"), itd.Sliding("ymax")]
    modes = itd.vibration_modes(
        itd.Elasticity(gm.Box([0, 0], [length, 1]), material, boundary=boundary), 1
    )
    expected, points = (1000 / density).sqrt() / (2 * length), points_in(STRIP)
    assert relative(modes.frequencies, expected) < 1e-3
    slopes = (torch.stack(torch.autograd.grad(x, inputs)) for x in (modes.frequencies[0], expected))
    assert relative(*slopes) < 1e-2
    shape = np.abs(np.cos(np.pi * points[:, 0] / 4)) / 2
    assert relative(modes.shapes[0](points)[:, 0].abs(), shape) < 1e-2


def test_modes_of_a_nearly_incompressible_solid_meet_tol():
    rubber = itd.Material(young=1, poisson=0.499, density=1)
    problem = itd.Elasticity(
        gm.Box([0, 0], [5, 1]), rubber, plane="strain", boundary=itd.Fixed("xmin")
    )
    rough, close = (itd.vibration_modes(problem, 3, tol=tol).frequencies for tol in (1e-2, 3e-4))
    assert (rough / close).square().tolist() == pytest.approx([1, 1, 1], abs=1e-2)
