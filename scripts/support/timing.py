"""Times and peak memory."""

import contextlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch


def timed(function, repeats=5):
    """The result and the best time. Only short runs are repeated."""
    times = []
    while len(times) < repeats and sum(times) < 2:
        start = time.perf_counter()
        result = function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_gb():
    """The most memory that this process has held."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return peak * 1024 / 1e9


def _with_peak(function):
    return function(), peak_gb()


def apart(function, *arguments):
    """Run in a fresh process. Returns the result, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, partial(function, *arguments)).result()


@contextlib.contextmanager
def quiet():
    """TetGen prints from C."""
    saved = os.dup(1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
