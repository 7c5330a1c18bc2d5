"""What a solve can raise, beside `ValueError` and `GeometryError` for bad input."""

from typing import Any


class ConvergenceError(RuntimeError):
    """`tol` was not reached. The message gives the cause and the remedy.

    solution: the best one that was found, with its estimate in its report; or None.

        try:
            u = itd.solve(problem, tol=1e-5)
        except itd.ConvergenceError as error:
            u = error.solution
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class BatchError(RuntimeError):
    """Some problems of a list failed.

    solutions: for each problem its solution, the best one if it missed `tol`, or else None.
    errors: the exception of each failed problem, by its position in the list.
    It is also a `ConvergenceError` if all of those are. `solve(..., errors="return")` avoids it.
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
    """A boundary condition matches no part of the boundary."""


class IndefiniteError(ArithmeticError):
    """The operator has a direction of negative energy, so Nitsche's penalty is too low."""


class HighRankError(ValueError):
    """The data or the solution have no form of low rank, so the separated solver does not suit."""
