import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases
from scripts.problems.cases import TURN


def test_the_cubic_array_of_spheres(solver, device):
    result = itd.effective_conductivity(
        cases.sphere_array(), tol=3e-3, solver=solver, device=device
    )
    assert result.value == pytest.approx(0.60566, rel=3e-3)
    assert result.volume_fraction == pytest.approx(0.7, rel=1e-3)
    assert result.tortuosity == pytest.approx(0.7 / 0.60566, rel=3e-3)


@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=3), st.floats(1e-6, 1e3), st.integers(0, 1)
)
def test_an_open_block_gives_one(shape, size, axis):
    spacing = size * np.array([1, 2, 0.7])[: len(shape)]
    result = itd.effective_conductivity(gm.Voxels(np.ones(shape), spacing=spacing), axis)
    assert (result.value, result.tortuosity, result.volume_fraction) == pytest.approx(
        (1, 1, 1), rel=1e-4
    )


@pytest.mark.parametrize("upper", [[1, 1, 1], [20, 1, 0.2], [1e-6, 3e-6, 2e-5]])
def test_an_open_box_gives_one(upper):
    assert itd.effective_conductivity(gm.Box([0, 0, 0], upper)).value == pytest.approx(1, rel=1e-4)


def pores(*boxes):
    mask = np.zeros((12, 10, 10), bool)
    for x, y, z in boxes:
        mask[slice(*x), slice(*y), slice(*z)] = True
    return mask


@pytest.mark.parametrize(
    "mask",
    [
        pores([(0, 8), (2, 6), (2, 6)]),
        pores([(0, 6), (2, 6), (2, 6)], [(7, 12), (2, 6), (2, 6)]),
        pores([(0, 6), (1, 5), (1, 5)], [(6, 12), (5, 9), (5, 9)]),
        pores([(0, 6), (1, 5), (1, 5)], [(6, 12), (5, 9), (1, 5)]),
        pores([(3, 8), (2, 6), (2, 6)]),
    ],
    ids=["blind", "one-voxel wall", "corner", "edge", "closed"],
)
def test_no_path_gives_zero(mask):
    result = itd.effective_conductivity(gm.Voxels(mask))
    assert (result.value, result.tortuosity) == (0, math.inf)


def test_an_analytic_blind_pore_gives_zero():
    pore = gm.Implicit(gm.Sphere([0, 0.5, 0.5], 0.4), [0] * 3, [1] * 3)
    assert itd.effective_conductivity(pore).value == 0


@given(st.integers(0, 100))
def test_random_pores_conduct_exactly_when_their_faces_connect(seed):
    mask = np.random.default_rng(seed).random((8, 7, 6)) < 0.33
    labels = ndimage.label(mask)[0]
    is_spanning = bool(set(labels[0].ravel()) & set(labels[-1].ravel()) - {0})
    result = itd.effective_conductivity(gm.Voxels(mask))
    assert (result.value > 0) == is_spanning
    assert 0 <= result.value < result.volume_fraction


@pytest.mark.parametrize("direction", [None, TURN], ids=["upright", "oblique"])
def test_a_straight_channel_and_its_islands(direction):
    mask = pores([(0, 12), (0, 10), (0, 4)], [(3, 6), (3, 6), (6, 9)])
    result = itd.effective_conductivity(gm.Voxels(mask, direction=direction))
    assert result.value == pytest.approx(0.4, rel=1e-2)
    assert result.solution.report.islands == 1
    assert result.solution.contains([[4, 4, 2], [4, 4, 7]]).tolist() == [True, False]


def test_phases_in_series_and_side_by_side(solver, device):
    scan = gm.Voxels(
        np.broadcast_to(np.array([1] * 3 + [2] * 7)[:, None, None], (10, 6, 5)), label=[1, 2]
    )
    across, along = (
        itd.effective_conductivity(
            scan, axis, conductivity={1: 1, 2: 100}, solver=solver, device=device
        )
        for axis in (0, 1)
    )
    assert across.value == pytest.approx(1 / (0.3 + 0.007), rel=1e-3)
    assert (along.value, along.tortuosity) == pytest.approx((70.3, 1), rel=1e-3)


def test_berea_sandstone(shared):
    result = itd.effective_conductivity(gm.load(shared / "data/volumes/berea_100_to_300.npz"))
    assert result.value == pytest.approx(
        0.04396, rel=3e-2
    )  # by a first-order lattice on its voxels
