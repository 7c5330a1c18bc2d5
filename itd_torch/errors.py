"""What a solve can raise, beside `ValueError` and `GeometryError` for bad input."""

from typing import Any


class ConvergenceError(RuntimeError):
    """`tol` was not reached. `solution` holds the best one found, or None if there is none."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class BatchError(RuntimeError):
    """Some problems of a list failed.

    `solutions` has a `Solution` or None for each problem; `errors` maps positions to exceptions.
    """

    def __init__(self, solutions: list[Any], errors: dict[int, Exception]) -> None:
        named = "; ".join(f"problem {i}: {error}" for i, error in list(errors.items())[:3])
        super().__init__(
            f"{len(errors)} of {len(solutions)} problems failed ({named}). The others are in "
            "`.solutions`."
        )
        self.solutions, self.errors = solutions, errors


class UnconvergedBatchError(BatchError, ConvergenceError):
    """A list whose only failures are missed tolerances, so either kind of handler catches it."""


class UnresolvedError(ValueError):
    """The grid does not see something that a finer one might."""


class UnmatchedError(ValueError):
    """A condition matches no boundary."""


class IndefiniteError(ArithmeticError):
    """The operator has a direction of negative energy, so Nitsche's penalty is too low."""


class HighRankError(ValueError):
    """No low-rank form was found."""
