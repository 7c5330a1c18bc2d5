"""The choice between a kernel's torch form and its compiled twin.

A twin is a function of the same name and result in `cpu/`, which Numba compiles for the CPU.
"""

import importlib
import os
from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")
#: The process that imported this module. In any other, it has come through a fork.
FIRST_PROCESS = os.getpid()


@cache
def why_not_compiled() -> str:
    """Why Numba cannot be used in this process, or an empty string if it can."""
    try:
        numba = importlib.import_module("numba")
    except (ImportError, OSError) as error:
        return f"Numba cannot be imported ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else ""


def fallback_on(device: torch.device) -> str:
    """A clause for the report that says why a CPU runs the slower torch form, if it does."""
    is_slower = device.type == "cpu" and why_not_compiled()
    return f"; the kernels run in torch, since {why_not_compiled()}" if is_slower else ""


def _tensors(arguments: Any) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        elif isinstance(argument, list | tuple):
            yield from _tensors(argument)


def with_twin(kernel: Callable[P, T]) -> Callable[P, T]:
    """A decorator that calls the twin if all tensors are on the CPU and none needs a gradient.

    The twin of `kernels/x.py` is in `kernels/cpu/x.py`. The torch form stays at `__wrapped__`.
    """
    package, _, module = kernel.__module__.rpartition(".")

    @cache
    def twin() -> Callable[P, T]:
        return getattr(importlib.import_module(f"{package}.cpu.{module}"), kernel.__name__)

    @wraps(kernel)
    def chosen(*arguments: P.args, **named: P.kwargs) -> T:
        tracks_gradients = torch.is_grad_enabled()
        needs_torch = any(
            x.device.type != "cpu" or (tracks_gradients and x.requires_grad)
            for x in _tensors((*arguments, *named.values()))
        )
        return (kernel if needs_torch or why_not_compiled() else twin())(*arguments, **named)

    return chosen
