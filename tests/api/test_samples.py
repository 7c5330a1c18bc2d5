"""Effective tensors and compression tests."""

import csv
import io
import json
import math
import pickle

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
    solid = gm.Box([0] * 3, [8] * 3) - gm.Box([2, -1, 2], [6, 9, 6])
    bricks, cut = (
        itd.compression_test(x, UNIT, **BRICKS, **y) for x, y in ((scan, {}), (solid, {"cells": 8}))
    )
    assert cut.reaction == pytest.approx(bricks.reaction, rel=1e-3)


@pytest.mark.parametrize(("contrast", "name"), [(5, "FFT"), (500, "multigrid")])
@pytest.mark.parametrize("shape", [(24, 16), (37, 27)])
def test_the_contrast_chooses_the_preconditioner(contrast, name, shape):
    """Layers across x have the harmonic mean, whichever solves them."""
    k = np.random.default_rng(0).choice([1.0, contrast], shape[0])[:, None].repeat(shape[1], 1)
    scan = gm.Voxels(np.ones(shape, bool), smooth=0)
    test = itd.effective_conductivity(scan, conductivity=gm.Field(k), periodic=True, **BRICKS)
    assert test.report.reason.endswith(name)
    assert test.tensor.diagonal().tolist() == pytest.approx(
        [1 / np.mean(1 / k), k.mean()], rel=1e-3
    )


def test_a_period_of_struts_may_be_odd():
    """The same struts, shifted across the end of a period that no coarser grid divides."""
    mask = np.zeros((45, 27), bool)
    mask[:3] = mask[:, :3] = True
    first, second = (
        itd.effective_stiffness(gm.Voxels(x, smooth=0), UNIT, **BRICKS)
        for x in (np.roll(mask, 9, (0, 1)), np.roll(mask, -1, (0, 1)))
    )
    assert first.tensor.diagonal().tolist() == pytest.approx(
        second.tensor.diagonal().tolist(), rel=1e-3
    )
    # Each strut is a bar in tension, which its joint stiffens a little.
    assert 1 < float(first.young[0]) * 27 / 3 < 1.03 and 1 < float(first.young[1]) * 45 / 3 < 1.03
    assert second.report.iterations < 20


@pytest.mark.parametrize("thickness", [1, 3])
def test_a_period_may_be_thin(thickness):
    """Holes along z leave the stiffness along z in proportion to the solid."""
    mask = np.ones((23, 18, thickness), bool)
    mask[4:19, 3:12] = False
    found = itd.effective_stiffness(gm.Voxels(mask, smooth=0), UNIT, **BRICKS)
    assert float(found.young[2]) == pytest.approx(mask.mean(), rel=1e-3)


SAMPLE = np.ones((6, 5), bool)
SAMPLE[2:4, 1:3] = False


def _of_field(values):
    """Every kind of number, from the moduli of the voxels of `SAMPLE`."""
    scan, field = gm.Voxels(SAMPLE, smooth=0), gm.Field(values)
    material, options = itd.Material(young=field, poisson=0.3), BRICKS | {"tol": 1e-6}
    test = itd.compression_test(scan, material, axis=1, **options)
    ends, period = (
        itd.effective_conductivity(scan, conductivity=field, periodic=x, **options)
        for x in (False, True)
    )
    young = itd.effective_stiffness(scan, material, **options).young[0]
    return (
        test.reaction,
        test.modulus,
        test.failure_load,
        ends.value,
        ends.tortuosity,
        period.value,
        young,
    )


def test_results_have_gradients_by_a_field():
    random = np.random.default_rng(1)
    values, change = (torch.from_numpy(random.uniform(1, 2, SAMPLE.shape)) for _ in range(2))
    change = change - 1.4
    results = _of_field(values.requires_grad_())
    slopes = [
        float((torch.autograd.grad(x, values, retain_graph=True)[0] * change).sum())
        for x in results
    ]
    above, below = (_of_field(values.detach() + step * change) for step in (1e-3, -1e-3))
    central = [float(a - b) / 2e-3 for a, b in zip(above, below, strict=True)]
    assert slopes == pytest.approx(central, rel=1e-2)
    assert type(above[0]) is float


def test_a_result_with_a_gradient_is_still_a_float():
    k = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    scan = gm.Voxels(np.ones((3, 3), bool), smooth=0)
    value = itd.effective_conductivity(scan, conductivity=k, periodic=True, **BRICKS).value
    csv.writer(text := io.StringIO()).writerow([value])
    as_floats = (
        float(f"{value:.6f}"),
        float(text.getvalue()),
        json.loads(json.dumps(value)),
        pickle.loads(pickle.dumps(value)),
        math.sqrt(value) ** 2,
        np.sqrt(value) ** 2,
        np.array([value, value]).mean(),
        (np.ones(2) * value)[0],
        (value * np.ones(2))[0],
        max(value, 1),
        round(value),
        value.item(),
    )
    assert as_floats == pytest.approx([4] * len(as_floats))
    assert isinstance(value, float) and 3 < value < 5
    losses = [
        (value - 1) ** 2,
        32 / -value,
        np.float64(2) * value,
        torch.ones(()) * value,
        torch.log(value),
    ]
    slopes = [float(torch.autograd.grad(x, k, retain_graph=True)[0]) for x in losses]
    assert slopes == pytest.approx([6, 2, 2, 1, 0.25])
    torch.stack([value, value]).sum().backward()
    assert float(k.grad) == pytest.approx(2)


def test_lists_are_batches():
    boxes = [gm.Box([0, 0], [1, 2]), gm.Box([0, 0], [3, 1])]
    materials = [itd.Material(young=young, poisson=0) for young in (2, 5)]
    tests = itd.compression_test(boxes, materials, axis=1, cells=4)
    assert [x.stiffness for x in tests] == pytest.approx([1, 15], rel=1e-3)
    assert [x.report for x in tests] == [x.solution.report for x in tests]
    periods = itd.effective_stiffness(boxes[0], materials, cells=4)
    assert [float(x.young[0]) for x in periods] == pytest.approx([2, 5], rel=1e-3)
    for periodic in (False, True):
        found = itd.effective_conductivity(boxes, conductivity=3, periodic=periodic, cells=4)
        assert [x.value for x in found] == pytest.approx([3, 3], rel=1e-3)
    with pytest.raises(itd.BatchError, match="problem 1: Poisson needs a geometry") as failure:
        itd.effective_conductivity([boxes[0], "rock.npy"], cells=4)
    assert failure.value.solutions[0].value == pytest.approx(1, rel=1e-3)
    with pytest.raises(ValueError, match="one material for each geometry"):
        itd.compression_test(boxes, materials * 2)


@KINDS
def test_platens_on_the_solid(smooth, options):
    mask = np.zeros((8, 20), bool)
    mask[2:6, 3:13] = mask[0, 17:] = True
    scan, material = gm.Voxels(mask, smooth=smooth), itd.Material(young=100, poisson=0)
    with pytest.warns(gm.GeometryWarning, match='platens="solid"'):
        missed = itd.compression_test(scan, material, axis=1, **options)
    assert (missed.reaction, missed.solution) == (0, None)
    assert "No piece reaches both platens" in missed.report.warnings[0]
    test = itd.compression_test(scan, material, axis=1, platens="solid", **options)
    assert (test.stiffness, test.modulus) == pytest.approx((40, 50), rel=0.03)
    assert test.report.islands == 1
    with pytest.raises(ValueError, match="platens must be"):
        itd.compression_test(scan, material, axis=1, platens="bone")


def test_platens_find_the_ends_of_an_implicit_solid():
    bar = gm.Implicit(gm.Box([0, 0], [1, 2]), [-1, -1], [2, 3])
    test = itd.compression_test(bar, itd.Material(young=6, poisson=0), axis=1, platens="solid")
    assert test.stiffness == pytest.approx(3, rel=0.03)


def test_a_field_turns_with_an_oblique_scan():
    place = {"origin": [40, -7], "direction": [[0.8, -0.6], [0.6, 0.8]]}
    young = gm.Field(np.repeat([[1.0, 3.0]], 4, 1).repeat(4, 0), **place)
    scan = gm.Voxels(np.ones((4, 8), bool), smooth=0, **place)
    test = itd.compression_test(scan, itd.Material(young=young, poisson=0), axis=1, **BRICKS)
    assert test.modulus == pytest.approx(1.5, rel=1e-3)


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


def test_regions_turn_with_an_oblique_scan():
    cos, sin = math.cos(0.3), math.sin(0.3)
    turn = [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
    scan = gm.Voxels(np.ones((4, 4, 8), bool), smooth=0, origin=(50, 0.5, 2.5), direction=turn)
    soft, stiff = (itd.Material(young=x, poisson=0) for x in (1, 10))
    materials = {gm.Box([30, -10, 6], [70, 20, 70]): stiff, None: soft}
    test = itd.compression_test(scan, materials, **BRICKS)
    assert test.modulus == pytest.approx(2 / 1.1, rel=1e-2)
    assert any("turned upright" in x for x in test.report.warnings)


def test_a_sheared_scan_is_not_squared_in_silence():
    tilt = [[1, 0, 0], [0, math.cos(0.4), 0], [0, math.sin(0.4), 1]]
    scan = gm.Voxels(np.ones((3, 3, 4), bool), smooth=0, direction=tilt)
    with pytest.warns(gm.GeometryWarning, match="sheared by 22.9 degrees"):
        itd.compression_test(scan, UNIT, **BRICKS)


def test_platens_on_the_solid_follow_its_shape():
    """A bar of width 1 and length 2 h has the stiffness 1 / (2 h)."""
    half = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    bar = gm.Implicit(
        lambda p: (p[:, 0].abs() - 0.5).maximum(p[:, 1].abs() - half), [-1, -1], [1, 1]
    )
    material = itd.Material(young=1, poisson=0)
    itd.compression_test(bar, material, axis=1, platens="solid", cells=16).stiffness.backward()
    assert float(half.grad) == pytest.approx(-1 / (2 * 0.6**2), rel=1e-2)


def test_samples_take_a_start_and_return_errors():
    square = gm.Box([0, 0], [1, 1])
    first = itd.compression_test(square, UNIT, axis=1, cells=6)
    again, failed = itd.compression_test(
        [square, "no solid"], UNIT, axis=1, cells=6, start=first, errors="return"
    )
    assert "begun from `start`" in again.report.reason
    assert again.modulus == pytest.approx(first.modulus, rel=1e-3)
    assert isinstance(failed, ValueError)


def test_a_disc_that_only_touches_its_platens_gets_a_warning():
    """With six cells, a node of the grid lies on each point of contact."""
    with pytest.warns(gm.GeometryWarning, match="No piece"):
        test = itd.compression_test(gm.Sphere([0, 0], 1), UNIT, axis=1, cells=6)
    assert test.modulus == 0


def test_straight_columns_of_grey_values_have_no_tortuosity():
    x, y, _ = np.meshgrid(*map(np.arange, (19, 17, 6)), indexing="ij")
    grey = np.cos(2 * np.pi * x / 6.1 + 0.3) + np.cos(2 * np.pi * y / 5.9 + 0.2)
    found = itd.effective_conductivity(gm.Voxels(grey, threshold=0.35), 2)
    assert found.tortuosity == pytest.approx(1, abs=2e-3)


def test_loose_pieces_of_grey_values_count_in_the_volume_fraction():
    grey = np.zeros((12, 12))
    grey[:, :3], grey[3:9, 6:10], grey[0, -1] = 1, 1, 0.1
    found = itd.effective_conductivity(gm.Voxels(grey, threshold=0.5), 0)
    assert found.volume_fraction == pytest.approx(60 / 144, rel=2e-2)


def test_arrays_of_an_oblique_test_lie_where_the_scan_does(tmp_path):
    cos, sin = math.cos(0.3), math.sin(0.3)
    place = {"origin": (5, 6), "spacing": (1, 1.25), "direction": [[cos, -sin], [sin, cos]]}
    scan = gm.Voxels(np.ones((4, 6), bool), smooth=0, **place)
    test = itd.compression_test(scan, itd.Material(young=2, poisson=0), axis=1, **BRICKS)
    test.solution.export(path := tmp_path / "a.npz", ["u", "stress", "principal_strains"])
    stored, along = np.load(path), np.array([-sin, cos])
    for name, entries in place.items():
        assert stored[name] == pytest.approx(np.array(entries))
    assert stored["u"][:, 2, 3] == pytest.approx(-0.01 * 3.5 * 1.25 * along, abs=1e-4)
    assert stored["stress"][:, 2, 3] == pytest.approx(-0.02 * np.kron(along, along), abs=1e-4)
    assert stored["principal_strains"][:, 2, 3] == pytest.approx([0, -0.01], abs=1e-4)
    # The file is read back in its place, one channel at a time.
    field, centre = gm.load_field(path, key="u", channel=1), [5, 6] + 3 * 1.25 * along
    assert float(field([centre.tolist()])) == pytest.approx(stored["u"][1, 0, 3])


def test_voxels_refuse_a_tensor_that_has_changed():
    squares = torch.linspace(-1, 1, 9).square()
    level = (squares + squares[:, None] - 0.5).requires_grad_()
    disc = gm.Voxels(level, threshold=0, side="dark")
    with torch.no_grad():
        level -= 0.1
    with pytest.raises(ValueError, match="changed in place"):
        itd.solve(itd.Poisson(disc, source=1))
