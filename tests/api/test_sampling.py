"""Solutions as tensors: `sample`, points outside the solid, the volume, and files of arrays."""

import math
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from helpers import FIXTURES
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file

import geometry_models as gm
import itd_torch as itd
from itd_torch.io import arrays

#: On a disc or a ball, fixed walls use the body-fitted function, and Robin walls cut cells.
WALLS = {"fixed": 0, "robin": [itd.Robin(1e6, 0)]}
each_wall = pytest.mark.parametrize("wall", WALLS)


def on_disc(wall, radius=1):
    """u = radius^2 - r^2"""
    return itd.solve(itd.Poisson(gm.Sphere([0, 0], radius), source=4, boundary=WALLS[wall]))


@cache
def on_ring(wall):
    ring = gm.Sphere([0, 0], 1) - gm.Sphere([0, 0], 0.3)
    return itd.solve(itd.Poisson(ring, source=1, boundary=WALLS[wall]))


@cache
def pulled_bar():
    """A stress xx of 2, in a material with E = 200 and a Poisson's ratio of 0.25."""
    held = [*(itd.Sliding(f"{axis}min") for axis in "xyz"), itd.Traction([2, 0, 0], on="xmax")]
    material = itd.Material(young=lambda x: 200 + 0 * x[:, 0], poisson=0.25)
    bar = itd.Elasticity(gm.Box([0, 0, 0], [2, 1, 1]), material, boundary=held)
    return itd.solve(bar, cells=4, tol=1e-6)


@each_wall
def test_a_batch_on_one_grid(wall):
    radii = torch.tensor([1.0, 0.6]).double().view(2, 1, 1, 1)
    solutions = [on_disc(wall, radius) for radius in radii.flatten().tolist()]
    data = itd.sample(solutions, (8, 10), fields=["u", "gradient"], outside=0)
    axes = [(torch.arange(n).double() + 0.5) * 2 / n - 1 for n in (8, 10)]
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    exact = radii**2 - points.square().sum(0)
    assert data["mask"].equal(exact > 0)
    assert torch.allclose(data["u"], exact.clamp_min(0), atol=1e-2)
    assert torch.allclose(data["gradient"], -2 * points * data["mask"], atol=0.15)


def test_a_box_past_the_solid_is_nan(solve):
    u = solve(itd.Poisson(gm.Sphere([0, 0], 1), source=4), dtype=torch.float32)
    data = itd.sample(u, (3, 1), box=[[-3, -1], [3, 1]])
    assert (data["u"].dtype, data["u"].shape) == (torch.float32, (1, 1, 3, 1))
    assert data["u"].flatten().tolist() == pytest.approx([math.nan, 1, math.nan], 1e-2, nan_ok=True)
    assert not itd.sample(u, 2, box=[[5, 5], [6, 6]], fields="gradient")["mask"].any()


@each_wall
def test_samples_and_the_volume_have_gradients(wall):
    radius = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    u = on_disc(wall, radius)
    data = itd.sample(u, 6, box=[[-1.2, -1.2], [1.2, 1.2]])
    (of_mean,) = torch.autograd.grad(data["u"][data["mask"]].mean(), radius, retain_graph=True)
    (of_area,) = torch.autograd.grad(area := u.volume(), radius)
    assert [of_mean.item(), area.item(), of_area.item()] == pytest.approx(
        [2, math.pi, 2 * math.pi], rel=1e-2
    )


def test_the_volume_is_saved_and_serves_a_family(tmp_path):
    heated = itd.Heat(gm.Box([0, 0], [2, 3]), duration=1, source=1)
    itd.solve(heated, cells=4).save(tmp_path / "u.itd")
    assert float(itd.load(tmp_path / "u.itd").at(0.5).volume()) == pytest.approx(6)
    with pytest.raises(ValueError, match="save again"):
        itd.load(FIXTURES / "solution-v2-cut.itd").volume()


def test_the_fields_of_elasticity():
    expected = {
        "stress": [2, 0, 0, 0, 0, 0, 0, 0, 0],
        "principal_strains": [0.01, -0.0025, -0.0025],
        "strain_energy": [0.01],
        "von_mises": [2],
        "modulus": [200],
    }
    data = itd.sample(pulled_bar(), 1, fields=list(expected))
    for name, values in expected.items():
        assert data[name].flatten().tolist() == pytest.approx(values, rel=1e-3, abs=1e-5)
    with pytest.raises(ValueError, match="does not keep the modulus"):
        itd.sample(pickle.loads(pickle.dumps(pulled_bar())), 1, fields="modulus")


@each_wall
def test_points_well_outside_are_warned_of(wall, tmp_path):
    on_ring(wall).save(tmp_path / "u.itd")
    angles = torch.linspace(0, 2 * math.pi, 3000).double()
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    for u in on_ring(wall), itd.load(tmp_path / "u.itd"):
        with warnings.catch_warnings(action="error"):
            u(torch.cat([radius * circle for radius in (0.29, 0.3, 0.6, 1, 1.01)]))
            u(circle[:0])
            u([[0, 0]], outside=0)
        for stray in [0, 0], [0.9, 0.9], [0, 30]:
            with pytest.warns(gm.GeometryWarning, match="well outside") as caught:
                u(torch.cat([0.6 * circle, circle.new_tensor([stray])]))
            assert caught[0].filename == __file__


@each_wall
@given(st.lists(st.tuples(st.floats(-2, 2), st.floats(-2, 2)), min_size=1, max_size=9))
def test_outside_fills_what_is_not_contained(wall, points):
    u, points = on_ring(wall), torch.tensor(points).double() + 1e-3 * math.pi
    is_inside = u.contains(points)
    assert torch.allclose(u(points, outside=-7), u(points).where(is_inside, -7))
    assert u.gradient(points, outside=math.nan).isnan().all(1).equal(~is_inside)


def test_the_surface_is_not_outside():
    corners = [[0, 0, 0], [2, 1, 1], [2, 0.5, 0.5], [2.01, 0.5, 0.5]]
    assert pulled_bar().von_mises(corners, outside=0).tolist() == pytest.approx([2, 2, 2, 0], 1e-3)


def test_a_solution_as_a_datum_gives_no_warning(tmp_path):
    heat = on_ring("robin")
    material = itd.Material(young=1, poisson=0.3, expansion=1e-3)
    ring, held = gm.Sphere([0, 0], 1) - gm.Sphere([0, 0], 0.3), [itd.Fixed(gm.Sphere([0, 0], 0.4))]
    problem = itd.Elasticity(ring, material, boundary=held, temperature=lambda x: 2 * heat(x))
    with warnings.catch_warnings(action="error"):
        itd.solve(problem, cells=4).save(tmp_path / "u.itd")
    with pytest.raises(ValueError, match="thermal strain"):
        itd.load(tmp_path / "u.itd").strain_energy([[0.5, 0]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shape": (4, 4, 4)}, "each of the 2 axes"),
        ({"shape": 0}, "whole number"),
        ({"shape": 10**6}, "choose fewer"),
        ({"fields": ["stress"]}, "one of u, gradient"),
        ({"fields": []}, "a name or a list"),
        ({"box": [[1, 1], [0, 0]]}, "lower and an upper"),
        ({"outside": None}, "must be a number"),
        ({"solutions": []}, "empty"),
        ({"solutions": [ValueError("failed")]}, "number 0 is"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        itd.sample(**{"solutions": on_ring("fixed"), "shape": 4, **arguments})


def test_files_of_arrays(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pulled_bar().export("saved.safetensors")
    words = "--grid 4 2 1 --field u,stress --window box(0,0,0,4,1,1) --outside nan"
    status, *_ = command(*f"export saved.safetensors -o a.npz -o a.safetensors {words}".split())
    assert status == 0
    for data in np.load("a.npz"), load_file("a.safetensors"):
        moved = [0.005, 0.015, math.nan, math.nan]
        assert data["u"][0, :, 0, 0].tolist() == pytest.approx(moved, rel=1e-3, nan_ok=True)
        assert tuple(data["stress"].shape) == (9, 4, 2, 1)
        assert (data["origin"].tolist(), data["spacing"].tolist()) == (
            [0.5, 0.25, 0.5],
            [1, 0.5, 1],
        )
    assert "goes with" in command("export", "saved.safetensors", "-o", "a.vti", "--grid", 4)[2]
    pulled_bar().export("a.npz")
    assert np.load("a.npz")["mask"].shape == (1, 64, 32, 32)


@pytest.mark.parametrize("suffix", ["npz", "safetensors"])
def test_the_first_version_of_arrays_opens(suffix, tmp_path):
    """It holds u = 1 - r^2 on the unit disc, on 3 by 2 cells."""
    data = arrays.read(FIXTURES / f"arrays-v1.{suffix}")
    assert data["u"][0, 1].tolist() == pytest.approx([0.75, 0.75], rel=1e-2)
    (cut := tmp_path / f"cut.{suffix}").write_bytes(
        (FIXTURES / f"arrays-v1.{suffix}").read_bytes()[:-9]
    )
    with pytest.raises(ValueError, match="damaged"):
        arrays.read(cut)
