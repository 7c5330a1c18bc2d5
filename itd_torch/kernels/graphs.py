"""The sorting and the connected components by which fragments and splines are numbered."""

from torch import Tensor

from geometry_models.support import indexing

from .twins import with_twin


@with_twin
def components(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, int]:
    """Number the connected components of a graph, in the order of their lowest nodes."""
    return indexing.components(first, second, count)


@with_twin
def distinct_pairs(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distinct pairs (first[i], second[i]), sorted. All of `second` are below `count`."""
    return indexing.distinct_pairs(first, second, count)


@with_twin
def equal_pairs(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Positions of equal keys, each paired with the next. The pairs come in no particular order."""
    return indexing.equal_pairs(keys)
