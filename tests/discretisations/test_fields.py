"""Fields among a problem's data: every voxel counts with its true share, on any grid."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import geometry_models as gm
import itd_torch as itd

SQUARE, CUBE = gm.Box([0, 0], [1, 1]), gm.Box([0, 0, 0], [1, 1, 1])


def in_unit_box(values, **options):
    spacing = [1 / n for n in values.shape]
    return gm.Field(values, spacing=spacing, origin=[x / 2 for x in spacing], **options)


def lognormal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).lognormal(size=shape))


@pytest.mark.parametrize(
    ("solid", "area"), [(SQUARE, 1), (gm.Sphere([0.5, 0.5], 0.5), np.pi / 4)], ids=["box", "disc"]
)
def test_a_source_in_one_voxel_keeps_its_total(solid, area):
    values = torch.ones(200, 200)
    values[42, 65] += 200**2
    u = itd.solve(itd.Poisson(solid, source=in_unit_box(values)))
    assert float(u.flux()) == pytest.approx(1 + area, rel=1e-3)


@settings(max_examples=5)
@given(st.integers(0, 99), st.integers(1, 40), st.integers(2, 9))
def test_layers_have_their_harmonic_mean_on_any_grid(seed, count, cells):
    layers = lognormal(seed, count, 1) ** 2
    found = itd.effective_conductivity(SQUARE, conductivity=in_unit_box(layers), cells=cells)
    assert found.value == pytest.approx(float(1 / (1 / layers).mean()), rel=1e-2)


def test_a_layer_of_one_voxel_resists_in_a_scan():
    values = torch.ones(128, 64, dtype=torch.float64)
    values[101] = 1e-3
    scan = gm.Voxels(values > 0, smooth=0)
    found = itd.effective_conductivity(scan, conductivity=gm.Field(values))
    assert found.value == pytest.approx(128 / 1127, rel=1e-2)


def test_a_soft_slice_gives_way_in_compression():
    values = torch.ones(3, 2, 48, dtype=torch.float64)
    values[:, :, 21] = 0.01
    material = itd.Material(young=in_unit_box(values).map(lambda x: 2 * x), poisson=0)
    test = itd.compression_test(CUBE, material, cells=5)
    assert test.modulus == pytest.approx(2 * 48 / 147, rel=1e-2)


def test_the_estimate_sees_voxels_that_a_cell_averages():
    """A fine chequerboard conducts as the geometric mean, and looks uniform to coarse cells. One
    cell a voxel gives the arithmetic mean still, which is 11% more."""
    board = 1.0 + 1.5 * ((torch.arange(32) + torch.arange(32)[:, None]) % 2)
    found = itd.effective_conductivity(SQUARE, conductivity=in_unit_box(board), tol=6e-2)
    assert found.value == pytest.approx(2.5**0.5, rel=3e-2)


@pytest.mark.parametrize(
    ("shape", "smooth"), [((100, 64), False), ((50, 50), True), ((12, 16, 9), False)]
)
def test_each_voxel_of_a_uniform_conductor_has_the_same_gradient(shape, smooth):
    values = torch.ones(shape, dtype=torch.float64, requires_grad=True)
    solid, field = SQUARE if len(shape) == 2 else CUBE, in_unit_box(values, smooth=smooth)
    itd.effective_conductivity(solid, conductivity=field, cells=3, tol=1e-4).value.backward()
    assert (values.numel() * values.grad - 1).abs().max() < 1e-2


def test_the_gradient_by_each_layer_is_that_of_the_harmonic_mean():
    layers = lognormal(0, 40, 1).requires_grad_()
    found = itd.effective_conductivity(SQUARE, conductivity=in_unit_box(layers), cells=6, tol=1e-4)
    (expected,) = torch.autograd.grad(1 / (1 / layers).mean(), layers)
    assert torch.allclose(torch.autograd.grad(found.value.tensor, layers)[0], expected, 1e-2)


def test_gradients_by_unlike_voxels_in_a_curved_solid_agree_with_differences():
    def compliance(values):
        material = itd.Material(young=in_unit_box(values), poisson=0.3)
        solid = SQUARE - gm.Sphere([0.5, 0.5], 0.3)
        boundary = [itd.Fixed("xmin"), itd.Force([0, 1], on="xmax")]
        problem = itd.Elasticity(solid, material, boundary=boundary)
        return itd.solve(problem, cells=7, tol=1e-5).compliance()

    values = lognormal(1, 24, 24).requires_grad_()
    step = 1e-5 * values.detach() * lognormal(2, 24, 24)
    compliance(values).backward()
    with torch.no_grad():
        change = (compliance(values + step) - compliance(values - step)) / 2
    assert float((values.grad * step).sum()) == pytest.approx(float(change), rel=1e-2)
    # The voxels in the hole have no say, and all those at the supports have some.
    assert not values.grad[9:15, 9:15].any()
    assert values.grad[0].all()


@pytest.mark.parametrize("smooth", [0, None])
def test_values_in_a_scans_void_do_not_count(smooth):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24, 24)), 1.5) > -0.13
    scan = gm.Voxels(mask, smooth=smooth)
    plain, *others = (
        itd.effective_conductivity(scan, conductivity=k, cells=17).value
        for k in (1, *(gm.Field(np.where(mask, 1, void)) for void in (0, 1e3, np.nan)))
    )
    assert plain > 0.1
    assert others == pytest.approx([plain] * 3, rel=1e-3)


def test_an_oblique_field_keeps_its_total_roughly():
    values = torch.zeros(60, 60)
    values[28:32, 28:32] = 100
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    field = gm.Field(values, spacing=1 / 40, origin=0.5 - turn @ [0.75, 0.75], direction=turn)
    u = itd.solve(itd.Poisson(SQUARE, source=field), cells=4)
    assert float(u.flux()) == pytest.approx(1, rel=5e-2)


def test_fields_stay_on_the_device_of_the_solve(solve):
    field = in_unit_box(lognormal(3, 9, 9))
    disc = gm.Sphere([0.5, 0.5], 0.5)
    scaled = [
        solve(itd.Poisson(disc, source=x, conductivity=x), cells=4).integral()
        for x in (field, field.map(lambda x: 3 * x))
    ]
    assert float(scaled[0]) == pytest.approx(float(scaled[1]), rel=1e-3)


def test_a_misplaced_field_is_noticed():
    far = gm.Field(torch.ones(4, 4), spacing=0.1, origin=50)
    with pytest.warns(gm.GeometryWarning, match="source does not cover the solid"):
        u = itd.solve(itd.Poisson(SQUARE, source=far), cells=4)
    assert "does not cover" in u.report.warnings[0]
    scan = gm.Voxels(np.ones((6, 6), bool), spacing=0.5)
    with pytest.warns(gm.GeometryWarning, match="shape of the scan, but lies elsewhere"):
        itd.solve(itd.Poisson(scan, source=gm.Field(torch.ones(6, 6))), cells=4)
    with pytest.raises(ValueError, match="source is a 3D Field"):
        itd.solve(itd.Poisson(SQUARE, source=gm.Field(torch.ones(2, 2, 2))))


def test_voxels_are_the_elements_under_any_conditions():
    """Also where all of the boundary is held, and where the scan is one voxel thick."""
    block, linear = gm.Voxels(np.ones((20, 4, 5), bool), smooth=0), itd.BSpline(1)
    assert itd.solve(itd.Poisson(block, source=1), basis=linear).report.cells == (20, 4, 5)
    slab = gm.Voxels(np.ones((2, 1, 3), bool), smooth=0)
    assert itd.effective_conductivity(slab, basis=linear).value == pytest.approx(1, rel=1e-3)
