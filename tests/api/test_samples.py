"""Effective tensors and compression tests."""

import numpy as np
import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from scripts.problems import lattice_cases as cases

UNIT = itd.Material(young=1, poisson=0.3)
BRICKS = {"basis": itd.BSpline(1)}
KINDS = pytest.mark.parametrize(
    ("smooth", "options"), [(0, BRICKS), (None, {})], ids=["voxels", "cut"]
)


def test_the_gyroid_has_the_reference_values(device):
    found, known = itd.effective_stiffness(cases.gyroid(1), UNIT, device=device), cases.GYROID
    entries = [float(found.tensor[i, j]) for i, j in ((0, 0), (0, 1), (3, 3))]
    assert entries == pytest.approx([known["C11"], known["C12"], known["C44"]], rel=5e-3)
    assert found.volume_fraction == pytest.approx(0.3007, rel=2e-3)
    heat = itd.effective_conductivity(cases.gyroid(1), periodic=True, device=device)
    assert relative(heat.tensor, known["k"] * np.eye(3)) < 5e-3


@KINDS
def test_a_laminate_has_its_closed_forms(smooth, options, device):
    scan, materials, stiffness, conductivity = cases.laminate(smooth)
    found = itd.effective_stiffness(scan, materials, device=device, **options)
    assert found.tensor.cpu().numpy() == pytest.approx(stiffness, rel=2e-3, abs=1e-5)
    heat = itd.effective_conductivity(
        scan, conductivity={1: 1, 2: 10}, periodic=True, device=device, **options
    )
    assert relative(heat.tensor, conductivity) < 2e-3


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_a_solid_sample_is_its_material_in_2d(plane):
    found = itd.effective_stiffness(gm.Box([0, 0], [2, 1]), UNIT, plane=plane)
    assert found.young.tolist() == pytest.approx(
        [1 if plane == "stress" else 1 / 0.91] * 2, rel=1e-4
    )


@KINDS
def test_no_path_gives_zero_and_islands_are_counted(smooth, options):
    mask = np.zeros((16, 16, 12), bool)
    mask[2:8, 2:8] = mask[10:14, 10:14, 4:8] = True
    scan = gm.Voxels(mask, smooth=smooth)
    found = itd.effective_stiffness(scan, UNIT, **options)
    assert (found.tensor != 0).nonzero().tolist() == [[2, 2]]
    assert found.young.tolist() == pytest.approx([0, 0, 36 / 256], rel=0.06)
    assert found.report.islands == 1
    assert itd.effective_conductivity(scan, periodic=True, **options).value == 0
    assert itd.compression_test(scan, UNIT, axis=0, **options).failure_load == 0
    mask[..., 9:11] = False
    assert not itd.effective_stiffness(gm.Voxels(mask, smooth=smooth), UNIT, **options).tensor.any()
    assert itd.compression_test(gm.Voxels(mask, smooth=smooth), UNIT, **options).stiffness == 0


@given(st.lists(st.integers(2, 9), min_size=2, max_size=3), st.integers(0, 99))
def test_a_period_may_begin_anywhere(shape, seed):
    labels = np.random.default_rng(seed).integers(1, 3, shape)
    first, second = (
        itd.effective_conductivity(
            gm.Voxels(x, label=np.unique(x), smooth=0),
            conductivity={1: 1, 2: 20},
            periodic=True,
            **BRICKS,
        ).tensor
        for x in (labels, np.roll(labels, 1, range(len(shape))))
    )
    assert relative(first, second) < 1e-3
    k = np.where(labels == 1, 1, 20)
    assert 0.999 / np.mean(1 / k) <= first[0, 0] <= 1.001 * k.mean()


@KINDS
@pytest.mark.parametrize("axis", [0, 2])
def test_a_column_in_compression(smooth, options, axis, device):
    """Without lateral contraction it is strained evenly."""
    scan = gm.Voxels(np.ones((6, 4, 10), bool), spacing=[0.5, 0.5, 0.2], smooth=smooth)
    test = itd.compression_test(
        scan, itd.Material(young=100, poisson=0), axis=axis, strain=0.02, device=device, **options
    )
    length = [3, 2, 2][axis]
    area = 12 / length
    expected = 2 * area, 100 * area / length, 100, 0.7 * area
    assert (test.reaction, test.stiffness, test.modulus, test.failure_load) == pytest.approx(
        expected, rel=5e-3
    )
    assert float(test.solution.strain_energy([[1, 1, 1]])) == pytest.approx(0.02, rel=1e-2)
    assert float(test.solution.reaction("xyz"[axis] + "min")[axis]) == pytest.approx(
        2 * area, rel=5e-3
    )


def test_steps_on_cut_cells_agree_with_bricks():
    mask = np.ones((8, 8, 8), bool)
    mask[2:6, :, 2:6] = False
    scan = gm.Voxels(mask, smooth=0)
    bricks, cut = (itd.compression_test(scan, UNIT, **BRICKS, **x) for x in ({}, {"cells": 8}))
    assert cut.reaction == pytest.approx(bricks.reaction, rel=1e-2)


def test_gradients_of_an_effective_tensor():
    def stiffness(thickness, poisson):
        cell = gm.SchwarzP([0] * 3, [1] * 3, period=1, thickness=thickness)
        return itd.effective_stiffness(
            cell, itd.Material(young=1, poisson=poisson), cells=8
        ).tensor[0, 1]

    values = torch.tensor([0.2, 0.3], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(stiffness(*values), values)
    with torch.no_grad():
        central = [
            (stiffness(*values + step) - stiffness(*values - step)) / 0.02
            for step in 0.01 * torch.eye(2)
        ]
    assert slopes.tolist() == pytest.approx(list(map(float, central)), rel=2e-2)


def test_the_bone_on_its_own_voxels(shared):
    test = itd.compression_test(*cases.bone("TRAB_1240_SEG.AIM", 0), **BRICKS)
    assert test.reaction == pytest.approx(cases.BONE["reaction"], rel=5e-3)
    assert test.failure_load == pytest.approx(cases.BONE["failure_load"], rel=2e-2)


def test_the_cast_iron_conducts_as_published(shared):
    found = itd.effective_conductivity(
        cases.cast_iron(), conductivity=cases.IRON_K, periodic=True, **BRICKS
    )
    assert found.tensor[:, 0].tolist() == pytest.approx(cases.IRON_K_COLUMN, abs=2e-3)
