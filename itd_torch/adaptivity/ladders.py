"""The two ways in which a solve on cut cells starts over with safer settings."""

from collections.abc import Callable
from typing import TypeVar

from geometry_models import GeometryError
from geometry_models.support.errors import TangledError

from ..errors import ConvergenceError, IndefiniteError

T = TypeVar("T")
#: Surfaces are numbered from the most exact to the one that is least likely to cross itself.
_LAST_SURFACE = 3
#: From this number on, a surface is traced from the level function.
FIRST_TRACED = 2
#: Nitsche's penalty grows by this factor at a time, until it has passed this multiple of the first.
_PENALTY_GROWTH, _LARGEST_PENALTY = 4, 100


def on_first_sound_surface(build: Callable[[int], T], first: int = 0) -> T:
    """Calls `build` with the number of each surface in turn, until one is not tangled."""
    cause = None
    for attempt in range(first, _LAST_SURFACE + 1):
        try:
            return build(attempt)
        except TangledError as error:
            cause = error
    message = "The surface passes through itself. Try another tol, or other cells."
    raise GeometryError(message) from cause


def with_enough_penalty(solve: Callable[[float], T], scale: float = 1.0) -> T:
    """Calls `solve` with ever larger factors on the penalty, until its operator is definite."""
    while True:
        try:
            return solve(scale)
        except IndefiniteError as error:
            if scale > _LARGEST_PENALTY:
                raise ConvergenceError(
                    "The operator is not positive definite, at any penalty. Check that the surface "
                    "does not pass through itself, or try other cells. In an equation of your own, "
                    "check that no coefficient is negative."
                ) from error
        scale *= _PENALTY_GROWTH
