"""Running the parts of a compiled loop side by side, on as many threads as torch uses.

Numba's own threads are not used: they follow a setting of their own, and with GNU OpenMP they end
any process that was forked.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch

from .compiling import Loop

#: In microseconds: a thread that gets less work than this gains nothing.
_LEAST_WORK = 150


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "itd-kernel")


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def threads_for(microseconds: float) -> int:
    """For a loop that takes about so long on one thread."""
    return max(1, min(torch.get_num_threads(), int(microseconds / _LEAST_WORK)))


def side_by_side(function: Callable, calls: Sequence[tuple]) -> None:
    """Calls the function with each tuple of arguments, the first on this thread."""
    others = [_pool().submit(function, *arguments) for arguments in calls[1:]]
    function(*calls[0])
    for other in others:
        other.result()


def over_range(loop: Loop, count: int, microseconds: float, *arguments: Any) -> None:
    """Calls `loop(first, last, *arguments)` for equal parts of `range(count)`."""
    threads = threads_for(microseconds)
    ends = itertools.pairwise(count * k // threads for k in range(threads + 1))
    calls = [(*part, *arguments) for part in ends]
    side_by_side(loop.version_for(calls[0]), calls)


def summed_over_range(
    loop: Loop, count: int, microseconds: float, shape: tuple[int, ...], *arguments: Any
) -> np.ndarray:
    """For `loop(first, last, total, *arguments)`, whose parts may add to the same entries."""
    totals = [np.zeros(shape) for _ in range(threads_for(microseconds))]
    ends = itertools.pairwise(count * k // len(totals) for k in range(len(totals) + 1))
    calls = [(*part, total, *arguments) for part, total in zip(ends, totals, strict=True)]
    side_by_side(loop.version_for(calls[0]), calls)
    for other in totals[1:]:
        totals[0] += other
    return totals[0]
