import math
import subprocess
import sys

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm

coordinates = st.lists(st.floats(-2, 2), min_size=3, max_size=3)
POINTS = np.random.default_rng(0).uniform(-3, 3, (400, 3))


@given(coordinates, st.floats(0.3, 2))
def test_operators_are_set_operations(centre, radius):
    ball, box = gm.Sphere(centre, radius), gm.Box([-1, -1, -1], [1, 2, 1])
    in_ball = np.linalg.norm(POINTS - centre, axis=1) < radius
    in_box = (np.abs(POINTS - [0, 0.5, 0]) < [1, 1.5, 1]).all(1)
    for shape, expected in [
        (ball | box, in_ball | in_box),
        (ball & box, in_ball & in_box),
        (box - ball, in_box & ~in_ball),
    ]:
        assert ((shape(POINTS) < 0).numpy() == expected).all()


@pytest.mark.parametrize("order", [1, -1])
def test_a_rectangle_as_a_polygon_is_the_box(order):
    polygon = gm.Polygon([[0, 0], [2, 0], [2, 1], [0, 1]][::order])
    assert torch.allclose(polygon(POINTS[:, :2]), gm.Box([0, 0], [2, 1])(POINTS[:, :2]))


def test_an_implicit_solid_ends_at_its_box():
    half = gm.Implicit(lambda p: 100 * p[:, 0], [-1] * 3, [1] * 3)
    assert (half([[-0.5, 0, 0], [0.5, 0, 0], [-1.5, 0, 0]]) < 0).tolist() == [True, False, False]


def test_a_tiling_repeats_its_cell():
    tiled = gm.Tiled(gm.Sphere([0.5] * 3, 0.3), [2, 3, 1], box=[[0] * 3, [1] * 3])
    assert tiled.bounds.tolist() == [[0, 0, 0], [2, 3, 1]]
    assert tiled([[1.5, 2.5, 0.5], [1.5, 2.0, 0.5]]).tolist() == pytest.approx([-0.3, 0.2])


@pytest.mark.parametrize(
    ("kind", "expected"),
    # Area times thickness for sheets; three cylinders less their overlap for struts.
    [
        (gm.Gyroid, 3.092 * 0.08),
        (gm.SchwarzP, 2.353 * 0.08),
        (gm.StrutLattice, 3 * math.pi * 0.04**2 - 8 * 2**0.5 * 0.04**3),
    ],
)
def test_lattices_fill_what_their_thickness_says(kind, expected):
    lattice = kind([0] * 3, [2] * 3, period=1, thickness=0.08)
    points = np.random.default_rng(0).uniform(0, 2, (400_000, 3))
    assert float((lattice(points) < 0).double().mean()) == pytest.approx(expected, rel=0.05)


def test_thickness_can_be_graded():
    lattice = gm.StrutLattice([0] * 3, [4, 1, 1], period=1, thickness=lambda p: 0.1 + 0.1 * p[:, 0])
    assert lattice([[1, 0.5, 0.5], [3, 0.5, 0.5]]).tolist() == pytest.approx([-0.1, -0.2])


def test_a_surface_comes_back_out(tmp_path):
    gm.Sphere([1, 2, 3], 2).export(tmp_path / "ball.stl", cells=48)
    mesh = trimesh.load(tmp_path / "ball.stl")
    assert mesh.volume == pytest.approx(32 * math.pi / 3, rel=5e-3)
    assert mesh.center_mass == pytest.approx([1, 2, 3], abs=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gm.Sphere([0, 0, 0], -1),
        lambda: gm.Sphere([0, math.nan], 1),
        lambda: gm.Box([0, 0], [1, 0]),
        lambda: gm.Polygon([[0, 0], [1, 1], [2, 2]]),
        lambda: gm.Sphere([0, 0], 1) | gm.Sphere([0, 0, 0], 1),
        lambda: gm.Implicit("x", [0, 0], [1, 1]),
        lambda: gm.Implicit(lambda p: p[:, 0].log(), [-1, -1], [1, 1])([[-0.5, 0]]),
        lambda: gm.Gyroid([0] * 3, [1] * 3, period=0, thickness=1),
    ],
)
def test_what_is_no_solid_is_refused(make):
    with pytest.raises(gm.GeometryError):
        make()


def test_geometry_models_stands_alone_and_imports_change_no_state():
    script = """
import sys, numpy, torch
def state():
    return (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(),
            torch.is_grad_enabled(), numpy.geterr(), numpy.random.get_state()[1].tolist())
before = state()
import geometry_models
assert "itd_torch" not in sys.modules
from itd_torch import *
assert state() == before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
