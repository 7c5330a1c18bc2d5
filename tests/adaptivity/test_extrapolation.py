"""Richardson extrapolation, on sequences whose limits and errors are known in closed form."""

import itertools
import math

import pytest
import torch

from itd_torch.adaptivity import extrapolation as ex
from itd_torch.fields.sums import FacetOutflow, Sums, Totals

STEPS = [1 / 6, 1 / 8, 1 / 12]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def changes(errors):
    return [a - b for a, b in itertools.pairwise(errors)]


@pytest.mark.parametrize("fall", [0, 0.25, 0.7])
def test_the_remainder_is_the_geometric_series(fall):
    assert ex.remainder(fall) == pytest.approx(sum(fall**k for k in range(1, 200)))


def test_two_trapezoidal_rules_make_simpsons():
    """For x^3 from 0 to 1, on which Simpson's rule is exact."""
    coarse, fine = (torch.trapezoid((tensor(range(n + 1)) / n) ** 3, dx=1 / n) for n in (2, 4))
    assert float(ex.richardson(coarse, fine, ratio=2, order=2)) == pytest.approx(1 / 4, rel=1e-14)


@pytest.mark.parametrize("order", [1, 4 / 3, 2, 3.5])
def test_three_grids_tell_the_order_and_the_error(order):
    errors = [0.3 * step**order for step in STEPS]
    assert ex.observed_order(STEPS, changes(errors)) == pytest.approx(order, abs=0.011)
    assert 0.999 < ex.grid_error(STEPS, changes(errors)) / errors[-1] < 1.02


def test_polygons_tell_how_far_they_are_from_the_circle():
    sides = [12, 16, 24]
    errors = [math.pi - n * math.sin(math.pi / n) for n in sides]
    estimate = ex.grid_error([1 / n for n in sides], changes(errors))
    assert estimate == pytest.approx(errors[-1], rel=2e-2)


def test_fewer_grids_assume_an_order():
    errors = [step**1.3 for step in STEPS[:2]]
    assert ex.grid_error(STEPS[:1], []) == 1
    assert ex.grid_error(STEPS[:2], changes(errors)) == pytest.approx(errors[-1])


def test_changes_that_vanish_or_grow_by_chance_are_not_believed():
    assert ex.observed_order(STEPS, [0.1, 0]) == 4
    assert ex.observed_order(STEPS, [0.1, 0.5]) == 1
    at_fourth_order = 0.1 * STEPS[2] ** 4 / (STEPS[0] ** 4 - STEPS[1] ** 4)
    assert ex.grid_error(STEPS, [0.1, 0]) == pytest.approx(at_fourth_order / 2)


def test_the_body_fitted_estimate_covers_second_order():
    errors = [1.75**2, 1]
    assert 1 < ex.first_order_error(changes(errors)[0], 1.75) == pytest.approx(0.42 * 2.75)


def test_the_adaptive_estimate_exceeds_the_series_and_stays_finite():
    falls = tensor([0.01, 0.25, 0.5, 0.75])
    assert (ex.left_of_change(falls) > ex.remainder(falls)).all()
    assert ex.left_of_change(tensor([0.1, 0.25, 1, 5])).tolist() == pytest.approx(
        [0.32, 0.7, 3.6, 3.6]
    )


class OneSpace:
    def taken_from(self, coarser, vectors):
        return vectors


def step_of(series, change, fall):
    """Add a step that changes u by `change` [unknowns, R]; errors are then absolute."""
    norms = change.norm(dim=0)
    trend = ex.Trend(tensor(fall), norms, torch.ones_like(norms))
    return series.limits(OneSpace(), change, trend, lambda x: x.norm(dim=0))


def test_a_geometric_series_is_trusted_more_with_each_step():
    """After k steps, u lacks (2/3)^k of a field of norm 1."""
    series, field, fall = ex.Series(), tensor([[0.6], [0.8]]), 2 / 3
    limits = [step_of(series, field * fall**k * (1 - fall), [fall])[0] for k in range(3)]
    assert [x.factor for x in limits] == pytest.approx([2] * 3)
    assert [x.error for x in limits] == pytest.approx([math.inf, 0.5 * fall**2, 0.08 * fall**3])


def test_an_erratic_or_stalled_series_is_not_trusted():
    series, falls = ex.Series(), [0.5, 0.5, 0.73]
    step_of(series, tensor([[1, 1, 1]]), falls)
    limits = step_of(series, tensor([[0.5, -0.5, 0.73]]), falls)
    assert [math.isfinite(x.error) for x in limits] == [True, False, False]
    series.narrow([0])
    assert step_of(series, tensor([[0.25]]), [0.5]) == [pytest.approx((1, 0.08 * 0.25))]


def test_extrapolated_sums_still_balance():
    def sums(source, facets):
        corners = torch.zeros(facets, 2, 2, dtype=torch.float64)
        amounts = tensor([source / facets] * facets)
        outflow = FacetOutflow(corners, tensor([[0, 0], [1, 1]]), tensor(0), amounts)
        return Sums.known(Totals(*tensor([source] * 3)), outflow)

    limit = ex.extrapolated_sums(sums(7, facets=4), sums(6, facets=2), factor=2)
    assert float(limit.totals.source) == float(limit.outflow.amounts.sum()) == 9
