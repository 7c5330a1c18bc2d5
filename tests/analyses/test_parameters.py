import numpy as np
import pytest
import torch
from helpers import points_in, relative

import geometry_models as gm
import itd_torch as itd

PLATE = gm.Box([0, 0], [2, 1]) - gm.Sphere([0.8, 0.5], 0.25)
HEAT = {"k": (0.1, 3), "h": (0.5, 10), "source": (0, 5), "ambient": (-1, 1)}


def cooled(k, h, source, ambient):
    walls = [itd.Dirichlet(2, "xmin"), itd.Robin(h, ambient)]
    return itd.Poisson(PLATE, conductivity=k, source=source, boundary=walls)


def over(make, ranges, solve=None, **options):
    return (solve or itd.solve)(
        make(**{name: itd.Parameter(name, *x) for name, x in ranges.items()}), **options
    )


def draws(ranges, count):
    random = np.random.default_rng(3)
    return [{name: random.uniform(*ends) for name, ends in ranges.items()} for _ in range(count)]


def test_heat_agrees_with_direct_solves(solve):
    u, points = over(cooled, HEAT, solve, fluxes=["xmax"]), points_in(PLATE)
    assert u.parameters == HEAT
    assert u.report.fresh_error < 1e-3
    for values in draws(HEAT, 4):
        found, direct = u.at(**values), solve(cooled(**values), tol=1e-3)
        assert relative(found(points), direct(points)) < 1e-2
        assert float(found.integral()) == pytest.approx(float(direct.integral()), rel=1e-2)
        assert float(found.max()) == pytest.approx(float(direct.max()), rel=1e-2)
        assert float(found.flux("xmax")) == pytest.approx(float(direct.flux("xmax")), rel=1e-2)


def test_a_closed_form_and_its_gradient():
    """u = s (1 - r^2) / (4 k) + s / (2 h)."""

    def disc(k, h, s):
        return itd.Poisson(gm.Sphere([0, 0], 1), conductivity=k, source=s, boundary=itd.Robin(h, 0))

    u = over(disc, {"k": (0.01, 10), "h": (0.1, 100), "s": (1, 10)}, tol=3e-3)
    k, h, s = given = torch.tensor([0.3, 2.0, 4.0], dtype=torch.float64, requires_grad=True)
    found, exact = u.at(k=k, h=h, s=s)([[0, 0]])[0], s / (4 * k) + s / (2 * h)
    assert found.item() == pytest.approx(exact.item(), rel=3e-3)
    slopes = [torch.autograd.grad(x, given, retain_graph=True)[0].tolist() for x in (found, exact)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-2)


def test_other_data_keep_their_gradients():
    h = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    u = itd.solve(cooled(itd.Parameter("k", 0.1, 1), h, 1, 0), cells=24, tol=1e-3)
    found, direct = u.at(k=0.4), itd.solve(cooled(0.4, h, 1, 0), cells=24, tol=1e-3)
    slopes = [float(torch.autograd.grad(x([[1.5, 0.5]]), h)[0]) for x in (found, direct)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-2)


def test_a_label_may_have_one():
    labels = np.ones((24, 12), np.uint8)
    labels[9:] = 2
    scan, ends = (
        gm.Voxels(labels, label=[1, 2], smooth=0),
        [itd.Dirichlet(1, "xmin"), itd.Dirichlet(0, "xmax")],
    )
    u = itd.solve(
        itd.Poisson(scan, conductivity={1: 1, 2: itd.Parameter("k", 0.2, 20)}, boundary=ends)
    )
    for k in (0.3, 1, 7):
        assert float(u.at(k=k).flux("xmax")) == pytest.approx(12 / (9 + 15 / k), rel=1e-2)


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_elasticity_agrees_with_direct_solves(plane):
    def bracket(young, insert, force, rise):
        materials = {
            gm.Box([1.3, -1], [3, 2]): itd.Material(young=insert, poisson=0.25, expansion=1e-5),
            None: itd.Material(young=young, poisson=0.3, expansion=2e-5),
        }
        held = [itd.Fixed("xmin"), itd.Force([1, force], "xmax")]
        return itd.Elasticity(PLATE, materials, boundary=held, temperature=rise, plane=plane)

    ranges = {"young": (1e4, 1e5), "insert": (2e4, 6e4), "force": (-3, -1), "rise": (0, 20)}
    u, points = over(bracket, ranges, tol=2e-2), points_in(PLATE)
    for values in draws(ranges, 2):
        found, direct = u.at(**values), itd.solve(bracket(**values), tol=5e-3)
        assert relative(found(points), direct(points)) < 2e-2
        assert relative(found.von_mises(points), direct.von_mises(points)) < 0.1
        assert found.reaction().tolist() == pytest.approx([-1, -values["force"]], rel=1e-3)
        assert float(found.compliance()) == pytest.approx(float(direct.compliance()), rel=2e-2)
        assert found.max_stress().is_singular


def test_a_settled_peak_scales_with_the_load():
    def plate(young, pull):
        quarter = gm.Box([0, 0], [3, 3]) - gm.Sphere([0, 0], 1)
        held = [itd.Sliding("xmin"), itd.Sliding("ymin"), itd.Traction([pull, 0], "xmax")]
        return itd.Elasticity(quarter, itd.Material(young=young, poisson=0.3), boundary=held)

    found = over(plate, {"young": (1e3, 1e5), "pull": (1, 10)}).at(young=7e3, pull=4).max_stress()
    assert found.value == pytest.approx(itd.solve(plate(7e3, 4)).max_stress().value, rel=1e-2)
    assert found.location == pytest.approx([0, 1], abs=0.05)


def _solved():
    return itd.solve(cooled(itd.Parameter("k", 1, 2), 1, 0, 0), cells=6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: itd.Parameter("k", 2, 1), "low below high"),
        (lambda: itd.Parameter("a b", 1, 2), "a word"),
        (lambda: cooled(itd.Parameter("k", 0, 1), 1, 0, 0), "must be positive"),
        (lambda: cooled(1, itd.Parameter("h", -1, 1), 0, 0), "must not be negative"),
        (lambda: cooled(itd.Parameter("k", 1, 2), itd.Parameter("k", 1, 3), 0, 0), "share a name"),
        (lambda: itd.Material(young=1, poisson=itd.Parameter("nu", 0.1, 0.4)), "poisson"),
        (
            lambda: itd.effective_conductivity(PLATE, conductivity=itd.Parameter("k", 1, 2)),
            "serves",
        ),
        (lambda: _solved().at(k=2.1), "out of the range .* 1 to 2"),
        (lambda: _solved().at(h=1), "each of k"),
        (lambda: _solved().export("u.vti"), r"u.at\(k=1.5\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_product_of_parameters_is_refused():
    steel = itd.Material(young=1, poisson=0.3, density=itd.Parameter("rho", 1, 2))
    gravity = [0, itd.Parameter("g", 1, 2)]
    with pytest.raises(ValueError, match="not linear in rho and g"):
        itd.solve(itd.Elasticity(PLATE, steel, boundary=itd.Fixed("xmin"), gravity=gravity))
