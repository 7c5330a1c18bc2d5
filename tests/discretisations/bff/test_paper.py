"""Small versions of the paper's studies. scripts/accuracy/reproduce_paper.py runs them in full."""

import pytest

from scripts.accuracy.reproduce_paper import errors_of, paper_solve, shell_solve, slope
from scripts.problems import cases


@pytest.mark.parametrize(
    ("make", "order", "l2", "energy"),
    [(cases.disc, 1, 2.2, 1.2), (cases.disc, 2, 2.9, 1.8), (cases.annulus, 3, 3.4, 2.5)],
)
def test_rates_in_2d(make, order, l2, energy):
    case, cells = make(), [32, 64, 128]
    errors = [errors_of(case, paper_solve(case, n, order)) for n in cells]
    assert -slope(cells, [e[0] for e in errors]) > l2 - 0.25
    assert -slope(cells, [e[1] for e in errors]) > energy - 0.25


def test_the_disc_on_32_cells(device):
    case = cases.disc()
    for order, expected in [(1, 1.1e-3), (2, 3.4e-4), (3, 1.4e-4)]:
        assert case.error(paper_solve(case, 32, order, device=device)) < 1.5 * expected


def test_the_rate_on_the_shell():
    case, cells = cases.shell(), [10, 20]
    errors = [errors_of(case, shell_solve(case, n, 1), 30_000) for n in cells]
    assert -slope(cells, [e[0] for e in errors]) > 2.14 - 0.25


def test_the_error_follows_gamma_down_to_a_plateau():
    case, gammas = cases.disc(), [1e-2, 1e-3, 1e-9, 1e-12]
    errors = [errors_of(case, paper_solve(case, 48, 3, gamma=gamma))[0] for gamma in gammas]
    assert slope(gammas[:2], errors[:2]) == pytest.approx(1, abs=0.25)
    assert errors[2] == pytest.approx(errors[3], rel=0.05)


def test_a_layer_that_reaches_the_medial_axis_is_named():
    wide, thin = (paper_solve(cases.annulus(), 16, 1, beta=beta).report for beta in (0.05, 0.01))
    assert "medial axis" in str(wide)
    assert thin.warnings == []
