"""Formulas in x, y and z. Text is parsed into a tree and walked; it is never run as code."""

import ast
import math
import operator
import warnings
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

MAX_LENGTH, MAX_DEPTH = 1000, 40
_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "sqrt",
    "abs",
    "floor",
    "sign",
)
_FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in _UNARY},
    "atan2": (2, torch.atan2),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "where": (3, lambda test, yes, no: torch.where(test != 0, yes, no)),
}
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
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
}

Node = Callable[[Tensor], Tensor]


def parse(text: str) -> float | Node:
    """A number if the formula is constant, or else a function of points."""
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH} characters")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(" ".join(text.split()).replace("^", "**"), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise ValueError("its syntax is wrong, or it is nested too deeply") from error
        found = _build(tree, 0)
    except ValueError as error:
        raise ValueError(f"The formula {text!r:.80} is refused: {error}.") from None
    return found


def _build(node: ast.expr, depth: int) -> float | Node:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than {MAX_DEPTH} levels")
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return _finite(float(number) if abs(number) < 1e308 else math.inf)
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.Name(id="x" | "y" | "z" as name):
            return lambda points: _coordinate(points, name)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            function, operands = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            function, operands = _OPERATORS[type(op)], [left, right]
        case ast.BoolOp(op=op, values=operands):
            function = lambda *values: reduce(_OPERATORS[type(op)], values)  # noqa: E731
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(
            type(o) in _OPERATORS for o in ops
        ):
            function, operands = lambda *values: _chain(ops, values), [left, *rest]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in _FUNCTIONS:
            count, function = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}")
        case _:
            raise ValueError(
                f"{ast.unparse(node)!r:.40} is not allowed. Use numbers, x, y, z, pi, e, "
                f"arithmetic, comparisons, and {', '.join(_FUNCTIONS)}"
            )
    parts = [_build(operand, depth + 1) for operand in operands]

    def evaluate(points: Tensor) -> Tensor:
        values = (part(points) if callable(part) else points.new_tensor(part) for part in parts)
        return function(*values).to(points.dtype)

    if any(map(callable, parts)):
        return evaluate
    # Constants are folded in floating point, so a tower of powers overflows at once.
    return _finite(float(evaluate(torch.zeros((), dtype=torch.float64, device="cpu"))))


def _chain(ops: list[ast.cmpop], values: tuple[Tensor, ...]) -> Tensor:
    tests = (_OPERATORS[type(op)](a, b) for op, a, b in zip(ops, values, values[1:], strict=False))
    return reduce(torch.logical_and, tests)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("part of it is NaN or too large a number")
    return number


def _coordinate(points: Tensor, name: str) -> Tensor:
    if "xyz".index(name) >= points.shape[1]:
        raise ValueError("A formula uses z, and the geometry is 2D; use x and y.")
    return points[:, "xyz".index(name)]
