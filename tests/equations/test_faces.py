"""Conditions on faces, and materials by name."""

import csv
import json
import math

import numpy as np
import pytest
import torch
from helpers import FIXTURES, as_geometry, block, relative

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases


@pytest.fixture(scope="module")
def tube():
    return gm.load(FIXTURES / "tube.step")


def walls(tube):
    return tube.face_at([1, 0, 0.5]), tube.face_at([2, 0, 0.5])


@pytest.mark.parametrize("tol", [1e-2, 3e-4])
def test_heat_through_a_tube(tube, tol, solve):
    bore, outside = walls(tube)
    boundary = [itd.Dirichlet(1, bore), itd.Dirichlet(0, [outside])]
    u = solve(itd.Poisson(tube, boundary=boundary), tol=tol, fluxes=[outside])
    radii = np.linspace(1.02, 1.98, 30)
    points = np.c_[radii * np.cos(40 * radii), radii * np.sin(40 * radii), radii - 1]
    assert relative(u(points), np.log(2 / radii) / math.log(2)) < tol
    assert float(u.flux(outside)) == pytest.approx(math.tau / math.log(2), rel=tol)


def test_the_flux_through_a_face_of_a_fixed_boundary(tube):
    u = itd.solve(itd.Poisson(tube, source=1), solver=itd.FullOrder(), bff=itd.ExponentialBFF())
    rest = [x for x in tube.faces if x.kind == "plane"]
    other = itd.solve(itd.Poisson(tube, source=1, boundary=[itd.Dirichlet(0, list(tube.faces))]))
    for on in (*walls(tube), rest):
        assert float(u.flux(on)) == pytest.approx(float(other.flux(on)), rel=0.05)


def test_a_thick_tube_under_pressure_follows_lame(tube):
    bore, _ = walls(tube)
    quarter = tube & gm.Box([0, 0, -1], [3, 3, 2])
    held = [itd.Sliding(side) for side in ("xmin", "ymin", "zmin")]
    u = itd.solve(itd.Elasticity(quarter, "steel", boundary=[*held, itd.Pressure(30, bore)]))
    assert float(u([[1, 0, 0]])[0, 0]) == pytest.approx(30 / 210e3 * (5 / 3 + 0.3), rel=1e-2)
    assert u.reaction().tolist() == pytest.approx([-30, -30, 0], abs=0.1)
    assert u.report.units["stress"] == "MPa"


def test_a_pressure_on_a_hole_meets_statics(shared):
    part = gm.load(shared / "data/cad/Motor_holder_SO101_Base.step")
    screws = part.faces[148].hole + part.faces[191].hole
    boundary = [itd.Fixed(screws), itd.Pressure(1, part.faces[150])]
    u = itd.solve(itd.Elasticity(part, "pla", boundary=boundary), cells=24)
    # The wall is 3 long, and spans 275.01 degrees at a radius of 2; it opens towards -x.
    force = 3 * 2 * 2 * math.sin(math.radians(275.01 / 2))
    assert u.reaction().tolist() == pytest.approx([-force, 0, 0], abs=1e-3 * force)


def test_step_and_stl_give_one_solution(shared):
    case = cases.heated_featuretype()
    part = gm.load(shared / "data/cad/featuretype.STEP")
    exact, meshed = (
        itd.solve(itd.Poisson(x, boundary=case.problem.boundary))(case.points)
        for x in (part, case.problem.geometry)
    )
    assert relative(exact, meshed) < 1e-2


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("mm", 1e-3), ("in", 0.0254)])
def test_a_named_material_gives_the_same_physics_in_any_unit(units, metres):
    bar = gm.Box([0, 0], [0.1 / metres, 0.02 / metres]).in_units(units)
    held = [itd.Sliding("xmin"), itd.Sliding("ymin")]
    pulled = itd.Elasticity(bar, "Aluminum", boundary=held, gravity=[9.81 / metres, 0])
    stretch = float(itd.solve(pulled, cells=8)([[0.1 / metres, 0.01 / metres]])[0, 0]) * metres
    assert stretch == pytest.approx(2700 * 9.81 * 0.1**2 / 2 / 68.9e9, rel=1e-2)
    cooling = itd.Heat(
        bar,
        duration=10,
        conductivity="copper",
        boundary=[itd.Dirichlet(0, "xmin")],
        initial=lambda x: torch.sin(x[:, 0] * metres * math.pi / 0.2),
    )
    decay = math.exp(-398 / (8960 * 385) * (math.pi / 0.2) ** 2 * 10)
    assert float(itd.solve(cooling).at(time=10).max()) == pytest.approx(decay, rel=1e-2)


def test_what_is_refused(tube):
    cube = as_geometry(block([0, 0, 0], [1, 1, 1]))
    with pytest.raises(ValueError, match="--units mm"):
        itd.Elasticity(cube, "steel", boundary=[])
    with pytest.raises(ValueError, match="did you mean 'steel'"):
        itd.Poisson(tube, conductivity="steal")
    with pytest.raises(ValueError, match="no face was chosen"):
        itd.Fixed([])
    with pytest.raises(ValueError, match="several parts"):
        itd.Fixed([tube.faces[0], cube.faces[0]])
    with pytest.raises(ValueError, match="matches no boundary"):
        itd.solve(itd.Poisson(cube, boundary=[itd.Dirichlet(1, walls(tube)[1])]))


def test_faces_and_materials_in_flags_and_studies(command, tmp_path, tube):
    bore, outside = (face.index for face in walls(tube))
    through = 0.398 * math.tau / math.log(2)
    words = ["--dirichlet", f"1@hole({bore})", "--dirichlet", "0@face_at(2,0,0.5)"]
    words += ["--flux", on := f"face({outside})", "--material", "copper", "--json"]
    report = json.loads(command("solve", FIXTURES / "tube.step", *words)[1])
    assert report[f"flux {on}"] == pytest.approx(through, rel=1e-2)
    assert report["units"]["power"] == "W"
    (tmp_path / "study.toml").write_text(f"""
        [[geometry]]
        path = "{FIXTURES}/tube.step"
        units = "m"
        [problem]
        material = "copper"
        boundary = [
            {{type = "dirichlet", value = 1, on = "hole({bore})"}},
            {{type = "dirichlet", value = 0, on = "{on}"}},
        ]
        [output]
        fluxes = ["{on}"]
        files = ["html"]
    """)
    assert command("run", tmp_path / "study.toml")[0] == 0
    (row,) = csv.DictReader((tmp_path / "study-results/results.csv").read_text().splitlines())
    assert float(row[f"flux {on}"]) == pytest.approx(through, rel=1e-2)
    assert (row["files"], row["units"][:8]) == ("tube.step.html", "length m")
    listed = command("inspect", FIXTURES / "tube.step")[1].splitlines()
    assert any(x.startswith(f"face {bore}") and "radius: 1," in x for x in listed)


def test_each_body_may_have_its_material(command):
    words = ["--material", "steel@body(0)", "--material", "copper", "--fixed", "xmin"]
    words += ["--force", "1,0,0@xmax", "--json"]
    report = json.loads(command("stress", FIXTURES / "pair.step", *words)[1])
    assert report["compliance"] == pytest.approx(1 / 210e3 + 2 / 119e3, rel=0.03)
