"""Buckling against Euler's column and the theory of thin plates."""

import csv
import json
import math

import numpy as np
import pytest
import torch
from helpers import FIXTURES, block

import geometry_models as gm
import itd_torch as itd
from scripts.problems.elastic_cases import buckled_column, buckled_plate

UNIT = itd.Material(young=1, poisson=0)


def strip(length=30, young=1, push=1e-4, **loads):
    """In 2D, 1 deep, and fixed at one end."""
    boundary = [itd.Fixed("xmin"), *[itd.Force([-push, 0], "xmax")] * (push != 0)]
    material = itd.Material(young=young, poisson=0)
    return itd.Elasticity(gm.Box([0, 0], [length, 1]), material, boundary=boundary, **loads)


def euler(length, mode=1):
    return ((2 * mode - 1) * math.pi / (2 * length)) ** 2 / 12


@pytest.mark.parametrize("is_turned", [False, True])
def test_eulers_column(is_turned):
    problem, expected = buckled_column(is_turned)
    modes = itd.buckling_modes(problem)
    assert modes.factors.tolist() == pytest.approx(expected, rel=1e-2)
    assert modes.report.error_estimate <= modes.report.tol == 1e-2
    assert modes.report.warnings == []


def test_a_simply_supported_plate():
    problem, expected = buckled_plate()
    assert itd.buckling_modes(problem).factors.tolist() == pytest.approx(expected, rel=2e-2)


def test_the_shapes_are_eulers_and_have_the_size_1(device):
    modes = itd.buckling_modes(strip(80), 2, device=device)
    assert modes.factors.tolist() == pytest.approx([1e4 * euler(80, k) for k in (1, 2)], rel=1e-2)
    x, first = np.linspace(0, 80, 9), modes.shapes[0]
    found = first(np.stack([x, 0 * x + 0.5], 1))[:, 1].abs().tolist()
    assert found == pytest.approx(1 - np.cos(math.pi * x / 160), abs=1e-2)
    assert [float(shape.max()) for shape in modes.shapes] == pytest.approx([1, 1])
    assert [shape.report.load_factor for shape in modes.shapes] == modes.factors.tolist()


def test_greenhills_column_under_its_own_weight():
    modes = itd.buckling_modes(strip(50, push=0, body_force=[-1e-6, 0]), 1)
    assert float(modes.factors[0]) == pytest.approx(7.837 / 12 / 50**3 / 1e-6, rel=1e-2)


def test_a_strip_that_is_warmed_between_two_walls():
    material = itd.Material(young=1, poisson=0, expansion=1e-5)
    walls = [itd.Fixed("xmin"), itd.Fixed("xmax")]
    problem = itd.Elasticity(gm.Box([0, 0], [100, 1]), material, boundary=walls, temperature=10)
    found = float(itd.buckling_modes(problem, 1).factors[0])
    assert found == pytest.approx(16 * euler(100) / 1e-4, rel=1e-2)


def test_a_deep_cantilever_tips_sideways():
    """Prandtl's load, 4.013 sqrt(E I G J) / L^2. Half of the beam is in tension."""
    length, depth = 200, 10
    boundary = [itd.Fixed("xmin"), itd.Force([0, 0, -1e-6], "xmax")]
    beam = itd.Elasticity(gm.Box([0, 0, 0], [length, 1, depth]), UNIT, boundary=boundary)
    rigidity = depth / 12 * 0.5 * depth / 3 * (1 - 0.63 / depth)
    expected = 4.013 * math.sqrt(rigidity) / length**2 / 1e-6
    # Beam theory leaves out that the fixed end cannot warp, which adds a few percent.
    assert 1 < float(itd.buckling_modes(beam, 1).factors[0]) / expected < 1.06


def test_gradients_by_the_modulus_the_load_and_the_shape():
    young, push, depth = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, 1e-4, 1.0)
    )
    box = gm.Box([0, 0], torch.stack([depth.new_tensor(40), depth]))
    boundary = [itd.Fixed("xmin"), itd.Force([-push, 0], "xmax")]
    problem = itd.Elasticity(box, itd.Material(young=young, poisson=0), boundary=boundary)
    itd.buckling_modes(problem, 1).factors[0].log().backward()
    exponents = [float(x.grad * x.detach()) for x in (young, push, depth)]
    assert exponents == pytest.approx([1, -1, 3], rel=2e-2)


@pytest.mark.parametrize(
    ("solid", "boundary"),
    [
        (gm.Box([0, 0], [100, 1]), [itd.Force([1e-3, 0], "xmax")]),
        (gm.Box([0, 0, 0], [8, 1, 1]), [itd.Force([1e-3, 0, 0], "xmax")]),
        (gm.Box([0, 0], [0.3, 4]), [itd.Force([-1e-3, 0], "xmax")]),
        (gm.Box([0, 0], [30, 1]), []),
    ],
    ids=["a pulled strip", "a pulled bar", "a pad", "no load"],
)
def test_what_cannot_buckle_says_so(solid, boundary):
    material = itd.Material(young=1, poisson=0.3)
    problem = itd.Elasticity(solid, material, boundary=[itd.Fixed("xmin"), *boundary])
    with pytest.raises(ValueError, match="cannot buckle"):
        itd.buckling_modes(problem)


def test_a_free_expansion_cannot_buckle():
    material = itd.Material(young=1, poisson=0.3, expansion=1e-5)
    supports = [itd.Sliding("xmin"), itd.Sliding("ymin")]
    problem = itd.Elasticity(gm.Box([0, 0], [30, 1]), material, boundary=supports, temperature=50)
    with pytest.raises(ValueError, match="cannot buckle"):
        itd.buckling_modes(problem)


def test_a_stocky_column_is_said_to_yield_first():
    assert "yield" in " ".join(itd.buckling_modes(strip(2), 1).report.warnings)


def test_a_stocky_column_has_fewer_modes_than_are_asked_for():
    modes = itd.buckling_modes(strip(3))
    assert 0 < len(modes.factors) == len(modes.shapes) < 3
    assert "wrinkles" in modes.report.warnings[-1]
    # Engesser's correction for shear, with Timoshenko's factor of 5/6.
    expected = 1e4 / (1 / euler(3) + 1 / (5 / 6 * 0.5))
    assert float(modes.factors[0]) == pytest.approx(expected, rel=3e-2)


def test_a_strut_far_thinner_than_the_first_cells_is_not_missed():
    solid = gm.Box([0, 0], [100, 10]) | gm.Box([99, 5], [101, 5.1])
    beside = gm.Box([99.99, -1], [100.001, 4.9])
    # The strut buckles at about 1.05 times its load, and the whole column at 1.4.
    loads = [itd.Force([-0.9 * 0.1 * euler(10), 0], "xmax"), itd.Force([-1.439e-2, 0], beside)]
    problem = itd.Elasticity(solid, UNIT, boundary=[itd.Fixed("xmin"), *loads])
    # Euler's load is an upper bound, since the strut's root gives way.
    assert 1 < float(itd.buckling_modes(problem, 1).factors[0]) < 1 / 0.9


def fin_on_a_block():
    solid = gm.Box([0, 0], [100, 100]) | gm.Box([50, 99], [50.2, 105])
    return itd.Elasticity(solid, UNIT, boundary=[itd.Fixed("ymin"), itd.Force([0, -1e-5], "ymax")])


def test_a_slender_fin_on_a_stocky_block_buckles():
    modes = itd.buckling_modes(fin_on_a_block(), 1)
    assert 0.95 < float(modes.factors[0]) / (0.2 * euler(25) / 1e-5) < 1
    assert modes.report.warnings == []


def test_fixed_cells_that_miss_a_fin_say_so():
    with pytest.raises(ValueError, match="far thinner than the cells"):
        itd.buckling_modes(fin_on_a_block(), 1, cells=10)


def test_a_small_force_beside_a_large_free_expansion():
    material = itd.Material(young=1, poisson=0.3, expansion=1.2e-5)
    boundary = [itd.Sliding("xmin"), itd.Displacement(y=0, on=gm.Box([-1, -1], [0.5, 0.01]))]
    boundary.append(itd.Force([-5e-7, 0], "xmax"))
    problem = itd.Elasticity(gm.Box([0, 0], [50, 1]), material, boundary=boundary, temperature=100)
    assert float(itd.buckling_modes(problem, 1).factors[0]) == pytest.approx(euler(50) / 5e-7, 1e-2)


def test_a_pressure_is_said_to_keep_its_direction():
    boundary = [itd.Fixed("xmin"), itd.Pressure(1e-4, "xmax")]
    modes = itd.buckling_modes(itd.Elasticity(gm.Box([0, 0], [30, 1]), UNIT, boundary=boundary), 1)
    assert float(modes.factors[0]) == pytest.approx(1e4 * euler(30), rel=1e-2)
    assert "keeps its direction" in modes.report.warnings[0]


def test_bad_arguments():
    with pytest.raises(ValueError, match="needs an Elasticity"):
        itd.buckling_modes(itd.Poisson(gm.Box([0, 0], [1, 1])))
    with pytest.raises(ValueError, match="count"):
        itd.buckling_modes(strip(), 0)
    with pytest.raises(ValueError, match="Parameter"):
        itd.buckling_modes(strip(push=0, body_force=[itd.Parameter("g", -2, -1), 0]))


def test_modes_are_saved_together_and_one_by_one(tmp_path):
    modes, points = itd.buckling_modes(strip(), 2), [[10, 0.2], [30, 1]]
    modes.save(tmp_path / "all.itd")
    modes.shapes[1].save(tmp_path / "second.itd")
    again, second = itd.load(tmp_path / "all.itd"), itd.load(tmp_path / "second.itd")
    assert isinstance(again, itd.BucklingModes) and again.report == modes.report
    assert again.factors.tolist() == modes.factors.tolist()
    assert second.report.load_factor == float(modes.factors[1])
    for shape in (again.shapes[1], second):
        assert torch.equal(shape.stress(points), modes.shapes[1].stress(points))


def test_modes_of_version_4_open():
    modes = itd.load(FIXTURES / "solution-v4-buckling.itd")
    assert modes.factors.tolist() == pytest.approx([1e4 * euler(30, k) for k in (1, 2)], rel=2e-2)
    assert abs(float(modes.shapes[0]([[30, 0.5]])[0, 1])) == pytest.approx(1, rel=1e-2)


@pytest.fixture
def bar(tmp_path):
    block([0, 0, 0], [40, 1, 2]).export(tmp_path / "bar.stl")
    return tmp_path / "bar.stl"


def test_the_command(command, bar, tmp_path):
    words = [bar, "--young", 1, "--poisson", 0, "--fixed", "xmin", "--count", 2]
    files = ["-o", tmp_path / "u.html", "-o", tmp_path / "u.vtp"]
    status, out, errors = command("buckle", *words, "--force", "-1e-4,0,0@xmax", "--json", *files)
    assert status == 0, errors
    assert json.loads(out)["factors"] == pytest.approx([2e4 * euler(40), 8e4 * euler(40)], rel=1e-2)
    assert "load factor 2" in (tmp_path / "u.html").read_text()
    assert (tmp_path / "u-mode2.vtp").exists()
    status, _, errors = command("buckle", *words, "--force", "1e-4,0,0@xmax")
    assert status == 2 and "cannot buckle" in errors


def test_saved_modes_are_exported_and_viewed(command, tmp_path):
    file = FIXTURES / "solution-v4-buckling.itd"
    status, out, errors = command("export", file, "-o", tmp_path / "u.vti", "--json")
    assert status == 0, errors
    assert len(json.loads(out)["factors"]) == 2 and (tmp_path / "u-mode1.vti").exists()
    assert command("view", file, "-o", tmp_path / "u.html")[0] == 0


def test_a_study(bar, tmp_path):
    (tmp_path / "study.toml").write_text(
        """
        [[geometry]]
        path = "bar.stl"
        [problem]
        type = "buckling"
        count = 1
        material = {young = 1, poisson = 0}
        boundary = [
            {type = "fixed", on = "xmin"},
            {type = "force", total = [-1e-4, 0, 0], on = "xmax"},
        ]
        [sweep]
        "problem.material.young" = [1, 3]
        """
    )
    with itd.run_study(tmp_path / "study.toml").table.open() as table:
        found = [float(row["load_factor_1"]) for row in csv.DictReader(table)]
    assert found == pytest.approx([2e4 * euler(40), 6e4 * euler(40)], rel=1e-2)
