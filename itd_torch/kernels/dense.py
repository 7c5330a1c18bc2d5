"""Products of tall arrays with small tables, for which BLAS reaches a fraction of a CPU's speed."""

from torch import Tensor

from .twins import with_twin


@with_twin
def times_table(values: Tensor, table: Tensor) -> Tensor:
    """[..., b]: many short rows [..., a] times one table [a, b]."""
    return values @ table
