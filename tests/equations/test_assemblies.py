"""Values by body, interfaces and powers, as users state them, on bars with closed forms."""

import json
import math

import numpy as np
import pytest
import torch
from helpers import FIXTURES, block
from hypothesis import given, settings
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.materials import CATALOGUE
from itd_torch.equations.heat.volumes import Volume

BAR, LEFT, RIGHT = gm.Box([0, 0], [2, 1]), gm.Box([-1, -1], [0.7, 2]), gm.Box([0.7, -1], [3, 2])
CUBE = gm.Box([0, 0, 0], [1, 1, 1])
COLD = itd.Dirichlet(0, "xmax")
sizes = st.floats(0.1, 10)


def peak(boundary, **data):
    return float(itd.solve(itd.Poisson(BAR, boundary=boundary, **data), cells=4)([[0, 0.5]]))


@settings(max_examples=5)
@given(sizes, sizes, sizes)
def test_resistances_add(first, second, conductance):
    boundary = [itd.Power(3, LEFT), itd.Interface(LEFT, conductance=conductance), COLD]
    materials = {LEFT: itd.Material(conductivity=[first, 7]), None: second}
    expected = 3 * (0.35 / first + 1 / conductance + 1.3 / second)
    assert peak(boundary, conductivity=materials) == pytest.approx(expected, rel=1e-3)


def test_one_material_and_one_interface_serve_heat_and_stress(solve):
    soft = itd.Material(young=500, poisson=0, conductivity=0.5, strength=1)
    both = {LEFT: itd.Material(young=2e3, poisson=0, conductivity=2), RIGHT: soft}
    for law, rise, travel in (({"conductance": 4}, 3.2, 2.95), ({"stiffness": 4e3}, 2.95, 3.2)):
        joint = itd.Interface(LEFT, RIGHT, **law)
        heat = itd.Poisson(BAR, conductivity=both, boundary=[itd.Power(1, "xmin"), COLD, joint])
        assert float(solve(heat, cells=4).max()) == pytest.approx(rise, rel=1e-3)
        held = [itd.Fixed("xmin"), itd.Force([1, 0], "xmax"), joint]
        u = solve(itd.Elasticity(BAR, both, boundary=held), cells=4)
        assert float(u.max()) == pytest.approx(1e-3 * travel, rel=1e-3)


def test_a_bonded_interface_is_an_exception_to_a_later_one():
    middle, first = gm.Box([0.7, -1], [1.2, 2]), gm.Box([-1, -1], [0.7, 2])
    joints = [itd.Interface(middle, first), itd.Interface(middle, conductance=4)]
    assert peak([itd.Power(1, "xmin"), COLD, *joints]) == pytest.approx(2.25, rel=1e-3)


def test_gradients_and_parameters():
    values = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2, 0.5, 4, 1)]

    def problem(a, b, h, p):
        boundary = [itd.Power(p, LEFT), COLD, itd.Interface(LEFT, conductance=h)]
        return itd.Poisson(BAR, conductivity={LEFT: a, None: b}, boundary=boundary)

    slopes = torch.autograd.grad(itd.solve(problem(*values), cells=4)([[0, 0.5]]), values)
    assert list(map(float, slopes)) == pytest.approx([-0.35 / 4, -5.2, -1 / 16, 3.025], rel=1e-3)
    ranges = itd.Parameter("h", 1, 10), itd.Parameter("p", 1, 3)
    family = itd.solve(problem(2, 0.5, *ranges), cells=4)
    assert float(family.at(h=4, p=2).max()) == pytest.approx(6.05, rel=1e-2)


def test_a_power_follows_the_volume_of_a_shape_with_a_gradient():
    length = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    problem = itd.Poisson(gm.Box([0, 0], [length, 1]), boundary=[itd.Power(1, None), COLD])
    (slope,) = torch.autograd.grad(itd.solve(problem, cells=4)([[0, 0.5]]), length)
    assert float(slope) == pytest.approx(0.5, rel=1e-2)


def test_sources_and_powers_add_in_time(solve):
    ramp = itd.InTime(lambda t: t)
    metal = itd.Material(conductivity=5, capacity=2)
    boundary = [itd.Power(ramp, LEFT), itd.Power(1, RIGHT), itd.Power(ramp + 1, "ymin")]
    problem = itd.Heat(BAR, duration=2, conductivity=metal, source={LEFT: ramp}, boundary=boundary)
    u = solve(problem, cells=4).at(time=2)
    assert 2 * float(u.integral()) == pytest.approx(2 + 2 + 4 + 0.7 * 2, rel=1e-3)


def test_two_lumps_exchange_heat_through_their_joint():
    problem = itd.Heat(
        BAR,
        duration=1,
        conductivity=1e4,
        capacity={LEFT: 2, None: 1},
        initial=lambda x: 1.0 * (x[:, 0] < 0.7),
        boundary=itd.Interface(LEFT, conductance=1),
    )
    hot, cold = itd.solve(problem).at(time=1)([[0.3, 0.5], [1.5, 0.5]]).tolist()
    assert hot - cold == pytest.approx(math.exp(-1 / 1.4 - 1 / 1.3), rel=1e-2)


def test_a_power_on_an_area_and_convection():
    sides, air = [itd.Neumann(0, "ymin"), itd.Neumann(0, "ymax")], itd.Robin(1, 0)
    assert peak([*sides, air, itd.Power(3, "xmin")]) == pytest.approx(9, rel=1e-3)
    assert peak([itd.Robin(1, 0, "xmin"), itd.Power(3, "xmin"), COLD]) == pytest.approx(2, rel=1e-3)
    end = gm.Box([-1, -1], [0, 2])
    assert peak([itd.Power(3, end, surface=True), COLD]) == pytest.approx(6, rel=1e-2)


def test_labels_may_leave_a_rest():
    labels = np.where(np.arange(20) < 7, 1, 2)[:, None].repeat(10, 1).astype(np.uint8)
    scan = gm.Voxels(labels, spacing=0.1, origin=0.05, label=[1, 2])
    problem = itd.Poisson(scan, conductivity={1: 2, None: 0.5}, source={1: 1 / 0.7}, boundary=COLD)
    assert float(itd.solve(problem).max()) == pytest.approx(2.775, rel=1e-2)


def test_volumes():
    for solid, region, volume in (
        (CUBE, gm.Sphere([0, 0, 0], 0.3), math.pi * 0.3**3 / 6),
        (CUBE, gm.Cylinder([0.5, 0.5, -1], [0.5, 0.5, 2], 0.2), math.pi * 0.04),
        (gm.load(FIXTURES / "tube.step"), None, 3 * math.pi),
    ):
        assert float(Volume(solid, region, "")()) == pytest.approx(volume, rel=1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_named_material_is_plausible(name):
    x = CATALOGUE[name]
    problem = itd.Heat(CUBE.in_units("in"), duration=1, conductivity=name.upper().replace(" ", "_"))
    assert float(problem.conductivity[0]) == pytest.approx(0.0254 * x.conductivity)
    assert 1.5e6 < x.capacity < 5e6 and not problem._weak_form().notes
    assert x.young is None or 2e-4 < x.strength / x.young < 3e-2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: itd.Interface(LEFT, conductance=-1), "must not be negative"),
        (lambda: itd.Interface(LEFT, LEFT), "the same one"),
        (lambda: itd.Interface("xmin"), "joins geometries"),
        (lambda: peak([COLD, itd.Interface(CUBE, conductance=1)]), "needs 2D geometries"),
        (lambda: peak([COLD, itd.Power(1, gm.Box([2, 0], [3, 1]))]), "holds no volume"),
        (lambda: peak([COLD, itd.Power(1, gm.Box([5, 0], [6, 1]))]), "holds no volume"),
        (lambda: peak([itd.Power(1, "xmin")]), "Nothing fixes"),
        (lambda: itd.Power(lambda x: x[:, 0], None), "must be a number"),
        (lambda: peak(0, conductivity={LEFT: 1}), "No region gives the conductivity"),
        (lambda: peak(0, conductivity={"Pin": 1}), "part.body"),
        (lambda: peak(0, conductivity=itd.Material(young=1, poisson=0)), "has no conductivity"),
        (lambda: peak(0, conductivity={LEFT: itd.OfTemperature(abs), None: 1}), "whole solid"),
        (
            lambda: peak(
                [COLD, itd.Interface(LEFT, conductance=1)], conductivity=itd.OfTemperature(abs)
            ),
            "cannot be combined",
        ),
        (lambda: itd.Elasticity(BAR, itd.Material(conductivity=1), boundary=[]), "heat alone"),
        (lambda: itd.Elasticity(BAR.in_units("m"), "thermal paste", boundary=[]), "heat alone"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_flags(command):
    """The pair is a body 1 mm long and one 2 mm long, in a row, with a section of 1 mm^2."""
    common = FIXTURES / "pair.step", "--material", "brass@body(0)", "--cells", "3", "--json"
    words = "--material", "conductivity=50 W/mK", "--power", "1 W@body(0)", "--dirichlet", "0@xmax"
    words += "--interface", "1e5 W/m2K@body(0)@body(1)", "--source", "0.5@body(1)"
    report = json.loads(command("solve", *common, *words)[1])
    assert report["max"] == pytest.approx(0.5 / 0.115 + 10 + 40 + 20, rel=1e-3)
    words = "--young", "1 GPa", "--poisson", "0", "--fixed", "xmin", "--force", "1,0,0@xmax"
    report = json.loads(command("stress", *common, *words, "--interface", "100@body(0)")[1])
    assert report["max"] == pytest.approx(1 / 97e3 + 1e-2 + 2e-3, rel=1e-3)
    status, _, errors = command("solve", *common, "--interface", "5")
    assert status == 2 and "CONDUCTANCE@BODY" in errors


def test_a_study_sweeps_a_joint_and_a_material(tmp_path):
    block([-1, -5, -5], [1, 5, 5]).export(region := tmp_path / "first.stl")
    study = {
        "geometry": [{"path": FIXTURES / "pair.step"}],
        "problem": {
            "material": [{"name": "steel", "on": "body(0)"}, {"conductivity": 0.05}],
            "boundary": [
                {"type": "interface", "a": region},
                {"type": "power", "total": "1 W", "on": "xmin"},
                {"type": "dirichlet", "value": 0, "on": "xmax"},
            ],
        },
        "sweep": {
            "problem.boundary.0.conductance": [0.1, "2e5 W/m2K"],
            "problem.material.0.name": ["copper"],
        },
        "solve": {"cells": 3},
        "output": {"folder": tmp_path / "out"},
    }
    peaks = [row["max"] - 1 / 0.398 for row in itd.run_study(study).rows]
    assert peaks == pytest.approx([50, 45], rel=1e-3)
    block([-1, -5, -5], [2, 5, 5]).export(region)
    assert itd.run_study(study).reused == 0
