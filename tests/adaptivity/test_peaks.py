"""The verdict on the largest stress, from made-up readings."""

from dataclasses import asdict
from types import SimpleNamespace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from itd_torch.adaptivity import peaks
from itd_torch.report import PeakStress

EDGE = "a sharp inner edge"


def searched(values, cause="", kink=0.0, doubt=0.5):
    """The verdict at tol=1e-2, after the cell at the peak was halved for each further value."""
    search = peaks.PeakSearch(1e-2)
    for depth, value in enumerate(values):
        reading = peaks.PeakReading(value, [0, 0], 0.5**depth, doubt, depth, 0, [1] * (depth + 1))
        readings = SimpleNamespace(each=[reading], surroundings=[(cause, kink)])
        search.observe(readings, 0)
    return search.result(readings, 0)


def unsearched(steps, values, cause=""):
    readings = [
        peaks.PeakReading(x, [0, 0, 0], step) for step, x in zip(steps, values, strict=True)
    ]
    return peaks.unsearched_peak(readings, cause)


def test_a_peak_that_converges_settles_within_its_error():
    values = [3 - 0.2 / 4**k for k in range(4)]
    assert searched(values[:3]).status == "unsettled"
    peak = searched(values)
    assert peak.status == "settled" and abs(peak.value / 3 - 1) < peak.error < 7e-3


def test_a_small_residual_settles_it_at_once():
    assert searched([2], doubt=1e-4).value == 2


def test_growth_is_singular_only_beside_a_cause():
    values = [2 ** (k / 3) for k in range(3)]
    assert searched(values, EDGE).is_singular
    assert searched(values).status == searched(values[:2], EDGE).status == "unsettled"


def test_a_kink_between_facets_adds_to_the_error():
    assert searched([1, 1.02], kink=0.2).error == pytest.approx(0.07)


def test_a_lattice_needs_two_grids_and_no_cause():
    assert unsearched([1, 1], [2, 2]).cause == "cells were fixed"
    assert unsearched([1, 0.75], [2, 2], EDGE).is_singular
    assert unsearched([1, 0.75], [2, 2.1]).value == 2.1
    assert unsearched([1, 0.75], [0, 0]).value == 0


@given(st.lists(st.floats(0.85, 1.15), min_size=2, max_size=2))
@example([1.2, 1])
@example([1, 1.2])
@example([1.105, 1.105])
def test_a_lattice_settles_only_within_a_tenth_of_the_last_grid_and_ranks(earlier):
    peak = unsearched([1, 0.75, 0.75], [*earlier, 1])
    assert peak.status == "unsettled" or max(abs(x - 1) for x in earlier) < 0.1


def test_a_family_has_the_worst_verdict_of_its_samples():
    good, fair = (asdict(PeakStress("settled", [0, 0], 1, error)) for error in (0.01, 0.02))
    singular = asdict(PeakStress("singular", [0, 0], cause=EDGE))
    assert peaks.least_settled([good, None, fair]) is fair
    assert peaks.least_settled([good, singular]) is singular
    assert PeakStress(**peaks.peak_in_family(fair, 5, [1, 1])) == PeakStress(
        "settled", [1, 1], 5, 0.02
    )
    assert peaks.peak_in_family(singular, 5, [1, 1])["value"] is None
