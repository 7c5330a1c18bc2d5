import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from itd_torch.study.values import Scope, field

POINT = torch.tensor([[0.5, 2.0, -1.0]], dtype=torch.float64)


def parse(text):
    return field(text, Scope())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(pi * x) + y^2 - z", 6),
        ("-y**2 + 2 * y^2", 4),
        ("where(0 < x < 1 and y >= 2, 10, 20) + (z > 0)", 10),
        ("max(x, min(y, 1)) / exp(z)", math.e),
    ],
)
def test_values(text, expected):
    assert parse(text)(POINT).tolist() == pytest.approx([expected])


def test_a_constant_becomes_a_number():
    assert parse(" 2e3 / (1 + 3) ") == 500


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "().__class__",
        "9**9**9",
        "x + 9**9**9",
        "1/0",
        "[x]",
        "lambda: 1",
        "'a'",
        "w",
        "sin(x, y)",
        "1,5",
        "",
        "-" * 900 + "x",
        "(" * 400 + "x" + ")" * 400,
        "x+" * 600 + "x",
        "9" * 900,
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="refused"):
        parse(text)


@settings(max_examples=300)
@given(st.text("xy12.e+-*/^(),<= sin\0", max_size=12))
def test_any_text_is_a_formula_or_a_value_error(text):
    try:
        formula = parse(text)
    except ValueError:
        return
    assert isinstance(formula, float) or formula(POINT).shape == (1,)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 * t", 6),
        ("x + t^2 - (y - t) * (z + t) / (2 * t * x)", 4.5),
        ("-(t * x - 4)", 3),
        ("where(t % 4 < 3, x * t, log(-x))", None),
        ("where(x > 0, t, sqrt(-x) * t) + where(t < 1, y, z)", 1),
        ("where(1 < t < 3 and x < 1, 7, y) + 10 * (t > 2 and x < 1)", 7),
    ],
)
def test_a_formula_in_time_is_separated(text, expected):
    time = POINT.new_tensor([2])
    total = sum(s(time) * (p(POINT) if callable(p) else p) for s, p in parse(text)._products)
    assert total.isnan() if expected is None else total.item() == pytest.approx(expected)


@pytest.mark.parametrize("text", ["sin(x - t)", "x / (t + y)", "x < t", "u * x", "u + t"])
def test_what_cannot_be_separated_is_refused(text):
    with pytest.raises(ValueError, match="refused"):
        parse(text)


@pytest.mark.parametrize("count", [50, 150])
def test_a_flat_sum_is_not_nested(count):
    assert parse("+".join(["y*y"] * count))(POINT).tolist() == [4 * count]
