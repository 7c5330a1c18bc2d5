"""Formulas such as "1 + 0.1 * sin(x)". They are parsed into a tree, and never run as code.

Python's parser reads the text, and only numbers, known names, arithmetic, comparisons and the
functions below are accepted. `separated` rewrites a formula in time and space as a sum of products
f(t) g(x, y, z), which is the form that a problem in time takes.
"""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

#: A formula may have at most this many characters.
MAX_LENGTH = 1000
#: Its tree may be at most this deep.
MAX_DEPTH = 40
#: A flat sum is a chain of left operands, so each counts for only this much depth.
_DEPTH_OF_CHAIN = 0.25
#: The numbers that a formula may name.
_CONSTANTS = {"pi": math.pi, "e": math.e}
#: The functions of one argument, which torch has under the same names.
_UNARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt",
    "abs", "floor", "sign",
)  # fmt: skip
#: Each function that a formula may call, with the number of its arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in _UNARY},
    "atan2": (2, torch.atan2),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "where": (3, lambda test, yes, no: torch.where(test != 0, yes, no)),
}
#: The operators that a formula may use, by their nodes in Python's syntax tree.
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

#: The names that a parameter cannot have.
RESERVED = (*_CONSTANTS, *_FUNCTIONS)
#: A formula that separates into more products than this is refused.
_MOST_PRODUCTS = 64


@dataclass(frozen=True)
class Call:
    """A function or an operator, applied to expressions."""

    function: Callable[..., Tensor]
    operands: tuple["Expression", ...]


#: A number, the name of a variable, or a function of others.
Expression = float | str | Call
#: A factor that holds one variable alone, and a factor that is free of it.
Factors = tuple[Expression, Expression]


def parse(text: str, names: Mapping[str, Expression]) -> Expression:
    """The tree of a formula, or a number if it is constant. `names` gives each word's meaning.

    The message of a `ValueError` is a clause, which the caller completes.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.split()).replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError("its syntax is wrong, or it is nested too deeply") from error
    return _build(tree, {**names, **_CONSTANTS}, 0)


def variables(expression: Expression) -> set[str]:
    """The names of the variables that it depends on."""
    if isinstance(expression, Call):
        return set().union(*map(variables, expression.operands))
    return {expression} if isinstance(expression, str) else set()


def evaluate(expression: Expression, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """Its value for these values of the variables, with the dtype and device of `like`."""
    if isinstance(expression, Call):
        operands = (evaluate(x, values, like) for x in expression.operands)
        return expression.function(*operands).to(like.dtype)
    return values[expression] if isinstance(expression, str) else like.new_tensor(expression)


def _call(function: Callable[..., Tensor], *operands: Expression) -> Expression:
    """A `Call`, or its value at once if all the operands are numbers."""
    if not all(isinstance(x, float) for x in operands):
        return Call(function, operands)
    # Constants are folded in floating point, so a tower of powers overflows at once.
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    return _finite(float(evaluate(Call(function, operands), {}, like)))


def _build(node: ast.expr, names: Mapping[str, Expression], depth: float) -> Expression:
    """The expression of a node of Python's syntax tree. Any node not listed here is refused."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than {MAX_DEPTH} levels")

    def built(*nodes: ast.expr) -> list[Expression]:
        return [_build(x, names, depth + 1) for x in nodes]

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            # An integer beyond the range of float64 would raise an OverflowError.
            return _finite(float(number) if abs(number) < 1e308 else math.inf)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _call(_OPERATORS[type(op)], *built(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            first = _build(left, names, depth + _DEPTH_OF_CHAIN)
            return _call(_OPERATORS[type(op)], first, *built(right))
        case ast.BoolOp(op=op, values=operands):
            return _call(_all if isinstance(op, ast.And) else _any, *built(*operands))
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(
            type(o) in _OPERATORS for o in ops
        ):
            parts = built(left, *rest)
            tests = (_call(_OPERATORS[type(o)], *parts[k : k + 2]) for k, o in enumerate(ops))
            return _call(_all, *tests)
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in _FUNCTIONS:
            count, function = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}")
            return _call(function, *built(*operands))
    raise ValueError(
        f"{ast.unparse(node)!r:.40} is not allowed. Use numbers, {', '.join(names)}, "
        f"arithmetic, comparisons, and {', '.join(_FUNCTIONS)}"
    )


def _all(*tests: Tensor) -> Tensor:
    """Where all the tests are other than zero; `and` in a formula."""
    return reduce(torch.logical_and, tests) != 0


def _any(*tests: Tensor) -> Tensor:
    """Where any test is other than zero; `or` in a formula."""
    return reduce(torch.logical_or, tests)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("part of it is NaN or too large a number")
    return number


def separated(expression: Expression, name: str) -> list[Factors]:
    """The expression as a sum of products, each a function of `name` times one free of it."""
    if name not in (used := variables(expression)):
        return [(1.0, expression)]
    if used == {name}:
        return [(expression, 1.0)]
    assert isinstance(expression, Call)
    products = _expanded(expression.function, expression.operands, name)
    if not 0 < len(products) <= _MOST_PRODUCTS:
        raise ValueError(
            f"it must be a short sum of products, each a function of {name} times one of x, y, z"
        )
    return products


def _expanded(
    function: Callable[..., Tensor], operands: tuple[Expression, ...], name: str
) -> list[Factors]:
    """As `separated`, for a call that mixes `name` with other variables; empty if it cannot be."""
    where = _FUNCTIONS["where"][1]
    if function is where:
        test, yes, no = operands
        # A branch may be NaN where it is not taken, so the test goes inside a factor.
        if (used := variables(test)) == {name} or name not in used:
            masks = (lambda x: _call(where, test, x, 0.0), lambda x: _call(where, test, 0.0, x))
            return [
                (mask(a), b) if name in used else (a, mask(b))
                for mask, branch in zip(masks, (yes, no), strict=True)
                for a, b in separated(branch, name)
            ]
        change = _call(operator.mul, _call(_all, test), _call(operator.sub, yes, no))
        return separated(_call(operator.add, no, change), name)
    first, *rest = parts = [separated(x, name) for x in operands]
    if function in (operator.add, operator.pos):
        return [pair for part in parts for pair in part]
    if function in (operator.sub, operator.neg):
        return first * len(rest) + [(a, _call(operator.neg, b)) for a, b in parts[-1]]
    if function is operator.mul or (function is operator.truediv and len(rest[0]) == 1):
        return [
            (_call(function, a, c), _call(function, b, d)) for a, b in first for c, d in rest[0]
        ]
    if function is _all and all(len(part) == 1 for part in parts):
        return [(_call(_all, *(x[0][0] for x in parts)), _call(_all, *(x[0][1] for x in parts)))]
    return []
