"""Keeping float32 products at full precision, where the caller has switched on TF32 or autocast.

Training code often does, and a solve would then lose most of its digits.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

#: The types of device on which autocast is switched off.
_DEVICES = "cpu", "cuda"
#: An autograd node multiplies matrices if its name contains one of these.
_PRODUCTS = "mm", "Mm", "mv", "Mv", "Dot", "Linear", "Linalg"


def _backends() -> list[Any]:
    """The backends that have a precision setting of their own, which needs torch 2.9."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class _Products:
    """A context with full precision. All threads share the setting, so the last to leave restores
    it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._overall, self._each = "highest", list[str]()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._overall, self._each = "highest", [x.fp32_precision for x in _backends()]
                with suppress(RuntimeError):  # torch gives no answer if they were set one by one
                    self._overall = torch.get_float32_matmul_precision()
                if self._is_reduced:
                    torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._is_reduced:
                torch.set_float32_matmul_precision(self._overall)
                for backend, precision in zip(_backends(), self._each, strict=True):
                    backend.fp32_precision = "none"  # which follows the setting for all of torch
                    if backend.fp32_precision != precision:
                        backend.fp32_precision = precision

    @property
    def _is_reduced(self) -> bool:
        return self._overall != "highest" or not {*self._each} <= {"none", "ieee"}


_products = _Products()


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, in which TF32 and autocast are off."""
    with ExitStack() as stack:
        stack.enter_context(_products)
        for device in filter(torch.is_autocast_enabled, _DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def with_precise_backward(result: Tensor) -> Tensor:
    """Return `result`, with the matrix products in its graph set to run backward in
    `full_precision`."""
    pending: list[Any] = [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and __name__ not in node.metadata:
            node.metadata[__name__] = True
            pending += [earlier for earlier, _ in node.next_functions]
            if any(word in node.name() for word in _PRODUCTS):
                _guard(node)
    return result


def _guard(node: Any) -> None:
    """Make one autograd node run in `full_precision`."""
    stack = ExitStack()
    node.register_prehook(lambda _: stack.enter_context(full_precision()))
    node.register_hook(lambda *_: stack.close())
