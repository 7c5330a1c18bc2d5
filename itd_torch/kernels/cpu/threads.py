"""Running the parts of a compiled loop side by side, on as many threads as torch uses.

Numba's own threads are not used: they follow a setting of their own, and with GNU OpenMP they end
any process that was forked. Torch's OpenMP threads spin for a while after each of its operations,
and would take the cores from any others. So they run the parts where they can be reached, and a
pool of Python threads does elsewhere.
"""

import ctypes
import itertools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch

from .. import twins
from .compiling import Loop

#: In microseconds: a thread that gets less work than this gains nothing.
_LEAST_WORK = 60
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "itd-kernel")


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _openmp() -> ctypes.CDLL | None:
    """The runtime that torch is linked to, if it offers GNU's entry points."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel") else None


def _on_team(openmp: ctypes.CDLL, function: Callable, calls: Sequence[tuple]) -> None:
    waiting, errors = iter(calls), []

    def work(_: Any) -> None:
        try:
            for arguments in waiting:  # The runtime may start fewer threads than were asked for.
                function(*arguments)
        except BaseException as error:  # It cannot pass through C, so it is raised below.
            errors.append(error)

    openmp.GOMP_parallel(_Task(work), None, len(calls), 0)
    if errors:
        raise errors[0]


def threads_for(microseconds: float) -> int:
    """For a loop that takes about so long on one thread."""
    return max(1, min(torch.get_num_threads(), int(microseconds / _LEAST_WORK)))


def side_by_side(function: Callable, calls: Sequence[tuple]) -> None:
    """Calls the function with each tuple of arguments."""
    if len(calls) == 1:
        function(*calls[0])
        return
    # OpenMP ends the threads that a smaller team leaves out, and hangs in a forked process.
    is_team = len(calls) == torch.get_num_threads() and os.getpid() == twins.FIRST_PROCESS
    if is_team and (openmp := _openmp()) is not None:
        _on_team(openmp, function, calls)
        return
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
