"""Each compiled twin against its torch form, and how the twins live in a process."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.cut.space.element import element_of
from itd_torch.discretisations.cut.space.pieces import area_vectors
from itd_torch.kernels import dense, graphs, moments, polynomials, products, subdivision
from itd_torch.kernels.twins import why_not_compiled

pytestmark = pytest.mark.skipif(bool(why_not_compiled()), reason="Numba does not serve here")
seeds = st.integers(0, 10**6)
ELEMENTS = pytest.mark.parametrize(("order", "dim"), [(1, 3), (2, 2), (2, 3), (3, 2)])


def element(order, dim):
    return element_of(itd.BSpline(order), dim, torch.device("cpu"))


class Draws:
    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)

    def numbers(self, *shape):
        return torch.from_numpy(self.generator.random(shape))

    def indices(self, below, *shape):
        return torch.from_numpy(self.generator.integers(0, below, shape))

    def count(self, most):
        return int(self.generator.integers(1, most + 1))


def assert_near(found, expected, tol=1e-12):
    assert found.shape == expected.shape and found.dtype == expected.dtype
    assert (found - expected).abs().max() <= tol * expected.abs().max()


def assert_twins(kernel, *arguments):
    assert_near(kernel(*arguments), kernel.__wrapped__(*arguments))


@pytest.fixture(params=[1, 2], ids=["one thread", "two threads"])
def threads(request, monkeypatch):
    """With two, even the least work is shared."""
    monkeypatch.setattr("itd_torch.kernels.cpu.threads._LEAST_WORK", 1e-9)
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def random_product(draws, own, components, cells):
    def term(points):
        size = components * (own.dim + 1)
        rows = (draws.numbers(draws.count(4), size) - 0.3).clamp_min(0)
        # Each flux is tested with the row at the other end, which makes the law symmetric.
        sides = torch.stack([rows, rows.flip(0)])
        law = products.PointLaw(*(tuple(map(tuple, x)) for x in sides.tolist()))
        chosen = draws.indices(cells, draws.count(2 * cells))
        return products.CellTerm(law, chosen, draws.numbers(len(chosen), points), 0.7)

    terms = [term(points) for points in (1, len(own.whole), len(own.whole))]
    return draws.indices(50, cells, own.width**own.dim), terms, own.legendre, own.dim, 3.0


@ELEMENTS
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@given(seed=seeds, is_vector=st.booleans())
def test_cell_product(threads, order, dim, dtype, tol, seed, is_vector):
    draws, components = Draws(seed), dim if is_vector else 1
    arguments = random_product(draws, element(order, dim), components, draws.count(40))
    vectors = draws.numbers(50, components, draws.count(6)) - 0.5
    expected = products.cell_product.__wrapped__(*arguments, torch.float64)(vectors)
    for kernel in (products.cell_product, products.cell_product.__wrapped__):
        assert_near(kernel(*arguments, dtype)(vectors), expected, tol)


@pytest.mark.parametrize("kernel", [products.cell_product, products.cell_product.__wrapped__])
def test_single_precision_does_not_round_away_a_small_change_of_a_large_field(kernel):
    own, draws = element(2, 2), Draws(0)
    slopes = ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    term = products.CellTerm(
        products.PointLaw(slopes, slopes), torch.arange(5), draws.numbers(5, 25), 1.0
    )
    product = kernel(draws.indices(20, 5, 9), [term], own.legendre, 2, 1.0, torch.float32)
    vectors = draws.numbers(20, 1, 1)
    assert_near(product(vectors + 1e8), product(vectors), 1e-5)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@given(seed=seeds)
def test_times_table(threads, monkeypatch, dtype, tol, seed):
    monkeypatch.setattr("itd_torch.kernels.cpu.dense._LEAST_PRODUCTS", 0)
    draws = Draws(seed)
    values = draws.numbers(draws.count(9), draws.count(5), draws.count(30)).to(dtype)
    table = draws.numbers(draws.count(40), values.shape[2]).T.to(dtype)
    assert_near(dense.times_table(values, table), values @ table, tol)


@ELEMENTS
@given(seed=seeds)
def test_transfers(threads, order, dim, seed):
    draws, own = Draws(seed), element(order, dim)
    count, columns = draws.count(60), draws.count(11)
    splines = torch.stack([draws.numbers(70).argsort()[: own.width**dim] for _ in range(9)])
    rows = draws.indices(9, count), draws.indices(len(own.subdivision), count)
    given = subdivision.Subdivision(splines, 70, *rows, own.subdivision)
    both = subdivision.transfers(given), subdivision.transfers.__wrapped__(given)
    for twin, reference, size in zip(*both, (70, count), strict=True):
        vectors = draws.numbers(size, columns)
        assert_near(twin(vectors), reference(vectors))


@ELEMENTS
@given(seed=seeds)
def test_points_and_their_sums(threads, order, dim, seed):
    draws = Draws(seed)
    count = draws.count(30)
    corners = (
        draws.numbers(dim, 1, count) * 0.5
        + draws.numbers(dim, dim, count) * draws.numbers(count) / 2
    )
    corners[-1, :, 0] = 0.25
    owners, normals = draws.indices(4, count), area_vectors(corners)
    assert_twins(moments.points_along, corners, normals[-1], order, 1e-5)
    counts = moments.points_along(corners, normals[-1], order, 1e-5)
    at = moments.points_on(corners, owners, counts)
    for pair in zip(at, moments.points_on.__wrapped__(corners, owners, counts), strict=True):
        assert_near(*pair)
    weights = draws.numbers(draws.count(3), len(at.shares))
    assert_twins(
        moments.plain_power_sums, at.places, weights, owners[at.simplices], 5, [2 * order + 1] * dim
    )
    assert_twins(moments.shadow_sums, corners, normals, owners, 5, order, 1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_derivatives_of_power_sums_match_finite_differences(dim):
    draws = Draws(dim)
    places, weights = (draws.numbers(k, 7).requires_grad_() for k in (dim, 2))
    rest = draws.indices(3, 7), 3, [3] * dim
    assert torch.autograd.gradcheck(moments.power_sums, (places, weights, *rest))
    assert torch.autograd.gradcheck(moments.power_sums, (places.detach(), weights, *rest))


@ELEMENTS
@given(seed=seeds)
def test_void_shares(threads, order, dim, seed):
    draws, own = Draws(seed), element(order, dim)
    count = draws.count(20)
    weights = (draws.numbers(count, len(own.whole)) - draws.numbers(count, 1)) * own.whole
    least = 1e-4 * (1 + draws.numbers(count))
    assert_twins(
        moments.void_shares,
        weights,
        own.whole.expand(count, -1),
        least,
        own.legendre.at_points,
        dim,
    )


@ELEMENTS
@given(seed=seeds, has_slopes=st.booleans())
def test_polynomials_on_cells(threads, order, dim, seed, has_slopes):
    draws, own = Draws(seed), element(order, dim)
    count, columns, size = draws.count(20), draws.count(3), own.width**dim
    values, rows = draws.numbers(6, columns, size), draws.indices(6, count)
    halving = draws.indices(9, count, dim), own.to_lower_half, draws.indices(4, count), 4
    assert_twins(polynomials.across_halving, values, rows, *halving)
    assert_twins(
        polynomials.jets_at, values, rows, draws.numbers(count, dim), own.polynomials, has_slopes
    )
    assert_twins(
        polynomials.on_cells, draws.numbers(9, dim, columns), draws.indices(9, count, size)
    )

    matrix = (draws.numbers(2 * size, dim * size) - 0.9).clamp_min(0)
    fields = draws.numbers(6, columns, dim, size)
    assert_twins(polynomials.mapped_polynomials, fields, rows, own.legendre.from_splines, matrix)

    first, second, third = (draws.numbers(count, columns, k, size) for k in (4, 4, 1))
    is_cut = draws.numbers(count) < 0.5
    weights = draws.numbers(count, len(own.whole)).where(is_cut[:, None], 0.3 * own.whole)
    pairs = [(first, second), (third, third)]
    assert_twins(polynomials.leaf_integrals, pairs, weights, is_cut, *own._from_collocation)
    for matrices in (draws.numbers(count, 4, 4), draws.numbers(1, 4, 4).tril()):
        assert_twins(polynomials.mixed_fields, matrices, first)
        assert_twins(polynomials.small_products, matrices, second[:, 0])
        assert_twins(polynomials.small_products, second[:, 0].mT, matrices.float())


@given(seed=seeds)
def test_graphs(seed):
    draws = Draws(seed)
    count = draws.count(60)
    first, second = draws.indices(count, 2, draws.count(60) - 1)
    for kernel in (graphs.components, graphs.distinct_pairs):
        both = kernel(first, second, count), kernel.__wrapped__(first, second, count)
        assert all(np.array_equal(*pair) for pair in zip(*both, strict=True))
    keys = (first - 20) * 0x5851F42D4C957F2D
    found, expected = (
        sorted(torch.stack(kernel(keys), 1).tolist())
        for kernel in (graphs.equal_pairs, graphs.equal_pairs.__wrapped__)
    )
    assert found == expected


def test_a_derivative_takes_the_torch_form():
    matrices = torch.ones(3, 2, 2, dtype=torch.float64, requires_grad=True)
    polynomials.small_products(matrices, matrices).sum().backward()
    assert (matrices.grad == 4).all()


def test_the_twins_follow_the_threads_of_torch(threads):
    from itd_torch.kernels.cpu.threads import threads_for

    assert threads_for(1e6) == torch.get_num_threads()


def run(code, folder=None, **variables):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | variables,
        cwd=folder,
        check=True,
        capture_output=True,
        text=True,
        timeout=300,
    )


SMALL_PRODUCT = """
    import torch
    from itd_torch.kernels.polynomials import small_products

    ones = torch.ones(9, 2, 2, dtype=torch.float64)
    assert small_products(ones, ones).sum() == 72
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_threaded_twins_survive_a_fork():
    code = """
    import os, signal
    from itd_torch.kernels.cpu import threads

    threads._LEAST_WORK = 1e-9
    for count in (2, 16, 2):  # With 16 the team is not full, so the pool is started too.
        torch.set_num_threads(count)
        threads.side_by_side(abs, [(1,), (2,)])
    assert small_products(ones, ones).sum() == 72
    if not os.fork():
        signal.alarm(60)
        os._exit(int(small_products(ones, ones).sum()))
    print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert run(SMALL_PRODUCT + code).stdout.strip() == "72"


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is elsewhere")
def test_a_read_only_install_compiles_once_and_says_so(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(itd.__file__).parent, tmp_path / "itd_torch", ignore=skipped)
    # A file in the folder's place keeps out even the superuser.
    (tmp_path / "itd_torch/kernels/cpu/__pycache__").touch()
    first, second = (
        run(SMALL_PRODUCT, tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache")) for _ in "12"
    )
    assert first.stderr.count("compiling") == 1 and not second.stderr
    assert list((tmp_path / "cache").rglob("*.nbc"))
    (tmp_path / "file").touch()
    assert (
        "NUMBA_CACHE_DIR"
        in run(SMALL_PRODUCT, tmp_path, XDG_CACHE_HOME=str(tmp_path / "file")).stderr
    )


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("sys.modules['numba'] = None", "Numba cannot be imported"),
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT"),
    ],
)
def test_without_numba_torch_serves_and_the_report_says_so(start, cause):
    code = f"""
    import os, sys; {start}
    import geometry_models as gm, itd_torch as itd

    u = itd.solve(itd.Poisson(gm.Sphere([0, 0], 1), source=4, boundary=[itd.Robin(2, 0)]))
    print(float(u([[0, 0]])), u.report.reason, sep="|")
    """
    value, reason = run(code).stdout.split("|")
    assert float(value) == pytest.approx(2, rel=1e-2) and cause in reason


def test_tables_that_are_made_in_inference_mode_serve_gradients_later():
    def problem(conductivity):
        held = [itd.Dirichlet(0, "xmin")]
        return itd.Poisson(
            gm.Box([0, 0], [2, 1]), source=1, conductivity=conductivity, boundary=held
        )

    element_of.cache_clear()
    with torch.inference_mode():
        itd.solve(problem(1.0))
    conductivity = torch.ones((), dtype=torch.float64, requires_grad=True)
    itd.solve(problem(conductivity)).integral().backward()
    assert float(conductivity.grad) == pytest.approx(-8 / 3, rel=1e-3)
