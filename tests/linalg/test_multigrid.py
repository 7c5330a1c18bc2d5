"""The multigrid cycle and the dense solve, against dense linear algebra."""

from functools import partial

import pytest
import torch
from rough_forms import normal

import itd_torch as itd
from itd_torch.discretisations.cut.operators import multigrid
from itd_torch.errors import IndefiniteError
from itd_torch.linalg.dense import DenseSolver
from itd_torch.linalg.multigrid import Level, cycle, rescaled
from scripts.problems import cases

SIZE = 63
IDENTITY = torch.eye(SIZE, dtype=torch.float64)
LAPLACIAN = 2 * IDENTITY - IDENTITY.diag()[1:].diag(1) - IDENTITY.diag()[1:].diag(-1)


def hierarchy(**options):
    """Three levels and a coarsest solve for the 1D Laplacian, and the three prolongations."""
    matrix, levels, prolongations = LAPLACIAN, [], []
    for _ in range(3):
        nodes = torch.arange(len(matrix), dtype=torch.float64)
        up = (1 - (nodes[:, None] - nodes[1::2]).abs() / 2).clamp_min(0)
        scale = 1 / matrix.abs().sum(1, keepdim=True)
        levels.append(Level(matrix.matmul, scale, 2, up.T.matmul, up.matmul, **options))
        prolongations.append(up)
        matrix = up.T @ matrix @ up
    return levels, DenseSolver(matrix, [0]), prolongations


@pytest.mark.parametrize(("is_additive", "condition"), [(False, 1.2), (True, 5)])
def test_a_cycle_is_a_good_symmetric_preconditioner(is_additive, condition):
    inverse = cycle(*hierarchy(is_additive=is_additive)[:2], IDENTITY)
    eigenvalues = torch.linalg.eigvals(inverse @ LAPLACIAN).real
    assert torch.allclose(inverse, inverse.T)
    assert 0 < eigenvalues.max() < condition * eigenvalues.min()


def test_a_k_cycle_leaves_less_error_than_a_v_cycle():
    x = normal(0, SIZE, 3).cumsum(0).cumsum(0)
    errors = [x - cycle(*hierarchy(is_k_cycle=k)[:2], LAPLACIAN @ x) for k in (True, False)]
    by_k, by_v = ((error * (LAPLACIAN @ error)).sum(0) for error in errors)
    assert (by_k < by_v).all()


def test_local_parts_add_up_to_the_plain_correction():
    levels, coarsest, prolongations = hierarchy()
    residual = normal(1, SIZE, 2)
    parts = [residual.clone()]
    for up in prolongations:
        parts.insert(0, up.T @ parts[0])
    cycle(levels, coarsest, parts[-1], parts)
    total = parts[0]
    for up, part in zip(prolongations[::-1], parts[1:], strict=True):
        total = up @ total + part
    assert torch.allclose(total, cycle(levels, coarsest, residual))


def test_single_precision_takes_residuals_of_any_size():
    residual = normal(2, 5, 3) * torch.tensor([1e-80, 0, 1e80], dtype=torch.float64)
    doubled = rescaled(partial(torch.mul, other=2), residual, torch.float32)
    assert torch.allclose(doubled, 2 * residual, rtol=1e-6, atol=0)


def test_dense_solves_take_badly_scaled_and_padded_batches():
    roots, sizes = normal(3, 2, 6, 9), 10 ** (5 * normal(4, 2, 6, 1))
    sizes[1, 4:] = 0
    matrices = sizes * (roots @ roots.mT) * sizes.mT
    x = (normal(5, 2, 6, 2) / sizes).where(sizes > 0, 0)
    solver = DenseSolver(matrices.clone(), [0])
    assert torch.allclose(solver(matrices @ x), x, atol=0)
    assert torch.allclose(solver.inverse(torch.float64) @ (matrices @ x), x, atol=0)


def test_shifts_are_tried_until_the_matrix_is_definite():
    matrix = torch.tensor([[1, 1.001], [1.001, 1]], dtype=torch.float64)
    assert DenseSolver(matrix.clone(), [0, 1e-2])(matrix).isfinite().all()
    with pytest.raises(IndefiniteError):
        DenseSolver(matrix, [0, 1e-4])


def test_pgd_on_cut_cells_sets_up_no_smoother(monkeypatch):
    monkeypatch.setattr(multigrid, "_damped", None)
    report = itd.solve(cases.hollow_sphere().problem, cells=12, solver=itd.PGD()).report
    assert report.solver == "PGD"


def test_a_first_grid_factorises_its_coarsest_level_once(monkeypatch):
    levels, direct_solver = [], multigrid._direct_solver
    monkeypatch.setattr(multigrid, "COARSEST", 0)
    monkeypatch.setattr(
        multigrid, "_direct_solver", lambda *x: levels.append(x[0].level) or direct_solver(*x)
    )
    itd.solve(cases.nafems_t4(), tol=3e-2)
    assert len(levels) == len(set(map(id, levels))) > 0
