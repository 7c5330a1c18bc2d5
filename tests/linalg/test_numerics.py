"""The building blocks, against dense linear algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rough_forms import normal, rough_form

import itd_torch as itd
from itd_torch.discretisations.bases import Line
from itd_torch.discretisations.bff.solvers.separated import separate
from itd_torch.discretisations.bff.solvers.stencil import Numbering, assemble, to_matrix
from itd_torch.fields.grid import Sampled, centres
from itd_torch.linalg.lowrank.arrays import Dense, Modes, Tucker
from itd_torch.linalg.lowrank.compress import compress_slabs
from itd_torch.linalg.pgd.alternating import Alternating
from itd_torch.linalg.pgd.banded import solve_banded

seeds = st.integers(0, 1000)
bases = st.one_of(
    st.builds(itd.BSpline, st.integers(1, 4)),
    st.builds(itd.CHiDeNN, st.integers(1, 3), st.just(3), st.sampled_from([4.0, 50.0])),
)


def dense(line, places):
    return line.rows(places).matrix(line.size)


@given(bases, st.integers(4, 12))
def test_a_basis_sums_to_one_and_holds_its_polynomials(basis, cells):
    places = torch.linspace(0, 1, 200, dtype=torch.float64)
    matrix, target = dense(Line(basis, cells), places), (places[:, None] - 0.3) ** basis.order
    assert torch.allclose(matrix.sum(1), torch.ones_like(places))
    assert torch.allclose(matrix @ torch.linalg.pinv(matrix) @ target, target, atol=1e-9)


@given(st.integers(1, 3), st.sampled_from([3.0, 50.0]))
def test_c_hidenn_interpolates(order, dilation):
    matrix = dense(
        Line(itd.CHiDeNN(order, dilation=dilation), 8), torch.linspace(0, 1, 9, dtype=torch.float64)
    )
    assert torch.allclose(matrix[:, order:-order], torch.eye(9, dtype=torch.float64), atol=1e-9)


@given(seeds)
def test_samples_reproduce_a_cubic(seed):
    axis = centres(9, normal(0))
    field = Sampled(Dense(axis[:, None] ** 3 - axis[:, None] * axis**2), (9, 9))
    places = 0.1 + 0.8 * normal(seed, 30, 2).sigmoid()
    x, y = places.T
    assert torch.allclose(field.at(places), x**3 - x * y**2)


@given(seeds, st.floats(1e-4, 0.3), st.sampled_from([(14, 11), (13, 9, 10)]))
def test_tucker_meets_its_tolerance(seed, tolerance, shape):
    array = normal(seed, *shape).cumsum(0).cumsum(1).cumsum(-1)
    slabs = [[slab] for slab in torch.stack([array, array**3]).split(4, 1)]
    first, second = compress_slabs(slabs, slabs, [tolerance])[0].tuckers()
    assert (first.full() - array).norm() <= tolerance * array.norm()
    assert (second.full() - array**3).norm() <= tolerance * (array**3).norm()


def test_tucker_finds_the_rank():
    array = Tucker(normal(0, 2, 3, 4), [normal(r, 15, r) for r in (2, 3, 4)]).full()
    stack = [[torch.stack([array, torch.ones_like(array)])]]
    assert compress_slabs(stack, stack, [1e-6])[0].ranks == [[2, 3, 4], [1, 1, 1]]


@given(seeds, st.integers(3, 90), st.integers(2, 5), st.integers(1, 7))
def test_cyclic_reduction_solves_banded_systems(seed, count, width, modes):
    band = normal(seed, 2, count, width, modes, modes)
    band = band + band.mT
    band[:, :, 0] += 4 * width * modes * torch.eye(modes)
    matrix = torch.zeros(2, count, modes, count, modes, dtype=torch.float64)
    for offset in range(width):
        band[:, max(0, count - offset) :, offset] = 0
        for i in range(count - offset):
            matrix[:, i, :, i + offset] = band[:, i, offset]
    matrix = matrix.reshape(2, count * modes, -1)
    loads = normal(seed + 1, 2, count, modes)
    solution, _, failed = solve_banded(band, loads, 0.0)
    assert not failed.any()
    assert torch.allclose(
        solution.flatten(1), torch.linalg.solve(matrix + matrix.mT, loads.flatten(1))
    )
    assert solve_banded(-band, loads, 0.0)[2].all()


@given(seeds, st.sampled_from([(5, 4), (3, 4, 3)]))
def test_the_operator_is_symmetric_and_definite_on_any_level_set(seed, cells):
    system, _ = assemble(rough_form(seed, cells))
    system.index = system.index[:, 1:]
    matrix = to_matrix(system, Numbering(system)).to_dense()
    assert torch.allclose(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-10


@pytest.mark.parametrize("cells", [(6, 5), (4, 5, 3)])
def test_pgd_reports_the_energy_of_the_assembled_system(cells):
    form = rough_form(0, cells)
    system, loads = assemble(form)
    system.index = system.index[:, 1:]
    ((operator, (load,)),) = separate(form, 0.0, 1e-7)
    state = Alternating([operator], [load.tucker])
    for _ in range(4):
        state.add_mode(2)
    state.update(1)
    at = system.index.unbind(1)
    v = Modes([factor[0] for factor in state.factors]).full()[at]
    energy = v @ (to_matrix(system, Numbering(system)) @ v) / 2 - v @ loads[0, 0][at]
    assert float(state.energy) == pytest.approx(float(energy), rel=1e-5)
