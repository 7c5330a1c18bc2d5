"""Compiling a loop on first use, and keeping it on disk.

Numba's own cache has two faults for us. It notices a change only in the file of the function
itself, and two processes that compile one function for different types at once can overwrite each
other's entry. So each combination of sources, processor and types gets a file of its own.
"""

import hashlib
import re
import sys
import threading
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import event
from torch import Tensor

#: Sums may be reordered and fused, but infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
}
_HELPER_OPTIONS: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
_compiling = threading.Lock()


def as_array(tensor: Tensor) -> np.ndarray:
    """Contiguous, and without a copy if the tensor is so."""
    return tensor.detach().contiguous().numpy()


def inlined(function: Callable) -> Any:
    """For a helper of compiled loops."""
    return numba.njit(**_OPTIONS | _HELPER_OPTIONS)(function)


@cache
def _say_once(text: str) -> None:
    if sys.stderr is not None:
        print(f"itd-torch: {text}", file=sys.stderr, flush=True)


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        _say_once("compiling kernels for this CPU. That takes some seconds, and is done once.")

    def on_end(self, event: Any) -> None:
        """The start has said all."""


@cache
def _sources(module: str) -> bytes:
    """The text of a module of this folder, and of all those beside it that it imports from."""
    text = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from \.(\w+) import", text, re.MULTILINE)
    return b"".join([text, *(_sources(name.decode()) for name in imported)])


def _kind(argument: Any) -> Any:
    """Tells apart whatever Numba compiles apart, and is far quicker than `numba.typeof`."""
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim, argument.flags.c_contiguous
    if isinstance(argument, tuple):  # The numbers in one tuple are always of one type.
        is_flat = isinstance(argument[0], int | float)
        return (len(argument), type(argument[0])) if is_flat else tuple(map(_kind, argument))
    return type(argument)


class Loop:
    """A function that is compiled for the types of its arguments. The length of a tuple is part of
    its type, so loops over it are unrolled."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._versions: dict[Hashable, Callable] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.version_for(arguments)(*arguments)

    def version_for(self, arguments: tuple) -> Callable:
        kinds = tuple(map(_kind, arguments))
        if kinds not in self._versions:
            with _compiling:
                self._versions[kinds] = self._compiled(tuple(map(numba.typeof, arguments)))
        return self._versions[kinds]

    def _compiled(self, types: tuple) -> Callable:
        if any(getattr(kind, "layout", "C") != "C" for kind in types):
            raise TypeError(f"{self.function.__name__} addresses its arrays as contiguous: {types}")
        sources = _sources(self.function.__module__.rpartition(".")[2])
        target = llvmlite.binding.get_host_cpu_name() + repr(types)
        digest = hashlib.sha256(sources + target.encode()).hexdigest()
        copy = FunctionType(self.function.__code__, self.function.__globals__)
        copy.__qualname__ = f"{self.function.__name__}_{digest[:16]}"
        try:
            # Where the package is read-only, Numba turns to the user's cache folder.
            dispatcher = numba.njit(cache=True, **_OPTIONS)(copy)
        except RuntimeError:
            _say_once("no folder can hold the compiled kernels. Set NUMBA_CACHE_DIR to keep them.")
            dispatcher = numba.njit(**_OPTIONS)(copy)
        with event.install_listener("numba:compile", _Announcer()):
            dispatcher.compile(types)
        dispatcher.disable_compile()
        return dispatcher
