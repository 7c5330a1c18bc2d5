import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from itd_torch.study.formula import parse

POINT = torch.tensor([[0.5, 2.0, -1.0]], dtype=torch.float64)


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
