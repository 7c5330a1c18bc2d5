"""The extrapolation of a solution's sums, under the name by which cut cells import it."""

from ....adaptivity.extrapolation import extrapolated_sums as extrapolated

__all__ = ["extrapolated"]
